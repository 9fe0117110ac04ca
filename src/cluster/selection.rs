//! Picks single nodes for an object, where its pool's layout has none to offer.

use std::collections::BTreeMap;

use super::{
    error::quote,
    state::{Directory, Node, Pool, State},
};
use crate::model::{Fullness, NodeIx, Nodes, Shares};

/// With more domains than this, nodes are drawn from the whole pool and not domain by domain.
const FEW_DOMAINS: usize = 16;
/// The part of its tolerance up to which a node is filled while others have room.
const FILLED_TO: f64 = 0.8;

/// How full the nodes of one pool are.
pub struct Gauges<'a> {
    pool: &'a Pool,
    shares: Shares,
    fullness: Fullness<'a>,
}

impl<'a> Gauges<'a> {
    pub fn new(pool: &'a Pool, fullness: Fullness<'a>) -> Self {
        Self { pool, shares: Shares::new(pool.roster(), pool.policy().replicas), fullness }
    }

    fn share(&self, node: NodeIx) -> f64 {
        self.pool.roster().get(node).map_or(0.0, |member| self.shares.of(member))
    }

    /// Whether the node stays near its share with one more object, in the pool and over all pools.
    pub fn fits(&self, node: NodeIx, size: Option<u64>) -> bool {
        // Shares grow as the missing replicas are made, which counts when a pool gets more of them.
        let (held, wanted) =
            (self.pool.load().total().replicas, self.pool.table().objects() * self.pool.policy().replicas as u64);
        let growth = wanted.saturating_sub(held).min(self.pool.cohorts().totals().short) as f64 / held.max(1) as f64;
        let mut measures = self.fullness.surpluses(node, self.share(node)).into_iter().zip(self.fullness.weights(size));
        measures.all(|((surplus, due), weight)| {
            let surplus = surplus - due * growth;
            surplus < 0.0 || surplus + weight <= due * (1.0 + growth) * self.pool.tolerance() * FILLED_TO
        })
    }

    /// Less for a node that is emptier for its size.
    pub fn order(&self, node: NodeIx) -> i64 {
        let share = self.share(node).max(f64::MIN_POSITIVE);
        ((self.fullness.surplus(node, share) + 0.5) / share * 1_024.0) as i64
    }

    /// The node that is furthest below its share of primaries.
    pub fn best_primary(&self, nodes: &[NodeIx]) -> Option<NodeIx> {
        let replicas = self.pool.policy().replicas as f64;
        let surplus = |node: NodeIx| self.fullness.surplus_primaries(node, self.share(node) / replicas);
        nodes.iter().map(|&node| (surplus(node), node)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, node)| node)
    }
}

/// The members of a pool, entered at a place that `seed` picks.
pub struct Candidates<'a> {
    pub pool: &'a Pool,
    pub nodes: &'a Directory,
    pub seed: u32,
}

impl Candidates<'_> {
    /// Up to `count` members of each domain, or of the pool, that may join `others` and pass the test.
    pub fn sample(&self, others: &[NodeIx], count: usize, test: &dyn Fn(NodeIx) -> bool) -> Vec<NodeIx> {
        let (roster, seed) = (self.pool.roster(), self.seed.wrapping_mul(0x9e37_79b9));
        let suits =
            |node: &NodeIx| roster.get(*node).is_some() && self.pool.topology().admits(others, *node) && test(*node);
        let mut found = Vec::new();
        if roster.domain_count() <= FEW_DOMAINS {
            let is_taken =
                |domain| others.iter().filter_map(|&node| roster.get(node)).any(|member| member.domain == domain);
            for (domain, _) in roster.domains().filter(|&(domain, _)| !is_taken(domain) && roster.has_healthy(domain)) {
                let (nodes, first) = (roster.nodes_in(domain), self.nodes.index_at(seed));
                found.extend(nodes.range(first..).chain(nodes.range(..first)).copied().filter(suits).take(count));
            }
        }
        // Under nested rules, a layout's domains are stricter than the topology.
        if found.is_empty() && (roster.domain_count() > FEW_DOMAINS || self.pool.has_stored_domains()) {
            found.extend(self.nodes.iter_rotated(seed).map(Node::index).filter(suits).take(count));
        }
        found
    }

    /// Adds the emptiest nodes that take new objects, until there are `wanted` or no other may join.
    pub fn complete(&self, nodes: &mut Nodes, wanted: usize, gauges: &Gauges<'_>) {
        while nodes.len() < wanted
            && let sample = self.sample(nodes, 8, &|node| self.pool.roster().accepts(node))
            && let Some(node) = sample.into_iter().min_by_key(|&node| gauges.order(node))
        {
            nodes.push(node);
        }
    }
}

/// How many replicas a new object could get, if the nodes for which `is_stopped` holds took none.
fn placeable(pool: &Pool, is_stopped: impl Fn(NodeIx) -> bool) -> usize {
    let (mut nodes, wanted) = (Nodes::new(), pool.policy().replicas);
    for (node, _) in pool.roster().iter().filter(|&(node, member)| member.accepts && !is_stopped(node)) {
        pool.topology().extend(&mut nodes, [node], wanted);
        if nodes.len() == wanted {
            break;
        }
    }
    nodes.len()
}

/// Says of each pool that refuses new objects, or `verb` do so without some nodes, why it does.
pub fn starved_pools(state: &State, is_stopped: impl Fn(NodeIx) -> bool, verb: &str) -> Vec<String> {
    let mut by_class = BTreeMap::new();
    let starved = state.pools().filter_map(|pool| {
        let (spec, places) = (pool.spec(), *by_class.entry(pool.class()).or_insert_with(|| placeable(pool, &is_stopped)));
        let least = if spec.min_replicas == 0 { spec.replicas } else { spec.min_replicas } as usize;
        // A pool that has too few domains, healthy or not, has a problem of its own.
        (places < least && pool.roster().domain_count() >= least).then(|| {
            let remedy = if places >= pool.redundancy().needed() { format!("; with `--min-replicas {places}` it places them and completes them later") } else { String::new() };
            format!("pool {} {verb} refuse new objects, as only {places} of their {} {}s have a node that takes data{remedy}", quote(pool.name()), spec.replicas, pool.redundancy().noun())
        })
    });
    starved.collect()
}
