//! The table as it will be, so that only real differences become edits.

use std::collections::BTreeMap;

use crate::layout::{CopysetId, Edit, NodeIx, Nodes, Table};

pub struct EditedTable<'a> {
    pub table: &'a Table,
    copysets: BTreeMap<CopysetId, Nodes>,
    planner_states: BTreeMap<u32, Vec<u64>>,
}

impl<'a> EditedTable<'a> {
    pub fn new(table: &'a Table) -> Self {
        Self { table, copysets: BTreeMap::new(), planner_states: BTreeMap::new() }
    }

    pub fn nodes(&self, id: CopysetId) -> &[NodeIx] {
        self.copysets.get(&id).map_or_else(|| self.table.nodes(id), Nodes::as_slice)
    }

    pub fn open(&self) -> impl Iterator<Item = (CopysetId, &[NodeIx])> {
        let kept = self.table.open().filter(|(id, _)| !self.copysets.contains_key(id));
        let written = self.copysets.iter().filter(|(_, nodes)| !nodes.is_empty());
        kept.map(|(id, copyset)| (id, &copyset.nodes[..])).chain(written.map(|(&id, nodes)| (id, &nodes[..])))
    }

    pub fn open_count(&self) -> usize {
        let opened = self.copysets.keys().filter(|&&id| self.table.nodes(id).is_empty()).count();
        self.table.open_count() + opened - self.copysets.values().filter(|nodes| nodes.is_empty()).count()
    }

    /// The copysets that differ from the table's.
    pub fn edited(&self) -> Vec<CopysetId> {
        self.copysets.keys().copied().collect()
    }

    /// Whether no copyset differs from the table's.
    pub fn is_unchanged(&self) -> bool {
        self.copysets.is_empty()
    }

    pub fn set(&mut self, id: CopysetId, nodes: Nodes) {
        if self.table.nodes(id) == &nodes[..] {
            self.copysets.remove(&id);
        } else {
            self.copysets.insert(id, nodes);
        }
    }

    pub fn retire(&mut self, id: CopysetId) {
        self.set(id, Nodes::new());
    }

    pub fn planner_state(&mut self, key: u32, values: Vec<u64>) {
        self.planner_states.insert(key, values);
    }

    pub fn into_edits(self) -> Vec<Edit> {
        let planner_states =
            self.planner_states.into_iter().filter(|(key, values)| self.table.planner_state(*key) != values);
        let copysets = self.copysets.into_iter().map(|(id, nodes)| Edit::Set { id, nodes, replicas: 0 });
        copysets.chain(planner_states.map(|(key, values)| Edit::PlannerState { key, values })).collect()
    }
}
