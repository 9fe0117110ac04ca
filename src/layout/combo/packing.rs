//! One layer of a plan: an endless sequence of blocks whose lambda grows as slowly as it can.
//!
//! Blocks fill one level of lambda at a time. A level takes a copy of the design, if there is one, and then whatever a
//! search can add. The sequence depends only on the seed and on the blocks so far, so a trial run predicts it.

use std::sync::Arc;

use itertools::Itertools;

use super::MAX_REPLICAS;
use super::allocate::Portion;
use super::block_iterator::BlockIterator;
use super::design::Design;
use super::request::BlockRequest;
use super::search::Search;
use super::stats::BlockStats;
use super::topology::TopologyCache;
use crate::layout::{NodeIx, Nodes};

/// The work of a search: so much for each block that a level holds, within limits.
const EFFORT_PER_BLOCK: f64 = 50.0;
const EFFORT: (f64, f64) = (200.0, 20_000.0);
/// How much harder it looks before it passes the planned lambda.
const LAST_RESORT: u64 = 8;
const ANY_FILL: (f64, f64) = (0.0, f64::INFINITY);

#[derive(Clone, Debug)]
pub struct Packing {
    /// What the plan expects of it. It goes on past both numbers when it must.
    pub portion: Portion,
    pub stats: BlockStats,
    pub block_iterator: Option<BlockIterator>,
    /// The lambda being filled.
    pub level: u32,
    /// All that it has done, in the units of [`Search::work`].
    pub work: u64,
    effort: u64,
}

impl Packing {
    pub fn new(
        topology: Arc<TopologyCache>,
        portion: Portion,
        fatal_replicas: usize,
        design: Option<Arc<Design>>,
        seed: u64,
    ) -> Self {
        let seed = super::scramble(seed, portion.size as u64);
        let effort = (topology.room(portion.size).ideal * EFFORT_PER_BLOCK).max(EFFORT.0).min(EFFORT.1) as u64;
        let stats = BlockStats::new(topology, portion.size, fatal_replicas, seed);
        Self {
            portion,
            stats,
            block_iterator: design.map(|design| BlockIterator::new(design, seed)),
            level: 1,
            work: 0,
            effort,
        }
    }

    pub fn is_full(&self) -> bool {
        self.stats.blocks >= self.portion.objects
    }

    /// The highest count that costs the plan nothing.
    pub fn ceiling(&self) -> u32 {
        u32::try_from(self.portion.lambda).unwrap_or(u32::MAX).max(self.level)
    }

    pub fn add(&mut self, block: &[NodeIx]) {
        self.stats.add(block);
        self.level = self.level.max(self.stats.counter().peak());
    }

    /// Lowers the level to what the blocks need, after removals.
    pub fn settle(&mut self) {
        self.stats.settle();
        self.level = self.stats.counter().peak().max(1);
    }

    /// Makes and adds the next block. `None` if the request allows too few domains.
    pub fn next(&mut self, request: &BlockRequest<'_>) -> Option<Nodes> {
        let block = self.close_to(request).or_else(|| self.lowest(request))?;
        self.add(&block);
        Some(block)
    }

    /// A block that meets the preferences of a request. A block iterator looks after them itself.
    fn close_to(&mut self, request: &BlockRequest<'_>) -> Option<Nodes> {
        if self.block_iterator.is_some() || (request.near.is_empty() && request.away.is_empty()) {
            return None;
        }
        let fills = self.stats.even_fills(request.coming);
        if request.near.is_empty() {
            let allows = |node| (request.allows)(node) && !request.away.contains(&node);
            return self.search(&BlockRequest { allows: &allows, ..*request }, self.level, fills, 1);
        }
        let has_room = |&node: &NodeIx| (request.allows)(node) && self.stats.fill(node) <= fills.1;
        let near = request.near.iter().copied().filter(|node| !request.fixed.contains(node)).filter(has_room);
        let near =
            near.sorted_by(|&a, &b| self.stats.fill(a).total_cmp(&self.stats.fill(b))).take(MAX_REPLICAS).collect_vec();
        let most = self.stats.topology.block_len().saturating_sub(request.fixed.len()).min(near.len());
        (1..=most).rev().flat_map(|kept| near.iter().combinations(kept)).find_map(|kept| {
            let fixed: Nodes = request.fixed.iter().chain(kept).copied().collect();
            let request = BlockRequest { fixed: &fixed, ..*request };
            self.stats.topology.is_block(&fixed).then(|| self.search(&request, self.ceiling(), fills, 0))?
        })
    }

    /// A block at the lowest level that has one. Past the planned lambda, even load gives way first.
    fn lowest(&mut self, request: &BlockRequest<'_>) -> Option<Nodes> {
        let even = self.stats.even_fills(request.coming);
        let is_at_limit = self.level >= self.ceiling() && !self.is_full();
        let block = self.at_level(request, self.level, even);
        let block = block.or_else(|| is_at_limit.then(|| self.search(request, self.level, ANY_FILL, LAST_RESORT))?);
        if block.is_some() {
            return block;
        }
        let above = self.level.saturating_add(1);
        if let Some(block) = self.at_level(request, above, even) {
            self.level = above;
            return Some(block);
        }
        [self.level, above, u32::MAX].into_iter().find_map(|ceiling| self.search(request, ceiling, ANY_FILL, 1))
    }

    fn at_level(&mut self, request: &BlockRequest<'_>, level: u32, fills: (f64, f64)) -> Option<Nodes> {
        let block_iterator = self.block_iterator.as_mut().filter(|_| request.fixed.len() <= 1);
        let from_design = block_iterator
            .and_then(|block_iterator| block_iterator.next_block(&self.stats, level, request, &mut self.work));
        from_design.or_else(|| self.search(request, level, fills, 1))
    }

    fn search(&mut self, request: &BlockRequest<'_>, ceiling: u32, fills: (f64, f64), efforts: u64) -> Option<Nodes> {
        let effort = (self.effort * efforts).max(EFFORT.0 as u64);
        let mut search = Search { stats: &self.stats, allows: request.allows, ceiling, fills, effort, work: 0 };
        let block = search.complete(request.fixed);
        self.work += search.work;
        block
    }
}
