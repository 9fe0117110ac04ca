//! Where an object belongs, where it is, and which copies of it are being made.

use itertools::Itertools;
use smallvec::SmallVec;

use super::holders::{FixedHolders, Holder, Holders, StorageRef};
use crate::{
    layout::{CopysetId, NodeIx, Nodes},
    model::Redundancy,
    proto::{CopyState, MoveReason},
    stored::{CopyRecord, MoveRecord},
};

/// What decides the next step of a copy. Its [`CopyRecord`] describes the fields, and adds times and errors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CopyStatus {
    pub node: NodeIx,
    /// It binds only while the copy is issued.
    pub position: u8,
    pub state: CopyState,
    pub used_move_id: bool,
    pub given_up: bool,
    pub trial: bool,
}

impl From<&CopyRecord> for CopyStatus {
    fn from(copy: &CopyRecord) -> Self {
        let &CopyRecord { node, used_move_id, given_up, trial, .. } = copy;
        Self { node: NodeIx(node), position: copy.position as u8, state: copy.state(), used_move_id, given_up, trial }
    }
}

/// What decides the next step of a move. Its [`MoveRecord`] describes the fields.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct MoveStatus {
    pub reason: MoveReason,
    /// Both in order of node.
    pub destination: Nodes,
    pub copies: SmallVec<[CopyStatus; 2]>,
}

impl MoveStatus {
    pub(super) fn of(record: &MoveRecord) -> Box<Self> {
        let destination = record.destination.iter().copied().map(NodeIx).collect();
        Box::new(Self { reason: record.reason(), destination, copies: record.copies.iter().map(Into::into).collect() })
    }
}

/// Objects that agree on all of this need the same next step, and form a cohort.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PlacementState {
    pub copyset: CopysetId,
    /// Sorted. A node appears once for each of its storages that has the object.
    pub holders: FixedHolders,
    pub moving: Option<Box<MoveStatus>>,
}

impl PlacementState {
    /// On the members of a copyset, with no move. Positions go round them in order of node, starting at the primary,
    /// so that each node has its share of data shards and of parity.
    pub fn at(copyset: CopysetId, members: &[NodeIx], primary: usize, redundancy: Redundancy) -> Self {
        let mut holders: Holders = members.iter().map(|&node| Holder::replica(node, StorageRef::Current)).collect();
        holders.sort_unstable();
        if redundancy.has_positions() {
            let (before, from_primary) = holders.split_at_mut(primary.min(members.len()));
            (0..).zip(from_primary.iter_mut().chain(before)).for_each(|(position, holder)| holder.position = position);
        }
        Self { copyset, holders: holders[..].into(), moving: None }
    }

    /// The replicas or shards that count, in order of node.
    pub fn confirmed_holders(&self) -> impl Iterator<Item = &Holder> + Clone {
        self.holders.iter().filter(|holder| holder.is_confirmed())
    }

    /// The position that a node holds, or has been told to copy.
    pub fn position_of(&self, node: NodeIx) -> Option<u8> {
        let held = self.confirmed_holders().find(|holder| holder.node == node).map(|holder| holder.position);
        held.or_else(|| self.copy_to(node).filter(|copy| copy.state == CopyState::Issued).map(|copy| copy.position))
    }

    /// The nodes whose current storage has the object, in order.
    pub fn confirmed(&self) -> impl Iterator<Item = NodeIx> + Clone {
        self.confirmed_holders().map(|holder| holder.node)
    }

    /// The other nodes that may have it, in order.
    pub fn unconfirmed(&self) -> impl Iterator<Item = NodeIx> {
        // A node's confirmed replica sorts first.
        let by_node = self.holders.iter().dedup_by(|a, b| a.node == b.node);
        by_node.filter(|holder| !holder.is_confirmed()).map(|holder| holder.node)
    }

    pub fn is_held_by(&self, node: NodeIx) -> bool {
        self.confirmed().any(|holder| holder == node)
    }

    pub fn copies(&self) -> &[CopyStatus] {
        self.moving.as_ref().map_or(&[], |moving| &moving.copies)
    }

    /// Empty unless a move has one.
    pub fn destination(&self) -> &[NodeIx] {
        self.moving.as_ref().map_or(&[], |moving| &moving.destination)
    }

    /// The nodes whose load it counts toward, in order: where it is going, or else where it is.
    pub fn counted(&self) -> Nodes {
        if self.destination().is_empty() { self.confirmed().collect() } else { self.destination().into() }
    }

    pub fn copy_to(&self, node: NodeIx) -> Option<&CopyStatus> {
        self.copies().iter().find(|copy| copy.node == node)
    }

    /// The nodes that have been told to copy it and have not reported, in order.
    pub fn incoming(&self) -> impl Iterator<Item = NodeIx> + Clone {
        self.copies().iter().filter(|copy| copy.state == CopyState::Issued).map(|copy| copy.node)
    }

    pub fn is_copying(&self) -> bool {
        self.incoming().next().is_some()
    }

    /// Whether the object's placement names the node. Any other node deletes what it has of the object.
    pub fn names(&self, node: NodeIx) -> bool {
        self.holders.iter().any(|holder| holder.node == node) || self.incoming().any(|incoming| incoming == node)
    }

    /// The nodes that [`Self::names`] holds for, in order.
    pub fn named(&self) -> Nodes {
        self.holders.iter().map(|holder| holder.node).merge(self.incoming()).dedup().collect()
    }

    /// The named nodes, and the targets of copies that are to come or have ended. Some may come twice.
    pub fn referenced(&self) -> impl Iterator<Item = NodeIx> {
        let targets = self.copies().iter().map(|copy| copy.node).chain(self.destination().iter().copied());
        self.holders.iter().map(|holder| holder.node).chain(targets)
    }
}
