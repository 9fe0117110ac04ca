//! Storage nodes whose disks are in memory and can be made to hang.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
};

use copyset::{
    client::{Client, Peer, Storage, StorageError, StorageNode, Usage},
    proto::{NodeSpec, ObjectName, Placement},
};
use parking_lot::{Mutex, MutexGuard};
use tokio::task::AbortHandle;

use super::Nodes;
use crate::support::{Daemon, eventually, node};

pub const MAX_COPIES: usize = 2;

#[derive(Default)]
pub struct Disk {
    pub objects: BTreeSet<String>,
    pub checkpoint: Option<String>,
    pub deleted: Vec<String>,
    pub hang_copies: bool,
    pub fail_copies: bool,
    pub hang_listing: bool,
    pub hang_heartbeats: bool,
    pub listings: usize,
    pub copies_started: usize,
    pub copying: usize,
    pub most_copying: usize,
}

type Disks = BTreeMap<String, Mutex<Disk>>;

pub struct Memory {
    id: String,
    disks: Weak<Disks>,
}

impl Memory {
    fn with<T>(&self, id: &str, act: impl FnOnce(&mut Disk) -> T) -> Option<T> {
        Some(act(&mut self.disks.upgrade()?[id].lock()))
    }

    fn own<T: Default>(&self, act: impl FnOnce(&mut Disk) -> T) -> T {
        self.with(&self.id, act).unwrap_or_default()
    }

    async fn hang_while(&self, hangs: fn(&mut Disk) -> bool) {
        while self.own(hangs) {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }
}

/// Counts a copy until it ends or is dropped.
struct Copying<'a>(&'a Memory);

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        self.0.own(|disk| disk.copying -= 1);
    }
}

impl Storage for Memory {
    async fn list(&self) -> Result<Vec<ObjectName>, StorageError> {
        self.own(|disk| disk.listings += 1);
        self.hang_while(|disk| disk.hang_listing).await;
        Ok(self.own(|disk| disk.objects.iter().map(|object| name(object)).collect()))
    }

    async fn copy(&self, name: &ObjectName, sources: &[Peer]) -> Result<(), StorageError> {
        self.own(|disk| {
            (disk.copying, disk.most_copying) = (disk.copying + 1, disk.most_copying.max(disk.copying + 1))
        });
        self.own(|disk| disk.copies_started += 1);
        let _copying = Copying(self);
        self.hang_while(|disk| disk.hang_copies).await;
        assert!(sources.iter().all(|peer| peer.address == format!("{}.test:7000", peer.id)));
        let found =
            sources.iter().any(|peer| self.with(&peer.id, |disk| disk.objects.contains(&name.object)) == Some(true));
        if !found || self.own(|disk| disk.fail_copies) {
            return Err("the cable is loose".into());
        }
        self.own(|disk| disk.objects.insert(name.object.clone()));
        Ok(())
    }

    async fn delete(&self, name: &ObjectName) -> Result<(), StorageError> {
        self.own(|disk| disk.deleted.extend(disk.objects.take(&name.object)));
        Ok(())
    }

    async fn usage(&self) -> Usage {
        self.hang_while(|disk| disk.hang_heartbeats).await;
        Usage::new(0, 1 << 30)
    }

    async fn load_checkpoint(&self) -> Result<Option<String>, StorageError> {
        Ok(self.own(|disk| disk.checkpoint.clone()))
    }

    async fn save_checkpoint(&self, checkpoint: &str) -> Result<(), StorageError> {
        self.own(|disk| disk.checkpoint = Some(checkpoint.to_owned()));
        Ok(())
    }
}

pub fn name(object: &str) -> ObjectName {
    ObjectName { pool: "default".into(), object: object.into() }
}

pub struct Fleet {
    server: String,
    disks: Arc<Disks>,
    running: BTreeMap<String, (Arc<StorageNode<Memory>>, AbortHandle)>,
}

impl Fleet {
    /// Nodes that will dial `server`. None runs yet.
    pub fn new(server: &str, ids: &[&str]) -> Self {
        let disks = Arc::new(ids.iter().map(|id| (id.to_string(), Mutex::default())).collect());
        Self { server: server.to_owned(), disks, running: BTreeMap::new() }
    }

    /// Adds and starts the nodes, and writes the objects o0, o1, ...
    pub async fn filled(daemon: &Daemon, server: &str, ids: &[&str], objects: usize) -> Self {
        daemon.add(ids).await;
        let mut fleet = Self::new(server, ids);
        for id in ids {
            fleet.start(id);
        }
        for id in ids {
            fleet.accounted_for(id).await;
        }
        for placement in daemon.fill("default", 0..objects).await {
            fleet.write(&placement).await;
        }
        fleet.converge(daemon).await;
        fleet
    }

