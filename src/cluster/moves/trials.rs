//! A node that fails its copies gets only trial copies, until one works.

use std::collections::BTreeMap;

use super::{
    executor::Executor,
    need,
    suspects::{Suspects, is_indispensable},
    timers::doubled,
};
use crate::{
    cluster::{
        context::Millis,
        state::{Node, ObjectEdit, ObjectId, PlacementState, Pool, Purpose, Standing, State, StateMachine},
    },
    layout::NodeIx,
    proto::MoveReason,
};

const FIRST_TRIAL_MS: Millis = 1_000;
const LONGEST_TRIAL_MS: Millis = 60_000;

/// By failing node. After a restart the trials start over.
#[derive(Default)]
pub struct Trials(BTreeMap<NodeIx, Schedule>);

struct Schedule {
    next: Millis,
    count: u32,
}

impl Trials {
    /// Catches up with a change of nodes or pools.
    pub fn follow(&mut self, machine: &mut StateMachine, now: Millis) {
        let failing = machine.nodes().exceptional().filter(|node| node.record.failing_copies).map(Node::index);
        let first = || Schedule { next: now + FIRST_TRIAL_MS, count: 0 };
        self.0 = failing.map(|node| (node, self.0.remove(&node).unwrap_or_else(first))).collect();
        for &node in self.0.keys() {
            let indispensable = is_indispensable(machine, node);
            machine.edit_node(node, |record| record.indispensable = indispensable);
        }
    }

    /// Gives a copy to each failing node whose trial is due.
    pub fn start(&mut self, executor: &mut Executor<'_>) {
        if executor.machine.move_settings().paused {
            return;
        }
        for (&node, schedule) in &mut self.0 {
            if schedule.next > executor.now || executor.machine.admit(node, 0, Purpose::Trial).is_err() {
                continue;
            }
            schedule.count += 1;
            schedule.next = executor.now + doubled(FIRST_TRIAL_MS, schedule.count).min(LONGEST_TRIAL_MS);
            let chosen = trial_object(executor.machine, executor.suspects, node, schedule.count as usize);
            if let Some((id, (pool, object))) = chosen.and_then(|id| Some((id, executor.machine.object(id)?))) {
                let mut edit = ObjectEdit::from(object);
                if pool.cohorts().health(object.cohort).is_at_rest() {
                    edit.set_destination(&object.placement.counted());
                }
                if executor.issue(id, &mut edit, node, MoveReason::Trial).is_ok() {
                    executor.put(id, edit);
                }
            } else if lacks_nothing(executor.machine, node) {
                executor.suspects.clear_target(executor.machine, node);
            }
        }
    }
}

fn pools_of(state: &State, node: NodeIx) -> impl Iterator<Item = &Pool> {
    state.pools().filter(move |pool| pool.roster().get(node).is_some() && !pool.spec().mirror_only)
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
    /// The node has failed on others of its pool, and it may be the pool that is at fault.
    pool_failed_here: bool,
    /// The node has failed on it before.
    failed_here: bool,
    has_move: bool,
    /// A trial that hangs would keep its repair from ending.
    is_short: bool,
}

/// An object to try a node on. `round` varies the choice among the best.
fn trial_object(state: &State, suspects: &Suspects, node: NodeIx, round: usize) -> Option<ObjectId> {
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
                pool_failed_here: suspects.has_failed_in(node, pool.index()),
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
