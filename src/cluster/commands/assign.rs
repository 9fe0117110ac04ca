//! Giving objects their nodes.

use std::cmp::Reverse;

use super::transaction::{all_or_nothing, check_object_limit};
use crate::{
    cluster::{
        context::Settings,
        error::{Error, quote},
        moves::selection::Candidates,
        planning::planners::Planners,
        spec,
        state::{Claim, Holder, Located, Node, ObjectEdit, ObjectId, PlacementState, Standing, State, StateMachine},
    },
    layout::{CopysetId, NodeSets, PlacementRequest, assign::replicas_wanted},
    model::{NodeIx, Nodes},
    proto::{AssignCopysetRequest, BatchAssignCopysetsRequest},
    stored::{ObjectAdded, event::Kind},
};

/// The copysets of one node that are compared for an object that cannot have a whole one.
pub(super) const COMPARED: usize = 64;

/// As many as two of the widest stripes have.
const MAX_AVOIDED: usize = 64;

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
    void_provisional(machine, request);
    let (id, created) = find_or_add(machine, planners, settings, request)?;
    let mut located = Located::of(machine, &[id]);
    located.created.push(created);
    Ok(located)
}

pub fn assign_batch(
    machine: &mut StateMachine,
    planners: &mut Planners,
    settings: &Settings,
    batch: &BatchAssignCopysetsRequest,
) -> Result<Located, Error> {
    spec::batch("requests", batch.requests.len())?;
    for request in &batch.requests {
        void_provisional(machine, request);
    }
    all_or_nothing(machine, |machine| {
        let assigned = batch.requests.iter().map(|request| find_or_add(machine, planners, settings, request));
        let (ids, created): (Vec<_>, _) = assigned.collect::<Result<_, _>>()?;
        let mut located = Located::of(machine, &ids);
        located.created = created;
        Ok(located)
    })
}

/// An object whose first write was never committed makes way for the next writer of its name.
fn void_provisional(machine: &mut StateMachine, request: &AssignCopysetRequest) {
    let Ok(pool) = machine.pool_named(&request.pool) else { return };
    if pool.provisional().next().is_some()
        && let Some(object) = pool.find(&request.object)
        && object.placement.provisional
    {
        machine.release_object(pool.id_of(object.slot));
    }
}

/// Also says whether the object is new.
fn find_or_add(
    machine: &mut StateMachine,
    planners: &mut Planners,
    settings: &Settings,
    request: &AssignCopysetRequest,
) -> Result<(ObjectId, bool), Error> {
    spec::object_name(&request.object)?;
    spec::size(request.size_bytes)?;
    spec::affinity_key(&request.affinity_key)?;
    spec::entries("avoid_nodes", request.avoid_nodes.len(), MAX_AVOIDED)?;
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
        return Ok((pool.id_of(object.slot), false));
    }
    check_object_limit(machine, settings)?;
    let index_of = |id: &String| machine.nodes().find(id).map(Node::index);
    let avoided: Nodes = request.avoid_nodes.iter().filter_map(index_of).collect();
    let preferred = index_of(&request.preferred_node).filter(|node| !avoided.contains(node));
    let id = pool.id_of(pool.free_slot());
    let affinity = affinity_hash(&request.affinity_key);
    let wish = || PlacementRequest { preferred, replicas, ..PlacementRequest::default() };
    let chosen = planners.choose(machine, id.pool, wish(), affinity);

    let pool = machine.pool_named(&request.pool)?;
    let mut added = ObjectAdded {
        pool: id.pool,
        slot: id.slot,
        name: request.object.clone(),
        affinity,
        size_bytes: request.size_bytes,
        generation: machine.record().last_generation + 1,
        ..ObjectAdded::default()
    };
    let has_avoided = |copyset| pool.table().nodes(copyset).iter().any(|node| avoided.contains(node));
    let keeps_rules = |copyset| !pool.has_stored_domains() || pool.topology().allows(pool.table().nodes(copyset));
    match chosen {
        Ok((copyset, primary)) if keeps_rules(copyset) && !has_avoided(copyset) => {
            let members = pool.table().nodes(copyset);
            let primary_at = members.iter().filter(|&&member| Some(member) < primary).count();
            let is_believed = |&node: &NodeIx| machine.nodes().standing_of_claim(node, Claim::Assignment).is_known();
            if !request.provisional && members.iter().all(is_believed) {
                // The short form of the event stands for just this.
                added.copyset = copyset.0;
                added.primary = primary_at as u32;
            } else {
                let holders = PlacementState::at(copyset, members, primary_at, pool.redundancy()).holders[..].into();
                set_holders(&mut added, machine, ObjectEdit { primary, ..ObjectEdit::at(copyset, holders) }, request);
            }
        }
        Ok(_) | Err(Error::NoRoom(_) | Error::TooFewDomains { .. }) => {
            let is_of_use =
                |copyset: &CopysetId| pool.policy().node_sets() != NodeSets::Pattern || !has_avoided(*copyset);
            let copyset = chosen.as_ref().ok().map(|&(copyset, _)| copyset).filter(is_of_use);
            let Some(edit) = improvise(machine, planners, id, copyset, wish(), &avoided) else {
                return Err(chosen.err().unwrap_or_else(|| Error::NoRoom(quote(pool.name()))));
            };
            set_holders(&mut added, machine, edit, request);
        }
        Err(error) => return Err(error),
    }
    machine.emit(Kind::ObjectAdded(added));
    Ok((id, true))
}

