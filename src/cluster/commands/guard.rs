//! The mass-failure guard.
//!
//! Many nodes that fail together have usually met one fault, and come back together when it is mended. Rebuilding their
//! replicas would only add load. So the guard *holds* them: they do not go out, and their pools are not rebalanced.
//! Every other repair goes on.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use itertools::Itertools;

use crate::{
    cluster::{
        error::{clip, quote, some_names},
        planning::labels,
        spec,
        state::{LEVELS, Node, Pool, State},
    },
    model::{NodeIx, Nodes},
    proto::NodeState,
};

/// The last of [`LEVELS`] that is held when all of it fails.
const NARROWEST_HELD_LEVEL: &str = "rack";
/// What people call the label for one machine.
const HOST_LABELS: [&str; 6] = ["host", "hostname", "kubernetes.io/hostname", "machine", "node", "server"];

/// How a node has failed, as far as the guard is concerned.
#[derive(Clone, Copy, PartialEq)]
pub enum Failure {
    /// It has missed heartbeats, and is not down yet. Nodes that fail together are found down some seconds apart.
    Late,
    Silent,
    /// It has a new disk, and replicas on the old one that are not rebuilt yet.
    Emptied,
}

/// All that the guard holds. The default holds nothing.
#[derive(Clone, Default)]
pub struct Guard {
    pub holds: Vec<Hold>,
    /// Each held node, with the pools that it is held for. An empty list means all.
    nodes: BTreeMap<NodeIx, Vec<u32>>,
    /// The pools that some node is held for.
    pub pools: BTreeSet<u32>,
}

/// Some nodes that are held for one reason.
#[derive(Clone, Debug, PartialEq)]
pub struct Hold {
    extent: Extent,
    /// The ids of its nodes, in words.
    names: String,
    any_silent: bool,
    pub any_emptied: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Extent {
    /// Such as "zone d".
    Domain(String),
    Quarter {
        pool: String,
        failed: usize,
        of: usize,
    },
    /// The pool has too few failure domains without these, which are in words.
    Indispensable {
        pool: String,
        domains: String,
    },
}

impl fmt::Display for Hold {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (many, one) = match (self.any_silent, self.any_emptied) {
            (_, false) => ("are silent", "is silent"),
            (false, true) => ("have come back without their data", "has come back without its data"),
            (true, true) => ("are silent or without their data", "is silent or without its data"),
        };
        match &self.extent {
            Extent::Domain(domain) => write!(formatter, "every node of {domain} {one}"),
            Extent::Quarter { pool, failed, of } => {
                write!(formatter, "{failed} of {of} nodes {many} in pool {pool}: {}", self.names)
            }
            Extent::Indispensable { pool, domains } => {
                write!(formatter, "pool {pool} cannot do without {domains}, which {one}")
            }
        }
    }
}

/// Whether the cluster still relies on a node.
pub fn counts(state: &State, node: &Node) -> bool {
    matches!(state.nodes().state(node), NodeState::Active | NodeState::Draining)
}

/// The nodes that have a new disk, and replicas on the old one that are not rebuilt yet.
pub fn replaced_nodes(state: &State) -> Vec<&Node> {
    let lacks_data = |node: &&Node| state.nodes().tally(node.index()).missing > 0 && counts(state, node);
    state.nodes().exceptional().filter(|node| node.record.storage_replaced).filter(lacks_data).collect()
}

/// What tells a node's machine from all others. A node without a label for that is a machine of its own.
fn host(node: &Node) -> Result<(&[u32], &str), NodeIx> {
    let name = HOST_LABELS.iter().find_map(|label| node.label(label)).ok_or(node.index())?;
    Ok((&node.location, name))
}

fn are_one_host(nodes: &[&Node]) -> bool {
    nodes.iter().map(|node| host(node)).all_equal()
}

/// Such as "zone d".
fn domain_name(label: &str, value: &str) -> String {
    format!("{} {}", clip(label, 253).escape_debug(), clip(value, 253).escape_debug())
}

