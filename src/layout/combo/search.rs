//! Builds one block, a node at a time, from the emptiest nodes that overlap least.

use smallvec::SmallVec;

use super::stats::{BlockStats, Overlap};
use crate::layout::{NodeIx, Nodes};

/// Nodes compared for each place in a block.
const CHOICES: usize = 8;
/// First nodes tried before the search gives up.
const STARTS: usize = 4;
/// The work of looking a node up in the counters, where passing one over is 1.
const LOOKUP: u64 = 4;

pub struct Search<'a> {
    pub stats: &'a BlockStats,
    /// Whether a node may be added.
    pub allows: &'a dyn Fn(NodeIx) -> bool,
    /// No count may pass this.
    pub ceiling: u32,
    /// Nodes above the second fill are left out. One below the first must be served first.
    pub fills: (f64, f64),
    /// The work after which it backtracks no more.
    pub effort: u64,
    pub work: u64,
}

impl Search<'_> {
    /// A full block that starts with `fixed`.
    pub fn complete(&mut self, fixed: &[NodeIx]) -> Option<Nodes> {
        let mut block = Nodes::from_slice(fixed);
        if !fixed.is_empty() {
            let fits = self.stats.counter().admits(fixed, self.ceiling);
            return (fits && self.extend(&mut block, self.work + self.effort)).then_some(block);
        }
        let (allows, (least, most)) = (self.allows, self.fills);
        let starts = self.stats.emptiest().take_while(|&(fill, _)| fill <= most).filter(|&(_, node)| allows(node));
        for (fill, node) in starts.take(STARTS) {
            if let Some(block) = self.complete(&[node]) {
                return Some(block);
            }
            if fill < least {
                break;
            }
        }
        None
    }

    fn extend(&mut self, block: &mut Nodes, deadline: u64) -> bool {
        let stats = self.stats;
        if block.len() >= stats.topology.block_len() {
            return true;
        }
        let most = self.fills.1;
        let mut rest = stats.emptiest().take_while(|&(fill, _)| fill <= most).map(|(_, node)| node).fuse();
        loop {
            let choices = self.choices(block, &mut rest);
            if choices.is_empty() {
                return false;
            }
            for (_, node) in choices {
                block.push(node);
                if self.extend(block, deadline) {
                    return true;
                }
                block.pop();
                if self.work > deadline {
                    return false;
                }
            }
        }
    }

    /// The next few nodes that could join the block, the best first.
    fn choices(
        &mut self,
        block: &[NodeIx],
        rest: impl Iterator<Item = NodeIx>,
    ) -> SmallVec<[(Overlap, NodeIx); CHOICES]> {
        let stems = self.stats.stems(block);
        let mut choices = SmallVec::<[_; CHOICES]>::new();
        for node in rest {
            self.work += 1;
            if !self.stats.topology.fits(node, block) || !(self.allows)(node) {
                continue;
            }
            self.work += LOOKUP;
            let Some(overlap) = self.stats.overlap(&stems, node, self.ceiling) else { continue };
            choices.push((overlap, node));
            if overlap == Overlap::default() || choices.len() == CHOICES {
                break;
            }
        }
        choices.sort_by_key(|&(overlap, _)| overlap);
        choices
    }
}
