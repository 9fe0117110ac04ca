//! Where an object belongs, where it is, and which copies of it are being made.

use itertools::Itertools;

use super::{
    copies::{CopyStatus, MoveStatus},
    holders::{FixedHolders, Holder, Holders, Standing},
};
use crate::{
    layout::{CopysetId, NodeIx, Nodes},
    model::Redundancy,
};

/// Objects that agree on all of this need the same next step, and form a cohort.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PlacementState {
    pub copyset: CopysetId,
    /// Sorted. A node appears once for each of its storages that has the object.
    pub holders: FixedHolders,
    pub moving: Option<Box<MoveStatus>>,
    /// Its first write has not been committed, so it is not moved and counts as no node's replica.
    pub provisional: bool,
}

impl PlacementState {
    /// On the members of a copyset, with no move. Positions go round them in order of node, starting at the primary,
    /// so that each node has its share of data shards and of parity.
    pub fn at(copyset: CopysetId, members: &[NodeIx], primary: usize, redundancy: Redundancy) -> Self {
        let mut holders: Holders = members.iter().map(|&node| Holder::replica(node, Standing::InSync)).collect();
        holders.sort_unstable();
        if redundancy.has_positions() {
            let (before, from_primary) = holders.split_at_mut(primary.min(members.len()));
            (0..).zip(from_primary.iter_mut().chain(before)).for_each(|(position, holder)| holder.position = position);
        }
        Self { copyset, holders: holders[..].into(), moving: None, provisional: false }
    }

    /// The replicas or shards that fill a place, in order of node.
    pub fn stored_holders(&self) -> impl Iterator<Item = &Holder> + Clone {
        self.holders.iter().filter(|holder| holder.standing.is_stored())
    }

    /// The same, without those that are behind.
    pub fn readable_holders(&self) -> impl Iterator<Item = &Holder> + Clone {
        self.holders.iter().filter(|holder| holder.standing.is_readable())
    }

    /// The best that a node has of the object.
    pub fn holder(&self, node: NodeIx) -> Option<&Holder> {
        self.holders.iter().find(|holder| holder.node == node)
    }

    /// The position that a node holds, or has been told to copy.
    pub fn position_of(&self, node: NodeIx) -> Option<u8> {
        let held = self.stored_holders().find(|holder| holder.node == node).map(|holder| holder.position);
        held.or_else(|| self.copy_to(node)?.stage.issued_position())
    }

    /// The nodes of [`Self::stored_holders`].
    pub fn stored(&self) -> impl Iterator<Item = NodeIx> + Clone {
        self.stored_holders().map(|holder| holder.node)
    }

    /// The nodes of [`Self::readable_holders`].
    pub fn readable(&self) -> impl Iterator<Item = NodeIx> + Clone {
        self.readable_holders().map(|holder| holder.node)
    }

    /// The holders that may be the primary, in order.
    pub fn eligible_primaries(&self) -> impl Iterator<Item = NodeIx> + Clone {
        self.holders.iter().filter(|holder| holder.standing.may_be_primary()).map(|holder| holder.node)
    }

    /// The holders that do not store it, in order.
    pub fn missing(&self) -> impl Iterator<Item = NodeIx> {
        // A node's stored replica sorts first.
        let by_node = self.holders.iter().dedup_by(|a, b| a.node == b.node);
        by_node.filter(|holder| !holder.standing.is_stored()).map(|holder| holder.node)
    }

    pub fn is_held_by(&self, node: NodeIx) -> bool {
        self.stored().any(|holder| holder == node)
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
        if self.destination().is_empty() { self.stored().collect() } else { self.destination().into() }
    }

    pub fn copy_to(&self, node: NodeIx) -> Option<&CopyStatus> {
        self.copies().iter().find(|copy| copy.node == node)
    }

    /// The nodes that have been told to copy it and have not reported, in order.
    pub fn incoming(&self) -> impl Iterator<Item = NodeIx> + Clone {
        self.copies().iter().filter(|copy| copy.stage.is_issued()).map(|copy| copy.node)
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