/// Until a node reports a new object, there is only the assignment's word that it has it.
fn set_holders(added: &mut ObjectAdded, state: &State, mut edit: ObjectEdit, request: &AssignCopysetRequest) {
    edit.provisional = request.provisional;
    for holder in &mut edit.holders {
        holder.standing = state.nodes().standing_of_claim(holder.node, Claim::Assignment);
    }
    added.copyset = edit.copyset.0;
    let (whereabouts, primary) = edit.into_stored();
    added.whereabouts = Some(whereabouts);
    added.primary = primary;
}

/// Holders for a new object that cannot start on a whole copyset: as much of one as takes data and the topology
/// allows, and other nodes for the rest. `None` if they are fewer than the pool insists on.
fn improvise(
    state: &State,
    planners: &Planners,
    id: ObjectId,
    chosen: Option<CopysetId>,
    request: PlacementRequest<'_>,
    avoided: &[NodeIx],
) -> Option<ObjectEdit> {
    let pool = state.pool(id.pool)?;
    let (roster, table, gauges) = (pool.roster(), pool.table(), planners.gauges(state, pool));
    let (candidates, wanted) = (
        Candidates { pool, nodes: state.nodes(), seed: id.slot },
        replicas_wanted(request.replicas, pool.policy().replicas),
    );
    let mut nodes: Nodes = request.preferred.filter(|&node| roster.accepts(node)).into_iter().collect();
    let takes_it = |node: &NodeIx| roster.accepts(*node) && !avoided.contains(node);
    let members = |id: CopysetId| table.nodes(id).iter().copied().filter(takes_it);
    let copyset = chosen.or_else(|| {
        candidates.complete(&mut nodes, 1, avoided, &gauges);
        let own = table.copysets_of(*nodes.first()?).iter().copied().take(COMPARED);
        let alike = own.filter(|&id| {
            pool.policy().node_sets() == NodeSets::Pattern && pool.rules(state.nodes()).wanted(id) == wanted
        });
        alike.min_by_key(|&id| {
            (Reverse(members(id).count()), members(id).map(|node| gauges.order(node)).fold(0, i64::saturating_add))
        })
    });
    pool.topology().extend(&mut nodes, copyset.into_iter().flat_map(members), wanted);
    candidates.complete(&mut nodes, wanted, avoided, &gauges);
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
        (0..).zip(&nodes).map(|(at, &node)| Holder { node, standing: Standing::InSync, position: position(at) });
    (nodes.len() >= least).then(|| ObjectEdit::at(copyset, holders.collect()))
}
