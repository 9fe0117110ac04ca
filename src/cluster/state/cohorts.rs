//! The objects of one pool, grouped by placement state.
//!
//! A change of node or copyset visits cohorts and never objects, so its cost
//! does not depend on how much data there is.

use std::{collections::BTreeSet, hash::BuildHasher};

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{
    health::Health,
    objects::{Slot, widen},
    placement::PlacementState,
};
use crate::{
    layout::{CopysetId, NodeIx, Nodes},
    paged::Paged,
};

/// Free for reuse once the cohort's last object has left.
pub type CohortIx = u32;

#[derive(Clone, Default)]
struct Cohort {
    slots: Vec<Slot>,
    health: Health,
    /// It is in [`Cohorts::changed`].
    changed: bool,
}

/// Objects by health.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub misplaced: u64,
    pub must_move: u64,
    pub on_handoff: u64,
    pub degraded: u64,
    pub short: u64,
    pub unavailable: u64,
    pub lost: u64,
}

impl Totals {
    fn add(&mut self, health: Health, objects: i64) {
        for (total, applies) in [
            (&mut self.misplaced, health.misplaced),
            (&mut self.must_move, health.must_move),
            (&mut self.on_handoff, health.on_handoff),
            (&mut self.short, health.short),
            (&mut self.degraded, health.degraded),
            (&mut self.unavailable, health.unavailable),
            (&mut self.lost, health.lost),
        ] {
            *total = total.wrapping_add_signed(objects * i64::from(applies));
        }
    }
}

/// The placement states themselves are kept apart, with the stored records.
#[derive(Clone, Default)]
pub struct Cohorts {
    all: Vec<Cohort>,
    free: Vec<CohortIx>,
    by_placement: HashTable<(u32, CohortIx)>,
    by_copyset: BTreeSet<(CopysetId, CohortIx)>,
    by_node: BTreeSet<(NodeIx, CohortIx)>,
    lost: BTreeSet<CohortIx>,
    /// The cohorts that are on handoffs, and how many of them each node set has.
    on_handoffs: BTreeSet<CohortIx>,
    handoff_sets: FxHashMap<Nodes, u32>,
    totals: Totals,
    /// Those that may need another step than they did at the last [`Self::take_changed`].
    changed: Vec<CohortIx>,
}

fn hash(placement: &PlacementState) -> u32 {
    FxBuildHasher.hash_one(placement) as u32
}

impl Cohorts {
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn slots(&self, cohort: CohortIx) -> &[Slot] {
        self.all.get(cohort as usize).map_or(&[], |cohort| &cohort.slots)
    }

    pub fn health(&self, cohort: CohortIx) -> Health {
        self.all.get(cohort as usize).map(|cohort| cohort.health).unwrap_or_default()
    }

    pub fn of_copyset(&self, id: CopysetId) -> impl Iterator<Item = CohortIx> {
        self.by_copyset.range((id, 0)..=(id, CohortIx::MAX)).map(|&(_, cohort)| cohort)
    }

    /// Those that have the node as a holder, or as the target of a copy in any state.
    pub fn of_node(&self, node: NodeIx) -> impl Iterator<Item = CohortIx> {
        self.by_node.range((node, 0)..=(node, CohortIx::MAX)).map(|&(_, cohort)| cohort)
    }

    /// The same, starting at one that `seed` picks.
    pub fn of_node_from(&self, node: NodeIx, seed: usize) -> impl Iterator<Item = CohortIx> {
        let first = (node, (seed % self.all.len().max(1)) as CohortIx);
        let (after, before) = (self.by_node.range(first..=(node, CohortIx::MAX)), self.by_node.range((node, 0)..first));
        after.chain(before).map(|&(_, cohort)| cohort)
    }

    pub fn on_handoffs(&self) -> impl Iterator<Item = CohortIx> {
        self.on_handoffs.iter().copied()
    }

    /// How many node sets hold data that is off its copyset.
    pub fn handoff_sets(&self) -> usize {
        self.handoff_sets.len()
    }

