//! The loss of the daemon's store, and the way back that `docs/backup.md` describes.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use itertools::Itertools;
use tokio::time::sleep;

use super::{
    admin::Admin,
    context::{Step, Task},
    daemon::Daemon,
    log::MemoryLog,
    machines::{Machine, ObjectId, Position},
    transitions::Nodes,
    world::World,
    writer::Writer,
};
use crate::{
    cluster::Context,
    layout::MAX_REPLICAS,
    proto::{admin_service_server::AdminService, *},
    server::{Front, Replica},
    store::{self, Log},
};

/// From the loss of the store to the listing of the disks. The deletes and copies that the old daemon allowed end
/// within it.
const RESTORE_TIME: Duration = Duration::from_secs(25);

/// Newcomers may at first share all of their copysets with nodes that are down.
const IMPORT_TRIES: usize = 5;

/// The bytes of a backup file.
pub struct Backup(Vec<u8>);

/// Absent if the daemon is down, or crashes before the backup's revision is durable.
pub async fn take_backup(daemon: &Daemon) -> Option<Backup> {
    let leader = daemon.front.leader().ok()?;
    let frozen = daemon.serve(leader.run(|cluster| Ok(cluster.freeze()))).await.ok()?;
    Some(Backup(store::backup::encode(frozen.parts()).flatten().collect()))
}

/// Restores a backup in place of a stopped daemon's store, brings it up to date, and adopts the nodes.
pub async fn restore(backup: Backup, daemon: &Arc<Daemon>, admin: &Admin<'_>, writer: &Writer<'_>) -> Task {
    let world = admin.world;
    world.context.step(Step::AdminAct);
    world.context.note("restores", 1);
    let (nodes, pools) = {
        let auditor = world.auditor.lock();
        (auditor.list_nodes(), auditor.pools.clone())
    };
    sleep(RESTORE_TIME).await;
    daemon.replace_log(restored_log(&backup, world));
    world.auditor.lock().switch_log(&daemon.log());
    let task = daemon.start();

    let holders = list_disks(world, &nodes);
    let in_backup = world.auditor.lock().list_placements();
    writer.release(in_backup.into_keys().filter(|object| !holders.contains_key(object)).collect()).await;
    repeat_node_changes(admin, &nodes).await;
    for (name, spec) in pools {
        let in_pool = holders.iter().filter(|(object, _)| object.pool() == name);
        import_pool(admin, spec, in_pool.map(|(&object, nodes)| (object, nodes.clone())).collect()).await;
    }
    world.auditor.lock().start(&mut world.machines.lock());
    admin.fleet.follow_membership();
    daemon.call(Front::adopt_nodes, AdoptNodesRequest::default()).await.unwrap();
    world.context.trace(format_args!("the nodes are adopted"));
    task
}

fn restored_log(backup: &Backup, world: &World) -> MemoryLog {
    let mut replica = Replica::new(0);
    store::backup::read(&backup.0[..], &mut |entry| replica.absorb(entry)).unwrap();
    let new_id = format!("restored-{}", world.serial());
    world.context.trace(format_args!("restoring revision {} as {new_id}", replica.cluster.revision()));
    let cluster = replica.cluster.restored(world.serial() as u64, Context::daemon(world.context.now()));
    let log = MemoryLog::new(None);
    log.snapshot(1, &mut cluster.freeze().parts().map(Some)).unwrap();
    log
}