    pub fn start_with(&mut self, id: &str, set: impl FnOnce(StorageNode<Memory>) -> StorageNode<Memory>) {
        let storage = Memory { id: id.to_owned(), disks: Arc::downgrade(&self.disks) };
        let client = Client::builder([&self.server]).build().unwrap();
        let node = Arc::new(set(StorageNode::new(client, id, storage).max_copies(MAX_COPIES)));
        let running = node.clone();
        let task = tokio::spawn(async move { running.run().await.unwrap() });
        self.running.insert(id.to_owned(), (node, task.abort_handle()));
    }

    pub fn node(&self, id: &str) -> &StorageNode<Memory> {
        &self.running[id].0
    }

    pub fn disk(&self, id: &str) -> MutexGuard<'_, Disk> {
        self.disks[id].lock()
    }

    pub async fn until(&self, what: &str, id: &str, holds: impl Fn(&Disk) -> bool) {
        eventually(what, async || holds(&self.disk(id)).then_some(())).await;
    }

    /// Waits until nothing moves, and each running node has heard it all and holds exactly what the daemon says.
    pub async fn converge(&self, daemon: &Daemon) {
        eventually("the disks match the placements", async || {
            let (status, placements) = (daemon.status().await, daemon.placements("default").await);
            let matches = |id: &String| {
                let held = placements.iter().filter(|placement| placement.nodes.contains(id));
                let held: BTreeSet<_> = held.map(|placement| placement.object.clone()).collect();
                let node = self.node(id).status();
                node.following && node.pending == 0 && self.disk(id).objects == held
            };
            (status.settled && self.running.keys().all(matches)).then_some(())
        })
        .await;
    }

    /// Waits until a node has heard and done all that the daemon has decided so far.
    pub async fn catch_up(&self, daemon: &Daemon, id: &str) {
        let revision = daemon.status().await.revision;
        eventually("the node catches up", async || {
            let status = self.node(id).status();
            (status.following && status.revision >= revision && status.pending == 0).then_some(())
        })
        .await;
    }

    /// Waits until a node follows the daemon, and has saved that an inventory found nothing unknown on its disk.
    pub async fn accounted_for(&self, id: &str) {
        let has_saved =
            |disk: &Disk| disk.checkpoint.as_ref().is_some_and(|text| text.contains(r#""accounted_for":true"#));
        self.until("its disk is accounted for", id, has_saved).await;
    }

    /// Waits until a node has saved the cluster's id.
    pub async fn checkpointed(&self, daemon: &Daemon, id: &str) {
        let cluster = daemon.status().await.cluster_id;
        self.until("it has saved", id, |disk| disk.checkpoint.as_ref().is_some_and(|text| text.contains(&cluster)))
            .await;
    }
}

impl Nodes for Fleet {
    type Disk = Disk;

    fn stopped(server: &str, ids: &[String]) -> Self {
        Self::new(server, &ids.iter().map(String::as_str).collect::<Vec<_>>())
    }

    fn spec(&self, id: &str) -> NodeSpec {
        node(id)
    }

    fn running(&self) -> Vec<String> {
        self.running.keys().cloned().collect()
    }

    fn start(&mut self, id: &str) {
        self.start_with(id, |node| node);
    }

    async fn crash(&mut self, id: &str) {
        let (_, task) = self.running.remove(id).unwrap();
        task.abort();
        eventually("the node has stopped", async || task.is_finished().then_some(())).await;
    }

    fn unmount(&mut self, id: &str) -> Disk {
        std::mem::take(&mut self.disk(id))
    }

    fn mount(&mut self, id: &str, disk: Disk) {
        *self.disk(id) = disk;
    }

    fn fail_copies(&self, id: &str, fail: bool) {
        self.disk(id).fail_copies = fail;
    }

    async fn write(&self, placement: &Placement) {
        for id in &placement.nodes {
            let _lock = match self.running.get(id) {
                Some((node, _)) => Some(node.lock(&name(&placement.object)).await),
                None => None,
            };
            self.disk(id).objects.insert(placement.object.clone());
        }
    }

    fn held(&self, id: &str) -> BTreeSet<String> {
        self.disk(id).objects.clone()
    }

    fn checkpoint(&self, id: &str) -> Option<String> {
        self.disk(id).checkpoint.clone()
    }
}
