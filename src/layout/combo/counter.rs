//! Counts how many blocks share each subset of one size.
//!
//! Every block goes through a counter, whatever proposed it. A lambda is
//! therefore always a measured one, and a faulty design could not break it.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{MAX_REPLICAS, scramble};
use crate::layout::NodeIx;

/// A subset is known by the sum of its nodes' fingerprints. Two that collide
/// share a count, which can only overstate a lambda.
pub type Key = u64;

/// The keys of a block's subsets of one size.
pub type Keys = SmallVec<[Key; 10]>;

fn key(node: NodeIx) -> Key {
    scramble(node.0.into(), 0)
}

/// The keys of the subsets of `size` nodes. There is one subset of no nodes.
pub fn subsets(nodes: &[NodeIx], size: usize) -> Keys {
    fn descend(keys: &[Key], size: usize, sum: Key, found: &mut Keys) {
        if size == 0 {
            return found.push(sum);
        }
        for first in 0..(keys.len() + 1).saturating_sub(size) {
            descend(&keys[first + 1..], size - 1, sum.wrapping_add(keys[first]), found);
        }
    }
    let keys: SmallVec<[Key; MAX_REPLICAS]> = nodes.iter().map(|&node| key(node)).collect();
    let mut found = Keys::new();
    descend(&keys, size, 0, &mut found);
    found
}

/// Pairs of nodes are counted in a matrix if it has no more rows than this, once one cell in [`MATRIX_FILL`] is in use.
const MATRIX_ROWS: usize = 2_048;
const MATRIX_FILL: usize = 32;

#[derive(Clone, Debug)]
pub struct SubsetCounter {
    size: usize,
    counts: FxHashMap<Key, u32>,
    /// The counts of the pairs whose nodes are both below `rows`, each twice. A search reads one row again and again,
    /// and that stays in the processor's cache where a large hash table does not.
    matrix: Vec<u32>,
    rows: usize,
    /// No block has had a node with this index or a higher one.
    end: usize,
    peak: u32,
}

impl SubsetCounter {
    pub fn new(size: usize) -> Self {
        Self { size, counts: FxHashMap::default(), matrix: Vec::new(), rows: 0, end: 0, peak: 0 }
    }

    /// The subsets of a partial block that one more node completes, for [`Self::count_with`]. Where pairs are
    /// counted, each is a node's index.
    pub fn stems(&self, partial: &[NodeIx]) -> Keys {
        if self.size == 2 {
            partial.iter().map(|node| node.0.into()).collect()
        } else {
            subsets(partial, self.size - 1)
        }
    }

    #[inline]
    pub fn count_with(&self, stem: Key, node: NodeIx) -> u32 {
        if (stem as usize).max(node.0 as usize) < self.rows {
            return self.matrix[stem as usize * self.rows + node.0 as usize];
        }
        self.counts.get(&self.key_with(stem, node)).copied().unwrap_or(0)
    }

    fn key_with(&self, stem: Key, node: NodeIx) -> Key {
        key(node).wrapping_add(if self.size == 2 { key(NodeIx(stem as u32)) } else { stem })
    }

    /// Each subset of a block, as a stem and its last node.
    fn subsets_of(&self, block: &[NodeIx]) -> SmallVec<[(Key, NodeIx); 10]> {
        let ending_at = |at: usize| self.stems(&block[..at]).into_iter().map(move |stem| (stem, block[at]));
        (0..block.len()).flat_map(ending_at).collect()
    }

    /// No subset has a higher count. Removals lower it only at [`Self::settle`].
    pub fn peak(&self) -> u32 {
        self.peak
    }

    /// Whether every count stays within `ceiling` if the block is added.
    pub fn admits(&self, block: &[NodeIx], ceiling: u32) -> bool {
        self.subsets_of(block).into_iter().all(|(stem, node)| self.count_with(stem, node) < ceiling)
    }

    pub fn add(&mut self, block: &[NodeIx]) {
        for (stem, node) in self.subsets_of(block) {
            let count = self.shift(stem, node, 1);
            self.peak = self.peak.max(count);
        }
        self.end = block.iter().fold(self.end, |end, node| end.max(node.0 as usize + 1));
        let is_dense = self.end <= MATRIX_ROWS && self.counts.len() * MATRIX_FILL >= self.end * self.end;
        if self.size == 2 && self.end > self.rows && is_dense {
            self.grow_matrix();
        }
    }

    pub fn remove(&mut self, block: &[NodeIx]) {
        self.subsets_of(block).into_iter().for_each(|(stem, node)| _ = self.shift(stem, node, -1));
    }

    /// Returns the new count.
    fn shift(&mut self, stem: Key, node: NodeIx, by: i32) -> u32 {
        let (row, column) = (stem as usize, node.0 as usize);
        if row.max(column) < self.rows {
            let count = self.matrix[row * self.rows + column].saturating_add_signed(by);
            (self.matrix[row * self.rows + column], self.matrix[column * self.rows + row]) = (count, count);
            return count;
        }
        let key = self.key_with(stem, node);
        let count = self.counts.entry(key).or_default();
        *count = count.saturating_add_signed(by);
        let count = *count;
        if count == 0 {
            self.counts.remove(&key);
        }
        count
    }

    fn grow_matrix(&mut self) {
        let cells = (0..self.end as u32).flat_map(|row| (0..self.end as u32).map(move |column| (row, column)));
        let matrix = cells.map(|(row, column)| self.count_with(row.into(), NodeIx(column))).collect();
        (self.matrix, self.rows, self.counts) = (matrix, self.end, FxHashMap::default());
    }

    pub fn settle(&mut self) {
        self.peak = self.counts.values().chain(&self.matrix).copied().max().unwrap_or(0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use itertools::Itertools;
    use rand::{SeedableRng, seq::index};

    use super::*;

    #[test]
    fn pairs_keep_their_counts_while_the_matrix_grows() {
        let rng = &mut crate::layout::Rng::seed_from_u64(1);
        let (mut counter, mut model) = (SubsetCounter::new(2), BTreeMap::<_, u32>::new());
        for (step, nodes) in (0..900).map(|step| (step, 5 + step / 20)) {
            let block = index::sample(rng, nodes, 3).into_iter().map(|node| NodeIx(node as u32)).collect_vec();
            counter.add(&block);
            if step % 3 == 0 {
                counter.remove(&block);
            } else {
                block
                    .iter()
                    .copied()
                    .sorted()
                    .array_combinations()
                    .for_each(|pair: [_; 2]| *model.entry(pair).or_default() += 1);
            }
        }
        counter.settle();
        assert!(counter.rows > 20);
        assert_eq!(Some(&counter.peak()), model.values().max());
        for ([a, b], count) in model {
            assert_eq!([counter.count_with(a.0.into(), b), counter.count_with(b.0.into(), a)], [count; 2]);
        }
    }
}
