//! Shares the rejections among the sub-faultloads, and joins their plans into schedules.
//!
//! Each round splits the faultload, and looks for the price of a rejection at which the pieces, each minding only
//! its own cost, together just meet the goal. While the gap is open, the next round takes larger pieces. The last
//! takes the whole, and is exact.

use std::ops::Range;
use std::time::Duration;

use itertools::Itertools;

use super::admission::Admission;
use super::bounds::Bounds;
use super::evolution::Evolution;
use super::piece::{Piece, settle, whole};
use super::plan::Plan;
use super::program::Objective;
use super::rules::Rules;
use super::{Answer, CurvePoint, Effort, Ending, Error, Goal, Replica, Size, placement, split};

/// The sizes of pieces, in partitions with accesses, round by round.
const SIZES: [usize; 8] = [8, 16, 32, 64, 128, 256, 1024, 4096];
/// The curve takes many passes, so it is traced on pieces that are still quick.
const CURVE_SIZE: usize = 32;
const MAX_PRICES: usize = 30;
const CURVE_POINTS: u64 = 16;
/// Relative differences of cost below this are rounding.
const ROUNDING: f64 = 1e-9;

/// The goal, without the stranded accesses.
#[derive(Clone, Copy)]
enum Within {
    Rejections(u64),
    Cost(f64),
}

impl Within {
    fn admits(self, cost: f64, rejected: u64) -> bool {
        match self {
            Self::Rejections(most) => rejected <= most,
            Self::Cost(budget) => cost <= budget,
        }
    }
}

pub struct Search<'a> {
    graph: &'a Evolution,
    effort: Effort<'a>,
    /// `None` if the stranded accesses alone miss the target.
    goal: Option<Within>,
    episodes: Vec<Admission>,
    pieces: Vec<Piece>,
    /// The schedules that no other beats in both cost and rejections, from the cheapest. Never empty.
    front: Vec<Plan>,
    bounds: Bounds,
    size: Size,
}

impl<'a> Search<'a> {
    pub fn new(graph: &'a Evolution, goal: Goal, effort: Effort<'a>) -> Result<Self, Error> {
        let episode = |window: Range<usize>| {
            let rules = (!(effort.time_left)().is_zero()).then(|| Rules::new(graph, &window)).flatten();
            Admission { window, rules }
        };
        let episodes = split::episodes(graph).into_iter().map(episode).collect_vec();
        let nothing = vec![0; graph.batches.len()];
        let single = settle(graph, &episodes, &nothing, vec![placement::single(graph, &graph.all())]);
        let goal = match goal {
            Goal::Availability(target) => {
                let needed = (target * graph.accesses() as f64 * (1.0 - 1e-14)).ceil() as u64;
                graph.submitted(&graph.all()).checked_sub(needed).map(Within::Rejections)
            }
            Goal::Budget(budget) if budget * (1.0 + ROUNDING) >= single.cost => {
                Some(Within::Cost(budget * (1.0 + ROUNDING)))
            }
            Goal::Budget(_) => return Err(Error::BudgetTooSmall { least: single.cost }),
        };
        let mut bounds = Bounds::default();
        bounds.add_line(0.0, single.cost);
        let size = Size { intervals: graph.intervals.len(), sub_faultloads: 0, distinct_locations: 0 };
        let mut search = Self { graph, effort, goal, episodes, pieces: Vec::new(), front: vec![single], bounds, size };
        let on_hubs = graph.batches.iter().map(|batch| if graph.is_hub(batch.partition) { batch.count } else { 0 });
        search.schedule(&on_hubs.collect_vec(), None);
        search.schedule(&graph.batches.iter().map(|batch| batch.count).collect_vec(), None);
        Ok(search)
    }

    pub fn run(mut self) -> Result<Answer, Error> {
        let mut owes_curve = self.effort.curve;
        for size in SIZES {
            self.round(size);
            let is_last = self.pieces.len() == 1 || self.time_left().is_zero();
            if owes_curve && (size >= CURVE_SIZE || is_last) {
                self.trace_curve();
                owes_curve = false;
            }
            if is_last || self.is_done() && !owes_curve {
                break;
            }
        }
        self.answer()
    }

