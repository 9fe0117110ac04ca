//! What a new block must be, and should be.

use super::stats::BlockStats;
use crate::layout::NodeIx;

/// What a new block must be, and should be.
#[derive(Clone, Copy)]
pub struct BlockRequest<'a> {
    /// Nodes that it must have.
    pub fixed: &'a [NodeIx],
    /// Whether it may have another node.
    pub allows: &'a dyn Fn(NodeIx) -> bool,
    /// Nodes to have if the plan has room: an object's holders, or those of the objects with the same affinity key.
    pub near: &'a [NodeIx],
    /// Nodes not to have if that costs nothing.
    pub away: &'a [NodeIx],
    /// Existing objects that have yet to get a block. Load needs to be even only when they have.
    pub coming: u64,
}

impl BlockRequest<'_> {
    pub const ANY: BlockRequest<'static> =
        BlockRequest { fixed: &[], allows: &|_| true, near: &[], away: &[], coming: 0 };

    /// Orders ready-made blocks, the best first.
    pub fn rank(&self, stats: &BlockStats, block: &[NodeIx]) -> impl Ord + use<> {
        let fill: f64 = block.iter().map(|&node| stats.fill(node).powi(2)).sum();
        (self.distance(block), fill.to_bits())
    }

    /// How far a block is from the preferences for `near` and `away`.
    pub fn distance(&self, block: &[NodeIx]) -> usize {
        block.iter().map(|node| usize::from(!self.near.contains(node)) + usize::from(self.away.contains(node))).sum()
    }
}
