//! Withdraws the moves that an administrator has called off: by `pause --cancel`, or by having a pool only mirrored.

use super::need;
use crate::cluster::state::{Budget, ObjectId, Progress, State, StateMachine};

/// A copy of an object that cannot be read is never called off, since it may be the last.
fn is_readable(state: &State, id: ObjectId) -> bool {
    state.object(id).is_some_and(|(pool, object)| pool.rules(state.nodes()).is_readable(object.placement))
}

/// The object of each such copy.
pub fn planned_copies_under_way(state: &State) -> impl Iterator<Item = ObjectId> {
    let transfers = state.nodes().incoming().iter().flat_map(|(_, places)| places.iter());
    let planned = transfers.filter(|(claimant, _)| !claimant.is_repair).map(|(_, transfer)| transfer.object);
    let has_become_repair = |id| {
        state
            .object(id)
            .is_some_and(|(pool, object)| need::has_become_repair(pool.rules(state.nodes()), object.placement))
    };
    planned.filter(move |&id| is_readable(state, id) && !has_become_repair(id))
}

pub fn withdraw_called_off(machine: &mut StateMachine, budget: &mut Budget) -> Progress {
    let count = budget.allows(Budget::OBJECT);
    let mut objects = Vec::new();
    if machine.move_settings().cancelled {
        objects.extend(planned_copies_under_way(machine).take(count));
    }
    let mirrors = machine.pools().filter(|pool| pool.spec().mirror_only);
    let moving = mirrors.flat_map(|pool| pool.records().moving_from(0).map(|object| pool.id_of(object.slot)));
    objects.extend(moving.filter(|&id| is_readable(machine, id)).take(count - objects.len()));
    machine.edit_objects(&objects, budget, |edit| edit.record = None).and(Progress::done_if(objects.len() < count))
}
