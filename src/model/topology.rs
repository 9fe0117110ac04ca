//! Which nodes may hold replicas of one object.

use super::{
    nodes::{NodeIx, NodeMap, Nodes},
    roster::Roster,
};

/// Rules such as "at most 2 in a zone, at most 1 on a host". It knows every node, also those outside the pool.
#[derive(Clone, Debug, Default)]
pub struct Topology {
    rules: Vec<Rule>,
}

#[derive(Clone, Debug)]
struct Rule {
    limit: usize,
    /// Nodes with the same value of the rule's label have the same number.
    values: NodeMap<u32>,
}

impl Topology {
    pub fn new(limits: impl IntoIterator<Item = usize>) -> Self {
        Self { rules: limits.into_iter().map(|limit| Rule { limit, values: NodeMap::default() }).collect() }
    }

    /// One replica for each of the roster's domains.
    pub fn of_domains(roster: &Roster) -> Self {
        let mut topology = Self::new([1]);
        roster.iter().for_each(|(node, member)| topology.set(node, [member.domain.0]));
        topology
    }

    /// Gives a node its value for each rule, in order.
    pub fn set(&mut self, node: NodeIx, values: impl IntoIterator<Item = u32>) {
        self.rules.iter_mut().zip(values).for_each(|(rule, value)| rule.values[node] = value);
    }

    /// Whether a node may hold a replica beside the others.
    pub fn admits(&self, others: &[NodeIx], node: NodeIx) -> bool {
        let has_room =
            |rule: &Rule| others.iter().filter(|&&other| rule.values[other] == rule.values[node]).count() < rule.limit;
        !others.contains(&node) && self.rules.iter().all(has_room)
    }

    pub fn allows(&self, nodes: &[NodeIx]) -> bool {
        (1..nodes.len()).all(|at| self.admits(&nodes[..at], nodes[at]))
    }

    /// Adds each candidate in turn that may join, until there are `limit` nodes.
    pub fn extend(&self, nodes: &mut Nodes, candidates: impl IntoIterator<Item = NodeIx>, limit: usize) {
        for node in candidates {
            if nodes.len() < limit && self.admits(nodes, node) {
                nodes.push(node);
            }
        }
    }
}
