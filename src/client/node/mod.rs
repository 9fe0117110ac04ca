//! The storage node's loop.
//!
//! The stream says which objects need a look, and may be behind. So a job locks its object and reads the
//! placement afresh before it touches a replica. Writes take the same lock and follow their assignment, so a
//! job either sees the assignment or ends before the write begins.

mod checkpoint;
mod follow;
mod heartbeat;
mod introduction;
mod inventory;
mod inventory_gate;
mod jobs;
mod locks;
mod progress;
mod sizes;
mod storage;
mod tracker;

use std::{collections::HashSet, convert::Infallible, fmt, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    sync::{Mutex as AsyncMutex, Notify, Semaphore, oneshot},
    time::timeout,
};

use super::{Client, Error, random::random};
use crate::proto::{HistoryPoint, ObjectName, ReportLostReplicasRequest};
use checkpoint::Checkpoint;
use introduction::Introduction;
use inventory_gate::InventoryGate;
use locks::Locks;
pub use locks::ObjectLock;
pub use storage::{Peer, Replica, ShardCopy, SourceMissing, Storage, StorageError, Usage};
use tracker::{Job, JobTracker};

const DEFAULT_COPIES: usize = 4;
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps a [`Storage`] in step with the daemon: watches, copies, deletes, and reports moves, sizes, heartbeats and
/// inventories.
///
/// Put it in an `Arc`, [`run`](Self::run) it in a task, and take [`lock`](Self::lock) around each write.
pub struct StorageNode<S> {
    client: Client,
    id: String,
    storage: S,
    delete_unknown: bool,
    copies: Semaphore,
    inventory: InventoryGate,
    locks: Locks,
    tracker: Mutex<JobTracker>,
    /// In the tracker, and not yet started.
    new_jobs: Inbox<Job>,
    introduction: Introduction,
    /// The checkpoint as the disk has it.
    saved: Mutex<Checkpoint>,
    /// Each is told how the next save has ended.
    save_requests: Inbox<oneshot::Sender<Result<(), String>>>,
    /// The replicas that have been reported lost, and not yet deleted or replaced.
    damaged: Mutex<HashSet<ObjectName>>,
    progress: progress::Progress,
    unreported_sizes: Mutex<Unreported>,
    status: Mutex<NodeStatus>,
    running: AsyncMutex<()>,
}

/// How a node's loop is doing, for a readiness check or a metric.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NodeStatus {
    /// It has a live stream, and is past any snapshot.
    pub following: bool,
    /// The last revision heard.
    pub revision: u64,
    /// Copies and deletes that are waiting or under way.
    pub pending: usize,
    /// Replicas that were here before the node first ran, which the daemon does not know. They are left alone.
    pub unknown_replicas: usize,
    /// Why it is not following.
    pub error: Option<String>,
}

impl<S: Storage> StorageNode<S> {
    /// `id` is the one that the administrator gives to `copyset node add`.
    pub fn new(client: Client, id: impl Into<String>, storage: S) -> Self {
        Self {
            client,
            id: id.into(),
            storage,
            delete_unknown: false,
            copies: Semaphore::new(DEFAULT_COPIES),
            inventory: InventoryGate::default(),
            locks: Locks::default(),
            tracker: Mutex::default(),
            new_jobs: Inbox::default(),
            introduction: Introduction::default(),
            saved: Mutex::default(),
            save_requests: Inbox::default(),
            damaged: Mutex::default(),
            progress: progress::Progress::default(),
            unreported_sizes: Mutex::default(),
            status: Mutex::default(),
            running: AsyncMutex::default(),
        }
    }

    /// How many copies run at once: 4 unless set, and at least 1.
    #[must_use]
    pub fn max_copies(self, copies: usize) -> Self {
        Self { copies: Semaphore::new(copies.clamp(1, Semaphore::MAX_PERMITS)), ..self }
    }

    /// Also deletes [`NodeStatus::unknown_replicas`]. Off unless set, so that starting a node before its data
    /// is imported destroys nothing.
    #[must_use]
    pub fn delete_unknown_replicas(self, delete: bool) -> Self {
        Self { delete_unknown: delete, ..self }
    }

    /// Runs until the future is dropped, which is safe at any moment.
    ///
    /// It fails only if the checkpoint cannot be read or made, or the disk is another node's. Any other failure is
    /// logged with `tracing` and tried again. That includes a daemon that does not know this node, belongs to another
    /// cluster, or has given this node's id to another machine. Meanwhile nothing is deleted.
    pub async fn run(&self) -> Result<Infallible, StorageError> {
        let _only_run = self.running.try_lock().map_err(|_| "this node is already running")?;
        let saved = self.load_or_create_checkpoint().await?;
        if !saved.node_id.is_empty() && saved.node_id != self.id {
            let (owner, id) = (&saved.node_id, &self.id);
            return Err(format!(
                "this disk belongs to node {owner:?}, and not to {id:?}; check the mounts and the node's id"
            )
            .into());
        }
        *self.tracker.lock() = JobTracker::resume(saved.clone());
        *self.saved.lock() = saved;
        self.new_jobs.take();
        self.introduction.restart();
        self.inventory.owe();
        // `join!` rotates which loop it polls first. That is as fair as the random order of `select!`, and repeatable.
        let loops = async {
            tokio::join!(
                self.follow(),
                self.run_jobs(),
                self.take_inventories(),
                self.report_sizes(),
                self.save_checkpoints()
            )
        };
        tokio::select! {
            biased;
            wrong_disk = self.send_heartbeats() => Err(wrong_disk.into()),
            (never, ..) = loops => match never {},
        }
    }

