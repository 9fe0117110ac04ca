//! Turns the copysets that a pool should have into few edits of those that it has.

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::cover::Block;
use crate::layout::{CopysetId, Edit, Nodes, Table};

/// The key of the one entry of planner state that is not a copyset's age.
pub const SUMMARY: u32 = 0;

pub fn free_ids(table: &Table) -> impl Iterator<Item = CopysetId> {
    (0..).map(CopysetId).filter(|&id| table.get(id).is_none())
}

pub fn age(table: &Table, id: CopysetId) -> Option<u64> {
    table.planner_state(id.0.saturating_add(1)).first().copied()
}

/// A copyset of the table, with the members that it can keep.
#[derive(Clone, Debug)]
pub struct Old {
    pub id: CopysetId,
    pub nodes: Nodes,
    pub objects: u32,
}

pub struct Written {
    pub id: CopysetId,
    pub block: Block,
    /// The table had these very nodes under this id.
    kept: bool,
}

pub struct Writer<'a, I> {
    pub table: &'a Table,
    pub free: I,
    pub edits: Vec<Edit>,
}

impl<I: Iterator<Item = CopysetId>> Writer<'_, I> {
    /// Puts `blocks` in the place of `old`. A copyset is rewritten if a block
    /// has room for its objects. Otherwise it is retired, and they spread out.
    pub fn replace(&mut self, old: &[Old], blocks: Vec<Block>, size: usize, replicas: u8) -> Vec<Written> {
        let sorted = |nodes: &Nodes| nodes.iter().copied().sorted_unstable().collect::<Nodes>();
        let mut same: FxHashMap<Nodes, &Old> = old.iter().rev().map(|old| (sorted(&old.nodes), old)).collect();
        let matches = blocks.iter().map(|block| same.remove(&sorted(&block.nodes))).collect_vec();
        let mut taken: FxHashSet<_> = matches.iter().flatten().map(|old| old.id).collect();
        let spare = old.iter().filter(|old| !taken.contains(&old.id));
        let by_node = spare.flat_map(|old| old.nodes.iter().map(move |&node| (node, old))).into_group_map();
        let objects: f64 = old.iter().map(|old| f64::from(old.objects)).sum();
        let mut written = Vec::new();
        for (mut block, same) in blocks.into_iter().zip(matches) {
            // While copysets are short of nodes, the objects of a retired one would have nowhere to go, so none is
            // retired.
            let fits =
                |old: &&Old| block.nodes.len() < size || f64::from(old.objects) <= block.part * objects * 1.1 + 1.0;
            let shared = |old: &Old| old.nodes.iter().filter(|node| block.nodes.contains(node)).count();
            let near =
                block.nodes.iter().filter_map(|node| by_node.get(node)).flat_map(|near| near.iter().take(64)).copied();
            let heirs = near.filter(|old| !taken.contains(&old.id) && shared(old) == old.nodes.len()).filter(fits);
            let former = same.or_else(|| heirs.max_by_key(|old| (shared(old), old.objects, old.id)));
            let Some(id) = former.map(|old| old.id).or_else(|| self.free.next()) else { break };
            taken.insert(id);
            if let Some(same) = same {
                block.nodes.clone_from(&same.nodes);
            }
            if self.table.get(id).is_none_or(|now| now.nodes != block.nodes || now.replicas != replicas) {
                self.edits.push(Edit::Set { id, nodes: block.nodes.clone(), replicas });
            }
            written.push(Written { id, block, kept: same.is_some() });
        }
        self.edits.extend(old.iter().filter(|old| !taken.contains(&old.id)).map(|old| Edit::retire(old.id)));
        written
    }

    /// Gives new copysets their age, and forgets that of those that are gone.
    pub fn record_ages(&mut self, written: &[Written]) {
        let ages = || self.table.planner_states().filter(|&(key, _)| key != SUMMARY);
        let latest = ages().filter_map(|(_, values)| values.first().copied()).max().unwrap_or(0);
        let keys: FxHashSet<_> = written.iter().map(|written| written.id.0 + 1).collect();
        self.edits.extend(
            ages()
                .filter(|(key, _)| !keys.contains(key))
                .map(|(key, _)| Edit::PlannerState { key, values: Vec::new() }),
        );
        let young = written.iter().filter(|written| !written.kept || age(self.table, written.id).is_none());
        let planner_states = young
            .zip(1..)
            .map(|(new, later)| Edit::PlannerState { key: new.id.0 + 1, values: vec![latest.saturating_add(later)] });
        self.edits.extend(planner_states);
    }
}
