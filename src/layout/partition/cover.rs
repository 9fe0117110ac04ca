//! Covers the nodes' shares with few copysets, keeping those that there are.
//!
//! First, nodes with like shares get copysets to themselves, for as long as the
//! rest can still be loaded evenly. Then the rest are covered exactly: each
//! further copyset takes load until a member or a domain has no more to give.

use super::demand::{Demand, ROUNDING_ERROR, WHOLE};
use crate::layout::{Member, NodeIx, Nodes, Roster};
use crate::model::Shares;

/// How far from its share the layout may put a node. The rest of the tolerance is for whole objects.
const SLACK: f64 = 0.03;

/// A copyset, and the fraction of the objects that it is meant for.
#[derive(Clone, Debug)]
pub struct Block {
    pub nodes: Nodes,
    pub part: f64,
}

/// `seeds` are the present copysets, oldest first, with only members in distinct domains.
pub fn cover(roster: &Roster, replicas: usize, seeds: &[Nodes]) -> Vec<Block> {
    let width = replicas.min(roster.domain_count());
    if width == 0 {
        return Vec::new();
    }
    let mut cover = Cover { width, demand: demand(roster, width, WHOLE), blocks: Vec::new() };
    cover.sweep(seeds, Cover::take_alone);
    cover.rescale();
    cover.sweep(seeds, Cover::take_part);
    cover.blocks
}

fn demand(roster: &Roster, width: usize, whole: u64) -> Demand {
    let (shares, mut demand) = (Shares::new(roster, width), Demand::default());
    for (node, member) in roster.iter() {
        demand.set(node, member.domain, (shares.of(member) * whole as f64) as u64);
    }
    demand
}

struct Cover {
    width: usize,
    demand: Demand,
    blocks: Vec<Block>,
}

impl Cover {
    /// Offers `take` the seeds as they are, then with one new member, then with more, and last new copysets.
    fn sweep(&mut self, seeds: &[Nodes], take: fn(&mut Self, Nodes) -> bool) {
        let width = self.width;
        let mut passes = vec![width, width - 1, 2.min(width - 1)];
        passes.dedup();
        let old = passes
            .into_iter()
            .filter(|&kept| kept > 0)
            .flat_map(|kept| seeds.iter().map(move |seed| (&seed[..], kept)));
        for (seed, kept) in old.chain([(&[][..], 0)]) {
            while self.demand.complete(seed, kept, width).is_some_and(|nodes| take(self, nodes)) {}
        }
    }

    /// Gives the nodes one copyset and no other, if that leaves every node near its share.
    fn take_alone(&mut self, nodes: Nodes) -> bool {
        let needs = || nodes.iter().map(|&node| self.demand.of(node));
        let load = needs().sum::<u64>() / self.width as u64;
        let alike = needs().all(|need| need.abs_diff(load) as f64 <= need as f64 * SLACK);
        if !alike || !self.is_even_without(&nodes) {
            return false;
        }
        nodes.iter().for_each(|&node| self.demand.meet(node, u64::MAX));
        self.push(nodes, load)
    }

    /// Whether the other nodes could be loaded evenly among themselves. What a
    /// domain cannot hold, for having a replica of each object already, falls on the others.
    fn is_even_without(&self, nodes: &[NodeIx]) -> bool {
        let total = (self.demand.total() - nodes.iter().map(|&node| self.demand.of(node)).sum::<u64>()) as f64;
        let most = total / self.width as f64;
        let (mut excess, mut capped) = (0.0, 0.0);
        for (load, first) in self.demand.domains().take(2 * self.width) {
            let taken = nodes.iter().find(|&&node| self.demand.clashes(&[first], node));
            let load = (load - taken.map_or(0, |&node| self.demand.of(node))) as f64;
            if load * (1.0 - SLACK) > most {
                return false;
            }
            if load > most {
                (excess, capped) = (excess + load - most, capped + load);
            }
        }
        excess <= (total - capped) * SLACK + ROUNDING_ERROR as f64
    }

    /// Shares what is left among the nodes that are left, so that it can be covered exactly.
    fn rescale(&mut self) {
        let mut rest = Roster::default();
        for (node, load, domain) in self.demand.iter() {
            rest.set(node, Some(Member { domain, weight: load as f64, accepts: true }));
        }
        self.demand = demand(&rest, self.width, self.demand.total() / self.width as u64);
    }

    /// Gives the nodes all the load that they can take together, short of
    /// leaving another domain with more than one replica of what remains.
    fn take_part(&mut self, nodes: Nodes) -> bool {
        let outside = self.demand.domains().find(|&(_, node)| !self.demand.clashes(&nodes, node));
        let room = (self.demand.total() / self.width as u64).saturating_sub(outside.map_or(0, |(load, _)| load));
        let load = nodes.iter().map(|&node| self.demand.of(node)).fold(room, u64::min);
        if load < ROUNDING_ERROR {
            return false;
        }
        nodes.iter().for_each(|&node| self.demand.meet(node, load));
        self.push(nodes, load)
    }

    fn push(&mut self, nodes: Nodes, load: u64) -> bool {
        self.blocks.push(Block { nodes, part: load as f64 / WHOLE as f64 });
        true
    }
}
