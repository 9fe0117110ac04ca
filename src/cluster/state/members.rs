//! The nodes of a pool and its rules for them. Pools that select the same nodes by the same rules share these.

use super::nodes::{Directory, Node};
use crate::{
    cluster::spec,
    model::{Member, NodeIx, NodeMap, Roster, Topology},
    proto::PoolSpec,
};

#[derive(Clone, Default)]
pub struct Members {
    pub roster: Roster,
    pub topology: Topology,
}

/// `domains` has each node's domain, in a pool with nested rules.
fn member(spec: &PoolSpec, domains: &NodeMap<u32>, node: &Node) -> Option<Member> {
    if spec::has_nested_rules(spec) { node.member_in(spec, domains[node.index()]) } else { node.member_of(spec) }
}

/// Whether two policies give a pool the same members, domains and rules, given the same history.
pub fn have_same_members(this: &PoolSpec, that: &PoolSpec) -> bool {
    this.failure_domain == that.failure_domain
        && this.at_most == that.at_most
        && this.node_selector == that.node_selector
        && this.strict_domains == that.strict_domains
        && spec::has_nested_rules(this) == spec::has_nested_rules(that)
}

impl Members {
    /// This reads every node.
    pub fn of(spec: &PoolSpec, domains: &NodeMap<u32>, nodes: &Directory) -> Self {
        let topology = Topology::new(spec::limits(spec).map(|(_, limit)| limit));
        let mut members = Self { roster: Roster::default(), topology };
        for node in nodes.iter() {
            members.follow(spec, domains, node.index(), Some(node));
        }
        members
    }

    /// Takes in a node as it is now, or that it is gone.
    pub fn follow(&mut self, spec: &PoolSpec, domains: &NodeMap<u32>, index: NodeIx, node: Option<&Node>) {
        self.roster.set(index, node.and_then(|node| member(spec, domains, node)));
        if let Some(node) = node {
            self.topology.set(index, spec::limits(spec).map(|(key, _)| node.value_number(key)));
        }
    }
}
