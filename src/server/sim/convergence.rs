//! The end of a run: with every fault healed, the cluster must come to rest, match the disks, and stay put.

use std::time::Duration;

use itertools::Itertools;
use tokio::time::{Instant, sleep};

use super::{
    admin::Admin,
    daemon::OUT_AFTER,
    machines::{ObjectId, Position},
    profile::NodeKind,
    transitions::{confirmed, is_readable_from, names, parts, position},
    writer::Writer,
};
use crate::{
    proto::{GetStatusRequest, GetStatusResponse, Placement, PoolSpec, admin_service_server::AdminService},
    server::Front,
};

const LIMIT: Duration = Duration::from_secs(3_600);
const POLL: Duration = Duration::from_secs(2);
/// The polls in a row that must find the cluster at rest.
const CALM_POLLS: usize = 3;
/// Problems that only a change of policy or of labels would end. A simulated disk does not empty as its node sheds.
/// A disk that has lost its checkpoint keeps what is left over on it, and a removed machine may run on.
pub const LASTING_PROBLEMS: [&str; 5] =
    ["PROJECTION_PASSED", "DOMAIN_LABELS", "NODES_SHEDDING", "UNKNOWN_REPLICAS", "UNKNOWN_NODES"];

pub async fn demand_convergence(admin: &Admin<'_>, writer: &Writer<'_>) {
    admin.configure_moves(false).await;
    admin.add_spares().await;
    // Swaps for availability come whenever their budget allows, so they would never let the cluster rest.
    let pools = admin.world.auditor.lock().pools.clone();
    for spec in pools.into_values().filter(|spec| spec.tuning.is_some()) {
        admin.set_pool(PoolSpec { tuning: None, ..spec }).await.unwrap();
    }
    sleep(OUT_AFTER / 2).await;
    demand_rest(admin, writer).await;
}

/// Waits until the cluster is at rest, and demands that a restart of the daemon then moves nothing.
pub async fn demand_rest(admin: &Admin<'_>, writer: &Writer<'_>) {
    converge(admin, writer).await;
    let settled = admin.world.auditor.lock().list_placements();
    admin.daemon.crash();
    converge(admin, writer).await;
    let restarted = admin.world.auditor.lock().list_placements();
    for (object, after) in &restarted {
        assert_eq!(settled[object], *after, "planning again with nothing changed moved something");
    }
}

async fn converge(admin: &Admin<'_>, writer: &Writer<'_>) {
    let (started, mut calm_polls) = (Instant::now(), 0);
    while calm_polls < CALM_POLLS {
        sleep(POLL).await;
        admin.adopt_if_asked().await;
        settle_lost_objects(admin, writer).await;
        let status = admin.daemon.call(Front::get_status, GetStatusRequest {}).await.unwrap();
        let unrest = if is_calm(&status) && nodes_are_idle(admin) {
            mismatch(admin)
        } else {
            Some(format!("{:?} in {status:?}", status.problems))
        };
        calm_polls = if unrest.is_none() { calm_polls + 1 } else { 0 };
        assert!(unrest.is_none() || started.elapsed() < LIMIT, "no convergence: {}", unrest.unwrap_or_default());
    }
}

fn is_calm(status: &GetStatusResponse) -> bool {
    status.settled && status.problems.iter().all(|problem| LASTING_PROBLEMS.contains(&problem.code.as_str()))
}

fn nodes_are_idle(admin: &Admin<'_>) -> bool {
    let ids = admin.world.auditor.lock().nodes.keys().cloned().collect_vec();
    ids.iter().all(|id| admin.fleet.status(id).is_some_and(|status| status.following && status.pending == 0))
}

