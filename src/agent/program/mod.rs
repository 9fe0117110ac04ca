//! A [`Storage`] that calls a program for each operation. `docs/agent.md` has the contract.
//!
//! The operation is the program's one argument. Names go to it as JSON on its standard input, so no shell and no
//! parser of options ever sees one.

mod process;

use std::{
    collections::HashMap,
    fmt::Display,
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use self::process::Failure;
use crate::{
    client::{Peer, Replica, ShardCopy, SourceMissing, Storage, StorageError},
    proto::ObjectName,
};

/// The exit status of a copy whose sources do not have the object. It is `EX_NOINPUT` of sysexits.h.
const SOURCE_MISSING: i32 = 66;

pub struct Program {
    path: PathBuf,
    timeout: Duration,
    /// From the latest listing, until the loop has asked for each.
    sizes: Mutex<HashMap<ObjectName, u64>>,
    progress: AtomicU64,
}

/// A line of the answer to `list`.
#[derive(Deserialize)]
struct Listed {
    pool: String,
    object: String,
    size_bytes: Option<u64>,
    generation: Option<u64>,
    position: Option<u32>,
}

impl Program {
    pub fn new(path: PathBuf, timeout: Duration) -> Self {
        Self { path, timeout, sizes: Mutex::default(), progress: AtomicU64::new(0) }
    }

    /// Returns what the program printed.
    async fn call(&self, operation: &str, input: impl Display + Send) -> Result<Vec<u8>, StorageError> {
        let input = format!("{input}\n");
        let outcome = process::run(&self.path, operation, input.as_bytes(), self.timeout).await;
        let is_copy = matches!(operation, "copy" | "copy-shard");
        outcome.map_err(|failure| match failure {
            Failure::Exited { status, .. } if is_copy && status.code() == Some(SOURCE_MISSING) => SourceMissing.into(),
            failure => format!("`{operation}` {failure}").into(),
        })
    }
}

fn source(peer: &Peer) -> Value {
    json!({"node": peer.id, "address": peer.address})
}

impl Storage for Program {
    async fn list(&self) -> Result<Vec<ObjectName>, StorageError> {
        Ok(self.list_replicas().await?.into_iter().map(|replica| replica.object).collect())
    }

    async fn list_replicas(&self) -> Result<Vec<Replica>, StorageError> {
        let printed = self.call("list", json!({})).await?;
        let mut replicas = Vec::new();
        let mut sizes = HashMap::new();
        for listed in serde_json::Deserializer::from_slice(&printed).into_iter() {
            let Listed { pool, object, size_bytes, generation, position } = listed.map_err(|error| {
                format!(
                    r#"`list` must print a line like {{"pool": "default", "object": "a"}} for each replica: {error}"#
                )
            })?;
            let name = ObjectName { pool, object };
            sizes.extend(size_bytes.map(|size| (name.clone(), size)));
            replicas.push(Replica::new(name, generation.unwrap_or(0), position));
        }
        *self.sizes.lock() = sizes;
        Ok(replicas)
    }

    async fn copy(&self, name: &ObjectName, sources: &[Peer]) -> Result<(), StorageError> {
        self.copy_generation(name, 0, sources).await
    }

    async fn copy_generation(&self, name: &ObjectName, generation: u64, sources: &[Peer]) -> Result<(), StorageError> {
        let sources: Vec<_> = sources.iter().map(source).collect();
        let input = json!({"pool": name.pool, "object": name.object, "generation": generation, "sources": sources});
        self.call("copy", input).await.map(drop)
    }

    /// An operation of its own, so that a program that knows no shards fails it and does not copy the wrong one.
    async fn copy_shard(&self, name: &ObjectName, shard: &ShardCopy) -> Result<(), StorageError> {
        let with_position = |(position, peer): &(u32, Peer)| {
            let mut source = source(peer);
            source["position"] = json!(position);
            source
        };
        let input = json!({
            "pool": name.pool,
            "object": name.object,
            "generation": shard.generation,
            "position": shard.position,
            "data_shards": shard.data_shards,
            "parity_shards": shard.parity_shards,
            "sources": shard.sources.iter().map(with_position).collect::<Vec<_>>(),
        });
        self.call("copy-shard", input).await.map(drop)
    }

    async fn delete(&self, name: &ObjectName) -> Result<(), StorageError> {
        self.call("delete", json!({"pool": name.pool, "object": name.object})).await.map(drop)
    }

    async fn load_checkpoint(&self) -> Result<Option<String>, StorageError> {
        let printed = String::from_utf8(self.call("load-checkpoint", json!({})).await?)?;
        Ok(Some(printed.trim().to_owned()).filter(|checkpoint| !checkpoint.is_empty()))
    }

    /// Reads it back, since with a program that ignores this operation every start would look like a new disk.
    async fn save_checkpoint(&self, checkpoint: &str) -> Result<(), StorageError> {
        self.call("save-checkpoint", checkpoint).await?;
        match self.load_checkpoint().await?.as_deref() == Some(checkpoint) {
            true => Ok(()),
            false => Err("`load-checkpoint` must print what `save-checkpoint` last read".into()),
        }
    }

    async fn size(&self, name: &ObjectName) -> Option<u64> {
        self.sizes.lock().remove(name)
    }

    /// A call that is running counts as progress, so that the program's timeout is the only one.
    fn copied_bytes(&self, _: &ObjectName) -> u64 {
        self.progress.fetch_add(1, Relaxed) + 1
    }
}
