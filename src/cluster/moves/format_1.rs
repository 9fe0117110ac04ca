//! Completes the moves that were under way in a store of format 1.
//!
//! They name no destination, because every move then went to the object's copyset. A step of the store's format sees one
//! event at a time and cannot know that copyset, so this runs when a daemon first takes charge.

use crate::cluster::state::{CopyStage, MoveId, ObjectEdit, StateMachine, TargetCopy};

pub fn complete_old_moves(machine: &mut StateMachine) {
    let mut completed = Vec::new();
    for pool in machine.pools() {
        for object in pool.records().moving_from(0) {
            let Some(record) = object.record else { continue };
            let is_under_way = record.is_copying() && !record.copies.iter().any(|copy| copy.stage.is_trial());
            let has_failed = record.copies.is_empty() && record.failures > 0;
            if !record.destination.is_empty() || !(is_under_way || has_failed) {
                continue;
            }
            let members = pool.table().nodes(object.placement.copyset);
            let mut edit = ObjectEdit::from(object);
            edit.set_destination(members);
            // A move that had failed names no target either. It was on its way to the members that lack the object.
            if has_failed && let Some(edited) = &mut edit.record {
                for &node in members.iter().filter(|&&node| !object.placement.is_held_by(node)) {
                    edited.copies.push(TargetCopy {
                        stage: CopyStage::Failed { under: MoveId::Earlier },
                        since: record.since,
                        failures: record.failures,
                        last_error: record.last_error.clone(),
                        ..TargetCopy::ready(node)
                    });
                }
            }
            completed.push((pool.id_of(object.slot), edit));
        }
    }
    for (id, edit) in completed {
        // Not `put_object`, which would also choose the primary afresh.
        machine.emit_object(id, edit);
    }
}