    pub(super) fn round(&mut self, size: usize) {
        let (is_first, proved) = (self.pieces.is_empty(), self.proof());
        if !self.split(size) {
            return;
        }
        let must_reach = is_first || self.best().is_none() || matches!(self.goal, Some(Within::Cost(_)));
        if must_reach && self.bounds.fewest_rejected < self.most_available().rejected {
            self.reach();
        }
        if let Some(goal) = self.goal.filter(|_| self.best().is_some()) {
            self.pursue(goal);
            if self.pieces.len() == 1 && !self.is_done() {
                self.solve_whole(goal);
            }
        }
        if is_first || self.proof() != proved {
            self.size.sub_faultloads = self.pieces.len();
            self.size.distinct_locations = self.pieces.iter().filter_map(Piece::distinct_locations).max().unwrap_or(0);
        }
    }

    /// The bounds that bear on the goal.
    fn proof(&self) -> (f64, u64) {
        match self.goal {
            Some(Within::Rejections(most)) => (self.bounds.cost(most), self.bounds.fewest_rejected),
            Some(Within::Cost(budget)) => (0.0, self.bounds.rejected(budget)),
            None => (0.0, self.bounds.fewest_rejected),
        }
    }

    /// False if time ran out. Pieces that stay the same keep what is known of them.
    fn split(&mut self, size: usize) -> bool {
        let known = self.best().into_iter().chain([self.most_available()]).collect_vec();
        let windows = split::sub_faultloads(self.graph, size);
        let old = |window: &Range<usize>| {
            let at = self.pieces.partition_point(|piece| piece.window().start < window.start);
            self.pieces.get(at).is_some_and(|piece| piece.window() == window)
        };
        let new = windows.iter().filter(|window| !old(window));
        let make = |window: &Range<usize>| {
            (!self.time_left().is_zero()).then(|| Piece::new(self.graph, window.clone(), &known))
        };
        let Some(new) = new.map(make).collect::<Option<Vec<_>>>() else { return false };
        let stays = |window: &Range<usize>| {
            windows.binary_search_by_key(&(window.start, window.end), |other| (other.start, other.end)).is_ok()
        };
        self.pieces.retain(|piece| stays(piece.window()));
        self.pieces.extend(new);
        self.pieces.sort_by_key(|piece| piece.window().start);
        true
    }

    /// Finds how few rejections are possible at any cost.
    fn reach(&mut self) {
        let graph = self.graph;
        self.each_piece(|piece, time| piece.solve_reach(graph, time));
        let fewest = self.pieces.iter().map(|piece| piece.fewest_rejected).sum();
        self.bounds.fewest_rejected = self.bounds.fewest_rejected.max(fewest);
        self.join(0);
    }

    /// Moves the price until no piece has a better plan at it, and joins the best plans.
    fn pursue(&mut self, goal: Within) {
        let (graph, gap) = (self.graph, self.effort.gap / 4.0);
        for _ in 0..MAX_PRICES {
            let price = self.price_for(goal);
            let known = self.total(|piece| piece.best_at(price).at(price));
            self.each_piece(|piece, time| piece.solve_at(graph, price, gap, time));
            self.bounds.add_line(price, self.total(|piece| piece.floor_at(price)));
            let gain = known - self.total(|piece| piece.best_at(price).at(price));
            if gain <= (gap / 4.0).max(ROUNDING) * self.total(|piece| piece.best_at(price).cost) {
                break;
            }
        }
        self.join_for(goal);
    }

    /// No price selects a plan that lies between two that are each the best at some price. One program with the goal as
    /// a constraint can find it.
    fn solve_whole(&mut self, goal: Within) {
        let Some(start) = self.best().cloned() else { return };
        let (objective, gap) = match goal {
            Within::Rejections(most) => (Objective::CostWithin(most), self.effort.gap / 2.0),
            Within::Cost(budget) => (Objective::RejectionsWithin(budget), 0.0),
        };
        let time = self.time_left();
        let Some(bound) = self.pieces[0].solve(self.graph, objective, &start, gap, time) else { return };
        match (goal, whole(bound).checked_sub(1)) {
            (Within::Rejections(most), _) => self.bounds.add_corner(most, bound),
            (Within::Cost(budget), Some(fewer)) => self.bounds.add_corner(fewer, budget.next_up()),
            (Within::Cost(_), None) => {}
        }
        for plan in self.pieces[0].plans.clone() {
            self.schedule(&plan.accepted, Some(plan.leases));
        }
    }