impl Guard {
    /// `silent` has the nodes that are late or silent, and that no maintenance grant covers.
    pub fn assess(state: &State, silent: BTreeMap<NodeIx, Failure>) -> Self {
        let mut failures = silent;
        // One new disk is routine, however small the cluster is.
        if let replaced @ [_, _, ..] = &replaced_nodes(state)[..] {
            for node in replaced.iter().filter(|node| node.is_live()) {
                failures.insert(node.index(), Failure::Emptied);
            }
        }
        if failures.values().all(|&failure| failure == Failure::Late) {
            return Self::default();
        }
        let mut pools = state.pools().filter(|pool| pool.table().objects() > 0).collect_vec();
        if pools.is_empty() {
            pools = state.pools().collect();
        }
        let classes = pools.into_iter().into_group_map_by(|pool| pool.class()).into_values();
        let classes = classes.sorted_by_key(|pools| pools[0].index()).collect_vec();
        let failed = state.nodes().at(failures.keys().copied()).collect_vec();
        let mut assessment = Assessment { state, failures, failed, guard: Self::default() };
        assessment.hold_whole_domains(&classes);
        assessment.hold_for_pools(&classes);
        assessment.guard
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeIx> {
        self.nodes.keys().copied()
    }

    /// If a node is held, the pools that it is held for. An empty list means all.
    pub fn pools_holding(&self, node: NodeIx) -> Option<&[u32]> {
        self.nodes.get(&node).map(Vec::as_slice)
    }
}

struct Assessment<'a> {
    state: &'a State,
    failures: BTreeMap<NodeIx, Failure>,
    failed: Vec<&'a Node>,
    guard: Guard,
}

impl<'a> Assessment<'a> {
    /// Returns false, and holds nothing, if the nodes are only late so far.
    fn note_hold(&mut self, extent: Extent, nodes: &[&Node]) -> bool {
        let any = |failure| nodes.iter().any(|node| self.failures[&node.index()] == failure);
        let (any_silent, any_emptied) = (any(Failure::Silent), any(Failure::Emptied));
        if !any_silent && !any_emptied {
            return false;
        }
        // A hold of nodes that are held already needs no words of its own.
        if nodes.iter().any(|node| !self.guard.nodes.contains_key(&node.index())) {
            let names = some_names(nodes.iter().map(|node| node.id()));
            self.guard.holds.push(Hold { extent, names, any_silent, any_emptied });
        }
        true
    }

