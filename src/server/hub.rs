//! The recent durable changes, for watchers to read at their own pace.
//!
//! Watchers have no queues. Each keeps a revision and reads the one shared
//! history, so a watcher that stops reading costs nothing and holds up no one.

use std::{collections::VecDeque, sync::Arc};

use tokio::sync::Notify;

use crate::{
    cluster::{Notice, PlacementNotice},
    layout::{NodeIx, NodeMap},
};

pub struct Hub {
    history: VecDeque<PlacementNotice>,
    /// How many notices have left the front of the history.
    evicted: u64,
    bytes: usize,
    capacity: usize,
    revision: u64,
    /// What came before this revision was never in the history, or was under another cluster id.
    start: u64,
    everything: WatchIndex,
    by_node: NodeMap<WatchIndex>,
}

/// What concerns one node, or every watcher of everything.
#[derive(Default)]
struct WatchIndex {
    /// Where its notices are in the history, counting evicted ones. Empty in the index for watchers of everything.
    positions: VecDeque<u64>,
    /// The last revision that concerned it and is no longer kept.
    floor: u64,
    /// When the node's number was last given to a node or taken from one.
    renewed: u64,
    notifier: Option<Arc<Notify>>,
    notified_at: u64,
}

impl WatchIndex {
    fn notify(&mut self, revision: u64, notifiers: &mut Vec<Arc<Notify>>) {
        if std::mem::replace(&mut self.notified_at, revision) != revision {
            notifiers.extend(self.notifier.as_ref().filter(|notifier| Arc::strong_count(notifier) > 1).cloned());
        }
    }
}

impl Hub {
    pub fn new(capacity: usize) -> Self {
        let (everything, by_node) = Default::default();
        Self { history: VecDeque::new(), evicted: 0, bytes: 0, capacity, revision: 0, start: 0, everything, by_node }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The last durable revision.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// For an empty hub whose cluster came from a snapshot.
    pub fn start_at(&mut self, revision: u64) {
        (self.revision, self.start) = (revision, revision);
    }

    /// Adds a durable commit, and returns the notifiers of the watchers that it concerns.
    pub fn publish(&mut self, notices: Vec<Notice>, revision: u64) -> Vec<Arc<Notify>> {
        let mut notifiers = Vec::new();
        for notice in notices {
            match notice {
                Notice::Placement(notice) => {
                    let position = self.evicted + self.history.len() as u64;
                    for node in notice.route.concerns() {
                        self.by_node[node].positions.push_back(position);
                        self.by_node[node].notify(revision, &mut notifiers);
                    }
                    self.everything.notify(revision, &mut notifiers);
                    self.bytes += notice.bytes();
                    self.history.push_back(notice);
                    self.trim();
                }
                Notice::NewCluster { revision } => {
                    self.start = revision;
                    notifiers.extend(self.notifiers().cloned());
                }
                Notice::Index { revision: renewed, node } => {
                    self.by_node[node].renewed = renewed;
                    self.by_node[node].notify(revision, &mut notifiers);
                }
            }
        }
        self.revision = revision;
        notifiers
    }

    fn trim(&mut self) {
        while self.bytes > self.capacity
            && let Some(oldest) = self.history.pop_front()
        {
            self.evicted += 1;
            self.bytes -= oldest.bytes();
            self.everything.floor = oldest.revision;
            for node in oldest.route.concerns() {
                let index = &mut self.by_node[node];
                index.positions.pop_front();
                index.floor = oldest.revision;
                if index.positions.capacity() > 64.max(4 * index.positions.len()) {
                    index.positions.shrink_to(2 * index.positions.len());
                }
            }
        }
    }

    fn index(&self, node: Option<NodeIx>) -> &WatchIndex {
        node.map_or(&self.everything, |node| &self.by_node[node])
    }

    /// Notifies when there is more for a watcher to read.
    pub fn notifier(&mut self, node: Option<NodeIx>) -> Arc<Notify> {
        node.map_or(&mut self.everything, |node| &mut self.by_node[node]).notifier.get_or_insert_default().clone()
    }

    fn notifiers(&self) -> impl Iterator<Item = &Arc<Notify>> {
        let indices = self.by_node.iter().map(|(_, index)| index).chain([&self.everything]);
        indices.filter_map(|index| index.notifier.as_ref())
    }

    pub fn notify_all(&self) {
        for notifier in self.notifiers() {
            notifier.notify_waiters();
        }
    }

    /// Whether the node that had an index at some revision has since been removed.
    pub fn removed_since(&self, node: Option<NodeIx>, revision: u64) -> bool {
        self.index(node).renewed > revision
    }

    /// All that concerns a node, or anyone, after a revision. `None` if some of it is no longer kept.
    pub fn since(&self, node: Option<NodeIx>, after: u64) -> Option<impl Iterator<Item = &PlacementNotice>> {
        let index = self.index(node);
        if after < index.floor.max(index.renewed).max(self.start) {
            return None;
        }
        let count = if node.is_some() { index.positions.len() } else { self.history.len() };
        let at = move |nth: usize| {
            &self.history[if node.is_some() { (index.positions[nth] - self.evicted) as usize } else { nth }]
        };
        let first = match node {
            Some(_) => index
                .positions
                .partition_point(|position| self.history[(position - self.evicted) as usize].revision <= after),
            None => self.history.partition_point(|notice| notice.revision <= after),
        };
        Some((first..count).map(at))
    }
}