    /// Hold this while writing a replica of an object that has been assigned to this node.
    ///
    /// Without it, a delete that was decided just before the object was assigned could remove the new replica.
    pub async fn lock(&self, object: &ObjectName) -> ObjectLock {
        let object = with_pool(object);
        let lock = self.locks.lock(&object).await;
        self.new_jobs.extend(self.tracker.lock().written(&object));
        self.damaged.lock().remove(&object);
        self.report_sizes_soon([object]);
        lock
    }

    /// Says that a replica here is lost or corrupt, so that it is rebuilt.
    pub async fn report_lost(&self, object: &ObjectName) -> Result<(), Error> {
        self.damaged.lock().insert(with_pool(object));
        let (node_id, pool, objects) = (self.id.clone(), object.pool.clone(), vec![object.object.clone()]);
        self.client.call(ReportLostReplicasRequest { node_id, pool, objects }).await.map(drop)
    }

    /// How the loop is doing.
    pub fn status(&self) -> NodeStatus {
        let status = self.status.lock().clone();
        let tracker = self.tracker.lock();
        NodeStatus { revision: tracker.heard.revision, pending: tracker.open_jobs(), ..status }
    }

    /// The storage that it was made with.
    pub fn storage(&self) -> &S {
        &self.storage
    }

    async fn run_jobs(&self) -> Infallible {
        let mut running = FuturesUnordered::new();
        loop {
            running.extend(self.new_jobs.take().into_iter().map(|job| self.perform(job)));
            tokio::select! {
                biased;
                () = self.new_jobs.arrived.notified() => {}
                Some(()) = running.next() => {}
            }
        }
    }

    async fn load_or_create_checkpoint(&self) -> Result<Checkpoint, StorageError> {
        if let Some(text) = self.storage.load_checkpoint().await? {
            return serde_json::from_str(text.trim()).map_err(|error| {
                format!("the checkpoint is damaged ({error}): remove it, and this node's replicas are rebuilt").into()
            });
        }
        // Saved before the first heartbeat names it: a crash must not make the data set look new.
        let checkpoint = Checkpoint { storage_id: format!("{:032x}", random::<u128>()), ..Default::default() };
        self.save(&checkpoint).await?;
        Ok(checkpoint)
    }

    /// Only this loop saves. A job may be dropped at any moment, and a save that it left running could overwrite a later one.
    async fn save_checkpoints(&self) -> Infallible {
        loop {
            _ = timeout(CHECKPOINT_INTERVAL, self.save_requests.arrived.notified()).await;
            let requests = self.save_requests.take();
            let outcome = self.save_if_changed().await.map_err(|error| error.to_string());
            if let Err(error) = &outcome {
                tracing::warn!(node = ?self.id, %error, "cannot save the checkpoint");
            }
            for request in requests {
                _ = request.send(outcome.clone());
            }
        }
    }

    /// Returns once the checkpoint on the disk has seen a point in the history of a cluster.
    async fn save_seen(&self, cluster_id: &str, point: HistoryPoint) -> Result<(), StorageError> {
        match &mut self.tracker.lock().heard {
            heard if heard.cluster_id == cluster_id => heard.see(point),
            _ => return Err("the node follows another cluster now".into()),
        }
        let saved = self.saved.lock().clone();
        if saved.cluster_id == cluster_id && saved.has_seen(point) {
            return Ok(());
        }
        let (request, outcome) = oneshot::channel();
        self.save_requests.extend([request]);
        Ok(outcome.await?.map_err(|error| format!("cannot save the checkpoint: {error}"))?)
    }

    async fn save_if_changed(&self) -> Result<(), StorageError> {
        let checkpoint = self.tracker.lock().checkpoint();
        if checkpoint != *self.saved.lock() {
            self.save(&checkpoint).await?;
            *self.saved.lock() = checkpoint;
        }
        Ok(())
    }

    async fn save(&self, checkpoint: &Checkpoint) -> Result<(), StorageError> {
        self.storage.save_checkpoint(&serde_json::to_string(checkpoint)?).await
    }
}

impl<S> fmt::Debug for StorageNode<S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("StorageNode").field("id", &self.id).finish_non_exhaustive()
    }
}

/// The daemon always spells the default pool out, and callers need not.
fn with_pool(object: &ObjectName) -> ObjectName {
    let pool = if object.pool.is_empty() { "default" } else { &object.pool };
    ObjectName { pool: pool.to_owned(), object: object.object.clone() }
}

/// A queue with one reader, who takes all of it at once.
struct Inbox<T> {
    items: Mutex<Vec<T>>,
    arrived: Notify,
}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self { items: Mutex::default(), arrived: Notify::new() }
    }
}

impl<T> Inbox<T> {
    fn extend(&self, new: impl IntoIterator<Item = T>) {
        let mut items = self.items.lock();
        items.extend(new);
        if !items.is_empty() {
            self.arrived.notify_one();
        }
    }

    fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.items.lock())
    }
}

/// The pools and names of the replicas whose sizes are to be reported.
type Unreported = std::collections::BTreeSet<(String, String)>;
