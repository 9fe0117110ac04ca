//! The mass-failure guard.
//!
//! Many nodes that fail together have usually met one fault, and come back together when it is mended. Rebuilding
//! their replicas would only add load, so while the guard holds, no node goes out and nothing is rebalanced.

use std::{collections::BTreeMap, fmt};

use itertools::Itertools;

use crate::{
    cluster::{
        error::quote,
        planning::labels,
        spec,
        state::{Node, Pool, State},
    },
    model::{NodeIx, Nodes},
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
    let lacks_data = |node: &&Node| state.nodes().tally(node.index()).missing > 0 && counts(state, node);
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
            let pools = state.pools().filter(|pool| pool.table().objects() > 0);
            pools.unique_by(|pool| pool.class()).find_map(|pool| failed_domain(state, pool, &failed))?
        }
    };
    Some(Guard { extent, any_silent, any_replaced })
}

/// A domain is guarded if it has several nodes, unless it is of an inner label of nested rules, such as a host. Any
/// other is guarded only if its pool cannot do without it, or no node would ever go out of a pool whose domain is the
/// host.
fn failed_domain(state: &State, pool: &Pool, failed: &[&Node]) -> Option<Extent> {
    let outermost = labels::outermost(state, pool.spec())?;
    let is_failed = |node: NodeIx| failed.binary_search_by_key(&node, |node| node.index()).is_ok();
    let members = || state.nodes().iter().filter(|node| pool.roster().get(node.index()).is_some());
    let mut survivors = Nodes::new();
    pool.topology().extend(
        &mut survivors,
        members().map(Node::index).filter(|&node| !is_failed(node)),
        pool.policy().replicas,
    );
    let needed = survivors.len() < pool.policy().replicas;
    spec::limits(pool.spec()).find_map(|(label, _)| {
        let mut by_value = BTreeMap::<_, (usize, usize)>::new();
        for (node, value) in members().filter_map(|node| Some((node, node.label(label)?))) {
            let (all, down) = by_value.entry(value).or_default();
            (*all, *down) = (*all + 1, *down + usize::from(is_failed(node.index())));
        }
        let (value, _) = by_value
            .into_iter()
            .find(|&(_, (all, down))| down == all && (needed || (all > 1 && label == outermost)))?;
        Some(Extent::Domain { label: label.to_owned(), value: value.to_owned() })
    })
}
