//! The loss of the daemon's store or its rollback, and the way back that `docs/backup.md` describes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use itertools::Itertools;
use tokio::time::sleep;
use tonic::Status;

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
    proto::{admin_service_server::AdminService, placement_service_server::PlacementService, *},
    server::{Front, Replica},
    store::{self, Log},
};

/// From the loss of the store to the listing of the disks. The deletes and copies that the old daemon allowed end
/// within it.
const RESTORE_TIME: Duration = Duration::from_secs(25);

/// Newcomers may at first share all of their copysets with nodes that are down.
const TRIES: usize = 5;
/// The revisions that a daemon makes before its nodes reach it. That is more than most runs lose.
const TRAFFIC: usize = 3_000;

/// The daemon's state at an earlier time.
pub enum Backup {
    /// The bytes of a backup file.
    File(Vec<u8>),
    /// A copy of its directory, which does not know that it is one.
    Directory(MemoryLog),
}

/// Absent if the daemon is down, or crashes before the backup's revision is durable.
pub async fn take_backup(daemon: &Daemon, world: &World) -> Option<Backup> {
    if world.profile.has_inventories() && world.context.chance(0.5) {
        return Some(Backup::Directory(daemon.log().copy()));
    }
    let leader = daemon.front.leader().ok()?;
    let frozen = daemon.serve(leader.run(|cluster| Ok(cluster.freeze()))).await.ok()?;
    Some(Backup::File(store::backup::encode(frozen.parts()).flatten().collect()))
}

/// The whole site loses power, and the daemon's disk loses the last moments. The nodes have taken writes in those, and
/// most have had no time to save a checkpoint that says so.
pub async fn cut_power(admin: &Admin<'_>, writer: &Writer<'_>) -> Backup {
    admin.world.context.note("power cuts", 1);
    let surviving = admin.daemon.log().copy();
    writer.write_one().await;
    let running: Vec<_> =
        admin.world.machines.lock().iter().filter(|(_, machine)| machine.running).map(|(id, _)| id.clone()).collect();
    for id in running {
        admin.fleet.boot(&id);
    }
    Backup::Directory(surviving)
}

/// Puts a backup in place of a stopped daemon's store, repeats the changes of nodes and pools, and adopts the nodes.
pub async fn restore(backup: Backup, daemon: &Arc<Daemon>, admin: &Admin<'_>, writer: &Writer<'_>) -> Task {
    let world = admin.world;
    world.context.step(Step::AdminAct);
    let (nodes, pools) = {
        let auditor = world.auditor.lock();
        (auditor.list_nodes(), auditor.pools.clone())
    };
    sleep(RESTORE_TIME).await;
    let is_rollback = matches!(backup, Backup::Directory(_));
    world.context.note(if is_rollback { "rollbacks" } else { "restores" }, 1);
    world.context.trace(format_args!("the store is replaced; rollback: {is_rollback}"));
    daemon.replace_log(match backup {
        Backup::File(bytes) => restored_log(&bytes, world),
        Backup::Directory(log) => log,
    });
    world.auditor.lock().switch_log(&daemon.log(), is_rollback);
    // The backup lacks the later releases, and cannot tell what is left of earlier ones from a new object.
    world.ledger.lock().released.clear();
    if !world.profile.has_inventories() {
        let task = daemon.start();
        import_all(admin, writer, &nodes, pools).await;
        admin.adopt_if_asked().await;
        return task;
    }

    world.auditor.lock().start(&mut world.machines.lock());
    let task = start_amid_traffic(daemon, admin, writer).await;
    // The operator may adopt before the inventories are in, and before the nodes and pools are all there.
    if world.context.chance(0.3) {
        admin.adopt_if_asked().await;
        world.context.pause(0..15_000).await;
    }
    repeat_node_changes(admin, &nodes).await;
    for spec in pools.into_values() {
        repeat_until_taken(admin, async || admin.set_pool(spec.clone()).await).await;
    }
    admin.fleet.follow_membership();
    for _ in 0..world.context.range(0..20) {
        world.context.pause(0..1_000).await;
        writer.act().await;
    }
    admin.adopt_if_asked().await;
    task
}

