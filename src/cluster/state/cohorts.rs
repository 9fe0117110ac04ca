//! The objects of one pool, grouped by placement state.
//!
//! A change of node or copyset visits cohorts and never objects. In a random or Combo pool each object is a cohort of
//! its own, so a cohort is kept small, and a copy of all this shares most of its memory.

use std::{collections::VecDeque, hash::BuildHasher, num::NonZeroU32};

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{
    health::Health,
    objects::{Slot, widen},
    placement::PlacementState,
};
use crate::{
    layout::{CopysetId, NodeIx, Nodes},
    model::NodeMap,
    paged::Paged,
    sorted_set::SortedSet,
};

/// Free for reuse once the cohort's last object has left.
pub type CohortIx = u32;

#[derive(Clone, Default)]
struct Cohort {
    /// Its first object, until there is a second.
    only: Slot,
    #[expect(clippy::box_collection, reason = "a cohort of one object is to pay for a pointer and no more")]
    several: Option<Box<Vec<Slot>>>,
    /// As [`Health::pack`] gives it.
    health: u8,
    /// It is in [`Cohorts::changed`].
    changed: bool,
    is_open: bool,
}

impl Cohort {
    fn slots(&self) -> &[Slot] {
        self.several.as_deref().map_or(&std::slice::from_ref(&self.only)[..self.is_open.into()], Vec::as_slice)
    }

    fn push(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.is_open, true) {
            self.only = slot;
            return;
        }
        let slots = self.several.get_or_insert_with(|| Box::new(vec![self.only]));
        if slots.len() == slots.capacity() {
            // Doubling would leave a third of these lists unused, and they have an entry for every object.
            slots.reserve_exact(slots.len() / 4 + 2);
        }
        slots.push(slot);
    }

    fn swap_remove(&mut self, at: usize) {
        match &mut self.several {
            Some(slots) if slots.len() > 1 => _ = slots.swap_remove(at),
            _ => (self.several, self.is_open) = (None, false),
        }
    }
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
    all: Paged<Cohort>,
    free: Vec<CohortIx>,
    /// One cohort of each copyset, as its index plus one. Most copysets have no other.
    first_of_copyset: Paged<NonZeroU32>,
    /// The other cohorts.
    by_placement: HashTable<(u32, CohortIx)>,
    by_copyset: SortedSet<(CopysetId, CohortIx)>,
    by_node: NodeMap<SortedSet<CohortIx>>,
    lost: SortedSet<CohortIx>,
    /// The cohorts that are on handoffs, and how many of them each node set has.
    on_handoffs: SortedSet<CohortIx>,
    handoff_sets: FxHashMap<Nodes, u32>,
    totals: Totals,
    /// Those that may need another step than they did at the last [`Self::take_changed`].
    changed: VecDeque<CohortIx>,
}

fn hash(placement: &PlacementState) -> u32 {
    FxBuildHasher.hash_one(placement) as u32
}

impl Cohorts {
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn slots(&self, cohort: CohortIx) -> &[Slot] {
        self.all.get(cohort).map_or(&[], Cohort::slots)
    }

    pub fn health(&self, cohort: CohortIx) -> Health {
        self.all.get(cohort).map(|cohort| Health::unpack(cohort.health)).unwrap_or_default()
    }

    pub(super) fn first_of(&self, id: CopysetId) -> Option<CohortIx> {
        self.first_of_copyset.get(id.0).map(|number| number.get() - 1)
    }

    pub fn of_copyset(&self, id: CopysetId) -> impl Iterator<Item = CohortIx> {
        let others = self.by_copyset.iter_from((id, 0)).take_while(move |&(other, _)| other == id);
        self.first_of(id).into_iter().chain(others.map(|(_, cohort)| cohort))
    }

    /// Those that have the node as a holder, or as the target of a copy in any state, in order.
    pub fn of_node(&self, node: NodeIx) -> impl Iterator<Item = CohortIx> {
        self.by_node[node].iter()
    }

    /// The same, from an index on.
    pub fn of_node_from(&self, node: NodeIx, first: CohortIx) -> impl Iterator<Item = CohortIx> {
        self.by_node[node].iter_from(first)
    }

    /// All of a node's cohorts, starting at one that `seed` picks.
    pub fn of_node_rotated(&self, node: NodeIx, seed: usize) -> impl Iterator<Item = CohortIx> {
        let first = (seed % self.all.len().max(1)) as CohortIx;
        self.of_node_from(node, first).chain(self.of_node(node).take_while(move |&cohort| cohort < first))
    }

    pub fn on_handoffs(&self) -> impl Iterator<Item = CohortIx> {
        self.on_handoffs.iter()
    }

