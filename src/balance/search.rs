//! Works out a plan, a little at a time. No data moves until it is complete, so dead ends cost no copies.
//!
//! There is no random source, so where a search has stopped it would stop again.

use std::{collections::VecDeque, sync::Arc};

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::{
    ranking::key,
    shifts::{Finder, Substitutions},
    slack::Surplus,
    snapshot::Snapshot,
    survey::Survey,
    trial::{Flow, SetIx, Shift, TrialPlacement, only},
};
use crate::{
    layout::NodeSets,
    model::{JITTER, NodeIx},
};

/// Descents in which the remaining outliers count for more and more.
const EMPHASES: usize = 8;
/// Emphasis is given up unless it leaves less than this fraction of the excess.
const PROGRESS: f64 = 0.9;
/// A descent ends after this many passes in a row have left more than this fraction of the excess.
const IDLE_PASSES: usize = 3;
const PASS_PROGRESS: f64 = 0.98;
/// Pools that offer a shift to a node before it takes the best.
const POOLS_COMPARED: usize = 3;
/// Times that each shifted lot is reconsidered, and the shifts that may take its place.
const PRUNING_PASSES: usize = 12;
const REPLACEMENTS: usize = 2;
/// A plan with more lots than this is that of a large change, where there is little to save.
const MOST_PRUNED: usize = 1_024;
/// The node sets that a search may look at for each object: in its first descent, and in all that follows. Where whole
/// objects or the layout leave no way to even load, it would go on for long and gain next to nothing.
const DESCENDING_WORK: usize = 1_000;
const REFINING_WORK: usize = 300;

/// What a search has come to.
#[derive(Debug, Default)]
pub struct Plan {
    pub flows: Vec<Flow>,
    /// The pools in which some node stays far from its share.
    pub uneven_pools: Vec<u32>,
}

/// A node, and the pool in which it is off its share. `None` means over all pools.
type Task = (NodeIx, Option<usize>);

enum Phase {
    Reading(VecDeque<Snapshot>),
    /// Chooses the handoffs to empty, in pools that are beyond their slack.
    Choosing(Surplus),
    /// Empties the sets that have to close, a few objects of each in turn.
    Evacuating(VecDeque<SetIx>),
    /// Serves each outlier in turn with its best shift, until none has any.
    Descending,
    /// Outliers push others out of their bands, in the hope that those have a way back which they have not.
    Emphasising {
        undo: usize,
        excess: f64,
        rounds: usize,
    },
    /// Takes each shift back in turn, and keeps the outcome if the load can be made even again with fewer copies.
    Pruning {
        pending: Vec<(SetIx, usize)>,
        passes: usize,
        improved: bool,
    },
    Done,
}

pub struct Search {
    survey: Arc<Survey>,
    finder: Finder,
    phase: Phase,
    /// Whether even a difference of a replica or two is worth a move.
    exact: bool,
    /// Whether load may be evened out. Otherwise only what must move does.
    optional: bool,
    tasks: VecDeque<Task>,
    queued: FxHashSet<Task>,
    /// The neighbours of outliers that could not be served, which have had their turn to make room.
    asked: FxHashSet<Task>,
    progressed: bool,
    /// What would undo each shift since the evacuation, in order.
    history: Vec<Shift>,
    next_pool: usize,
    /// The work that the present phase may still do.
    allowance: usize,
    /// The least excess of this descent, and the passes since.
    least_excess: (f64, usize),
    /// Comparing two node sets takes time in the square of their width.
    cost_of_a_look: usize,
}

impl Search {
    pub fn new(survey: Arc<Survey>, pools: Vec<Snapshot>, exact: bool, optional: bool) -> Self {
        let (finder, phase) = (Finder::new(TrialPlacement::new(&survey, &pools)), Phase::Reading(pools.into()));
        let (tasks, queued, asked, history) = Default::default();
        Self {
            survey,
            finder,
            phase,
            exact,
            optional,
            tasks,
            queued,
            asked,
            progressed: true,
            history,
            next_pool: 0,
            allowance: 0,
            least_excess: (f64::MAX, 0),
            cost_of_a_look: 1,
        }
    }

