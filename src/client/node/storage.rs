//! What a storage node supplies.

use crate::proto::ObjectName;

/// Any error of a [`Storage`].
pub type StorageError = Box<dyn std::error::Error + Send + Sync>;

/// A node's replicas. [`StorageNode`](super::StorageNode) never runs two copies or deletes of one object at once.
///
/// Implement the methods as `async fn`.
pub trait Storage: Send + Sync + 'static {
    /// Every complete replica that is here. It is asked for at each inventory: what it omits is rebuilt, and what the
    /// daemon no longer wants is deleted. So it must fail, and not come back short, if the disk cannot be read.
    fn list(&self) -> impl Future<Output = Result<Vec<ObjectName>, StorageError>> + Send;

    /// The same, with each replica's generation and each shard's position. The loop calls only this.
    ///
    /// A storage that keeps generations implements it and [`copy_generation`](Self::copy_generation). One that does not
    /// cannot tell an object from what is left of an earlier one of the same name.
    fn list_replicas(&self) -> impl Future<Output = Result<Vec<Replica>, StorageError>> + Send {
        async { Ok(self.list().await?.into_iter().map(|object| Replica::new(object, 0, None)).collect()) }
    }

    /// Fetches an object from the first of `sources` that has it, replacing a replica that is already here, and returns
    /// once it is durable. An error goes to the daemon, which shows it and tries again later. Return [`SourceMissing`] if
    /// the sources answered that they do not have the object, so that this node is not blamed.
    ///
    /// The future is dropped if the move is called off. It must then leave no partial replica in place, and no
    /// background work that could still put one there.
    fn copy(&self, object: &ObjectName, sources: &[Peer]) -> impl Future<Output = Result<(), StorageError>> + Send;

    /// The same for one generation of an object. It passes over a source that has another, and stores the generation with
    /// the replica. Zero means that any will do. The loop calls only this.
    fn copy_generation(
        &self,
        object: &ObjectName,
        _generation: u64,
        sources: &[Peer],
    ) -> impl Future<Output = Result<(), StorageError>> + Send {
        self.copy(object, sources)
    }

    /// In an erasure-coded pool, makes one shard of an object: by a copy from a holder of the same position, or else by
    /// a rebuild from other shards. It replaces any shard of the object that is here. Otherwise it is like
    /// [`copy`](Self::copy), and every other method treats the shard as the object's replica.
    ///
    /// Unless this is implemented it fails, and the daemon gives the shard to another node.
    fn copy_shard(
        &self,
        _object: &ObjectName,
        _shard: &ShardCopy,
    ) -> impl Future<Output = Result<(), StorageError>> + Send {
        async { Err("this node cannot store shards; keep it out of erasure-coded pools with --node-selector".into()) }
    }

    /// Deletes a replica. One that is not here is no error. After an error it is called again.
    fn delete(&self, object: &ObjectName) -> impl Future<Output = Result<(), StorageError>> + Send;

    /// What was last saved, or `None` if nothing ever was. A failure to read must be an error, never `None`.
    fn load_checkpoint(&self) -> impl Future<Output = Result<Option<String>, StorageError>> + Send;

    /// Replaces the checkpoint, one short line of text, atomically and durably.
    ///
    /// Keep it on the same disk as the replicas. It names the data set, so a node that comes back without it
    /// tells the daemon that its replicas are gone.
    fn save_checkpoint(&self, checkpoint: &str) -> impl Future<Output = Result<(), StorageError>> + Send;

    /// The size of a replica or shard in bytes, so that the daemon can balance bytes. It is asked for after each write,
    /// and of every replica after a snapshot. Unknown unless this is implemented.
    fn size(&self, _object: &ObjectName) -> impl Future<Output = Option<u64>> + Send {
        async { None }
    }

    /// How many bytes a [`copy`](Self::copy) that is under way has fetched. A copy is not timed out while this keeps
    /// changing. Unless it is implemented, a copy that needs longer than the daemon's `--move-timeout` starts again
    /// with twice the time.
    fn copied_bytes(&self, _object: &ObjectName) -> u64 {
        0
    }

    /// How full the node is, for its heartbeats. Unknown unless this is implemented.
    fn usage(&self) -> impl Future<Output = Usage> + Send {
        async { Usage::default() }
    }
}

/// The error of a copy whose sources do not have the object.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("no source has the object")]
pub struct SourceMissing;

/// A replica or shard that is on the disk.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Replica {
    /// The object that it is of.
    pub object: ObjectName,
    /// The placement's generation when it was written. Zero if that is not known.
    pub generation: u64,
    /// Of a shard, if it is known. `None` for a whole replica.
    pub position: Option<u32>,
}

impl Replica {
    /// For [`Storage::list_replicas`].
    pub fn new(object: ObjectName, generation: u64, position: Option<u32>) -> Self {
        Self { object, generation, position }
    }
}

/// A node that holds a complete replica.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// Its node id.
    pub id: String,
    /// As the administrator declared it. Empty if there is none.
    pub address: String,
}

impl Peer {
    /// For testing a [`Storage`].
    pub fn new(id: impl Into<String>, address: impl Into<String>) -> Self {
        Self { id: id.into(), address: address.into() }
    }
}

/// The shard that a node is to get.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShardCopy {
    /// From zero. Those below `data_shards` are data, and the rest parity.
    pub position: u32,
    /// How many different shards it takes to rebuild one.
    pub data_shards: u32,
    /// How many more the stripe has.
    pub parity_shards: u32,
    /// The holders, each with its position, in the order to try them. Those of this position come first.
    pub sources: Vec<(u32, Peer)>,
    /// As in [`Storage::copy_generation`].
    pub generation: u64,
}

impl ShardCopy {
    /// For testing a [`Storage`].
    pub fn new(position: u32, data_shards: u32, parity_shards: u32, sources: Vec<(u32, Peer)>) -> Self {
        Self { position, data_shards, parity_shards, sources, generation: 0 }
    }
}

/// How full a node is. The default is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub(super) used_bytes: u64,
    pub(super) capacity_bytes: u64,
}

impl Usage {
    /// A node that is nearly full gets no more data.
    pub fn new(used_bytes: u64, capacity_bytes: u64) -> Self {
        Self { used_bytes, capacity_bytes }
    }
}
