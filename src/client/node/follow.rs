//! From the watch stream to jobs.

use std::{collections::HashSet, convert::Infallible};

use tokio::time::sleep;

use super::{Storage, StorageError, StorageNode, with_pool};
use crate::{
    client::{Watcher, backoff::Backoff},
    proto::{ObjectName, WatchPhase, WatchRequest},
};

impl<S: Storage> StorageNode<S> {
    pub(super) async fn follow(&self) -> Infallible {
        let (mut backoff, mut confirmed) = (Backoff::default(), false);
        loop {
            let Err(error) = self.follow_one_stream(&mut confirmed).await;
            if self.lost_stream(error.to_string()) {
                backoff = Backoff::default();
            }
            sleep(backoff.next_pause()).await;
        }
    }

    /// Returns whether the node had been following. A refusal that repeats is logged once.
    fn lost_stream(&self, error: String) -> bool {
        let mut status = self.status.lock();
        if status.error.as_ref() != Some(&error) {
            tracing::warn!(node = ?self.id, ?error, "not following the daemon; trying again");
        }
        status.error = Some(error);
        std::mem::take(&mut status.following)
    }

    /// `confirmed` says whether a heartbeat of this run has succeeded.
    async fn follow_one_stream(&self, confirmed: &mut bool) -> Result<Infallible, StorageError> {
        let position = self.position();
        if !*confirmed || position.cluster_id.is_empty() {
            // A report does not name a disk, so the daemon must learn which one this is before any copy is made.
            // And if only the checkpoint was lost, the replicas are written off before the first snapshot. They
            // then count as unknown and are kept. The other way round, they would be dropped and deleted.
            self.confirm_membership().await?;
            *confirmed = true;
        }
        let mut watcher = Watcher::new(self.client.clone(), position);
        let mut listed = HashSet::new();
        loop {
            let response = watcher.next().await?;
            let phase = response.phase();
            let in_snapshot = matches!(phase, WatchPhase::Snapshot | WatchPhase::SnapshotEnd);
            for placement in response.placements {
                if in_snapshot {
                    listed.insert(ObjectName { pool: placement.pool.clone(), object: placement.object.clone() });
                }
                self.new_jobs.extend(self.tracker.lock().hear(&self.id, placement, in_snapshot));
            }
            if phase == WatchPhase::SnapshotEnd {
                self.sweep(std::mem::take(&mut listed)).await?;
            }
            if response.revision != 0 {
                self.caught_up(response.cluster_id, response.revision);
            }
        }
    }

    /// Only a snapshot can account for every replica, so a node asks for one until that is done.
    fn position(&self) -> WatchRequest {
        let heard = self.tracker.lock().heard.clone();
        let after_revision = if heard.accounted_for { heard.revision } else { 0 };
        WatchRequest { node_id: self.id.clone(), after_revision, cluster_id: heard.cluster_id }
    }

    async fn sweep(&self, listed: HashSet<ObjectName>) -> Result<(), StorageError> {
        let here = self.storage.list().await.map_err(|error| format!("cannot list the replicas: {error}"))?;
        let (kept, mut unlisted): (Vec<_>, Vec<_>) =
            here.iter().map(with_pool).partition(|object| listed.contains(object));
        self.report_sizes_soon(kept);
        let trusted = self.delete_unknown || self.tracker.lock().heard.accounted_for;
        let unknown = if trusted { 0 } else { self.count_unknown(std::mem::take(&mut unlisted)).await? };
        if unknown > 0 {
            tracing::warn!(node = ?self.id, unknown, "keeping replicas that the daemon does not know: import them");
        }
        self.status.lock().unknown_replicas = unknown;
        let mut tracker = self.tracker.lock();
        tracker.heard.accounted_for = unknown == 0;
        self.new_jobs.extend(tracker.sweep(&listed, unlisted));
        Ok(())
    }

    /// Replicas that were written while the snapshot arrived are not unknown. The first that is ends the asking.
    async fn count_unknown(&self, unlisted: Vec<ObjectName>) -> Result<usize, StorageError> {
        for (known, object) in unlisted.iter().enumerate() {
            if !self.is_wanted(object).await? {
                return Ok(unlisted.len() - known);
            }
        }
        Ok(0)
    }

    fn caught_up(&self, cluster_id: String, revision: u64) {
        let mut tracker = self.tracker.lock();
        (tracker.heard.cluster_id, tracker.heard.revision) = (cluster_id, revision);
        drop(tracker);
        let mut status = self.status.lock();
        if !status.following {
            tracing::info!(node = ?self.id, revision, "following the daemon");
        }
        (status.following, status.error) = (true, None);
    }
}
