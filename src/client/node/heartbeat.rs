//! Heartbeats, which also prove that the daemon knows this node and is of its cluster.

use std::time::Duration;

use tokio::{
    sync::oneshot,
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{Storage, StorageError, StorageNode, Usage};
use crate::{client::Error, proto::HeartbeatRequest};

/// Until the daemon names an interval, and after a failure.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// Deletes bring heartbeats forward, but no closer together than this.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);
/// Well inside the time after which a node counts as down, so that a stuck call does not use it up.
const TIMEOUT: Duration = Duration::from_secs(5);

impl<S: Storage> StorageNode<S> {
    /// Returns only if the daemon says that the disk is another node's.
    pub(super) async fn send_heartbeats(&self) -> Error {
        let mut usage = Usage::default();
        let mut due = Instant::now();
        loop {
            let scheduled = Instant::now() >= due;
            if scheduled {
                usage = self.storage.usage().await;
            }
            let waiters = self.heartbeat_waiters.take();
            let outcome = match self.heartbeat(usage).await {
                Err(error) if error.reason().as_deref() == Some("WRONG_DISK") => return error,
                outcome => outcome.map_err(|error| error.to_string()),
            };
            for waiter in waiters {
                drop(waiter.send(outcome.clone().map(drop)));
            }
            match outcome {
                Ok(interval) => {
                    due = if scheduled { Instant::now() + interval } else { due };
                    sleep(LEAST_INTERVAL).await;
                }
                Err(error) => {
                    tracing::debug!(node = ?self.id, ?error, "a heartbeat failed");
                    sleep(RETRY_INTERVAL).await;
                }
            }
            tokio::select! {
                biased;
                () = self.heartbeat_waiters.arrived.notified() => {}
                () = sleep_until(due) => {}
            }
        }
    }

    /// Succeeds if a heartbeat that is sent after this call began does.
    pub(super) async fn confirm_membership(&self) -> Result<(), StorageError> {
        let (waiter, confirmed) = oneshot::channel();
        self.heartbeat_waiters.extend([waiter]);
        Ok(confirmed.await??)
    }

    async fn heartbeat(&self, Usage { used_bytes, capacity_bytes }: Usage) -> Result<Duration, Error> {
        let heard = self.tracker.lock().heard.clone();
        let (node_id, storage_id, cluster_id) = (self.id.clone(), heard.storage_id, heard.cluster_id);
        let progress = self.progress.take(|object| self.storage.copied_bytes(object));
        let request = HeartbeatRequest { node_id, storage_id, capacity_bytes, used_bytes, cluster_id, progress };
        let generation = self.client.generation();
        let response = timeout(TIMEOUT, self.client.call(request)).await.map_err(|_| {
            self.client.give_up(generation);
            self.client.silence(generation, TIMEOUT)
        })??;
        self.tracker.lock().heard.node_id.clone_from(&self.id);
        Ok(if response.interval_ms == 0 { RETRY_INTERVAL } else { Duration::from_millis(response.interval_ms.into()) })
    }
}
