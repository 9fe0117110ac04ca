//! The processes on the machines. Each runs the real [`StorageNode`] loop, and a scrub that reports lost replicas.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{
    context::Task, daemon::Daemon, machines::ObjectId, network::Link, storage::MountedDisk, transitions::is_confirmed,
    world::World,
};
use crate::client::{Client, NodeStatus, StorageNode};

/// How long a node waits for one answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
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
        let link = Link { world: world.clone(), daemon, node: id.into(), boot: machine.boots, disk: machine.mounted };
        let client = Client::builder(["simulated.invalid:7450"]).timeout(CALL_TIMEOUT).build().unwrap();
        let storage = MountedDisk { world, node: id.to_owned() };
        let node = Arc::new(StorageNode::new(client.carried_by(link), id, storage));
        let running = node.clone();
        let task = self.world.context.spawn(async move {
            tokio::join!(async { running.run().await.unwrap() }, scrub(&running));
        });
        self.processes.lock().insert(id.to_owned(), Process { node, _task: task });
    }

    pub fn stop(&self, id: &str) {
        self.processes.lock().remove(id);
        self.world.machines.lock().entry(id.to_owned()).and_modify(|machine| machine.running = false);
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
        let disks = self.world.machines.lock().remove(id).into_iter().flat_map(|machine| machine.disks.into_values());
        let (beliefs, now) = (&mut self.world.auditor.lock().beliefs, self.world.context.now());
        disks.flat_map(|disk| disk.replicas.into_keys()).for_each(|object| beliefs.note_loss(object, now));
    }
}

/// Reports the replicas that the daemon counts on the mounted disk, and that a fault has taken from it.
async fn scrub(node: &StorageNode<MountedDisk>) {
    let MountedDisk { world, node: id } = node.storage();
    loop {
        world.context.pause(1_000..8_000).await;
        // Until the node follows, the daemon may take the report to be about another disk.
        if node.status().following {
            for object in counted_losses(world, id) {
                node.report_lost(&object.name()).await.ok();
            }
        }
    }
}

fn counted_losses(world: &World, id: &str) -> Vec<ObjectId> {
    let (machines, auditor) = (world.machines.lock(), world.auditor.lock());
    let is_counted =
        |object: &ObjectId| auditor.beliefs.objects.get(object).is_some_and(|found| is_confirmed(&found.placement, id));
    machines[id].disk().unreported_losses.iter().copied().filter(is_counted).collect()
}
