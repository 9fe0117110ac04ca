//! Heartbeats, which also tell the daemon which disk this node has.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{Storage, StorageNode, Usage};
use crate::{client::Error, proto::HeartbeatRequest};

/// Until the daemon names an interval, and after a failure.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// Well inside the time after which a node counts as down, so that a stuck call does not use it up.
const TIMEOUT: Duration = Duration::from_secs(5);

impl<S: Storage> StorageNode<S> {
    /// Returns only if the daemon says that the disk is another node's.
    pub(super) async fn send_heartbeats(&self) -> Error {
        loop {
            let usage = self.storage.usage().await;
            let pause = match self.heartbeat(usage).await {
                Ok(interval) => Some(interval),
                Err(error) => {
                    match error.reason().as_deref() {
                        Some("WRONG_DISK") => return error,
                        Some("NOT_ADOPTED") => self.inventory.ask_while_turned_away(),
                        Some("DUPLICATE_NODE") => self.introduction.revoke(error.to_string()),
                        _ => {}
                    }
                    tracing::debug!(node = ?self.id, ?error, "a heartbeat failed");
                    self.introduction.refuse(error.to_string());
                    None
                }
            };
            sleep(pause.unwrap_or(RETRY_INTERVAL)).await;
        }
    }

    async fn heartbeat(&self, Usage { used_bytes, capacity_bytes }: Usage) -> Result<Duration, Error> {
        let heard = self.tracker.lock().heard.clone();
        let request = HeartbeatRequest {
            node_id: self.id.clone(),
            seen: Some(heard.seen()),
            storage_id: heard.storage_id,
            cluster_id: heard.cluster_id,
            capacity_bytes,
            used_bytes,
            progress: self.progress.take(|object| self.storage.copied_bytes(object)),
            sends_inventories: true,
        };
        let inventories_before = self.inventory.completed();
        let generation = self.client.generation();
        let response = timeout(TIMEOUT, self.client.call(request)).await.map_err(|_| {
            self.client.give_up(generation);
            self.client.silence(generation, TIMEOUT)
        })??;
        self.tracker.lock().heard.node_id.clone_from(&self.id);
        self.introduction.accept();
        if response.inventory_due {
            self.inventory.ask_unless_done_since(inventories_before);
        }
        Ok(if response.interval_ms == 0 { RETRY_INTERVAL } else { Duration::from_millis(response.interval_ms.into()) })
    }
}