    fn trace_curve(&mut self) {
        let (fewest, most) = (self.most_available().rejected, self.front[0].rejected);
        for rejected in (0..CURVE_POINTS).map(|point| fewest + (most - fewest) * point / CURVE_POINTS).dedup() {
            if self.best().is_some() && !self.time_left().is_zero() {
                self.pursue(Within::Rejections(rejected));
            }
        }
    }

    /// Takes the small pieces first, and gives each a fair part of half the time that is left.
    fn each_piece(&mut self, solve: impl Fn(&mut Piece, Duration)) {
        let (graph, count) = (self.graph, self.pieces.len());
        let size = |piece: &&mut Piece| graph.batches_in(piece.window()).len();
        for (done, piece) in self.pieces.iter_mut().sorted_by_key(size).enumerate() {
            (self.effort.progress)(done, count);
            solve(piece, (self.effort.time_left)() / (3 + (count - done).min(30)) as u32);
        }
    }

    fn total(&self, of: impl Fn(&Piece) -> f64) -> f64 {
        self.pieces.iter().map(of).sum()
    }

    /// The price at which the known plans just meet the goal.
    fn price_for(&self, goal: Within) -> f64 {
        let dearest = self.pieces.iter().flat_map(|piece| &piece.plans).map(|plan| plan.cost).fold(0.0, f64::max);
        let (mut low, mut high) = (0f64, 2.0 * dearest);
        for _ in 0..60 {
            let price = low.midpoint(high);
            let plans = self.pieces.iter().map(|piece| piece.best_at(price));
            let (cost, rejected) = plans.fold((0.0, 0), |sum, plan| (sum.0 + plan.cost, sum.1 + plan.rejected));
            let is_enough = goal.admits(cost, rejected) == matches!(goal, Within::Rejections(_));
            *(if is_enough { &mut high } else { &mut low }) = price;
        }
        high
    }

    /// Joining changes both cost and rejections a little, so this tries for the allowance that just meets the goal.
    fn join_for(&mut self, goal: Within) {
        let (mut low, mut high) = (self.bounds.fewest_rejected, self.front[0].rejected);
        let mut allowance = match goal {
            Within::Rejections(most) => most.min(high),
            Within::Cost(budget) => self.bounds.rejected(budget).min(high),
        };
        loop {
            let (cost, rejected) = self.join(allowance);
            if goal.admits(cost, rejected) == matches!(goal, Within::Rejections(_)) {
                low = allowance + 1;
            } else {
                high = allowance;
            }
            if low >= high || self.time_left().is_zero() {
                return;
            }
            allowance = low.midpoint(high);
        }
    }

    /// Schedules the cheapest plans of the pieces that reject about `allowance` in all.
    fn join(&mut self, allowance: u64) -> (f64, u64) {
        let price = self.price_for(Within::Rejections(allowance));
        let mut chosen = self.pieces.iter().map(|piece| piece.best_at(price)).collect_vec();
        // A price leaves some of the allowance over. The largest savings that fit take it up.
        let mut spare = allowance.saturating_sub(chosen.iter().map(|plan| plan.rejected).sum());
        let others =
            self.pieces.iter().enumerate().flat_map(|(at, piece)| piece.plans.iter().map(move |plan| (at, plan)));
        let saving = |&(at, plan): &(usize, &Plan)| {
            (chosen[at].cost - plan.cost) / (plan.rejected.abs_diff(chosen[at].rejected) + 1) as f64
        };
        for (at, plan) in others.sorted_by(|a, b| saving(b).total_cmp(&saving(a))) {
            if plan.cost < chosen[at].cost && plan.rejected <= chosen[at].rejected + spare {
                spare = spare + chosen[at].rejected - plan.rejected;
                chosen[at] = plan;
            }
        }
        let target = chosen.iter().flat_map(|plan| plan.accepted.iter().copied()).collect_vec();
        let leases = chosen.iter().flat_map(|plan| plan.leases.iter().cloned()).collect();
        self.schedule(&target, Some(leases));
        self.schedule(&target, None)
    }

