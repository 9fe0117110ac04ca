//! A table as it will be once the edits being worked out are applied.

use std::collections::BTreeMap;

use crate::layout::{CopysetId, Edit, NodeIx, NodeMap, Nodes, Table};

pub struct EditedBlocks<'a> {
    pub table: &'a Table,
    changed: BTreeMap<CopysetId, Nodes>,
    gained: NodeMap<i64>,
}

impl<'a> EditedBlocks<'a> {
    pub fn new(table: &'a Table) -> Self {
        Self { table, changed: BTreeMap::new(), gained: NodeMap::default() }
    }

    pub fn nodes(&self, id: CopysetId) -> &[NodeIx] {
        self.changed.get(&id).map_or(self.table.nodes(id), |nodes| nodes)
    }

    pub fn objects(&self, id: CopysetId) -> u32 {
        self.table.get(id).map_or(0, |copyset| copyset.objects)
    }

    pub fn load(&self, node: NodeIx) -> u64 {
        self.table.load(node).saturating_add_signed(self.gained[node])
    }

    /// No nodes retire the copyset.
    pub fn set(&mut self, id: CopysetId, nodes: Nodes) {
        let objects = i64::from(self.objects(id));
        Nodes::from_slice(self.nodes(id)).into_iter().for_each(|node| self.gained[node] -= objects);
        nodes.iter().for_each(|&node| self.gained[node] += objects);
        self.changed.insert(id, nodes);
    }

    pub fn into_edits(self) -> Vec<Edit> {
        let is_same = |id, nodes: &Nodes| {
            let old = self.table.nodes(id);
            old.len() == nodes.len() && nodes.iter().all(|node| old.contains(node))
        };
        self.changed
            .into_iter()
            .filter(|(id, nodes)| !is_same(*id, nodes))
            .map(|(id, nodes)| Edit::set(id, nodes))
            .collect()
    }
}

/// A block without one of its nodes.
pub fn without(nodes: &[NodeIx], node: NodeIx) -> Nodes {
    nodes.iter().copied().filter(|&other| other != node).collect()
}
