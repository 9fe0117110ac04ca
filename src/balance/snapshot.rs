//! The node sets that hold a pool's data, and those that its layout offers.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    layout::{CopysetId, NodeSets},
    model::{NodeIx, Nodes, Roster, Topology},
};

/// Objects that have the same holders and about the same size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Batch {
    /// The caller's name for them. It comes back in each flow.
    pub cohort: u32,
    /// The copyset that they belong to on paper.
    pub home: CopysetId,
    /// Of each, in replicas of the cluster's mean size.
    pub weight: f64,
    pub objects: u32,
}

/// Whether objects may be moved, or must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mobility {
    /// They are on their way to this node set, or have no source.
    Fixed,
    Free,
    /// A holder may not stay, or there are too many.
    MustLeave,
}

/// A pool's members, which pools of one class share.
#[derive(Debug)]
pub struct Members {
    pub roster: Roster,
    pub topology: Topology,
}

#[derive(Debug, Default)]
pub(super) struct Contents {
    pub copyset: Option<CopysetId>,
    /// How many of the layout's copysets have these nodes.
    pub copysets: u64,
    pub batches: Vec<Batch>,
    pub fixed: u64,
    /// The most pressing among the batches.
    pub mobility: Option<Mobility>,
}

/// One pool.
#[derive(Debug)]
pub struct Snapshot {
    pub(super) index: u32,
    pub(super) node_sets: NodeSets,
    pub(super) slack: usize,
    pub(super) members: Arc<Members>,
    /// By sorted nodes and the replicas wanted. The order makes a search independent of how the objects came.
    pub(super) sets: BTreeMap<(Nodes, u8), Contents>,
}

impl Snapshot {
    pub fn new(index: u32, node_sets: NodeSets, slack: usize, roster: &Roster, topology: &Topology) -> Self {
        let members = Arc::new(Members { roster: roster.clone(), topology: topology.clone() });
        Self { index, node_sets, slack, members, sets: BTreeMap::new() }
    }

    /// An empty snapshot of another pool of the same class.
    pub fn sibling(&self, index: u32, node_sets: NodeSets, slack: usize) -> Self {
        Self { index, node_sets, slack, members: self.members.clone(), sets: BTreeMap::new() }
    }

    /// Offers a copyset of the layout, for objects that want as many replicas as it has nodes.
    pub fn add_copyset(&mut self, id: CopysetId, nodes: &[NodeIx]) {
        let contents = self.entry(nodes, nodes.len());
        contents.copyset.get_or_insert(id);
        contents.copysets += 1;
    }

    pub fn add_objects(&mut self, nodes: &[NodeIx], wanted: usize, mobility: Mobility, batch: Batch) {
        let contents = self.entry(nodes, wanted);
        if mobility == Mobility::Fixed {
            contents.fixed += u64::from(batch.objects);
        } else {
            contents.batches.push(batch);
            contents.mobility = contents.mobility.max(Some(mobility));
        }
    }

    fn entry(&mut self, nodes: &[NodeIx], wanted: usize) -> &mut Contents {
        let mut nodes = Nodes::from_slice(nodes);
        nodes.sort_unstable();
        self.sets.entry((nodes, wanted as u8)).or_default()
    }
}
