//! The cluster as the API's messages.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::{drains, page::Page, waits};
use crate::{
    cluster::{
        commands::{inventory::Inventories, liveness::Monitor, storage},
        context::Millis,
        error::{Error, quote},
        moves::{Scheduler, Work},
        planning::planners::Planners,
        spec,
        state::{CohortIx, Located, Node, ObjectView, PlacementState, Pool, Route, Slot, State},
    },
    layout::{self, CopysetId},
    model::NodeMap,
    proto::{self, *},
};

fn placement_of(state: &State, pool: &Pool, object: ObjectView<'_>) -> Placement {
    Route::new(pool.name(), object, state.nodes().all()).placement(object.name.to_owned())
}

/// While orders to delete are being taken back, it fails with [`Error::NotYet`] for an object that cannot be read. A
/// node looks an object up before it deletes it, and may be about to be named again.
pub fn placement(state: &State, request: &GetPlacementRequest, is_recalling: bool) -> Result<Located, Error> {
    if let Some(disk) = &request.disk {
        storage::check_follower(state, disk)?;
    }
    spec::object_name(&request.object)?;
    let pool = state.pool_named(&request.pool)?;
    let unknown = || Error::UnknownObject { pool: quote(pool.name()), object: quote(&request.object) };
    let object = pool.find(&request.object).ok_or_else(unknown)?;
    if is_recalling && !pool.rules(state.nodes()).is_readable(object.placement) {
        return Err(Error::NotYet);
    }
    Ok(Located::of(state, &[pool.id_of(object.slot)]))
}

/// The objects of some cohorts that a page needs, and one more, in order.
fn objects_of(pool: &Pool, cohorts: impl Iterator<Item = CohortIx>, page: Page) -> Vec<ObjectView<'_>> {
    let cohorts: FxHashSet<_> = cohorts.collect();
    let objects: usize = cohorts.iter().map(|&cohort| pool.cohorts().slots(cohort).len()).sum();
    // Walk the pool if that finds a page sooner than sifting all of the cohorts' objects would.
    if (objects as u64).saturating_pow(2) > pool.records().end() * page.size as u64 {
        let wanted = pool.records().iter_from(page.first_u32()).filter(|object| cohorts.contains(&object.cohort));
        return wanted.take(page.size + 1).collect();
    }
    let slots = cohorts.iter().flat_map(|&cohort| pool.cohorts().slots(cohort)).copied();
    let first = slots.filter(|&slot| slot >= page.first_u32()).k_smallest(page.size + 1);
    first.filter_map(|slot| pool.records().get(slot)).collect()
}

fn page_of<'a>(
    state: &State,
    pool: &Pool,
    objects: impl IntoIterator<Item = ObjectView<'a>>,
    page: Page,
) -> (Vec<Placement>, String) {
    page.fill(objects.into_iter().map(|object| (object.slot, placement_of(state, pool, object))))
}

pub fn placements(state: &State, request: &ListPlacementsRequest) -> Result<ListPlacementsResponse, Error> {
    let (page, pool) = (Page::new(request.page_size, &request.page_token)?, state.pool_named(&request.pool)?);
    let (placements, next_page_token) = match state.nodes().named_if_any(&request.node_id)? {
        None => page_of(state, pool, pool.records().iter_from(page.first_u32()), page),
        Some(node) => page_of(state, pool, objects_of(pool, pool.cohorts_naming(node), page), page),
    };
    Ok(ListPlacementsResponse { placements, next_page_token })
}

pub fn lost(state: &State, request: &ListLostObjectsRequest) -> Result<ListLostObjectsResponse, Error> {
    let (page, pool) = (Page::new(request.page_size, &request.page_token)?, state.pool_named(&request.pool)?);
    let (placements, next_page_token) = page_of(state, pool, objects_of(pool, pool.cohorts().lost(), page), page);
    Ok(ListLostObjectsResponse { placements, next_page_token })
}

/// What describing nodes needs beside the state.
pub struct NodeFacts<'a> {
    pub state: &'a State,
    pub monitor: &'a Monitor,
    pub inventories: &'a Inventories,
    pub scheduler: &'a Scheduler,
    /// Each node's part of the cluster's load.
    pub targets: &'a NodeMap<f64>,
    pub now: Millis,
}

