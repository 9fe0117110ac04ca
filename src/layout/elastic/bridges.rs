//! Bridges: copysets outside the groups, for pools that the groups alone do not serve.

use std::collections::BTreeSet;

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::blocks::Blocks;
use super::draft::EditedTable;
use super::guests::{candidates, spare};
use super::handover::occupant;
use super::planner_state;
use super::seats::{Occupant, Seats};
use crate::layout::{CopysetId, NodeIx, Nodes, Rng, Roster};

/// Their members are in the table and nowhere else.
#[derive(Clone, Debug, Default)]
pub struct Bridges {
    pub blocks: BTreeSet<u32>,
}

impl Bridges {
    pub fn contains(&self, blocks: &Blocks, id: CopysetId) -> bool {
        self.blocks.contains(&blocks.locate(id).0)
    }

    pub fn open(&self, blocks: &Blocks, draft: &EditedTable<'_>) -> Vec<CopysetId> {
        self.blocks.iter().flat_map(|&block| blocks.ids(block)).filter(|&id| !draft.nodes(id).is_empty()).collect()
    }

    /// The bridges that a node was in before the draft.
    pub fn of(&self, blocks: &Blocks, draft: &EditedTable<'_>, node: NodeIx) -> Vec<CopysetId> {
        draft.table.copysets_of(node).iter().copied().filter(|&id| self.contains(blocks, id)).collect()
    }

    pub fn add(&mut self, blocks: &mut Blocks, draft: &mut EditedTable<'_>, copysets: Vec<Nodes>) {
        let ids = self.blocks.iter().flat_map(|&block| blocks.ids(block));
        let unused = ids.filter(|&id| draft.table.get(id).is_none() && draft.nodes(id).is_empty());
        let mut ids: Vec<_> = unused.take(copysets.len()).collect();
        while ids.len() < copysets.len() {
            let block = blocks.take(draft.table);
            self.blocks.insert(block);
            draft.planner_state(planner_state::key(block), vec![planner_state::BRIDGES]);
            ids.extend(blocks.ids(block));
        }
        ids.into_iter().zip(copysets).for_each(|(id, nodes)| draft.set(id, nodes));
    }

    /// Retires each bridge that has the same members as another copyset.
    pub fn retire_duplicates(&self, blocks: &Blocks, draft: &mut EditedTable<'_>) {
        let members = |nodes: &[NodeIx]| nodes.iter().copied().sorted_unstable().collect::<Nodes>();
        let open = self.open(blocks, draft);
        if open.is_empty() {
            return;
        }
        let slots = draft.open().filter(|&(id, _)| !self.contains(blocks, id));
        let mut seen: FxHashSet<_> = slots.map(|(_, nodes)| members(nodes)).collect();
        for id in open {
            if !seen.insert(members(draft.nodes(id))) {
                draft.retire(id);
            }
        }
    }

    /// Gives up the blocks in which no bridge is open.
    pub fn shrink(&mut self, blocks: &mut Blocks, draft: &mut EditedTable<'_>) {
        self.blocks.retain(|&block| {
            let used = blocks.ids(block).any(|id| !draft.nodes(id).is_empty());
            if !used {
                blocks.release(block);
                draft.planner_state(planner_state::key(block), Vec::new());
            }
            used
        });
    }
}

/// A bridge's members with those that left or now share a domain replaced, as far as domains allow.
pub fn repair(seats: &Seats, roster: &Roster, nodes: impl Iterator<Item = NodeIx>, rng: &mut Rng) -> Nodes {
    let mut members: Vec<Occupant> = Vec::new();
    for who in nodes.filter_map(|node| occupant(roster, node)).take(seats.pattern.columns) {
        if members.iter().all(|other| other.domain != who.domain) {
            members.push(who);
        }
    }
    while !members.is_empty() && members.len() < seats.pattern.columns {
        let suits = |domain| members.iter().all(|other| other.domain != domain);
        let drawn = candidates(seats, roster, &suits, &|_| true, rng);
        let Some(who) = drawn.into_iter().max_by_key(|&who| spare(seats, roster, who)) else { break };
        members.push(who);
    }
    members.iter().map(|who| who.node).collect()
}
