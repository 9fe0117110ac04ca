//! Gives the blocks of a design, copy after copy, in an order that keeps load even throughout.
//!
//! None of this is stored. After a restart the iterator starts its copy again, and the subset counter rejects the
//! blocks that were given before.

use std::sync::Arc;

use itertools::Itertools;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::design::{self, Design};
use super::request::BlockRequest;
use super::scramble;
use super::stats::BlockStats;
use super::topology::TopologyCache;
use crate::layout::{NodeIx, NodeMap, Nodes, Rng};

/// Blocks compared for each one that is handed out.
const CANDIDATES: usize = 10;
/// Indices looked at for one block. It is reached when nodes that are down rule out most of a huge design.
const EFFORT: u64 = 2_000_000;
/// The work of checking a block against the counter, where looking at an index is 1.
const CHECK: u64 = 8;
/// Primes above any number of points, so that stepping by one visits every index.
const STRIDES: [u64; 4] = [2_654_435_761, 2_246_822_519, 3_266_489_917, 668_265_263];

#[derive(Clone, Debug)]
pub struct BlockIterator {
    pub design: Arc<Design>,
    seed: u64,
    /// Counted from one. Zero until the first block is asked for.
    copy: u32,
    /// The node at each point, if there is one.
    node_at: Vec<Option<NodeIx>>,
    cursors: NodeMap<Option<Cursor>>,
    /// The nodes without a point in this copy.
    spares: Vec<NodeIx>,
    /// Whether every cursor has run out.
    spent: bool,
}

/// How far the iterator has got among the blocks through one node's point, with the next few of them.
#[derive(Clone, Debug, Default)]
struct Cursor {
    point: u32,
    drawn: u64,
    blocks: Vec<Nodes>,
}

impl BlockIterator {
    pub fn new(design: Arc<Design>, seed: u64) -> Self {
        Self {
            design,
            seed,
            copy: 0,
            node_at: Vec::new(),
            cursors: NodeMap::default(),
            spares: Vec::new(),
            spent: false,
        }
    }

    /// Looks again at the blocks of this copy that it has passed over.
    pub fn rewind(&mut self) {
        self.copy = 0;
    }

    /// A block of copy number `level` with which no count passes `level`.
    pub fn next_block(
        &mut self,
        stats: &BlockStats,
        level: u32,
        request: &BlockRequest<'_>,
        work: &mut u64,
    ) -> Option<Nodes> {
        if self.copy != level {
            self.start_copy(&stats.topology, level);
        }
        let deadline = *work + EFFORT;
        let even = stats.even_fills(request.coming).1;
        let near = request.near.iter().copied().filter(|&node| stats.fill(node) <= even);
        let others = near.chain(stats.emptiest().map(|(_, node)| node)).filter(|_| !self.spent);
        let mut firsts = request.fixed.iter().copied().chain(others.take_while(|_| request.fixed.is_empty()));
        let (cursors, mut refiller) = (
            &mut self.cursors,
            Refiller { design: &self.design, node_at: &self.node_at, seed: self.seed, stats, level, work },
        );
        let block = firsts.find_map(|node| {
            let cursor = cursors[node].as_mut().filter(|_| (request.allows)(node))?;
            refiller.refill(cursor, request.allows, deadline);
            let best = cursor.blocks.iter().position_min_by_key(|block| request.rank(stats, block))?;
            Some(cursor.blocks.swap_remove(best))
        });
        self.spent |= block.is_none() && request.fixed.is_empty();
        block.map(|block| self.include_spare(stats, block, request))
    }

    /// Gives the points to the nodes in an order of this copy's own, so that copies share few blocks.
    fn start_copy(&mut self, topology: &TopologyCache, copy: u32) {
        let labelling = (copy - 1) / self.design.disjoint_copies();
        let rng = &mut Rng::seed_from_u64(scramble(self.seed, labelling.into()));
        let columns = if self.design.has_columns() { design::columns(topology) } else { vec![topology.nodes.clone()] };
        let rows = self.design.points as usize / columns.len();
        *self = Self { copy, ..Self::new(self.design.clone(), self.seed) };
        for column in columns {
            let mut node_at = column.into_iter().map(Some).pad_using(rows, |_| None).collect_vec();
            node_at.shuffle(rng);
            self.spares.extend(node_at.drain(rows..).flatten());
            self.node_at.append(&mut node_at);
        }
        for (point, node) in (0..).zip(&self.node_at).filter_map(|(point, &node_or_gap)| Some((point, node_or_gap?))) {
            self.cursors[node] = Some(Cursor { point, ..Cursor::default() });
        }
    }

    /// Lets a node that has no point in this copy, and is behind its share, take the place of a fuller one. The design
    /// has no block with that node, so this conflicts with none.
    fn include_spare(&self, stats: &BlockStats, block: Nodes, request: &BlockRequest<'_>) -> Nodes {
        let by_fill = |a: &NodeIx, b: &NodeIx| stats.fill(*a).total_cmp(&stats.fill(*b));
        let spares = self.spares.iter().copied().filter(|&node| (request.allows)(node));
        for spare in spares.k_smallest_by(CANDIDATES / 2, by_fill) {
            let fuller = block.iter().copied().filter(|&node| stats.fill(node) > stats.fill(spare));
            for member in fuller.filter(|node| !request.fixed.contains(node)).sorted_by(by_fill).rev() {
                let mut rest: Nodes = block.iter().copied().filter(|&node| node != member).collect();
                if stats.topology.fits(spare, &rest) && stats.overlap(&stats.stems(&rest), spare, self.copy).is_some() {
                    rest.push(spare);
                    return rest;
                }
            }
        }
        block
    }
}

/// What it takes to find the next few blocks for a cursor.
struct Refiller<'a> {
    design: &'a Design,
    node_at: &'a [Option<NodeIx>],
    seed: u64,
    stats: &'a BlockStats,
    level: u32,
    work: &'a mut u64,
}

impl Refiller<'_> {
    fn refill(&mut self, cursor: &mut Cursor, allows: &dyn Fn(NodeIx) -> bool, deadline: u64) {
        let usable =
            |block: &Nodes| block.iter().all(|&node| allows(node)) && self.stats.counter().admits(block, self.level);
        *self.work += 1 + CHECK * cursor.blocks.len() as u64;
        cursor.blocks.retain(usable);
        let (indices, order) =
            (self.design.indices(), scramble(self.seed, u64::from(self.level) << 32 | u64::from(cursor.point)));
        let stride = STRIDES
            .into_iter()
            .cycle()
            .skip(order as usize % STRIDES.len())
            .find(|&stride| !indices.is_multiple_of(stride));
        while cursor.blocks.len() < CANDIDATES && cursor.drawn < indices && *self.work < deadline {
            let index =
                (u128::from(cursor.drawn) * u128::from(stride.unwrap_or(1)) + u128::from(order)) % u128::from(indices);
            cursor.drawn += 1;
            *self.work += 1;
            let Some(points) = self.design.block(self.level - 1, cursor.point, index as u64) else { continue };
            let block: Option<Nodes> = points.into_iter().map(|point| self.node_at[point as usize]).collect();
            *self.work += CHECK;
            cursor.blocks.extend(block.filter(|block| self.stats.topology.is_block(block) && usable(block)));
        }
    }
}
