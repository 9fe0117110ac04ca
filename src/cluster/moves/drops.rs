//! Takes back orders to delete that may not have been carried out, once their object is in danger.

use crate::cluster::state::{Holder, LogEntry, StateMachine, StorageRef};

/// Has each object with no live holder name the nodes that were lately told to delete it, so that they keep it.
///
/// Every command that can take an object's last live holder away ends with this.
pub fn recall_drops(machine: &mut StateMachine) {
    if machine.pools().all(|pool| pool.cohorts().totals().unavailable == 0) {
        return;
    }
    for (node, drop) in machine.pending_drops().clone().iter() {
        let Some(((pool, object), holder)) = machine.object(drop.object).zip(machine.nodes().get(node)) else {
            continue;
        };
        if !pool.cohorts().health(object.cohort).unavailable || object.placement.names(node) {
            continue;
        }
        let (pool, object) = (pool.name().to_string(), object.name.to_owned());
        let entry = LogEntry::DropRecalled { node: holder.id().to_owned(), pool, object };
        machine.edit_object(drop.object, |edit| edit.holders.push(Holder::replica(node, StorageRef::Unknown)));
        machine.log(entry);
    }
}
