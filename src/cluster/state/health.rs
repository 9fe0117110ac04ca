//! How safe an object is, and how far it is from its copyset.

use super::{
    nodes::{Directory, Node},
    placement::PlacementState,
};
use crate::{
    layout::{CopysetId, NodeIx, Nodes, Policy, Roster, Table},
    proto::PoolSpec,
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Health {
    /// It has a move under way or still to come.
    pub misplaced: bool,
    /// It has fewer live holders than it should.
    pub degraded: bool,
    /// It has no live holder.
    pub unavailable: bool,
    /// Every holder is out or unconfirmed.
    pub lost: bool,
    /// It has a move's record, even if no copy is under way.
    pub has_move: bool,
}

/// What the objects of one pool are judged by.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub spec: &'a PoolSpec,
    pub policy: Policy,
    pub roster: &'a Roster,
    pub table: &'a Table,
    pub nodes: &'a Directory,
}

impl Rules<'_> {
    /// The replicas that the objects of a copyset asked for. Zero means the pool's.
    pub fn asked(&self, copyset: CopysetId) -> u8 {
        let asked = self.table.get(copyset).map_or(0, |copyset| copyset.replicas);
        if self.policy.allows_fewer_replicas() && usize::from(asked) < self.policy.replicas { asked } else { 0 }
    }

    pub fn wanted(&self, copyset: CopysetId) -> usize {
        match self.asked(copyset) {
            0 => self.policy.replicas,
            asked => usize::from(asked),
        }
    }

    pub fn quorum(&self, copyset: CopysetId) -> usize {
        let wanted = self.wanted(copyset);
        match self.spec.quorum as usize {
            0 => self.policy.default_quorum(wanted),
            quorum => quorum.min(wanted),
        }
    }

    pub fn count(&self, nodes: impl IntoIterator<Item = NodeIx>, test: impl Fn(&Node) -> bool) -> usize {
        self.nodes.at(nodes).filter(|node| test(node)).count()
    }

    /// The confirmed holders that can be read.
    pub fn live(&self, placement: &PlacementState) -> usize {
        self.count(placement.confirmed(), Node::is_live)
    }

    /// The confirmed holders that have not been given up.
    pub fn remaining(&self, placement: &PlacementState) -> Nodes {
        self.nodes.at(placement.confirmed()).filter(|node| !node.is_gone()).map(Node::index).collect()
    }

    pub fn is_retired(&self, copyset: CopysetId) -> bool {
        self.table.nodes(copyset).is_empty()
    }

    /// The members of the object's copyset that are not yet confirmed holders, in order of index.
    pub fn missing(&self, placement: &PlacementState) -> Nodes {
        let members = self.table.nodes(placement.copyset).iter().copied();
        let mut missing: Nodes = members.filter(|&node| !placement.is_held_by(node)).collect();
        missing.sort_unstable();
        missing
    }

    /// Whether a node is in another failure domain than each of the others.
    pub fn may_join(&self, node: &Node, others: &[NodeIx]) -> bool {
        let domain = node.domain(self.spec);
        self.nodes.at(others.iter().copied()).all(|other| other.domain(self.spec) != domain)
    }

    /// The holders that stay once every member of the copyset is one. While the
    /// copyset is short of nodes, old holders in the domains that it lacks stay too.
    pub fn keepers(&self, placement: &PlacementState) -> Nodes {
        let mut kept = Nodes::from_slice(self.table.nodes(placement.copyset));
        let wanted = self.wanted(placement.copyset);
        if kept.len() >= wanted {
            return kept;
        }
        let holders = |live: bool| self.nodes.at(placement.confirmed()).filter(move |node| node.is_live() == live);
        for holder in holders(true).chain(holders(false)) {
            if kept.len() < wanted && self.may_join(holder, &kept) {
                kept.push(holder.index());
            }
        }
        kept
    }

    pub fn health(&self, placement: &PlacementState) -> Health {
        let live = self.live(placement);
        let lost = live == 0 && self.remaining(placement).is_empty();
        let needs_copies = self.is_retired(placement.copyset) || !self.missing(placement).is_empty();
        let has_surplus = || {
            let kept = self.keepers(placement);
            placement.holders.iter().any(|holder| !kept.contains(&holder.node))
        };
        Health {
            misplaced: placement.is_copying() || (!lost && (needs_copies || has_surplus())),
            degraded: live < self.wanted(placement.copyset),
            unavailable: live == 0,
            lost,
            has_move: placement.copies.is_some(),
        }
    }
}
