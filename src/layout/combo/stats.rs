//! The overlaps and the loads of one packing's blocks.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::counter::{Keys, SubsetCounter};
use super::topology::TopologyCache;
use super::{binomial, scramble};
use crate::layout::{NodeIx, NodeMap};

/// How far a node may get ahead of the others: so many replicas, or this part of the mean.
const LEAD: f64 = 3.0;
const LEAD_FRACTION: f64 = 0.03;
/// With at most this many subsets of a size, blocks come to share them often enough to matter.
const CROWDED: u128 = 100_000;

/// The counts that a node would add to, in order of what matters most. Lower is better.
pub type Overlap = [u64; 3];

/// For each counter, the subsets of a partial block that one more node completes.
pub struct Stems([Keys; 3]);

#[derive(Clone, Debug)]
pub struct BlockStats {
    pub topology: Arc<TopologyCache>,
    pub blocks: u64,
    /// The bound rests on one of these. The others are kept low as well, because they lower the real worst case.
    counters: Vec<SubsetCounter>,
    bounding: usize,
    /// Whether the first two counters count alike. With fatal subsets even, the worst failures are those whose
    /// subsets are spread over the most objects, so the next size must be even too.
    is_blended: bool,
    loads: NodeMap<u32>,
    /// The members in order of their [`Self::entry`].
    queue: BTreeSet<(u64, NodeIx)>,
    seed: u64,
}

impl BlockStats {
    pub fn new(topology: Arc<TopologyCache>, size: usize, fatal_replicas: usize, seed: u64) -> Self {
        let next_matters = size == 1 || binomial(topology.nodes.len(), size + 1) <= CROWDED;
        let next = (size < topology.replicas && next_matters).then_some(size + 1);
        let above = (fatal_replicas > size).then_some(fatal_replicas).or(next);
        let counters =
            [above, Some(size), (size > 2).then_some(2)].into_iter().flatten().map(SubsetCounter::new).collect();
        let (bounding, loads, queue) = (usize::from(above.is_some()), NodeMap::default(), BTreeSet::new());
        let is_blended = above.is_some() && size == fatal_replicas && size > 1;
        let mut stats =
            Self { topology: topology.clone(), blocks: 0, counters, bounding, is_blended, loads, queue, seed };
        stats.set_topology(topology);
        stats
    }

    pub fn set_topology(&mut self, topology: Arc<TopologyCache>) {
        self.topology = topology;
        self.queue = self.topology.nodes.iter().map(|&node| self.entry(node)).collect();
    }

    /// The counter that the bound rests on.
    pub fn counter(&self) -> &SubsetCounter {
        &self.counters[self.bounding]
    }

    pub fn settle(&mut self) {
        self.counters[self.bounding].settle();
    }

    pub fn load(&self, node: NodeIx) -> u64 {
        self.loads[node].into()
    }

    /// A node's load, halfway to its next replica, as if it had the mean share.
    pub fn fill(&self, node: NodeIx) -> f64 {
        (f64::from(self.loads[node]) + 0.5) / self.topology.share(node)
    }

    /// The members with their fills, give or take half a replica, the lowest first.
    pub fn emptiest(&self) -> impl Iterator<Item = (f64, NodeIx)> + Clone {
        self.queue.iter().map(|&(fill, node)| (f64::from_bits(fill), node))
    }

    /// The fills between which load counts as even, once there are `coming` more blocks.
    pub fn even_fills(&self, coming: u64) -> (f64, f64) {
        let replicas = (self.blocks + coming) as f64 * self.topology.block_len() as f64;
        let mean = replicas / self.topology.nodes.len() as f64 + 0.5;
        let lead = if coming == 0 { LEAD.max(mean * LEAD_FRACTION) } else { 1.0 };
        let last = self.emptiest().next().map_or(mean, |(fill, _)| fill);
        (mean - lead, last.max(mean - lead).min(mean) + lead)
    }

    pub fn add(&mut self, block: &[NodeIx]) {
        self.blocks += 1;
        self.counters.iter_mut().for_each(|counter| counter.add(block));
        for &node in block {
            self.shift_load(node, 1);
        }
    }

    pub fn remove(&mut self, block: &[NodeIx]) {
        self.blocks = self.blocks.saturating_sub(1);
        self.counters.iter_mut().for_each(|counter| counter.remove(block));
        for &node in block {
            self.shift_load(node, -1);
        }
    }

    pub fn stems(&self, partial: &[NodeIx]) -> Stems {
        let stems = |counter: &SubsetCounter| counter.stems(partial);
        Stems(std::array::from_fn(|at| self.counters.get(at).map(stems).unwrap_or_default()))
    }

    /// What adding `node` to a partial block overlaps, or `None` if a count would pass `ceiling`.
    pub fn overlap(&self, stems: &Stems, node: NodeIx, ceiling: u32) -> Option<Overlap> {
        let counts = |at: usize| stems.0[at].iter().map(move |stem| self.counters[at].count_with(*stem, node));
        let mut overlap = Overlap::default();
        for count in counts(self.bounding) {
            overlap[self.bounding] += u64::from(Some(count).filter(|&count| count < ceiling)?);
        }
        for at in (0..self.counters.len()).filter(|&at| at != self.bounding) {
            overlap[at] = counts(at).map(u64::from).sum();
        }
        if self.is_blended {
            overlap[0] += overlap[1];
        }
        Some(overlap)
    }

    /// The bits of a node's fill at a random point on the way to its next replica. That mixes the domains in
    /// the queue, where nodes with slightly larger shares would otherwise all stand in front of the others.
    fn entry(&self, node: NodeIx) -> (u64, NodeIx) {
        let load = self.loads[node];
        let way = scramble(self.seed, u64::from(node.0) << 32 | u64::from(load)) as f64 / u64::MAX as f64;
        (((f64::from(load) + way) / self.topology.share(node)).to_bits(), node)
    }

    fn shift_load(&mut self, node: NodeIx, by: i32) {
        let is_member = self.queue.remove(&self.entry(node));
        self.loads[node] = self.loads[node].saturating_add_signed(by);
        if is_member {
            self.queue.insert(self.entry(node));
        }
    }
}
