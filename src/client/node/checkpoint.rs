//! What a node keeps on its disk beside the replicas. No I/O.

use serde::{Deserialize, Serialize};

use crate::proto::{DiskIdentity, HistoryPoint, UnknownReplicas};

/// What survives a restart.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub storage_id: String,
    /// The node that this disk belongs to. Empty until the daemon has accepted the disk as that node's.
    #[serde(default)]
    pub node_id: String,
    /// Empty until the first snapshot.
    pub cluster_id: String,
    /// Everything up to here has been done. Zero asks for a snapshot.
    pub revision: u64,
    /// An inventory has accounted for every replica here. Until then, unknown ones may be another system's.
    pub accounted_for: bool,
    /// The latest point of the cluster's history that the node has heard of. A daemon that lacks it is not followed.
    #[serde(default)]
    pub timeline: u64,
    #[serde(default)]
    pub seen_revision: u64,
    /// The disk has followed an earlier history of the cluster, and may have replicas that only that one knew.
    #[serde(default)]
    pub adopting: bool,
}

impl Checkpoint {
    pub fn seen(&self) -> HistoryPoint {
        HistoryPoint { timeline: self.timeline, revision: self.seen_revision.max(self.revision) }
    }

    pub fn has_seen(&self, point: HistoryPoint) -> bool {
        (point.timeline, point.revision) <= (self.timeline, self.seen_revision)
    }

    /// Takes note of a point in the history of the cluster that the node follows.
    pub fn see(&mut self, point: HistoryPoint) {
        if !self.has_seen(point) {
            self.timeline = point.timeline;
            self.seen_revision = point.revision;
        }
    }

    /// Turns to another cluster id, whose revisions and timelines have nothing to do with the last one's.
    pub fn change_cluster(&mut self, cluster_id: String) {
        self.adopting |= !self.cluster_id.is_empty();
        self.cluster_id = cluster_id;
        self.revision = 0;
        self.timeline = 0;
        self.seen_revision = 0;
    }

    pub fn identity(&self, node_id: &str) -> DiskIdentity {
        DiskIdentity {
            node_id: node_id.to_owned(),
            storage_id: self.storage_id.clone(),
            cluster_id: self.cluster_id.clone(),
            seen: Some(self.seen()),
        }
    }

    pub fn unknown_replicas(&self) -> UnknownReplicas {
        if self.adopting {
            UnknownReplicas::Adopt
        } else if self.accounted_for {
            UnknownReplicas::Delete
        } else {
            UnknownReplicas::Unspecified
        }
    }
}
