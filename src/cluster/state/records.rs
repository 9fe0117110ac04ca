//! What is stored about the objects of one pool, in a form that is cheap to copy.

use std::{num::NonZeroU64, sync::Arc};

use super::{
    copies::ObjectMove,
    objects::{Slab, Slot},
    placement::PlacementState,
};
use crate::{layout::NodeIx, model::Redundancy, paged::Paged};

/// An object among those of all pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub pool: u32,
    pub slot: Slot,
}

/// One stored object.
#[derive(Clone, Copy)]
pub struct ObjectView<'a> {
    pub slot: Slot,
    pub name: &'a str,
    pub cohort: u32,
    pub placement: &'a PlacementState,
    /// Zero if it is not known.
    pub generation: u64,
    /// Which of the holders that store it is the primary.
    pub primary: u8,
    pub affinity: u32,
    /// Before replication or coding.
    pub size: Option<u64>,
    pub redundancy: Redundancy,
    pub record: Option<&'a ObjectMove>,
}

impl ObjectView<'_> {
    pub fn primary_node(&self) -> Option<NodeIx> {
        self.placement.stored().nth(self.primary.into())
    }

    /// What each holder stores.
    pub fn stored_size(&self) -> Option<u64> {
        self.size.map(|size| self.redundancy.stored_size(size))
    }

    /// Zero unless a copy is under way.
    pub fn move_id(&self) -> u64 {
        self.record.filter(|_| self.placement.is_copying()).map_or(0, |record| record.id)
    }
}

/// The objects of one pool. A copy costs a pointer per thousand of them.
#[derive(Clone)]
pub struct Records {
    pub(super) redundancy: Redundancy,
    pub(super) slab: Slab,
    /// By cohort.
    pub(super) placements: Paged<PlacementState>,
    /// By slot.
    pub(super) moves: Paged<Arc<ObjectMove>>,
    /// By slot. Objects without a size take no memory here.
    pub(super) sizes: Paged<NonZeroU64>,
}

impl Records {
    pub(super) fn new(redundancy: Redundancy) -> Self {
        let (slab, placements, moves, sizes) = Default::default();
        Self { redundancy, slab, placements, moves, sizes }
    }

    pub fn get(&self, slot: Slot) -> Option<ObjectView<'_>> {
        let (name, object) = self.slab.get(slot)?;
        let placement = self.placements.get(object.cohort)?;
        let record = placement.moving.as_ref().and_then(|_| self.moves.get(slot)).map(Arc::as_ref);
        let (cohort, primary, affinity) = (object.cohort, object.primary, object.affinity);
        Some(ObjectView {
            slot,
            name,
            cohort,
            placement,
            generation: object.generation(),
            primary,
            affinity,
            size: self.sizes.get(slot).map(|size| size.get()),
            redundancy: self.redundancy,
            record,
        })
    }

    /// The objects from a slot on, in order.
    pub fn iter_from(&self, first: Slot) -> impl Iterator<Item = ObjectView<'_>> {
        self.slab.slots_from(first).filter_map(|slot| self.get(slot))
    }

    /// No object has this slot or a higher one.
    pub fn end(&self) -> u64 {
        self.slab.end()
    }

    /// The objects that have a move, from a slot on, in order.
    pub fn moving_from(&self, first: Slot) -> impl Iterator<Item = ObjectView<'_>> {
        self.moves.iter_from(first).filter_map(|(slot, _)| self.get(slot))
    }

    /// Each cohort with its placement state, in order.
    pub fn placements(&self) -> impl Iterator<Item = (u32, &PlacementState)> {
        self.placements.iter()
    }

    pub fn placements_from(&self, first: u32) -> impl Iterator<Item = (u32, &PlacementState)> {
        self.placements.iter_from(first)
    }

    pub fn cohort_count(&self) -> usize {
        self.placements.len()
    }
}
