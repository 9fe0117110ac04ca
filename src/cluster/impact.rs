//! What edits to a layout would cost.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::state::Pool;
use crate::{
    layout::{CopysetId, Edit, NodeIx, Nodes, Table},
    proto::Impact,
};

/// The copysets of one node that are looked at as a new home for objects.
const HOMES: usize = 32;
/// The cohorts for which homes are looked for. The objects of any more count all of their replicas.
const SEARCHES: usize = 20_000;

/// A table as some edits would leave it.
struct Edited<'a> {
    table: &'a Table,
    sets: BTreeMap<CopysetId, &'a [NodeIx]>,
    sets_by_node: FxHashMap<NodeIx, Vec<CopysetId>>,
}

impl<'a> Edited<'a> {
    fn new(table: &'a Table, edits: &'a [Edit]) -> Self {
        let sets = edits.iter().filter_map(|edit| match edit {
            Edit::Set { id, nodes, .. } => Some((*id, &nodes[..])),
            Edit::Memo { .. } => None,
        });
        let mut edited = Self { table, sets: sets.collect(), sets_by_node: FxHashMap::default() };
        for (&id, nodes) in &edited.sets {
            nodes.iter().for_each(|&node| edited.sets_by_node.entry(node).or_default().push(id));
        }
        edited
    }

    /// The most of these nodes that one copyset has.
    fn overlap(&self, holders: &[NodeIx]) -> usize {
        let homes = holders.iter().flat_map(|node| {
            let edited = self.sets_by_node.get(node).into_iter().flatten();
            edited.take(HOMES).chain(self.table.copysets_of(*node).iter().take(HOMES))
        });
        let members = homes.map(|id| self.sets.get(id).copied().unwrap_or_else(|| self.table.nodes(*id)));
        members.map(|members| members.iter().filter(|node| holders.contains(node)).count()).max().unwrap_or(0)
    }
}

/// Adds what some edits of a pool's layout would do to an impact, for objects that are to have `replicas`.
pub fn measure(pool: &Pool, edits: &[Edit], replicas: usize, impact: &mut Impact) {
    let (edited, mut searches) = (Edited::new(pool.table(), edits), 0..SEARCHES);
    impact.copysets_before += pool.table().open_count() as u64;
    impact.copysets_after += pool.table().open_count() as u64;
    for (&id, new) in &edited.sets {
        let old = pool.table().nodes(id);
        impact.copysets_after = impact.copysets_after + u64::from(!new.is_empty()) - u64::from(!old.is_empty());
        let gained = || new.iter().filter(|node| !old.contains(node));
        impact.copysets_changed += u64::from(!old.is_empty() && gained().next().is_some());
        for (placement, slots) in pool.groups(pool.cohorts().of_copyset(id)) {
            let holders: Nodes = placement.confirmed().collect();
            let copies = match new {
                [] => replicas.saturating_sub(searches.next().map_or(0, |_| edited.overlap(&holders))),
                _ => gained().filter(|node| !holders.contains(node)).count(),
            };
            impact.replicas_to_move += (copies * slots.len()) as u64;
        }
    }
}
