//! Copyset Replication (Cidon and others, 2013), as the ElasticCopyset paper describes it.

use rand::seq::{IndexedRandom, SliceRandom};

use super::Shape;
use crate::layout::{NodeIx, NodeMap, Nodes, Rng};

pub struct CopysetReplication {
    shape: Shape,
    copysets: Vec<Nodes>,
    by_node: NodeMap<Vec<usize>>,
}

impl CopysetReplication {
    /// Cuts random permutations of the nodes into copysets.
    pub fn new(shape: Shape, nodes: &[NodeIx], rng: &mut Rng) -> Self {
        let mut scheme = Self { shape, copysets: Vec::new(), by_node: NodeMap::default() };
        let mut order = nodes.to_vec();
        for _ in 0..shape.copysets_per_node() {
            order.shuffle(rng);
            order.chunks(shape.replicas).for_each(|members| scheme.add(members, nodes, rng));
        }
        scheme
    }

    pub fn copysets(&self) -> Vec<&[NodeIx]> {
        self.copysets.iter().map(|copyset| &copyset[..]).collect()
    }

    /// Makes new copysets of the node and random others. `nodes` already has it.
    pub fn join(&mut self, node: NodeIx, nodes: &[NodeIx], rng: &mut Rng) {
        (0..self.shape.copysets_per_node()).for_each(|_| self.add(&[node], nodes, rng));
    }

    /// Puts a random node in its place in each of its copysets. `nodes` no longer has it.
    pub fn leave(&mut self, node: NodeIx, nodes: &[NodeIx], rng: &mut Rng) {
        for index in std::mem::take(&mut self.by_node[node]) {
            self.copysets[index].retain(|member| *member != node);
            self.fill(index, nodes, rng);
        }
    }

    fn add(&mut self, members: &[NodeIx], nodes: &[NodeIx], rng: &mut Rng) {
        let index = self.copysets.len();
        for &member in members {
            self.by_node[member].push(index);
        }
        self.copysets.push(members.into());
        self.fill(index, nodes, rng);
    }

    fn fill(&mut self, index: usize, nodes: &[NodeIx], rng: &mut Rng) {
        while self.copysets[index].len() < self.shape.replicas.min(nodes.len()) {
            if let Some(&node) = nodes.choose(rng).filter(|node| !self.copysets[index].contains(node)) {
                self.copysets[index].push(node);
                self.by_node[node].push(index);
            }
        }
    }
}