pub fn node(
    &NodeFacts { state, monitor, inventories, scheduler, targets, now }: &NodeFacts<'_>,
    node: &Node,
) -> proto::Node {
    let (tally, heartbeat) = (state.nodes().tally(node.index()), monitor.last_heartbeat(node));
    let (usage, total) = (state.load().of(node.index()), state.load().total());
    let (load, share) = (usage.in_units_of(total.mean_size()), targets[node.index()] * total.replicas as f64);
    proto::Node {
        spec: Some(node.spec.clone()),
        state: state.nodes().state(node).into(),
        health: node.health().into(),
        replicas: tally.replicas,
        unconfirmed_replicas: tally.missing,
        incoming: tally.incoming,
        sends_inventories: node.record.sends_inventories,
        awaits_inventory: state.nodes().is_unverified(node),
        claimed_replicas: state.nodes().claimed_replicas(node),
        unknown_replicas: inventories.unknown_replicas(node),
        capacity_bytes: heartbeat.capacity_bytes,
        used_bytes: heartbeat.used_bytes,
        nearly_full: node.record.nearly_full,
        failing_copies: node.record.failing_copies,
        waiting_for: drains::wait_of(state, scheduler, node).map(|reason| reason.text(state)).unwrap_or_default(),
        maintenance_until_unix_ms: node.record.maintenance.map_or(0, |grant| grant.until_unix_ms),
        availability_nines: node.nines(now),
        bytes: (load * total.mean_size().unwrap_or(0.0)).round() as u64,
        primaries: usage.primaries,
        load_over_share: if share > 0.0 { load / share } else { 0.0 },
        weight_factor: node.weight_factor(),
        drain_seconds_left: scheduler.seconds_left(Work::Drain(node.index())),
    }
}

pub fn nodes(facts: &NodeFacts<'_>, request: &ListNodesRequest) -> Result<ListNodesResponse, Error> {
    let page = Page::new(request.page_size, &request.page_token)?;
    let all = facts.state.nodes().iter_from(page.first_u32());
    let (nodes, next_page_token) = page.fill(all.map(|each| (each.index().0, node(facts, each))));
    Ok(ListNodesResponse { nodes, next_page_token })
}

pub fn outages(state: &State, request: &ListOutagesRequest, now: Millis) -> Result<ListOutagesResponse, Error> {
    let page = Page::new(request.page_size, &request.page_token)?;
    let monitored = state.nodes().iter_from(page.first_u32()).filter(|node| node.is_monitored());
    let (nodes, next_page_token) = page.fill(monitored.map(|node| {
        let (since_unix_ms, outages) = (node.record.history_since_unix_ms, node.record.outages.clone());
        (node.index().0, NodeHistory { node_id: node.id().to_owned(), since_unix_ms, outages })
    }));
    Ok(ListOutagesResponse { nodes, next_page_token, now_unix_ms: now })
}

/// In order of name.
pub fn pools(state: &State, planners: &Planners, scheduler: &Scheduler) -> Vec<proto::Pool> {
    let seconds_left = |pool: &Pool| scheduler.seconds_left(Work::Repair(pool.index()));
    state
        .pools_by_name()
        .map(|pool| proto::Pool { repair_seconds_left: seconds_left(pool), ..planners.describe(pool) })
        .collect()
}

pub fn node_set_count(pool: &Pool) -> usize {
    let sorted = |(_, placement): (_, &PlacementState)| placement.stored().sorted().collect::<layout::Nodes>();
    pool.records().placements().map(sorted).unique().count()
}

pub fn copysets(state: &State, request: &ListCopysetsRequest) -> Result<ListCopysetsResponse, Error> {
    let (page, pool) = (Page::new(request.page_size, &request.page_token)?, state.pool_named(&request.pool)?);
    // A pool with too few domains keeps short copysets for its objects, and puts nothing new on them.
    let rules = pool.rules(state.nodes());
    let open = pool.table().open_from(CopysetId(page.first_u32()));
    let listed = open.filter(|(id, copyset)| copyset.objects > 0 || copyset.nodes.len() >= rules.wanted(*id));
    let (copysets, next_page_token) = page.fill(listed.map(|(id, copyset)| {
        let nodes = state.nodes().at(copyset.nodes.iter().copied()).map(|node| node.id().to_owned()).collect();
        (id.0, Copyset { id: u64::from(id.0) + 1, nodes, objects: copyset.objects.into() })
    }));
    Ok(ListCopysetsResponse { copysets, next_page_token })
}

