//! Forgetting objects, which has their holders delete them.

use crate::{
    cluster::{
        error::Error,
        spec,
        state::{LogEntry, ObjectView, State, StateMachine},
    },
    model::digest,
    proto::{ReleaseObjectsRequest, ReleaseObjectsResponse},
    stored::{ReleaseRemembered, event::Kind},
};

pub fn release(
    machine: &mut StateMachine,
    request: &ReleaseObjectsRequest,
    actor: &str,
) -> Result<ReleaseObjectsResponse, Error> {
    spec::batch("generations", request.generations.len())?;
    let is_meant =
        |object: &ObjectView<'_>| request.generations.get(object.name).is_none_or(|&named| named == object.generation);
    let ids = machine.objects_named(&request.pool, &request.objects, is_meant)?;
    let mut response = ReleaseObjectsResponse { released: ids.len() as u64, ..ReleaseObjectsResponse::default() };
    for id in ids {
        let Some((pool, object)) = machine.object(id) else { continue };
        response.replicas_to_delete += object.placement.stored().count() as u64;
        if request.dry_run {
            response.generations.insert(object.name.to_owned(), object.generation);
            continue;
        }
        if may_be_adopted_again(machine, object) {
            let name_hash = digest::name_hash(pool.name(), object.name);
            machine.emit(Kind::ReleaseRemembered(ReleaseRemembered { name_hash, generation: object.generation }));
        }
        machine.release_object(id);
    }
    if !request.dry_run && response.released > 0 {
        machine.log(LogEntry::Released { actor: actor.to_owned(), objects: response.released });
    }
    Ok(ReleaseObjectsResponse { revision: machine.revision(), ..response })
}

/// Whether a disk that has yet to be adopted may have the object.
fn may_be_adopted_again(state: &State, object: ObjectView<'_>) -> bool {
    let record = state.record();
    state.awaits_adoption() || (!record.former_ids.is_empty() && object.generation <= record.adopted_generation)
}