/// Where each object is, as the storage system's own records would have it: on the nodes whose mounted disks have
/// it, or whose own disks do while an empty one stands in. Failing that, any unmounted disk will do. An object that
/// no node has is given up.
fn list_disks(world: &World, nodes: &Nodes) -> BTreeMap<ObjectId, Vec<(String, Position)>> {
    let (mut machines, mut auditor) = (world.machines.lock(), world.auditor.lock());
    let mut holders = BTreeMap::new();
    for &object in auditor.beliefs.objects.keys() {
        let nodes_where = |unmounted_counts: fn(&Machine) -> bool| -> Vec<_> {
            let held = |machine: &Machine| {
                let elsewhere = || machine.on_any_disk(object).next().filter(|_| unmounted_counts(machine));
                machine.disk().replicas.get(&object).copied().or_else(elsewhere)
            };
            nodes.keys().filter_map(|id| Some((id.clone(), held(&machines[id])?))).take(MAX_REPLICAS).collect()
        };
        let mut found = nodes_where(may_be_on_stand_in);
        if found.iter().map(|(_, position)| position).unique().count() < world.profile.needed(object) {
            found = nodes_where(|_| true);
        }
        holders.extend((!found.is_empty()).then_some((object, found)));
    }
    auditor.beliefs.objects.retain(|object, _| holders.contains_key(object));
    for (id, machine) in machines.iter_mut() {
        let listed =
            holders.iter().filter_map(|(&object, held)| Some((object, held.iter().find(|(node, _)| node == id)?.1)));
        note_wrong_listings(machine, &listed.collect());
    }
    holders
}

/// The daemon goes by the same sign: the mounted disk has never followed a cluster.
fn may_be_on_stand_in(machine: &Machine) -> bool {
    !machine.disk().has_cluster_id()
}

/// An import names a node and not a disk. The daemon takes it to mean the mounted one, and if that may be a
/// stand-in, the backup's as well. What these disks lack is for their scrubs to report.
fn note_wrong_listings(machine: &mut Machine, listed: &BTreeMap<ObjectId, Position>) {
    let (mounted, may_be_stand_in) = (machine.mounted, may_be_on_stand_in(machine));
    for (&id, disk) in &mut machine.disks {
        let is_meant = id == mounted || may_be_stand_in;
        let wrong = listed.iter().filter(|&(object, position)| disk.replicas.get(object) != Some(position));
        disk.unreported_losses = if is_meant { wrong.map(|(&object, _)| object).collect() } else { BTreeSet::new() };
    }
}

/// Makes the restored cluster's nodes what they were when the store was lost.
async fn repeat_node_changes(admin: &Admin<'_>, nodes: &Nodes) {
    let daemon = admin.daemon;
    let in_backup = admin.world.auditor.lock().list_nodes();
    let (known, new): (Vec<_>, Vec<_>) =
        nodes.values().filter_map(|node| node.spec.clone()).partition(|spec| in_backup.contains_key(&spec.id));
    if !new.is_empty() {
        daemon.call(Front::add_nodes, AddNodesRequest { nodes: new, ..Default::default() }).await.unwrap();
    }
    let node_ids: Vec<_> = in_backup.into_keys().filter(|id| !nodes.contains_key(id)).collect();
    if !node_ids.is_empty() {
        let request = RemoveNodesRequest { node_ids, options: None, force: true, accept_data_loss: true };
        daemon.call(Front::remove_nodes, request).await.unwrap();
    }
    // The rest may be refused, for leaving a pool of the backup too few domains. No replica depends on it.
    let is_leaving = |id: &String| matches!(nodes[id].state(), NodeState::Draining | NodeState::Drained);
    let (leaving, staying) = nodes.keys().cloned().partition(is_leaving);
    daemon.call(Front::cancel_drain, CancelDrainRequest { node_ids: staying, options: None }).await.ok();
    daemon.call(Front::add_nodes, AddNodesRequest { nodes: known, ..Default::default() }).await.ok();
    daemon.call(Front::drain_nodes, DrainNodesRequest { node_ids: leaving, options: None }).await.ok();
}

/// A pool that has too few usable nodes refuses new objects, and then the administrator adds some.
async fn import_pool(admin: &Admin<'_>, spec: PoolSpec, holders: Vec<(ObjectId, Vec<(String, Position)>)>) {
    let import = async || {
        admin.set_pool(spec.clone()).await?;
        admin.import(&spec.name, holders.clone(), true).await
    };
    for _ in 0..IMPORT_TRIES {
        let Some(refusal) = import().await.err().filter(|_| !holders.is_empty()) else { return };
        admin.world.context.trace(format_args!("the import was refused: {}", refusal.message()));
        admin.add_spares().await;
    }
    panic!("the import into {} is refused however many nodes are added", spec.name);
}
