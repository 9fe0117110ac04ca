//! The replicas that nodes have been told to delete, and may not have deleted yet.
//!
//! Nodes do not report deletes. One that is down or slow carries an old order out later, when its replica may have
//! become the last. These lists let the daemon take such an order back.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use super::records::ObjectId;
use crate::layout::NodeIx;

/// The orders remembered for one node, at 16 bytes each. Beyond this the oldest are forgotten.
const MAX_PER_NODE: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct PendingDrop {
    /// When the object's placement stopped naming the node.
    pub revision: u64,
    /// If the object has been released since, this may be another by now. Keeping a replica too many does no harm.
    pub object: ObjectId,
}

impl PendingDrop {
    /// Stands for every object, on a node whose replicas the daemon does not know. No pool has this index.
    pub const ANY_OBJECT: ObjectId = ObjectId { pool: u32::MAX, slot: 0 };
}

/// How far a look through all orders has got.
#[derive(Clone, Copy, Debug)]
pub struct RecallCursor {
    /// The next order is this node's first from this revision on.
    pub node: NodeIx,
    pub revision: u64,
    /// More objects may have become unreadable since the look began, so another has to follow.
    pub must_repeat: bool,
}

impl RecallCursor {
    pub const START: Self = Self { node: NodeIx(0), revision: 0, must_repeat: false };
}

/// By node, oldest first. A copy shares each list until one side writes to it.
#[derive(Clone, Default)]
pub struct PendingDrops(BTreeMap<NodeIx, Arc<VecDeque<PendingDrop>>>);

impl PendingDrops {
    pub fn has(&self, node: NodeIx) -> bool {
        self.0.contains_key(&node)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeIx, PendingDrop)> {
        self.0.iter().flat_map(|(&node, drops)| drops.iter().map(move |&drop| (node, drop)))
    }

    pub fn iter_from(&self, cursor: RecallCursor) -> impl Iterator<Item = (NodeIx, PendingDrop)> {
        self.0.range(cursor.node..).flat_map(move |(&node, drops)| {
            let revision = if node == cursor.node { cursor.revision } else { 0 };
            drops.range(drops.partition_point(|drop| drop.revision < revision)..).map(move |&drop| (node, drop))
        })
    }

    pub(super) fn push(&mut self, node: NodeIx, drop: PendingDrop) {
        let drops = Arc::make_mut(self.0.entry(node).or_default());
        if drops.len() == MAX_PER_NODE {
            drops.pop_front();
        }
        drops.push_back(drop);
    }

    /// Forgets what a node was told up to a revision.
    pub(super) fn expire(&mut self, node: NodeIx, revision: u64) {
        let Some(drops) = self.0.get_mut(&node) else { return };
        match drops.partition_point(|drop| drop.revision <= revision) {
            all if all == drops.len() => drop(self.0.remove(&node)),
            expired => drop(Arc::make_mut(drops).drain(..expired)),
        }
    }
}
