//! The stored part of a layout: its copysets, and its strategy's planner state.

use std::collections::BTreeSet;

use smallvec::SmallVec;
use triomphe::Arc;

use crate::{
    model::{NodeIx, NodeMap, Nodes},
    paged::Paged,
};

/// Stays the same when a member is replaced. Keep the numbers dense: reuse those given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CopysetId(pub u32);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Copyset {
    /// In the strategy's order. Empty once retired: its objects then need
    /// another copyset, and it is forgotten when the last has one.
    pub nodes: Nodes,
    /// The replicas that its objects asked for. Zero means the pool's.
    pub replicas: u8,
    /// The objects that belong here, wherever their replicas are. Not stored.
    pub objects: u32,
    /// Where each member lists this copyset in [`Table::copysets_of`].
    positions: SmallVec<[u32; 4]>,
}

impl Copyset {
    pub fn is_open(&self) -> bool {
        !self.nodes.is_empty()
    }
}

/// One decision about a table.
#[derive(Clone, Debug, PartialEq)]
pub enum Edit {
    /// Makes, rewrites or reopens a copyset, or with no nodes retires it.
    Set { id: CopysetId, nodes: Nodes, replicas: u8 },
    /// Stores an entry of the strategy's own state under a small key. An empty list deletes it.
    PlannerState { key: u32, values: Vec<u64> },
}

impl Edit {
    /// A copyset for objects with the pool's number of replicas.
    pub fn set(id: CopysetId, nodes: impl IntoIterator<Item = NodeIx>) -> Self {
        Self::Set { id, nodes: nodes.into_iter().collect(), replicas: 0 }
    }

    pub fn retire(id: CopysetId) -> Self {
        Self::set(id, [])
    }
}

/// The copysets of one pool, and the load that they put on each node.
#[derive(Clone, Debug, Default)]
pub struct Table {
    copysets: Paged<Copyset>,
    planner_states: Paged<Vec<u64>>,
    by_node: NodeMap<Option<Arc<Vec<CopysetId>>>>,
    load: NodeMap<u64>,
    unused: BTreeSet<CopysetId>,
    retired: usize,
    objects: u64,
    objects_in_retired: u64,
    next_id: u32,
    version: u64,
}

impl Table {
    pub fn get(&self, id: CopysetId) -> Option<&Copyset> {
        self.copysets.get(id.0)
    }

    /// The members of a copyset: none if it is retired or unknown.
    pub fn nodes(&self, id: CopysetId) -> &[NodeIx] {
        self.get(id).map_or(&[], |copyset| &copyset.nodes)
    }

    /// The open copysets in order of id.
    pub fn open(&self) -> impl Iterator<Item = (CopysetId, &Copyset)> {
        self.open_from(CopysetId(0))
    }

    pub fn open_from(&self, first: CopysetId) -> impl Iterator<Item = (CopysetId, &Copyset)> {
        let all = self.copysets.iter_from(first.0);
        all.filter(|(_, copyset)| copyset.is_open()).map(|(id, copyset)| (CopysetId(id), copyset))
    }

    /// Of open and of retired copysets, in order.
    pub fn ids_from(&self, first: CopysetId) -> impl Iterator<Item = CopysetId> {
        self.copysets.iter_from(first.0).map(|(id, _)| CopysetId(id))
    }

    pub fn open_count(&self) -> usize {
        self.copysets.len() - self.retired
    }

    /// The open copysets that have no object.
    pub fn unused(&self) -> &BTreeSet<CopysetId> {
        &self.unused
    }

    /// The open copysets that a node is in, in no order.
    pub fn copysets_of(&self, node: NodeIx) -> &[CopysetId] {
        self.by_node[node].as_deref().map_or(&[], Vec::as_slice)
    }

    /// A copyset of these nodes that has no object.
    pub fn vacant_copyset(&self, nodes: &[NodeIx]) -> Option<CopysetId> {
        let suits = |copyset: &Copyset| {
            copyset.objects == 0
                && copyset.nodes.len() == nodes.len()
                && nodes.iter().all(|node| copyset.nodes.contains(node))
        };
        self.copysets_of(*nodes.first()?).iter().copied().find(|&id| self.get(id).is_some_and(suits))
    }

    /// The replicas that a node will hold once every object is on its copyset.
    pub fn load(&self, node: NodeIx) -> u64 {
        self.load[node]
    }

    pub fn objects(&self) -> u64 {
        self.objects
    }

    /// The objects in retired copysets. They count toward no node's load.
    pub fn objects_in_retired(&self) -> u64 {
        self.objects_in_retired
    }

    /// No copyset in the table has this id or a higher one. A restart may lower
    /// it past ids that were retired while empty.
    pub fn next_id(&self) -> CopysetId {
        CopysetId(self.next_id)
    }

    /// Grows with every edit of a copyset.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Takes a version beyond the one that a copy has reached.
    pub fn outdate(&mut self, copy_version: u64) {
        self.version = self.version.max(copy_version) + 1;
    }

    /// Empty if there is none.
    pub fn planner_state(&self, key: u32) -> &[u64] {
        self.planner_states.get(key).map_or(&[], Vec::as_slice)
    }

    /// In order of key.
    pub fn planner_states(&self) -> impl Iterator<Item = (u32, &[u64])> {
        self.planner_states_from(0)
    }

    pub fn planner_states_from(&self, first: u32) -> impl Iterator<Item = (u32, &[u64])> {
        self.planner_states.iter_from(first).map(|(key, values)| (key, values.as_slice()))
    }

