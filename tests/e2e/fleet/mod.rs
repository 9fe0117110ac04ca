//! Storage nodes that run the real `StorageNode` loop: in this process on disks in memory, or as programs on files.

mod files;
mod memory;
mod proxy;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use copyset::proto::{AddNodesRequest, NodeHealth, NodeSpec, Placement};

pub use self::{
    files::ReleasedNodes,
    memory::{Fleet, MAX_COPIES, name},
    proxy::Proxy,
};
use crate::support::{Daemon, eventually};

/// The nodes that have each object.
pub type Holders = BTreeMap<String, BTreeSet<String>>;

/// Where the daemon says that the objects of the default pool are.
pub async fn listed(daemon: &Daemon) -> Holders {
    let placements = daemon.placements("default").await.into_iter();
    placements.map(|placement| (placement.object, placement.nodes.into_iter().collect())).collect()
}

/// What a test can do to nodes of either kind. They keep the default pool only.
pub trait Nodes: Sized {
    /// A disk that is not in its node.
    type Disk;

    /// Nodes with empty disks that will dial `server`. None runs yet.
    fn stopped(server: &str, ids: &[String]) -> Self;
    fn spec(&self, id: &str) -> NodeSpec;
    fn running(&self) -> Vec<String>;
    fn start(&mut self, id: &str);
    async fn crash(&mut self, id: &str);
    /// Takes a stopped node's disk, with its checkpoint, and leaves an empty one.
    fn unmount(&mut self, id: &str) -> Self::Disk;
    /// Gives a stopped node this disk. What it had instead is gone.
    fn mount(&mut self, id: &str, disk: Self::Disk);
    /// The node goes on sending heartbeats.
    fn fail_copies(&self, id: &str, fail: bool);
    /// Writes a new object to the nodes that it was assigned.
    async fn write(&self, placement: &Placement);
    /// The objects of which the node has an intact replica.
    fn held(&self, id: &str) -> BTreeSet<String>;
    fn checkpoint(&self, id: &str) -> Option<String>;

    /// Adds and starts the nodes, and writes the objects o0, o1, ...
    async fn holding(daemon: &Daemon, ids: &[String], objects: usize) -> Self {
        let mut nodes = Self::stopped(&daemon.grpc, ids);
        let specs = ids.iter().map(|id| nodes.spec(id)).collect();
        daemon.call(AddNodesRequest { nodes: specs, ..Default::default() }).await;
        daemon.hurry().await;
        for id in ids {
            nodes.start(id);
        }
        for id in ids {
            daemon.until_health(id, NodeHealth::Up).await;
        }
        // An object is assigned before it is written, and a move in between would find nothing to copy.
        daemon.pause_moves(true).await;
        nodes.until_obeyed(daemon).await;
        nodes.write_new(daemon, 0..objects).await;
        daemon.pause_moves(false).await;
        nodes.until_whole(daemon, objects).await;
        nodes
    }

    async fn write_new(&self, daemon: &Daemon, numbers: Range<usize>) {
        for placement in daemon.fill("default", numbers).await {
            self.write(&placement).await;
        }
    }

    /// Where the objects are, on the disks of the running nodes.
    fn on_disks(&self) -> Holders {
        let mut holders = Holders::new();
        for id in self.running() {
            for object in self.held(&id) {
                holders.entry(object).or_default().insert(id.clone());
            }
        }
        holders
    }

    /// Waits until every running node has saved that it did all that the daemon has decided so far.
    async fn until_obeyed(&self, daemon: &Daemon) {
        let status = daemon.status().await;
        let has_obeyed = |id: &str| {
            let checkpoint: serde_json::Value = serde_json::from_str(&self.checkpoint(id)?).unwrap();
            let revision = checkpoint["revision"].as_u64().unwrap();
            (checkpoint["cluster_id"] == status.cluster_id && revision >= status.revision).then_some(())
        };
        for id in self.running() {
            eventually(&format!("{id} has caught up"), async || has_obeyed(&id)).await;
        }
    }

    /// Waits until nothing moves, and checks that this many objects have three replicas each, just where they are
    /// listed.
    async fn until_whole(&self, daemon: &Daemon, objects: usize) {
        let holders = eventually("the cluster is whole and the disks match it", async || {
            let (status, holders) = (daemon.status().await, listed(daemon).await);
            let is_whole = status.pools.iter().all(|pool| pool.degraded_objects + pool.lost_objects == 0);
            (status.settled && is_whole && self.on_disks() == holders).then_some(holders)
        })
        .await;
        assert_eq!(holders.len(), objects);
        for (object, nodes) in &holders {
            assert_eq!(nodes.len(), 3, "{object} is on {nodes:?}");
        }
    }
}