/// An object that the daemon cannot read needs an administrator, who releases it if it is gone. If the nodes have enough
/// of it, their inventories must bring it back. Only where those cannot tell may the administrator import it.
async fn settle_lost_objects(admin: &Admin<'_>, writer: &Writer<'_>) {
    let world = admin.world;
    let mut gone = Vec::new();
    for Unreadable { object, held, is_listed } in unreadable_objects(admin) {
        let is_unknown =
            |(id, _): &(String, Position)| admin.fleet.status(id).is_some_and(|status| status.unknown_replicas > 0);
        if held.iter().map(|(_, position)| position).unique().count() < world.profile.needed(object) {
            gone.push(object);
        } else if held.iter().any(is_unknown) || (is_listed && world.profile.nodes != NodeKind::Generations) {
            world.context.note("objects imported from unconfirmed replicas", 1);
            admin.import(object.pool(), vec![(object, held)], true).await.unwrap();
        }
    }
    world.context.note("objects lost to faults", gone.len());
    writer.release(gone).await;
}

struct Unreadable {
    object: ObjectId,
    /// What the cluster's nodes have of it.
    held: Vec<(String, Position)>,
    is_listed: bool,
}

/// The objects that the daemon lists and cannot read, and those that were promised and that it does not list.
fn unreadable_objects(admin: &Admin<'_>) -> Vec<Unreadable> {
    let world = admin.world;
    let (machines, auditor, ledger) = (world.machines.lock(), world.auditor.lock(), world.ledger.lock());
    let mut objects = Vec::new();
    for &object in auditor.beliefs.objects.keys().merge(ledger.promises.keys()).dedup() {
        let placement = auditor.beliefs.objects.get(&object).map(|tracked| &tracked.placement);
        let promised = ledger.promises.get(&object).map(|promise| promise.generation);
        let is_right = |placement: &Placement| {
            placement.generation == 0 || promised.is_none_or(|promised| promised == placement.generation)
        };
        if placement.is_some_and(|placement| is_right(placement) && is_readable_from(placement, confirmed(placement))) {
            continue;
        }
        let generation = promised.or(placement.map(|placement| placement.generation)).unwrap_or(0);
        let held =
            auditor.nodes.keys().filter_map(|id| Some((id.clone(), machines[id].serves_position(object, generation)?)));
        objects.push(Unreadable { object, held: held.collect(), is_listed: placement.is_some() });
    }
    objects
}

/// Says what is wrong, unless every promised object is whole, and each mounted disk holds what is listed for it and
/// besides that only what its node keeps as unknown.
fn mismatch(admin: &Admin<'_>) -> Option<String> {
    if let Some(Unreadable { object, held, .. }) = unreadable_objects(admin).pop() {
        return Some(format!("the daemon cannot read {object:?}, which is on {held:?}"));
    }
    let (machines, auditor) = (admin.world.machines.lock(), admin.world.auditor.lock());
    let placements = auditor.list_placements();
    assert!(placements.keys().eq(auditor.beliefs.objects.keys()), "a watcher has heard of other objects");
    for (&object, placement) in &placements {
        // A change of size alone is not announced.
        let heard =
            Placement { size_bytes: placement.size_bytes, ..auditor.beliefs.objects[&object].placement.clone() };
        assert_eq!(*placement, heard, "the listing differs from what a watcher has heard");
        let wanted = auditor.beliefs.wanted(object, auditor.pools[object.pool()].replicas);
        if parts(placement, confirmed(placement)) < wanted || !placement.unconfirmed.is_empty() || placement.provisional
        {
            return Some(format!("the cluster is at rest, and {placement:?} is not whole"));
        }
        let has_it =
            |id: &String| machines[id].serves_position(object, placement.generation) == Some(position(placement, id));
        if !placement.nodes.iter().all(has_it) {
            return Some(format!("the disks disagree with {placement:?}"));
        }
    }
    for id in auditor.nodes.keys() {
        let is_listed = |object: &&ObjectId| placements.get(object).is_some_and(|placement| names(placement, id));
        let unlisted = machines[id].disk().replicas.keys().filter(|object| !is_listed(object)).collect_vec();
        if unlisted.len() > admin.fleet.status(id).map_or(0, |status| status.unknown_replicas) {
            return Some(format!("{id} still has {unlisted:?}, which are not listed for it"));
        }
    }
    None
}
