//! What the node library tells the daemon of sizes and of slow copies.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use copyset::{
    client::{Client, Peer, Storage, StorageError, StorageNode},
    proto::ObjectName,
};

use crate::support::{Daemon, eventually};

/// Every replica has 4,096 bytes, and a copy gets further for ever.
#[derive(Default)]
struct Endless {
    fetched: AtomicU64,
    copies: AtomicU64,
}

impl Storage for Endless {
    async fn list(&self) -> Result<Vec<ObjectName>, StorageError> {
        Ok(Vec::new())
    }

    async fn copy(&self, _: &ObjectName, _: &[Peer]) -> Result<(), StorageError> {
        self.copies.fetch_add(1, Relaxed);
        std::future::pending().await
    }

    async fn delete(&self, _: &ObjectName) -> Result<(), StorageError> {
        Ok(())
    }

    async fn load_checkpoint(&self) -> Result<Option<String>, StorageError> {
        Ok(None)
    }

    async fn save_checkpoint(&self, _: &str) -> Result<(), StorageError> {
        Ok(())
    }

    async fn size(&self, _: &ObjectName) -> Option<u64> {
        Some(4_096)
    }

    fn copied_bytes(&self, _: &ObjectName) -> u64 {
        self.fetched.fetch_add(1, Relaxed) + 1
    }
}

fn start(daemon: &Daemon, id: &str) -> Arc<StorageNode<Endless>> {
    daemon.run(&format!("node add {id}"));
    let node = Arc::new(StorageNode::new(Client::builder([daemon.url()]).build().unwrap(), id, Endless::default()));
    let running = node.clone();
    tokio::spawn(async move { running.run().await.map(drop).ok() });
    node
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_reports_the_size_of_a_write_and_the_progress_of_a_copy() {
    let daemon = Daemon::start_with(&["--down-after", "2s", "--move-timeout", "4s"]);
    daemon.run("pool update default --replicas 1");
    let source = start(&daemon, "source");
    daemon.run("assign volume");
    drop(source.lock(&ObjectName { pool: "default".into(), object: "volume".into() }).await);
    eventually("the size is known", async || (daemon.run("pool show")["bytes"] == 4_096).then_some(())).await;

    let target = start(&daemon, "target");
    daemon.run("node drain source");
    eventually("the copy begins", async || (target.storage().copies.load(Relaxed) > 0).then_some(())).await;
    tokio::time::sleep(Duration::from_secs(6)).await;
    assert_eq!(
        (&daemon.run("moves list")["moves"][0]["failures"], target.storage().copies.load(Relaxed)),
        (&0.into(), 1)
    );
}
