//! Evens out load, one replica at a time, without raising any lambda past the plan's.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::active::ActivePlan;
use super::draft::EditedBlocks;
use super::place::from_offset;
use super::scramble;
use crate::layout::{CopysetId, Edit, NodeIx, Table};

/// The givers that are tried for one replica.
const PARTNERS: usize = 64;
/// A giver's copysets looked through, and the suitable ones compared.
const LOOKED_AT: usize = 256;
const COMPARED: usize = 4;

impl ActivePlan {
    /// Gives new nodes their share, from the nodes that have most to spare. Each try is taken off `left`. Returns the
    /// nodes that still want more when that runs out.
    pub fn fill_up(
        &mut self,
        draft: &mut EditedBlocks<'_>,
        joined: impl Iterator<Item = NodeIx>,
        left: &mut usize,
    ) -> Vec<NodeIx> {
        let mean = self.mean_load(draft);
        let topology = self.topology.clone();
        let entry = |draft: &EditedBlocks<'_>, node| {
            let surplus = draft.load(node) as f64 - topology.share(node) * mean;
            ((surplus * 1024.0).round() as i64, node)
        };
        let mut takers: BTreeSet<_> = joined.map(|node| entry(draft, node)).collect();
        let mut givers: BTreeSet<_> = topology.nodes.iter().map(|&node| entry(draft, node)).collect();
        givers.retain(|giver| !takers.contains(giver));
        while *left > 0 {
            let Some((lack, taker)) = takers.pop_first().filter(|&(surplus, _)| surplus < -512) else {
                return Vec::new();
            };
            *left -= 1;
            let able = givers.iter().rev().take_while(|&&(surplus, _)| surplus > (lack + 1024).max(-1024));
            let able = able.map(|&(_, giver)| giver).filter(|&giver| self.may_trade(giver, taker));
            let found = able.take(PARTNERS).find_map(|giver| Some((giver, self.handover(draft, giver, taker)?)));
            let Some((giver, id)) = found else { continue };
            givers.remove(&entry(draft, giver));
            self.substitute(draft, id, giver, taker);
            givers.insert(entry(draft, giver));
            takers.insert(entry(draft, taker));
        }
        takers.into_iter().map(|(_, node)| node).collect()
    }

    /// Retires the copysets with several objects, which then each get their own. A copyset
    /// comes to that if the strategy before went on filling it while the plan was being made.
    pub fn retire_shared(&mut self, table: &Table) -> Option<Vec<Edit>> {
        if table.objects() - table.objects_in_retired() == (table.open_count() - table.unused().len()) as u64 {
            return None;
        }
        let crowded = table.open().filter(|(_, copyset)| copyset.objects > 1).map(|(id, _)| id).collect_vec();
        for &id in &crowded {
            let layer = self.layer_of(table, id);
            self.packings[layer].stats.remove(table.nodes(id));
        }
        Some(crowded.into_iter().map(Edit::retire).collect())
    }

    /// Whether no lambda would pass the plan's. A design that leaves some nodes less loaded is left to do so.
    pub fn may_substitute(&self, table: &Table, id: CopysetId, giver: NodeIx, taker: NodeIx) -> bool {
        let is_fixed =
            self.topology.block_len() < self.topology.replicas || (self.plan.uneven && self.has_design_blocks_left());
        !is_fixed && self.overlap(&EditedBlocks::new(table), id, giver, taker).is_some()
    }

    /// Gives a copyset these nodes, if they differ from its own in one and [`Self::may_substitute`] holds.
    pub fn adopt(&mut self, table: &Table, id: CopysetId, nodes: &[NodeIx]) -> Option<Vec<Edit>> {
        let (old, mut draft) = (table.nodes(id), EditedBlocks::new(table));
        let giver = *old.iter().filter(|node| !nodes.contains(node)).exactly_one().ok()?;
        let taker = *nodes.iter().filter(|node| !old.contains(node)).exactly_one().ok()?;
        self.may_substitute(table, id, giver, taker).then(|| self.substitute(&mut draft, id, giver, taker))?;
        Some(draft.into_edits())
    }

    /// When every block has all the domains, a replica can move only within its own.
    fn may_trade(&self, a: NodeIx, b: NodeIx) -> bool {
        self.topology.domains.len() > self.topology.replicas || self.topology.domain(a) == self.topology.domain(b)
    }

    /// A copyset in use in which `taker` can take the place of `giver`.
    fn handover(&self, draft: &EditedBlocks<'_>, giver: NodeIx, taker: NodeIx) -> Option<CopysetId> {
        let offset = scramble(draft.load(giver) << 32 | draft.load(taker), taker.0.into());
        let used =
            from_offset(draft.table.copysets_of(giver), offset).take(LOOKED_AT).filter(|&id| draft.objects(id) == 1);
        let suitable = used.filter_map(|id| Some((self.overlap(draft, id, giver, taker)?, id)));
        suitable.take(COMPARED).min().map(|(_, id)| id)
    }

    fn mean_load(&self, draft: &EditedBlocks<'_>) -> f64 {
        self.topology.nodes.iter().map(|&node| draft.load(node)).sum::<u64>() as f64 / self.topology.nodes.len() as f64
    }
}
