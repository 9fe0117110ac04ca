//! A sub-faultload, with all that is known of its least cost so far: plans, which are upper bounds, and lower bounds.

use std::ops::Range;
use std::time::Duration;

use super::admission::Admission;
use super::evolution::Evolution;
use super::placement::{self, Lease};
use super::plan::Plan;
use super::program::{Objective, Program, most_candidates};
use super::rules::Rules;
use super::split::Candidates;

pub struct Piece {
    admission: Admission,
    /// `None` if there are too many for the solver.
    candidates: Option<Candidates>,
    /// Never empty.
    pub plans: Vec<Plan>,
    pub fewest_rejected: u64,
    /// Prices, and under each the least that cost and rejections can come to. The first price is zero.
    floors: Vec<(f64, f64)>,
}

impl Piece {
    /// Starts from a single replica, and from what the plans `known` for the whole faultload accept here.
    pub fn new(graph: &Evolution, window: Range<usize>, known: &[&Plan]) -> Self {
        let single = vec![placement::single(graph, &window)];
        let floors = vec![(0.0, placement::cost(graph, &window, &single))];
        let candidates = Candidates::new(graph, &window, most_candidates(graph, &window));
        let admission = Admission { rules: Rules::new(graph, &window), window };
        let mut piece = Self { admission, candidates, plans: Vec::new(), fewest_rejected: 0, floors };
        let batches = graph.batches_in(piece.window());
        piece.learn(graph, &vec![0; batches.len()], single);
        for plan in known {
            piece.learn(graph, &plan.accepted[batches.clone()], Vec::new());
        }
        piece
    }

    pub fn window(&self) -> &Range<usize> {
        &self.admission.window
    }

    pub fn distinct_locations(&self) -> Option<usize> {
        self.candidates.as_ref().map(|candidates| candidates.kept.len())
    }

    /// The best plan known at a price. At an infinite one, that with the fewest rejections.
    pub fn best_at(&self, price: f64) -> &Plan {
        let key = |plan: &Plan| (if price.is_finite() { plan.at(price) } else { 0.0 }, plan.rejected, plan.cost);
        self.plans.iter().fold(&self.plans[0], |best, plan| if key(plan) < key(best) { plan } else { best })
    }

    /// No plan comes to less at this price. The true least is concave in the price, so it lies above the chord
    /// between any two floors, and it rises at least as fast as the fewest rejections make it.
    pub fn floor_at(&self, price: f64) -> f64 {
        let mut floor = f64::NEG_INFINITY;
        for &(low, at_low) in self.floors.iter().filter(|(low, _)| *low <= price) {
            floor = floor.max(at_low + (price - low) * self.fewest_rejected as f64);
            for &(high, at_high) in self.floors.iter().filter(|(high, _)| *high > price) {
                floor = floor.max(at_low + (at_high - at_low) * (price - low) / (high - low));
            }
        }
        floor
    }

    /// Looks for the plan with the fewest rejections.
    pub fn solve_reach(&mut self, graph: &Evolution, time: Duration) {
        let start = self.best_at(f64::INFINITY).clone();
        if start.rejected > self.fewest_rejected
            && let Some(bound) = self.solve(graph, Objective::Rejections, &start, 0.0, time)
        {
            self.fewest_rejected = whole(bound).clamp(self.fewest_rejected, self.best_at(f64::INFINITY).rejected);
        }
    }

    /// Looks for the best plan at a price, unless one is known whose excess is within `gap` of its cost.
    pub fn solve_at(&mut self, graph: &Evolution, price: f64, gap: f64, time: Duration) {
        let start = self.best_at(price).clone();
        let (value, slack) = (start.at(price), gap * start.cost);
        if value - self.floor_at(price) > slack + value * 1e-9
            && let Some(bound) = self.solve(graph, Objective::Priced(price), &start, slack / value, time)
        {
            self.floors.push((price, bound.min(self.best_at(price).at(price))));
        }
    }

    /// Learns the solver's plan, and returns its bound on the objective.
    pub fn solve(&mut self, graph: &Evolution, goal: Objective, start: &Plan, gap: f64, time: Duration) -> Option<f64> {
        let rules = self.admission.rules.as_ref().filter(|_| !time.is_zero())?;
        let mut program = Program::new(graph, self.window(), rules, start)?;
        if goal != Objective::Rejections {
            program = program.with_placement(self.candidates.as_ref()?)?;
        }
        let advice = program.solve(goal, gap.max(0.0), time)?;
        self.learn(graph, &advice.accepted, advice.leases);
        Some(advice.bound)
    }

    /// Keeps the consistent part of a target, on these leases or, without any, on new ones.
    fn learn(&mut self, graph: &Evolution, target: &[u64], leases: Vec<Lease>) {
        let window = self.window();
        let leases = if leases.is_empty() { placement::cover(graph, window, target) } else { leases };
        settle(graph, std::slice::from_ref(&self.admission), target, leases).enter(&mut self.plans);
    }
}

/// The plan that keeps these leases through consecutive windows, and accepts all that it can, `target` first.
pub fn settle(graph: &Evolution, parts: &[Admission], target: &[u64], leases: Vec<Lease>) -> Plan {
    let window = parts[0].window.start..parts[parts.len() - 1].window.end;
    let leases = placement::tidy(graph, &window, leases);
    let (covered, first) = (placement::covered(graph, &leases), graph.batches_in(&window).start);
    let admit = |part: &Admission| {
        let possible = |at: usize| if covered[graph.batches[at].partition] { target[at - first] } else { 0 };
        let target: Vec<u64> = graph.batches_in(&part.window).map(possible).collect();
        part.admit(graph, &target, |partition| covered[partition])
    };
    Plan::new(graph, &window, parts.iter().flat_map(admit).collect(), leases)
}

/// A fractional bound on a count, as a whole one that the solver's rounding cannot have made too high.
pub fn whole(bound: f64) -> u64 {
    (bound - 1e-4 - bound.abs() * 1e-9).ceil() as u64
}
