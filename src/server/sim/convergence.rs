//! The end of a run: with every fault healed, the cluster must come to rest, match the disks, and stay put.

use std::time::Duration;

use itertools::Itertools;
use tokio::time::{Instant, sleep};

use super::{
    admin::Admin,
    daemon::OUT_AFTER,
    machines::{ObjectId, Position},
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
const LASTING_PROBLEMS: [&str; 3] = ["PROJECTION_PASSED", "DOMAIN_LABELS", "NODES_SHEDDING"];

pub async fn demand_convergence(admin: &Admin<'_>, writer: &Writer<'_>) {
    admin.configure_moves(false).await;
    admin.add_spares().await;
    // Swaps for availability come whenever their budget allows, so they would never let the cluster rest.
    let pools = admin.world.auditor.lock().pools.clone();
    for spec in pools.into_values().filter(|spec| spec.tuning.is_some()) {
        admin.set_pool(PoolSpec { tuning: None, ..spec }).await.unwrap();
    }
    sleep(OUT_AFTER / 2).await;
    converge(admin, writer).await;
    assert_disks_match(admin);

    let settled = admin.world.auditor.lock().list_placements();
    // That the balancer has given up is not stored, so it tries again after a restart.
    let has_given_up = admin.world.auditor.lock().cluster().is_far_from_even();
    admin.daemon.crash();
    converge(admin, writer).await;
    let moved = admin.world.auditor.lock().list_placements().into_iter().find(|(id, now)| settled[id] != *now);
    admin
        .world
        .context
        .note("restarts that moved data after the balancer gave up", usize::from(has_given_up && moved.is_some()));
    assert_eq!(moved.filter(|_| !has_given_up), None, "planning again with nothing changed moved something");
}

async fn converge(admin: &Admin<'_>, writer: &Writer<'_>) {
    let (started, mut calm_polls) = (Instant::now(), 0);
    while calm_polls < CALM_POLLS {
        sleep(POLL).await;
        settle_lost_objects(admin, writer).await;
        let status = admin.daemon.call(Front::get_status, GetStatusRequest {}).await.unwrap();
        calm_polls = if is_calm(&status) && nodes_are_idle(admin) { calm_polls + 1 } else { 0 };
        assert!(started.elapsed() < LIMIT, "no convergence: {status:?}");
    }
}

fn is_calm(status: &GetStatusResponse) -> bool {
    status.settled && status.problems.iter().all(|problem| LASTING_PROBLEMS.contains(&problem.code.as_str()))
}

fn nodes_are_idle(admin: &Admin<'_>) -> bool {
    let ids = admin.world.auditor.lock().nodes.keys().cloned().collect_vec();
    ids.iter().all(|id| admin.fleet.status(id).is_some_and(|status| status.following && status.pending == 0))
}

/// An object with too few counted holders needs an administrator, who imports it if the nodes that it names turn out
/// to have enough of it, and otherwise releases it.
async fn settle_lost_objects(admin: &Admin<'_>, writer: &Writer<'_>) {
    let is_enough = |object, held: &[(String, Position)]| {
        held.iter().map(|(_, position)| position).unique().count() >= admin.world.profile.needed(object)
    };
    let (found, gone): (Vec<_>, Vec<_>) =
        lost_objects(admin).into_iter().partition(|(object, held)| is_enough(*object, held));
    admin.world.context.note("objects imported from unconfirmed replicas", found.len());
    admin.world.context.note("objects lost to faults", gone.len());
    for (object, nodes) in found {
        admin.import(object.pool(), vec![(object, nodes)], true).await.unwrap();
    }
    if !gone.is_empty() {
        writer.release(gone.into_iter().map(|(object, _)| object).collect()).await;
        // A rebalancer that has got stuck ignores a few releases, and forgets in a restart that it has. A change of
        // nodes makes it look at the objects that are left, so that the restart finds nothing changed.
        admin.add_to_zones(1, 1).await;
    }
}

/// Each with the named nodes that have it.
fn lost_objects(admin: &Admin<'_>) -> Vec<(ObjectId, Vec<(String, Position)>)> {
    let (machines, auditor) = (admin.world.machines.lock(), admin.world.auditor.lock());
    let lost = auditor
        .beliefs
        .objects
        .iter()
        .filter(|(_, tracked)| !is_readable_from(&tracked.placement, confirmed(&tracked.placement)));
    let with_holders = lost.map(|(&object, tracked)| {
        (
            object,
            tracked.placement.nodes.iter().filter_map(|id| Some((id.clone(), machines[id].serves(object)?))).collect(),
        )
    });
    with_holders.collect()
}

/// Each mounted disk holds what is listed for it, and besides that only what its node keeps as unknown.
fn assert_disks_match(admin: &Admin<'_>) {
    let (machines, auditor) = (admin.world.machines.lock(), admin.world.auditor.lock());
    let placements = auditor.list_placements();
    assert!(placements.keys().eq(auditor.beliefs.objects.keys()), "a watcher has heard of other objects");
    for (&object, placement) in &placements {
        // A change of size alone is not announced.
        let heard =
            Placement { size_bytes: placement.size_bytes, ..auditor.beliefs.objects[&object].placement.clone() };
        assert_eq!(*placement, heard, "the listing differs from what a watcher has heard");
        let wanted = auditor.beliefs.wanted(object, auditor.pools[object.pool()].replicas);
        let whole = parts(placement, confirmed(placement)) >= wanted && placement.unconfirmed.is_empty();
        assert!(whole, "the cluster is at rest, and {placement:?} is not whole");
        assert!(
            placement.nodes.iter().all(|id| machines[id].serves(object) == Some(position(placement, id))),
            "the disks disagree with {placement:?}"
        );
    }
    for id in auditor.nodes.keys() {
        let is_listed = |object: &&ObjectId| placements.get(object).is_some_and(|placement| names(placement, id));
        let unlisted = machines[id].disk().replicas.keys().filter(|object| !is_listed(object)).collect_vec();
        let unknown = admin.fleet.status(id).map_or(0, |status| status.unknown_replicas);
        assert!(unlisted.len() <= unknown, "{id} still has {unlisted:?}, which are not listed for it");
    }
}