    pub fn lost(&self) -> impl Iterator<Item = CohortIx> {
        self.lost.iter().copied()
    }

    /// Puts an object in the cohort of its placement state, and returns that and its position there.
    pub(super) fn join(
        &mut self,
        placements: &mut Paged<PlacementState>,
        placement: &PlacementState,
        slot: Slot,
        judge: impl FnOnce() -> Health,
    ) -> (CohortIx, u32) {
        let hash = hash(placement);
        let is_it = |&(other, cohort): &(u32, CohortIx)| other == hash && placements.get(cohort) == Some(placement);
        let index = match self.by_placement.find(widen(hash), is_it) {
            Some(&(_, cohort)) => cohort,
            None => self.open(placements, placement, judge()),
        };
        let cohort = &mut self.all[index as usize];
        if cohort.slots.len() == cohort.slots.capacity() {
            // Doubling would leave a third of these lists unused, and they have an entry for every object.
            cohort.slots.reserve_exact(cohort.slots.len() / 4 + 2);
        }
        cohort.slots.push(slot);
        self.totals.add(cohort.health, 1);
        (index, cohort.slots.len() as u32 - 1)
    }

    /// Takes an object out, and returns the one that takes its position.
    pub(super) fn leave(&mut self, placements: &mut Paged<PlacementState>, index: CohortIx, at: u32) -> Option<Slot> {
        let cohort = &mut self.all[index as usize];
        cohort.slots.swap_remove(at as usize);
        self.totals.add(cohort.health, -1);
        let moved = cohort.slots.get(at as usize).copied();
        if cohort.slots.is_empty() {
            self.close(placements, index);
        }
        moved
    }

    fn open(&mut self, placements: &mut Paged<PlacementState>, placement: &PlacementState, health: Health) -> CohortIx {
        let index = self.free.pop().unwrap_or_else(|| {
            self.all.push(Cohort::default());
            self.all.len() as CohortIx - 1
        });
        self.by_placement.insert_unique(widen(hash(placement)), (hash(placement), index), |&(hash, _)| widen(hash));
        self.by_copyset.insert((placement.copyset, index));
        self.by_node.extend(placement.referenced().map(|node| (node, index)));
        placements.insert(index, placement.clone());
        self.set_health(index, placement, health);
        index
    }

    fn close(&mut self, placements: &mut Paged<PlacementState>, index: CohortIx) {
        self.all[index as usize].slots = Vec::new();
        self.free.push(index);
        let Some(placement) = placements.remove(index) else { return };
        self.set_health(index, &placement, Health::default());
        if let Ok(entry) = self.by_placement.find_entry(widen(hash(&placement)), |&(_, other)| other == index) {
            entry.remove();
        }
        self.by_copyset.remove(&(placement.copyset, index));
        for node in placement.referenced() {
            self.by_node.remove(&(node, index));
        }
    }

    pub(super) fn set_health(&mut self, index: CohortIx, placement: &PlacementState, health: Health) {
        let cohort = &mut self.all[index as usize];
        let old = std::mem::replace(&mut cohort.health, health);
        if (old, health) == Default::default() {
            return;
        }
        self.totals.add(old, -(cohort.slots.len() as i64));
        self.totals.add(health, cohort.slots.len() as i64);
        if !std::mem::replace(&mut cohort.changed, true) {
            self.changed.push(index);
        }
        if health.on_handoff && self.on_handoffs.insert(index) {
            *self.handoff_sets.entry(placement.counted()).or_default() += 1;
        } else if !health.on_handoff && self.on_handoffs.remove(&index) {
            match self.handoff_sets.get_mut(&placement.counted()) {
                Some(cohorts) if *cohorts > 1 => *cohorts -= 1,
                _ => _ = self.handoff_sets.remove(&placement.counted()),
            }
        }
        if health.lost {
            self.lost.insert(index);
        } else if old.lost {
            self.lost.remove(&index);
        }
    }

    pub(super) fn take_changed(&mut self) -> Vec<CohortIx> {
        self.changed.iter().for_each(|&index| self.all[index as usize].changed = false);
        std::mem::take(&mut self.changed)
    }
}
