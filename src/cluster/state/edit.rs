//! An object's next state, while it is being decided.

use super::{
    holders::{Holder, Holders, StorageRef},
    placement::{MoveStatus, PlacementState},
    records::ObjectView,
};
use crate::{
    layout::{CopysetId, NodeIx},
    proto::CopyState,
    stored::{CopyRecord, MoveRecord, UnconfirmedHolder, Whereabouts},
};

#[derive(Clone, Debug, PartialEq)]
pub struct ObjectEdit {
    pub copyset: CopysetId,
    /// In any order.
    pub holders: Holders,
    /// If this is no confirmed holder, the first of those is the primary.
    pub primary: Option<NodeIx>,
    pub record: Option<MoveRecord>,
}

impl From<ObjectView<'_>> for ObjectEdit {
    fn from(object: ObjectView<'_>) -> Self {
        Self {
            copyset: object.placement.copyset,
            holders: object.placement.holders[..].into(),
            primary: object.primary_node(),
            record: object.record.cloned(),
        }
    }
}

impl ObjectEdit {
    /// With these holders, the first of them the primary.
    pub fn at(copyset: CopysetId, holders: Holders) -> Self {
        Self { copyset, primary: holders.first().map(|holder| holder.node), holders, record: None }
    }

    pub fn copy_mut(&mut self, node: NodeIx) -> Option<&mut CopyRecord> {
        self.record.as_mut()?.copies.iter_mut().find(|copy| copy.node == node.0)
    }

    /// Calls off the copy that a node has been told to make, if there is one.
    pub fn withdraw(&mut self, node: NodeIx) {
        if let Some(copy) = self.copy_mut(node).filter(|copy| copy.state() == CopyState::Issued) {
            copy.set_state(CopyState::Waiting);
            copy.trial = false;
        }
    }

    /// No nodes clear it.
    pub fn set_destination(&mut self, nodes: &[NodeIx]) {
        if self.record.is_some() || !nodes.is_empty() {
            let destination = &mut self.record.get_or_insert_default().destination;
            *destination = nodes.iter().map(|node| node.0).collect();
            destination.sort_unstable();
        }
    }

    /// Leaves no mention of a node.
    pub fn forget(&mut self, node: NodeIx) {
        self.holders.retain(|holder| holder.node != node);
        if let Some(record) = &mut self.record {
            record.copies.retain(|copy| copy.node != node.0);
            record.destination.retain(|&other| other != node.0);
            record.copies.iter_mut().for_each(|copy| copy.sources.retain(|&source| source != node.0));
        }
    }

    /// The state that the edit amounts to.
    pub fn placement(&mut self) -> PlacementState {
        self.normalise();
        PlacementState {
            copyset: self.copyset,
            holders: self.holders[..].into(),
            moving: self.record.as_ref().map(MoveStatus::of),
        }
    }

    /// Gives equal states one form, and drops what no longer says anything.
    fn normalise(&mut self) {
        self.holders.sort_unstable();
        self.holders.dedup_by(|later, earlier| {
            let adds_nothing = later.storage == earlier.storage || later.storage >= StorageRef::Unknown;
            later.node == earlier.node && adds_nothing
        });
        let Some(record) = &mut self.record else { return };
        record.copies.sort_unstable_by_key(|copy| copy.node);
        let idle = record.copies.iter_mut().filter(|copy| copy.state() != CopyState::Issued);
        idle.for_each(|copy| (copy.position, copy.sources) = Default::default());
        if record.copies.iter().all(|copy| copy.state() != CopyState::Issued) {
            // The next copy starts a move with a new id, so only failures are worth remembering.
            record.copies.retain(|copy| copy.state() != CopyState::Done && copy.failures > 0);
            record.copies.iter_mut().for_each(|copy| copy.used_move_id = false);
            self.record.take_if(|record| record.copies.is_empty() && record.destination.is_empty());
        }
    }

    /// Its stored form, and which of the confirmed holders is the primary.
    pub fn into_stored(mut self) -> (Box<Whereabouts>, u32) {
        self.normalise();
        stored(&self.holders, self.primary, self.record)
    }
}

/// The stored form of sorted holders and a move, and which of the confirmed holders is the primary.
pub fn stored(holders: &[Holder], primary: Option<NodeIx>, record: Option<MoveRecord>) -> (Box<Whereabouts>, u32) {
    let mut stored = Box::new(Whereabouts { r#move: record, ..Whereabouts::default() });
    let has_positions = holders.iter().any(|holder| holder.position > 0);
    for holder in holders {
        let (node, position) = (holder.node.0, u32::from(holder.position));
        let unconfirmed = |storage_number, damaged| UnconfirmedHolder { node, position, storage_number, damaged };
        match holder.storage {
            StorageRef::Current => {
                stored.holders.push(node);
                stored.positions.extend(has_positions.then_some(position));
            }
            StorageRef::Former(number) => stored.unconfirmed.push(unconfirmed(number.into(), false)),
            StorageRef::Unknown => stored.unconfirmed.push(unconfirmed(0, false)),
            StorageRef::Damaged => stored.unconfirmed.push(unconfirmed(0, true)),
        }
    }
    let primary = stored.holders.iter().position(|&node| Some(NodeIx(node)) == primary);
    (stored, primary.filter(|&at| at <= usize::from(u8::MAX)).unwrap_or(0) as u32)
}
