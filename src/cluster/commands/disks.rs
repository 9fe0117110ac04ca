//! Has a node whose disk is far fuller than its peers' shed data, whatever the sizes of its objects say.
//!
//! The node's weight is scaled down until the disks would be level, and up again once it is far the emptier.

use std::collections::BTreeMap;

use crate::{
    balance,
    cluster::state::{Node, State},
    model::{NodeIx, Shares},
};

/// How much fuller than its peers a disk must be, as a fraction of its capacity, and how much emptier for the way back.
const FULLER: f64 = 0.15;
const EMPTIER: f64 = 0.1;
/// A node that has shed data sheds more while it is this much fuller.
const STILL_FULLER: f64 = 0.07;
const LEAST_FACTOR: f64 = 0.001;
/// A node is judged only while its load is this near its share. Until then the balancer has yet to catch up.
const NEAR_SHARE: f64 = 0.15;

/// A node's disk, as it would be with the node at its share.
#[derive(Clone, Copy)]
struct Disk {
    node: NodeIx,
    used: f64,
    capacity: f64,
    weight: f64,
}

/// The nodes whose weight factor should change, each with the new one.
/// `usage` gives the used bytes and the capacity of a node that has reported them.
pub fn weight_factors(state: &State, usage: impl Fn(&Node) -> Option<(u64, u64)>) -> BTreeMap<NodeIx, f64> {
    let fractions = || state.nodes().iter().filter_map(&usage).map(|(used, capacity)| used as f64 / capacity as f64);
    if fractions().fold(0.0, f64::max) - fractions().fold(1.0, f64::min) < EMPTIER {
        return BTreeMap::new();
    }
    let (pools, total) = (state.loaded_pools(), state.load().total());
    let targets = balance::targets(&pools, state.load());
    let disk = |node: &Node| {
        let (used, capacity) = usage(node).filter(|_| node.is_serving())?;
        let share = targets.load[node.index()] * total.replicas as f64;
        let load = state.load().of(node.index()).in_units_of(total.mean_size());
        let is_level = (load - share).abs() <= share * NEAR_SHARE + 1.0;
        // An empty node says nothing of how full its share would make it, and is taken as it is.
        let used = used as f64 * if load >= 1.0 && share >= 1.0 { share / load } else { 1.0 };
        is_level.then_some(Disk { node: node.index(), used, capacity: capacity as f64, weight: node.weight() })
    };
    let mut factors = BTreeMap::new();
    for pool in itertools::Itertools::unique_by(pools.iter(), |pool| pool.class) {
        // Peers are those that could take the node's data: in a domain that holds every object, only its own.
        let (shares, mut peers) = (Shares::new(pool.roster, pool.replicas), BTreeMap::<_, Vec<Disk>>::new());
        for (node, member) in pool.roster.iter() {
            let domain = shares.capped().find(|&domain| domain == member.domain);
            peers.entry(domain).or_default().extend(state.nodes().get(node).and_then(disk));
        }
        for disks in peers.values().filter(|disks| disks.len() > 1) {
            let sum = |part: fn(&Disk) -> f64| disks.iter().map(part).sum::<f64>();
            let all = Disk {
                used: sum(|disk| disk.used),
                capacity: sum(|disk| disk.capacity),
                weight: sum(|disk| disk.weight),
                ..disks[0]
            };
            let changes = disks
                .iter()
                .filter_map(|disk| Some((disk.node, new_factor(state.nodes().get(disk.node)?, disk, &all)?)));
            changes.for_each(|(node, factor)| _ = factors.entry(node).or_insert(factor));
        }
    }
    factors
}

/// `all` is the sum over the node and its peers.
fn new_factor(node: &Node, disk: &Disk, all: &Disk) -> Option<f64> {
    let (own, old) = (disk.used / disk.capacity, node.weight_factor());
    let of_peers = (all.used - disk.used) / (all.capacity - disk.capacity);
    if own - of_peers < if old == 1.0 { FULLER } else { STILL_FULLER } && (of_peers - own < EMPTIER || old == 1.0) {
        return None;
    }
    // The part of the data that would leave it as full as the mean, and the weight that earns that part.
    let part = (disk.weight / all.weight * (all.used / all.capacity) / own.max(f64::MIN_POSITIVE)).min(0.99);
    let weight = part / (1.0 - part) * (all.weight - disk.weight);
    // An empty disk gives no measure, so the way back is taken in steps.
    let new = (old * (weight / disk.weight).min(4.0)).clamp(LEAST_FACTOR, 1.0);
    (new != old).then_some(new)
}
