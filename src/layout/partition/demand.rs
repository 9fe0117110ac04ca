//! The load that nodes still need copysets for.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::layout::{DomainIx, NodeIx, NodeMap, Nodes};

/// Load in fixed point, so that sums are exact: this much is a replica of every object.
pub const WHOLE: u64 = 1 << 48;

/// Load this small is rounding error.
pub const ROUNDING_ERROR: u64 = 1 << 20;

#[derive(Debug, Default)]
pub struct Demand {
    nodes: NodeMap<Option<(u64, DomainIx)>>,
    domains: FxHashMap<DomainIx, Domain>,
    /// The load that each domain still needs. Its neediest node breaks ties, because the numbers of domains differ
    /// after a restart.
    ranking: BTreeSet<(u64, NodeIx)>,
    total: u64,
}

#[derive(Debug, Default)]
struct Domain {
    nodes: BTreeSet<(u64, NodeIx)>,
    total: u64,
}

impl Domain {
    fn rank(&self) -> Option<(u64, NodeIx)> {
        self.nodes.last().map(|&(_, node)| (self.total, node))
    }
}

impl Demand {
    pub fn of(&self, node: NodeIx) -> u64 {
        self.nodes[node].map_or(0, |(load, _)| load)
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn domain(&self, node: NodeIx) -> Option<DomainIx> {
        self.nodes[node].map(|(_, domain)| domain)
    }

    /// The nodes that need any, with their load and domain.
    pub fn iter(&self) -> impl Iterator<Item = (NodeIx, u64, DomainIx)> {
        self.nodes.iter().filter_map(|(node, need)| need.map(|(load, domain)| (node, load, domain)))
    }

    /// Each domain's load and its neediest node, the largest load first.
    pub fn domains(&self) -> impl Iterator<Item = (u64, NodeIx)> {
        self.ranking.iter().rev().copied()
    }

    /// A node must stay in one domain.
    pub fn set(&mut self, node: NodeIx, domain: DomainIx, load: u64) {
        let (was, load) = (self.of(node), if load < ROUNDING_ERROR { 0 } else { load });
        let entry = self.domains.entry(domain).or_default();
        if let Some(rank) = entry.rank() {
            self.ranking.remove(&rank);
        }
        entry.nodes.remove(&(was, node));
        entry.nodes.extend((load > 0).then_some((load, node)));
        entry.total = entry.total - was + load;
        self.ranking.extend(entry.rank());
        self.total = self.total - was + load;
        self.nodes[node] = (load > 0).then_some((load, domain));
    }

    pub fn meet(&mut self, node: NodeIx, load: u64) {
        if let Some((was, domain)) = self.nodes[node] {
            self.set(node, domain, was.saturating_sub(load));
        }
    }

    /// Whether one of `nodes` is in the domain of `node`.
    pub fn clashes(&self, nodes: &[NodeIx], node: NodeIx) -> bool {
        nodes.iter().any(|&other| self.domain(other) == self.domain(node))
    }

    /// Those of `seed` that need load, if they are at least `kept`, and then the
    /// neediest nodes of the neediest other domains. `None` unless that makes `width`.
    pub fn complete(&self, seed: &[NodeIx], kept: usize, width: usize) -> Option<Nodes> {
        let mut nodes: Nodes = seed.iter().copied().filter(|&node| self.of(node) > 0).collect();
        if nodes.len() < kept {
            return None;
        }
        for (_, node) in self.domains().take(width) {
            if nodes.len() < width && !self.clashes(&nodes, node) {
                nodes.push(node);
            }
        }
        (nodes.len() == width).then_some(nodes)
    }
}
