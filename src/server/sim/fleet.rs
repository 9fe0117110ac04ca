//! The processes on the machines. Each runs the real [`StorageNode`] loop, and a scrub that reports lost replicas.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    context::Task,
    daemon::Daemon,
    machines::{Lack, Machine, ObjectId, Replica, WrongDisk},
    network::Link,
    storage::MountedDisk,
    transitions::is_confirmed,
    world::World,
};
use crate::client::{Client, NodeStatus, StorageNode};

/// How long a node waits for one answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a write waits for its object's lock.
const WRITE_PATIENCE: Duration = Duration::from_millis(100);
/// The machines that are kept after their nodes are removed, and so can be added again.
const REMOVED_MACHINES: usize = 2;

struct Process {
    node: Arc<StorageNode<MountedDisk>>,
    _task: Task,
}

pub struct Fleet {
    world: Arc<World>,
    daemon: Arc<Daemon>,
    /// By node id.
    processes: Mutex<BTreeMap<String, Process>>,
}

impl Fleet {
    pub fn new(world: Arc<World>, daemon: Arc<Daemon>) -> Self {
        Self { world, daemon, processes: Mutex::default() }
    }

    /// Starts a machine's process afresh, on the disk that is mounted now.
    pub fn boot(&self, id: &str) {
        let (world, daemon) = (self.world.clone(), self.daemon.clone());
        let mut machines = self.world.machines.lock();
        let machine = machines.get_mut(id).expect("only a machine can boot");
        (machine.running, machine.boots) = (true, machine.boots + 1);
        let link = Link {
            world: world.clone(),
            daemon,
            node: id.into(),
            boot: machine.boots,
            disk: machine.mounted,
            inventory: Arc::default(),
        };
        let client = Client::builder(["simulated.invalid:7450"]).timeout(CALL_TIMEOUT).build().unwrap();
        let storage = MountedDisk { world, node: id.to_owned() };
        let node = Arc::new(StorageNode::new(client.carried_by(link), id, storage));
        let running = node.clone();
        let task = self.world.context.spawn(async move {
            tokio::select! {
                biased;
                Err(refusal) = running.run() => refuse_disk(running.storage(), &refusal.to_string()),
                () = scrub(&running) => {}
            }
        });
        self.processes.lock().insert(id.to_owned(), Process { node, _task: task });
    }

    pub fn stop(&self, id: &str) {
        self.processes.lock().remove(id);
        self.world.machines.lock().entry(id.to_owned()).and_modify(|machine| machine.running = false);
    }

    /// Lands a writer's replica under the node's lock. False if the node cannot take it.
    pub async fn write(&self, id: &str, object: ObjectId, replica: Replica) -> bool {
        let Some(node) = self.processes.lock().get(id).map(|process| process.node.clone()) else { return false };
        let Ok(_lock) = timeout(WRITE_PATIENCE, node.lock(&object.name())).await else { return false };
        let is_same_process = self.processes.lock().get(id).is_some_and(|process| Arc::ptr_eq(&process.node, &node));
        let takes_writes = |machine: &Machine| machine.is_reachable() && machine.wrong_disk.is_none();
        let is_up = is_same_process && self.world.machines.lock().get(id).is_some_and(takes_writes);
        is_up && node.storage().write(object, replica)
    }

    /// Absent if the machine is stopped.
    pub fn status(&self, id: &str) -> Option<NodeStatus> {
        self.processes.lock().get(id).map(|process| process.node.status())
    }

    /// The machines whose nodes have been removed from the cluster.
    pub fn removed(&self) -> Vec<String> {
        let (machines, auditor) = (self.world.machines.lock(), self.world.auditor.lock());
        machines.keys().filter(|id| !auditor.nodes.contains_key(*id)).cloned().collect()
    }

    /// Boots the machines of new nodes, and scraps a surplus of removed ones.
    pub fn follow_membership(&self) {
        let machines = self.world.machines.lock();
        let new: Vec<_> = machines.iter().filter(|(_, machine)| machine.boots == 0).map(|(id, _)| id.clone()).collect();
        drop(machines);
        for id in &new {
            self.boot(id);
        }
        self.removed().iter().skip(REMOVED_MACHINES).for_each(|id| self.scrap(id));
    }

    pub fn scrap(&self, id: &str) {
        self.world.context.trace(format_args!("{id} is scrapped"));
        self.stop(id);
        let mut machines = self.world.machines.lock();
        let Some(mut machine) = machines.remove(id) else { return };
        for disk in machine.disks.keys().copied().collect::<Vec<_>>() {
            self.world.destroy_disk(id, &mut machine, disk);
        }
        self.world.ledger.lock().note_disks(id, &[], self.world.context.now());
        drop(machines);
        if let Some(WrongDisk::SwappedWith(other)) = machine.wrong_disk {
            self.put_disk_right(&other);
        }
    }

    /// Gives a machine its own disk back.
    pub fn put_disk_right(&self, id: &str) {
        self.world.machines.lock().entry(id.to_owned()).and_modify(|machine| machine.wrong_disk = None);
        self.boot(id);
    }
}

/// A node's process has ended by itself, which it may only do for another node's disk.
fn refuse_disk(MountedDisk { world, node: id }: &MountedDisk, refusal: &str) {
    let mut machines = world.machines.lock();
    let machine = machines.get_mut(id).expect("a running node has a machine");
    assert!(machine.wrong_disk.is_some() && refusal.contains("belongs to node"), "{id} has stopped: {refusal}");
    machine.running = false;
    world.context.note("disks of other nodes refused", 1);
}

/// Reports the replicas that the daemon counts on the mounted disk, and that have rotted. A node that sends no
/// inventories has only its scrub to report whatever else it lacks.
async fn scrub(node: &StorageNode<MountedDisk>) {
    let MountedDisk { world, node: id } = node.storage();
    loop {
        world.context.pause(1_000..8_000).await;
        // Until the node follows, the daemon may take the report to be about another disk.
        if !node.status().following {
            continue;
        }
        let losses = world.machines.lock()[id].disk().unreported_losses.clone();
        for (object, lack) in losses {
            if lack != Lack::Rotted && world.profile.has_inventories() {
                continue;
            }
            let is_counted = world
                .auditor
                .lock()
                .beliefs
                .objects
                .get(&object)
                .is_some_and(|found| is_confirmed(&found.placement, id) && !found.placement.provisional);
            let is_lacking = world.machines.lock()[id].disk().unreported_losses.contains_key(&object);
            if !(is_counted && is_lacking) || node.report_lost(&object.name()).await.is_ok() {
                world.ledger.lock().note_scrub(id, object, world.context.now());
            }
        }
    }
}
