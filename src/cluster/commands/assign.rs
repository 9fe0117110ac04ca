//! Giving objects their nodes, and releasing them.

use std::cmp::Reverse;

use super::transaction::{all_or_nothing, check_object_limit};
use crate::{
    cluster::{
        context::Settings,
        error::{Error, quote},
        moves::selection::Candidates,
        planning::planners::Planners,
        spec,
        state::{Holder, Located, LogEntry, Node, ObjectEdit, ObjectId, State, StateMachine, StorageRef},
    },
    layout::{CopysetId, NodeSets, PlacementRequest, assign::replicas_wanted},
    model::Nodes,
    proto::{AssignCopysetRequest, BatchAssignCopysetsRequest, ReleaseObjectsRequest, ReleaseObjectsResponse},
    stored::{ObjectAdded, event::Kind},
};

/// The copysets of one node that are compared for an object that cannot have a whole one.
pub(super) const COMPARED: usize = 64;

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
    all_or_nothing(machine, |machine| {
        let ids = batch.requests.iter().map(|request| find_or_add(machine, planners, settings, request));
        let ids = ids.collect::<Result<Vec<_>, _>>()?;
        Ok(Located::of(machine, &ids))
    })
}

pub fn release(
    machine: &mut StateMachine,
    request: &ReleaseObjectsRequest,
    actor: &str,
) -> Result<ReleaseObjectsResponse, Error> {
    let ids = machine.objects_named(&request.pool, &request.objects, |_| true)?;
    let released = ids.len() as u64;
    if !request.dry_run && released > 0 {
        for id in ids {
            machine.release_object(id);
        }
        machine.log(LogEntry::Released { actor: actor.to_owned(), objects: released });
    }
    Ok(ReleaseObjectsResponse { revision: machine.revision(), released })
}

fn find_or_add(
    machine: &mut StateMachine,
    planners: &mut Planners,
    settings: &Settings,
    request: &AssignCopysetRequest,
) -> Result<ObjectId, Error> {
    spec::object_name(&request.object)?;
    spec::size(request.size_bytes)?;
    spec::affinity_key(&request.affinity_key)?;
    let pool = machine.pool_named(&request.pool)?;
    let replicas = match (request.replicas as usize, pool.policy().replicas) {
        (asked, all) if asked == 0 || asked == all => 0,
        (_, _) if pool.redundancy().has_positions() => {
            return Err(Error::invalid("replicas", "must be left out in an erasure-coded pool"));
        }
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
    let chosen = planners.choose(
        machine,
        id.pool,
        PlacementRequest { preferred, replicas, ..PlacementRequest::default() },
        affinity,
    );
    let pool = machine.pool_named(&request.pool)?;
    let (copyset, (whereabouts, primary)) = match chosen {
        Ok((copyset, primary)) if !pool.has_stored_domains() || pool.topology().allows(pool.table().nodes(copyset)) => {
            (
                copyset,
                (None, pool.table().nodes(copyset).iter().filter(|&&member| Some(member) < primary).count() as u32),
            )
        }
        Ok(_) | Err(Error::NoRoom(_) | Error::TooFewDomains { .. }) => {
            let copyset = chosen.as_ref().ok().map(|&(copyset, _)| copyset);
            let improvised = improvise(
                machine,
                planners,
                id,
                copyset,
                PlacementRequest { preferred, replicas, ..PlacementRequest::default() },
            );
            let edit = improvised.ok_or_else(|| chosen.err().unwrap_or_else(|| Error::NoRoom(quote(pool.name()))))?;
            let (copyset, (whereabouts, primary)) = (edit.copyset, edit.into_stored());
            (copyset, (Some(whereabouts), primary))
        }
        Err(error) => return Err(error),
    };
    let (name, size_bytes) = (request.object.clone(), request.size_bytes);
    let added = ObjectAdded {
        pool: id.pool,
        slot: id.slot,
        name,
        copyset: copyset.0,
        primary,
        affinity,
        whereabouts,
        size_bytes,
    };
    machine.emit(Kind::ObjectAdded(added));
    Ok(id)
}

/// Holders for a new object that cannot start on a whole copyset: as much of one as takes data and the topology
/// allows, and other nodes for the rest. `None` if they are fewer than the pool insists on.
fn improvise(
    state: &State,
    planners: &Planners,
    id: ObjectId,
    chosen: Option<CopysetId>,
    request: PlacementRequest<'_>,
) -> Option<ObjectEdit> {
    let pool = state.pool(id.pool)?;
    let (roster, table, gauges) = (pool.roster(), pool.table(), planners.gauges(state, pool));
    let (candidates, wanted) = (
        Candidates { pool, nodes: state.nodes(), seed: id.slot },
        replicas_wanted(request.replicas, pool.policy().replicas),
    );
    let mut nodes: Nodes = request.preferred.filter(|&node| roster.accepts(node)).into_iter().collect();
    let members = |id: CopysetId| table.nodes(id).iter().copied().filter(|&node| roster.accepts(node));
    let copyset = chosen.or_else(|| {
        candidates.complete(&mut nodes, 1, &gauges);
        let own = table.copysets_of(*nodes.first()?).iter().copied().take(COMPARED);
        let alike = own.filter(|&id| {
            pool.policy().node_sets() == NodeSets::Pattern && pool.rules(state.nodes()).wanted(id) == wanted
        });
        alike.min_by_key(|&id| {
            (Reverse(members(id).count()), members(id).map(|node| gauges.order(node)).fold(0, i64::saturating_add))
        })
    });
    pool.topology().extend(&mut nodes, copyset.into_iter().flat_map(members), wanted);
    candidates.complete(&mut nodes, wanted, &gauges);
    let least = match pool.spec().min_replicas as usize {
        0 => wanted,
        least => least.min(wanted),
    };
    // A strategy that makes a copyset for each object gives it one later. Until then it has a retired one.
    let copyset = copyset.or((pool.policy().node_sets() != NodeSets::Pattern).then(|| table.next_id()))?;
    let primary = request.preferred.filter(|node| nodes.contains(node)).or(gauges.best_primary(&nodes));
    nodes.sort_by_key(|&node| Some(node) != primary);
    let position = |at: u8| if pool.redundancy().has_positions() { at } else { 0 };
    let holders =
        (0..).zip(&nodes).map(|(at, &node)| Holder { node, storage: StorageRef::Current, position: position(at) });
    (nodes.len() >= least).then(|| ObjectEdit::at(copyset, holders.collect()))
}
