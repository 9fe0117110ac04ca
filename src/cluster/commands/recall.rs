//! Takes back orders to delete that may not have been carried out, once their object is in danger.

use crate::{
    cluster::state::{
        Budget, Holder, LogEntry, ObjectId, PendingDrop, Pool, Progress, RecallCursor, State, StateMachine,
    },
    layout::NodeIx,
};

/// The cursor cannot tell apart the few orders that share a revision, so each call has to get past them.
const LEAST_ORDERS: usize = 16;

/// Goes on with the look that [`StateMachine::recall_drops`] has asked for.
pub fn advance(machine: &mut StateMachine, budget: &mut Budget) -> Progress {
    let is_safe = |pool: &Pool| pool.is_judged() && pool.cohorts().totals().unavailable == 0;
    if machine.recall.is_some() && machine.pools().all(is_safe) {
        machine.recall = None;
    }
    while let Some(cursor) = machine.recall {
        if budget.is_spent() {
            return Progress::Unfinished;
        }
        let count = budget.left().clamp(LEAST_ORDERS, usize::MAX - 1);
        let orders: Vec<_> = machine.pending_drops().iter_from(cursor).take(count + 1).collect();
        machine.recall = cursor.must_repeat.then_some(RecallCursor::START);
        for (nth, (node, drop)) in orders.into_iter().enumerate() {
            if nth == count || recall_order(machine, node, drop, budget) == Progress::Unfinished {
                machine.recall = Some(RecallCursor { node, revision: drop.revision, ..cursor });
                return Progress::Unfinished;
            }
        }
    }
    Progress::Done
}

fn recall_order(machine: &mut StateMachine, node: NodeIx, drop: PendingDrop, budget: &mut Budget) -> Progress {
    budget.spend(1);
    if drop.object != PendingDrop::ANY_OBJECT {
        recall(machine, node, drop.object, budget);
        return Progress::Done;
    }
    if !machine.pools().all(Pool::is_judged) {
        return Progress::Unfinished;
    }
    let count = budget.allows(Budget::OBJECT).max(1);
    let objects: Vec<_> = unavailable_without(machine, node).take(count).collect();
    for &id in &objects {
        recall(machine, node, id, budget);
    }
    Progress::done_if(objects.len() < count)
}

fn recall(machine: &mut StateMachine, node: NodeIx, id: ObjectId, budget: &mut Budget) {
    let Some(((pool, object), holder)) = machine.object(id).zip(machine.nodes().get(node)) else { return };
    let placement = object.placement;
    if placement.provisional || placement.names(node) || pool.rules(machine.nodes()).is_readable(placement) {
        return;
    }
    let entry = LogEntry::DropRecalled {
        node: holder.id().to_owned(),
        pool: pool.name().to_string(),
        object: object.name.to_owned(),
    };
    machine.edit_object(id, |edit| edit.holders.push(Holder::unknown(node)));
    machine.log(entry);
    budget.spend(Budget::OBJECT);
}

/// The objects that cannot be read, and do not name a node.
fn unavailable_without(state: &State, node: NodeIx) -> impl Iterator<Item = ObjectId> {
    state.pools().filter(|pool| pool.cohorts().totals().unavailable > 0).flat_map(move |pool| {
        let cohorts = pool
            .records()
            .placements()
            .filter(move |(cohort, placement)| pool.cohorts().health(*cohort).unavailable && !placement.names(node));
        cohorts.flat_map(|(cohort, _)| pool.cohorts().slots(cohort)).map(|&slot| pool.id_of(slot))
    })
}
