//! Giving objects their nodes, and releasing them.

use super::transaction::{add_objects, check_object_limit};
use crate::{
    cluster::{
        context::Settings,
        error::Error,
        planners::Planners,
        spec,
        state::{Located, Node, ObjectId, StateMachine},
    },
    layout::Wish,
    proto::{AssignCopysetRequest, BatchAssignCopysetsRequest, ReleaseObjectsRequest, ReleaseObjectsResponse},
    stored::{ObjectAdded, event::Kind},
};

/// Zero is for objects without a key.
fn affinity_hash(key: &str) -> u32 {
    if key.is_empty() { 0 } else { crc32fast::hash(key.as_bytes()).max(1) }
}

pub fn assign(
    machine: &mut StateMachine,
    planners: &mut Planners,
    settings: &Settings,
    request: &AssignCopysetRequest,
) -> Result<Located, Error> {
    let id = find_or_add(machine, planners, settings, request)?;
    Ok(Located::of(machine, &[id]))
}

pub fn assign_batch(
    machine: &mut StateMachine,
    planners: &mut Planners,
    settings: &Settings,
    batch: &BatchAssignCopysetsRequest,
) -> Result<Located, Error> {
    spec::batch("requests", batch.requests.len())?;
    let pools = batch.requests.iter().map(|request| request.pool.as_str());
    let mut located = add_objects(machine, planners, pools, batch.dry_run, |machine, planners| {
        let ids = batch.requests.iter().map(|request| find_or_add(machine, planners, settings, request));
        let ids = ids.collect::<Result<Vec<_>, _>>()?;
        Ok(Located::of(machine, &ids))
    })?;
    located.revision = machine.revision();
    Ok(located)
}

pub fn release(machine: &mut StateMachine, request: &ReleaseObjectsRequest) -> Result<ReleaseObjectsResponse, Error> {
    let ids = machine.objects_named(&request.pool, &request.objects, |_| true)?;
    let released = ids.len() as u64;
    ids.into_iter().filter(|_| !request.dry_run).for_each(|id| machine.release_object(id));
    Ok(ReleaseObjectsResponse { revision: machine.revision(), released })
}

fn find_or_add(
    machine: &mut StateMachine,
    planners: &mut Planners,
    settings: &Settings,
    request: &AssignCopysetRequest,
) -> Result<ObjectId, Error> {
    spec::object_name(&request.object)?;
    spec::affinity_key(&request.affinity_key)?;
    let pool = machine.pool_named(&request.pool)?;
    let replicas = match (request.replicas as usize, pool.policy().replicas) {
        (asked, all) if asked == 0 || asked == all => 0,
        (asked, all) if asked < all && pool.policy().allows_fewer_replicas() => asked as u8,
        (_, all) => {
            let problem = format!("must be left out, or in a partition pool be at most the pool's {all}");
            return Err(Error::invalid("replicas", problem));
        }
    };
    if let Some(object) = pool.find(&request.object) {
        return Ok(pool.id_of(object.slot));
    }
    check_object_limit(machine, settings)?;
    let preferred = Some(&request.preferred_node).filter(|id| !id.is_empty());
    let preferred = preferred.and_then(|id| machine.nodes().find(id)).map(Node::index);
    let (id, affinity) = (pool.id_of(pool.free_slot()), affinity_hash(&request.affinity_key));
    let (copyset, primary) =
        planners.choose(machine, id.pool, Wish { preferred, replicas, ..Wish::default() }, affinity)?;
    let members = machine.pool(id.pool).map_or(&[][..], |pool| pool.table().nodes(copyset));
    let primary = members.iter().filter(|&&member| member < primary).count() as u32;
    machine.emit(Kind::ObjectAdded(ObjectAdded {
        pool: id.pool,
        slot: id.slot,
        name: request.object.clone(),
        copyset: copyset.0,
        primary,
        affinity,
        whereabouts: None,
    }));
    Ok(id)
}
