//! The copies under way, by the nodes that they keep busy.
//!
//! A node has a limited number of *places* for copies to it, and as many again for copies that read from it.

use std::collections::{BTreeMap, BTreeSet};

use super::records::ObjectId;
use crate::{model::NodeIx, shared::Shared};

/// On whose behalf a copy takes a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claimant {
    pub is_repair: bool,
    pub pool: u32,
}

/// The pools of which a copy has timed out, and none has got further since. On each node such a pool gets one place
/// for its repairs and one for its planned moves, or it would keep all others from every node for good.
pub type HangingPools = BTreeSet<u32>;

/// One copy under way. The newest sorts last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Transfer {
    pub move_id: u64,
    pub object: ObjectId,
    pub target: NodeIx,
}

/// The copies that have places on one node.
#[derive(Clone, Debug, Default)]
pub struct Places {
    /// No set is empty. Planned moves sort before repairs.
    by_claimant: BTreeMap<Claimant, BTreeSet<Transfer>>,
    taken: usize,
    taken_by_repairs: usize,
}

impl Places {
    pub fn taken(&self) -> usize {
        self.taken
    }

    pub fn taken_by(&self, claimant: Claimant) -> usize {
        self.by_claimant.get(&claimant).map_or(0, BTreeSet::len)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Claimant, Transfer)> {
        self.by_claimant.iter().flat_map(|(&claimant, transfers)| transfers.iter().map(move |&each| (claimant, each)))
    }

    /// How many more copies a claimant may start, out of `limit` places. Some may displace another's.
    pub fn open_to(&self, claimant: Claimant, limit: usize, hanging: &HangingPools) -> usize {
        if hanging.contains(&claimant.pool) {
            return usize::from(self.taken < limit && self.taken_by(claimant) == 0);
        }
        let rivals = if claimant.is_repair { self.taken_by_repairs } else { self.taken };
        if rivals < limit {
            return limit - rivals;
        }
        let has_claim = self.taken_by(claimant) == 0 && self.hoarder(claimant).is_some();
        usize::from(has_claim || self.hanger(hanging).is_some())
    }

    /// The copy that gives way, now that a claimant has started one beyond the limit.
    ///
    /// A pool whose copies hang gives way to any other. Then a repair displaces a planned copy. Among equals, a pool
    /// that had no place takes one from a pool that has several. The newest copy goes, since that loses the least work.
    pub fn displaced_by(&self, claimant: Claimant, hanging: &HangingPools) -> Option<Transfer> {
        let planned = self.by_claimant.iter().filter(|(other, _)| claimant.is_repair && !other.is_repair);
        let planned = planned.map(|(_, transfers)| transfers).max_by_key(|transfers| transfers.len());
        self.hanger(hanging).or(planned).or_else(|| self.hoarder(claimant))?.last().copied()
    }

    fn hanger(&self, hanging: &HangingPools) -> Option<&BTreeSet<Transfer>> {
        self.by_claimant.iter().find(|(other, _)| hanging.contains(&other.pool)).map(|(_, transfers)| transfers)
    }

    /// The copies of the other pool that has the most places for the same kind of move, if that is more than one.
    fn hoarder(&self, claimant: Claimant) -> Option<&BTreeSet<Transfer>> {
        let is_rival = |other: &Claimant| other.is_repair == claimant.is_repair && other.pool != claimant.pool;
        let rivals = self.by_claimant.iter().filter(|(other, _)| is_rival(other)).map(|(_, transfers)| transfers);
        rivals.max_by_key(|transfers| transfers.len()).filter(|transfers| transfers.len() > 1)
    }
}

/// The places of all nodes, in one direction.
#[derive(Clone, Default)]
pub struct Traffic(Shared<BTreeMap<NodeIx, Shared<Places>>>);

impl Traffic {
    pub fn of(&self, node: NodeIx) -> &Places {
        static IDLE: Places = Places { by_claimant: BTreeMap::new(), taken: 0, taken_by_repairs: 0 };
        self.0.get(&node).map_or(&IDLE, |places| places)
    }

    /// The nodes that have a place taken.
    pub fn iter(&self) -> impl Iterator<Item = (NodeIx, &Places)> {
        self.0.iter().map(|(&node, places)| (node, &**places))
    }

    pub(super) fn enter(&mut self, node: NodeIx, claimant: Claimant, transfer: Transfer) {
        let places = &mut **self.0.entry(node).or_default();
        if places.by_claimant.entry(claimant).or_default().insert(transfer) {
            places.taken += 1;
            places.taken_by_repairs += usize::from(claimant.is_repair);
        }
    }

    pub(super) fn leave(&mut self, node: NodeIx, claimant: Claimant, transfer: Transfer) {
        let Some(places) = self.0.get_mut(&node) else { return };
        let Some(transfers) = places.by_claimant.get_mut(&claimant) else { return };
        if !transfers.remove(&transfer) {
            return;
        }
        if transfers.is_empty() {
            places.by_claimant.remove(&claimant);
        }
        places.taken -= 1;
        places.taken_by_repairs -= usize::from(claimant.is_repair);
        if places.taken == 0 {
            self.0.remove(&node);
        }
    }
}
