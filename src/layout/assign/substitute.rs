//! Putting one node in another's place in a copyset.

use crate::layout::{CopysetId, DomainIx, Edit, NodeIx, Nodes, View};

impl View<'_> {
    /// `None` for a node outside the roster.
    pub fn domain_of(self, node: NodeIx) -> Option<DomainIx> {
        self.roster.get(node).map(|member| member.domain)
    }

    /// Whether the copyset's domains would stay distinct if `comes` took the place of `leaves`.
    pub fn admits(self, id: CopysetId, leaves: NodeIx, comes: NodeIx) -> bool {
        let domain = self.domain_of(comes);
        self.table.nodes(id).iter().all(|&node| node == leaves || self.domain_of(node) != domain)
    }

    /// The edit by which `comes` takes the place of `leaves`.
    pub fn substitute(self, id: CopysetId, leaves: NodeIx, comes: NodeIx) -> Edit {
        let nodes = self.table.nodes(id).iter().map(|&node| if node == leaves { comes } else { node }).collect();
        Edit::Set { id, nodes, replicas: self.table.get(id).map_or(0, |copyset| copyset.replicas) }
    }

    /// The first `limit` of these nodes that are in the roster and in no earlier one's domain.
    pub fn distinct(self, nodes: impl IntoIterator<Item = NodeIx>, limit: usize) -> Nodes {
        let mut kept = Nodes::new();
        for node in nodes {
            let domain = self.domain_of(node);
            if domain.is_some() && kept.len() < limit && kept.iter().all(|&other| self.domain_of(other) != domain) {
                kept.push(node);
            }
        }
        kept
    }
}