    /// How many node sets hold data that is off its copyset.
    pub fn handoff_sets(&self) -> usize {
        self.handoff_sets.len()
    }

    pub fn lost(&self) -> impl Iterator<Item = CohortIx> {
        self.lost.iter()
    }

    /// Puts an object in a cohort, and returns its position there.
    pub(super) fn join(&mut self, index: CohortIx, slot: Slot) -> u32 {
        let Some(cohort) = self.all.get_mut(index) else { return 0 };
        cohort.push(slot);
        self.totals.add(Health::unpack(cohort.health), 1);
        cohort.slots().len() as u32 - 1
    }

    pub(super) fn find(&self, placements: &Paged<PlacementState>, placement: &PlacementState) -> Option<CohortIx> {
        let is_it = |cohort: &CohortIx| placements.get(*cohort) == Some(placement);
        self.first_of(placement.copyset).filter(is_it).or_else(|| {
            let hash = hash(placement);
            let found = self.by_placement.find(widen(hash), |(other, cohort)| *other == hash && is_it(cohort));
            found.map(|&(_, cohort)| cohort)
        })
    }

    /// Takes an object out, and returns the one that takes its position.
    pub(super) fn leave(&mut self, placements: &mut Paged<PlacementState>, index: CohortIx, at: u32) -> Option<Slot> {
        let cohort = self.all.get_mut(index)?;
        cohort.swap_remove(at as usize);
        self.totals.add(Health::unpack(cohort.health), -1);
        let moved = cohort.slots().get(at as usize).copied();
        if !cohort.is_open {
            self.close(placements, index);
        }
        moved
    }

    /// Makes an empty cohort. An object has to join it next.
    pub(super) fn open(
        &mut self,
        placements: &mut Paged<PlacementState>,
        placement: &PlacementState,
        health: Health,
    ) -> CohortIx {
        let index = self.free.pop().unwrap_or_else(|| {
            let index = self.all.len() as CohortIx;
            self.all.insert(index, Cohort::default());
            index
        });
        if self.first_of(placement.copyset).is_none() {
            self.first_of_copyset.insert(placement.copyset.0, NonZeroU32::MIN.saturating_add(index));
        } else {
            self.by_placement.insert_unique(widen(hash(placement)), (hash(placement), index), |&(hash, _)| widen(hash));
            self.by_copyset.insert((placement.copyset, index));
        }
        placement.referenced().for_each(|node| _ = self.by_node[node].insert(index));
        placements.insert(index, placement.clone());
        self.set_health(index, placement, health);
        index
    }

    fn close(&mut self, placements: &mut Paged<PlacementState>, index: CohortIx) {
        self.free.push(index);
        let Some(placement) = placements.remove(index) else { return };
        self.set_health(index, &placement, Health::default());
        if self.first_of(placement.copyset) == Some(index) {
            self.first_of_copyset.remove(placement.copyset.0);
        } else if let Ok(entry) = self.by_placement.find_entry(widen(hash(&placement)), |&(_, other)| other == index) {
            entry.remove();
            self.by_copyset.remove((placement.copyset, index));
        }
        placement.referenced().for_each(|node| _ = self.by_node[node].remove(index));
    }

    pub(super) fn set_health(&mut self, index: CohortIx, placement: &PlacementState, health: Health) {
        if (self.health(index), health) == Default::default() {
            return;
        }
        let Some(cohort) = self.all.get_mut(index) else { return };
        let old = Health::unpack(std::mem::replace(&mut cohort.health, health.pack()));
        self.totals.add(old, -(cohort.slots().len() as i64));
        self.totals.add(health, cohort.slots().len() as i64);
        if !std::mem::replace(&mut cohort.changed, true) {
            self.changed.push_back(index);
        }
        if health.on_handoff && self.on_handoffs.insert(index) {
            *self.handoff_sets.entry(placement.counted()).or_default() += 1;
        } else if !health.on_handoff && self.on_handoffs.remove(index) {
            match self.handoff_sets.get_mut(&placement.counted()) {
                Some(cohorts) if *cohorts > 1 => *cohorts -= 1,
                _ => _ = self.handoff_sets.remove(&placement.counted()),
            }
        }
        if health.lost {
            self.lost.insert(index);
        } else if old.lost {
            self.lost.remove(index);
        }
    }

    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    /// The oldest first.
    pub(super) fn take_changed(&mut self, limit: usize) -> Vec<CohortIx> {
        let taken: Vec<_> = self.changed.drain(..limit.min(self.changed.len())).collect();
        for &index in &taken {
            self.all.get_mut(index).into_iter().for_each(|cohort| cohort.changed = false);
        }
        taken
    }
}