    /// Looks at about `budget` node sets of three nodes, or at fewer wider ones. Gives the plan if that ends the
    /// search.
    pub fn advance(&mut self, budget: usize, allowed: Substitutions<'_>) -> Option<Plan> {
        self.finder.work = 0;
        while self.finder.work < budget / self.cost_of_a_look {
            let before = self.finder.work;
            self.finder.work += 1;
            self.phase = match std::mem::replace(&mut self.phase, Phase::Done) {
                Phase::Reading(pools) => self.read(pools),
                Phase::Choosing(surplus) => self.choose(surplus),
                Phase::Evacuating(sets) => self.evacuate(sets),
                Phase::Done => return Some(self.plan()),
                phase if self.allowance == 0 => self.stop_early(&phase),
                phase @ (Phase::Descending | Phase::Emphasising { .. }) => {
                    if self.descend(allowed) {
                        phase
                    } else {
                        self.after_descent(&phase)
                    }
                }
                Phase::Pruning { pending, passes, improved } => self.prune(pending, passes, improved, allowed),
            };
            self.allowance = self.allowance.saturating_sub(self.finder.work - before);
        }
        None
    }

    pub fn finish(mut self, allowed: Substitutions<'_>) -> Plan {
        self.advance(usize::MAX, allowed).unwrap_or_default()
    }

    fn read(&mut self, mut pools: VecDeque<Snapshot>) -> Phase {
        let trial = &mut self.finder.trial;
        let Some(pool) = pools.front_mut() else {
            return Phase::Choosing(if self.optional { Surplus::of(trial) } else { Surplus::default() });
        };
        if trial.pools.last().is_none_or(|last| last.index != pool.index) {
            trial.open_pool(pool, &self.survey);
        }
        self.finder.work += 8;
        match pool.sets.pop_first() {
            Some((key, contents)) => {
                self.cost_of_a_look = self.cost_of_a_look.max(key.0.len().pow(2) / 9);
                self.finder.work += contents.batches.len();
                trial.add_set(key, contents);
            }
            None => _ = pools.pop_front(),
        }
        Phase::Reading(pools)
    }

    fn choose(&mut self, mut surplus: Surplus) -> Phase {
        let trial = &mut self.finder.trial;
        if let Some(looks) = surplus.price_next(trial) {
            self.finder.work += looks;
            return Phase::Choosing(surplus);
        }
        surplus.close_cheapest(trial);
        trial.discount_surplus();
        self.finder.work += trial.sets.len();
        Phase::Evacuating(trial.sets.iter().positions(|set| set.is_closing()).collect())
    }

    fn evacuate(&mut self, mut sets: VecDeque<SetIx>) -> Phase {
        let Some(from) = sets.pop_front() else {
            self.allow(DESCENDING_WORK, 0);
            return if self.optional { Phase::Descending } else { Phase::Done };
        };
        // The heaviest first, while there is room for them.
        let heaviest = self.finder.trial.sets[from].movable().max_by_key(|(_, lot)| key(lot.batch.weight));
        if let Some(shift) = heaviest.map(|(lot, _)| lot).and_then(|lot| self.finder.best_exit(from, lot)) {
            let trial = &mut self.finder.trial;
            let (source, sink) = (&trial.sets[from], &trial.sets[shift.to]);
            let changed = only(&sink.nodes, &source.nodes).chain(only(&source.nodes, &sink.nodes));
            let gauges = changed.flat_map(|node| trial.gauges_in(source.pool, node)).filter(|gauge| gauge.gives);
            let step =
                gauges.map(|gauge| (gauge.reach() / 4.0).max(gauge.excess().abs() / 32.0)).fold(f64::MAX, f64::min);
            let batch = source.lots[shift.lot].batch;
            trial.apply(Shift { objects: ((step / batch.weight) as u32).clamp(1, batch.objects), ..shift });
            sets.push_back(from);
        }
        Phase::Evacuating(sets)
    }

    /// Does one small piece of a descent, or says that no shift helps any more.
    fn descend(&mut self, allowed: Substitutions<'_>) -> bool {
        if let Some(task) = self.tasks.pop_front() {
            self.queued.remove(&task);
            self.serve(task, allowed);
        } else if std::mem::take(&mut self.progressed) && self.is_gaining() {
            let gauges = self.finder.trial.all_gauges().inspect(|_| self.finder.work += 1);
            self.tasks = gauges.filter(|(.., gauge)| gauge.is_outlier()).map(|(node, pool, _)| (node, pool)).collect();
            self.queued = self.tasks.iter().copied().collect();
            self.asked.clear();
            self.finder.forget_rankings();
        } else {
            return false;
        }
        true
    }

    /// Whether another pass over the outliers is worth its time. Under emphasis, the excess has to rise before it
    /// falls.
    fn is_gaining(&mut self) -> bool {
        let (excess, (least, idle)) = (self.finder.trial.excess(), self.least_excess);
        self.least_excess = if excess < least * PASS_PROGRESS { (excess, 0) } else { (least, idle + 1) };
        self.least_excess.1 <= IDLE_PASSES
    }

