//! What writers were promised, held against the disks. It knows nothing of the daemon's records.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::machines::{DiskId, Machines, ObjectId, Replica};
use crate::cluster::Millis;

/// An object whose write was acknowledged, and whose release has not been asked for.
pub struct Promise {
    pub generation: u64,
    /// The different positions that it takes to read it.
    pub needed: usize,
    /// False while a provisional write waits for the answer to its commit.
    is_acknowledged: bool,
    losses: Vec<Loss>,
}

/// A replica that a fault has destroyed.
struct Loss {
    node: String,
    disk: DiskId,
    at: Millis,
    /// When its node told the daemon what would show the loss.
    told_at: Option<Millis>,
}

#[derive(Default)]
pub struct Ledger {
    pub promises: BTreeMap<ObjectId, Promise>,
    /// The objects whose release was acknowledged, with their generations. None may come back.
    pub released: BTreeMap<ObjectId, u64>,
    /// The objects whose first write is on its way.
    pub being_written: BTreeSet<ObjectId>,
}

/// Why a deletion did no wrong.
pub enum Deletion {
    NotPromised,
    CopyRemains,
    /// It took the last copy, on an answer that the daemon gave before it could know of the loss of another.
    RacedWithLoss,
}

impl Ledger {
    /// Acknowledges a write, if enough of it is on the disks to read it. Returns whether it is.
    pub fn promise(
        &mut self,
        object: ObjectId,
        generation: u64,
        needed: usize,
        is_acknowledged: bool,
        machines: &Machines,
    ) -> bool {
        let is_readable = positions(machines, object, generation).len() >= needed;
        if is_readable {
            self.promises.insert(object, Promise { generation, needed, is_acknowledged, losses: Vec::new() });
        }
        is_readable
    }

    /// Takes in the answer to a commit.
    pub fn settle(&mut self, object: ObjectId, is_committed: bool) {
        match self.promises.get_mut(&object) {
            Some(promise) if is_committed => promise.is_acknowledged = true,
            _ => drop(self.promises.remove(&object)),
        }
    }

    pub fn note_loss(&mut self, object: ObjectId, node: &str, disk: DiskId, at: Millis) {
        if let Some(promise) = self.promises.get_mut(&object) {
            promise.losses.push(Loss { node: node.to_owned(), disk, at, told_at: None });
        }
    }

    /// A node has completed an inventory that began at `listed_at`.
    pub fn note_inventory(&mut self, node: &str, listed_at: Millis, now: Millis) {
        self.tell(now, |loss| loss.node == node && loss.at < listed_at);
    }

    /// A node has named a disk, or has been removed, and these are the disks that it still has.
    pub fn note_disks(&mut self, node: &str, disks: &[DiskId], now: Millis) {
        self.tell(now, |loss| loss.node == node && !disks.contains(&loss.disk));
    }

    pub fn note_scrub(&mut self, node: &str, object: ObjectId, now: Millis) {
        for loss in self.promises.get_mut(&object).into_iter().flat_map(|promise| &mut promise.losses) {
            if loss.node == node {
                loss.told_at.get_or_insert(now);
            }
        }
    }

    fn tell(&mut self, now: Millis, shows: impl Fn(&Loss) -> bool) {
        for promise in self.promises.values_mut() {
            for loss in promise.losses.iter_mut().filter(|loss| shows(loss)) {
                loss.told_at.get_or_insert(now);
            }
        }
    }

    /// Judges a replica that a node has just deleted or overwritten, on the answer to a lookup sent at `asked_at`.
    pub fn check_deletion(
        &self,
        node: &str,
        object: ObjectId,
        deleted: Replica,
        asked_at: Millis,
        machines: &Machines,
    ) -> Deletion {
        let Some(promise) =
            self.promises.get(&object).filter(|promise| promise.is_acknowledged && deleted.is_of(promise.generation))
        else {
            return Deletion::NotPromised;
        };
        let left = positions(machines, object, promise.generation);
        if left.contains(&deleted.position) || left.len() >= promise.needed {
            return Deletion::CopyRemains;
        }
        let has_excuse = promise.losses.iter().any(|loss| loss.told_at.is_none_or(|told_at| told_at >= asked_at));
        assert!(has_excuse, "{node} destroyed the last copy of {object:?}");
        Deletion::RacedWithLoss
    }
}

/// The different positions of an object that are on any disk, mounted or not.
fn positions(machines: &Machines, object: ObjectId, generation: u64) -> Vec<u32> {
    machines.values().flat_map(|machine| machine.on_any_disk(object, generation)).unique().collect()
}
