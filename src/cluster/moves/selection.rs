//! Picks single nodes for an object, where its pool's layout has none to offer.

use std::collections::BTreeMap;

use crate::{
    cluster::{
        error::quote,
        planning::gauges::Gauges,
        state::{Directory, Node, Pool, State},
    },
    model::{NodeIx, Nodes},
};

/// With more domains than this, nodes are drawn from the whole pool and not domain by domain.
const FEW_DOMAINS: usize = 16;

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

    /// Adds the emptiest nodes that take new objects and are not avoided, until there are `wanted` or no other may join.
    pub fn complete(&self, nodes: &mut Nodes, wanted: usize, avoided: &[NodeIx], gauges: &Gauges<'_>) {
        while nodes.len() < wanted
            && let sample = self.sample(nodes, 8, &|node| self.pool.roster().accepts(node) && !avoided.contains(&node))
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
