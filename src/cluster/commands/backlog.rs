//! The work that changes leave for later ticks. Each piece takes a budget, and says whether it has ended.
//!
//! Pools take turns, and each pool's work goes in a fixed order. A pool that has none goes on with its moves.

use super::{disk_switch, recall};
use crate::{
    cluster::{
        planning::planners::Planners,
        state::{Budget, ObjectEdit, Pool, Progress, StateMachine},
    },
    model::NodeIx,
    stored::{PoolRecord, event::Kind},
};

/// What it costs to start on a pool at all, whose memory is cold.
const VISIT: usize = 16;
/// Finding that so many pools have nothing to do costs one unit of a budget.
const POOLS_PER_UNIT: usize = 16;
/// The pools that share one budget at most. With more, none would get enough done to be worth its visit.
const POOLS_SHARING: usize = 8;

#[derive(Clone, Default)]
pub struct Backlogs {
    /// The pool whose turn it is.
    next_pool: u32,
}

impl Backlogs {
    /// One tick's work.
    pub fn tick(&mut self, machine: &mut StateMachine, planners: &mut Planners) -> Progress {
        let slice = machine.slice();
        let disks = disk_switch::advance(machine, &mut slice.clone());
        let pools = self.advance_pools(machine, planners, &mut slice.clone());
        disks.and(pools).and(recall::advance(machine, &mut slice.clone()))
    }

    /// The same steps on one budget.
    pub fn advance(&mut self, machine: &mut StateMachine, planners: &mut Planners, budget: &mut Budget) -> Progress {
        let disks = disk_switch::advance(machine, budget);
        let pools = self.advance_pools(machine, planners, budget);
        disks.and(pools).and(recall::advance(machine, budget))
    }

    /// For a cluster that no caller waits for.
    pub fn finish(&mut self, machine: &mut StateMachine, planners: &mut Planners) {
        while self.advance(machine, planners, &mut Budget::unlimited()) == Progress::Unfinished {}
    }

    fn advance_pools(&mut self, machine: &mut StateMachine, planners: &mut Planners, budget: &mut Budget) -> Progress {
        let has_work = |pool: &&Pool| machine.has_backlog(pool) || has_widened(pool);
        let mut pools: Vec<_> = machine.pools().filter(has_work).map(Pool::index).collect();
        let first = pools.partition_point(|&index| index < self.next_pool);
        pools.rotate_left(first);

        let share = budget.left().div_ceil(pools.len().clamp(1, POOLS_SHARING));
        let mut progress = Progress::Done;
        for &index in &pools {
            if budget.is_spent() {
                progress = Progress::Unfinished;
                break;
            }
            budget.spend(machine.cloning_cost(index));
            let mut own = Budget::new(share);
            progress = progress.and(advance_pool(machine, planners, index, &mut own));
            budget.spend((share - own.left()).saturating_add(VISIT));
            self.next_pool = index + 1;
        }
        budget.spend(machine.pools().len() / POOLS_PER_UNIT);
        if !pools.is_empty() {
            planners.record_backlogs(machine);
        }
        progress.and(free_removed_nodes(machine))
    }
}

fn advance_pool(machine: &mut StateMachine, planners: &mut Planners, index: u32, budget: &mut Budget) -> Progress {
    let layout = planners.advance(machine, index, budget);
    let removals = forget_removed_nodes(machine, index, budget);
    let health = machine.judge(index, budget);
    if let Some(pool) = machine.pool(index).filter(|pool| has_widened(pool)) {
        machine.emit(Kind::PoolSet(Box::new(PoolRecord { widened_from: 0, ..pool.to_record() })));
    }
    layout.and(removals).and(health)
}

/// Whether the last object has just got the further replicas that its pool was given.
fn has_widened(pool: &Pool) -> bool {
    pool.is_widening() && pool.is_judged() && pool.cohorts().totals().short == 0
}

/// Takes the removed nodes off a pool's objects.
fn forget_removed_nodes(machine: &mut StateMachine, index: u32, budget: &mut Budget) -> Progress {
    for node in machine.nodes().removed().clone() {
        let Some(pool) = machine.pool(index).filter(|pool| pool.refers_to(node)) else { continue };
        let cost = Budget::OBJECT * pool.unit_cost();
        let objects: Vec<_> =
            pool.slots_referring_to(node).take(budget.allows(cost)).map(|slot| pool.id_of(slot)).collect();
        budget.spend(objects.len() * cost);
        for id in objects {
            let Some(mut edit) = machine.object(id).map(|(_, object)| ObjectEdit::from(object)) else { continue };
            if edit.provisional {
                machine.release_object(id);
            } else {
                edit.forget(node);
                machine.emit_object(id, edit);
            }
        }
        if machine.pool(index).is_some_and(|pool| pool.refers_to(node)) {
            return Progress::Unfinished;
        }
    }
    Progress::Done
}

/// Frees the index of each removed node that no object and no copyset has any more.
fn free_removed_nodes(machine: &mut StateMachine) -> Progress {
    let unused: Vec<NodeIx> = machine.nodes().removed().iter().copied().filter(|&node| !machine.uses(node)).collect();
    for node in unused {
        machine.emit(Kind::NodeRemoved(node.0));
    }
    Progress::done_if(machine.nodes().removed().is_empty())
}
