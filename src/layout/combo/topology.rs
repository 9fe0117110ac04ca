//! What Combo needs to know of a roster, worked out once for each change of nodes.

use itertools::Itertools;

use super::{binomial, scramble};
use crate::layout::{NodeIx, NodeMap, Nodes, Roster};
use crate::model::Shares;

/// Weights this close count as equal: disks of one model differ by as much.
const SAME_WEIGHT: f64 = 1.01;

#[derive(Debug)]
pub struct TopologyCache {
    pub replicas: usize,
    pub nodes: Vec<NodeIx>,
    /// In order of their first node, which unlike their numbers survives a restart.
    pub domains: Vec<Vec<NodeIx>>,
    pub equal_weights: bool,
    /// Differs when a node, its domain or its weight does.
    pub fingerprint: u64,
    /// Each member's place in `domains`, and its share of the load over the mean share.
    members: NodeMap<Option<(u32, f64)>>,
}

impl TopologyCache {
    pub fn new(roster: &Roster, replicas: usize) -> Self {
        let in_domain = |(domain, _)| roster.nodes_in(domain).iter().copied().collect_vec();
        let domains = roster.domains().map(in_domain).sorted_unstable().collect_vec();
        let shares = Shares::new(roster, replicas);
        let mean = replicas.min(domains.len()) as f64 / roster.len() as f64;
        let (mut members, mut fingerprint) = (NodeMap::default(), 0);
        for (place, nodes) in (0..).zip(&domains) {
            for (node, member) in nodes.iter().filter_map(|&node| Some((node, roster.get(node)?))) {
                members[node] = Some((place, (shares.of(member) / mean).max(f64::EPSILON)));
                fingerprint =
                    [node.0.into(), place.into(), member.weight.to_bits()].into_iter().fold(fingerprint, scramble);
            }
        }
        let weights = roster.iter().map(|(_, member)| member.weight).minmax().into_option();
        let equal_weights = weights.is_none_or(|(least, most)| most <= least * SAME_WEIGHT);
        let nodes = roster.iter().map(|(node, _)| node).collect();
        Self { replicas, nodes, domains, equal_weights, fingerprint, members }
    }

    pub fn domain(&self, node: NodeIx) -> Option<u32> {
        self.members[node].map(|(domain, _)| domain)
    }

    /// One for a node that should hold the mean load, and zero for a stranger.
    pub fn share(&self, node: NodeIx) -> f64 {
        self.members[node].map_or(0.0, |(_, share)| share)
    }

    /// The nodes of a block: fewer than the replicas while domains are short.
    pub fn block_len(&self) -> usize {
        self.replicas.min(self.domains.len())
    }

    /// Whether `node` is a member, and from none of the domains of `others`.
    pub fn fits(&self, node: NodeIx, others: &[NodeIx]) -> bool {
        let domain = self.domain(node);
        domain.is_some() && others.iter().all(|&other| self.domain(other) != domain)
    }

    pub fn is_block(&self, nodes: &[NodeIx]) -> bool {
        nodes.iter().enumerate().all(|(at, &node)| self.fits(node, &nodes[..at]))
    }

    /// The first member of each domain among some nodes, up to a full block.
    pub fn distinct(&self, nodes: impl Iterator<Item = NodeIx>) -> Nodes {
        let mut block = Nodes::new();
        for node in nodes {
            if block.len() < self.replicas && self.fits(node, &block) {
                block.push(node);
            }
        }
        block
    }

    /// How far the node furthest from its share is, as a fraction of that share.
    /// Nodes that should hold fewer than `least` replicas are not looked at.
    pub fn unevenness(&self, least: f64, load: impl Fn(NodeIx) -> u64) -> f64 {
        let mean = self.nodes.iter().map(|&node| load(node)).sum::<u64>() as f64 / self.nodes.len() as f64;
        let pairs = self.nodes.iter().map(|&node| (load(node) as f64, self.share(node) * mean));
        pairs.filter(|&(_, due)| due >= least).map(|(load, due)| (load / due - 1.0).abs()).fold(0.0, f64::max)
    }

    /// The fraction of all choices of `replicas` nodes that have no two from one domain.
    pub fn spread_fraction(&self) -> f64 {
        let sizes = self.domains.iter().map(|nodes| nodes.len() as f64);
        products(sizes, self.replicas) / binomial(self.nodes.len(), self.replicas) as f64
    }

    /// The room in a packing of subsets of `size` nodes.
    pub fn room(&self, size: usize) -> Room {
        let shares = || self.domains.iter().map(|nodes| nodes.iter().map(|&node| self.share(node)));
        let heaviest = shares().map(|shares| shares.fold(0.0, f64::max));
        let busiest: f64 = heaviest.k_largest_by(size, f64::total_cmp).product();
        let room = Room::of(products(shares().map(Iterator::sum), size) / busiest, self.replicas, size);
        if size == 1 && self.equal_weights { Room { waste: 0.0, ..room } } else { room }
    }
}

/// What a packing can hold, without trying.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// The blocks for each unit of lambda. This is Lemma 1, for subsets that
    /// span domains and are used in proportion to their shares.
    pub ideal: f64,
    /// The part of that which a search leaves unused at lambda 1, a little overstated.
    waste: f64,
}

impl Room {
    /// For equal nodes without failure domains.
    pub fn plain(nodes: usize, replicas: usize, size: usize) -> Self {
        Self::of(binomial(nodes, size) as f64, replicas, size)
    }

    fn of(subsets: f64, replicas: usize, size: usize) -> Self {
        let per_block = binomial(replicas, size);
        let waste = match per_block {
            1 => 0.1,
            ..=3 => 0.25,
            4..=6 => 0.45,
            _ => 0.65,
        };
        // The allowance undoes rounding errors, and comes to less than one block in the largest plan.
        Self { ideal: (subsets / per_block as f64 * (1.0 + 1e-10)).max(1.0), waste }
    }

    /// The blocks that a search should fit within a lambda.
    pub fn expected(self, lambda: u64) -> u64 {
        let lambda = lambda as f64;
        (self.ideal * (lambda - self.waste * lambda.sqrt())).max(lambda) as u64
    }
}

/// The sum of the products of every `size` of the values.
fn products(values: impl Iterator<Item = f64>, size: usize) -> f64 {
    let mut sums = vec![0.0; size + 1];
    sums[0] = 1.0;
    for value in values {
        for taken in (1..=size).rev() {
            sums[taken] += sums[taken - 1] * value;
        }
    }
    sums[size]
}