    /// Makes a schedule of a target for the whole faultload, on these leases or on new ones. Returns its cost and
    /// rejections.
    fn schedule(&mut self, target: &[u64], leases: Option<Vec<placement::Lease>>) -> (f64, u64) {
        let graph = self.graph;
        let leases = leases.unwrap_or_else(|| {
            let admit = |part: &Admission| part.admit(graph, &target[graph.batches_in(&part.window)], |_| false);
            placement::cover(graph, &graph.all(), &self.episodes.iter().flat_map(admit).collect_vec())
        });
        let plan = settle(graph, &self.episodes, target, leases);
        let outcome = (plan.cost, plan.rejected);
        plan.enter(&mut self.front);
        outcome
    }

    fn time_left(&self) -> Duration {
        (self.effort.time_left)()
    }

    fn most_available(&self) -> &Plan {
        &self.front[self.front.len() - 1]
    }

    fn best(&self) -> Option<&Plan> {
        let goal = self.goal?;
        let mut fitting = self.front.iter().filter(|plan| goal.admits(plan.cost, plan.rejected));
        if matches!(goal, Within::Rejections(_)) { fitting.next() } else { fitting.next_back() }
    }

    fn is_done(&self) -> bool {
        let is_close =
            |cost: f64, rejected| cost <= self.bounds.cost(rejected) * (1.0 + self.effort.gap + 100.0 * ROUNDING);
        match (self.goal, self.best()) {
            (Some(Within::Rejections(most)), Some(best)) => is_close(best.cost, most),
            // Any better availability would take nearly all of the budget, or more.
            (Some(Within::Cost(budget)), Some(best)) => {
                best.rejected <= self.bounds.rejected(budget)
                    || is_close(budget, best.rejected - 1) && self.effort.gap > 0.0
            }
            _ => self.bounds.fewest_rejected >= self.most_available().rejected,
        }
    }

    pub(super) fn answer(&self) -> Result<Answer, Error> {
        let (graph, stranded, accesses) = (self.graph, self.graph.stranded, self.graph.accesses());
        let Some((goal, best)) = self.goal.zip(self.best()) else {
            let (fewest, found) = (self.bounds.fewest_rejected + stranded, self.most_available().rejected + stranded);
            return Err(match self.goal {
                Some(goal) if goal.admits(0.0, fewest - stranded) => Error::Undecided { accesses, fewest, found },
                _ => Error::Unreachable { accesses, fewest, found },
            });
        };
        let allowed = if let Within::Rejections(most) = goal { most } else { best.rejected };
        let replica =
            |lease: &placement::Lease| Replica { location: lease.location, during: graph.time_of(&lease.window) };
        let point = |plan: &Plan| CurvePoint {
            rejected: plan.rejected + stranded,
            lower_bound: self.floor(plan.rejected, plan.cost),
            cost: plan.cost,
        };
        Ok(Answer {
            lower_bound: self.floor(allowed, best.cost),
            cost: best.cost,
            accesses,
            rejected: best.rejected + stranded,
            fewest_rejected: self.proof().1 + stranded,
            ending: match (self.is_done(), self.time_left().is_zero()) {
                (true, _) => Ending::WithinGap,
                (false, true) => Ending::TimeLimit,
                (false, false) => Ending::SolverLimit,
            },
            schedule: best.leases.iter().map(replica).sorted_by_key(|replica| replica.during.start).collect(),
            curve: self.front.iter().filter(|_| self.effort.curve).map(point).collect(),
            size: self.size,
        })
    }

    /// The bound on cost, which is `found` itself where only rounding parts the two.
    fn floor(&self, rejected: u64, found: f64) -> f64 {
        Some(self.bounds.cost(rejected))
            .filter(|bound| (bound - found).abs() > found * 100.0 * ROUNDING)
            .unwrap_or(found)
    }
}
