//! Nodes that send heartbeats and fail their copies. Such a node gets only trial copies, until one works.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::{executor::Executor, need, timers::doubled};
use crate::{
    cluster::{
        context::Millis,
        state::{Node, ObjectEdit, ObjectId, PlacementState, Pool, Standing, State, StateMachine},
    },
    layout::NodeIx,
    proto::MoveReason,
    stored::NodeRecord,
};

/// A node is failing once copies of this many different objects have failed on it in a row.
const FAILED_OBJECTS: usize = 3;
const FIRST_TRIAL_MS: Millis = 1_000;
const LONGEST_TRIAL_MS: Millis = 60_000;

/// None of this is stored. After a restart, failures are counted afresh and trials start over.
#[derive(Default)]
pub struct Targets {
    /// For each node, the objects whose copies have failed since its last good one.
    failed: BTreeMap<NodeIx, SmallVec<[ObjectId; FAILED_OBJECTS]>>,
    /// The failing nodes.
    trials: BTreeMap<NodeIx, Trials>,
}

struct Trials {
    next: Millis,
    count: u32,
}

fn edit_node(machine: &mut StateMachine, node: NodeIx, edit: impl FnOnce(&mut NodeRecord)) {
    let Some(old) = machine.nodes().get(node) else { return };
    let new = old.with(edit);
    if new.record != old.record {
        machine.put_node(&new);
    }
}

impl Targets {
    pub fn note_failure(&mut self, machine: &mut StateMachine, node: NodeIx, object: ObjectId) {
        let failed = self.failed.entry(node).or_default();
        if !failed.contains(&object) {
            failed.push(object);
        }
        if failed.len() >= FAILED_OBJECTS {
            self.failed.remove(&node);
            let indispensable = is_indispensable(machine, node);
            edit_node(machine, node, |record| (record.failing_copies, record.indispensable) = (true, indispensable));
        }
    }

    pub fn note_success(&mut self, machine: &mut StateMachine, node: NodeIx) {
        self.failed.remove(&node);
        if machine.nodes().get(node).is_some_and(|node| node.record.failing_copies) {
            edit_node(machine, node, |record| (record.failing_copies, record.indispensable) = (false, false));
        }
    }

    /// Catches up with a change of nodes or pools.
    pub fn follow(&mut self, machine: &mut StateMachine, now: Millis) {
        self.failed.retain(|&node, _| machine.nodes().get(node).is_some());
        let failing = machine.nodes().iter().filter(|node| node.record.failing_copies).map(Node::index);
        let first = || Trials { next: now + FIRST_TRIAL_MS, count: 0 };
        self.trials = failing.map(|node| (node, self.trials.remove(&node).unwrap_or_else(first))).collect();
        for &node in self.trials.keys() {
            let indispensable = is_indispensable(machine, node);
            edit_node(machine, node, |record| record.indispensable = indispensable);
        }
    }

    /// Gives a copy to each failing node whose trial is due.
    pub fn start_trials(&mut self, executor: &mut Executor<'_>) {
        let due = self.trials.iter().filter(|(_, trials)| trials.next <= executor.now).map(|(&node, _)| node);
        for node in due.collect::<Vec<_>>() {
            let nodes = executor.machine.nodes();
            let is_idle = nodes.get(node).is_some_and(Node::can_store) && nodes.tally(node).incoming == 0;
            let Some(trials) =
                self.trials.get_mut(&node).filter(|_| is_idle && !executor.machine.move_settings().paused)
            else {
                continue;
            };
            trials.count += 1;
            trials.next = executor.now + doubled(FIRST_TRIAL_MS, trials.count).min(LONGEST_TRIAL_MS);
            let chosen = trial_object(executor.machine, node, trials.count as usize);
            if let Some((id, (pool, object))) = chosen.and_then(|id| Some((id, executor.machine.object(id)?))) {
                let mut edit = ObjectEdit::from(object);
                if pool.cohorts().health(object.cohort).is_at_rest() {
                    edit.set_destination(&object.placement.counted());
                }
                executor.issue(id, &mut edit, node, MoveReason::Trial);
                executor.put(id, edit);
            } else if lacks_nothing(executor.machine, node) {
                self.note_success(executor.machine, node);
            }
        }
    }
}

fn pools_of(state: &State, node: NodeIx) -> impl Iterator<Item = &Pool> {
    state.pools().filter(move |pool| pool.roster().get(node).is_some())
}

/// Whether some pool would have too few failure domains for a new object without this node. It then stays open to
/// new objects, because the fault may lie with the sources of its copies and refusing all writes would be worse.
fn is_indispensable(state: &State, node: NodeIx) -> bool {
    pools_of(state, node).any(|pool| {
        let (roster, needed) = (pool.roster(), pool.policy().replicas);
        let is_healthy = |other: &NodeIx| *other != node && state.nodes().get(*other).is_some_and(Node::can_receive);
        let open = roster.domains().filter(|&(domain, _)| roster.nodes_in(domain).iter().any(is_healthy));
        open.take(needed).count() < needed
    })
}

/// Whether the node is in service, and there is no object that it could be tried on.
fn lacks_nothing(state: &State, node: NodeIx) -> bool {
    let has_all = |pool: &Pool| {
        pool.records().placements().all(|(_, placement)| placement.provisional || placement.is_held_by(node))
    };
    state.nodes().get(node).is_some_and(Node::is_active) && pools_of(state, node).all(has_all)
}

/// What speaks against trying a node on an object, the gravest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    /// Too few holders are known to be up, so a failure would say little about the node.
    doubtful_source: bool,
    /// The node has failed on it before.
    failed_here: bool,
    has_move: bool,
    /// A trial that hangs would keep its repair from ending.
    is_short: bool,
}

/// An object to try a node on. `round` varies the choice among the best.
fn trial_object(state: &State, node: NodeIx, round: usize) -> Option<ObjectId> {
    const COMPARED: usize = 64;
    let candidates = pools_of(state, node).flat_map(|pool| {
        let rules = pool.rules(state.nodes());
        let suits = move |(placement, _): &(&PlacementState, _)| {
            let has_free_position =
                !rules.redundancy.has_positions() || placement.incoming().count() < rules.live(placement);
            need::is_startable(placement, node)
                && rules.is_readable(placement)
                && !placement.provisional
                && has_free_position
        };
        let compared = pool.groups(pool.records().placements().map(|(cohort, _)| cohort)).filter(suits).take(COMPARED);
        compared.map(move |(placement, slots)| {
            let drawbacks = Drawbacks {
                doubtful_source: rules
                    .count_by(placement, Standing::is_known, |node| node.is_monitored() && node.is_live())
                    < rules.redundancy.needed(),
                failed_here: placement.copy_to(node).is_some(),
                has_move: placement.moving.is_some(),
                is_short: rules.is_short(placement),
            };
            (drawbacks, pool.id_of(slots[round % slots.len()]))
        })
    });
    let best = itertools::Itertools::min_set_by_key(candidates, |(drawbacks, _)| *drawbacks);
    best.get(round % best.len().max(1)).map(|&(_, id)| id)
}