    fn is_outlier(&self, (node, pool): Task) -> bool {
        let trial = &self.finder.trial;
        pool.and_then(|pool| trial.gauges_in(pool, node).last()).unwrap_or(trial.gauge(node)).is_outlier()
    }

    /// Whether a node's band is narrow beside objects of uneven sizes. Its neighbours' room would then not help it.
    fn is_coarse(&self, node: NodeIx) -> bool {
        self.survey.unit.is_some() && self.finder.trial.gauge(node).reach() < 1.0
    }

    fn enqueue(&mut self, task: Task) {
        if self.queued.insert(task) {
            self.tasks.push_back(task);
        }
    }

    fn serve(&mut self, task: Task, allowed: Substitutions<'_>) {
        let is_outlier = self.is_outlier(task);
        let borders_outlier = |search: &mut Self| search.neighbours(task).iter().any(|&other| search.is_outlier(other));
        if !(is_outlier || (self.asked.contains(&task) && borders_outlier(self))) {
            return;
        }
        if let Some(shift) = self.best_shift(task, allowed) {
            let shift = self.widen(task.0, shift);
            self.history.push(self.finder.trial.apply(shift));
            self.progressed = true;
            self.touched(shift).into_iter().for_each(|task| _ = self.is_outlier(task).then(|| self.enqueue(task)));
        } else if is_outlier && !self.is_coarse(task.0) {
            for other in self.neighbours(task) {
                if self.asked.insert(other) {
                    self.enqueue(other);
                }
            }
        }
    }

