//! From the watch stream to jobs.

use std::{collections::HashSet, convert::Infallible};

use tokio::time::sleep;

use super::{Storage, StorageError, StorageNode};
use crate::{
    client::{Watcher, backoff::Backoff},
    proto::{HistoryPoint, ObjectName, WatchPhase, WatchRequest},
};

impl<S: Storage> StorageNode<S> {
    pub(super) async fn follow(&self) -> Infallible {
        loop {
            // The report of a copy does not name a disk, so the daemon must take this one for the node's before any copy
            // is made, and for as long as copies are made.
            self.introduction.until_accepted(|error| _ = self.lost_stream(error)).await;
            tokio::select! {
                biased;
                () = self.introduction.until_revoked() => self.stand_aside(),
                never = self.follow_streams() => match never {},
            }
        }
    }

    /// Stops all work while another machine has this node's id. If the id comes back, the node goes on as after a restart:
    /// it hears of the dropped jobs again, and takes an inventory before it deletes anything.
    fn stand_aside(&self) {
        let mut tracker = self.tracker.lock();
        tracker.heard.revision = tracker.checkpoint().revision;
        tracker.call_off_all();
        self.inventory.owe();
    }

    async fn follow_streams(&self) -> Infallible {
        let mut backoff = Backoff::default();
        loop {
            let Err(error) = self.follow_one_stream().await;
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

    async fn follow_one_stream(&self) -> Result<Infallible, StorageError> {
        let mut watcher = Watcher::new(self.client.clone(), self.position());
        let mut listed = HashSet::new();
        loop {
            let response = watcher.next().await?;
            self.follow_cluster(&response.cluster_id);
            let phase = response.phase();
            let in_snapshot = matches!(phase, WatchPhase::Snapshot | WatchPhase::SnapshotEnd);
            for placement in response.placements {
                if in_snapshot {
                    listed.insert(ObjectName { pool: placement.pool.clone(), object: placement.object.clone() });
                }
                self.new_jobs.extend(self.tracker.lock().hear(&self.id, placement, in_snapshot));
            }
            if phase == WatchPhase::SnapshotEnd {
                self.new_jobs.extend(self.tracker.lock().call_off_unlisted(&listed));
                self.inventory.ask_after_snapshot();
                listed.clear();
            }
            if response.revision != 0 {
                self.caught_up(HistoryPoint { timeline: response.timeline, revision: response.revision });
            }
        }
    }

    fn position(&self) -> WatchRequest {
        let heard = self.tracker.lock().heard.clone();
        let seen = Some(heard.seen());
        WatchRequest { node_id: self.id.clone(), after_revision: heard.revision, cluster_id: heard.cluster_id, seen }
    }

    /// A stream has another cluster id only at first, and after an adoption.
    fn follow_cluster(&self, cluster_id: &str) {
        let mut tracker = self.tracker.lock();
        if tracker.heard.cluster_id != cluster_id {
            tracker.heard.change_cluster(cluster_id.to_owned());
            tracker.call_off_all();
            self.inventory.owe();
        }
    }

    fn caught_up(&self, point: HistoryPoint) {
        let revision = point.revision;
        let mut tracker = self.tracker.lock();
        tracker.heard.revision = revision;
        tracker.heard.see(point);
        drop(tracker);
        let mut status = self.status.lock();
        if !status.following {
            tracing::info!(node = ?self.id, revision, "following the daemon");
        }
        (status.following, status.error) = (true, None);
    }
}