pub fn groups(state: &State, planners: &Planners, request: &ListGroupsRequest) -> Result<ListGroupsResponse, Error> {
    let (page, pool) = (Page::new(request.page_size, &request.page_token)?, state.pool_named(&request.pool)?);
    let seat = |seat: Option<(layout::NodeIx, layout::Role)>| {
        let Some((node, role)) = seat.and_then(|(node, role)| Some((state.nodes().get(node)?, role))) else {
            return Seat::default();
        };
        let role = match role {
            layout::Role::Elementary => Role::Elementary,
            layout::Role::Extra => Role::Extra,
            layout::Role::Supplementary => Role::Supplementary,
        };
        Seat { node_id: node.id().to_owned(), role: role.into() }
    };
    let groups = planners.get(pool.index()).map(|planner| planner.groups(page.first_u32(), page.size + 1));
    let (groups, next_page_token) = page.fill(groups.into_iter().flatten().map(|group| {
        let seats = group.seats.into_iter().map(seat).collect();
        (group.id, Group { id: group.id.into(), complete: group.complete, seats })
    }));
    Ok(ListGroupsResponse { groups, next_page_token })
}

pub fn moves(state: &State, scheduler: &Scheduler, request: &ListMovesRequest) -> Result<ListMovesResponse, Error> {
    let page = Page::new(request.page_size, &request.page_token)?;
    let only = if request.pool.is_empty() { None } else { Some(state.pool_named(&request.pool)?.index()) };
    let (first_pool, first_slot) = ((page.first >> 32) as u32, page.first as Slot);
    let pools = state.pools().filter(|pool| pool.index() >= first_pool && only.is_none_or(|only| only == pool.index()));
    let (moves, next_page_token) = page.fill(pools.flat_map(|pool| {
        let objects = pool.records().moving_from(if pool.index() == first_pool { first_slot } else { 0 });
        let key = |slot: Slot| u64::from(pool.index()) << 32 | u64::from(slot);
        objects.filter_map(move |object| Some((key(object.slot), describe_move(state, scheduler, pool, object)?)))
    }));
    let waiting = if request.page_token.is_empty() { waits::all(state, scheduler, only) } else { Vec::new() };
    Ok(ListMovesResponse { moves, next_page_token, waiting })
}

fn describe_move(state: &State, scheduler: &Scheduler, pool: &Pool, object: ObjectView<'_>) -> Option<Move> {
    let (record, placement) = (object.record?, object.placement);
    let id = |node| state.nodes().get(node).map(|node| node.id().to_owned()).unwrap_or_default();
    let recorded = record.copies.iter().map(|copy| ReplicaCopy {
        node_id: id(copy.node),
        state: copy.stage.state().into(),
        since_unix_ms: copy.since,
        failures: copy.failures,
        last_error: copy.last_error.clone(),
    });
    // A target that has yet to get its turn has no record.
    let to_come = placement
        .destination()
        .iter()
        .filter(|&&node| !placement.is_held_by(node) && placement.copy_to(node).is_none());
    let waiting = |node_id| ReplicaCopy { node_id, state: CopyState::Waiting.into(), ..ReplicaCopy::default() };
    Some(Move {
        placement: Some(placement_of(state, pool, object)),
        reason: record.reason.into(),
        waits_for: waits::of_move(state, scheduler, pool, object.cohort)
            .map(|reason| reason.text(state))
            .unwrap_or_default(),
        started_unix_ms: record.since,
        failures: record.failures,
        last_error: record.last_error.clone(),
        copies: recorded.chain(to_come.map(|node| waiting(id(*node)))).collect(),
        destination: record.destination.iter().map(|&node| id(node)).collect(),
    })
}

pub fn audit(state: &State, request: &ListAuditEntriesRequest) -> Result<ListAuditEntriesResponse, Error> {
    let page = Page::new(request.page_size, &request.page_token)?;
    let entries = state.trail().entries().rev().filter(|entry| page.first == 0 || entry.revision <= page.first);
    let (entries, next_page_token) = page.fill(entries.map(|entry| (entry.revision, entry.clone())));
    Ok(ListAuditEntriesResponse { entries, next_page_token })
}