    /// What is stored, in a copy that costs a pointer per thousand entries.
    pub fn freeze(&self) -> (Paged<Copyset>, Paged<Vec<u64>>) {
        (self.copysets.clone(), self.planner_states.clone())
    }

    pub fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::Set { id, nodes, replicas } => self.set(*id, nodes, *replicas),
            Edit::PlannerState { key, values } if values.is_empty() => drop(self.planner_states.remove(*key)),
            Edit::PlannerState { key, values } => drop(self.planner_states.insert(*key, values.clone())),
        }
    }

    /// Counts an object in. An unknown copyset is taken to be a retired one.
    pub fn add_object(&mut self, id: CopysetId) {
        if self.get(id).is_none() {
            self.insert(id, Copyset::default());
        }
        let Some(copyset) = self.copysets.get_mut(id.0) else { return };
        copyset.objects += 1;
        self.objects += 1;
        self.objects_in_retired += u64::from(!copyset.is_open());
        for &node in &copyset.nodes {
            self.load[node] += 1;
        }
        if copyset.objects == 1 {
            self.unused.remove(&id);
        }
    }

    pub fn remove_object(&mut self, id: CopysetId) {
        let Some(copyset) = self.copysets.get_mut(id.0).filter(|copyset| copyset.objects > 0) else { return };
        copyset.objects -= 1;
        self.objects -= 1;
        self.objects_in_retired -= u64::from(!copyset.is_open());
        for &node in &copyset.nodes {
            self.load[node] -= 1;
        }
        match (copyset.objects, copyset.is_open()) {
            (0, true) => drop(self.unused.insert(id)),
            (0, false) => drop(self.remove(id)),
            _ => {}
        }
    }

    fn set(&mut self, id: CopysetId, nodes: &Nodes, replicas: u8) {
        self.version += 1;
        let old = self.remove(id).unwrap_or_default();
        let listed = || old.nodes.iter().copied().zip(old.positions.iter().copied());
        for (node, position) in listed().filter(|(node, _)| !nodes.contains(node)) {
            self.unlink(node, position, old.objects);
        }
        let kept = |node| listed().find_map(|(member, position)| (member == node).then_some(position));
        let positions = nodes.iter().map(|&node| kept(node).unwrap_or_else(|| self.link(node, id, old.objects)));
        let positions = positions.collect();
        if old.objects > 0 || !nodes.is_empty() {
            // The objects of a retired copyset still want as many replicas as they did.
            let replicas = if nodes.is_empty() && replicas == 0 { old.replicas } else { replicas };
            self.insert(id, Copyset { nodes: nodes.clone(), replicas, objects: old.objects, positions });
        }
    }

    /// Adds a copyset with so many objects to a node's list, and returns its position there.
    fn link(&mut self, node: NodeIx, id: CopysetId, objects: u32) -> u32 {
        self.load[node] += u64::from(objects);
        let ids = Arc::make_mut(self.by_node[node].get_or_insert_default());
        if ids.len() == ids.capacity() {
            ids.reserve_exact(ids.len() / 4 + 4);
        }
        ids.push(id);
        ids.len() as u32 - 1
    }

    fn unlink(&mut self, node: NodeIx, position: u32, objects: u32) {
        self.load[node] -= u64::from(objects);
        let ids = Arc::make_mut(self.by_node[node].get_or_insert_default());
        ids.swap_remove(position as usize);
        let moved = ids.get(position as usize);
        if let Some(moved) = moved.and_then(|moved| self.copysets.get_mut(moved.0))
            && let Some(member) = moved.nodes.iter().position(|&member| member == node)
        {
            moved.positions[member] = position;
        }
    }

    /// This and [`Self::remove`] leave the nodes' lists and loads to the caller.
    fn insert(&mut self, id: CopysetId, copyset: Copyset) {
        if !copyset.is_open() {
            self.retired += 1;
            self.objects_in_retired += u64::from(copyset.objects);
        } else if copyset.objects == 0 {
            self.unused.insert(id);
        }
        self.next_id = self.next_id.max(id.0.saturating_add(1));
        self.copysets.insert(id.0, copyset);
    }

    fn remove(&mut self, id: CopysetId) -> Option<Copyset> {
        let copyset = self.copysets.remove(id.0)?;
        if !copyset.is_open() {
            self.retired -= 1;
            self.objects_in_retired -= u64::from(copyset.objects);
        }
        self.unused.remove(&id);
        Some(copyset)
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
    use rand::{RngExt, SeedableRng, seq::index::sample};

    use super::*;

    #[test]
    fn each_nodes_copysets_and_load_follow_every_edit() {
        let (mut rng, mut table) = (crate::layout::Rng::seed_from_u64(1), Table::default());
        for _ in 0..3_000 {
            let (id, width) = (CopysetId(rng.random_range(0..12)), rng.random_range(0..5));
            match rng.random_range(0..4) {
                0 => table.add_object(id),
                1 => table.remove_object(id),
                _ => table.apply(&Edit::set(id, sample(&mut rng, 7, width).iter().map(|node| NodeIx(node as u32)))),
            }
            for node in (0..7).map(NodeIx) {
                let own = table.open().filter(|(_, copyset)| copyset.nodes.contains(&node)).collect_vec();
                assert!(table.copysets_of(node).iter().sorted().eq(own.iter().map(|(id, _)| id)));
                assert_eq!(table.load(node), own.iter().map(|(_, copyset)| u64::from(copyset.objects)).sum::<u64>());
            }
        }
    }
}
