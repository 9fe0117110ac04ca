//! Takes back orders to delete that may not have been carried out, once their object is in danger.

use crate::{
    cluster::state::{Holder, LogEntry, ObjectId, PendingDrop, State, StateMachine},
    layout::NodeIx,
    stored::{DropPending, event::Kind},
};

/// Has each object that cannot be read name the nodes that were lately told to delete it, so that they keep it.
///
/// Every command that can make an object unreadable ends with this.
pub fn recall_drops(machine: &mut StateMachine) {
    if machine.pending_drops().iter().next().is_none() {
        return;
    }
    // An order that is taken back late may have been carried out, so this does not wait for later slices.
    machine.judge_all();
    if machine.pools().all(|pool| pool.cohorts().totals().unavailable == 0) {
        return;
    }
    for (node, drop) in machine.pending_drops().clone().iter() {
        if drop.object == PendingDrop::ANY_OBJECT {
            for id in unavailable_objects(machine) {
                recall(machine, node, id);
            }
        } else {
            recall(machine, node, drop.object);
        }
    }
}

/// For nodes that may have any object, such as those that were removed and come back with their disks. They are
/// about to delete whatever is not listed for them, and that order can be taken back like any other.
pub fn expect_unknown_replicas(machine: &mut StateMachine, nodes: &[NodeIx]) {
    let ObjectId { pool, slot } = PendingDrop::ANY_OBJECT;
    for node in nodes {
        machine.emit(Kind::DropPending(DropPending { node: node.0, pool, slot, revision: machine.revision() }));
    }
    recall_drops(machine);
}

fn recall(machine: &mut StateMachine, node: NodeIx, id: ObjectId) {
    let Some(((pool, object), holder)) = machine.object(id).zip(machine.nodes().get(node)) else { return };
    if !pool.cohorts().health(object.cohort).unavailable || object.placement.names(node) {
        return;
    }
    let (pool, object) = (pool.name().to_string(), object.name.to_owned());
    let entry = LogEntry::DropRecalled { node: holder.id().to_owned(), pool, object };
    machine.edit_object(id, |edit| edit.holders.push(Holder::unknown(node)));
    machine.log(entry);
}

fn unavailable_objects(state: &State) -> Vec<ObjectId> {
    let mut objects = Vec::new();
    for pool in state.pools().filter(|pool| pool.cohorts().totals().unavailable > 0) {
        let cohorts = pool.records().placements().map(|(cohort, _)| cohort);
        let groups = pool.groups(cohorts.filter(|&cohort| pool.cohorts().health(cohort).unavailable));
        objects.extend(groups.flat_map(|(_, slots)| slots).map(|&slot| pool.id_of(slot)));
    }
    objects
}