    fn best_shift(&mut self, (node, pool): Task, allowed: Substitutions<'_>) -> Option<Shift> {
        let pools = self.finder.trial.pools.len();
        self.next_pool += 1;
        let (first, count) = pool.map_or((self.next_pool, pools), |pool| (pool, 1));
        let mut offers = Vec::new();
        for pool in (first..first + count).map(|pool| pool % pools) {
            if offers.len() < POOLS_COMPARED && self.finder.trial.pools[pool].members.roster.get(node).is_some() {
                offers.extend(self.finder.best_shift(pool, node, allowed));
            }
        }
        offers.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(shift, _)| shift)
    }

    /// The gauges that a shift has changed.
    fn touched(&self, shift: Shift) -> Vec<Task> {
        let (from, to) = (&self.finder.trial.sets[shift.from], &self.finder.trial.sets[shift.to]);
        let nodes = only(&from.nodes, &to.nodes).chain(only(&to.nodes, &from.nodes));
        let has_own = |node| self.finder.trial.gauges_in(from.pool, node).count() > 1;
        nodes
            .flat_map(|node| [Some((node, None)), has_own(node).then_some((node, Some(from.pool)))])
            .flatten()
            .collect()
    }

    /// The nodes that share a node set with this one, in pools whose node sets are few.
    fn neighbours(&mut self, (node, only_pool): Task) -> Vec<Task> {
        let trial = &self.finder.trial;
        let pools = trial
            .pools
            .iter()
            .enumerate()
            .filter(|&(at, pool)| pool.node_sets == NodeSets::Pattern && only_pool.is_none_or(|only| only == at));
        let sets = pools.flat_map(|(_, pool)| pool.sets_of(node)).inspect(|_| self.finder.work += 1);
        let others =
            sets.flat_map(|&set| &trial.sets[set].nodes).filter(|&&other| other != node && trial.gauge(other).gives);
        others.sorted_unstable().dedup().map(|&other| (other, only_pool)).collect()
    }

    /// Takes more objects in one step where nodes hold many, so that the number of steps does not grow with them.
    fn widen(&self, node: NodeIx, one: Shift) -> Shift {
        let trial = &self.finder.trial;
        let (from, to) = (&trial.sets[one.from], &trial.sets[one.to]);
        let (gauge, batch) = (trial.gauge(node), from.lots[one.lot].batch);
        let most = (((gauge.reach() / 4.0).max(gauge.excess().abs() / 32.0) / batch.weight) as u32).min(batch.objects);
        let relief = |objects: u32| trial.relief(from.pool, &from.nodes, &to.nodes, f64::from(objects) * batch.weight);
        let mut halves =
            std::iter::successors(Some(most), |objects| Some(objects / 2)).take_while(|&objects| objects > 1);
        let objects = halves.find(|&objects| relief(objects) >= relief(1) * f64::from(objects) * 0.6);
        Shift { objects: objects.unwrap_or(1), ..one }
    }

    fn after_descent(&mut self, phase: &Phase) -> Phase {
        let now = self.finder.trial.excess();
        (self.progressed, self.least_excess) = (true, (f64::MAX, 0));
        if matches!(phase, Phase::Descending) {
            // Where node sets have an object or two each, the descent has had every choice that there is.
            self.allow(REFINING_WORK, 2);
        }
        match *phase {
            Phase::Emphasising { undo, excess, rounds } if rounds <= EMPHASES => {
                // The last descent has all nodes count alike again.
                let last = rounds == EMPHASES || now == 0.0;
                for gauge in self.finder.trial.gauges_mut().filter(|gauge| last || gauge.is_outlier()) {
                    let more = gauge.emphasis + 2.0 + 4.0 * gauge.excess().abs() / gauge.reach();
                    gauge.emphasis = if last { 0.0 } else { more };
                }
                Phase::Emphasising { undo, excess, rounds: if last { EMPHASES + 1 } else { rounds + 1 } }
            }
            Phase::Emphasising { undo, excess, .. } if now > excess * PROGRESS => {
                self.undo(undo);
                Phase::Done
            }
            _ if now == 0.0 => Phase::Pruning { pending: Vec::new(), passes: 0, improved: true },
            _ if self.finder.trial.all_gauges().all(|(node, _, gauge)| !gauge.is_outlier() || self.is_coarse(node)) => {
                Phase::Done
            }
            _ => Phase::Emphasising { undo: self.history.len(), excess: now, rounds: 0 },
        }
    }

    /// Sets the work that the next phase may do, by the objects in each node set beyond its first `spared`.
    fn allow(&mut self, work_per_object: usize, spared: u64) {
        let objects: u64 = self.finder.trial.sets.iter().map(|set| set.objects.saturating_sub(spared)).sum();
        self.allowance = work_per_object.saturating_mul(objects as usize);
    }

    /// Keeps what the search has gained so far.
    fn stop_early(&mut self, phase: &Phase) -> Phase {
        match *phase {
            Phase::Emphasising { undo, excess, .. } if self.finder.trial.excess() > excess * PROGRESS => {
                self.undo(undo)
            }
            Phase::Pruning { .. } => self.bring_home(),
            _ => {}
        }
        Phase::Done
    }

    /// Goes back to when the history had this length.
    fn undo(&mut self, length: usize) {
        for shift in self.history.drain(length..).rev() {
            self.finder.trial.apply(shift);
        }
    }

    fn prune(
        &mut self,
        mut pending: Vec<(SetIx, usize)>,
        passes: usize,
        improved: bool,
        allowed: Substitutions<'_>,
    ) -> Phase {
        if let Some((set, lot)) = pending.pop() {
            let improved = self.reconsider(set, lot, allowed) || improved;
            return Phase::Pruning { pending, passes, improved };
        }
        let trial = &self.finder.trial;
        let is_pattern = |set: SetIx| trial.pools[trial.sets[set].pool].node_sets == NodeSets::Pattern;
        let lots = (0..trial.sets.len()).filter(|&set| is_pattern(set)).flat_map(|set| {
            trial.sets[set].movable().filter(move |(_, lot)| lot.origin != set).map(move |(lot, _)| (set, lot))
        });
        let pending = lots.take(MOST_PRUNED + 1).collect_vec();
        self.finder.work += trial.sets.len();
        self.finder.forget_rankings();
        if improved && passes < PRUNING_PASSES && pending.len() <= MOST_PRUNED {
            return Phase::Pruning { pending, passes: passes + 1, improved: false };
        }
        self.bring_home();
        Phase::Done
    }

    /// Tries a cheaper place for some of a shifted lot. True if that has been kept.
    fn reconsider(&mut self, set: SetIx, lot: usize, allowed: Substitutions<'_>) -> bool {
        let (trial, start) = (&self.finder.trial, self.history.len());
        let batch = trial.sets[set].lots[lot].batch;
        let reach = trial.sets[set].nodes.iter().map(|&node| trial.gauge(node).reach()).fold(f64::MAX, f64::min);
        let objects = ((reach / 4.0 / batch.weight) as u32).max(1).min(batch.objects);
        let (mut copied, mut relief, mut touched) = (0.0, 0.0, Vec::new());
        let mut next = (objects > 0).then(|| self.finder.cheaper_place(set, lot)).flatten();
        while let Some(shift) = next.take() {
            let (trial, from) = (&self.finder.trial, &self.finder.trial.sets[shift.from]);
            let (moved, to) = (&from.lots[shift.lot], &trial.sets[shift.to].nodes);
            let objects = objects.min(moved.batch.objects);
            let weight = moved.batch.weight * f64::from(objects);
            copied += trial.added_copies(moved, &from.nodes, to) * weight;
            relief += trial.relief(from.pool, &from.nodes, to, weight);
            self.history.push(self.finder.trial.apply(Shift { objects, ..shift }));
            touched.extend(self.touched(shift));
            let Some(&outlier) = touched.iter().find(|&&task| self.is_outlier(task)) else {
                if copied < -1e-9 || (copied < 1e-9 && relief > 1e-3) {
                    return true;
                }
                break;
            };
            if self.history.len() - start <= REPLACEMENTS {
                next = self.best_shift(outlier, allowed);
            }
        }
        self.undo(start);
        false
    }

    /// A node that the plan is filling also takes back what is out on handoffs for it, up to its share. That is how
    /// the node sets return to their least number once a dead node is replaced.
    fn bring_home(&mut self) {
        let trial = &mut self.finder.trial;
        let was_empty = |node: &NodeIx| self.survey.overall[*node].load < self.survey.overall[*node].band.share / 2.0;
        let newcomers = self.survey.overall.iter().map(|(node, _)| node).filter(was_empty).collect_vec();
        for (pool, node) in (0..trial.pools.len()).cartesian_product(newcomers) {
            let own = trial.pools[pool].sets_of(node).iter().copied().filter(|&set| trial.sets[set].copyset.is_some());
            for to in own.filter(|_| trial.pools[pool].node_sets == NodeSets::Pattern).collect_vec() {
                let partner = only(&trial.sets[to].nodes, &[node]).next();
                for from in partner.map_or(Vec::new(), |partner| trial.pools[pool].sets_of(partner).to_vec()) {
                    while let Some(shift) = homeward(trial, from, to, node) {
                        self.history.push(trial.apply(shift));
                    }
                }
            }
        }
    }

    /// Whether the optional shifts help some outlier enough. Where the structure keeps nodes out of their bands,
    /// there is always a replica or two to gain, and no end to it.
    fn is_worthwhile(&self) -> bool {
        let trial = &self.finder.trial;
        trial.all_gauges().any(|(node, pool, after)| {
            let before = pool.map_or(&self.survey.overall, |pool| &self.survey.by_pool[&trial.pools[pool].index])[node];
            let gain = before.excess().abs() - after.excess().abs();
            gain > 0.0 && (self.exact || !after.is_outlier() || gain > JITTER.max(after.reach() / 4.0))
        })
    }

    fn plan(&mut self) -> Plan {
        let has_left =
            |set: &super::trial::NodeSet| set.is_closing() && set.lots.iter().any(|lot| lot.batch.objects == 0);
        if !self.finder.trial.sets.iter().any(has_left) && !self.is_worthwhile() {
            self.undo(0);
        }
        let trial = &self.finder.trial;
        let mut flows = Vec::new();
        for (index, set) in trial.sets.iter().enumerate() {
            let is_pattern = trial.pools[set.pool].node_sets == NodeSets::Pattern;
            let has_other_home = |home| is_pattern && set.copyset.is_some_and(|copyset| copyset != home);
            let changed = set.movable().filter(|(_, lot)| lot.origin != index || has_other_home(lot.batch.home));
            flows.extend(changed.map(|(_, lot)| trial.flow(set, lot)));
        }
        let is_far = |gauge: &super::gauge::Gauge| gauge.is_outlier() && (gauge.load - gauge.band.share).abs() > JITTER;
        let far =
            trial.all_gauges().filter(|(.., gauge)| is_far(gauge)).map(|(_, pool, _)| pool).unique().collect_vec();
        let uneven = trial.pools.iter().enumerate().filter(|&(at, _)| far.contains(&None) || far.contains(&Some(at)));
        Plan { flows, uneven_pools: uneven.map(|(_, pool)| pool.index).collect() }
    }
}

/// A shift from a handoff to the copyset in which `node` has the place of its stand-in, if both nodes are the better
/// for it.
fn homeward(trial: &TrialPlacement, from: SetIx, to: SetIx, node: NodeIx) -> Option<Shift> {
    let (source, sink) = (&trial.sets[from], &trial.sets[to]);
    let giver = only(&source.nodes, &sink.nodes).exactly_one().ok().filter(|_| source.is_handoff())?;
    let (lot, moved) = source.movable().next().filter(|_| only(&sink.nodes, &source.nodes).eq([node]))?;
    let weight = moved.batch.weight;
    let spares = trial.gauges_in(source.pool, giver).all(|gauge| gauge.gives && gauge.load - weight >= gauge.band.low);
    let lacks = trial.gauges_in(source.pool, node).all(|gauge| gauge.takes && gauge.load + weight <= gauge.band.share);
    (spares && lacks).then_some(Shift { from, lot, to, objects: 1 })
}