/// At times the daemon makes many revisions before any node reaches it.
async fn start_amid_traffic(daemon: &Arc<Daemon>, admin: &Admin<'_>, writer: &Writer<'_>) -> Task {
    let world = admin.world;
    if world.context.chance(0.5) {
        return daemon.start();
    }
    let mut cut_off = Vec::new();
    for (id, machine) in world.machines.lock().iter_mut().filter(|(_, machine)| !machine.cut_off) {
        machine.cut_off = true;
        cut_off.push(id.clone());
    }
    let task = daemon.start();
    writer.pass_revisions(TRAFFIC).await;
    for id in cut_off {
        world.machines.lock().entry(id).and_modify(|machine| machine.cut_off = false);
    }
    task
}

/// Nodes that send no inventories are believed, so the administrator has to say what they hold.
async fn import_all(admin: &Admin<'_>, writer: &Writer<'_>, nodes: &Nodes, pools: BTreeMap<String, PoolSpec>) {
    let world = admin.world;
    let holders = list_disks(world, nodes);
    let in_backup = world.auditor.lock().list_placements();
    for object in in_backup.into_keys().filter(|object| !holders.contains_key(object)) {
        let ObjectName { pool, object } = object.name();
        let request = ReleaseObjectsRequest { pool, objects: vec![object], ..Default::default() };
        writer.daemon.call(Front::release_objects, request).await.unwrap();
    }
    repeat_node_changes(admin, nodes).await;
    for (name, spec) in pools {
        let in_pool = holders.iter().filter(|(object, _)| object.pool() == name);
        let in_pool: Vec<_> = in_pool.map(|(&object, nodes)| (object, nodes.clone())).collect();
        let import = async || {
            admin.set_pool(spec.clone()).await?;
            admin.import(&name, in_pool.clone(), true).await
        };
        repeat_until_taken(admin, import).await;
    }
    world.auditor.lock().start(&mut world.machines.lock());
    world.auditor.lock().note_true_import();
    admin.fleet.follow_membership();
}

fn restored_log(backup: &[u8], world: &World) -> MemoryLog {
    let mut replica = Replica::new(0);
    store::backup::read(backup, &mut |entry| replica.absorb(entry)).unwrap();
    let cluster = replica.cluster.restored(world.serial() as u64, Context::daemon(world.context.now()));
    let log = MemoryLog::new(None);
    log.snapshot(1, &mut cluster.freeze().parts().map(Some)).unwrap();
    log
}

/// Where each object is, as the storage system's own records would have it: on the nodes whose mounted disks have
/// it, or whose own disks do while an empty one stands in. Failing that, any unmounted disk will do. An object that
/// no node has is given up.
fn list_disks(world: &World, nodes: &Nodes) -> BTreeMap<ObjectId, Vec<(String, Position)>> {
    let (machines, mut ledger) = (world.machines.lock(), world.ledger.lock());
    let mut holders = BTreeMap::new();
    for &object in ledger.promises.keys() {
        let nodes_where = |unmounted_counts: fn(&Machine) -> bool| -> Vec<_> {
            let held = |machine: &Machine| {
                let elsewhere = || machine.on_any_disk(object, 0).next().filter(|_| unmounted_counts(machine));
                machine.disk().position_of(object, 0).or_else(elsewhere)
            };
            nodes.keys().filter_map(|id| Some((id.clone(), held(&machines[id])?))).take(MAX_REPLICAS).collect()
        };
        let mut found = nodes_where(may_be_on_stand_in);
        if found.iter().map(|(_, position)| position).unique().count() < world.profile.needed(object) {
            found = nodes_where(|_| true);
        }
        holders.extend((!found.is_empty()).then_some((object, found)));
    }
    ledger.promises.retain(|object, _| holders.contains_key(object));
    // An import names a node and not a disk, so the daemon may count a replica on a disk that lacks it.
    for (&object, held) in &holders {
        for (id, position) in held {
            for (&disk, _) in
                machines[id].disks.iter().filter(|(_, disk)| disk.position_of(object, 0) != Some(*position))
            {
                ledger.note_loss(object, id, disk, world.context.now());
            }
        }
    }
    holders
}

/// The daemon goes by the same sign: the mounted disk has never followed a cluster.
fn may_be_on_stand_in(machine: &Machine) -> bool {
    !machine.disk().has_cluster_id()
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

/// A pool that has too few usable nodes refuses a change, and then the administrator adds some.
async fn repeat_until_taken(admin: &Admin<'_>, change: impl AsyncFn() -> Result<(), Status>) {
    for _ in 0..TRIES {
        let Err(refusal) = change().await else { return };
        admin.world.context.trace(format_args!("refused: {}", refusal.message()));
        admin.add_spares().await;
    }
    panic!("a pool cannot be set up again however many nodes are added");
}
