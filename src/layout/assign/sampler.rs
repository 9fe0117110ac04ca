//! Draws nodes at random, roughly by weight, in constant time.

use rand::Rng as _;

use crate::layout::{NodeIx, Rng};

/// The golden ratio's fraction, whose multiples spread evenly.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// A list in which each node has one entry, or more if it is heavier than the mean.
///
/// Entries are never taken out, so that a change of nodes takes constant time. The caller skips the nodes that no
/// longer qualify, and builds the sampler again once it is stale.
#[derive(Clone, Debug, Default)]
pub struct WeightedSampler {
    entries: Vec<NodeIx>,
    /// The weight that earns an entry.
    unit: f64,
    /// How many more entries may be added or become useless before the list is stale.
    changes_left: usize,
}

impl WeightedSampler {
    pub fn new(nodes: impl Iterator<Item = (NodeIx, f64)>) -> Self {
        let nodes: Vec<_> = nodes.collect();
        let unit = nodes.iter().map(|&(_, weight)| weight).sum::<f64>() / nodes.len().max(1) as f64;
        let mut sampler =
            Self { entries: nodes.iter().map(|&(node, _)| node).collect(), unit, changes_left: nodes.len() / 4 + 1 };
        for (node, weight) in nodes {
            sampler.add_spread_out(node, sampler.entries_for(weight) - 1);
        }
        sampler
    }

    fn entries_for(&self, weight: f64) -> usize {
        ((weight / self.unit + 0.5) as usize).max(1)
    }

    /// Adds entries far apart, so that a sweep comes to the node at even intervals.
    fn add_spread_out(&mut self, node: NodeIx, entries: usize) {
        for _ in 0..entries {
            let end = self.entries.len();
            self.entries.push(node);
            self.entries.swap(scaled((end as u64).wrapping_mul(GOLDEN), end), end);
        }
    }

    pub fn add(&mut self, node: NodeIx, weight: f64) {
        let entries = self.entries_for(weight);
        self.changes_left = self.changes_left.saturating_sub(entries);
        if !self.is_stale() {
            self.entries.push(node);
            self.add_spread_out(node, entries - 1);
        }
    }

    /// Notes that a node of this weight has left. Its entries stay in the list, which brings the next rebuild nearer.
    pub fn note_departure(&mut self, weight: f64) {
        self.changes_left = self.changes_left.saturating_sub(self.entries_for(weight));
    }

    pub fn is_stale(&self) -> bool {
        self.changes_left == 0
    }

    pub fn draw(&self, rng: &mut Rng) -> Option<NodeIx> {
        self.entries.get(self.anywhere(rng)).copied()
    }

    /// A random position for [`Self::next`].
    pub fn anywhere(&self, rng: &mut Rng) -> usize {
        below(self.entries.len(), rng)
    }

    /// The entry at `cursor`. The cursor then advances, and wraps around at the end.
    pub fn next(&self, cursor: &mut usize) -> Option<NodeIx> {
        let at = if *cursor < self.entries.len() { *cursor } else { 0 };
        *cursor = at + 1;
        self.entries.get(at).copied()
    }

    /// Every entry once, from a random one on.
    pub fn all(&self, rng: &mut Rng) -> impl Iterator<Item = NodeIx> + use<'_> {
        rotated(&self.entries, rng)
    }
}

/// The items from a random one on, and round to the one before it.
pub fn rotated<'a, T: Copy>(items: &'a [T], rng: &mut Rng) -> impl Iterator<Item = T> + use<'a, T> {
    let (head, tail) = items.split_at(below(items.len(), rng));
    tail.iter().chain(head).copied()
}

/// A random number below `bound`, or zero if there is none.
fn below(bound: usize, rng: &mut Rng) -> usize {
    scaled(rng.next_u64(), bound)
}

/// A fraction of 2^64, as that fraction of `bound`.
fn scaled(fraction: u64, bound: usize) -> usize {
    ((u128::from(fraction) * bound as u128) >> 64) as usize
}