    /// Holds each rack, zone or the like of which every node has failed, unless it is a single host.
    fn hold_whole_domains(&mut self, classes: &[Vec<&'a Pool>]) {
        let levels = LEVELS.into_iter().take_while_inclusive(|&level| level != NARROWEST_HELD_LEVEL);
        let rules = classes.iter().map(|pools| pools[0].spec()).unique_by(|spec| spec::limits(spec).collect_vec());
        let own_labels = rules.filter_map(|spec| labels::outermost(self.state, spec));
        let labels = levels.chain(own_labels.filter(|label| !HOST_LABELS.contains(label))).unique().collect_vec();
        for label in labels {
            for (value, nodes) in self.failed_domains(label) {
                if !are_one_host(&nodes) && self.note_hold(Extent::Domain(domain_name(label, value)), &nodes) {
                    self.guard.nodes.extend(nodes.iter().map(|node| (node.index(), Vec::new())));
                }
            }
        }
    }

    /// The values of a label whose nodes have all failed. A value belongs to its parent: r1 in two zones is two racks.
    fn failed_domains(&self, label: &str) -> Vec<(&'a str, Vec<&'a Node>)> {
        let outer_levels = LEVELS.iter().position(|&level| level == label).unwrap_or(0);
        let domain_of = |node: &'a Node| Some((&node.location[..outer_levels], node.label(label)?));
        let mut domains = BTreeMap::<_, Vec<&Node>>::new();
        for &node in &self.failed {
            if let Some(domain) = domain_of(node) {
                domains.entry(domain).or_default().push(node);
            }
        }
        let is_healthy = |node: &&Node| !self.failures.contains_key(&node.index()) && counts(self.state, node);
        let mut healthy = self.state.nodes().iter().filter(is_healthy).filter_map(domain_of);
        while !domains.is_empty()
            && let Some(domain) = healthy.next()
        {
            domains.remove(&domain);
        }
        domains.into_iter().map(|((_, value), nodes)| (value, nodes)).collect()
    }

    /// Holds what single pools need held, and notes every pool that some node is held for.
    fn hold_for_pools(&mut self, classes: &[Vec<&'a Pool>]) {
        let held_for_all: BTreeSet<_> = self.guard.nodes().collect();
        let draining = self.state.nodes().exceptional().filter(|node| node.record.draining && counts(self.state, node));
        let draining = draining.collect_vec();
        let mut unheld_somewhere = BTreeSet::new();
        for pools in classes {
            let pool = pools[0];
            let belongs = |node: &&Node| {
                pool.roster().get(node.index()).is_some()
                    || (node.record.draining && spec::selects(pool.spec(), &node.spec))
            };
            let failed = self.failed.iter().copied().filter(belongs).collect_vec();
            let of = pool.roster().len() + draining.iter().copied().filter(belongs).count();
            let held =
                self.needed_hold(pool, &failed, of).filter(|(extent, nodes)| self.note_hold(extent.clone(), nodes));
            let held: BTreeSet<_> = held.into_iter().flat_map(|(_, nodes)| nodes).map(Node::index).collect();
            let indices = pools.iter().map(|pool| pool.index());
            if !held.is_empty() || failed.iter().any(|node| held_for_all.contains(&node.index())) {
                self.guard.pools.extend(indices.clone());
            }
            for node in failed.iter().map(|node| node.index()).filter(|node| !held_for_all.contains(node)) {
                if held.contains(&node) {
                    self.guard.nodes.entry(node).or_default().extend(indices.clone());
                } else {
                    unheld_somewhere.insert(node);
                }
            }
        }
        for (node, pools) in &mut self.guard.nodes {
            if unheld_somewhere.contains(node) { pools.sort_unstable() } else { pools.clear() }
        }
    }

    /// Those of a pool's `failed` nodes, out of so many, that it needs held.
    fn needed_hold(&self, pool: &Pool, failed: &[&'a Node], of: usize) -> Option<(Extent, Vec<&'a Node>)> {
        if failed.len() * 4 > of && !are_one_host(failed) {
            return Some((Extent::Quarter { pool: quote(pool.name()), failed: failed.len(), of }, failed.to_vec()));
        }
        let (roster, replicas) = (pool.roster(), pool.policy().replicas);
        let members = failed.iter().filter_map(|&node| Some((roster.get(node.index())?.domain, node)));
        let mut by_domain = members.into_group_map();
        by_domain.retain(|&domain, nodes| nodes.len() == roster.nodes_in(domain).len());
        if by_domain.is_empty() || roster.domain_count() - by_domain.len() >= replicas {
            return None;
        }
        // Under nested rules, the nodes that are left may be split anew.
        let mut survivors = Nodes::new();
        let healthy = roster.iter().map(|(node, _)| node).filter(|node| !self.failures.contains_key(node));
        pool.topology().extend(&mut survivors, healthy, replicas);
        if survivors.len() == replicas {
            return None;
        }
        let nodes = by_domain.into_values().flatten().sorted_by_key(|node| node.index()).collect_vec();
        let strictest = spec::limits(pool.spec()).min_by_key(|&(_, limit)| limit).map_or("", |(label, _)| label);
        let name = |node: &&Node| match node.label(strictest) {
            Some(value) => domain_name(strictest, value),
            None => format!("node {}", quote(node.id())),
        };
        let domains = nodes.iter().map(name).unique().take(replicas).join(" and ");
        Some((Extent::Indispensable { pool: quote(pool.name()), domains }, nodes))
    }
}
