//! The mass-failure guard.
//!
//! Many nodes that fail together have usually met one fault, and come back together when it is mended. Rebuilding
//! their replicas would only add load, so while the guard holds, no node goes out and nothing is rebalanced.

use std::{collections::BTreeMap, fmt};

use crate::{
    cluster::{
        error::quote,
        state::{Node, Pool, State},
    },
    proto::NodeState,
};

/// Why the guard holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Guard {
    extent: Extent,
    any_silent: bool,
    pub any_replaced: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Extent {
    Quarter { failed: usize, of: usize },
    Domain { label: String, value: String },
}

impl fmt::Display for Guard {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (many, one) = match (self.any_silent, self.any_replaced) {
            (_, false) => ("are silent", "is silent"),
            (false, true) => ("have come back without their data", "has come back without its data"),
            (true, true) => ("are silent or without their data", "is silent or without its data"),
        };
        match &self.extent {
            Extent::Quarter { failed, of } => write!(formatter, "{failed} of {of} nodes {many}"),
            Extent::Domain { label, value } => {
                write!(formatter, "every node with {} = {} {one}", quote(label), quote(value))
            }
        }
    }
}

/// Whether the cluster still relies on a node.
fn counts(state: &State, node: &Node) -> bool {
    matches!(state.nodes().state(node), NodeState::Active | NodeState::Draining)
}

/// The nodes that are on their way out.
pub fn silent_nodes(state: &State) -> Vec<&Node> {
    let is_silent = |node: &&Node| node.record.down && node.record.maintenance.is_none() && counts(state, node);
    state.nodes().iter().filter(is_silent).collect()
}

/// The nodes that have a new disk, and replicas on the old one that are not rebuilt yet.
pub fn replaced_nodes(state: &State) -> Vec<&Node> {
    let lacks_data = |node: &&Node| state.nodes().tally(node.index()).unconfirmed > 0 && counts(state, node);
    state.nodes().iter().filter(|node| node.record.storage_replaced).filter(lacks_data).collect()
}

pub fn assess(state: &State) -> Option<Guard> {
    let (mut failed, mut replaced) = (silent_nodes(state), replaced_nodes(state));
    // One new disk is routine, however small the cluster is.
    if replaced.len() < 2 {
        replaced.clear();
    }
    let (any_silent, any_replaced) = (!failed.is_empty(), !replaced.is_empty());
    failed.extend(replaced);
    failed.sort_by_key(|node| node.index());
    failed.dedup_by_key(|node| node.index());
    if failed.is_empty() {
        return None;
    }
    let of = state.nodes().iter().filter(|node| counts(state, node)).count();
    let extent = match failed.len() * 4 > of {
        true => Extent::Quarter { failed: failed.len(), of },
        false => {
            state.pools().filter(|pool| pool.table().objects() > 0).find_map(|pool| failed_domain(pool, &failed))?
        }
    };
    Some(Guard { extent, any_silent, any_replaced })
}

/// A domain of one node is guarded only if its pool cannot do without it. Otherwise
/// no node would ever go out of a pool whose failure domain is the host.
fn failed_domain(pool: &Pool, failed: &[&Node]) -> Option<Extent> {
    let mut by_domain = BTreeMap::new();
    for node in failed.iter().filter(|node| pool.roster().get(node.index()).is_some()) {
        by_domain.entry(node.domain(pool.spec())).or_insert((0, *node)).0 += 1;
    }
    by_domain.retain(|&domain, (count, _)| *count == pool.roster().nodes_in(domain).len());
    let needed = pool.roster().domain_count() - by_domain.len() < pool.policy().replicas;
    let mut guarded = by_domain.values().filter(|(count, _)| *count > 1 || needed);
    let value = guarded.find_map(|(_, node)| node.domain_label(pool.spec()))?;
    Some(Extent::Domain { label: pool.spec().failure_domain.clone(), value: value.to_owned() })
}
