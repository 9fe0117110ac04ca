//! Gives each object the copyset that takes the fewest copies, while every node stays near its share.
//!
//! Each object in turn picks what is cheapest, counting both the copies and a penalty for uneven load. The penalty
//! rises from pass to pass until the load is even.

use itertools::Itertools;

use super::{
    arrivals,
    layout::{Item, Layout},
};
use crate::model::{Band, NodeIx, NodeMap, TOLERANCE};

const PASSES: usize = 24;
const FIRST_PENALTY: f64 = 0.02;
const PENALTY_GROWTH: f64 = 1.6;
/// The part of the tolerance within which uneven load costs next to nothing.
const AIM: f64 = 0.6;
/// In copies. It decides between copysets that are otherwise as good, so that repairs have many sources.
const TIE_BREAK: f64 = 0.05;
/// So many of the emptiest nodes are offered to every object.
const EMPTIEST: usize = 3;

/// Loads are counted in objects of the mean size.
struct Loads<'a> {
    layout: &'a Layout,
    replicas: f64,
    of_nodes: NodeMap<f64>,
    of_copysets: Vec<f64>,
    penalty: f64,
}

/// A place in [`Layout::copysets`] for each item.
pub fn evenly(layout: &Layout, items: &[&Item]) -> Vec<usize> {
    let mean = items.iter().map(|item| item.size).sum::<f64>() / items.len() as f64;
    let replicas = items.iter().map(|item| item.holders.len() as f64).sum();
    let (of_nodes, of_copysets) = (NodeMap::default(), vec![0.0; layout.copysets.len()]);
    let mut loads = Loads { layout, replicas, of_nodes, of_copysets, penalty: FIRST_PENALTY };
    let largest_first = (0..items.len()).sorted_by(|&a, &b| items[b].size.total_cmp(&items[a].size)).collect_vec();
    let mut chosen = vec![None; items.len()];
    for pass in 0..PASSES {
        let fullness = |&node: &NodeIx| loads.of_nodes[node] / layout.parts[node];
        let emptiest =
            loads.members().k_smallest_by(EMPTIEST, |a, b| fullness(a).total_cmp(&fullness(b))).collect_vec();
        for &at in &largest_first {
            let (item, size) = (items[at], items[at].size / mean);
            chosen[at].into_iter().for_each(|copyset| loads.add(copyset, -size));
            let offers = item.holders.iter().chain(&emptiest).flat_map(|&node| &layout.copysets_of[node]).copied();
            let priced =
                chosen[at].into_iter().chain(offers).map(|copyset| (loads.price(item, size, copyset), copyset));
            let cheapest = priced.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |(_, copyset)| copyset);
            loads.add(cheapest, size);
            chosen[at] = Some(cheapest);
        }
        if pass >= 3 && loads.members().all(|node| loads.band(node, 1.0).excess(loads.of_nodes[node]) == 0.0) {
            break;
        }
        loads.penalty *= PENALTY_GROWTH;
    }
    chosen.into_iter().flatten().collect()
}

impl Loads<'_> {
    fn members(&self) -> impl Iterator<Item = NodeIx> {
        self.layout.parts.iter().filter(|(_, part)| **part > 0.0).map(|(node, _)| node)
    }

    fn band(&self, node: NodeIx, part_of_tolerance: f64) -> Band {
        Band::of_bytes(self.layout.parts[node] * self.replicas, TOLERANCE * part_of_tolerance)
    }

    fn add(&mut self, copyset: usize, size: f64) {
        self.of_copysets[copyset] += size;
        self.layout.copysets[copyset].iter().for_each(|&node| self.of_nodes[node] += size);
    }

    fn price(&self, item: &Item, size: f64, copyset: usize) -> f64 {
        let nodes = &self.layout.copysets[copyset];
        let unevenness = |&node: &NodeIx| {
            let (band, load) = (self.band(node, AIM), self.of_nodes[node]);
            // Dividing by the band's reach makes the penalty the same for few objects and for many.
            (band.excess(load + size).powi(2) - band.excess(load).powi(2)) / (band.high - band.share)
        };
        let mean_of_copysets = self.replicas / (nodes.len() * self.of_copysets.len()) as f64;
        let copies = arrivals(item, nodes).count() as f64 + TIE_BREAK * self.of_copysets[copyset] / mean_of_copysets;
        copies * size + self.penalty * nodes.iter().map(unevenness).sum::<f64>()
    }
}
