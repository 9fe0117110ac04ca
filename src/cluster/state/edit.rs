//! An object's next state, while it is being decided.

use super::{
    copies::{CopyStage, ObjectMove, TargetCopy},
    encode,
    holders::{Holder, Holders},
    placement::PlacementState,
    records::ObjectView,
};
use crate::{
    layout::{CopysetId, NodeIx},
    stored::Whereabouts,
};

#[derive(Clone, Debug, PartialEq)]
pub struct ObjectEdit {
    pub copyset: CopysetId,
    /// In any order.
    pub holders: Holders,
    /// If this node does not store the object, the first that does is the primary.
    pub primary: Option<NodeIx>,
    pub record: Option<ObjectMove>,
    pub generation: u64,
    pub provisional: bool,
}

impl From<ObjectView<'_>> for ObjectEdit {
    fn from(object: ObjectView<'_>) -> Self {
        Self {
            copyset: object.placement.copyset,
            holders: object.placement.holders[..].into(),
            primary: object.primary_node(),
            record: object.record.cloned(),
            generation: object.generation,
            provisional: object.placement.provisional,
        }
    }
}

impl ObjectEdit {
    /// With these holders, the first of them the primary.
    pub fn at(copyset: CopysetId, holders: Holders) -> Self {
        let primary = holders.first().map(|holder| holder.node);
        Self { copyset, primary, holders, record: None, generation: 0, provisional: false }
    }

    pub fn copy_mut(&mut self, node: NodeIx) -> Option<&mut TargetCopy> {
        self.record.as_mut()?.copies.iter_mut().find(|copy| copy.node == node)
    }

    /// Says what a node has on its present storage. What it has on former ones stays on record.
    pub fn set_holder(&mut self, new: Holder) {
        self.holders.retain(|holder| holder.node != new.node || holder.standing.is_on_former_storage());
        self.holders.push(new);
    }

    /// Calls off the copy that a node has been told to make, if there is one.
    pub fn withdraw(&mut self, node: NodeIx) {
        if let Some(copy) = self.copy_mut(node).filter(|copy| copy.stage.is_issued()) {
            copy.stage = CopyStage::AwaitingNewId;
        }
    }

    /// An empty list gives the destination up.
    pub fn set_destination(&mut self, nodes: &[NodeIx]) {
        if self.record.is_some() || !nodes.is_empty() {
            let destination = &mut self.record.get_or_insert_default().destination;
            *destination = nodes.into();
            destination.sort_unstable();
        }
    }

    /// Leaves no mention of a node.
    pub fn forget(&mut self, node: NodeIx) {
        self.holders.retain(|holder| holder.node != node);
        if let Some(record) = &mut self.record {
            record.copies.retain(|copy| copy.node != node);
            record.destination.retain(|other| *other != node);
            for copy in &mut record.copies {
                copy.sources.retain(|source| *source != node);
            }
        }
    }

    /// The state that the edit amounts to.
    pub fn placement(&mut self) -> PlacementState {
        self.normalise();
        PlacementState {
            copyset: self.copyset,
            holders: self.holders[..].into(),
            moving: self.record.as_ref().map(ObjectMove::status),
            provisional: self.provisional,
        }
    }

    /// Gives equal states one form, and drops what no longer says anything.
    fn normalise(&mut self) {
        self.holders.sort_unstable();
        self.holders.dedup_by(|later, earlier| {
            let is_other_storage = later.standing.is_on_former_storage() && later.standing != earlier.standing;
            later.node == earlier.node && !is_other_storage
        });
        if let Some(record) = &mut self.record {
            record.normalise();
        }
        self.record.take_if(|record| record.copies.is_empty() && record.destination.is_empty());
    }

    /// Its stored form, and which of the holders that store it is the primary.
    pub fn into_stored(mut self) -> (Box<Whereabouts>, u32) {
        let placement = self.placement();
        let primary = placement.stored().position(|node| Some(node) == self.primary);
        let primary = primary.and_then(|at| u8::try_from(at).ok()).unwrap_or(0);
        (encode::whereabouts(&placement, self.record.as_ref()), primary.into())
    }
}
