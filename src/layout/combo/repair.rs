//! Follows a change of nodes by touching only the blocks that it concerns.
//!
//! A design for one node more or less has almost no block in common with the
//! old one. So the old blocks stay, and a replacement goes last in its block.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::active::{ActivePlan, Step};
use super::allocate::least_lambda;
use super::draft::{EditedBlocks, without};
use super::request::BlockRequest;
use super::topology::TopologyCache;
use crate::layout::{Change, CopysetId, Edit, NodeIx, Nodes, Roster, Table, View};

impl ActivePlan {
    pub fn repair(&mut self, view: View<'_>, change: &Change) -> Vec<Edit> {
        if !change.is_empty() {
            self.begin_repair(view, change);
        }
        let (mut draft, mut left) = (EditedBlocks::new(view.table), change.limit.unwrap_or(usize::MAX));
        while let Some((step, ids)) = self.backlog.take(&mut left) {
            for id in ids {
                match &step {
                    Step::Mend(change) => self.mend(&mut draft, id, view.roster, change),
                    Step::GiveBack(node) => self.give_back(&mut draft, id, *node),
                };
            }
        }
        if left > 0 && !self.newcomers.is_empty() {
            let newcomers = std::mem::take(&mut self.newcomers).into_iter();
            self.newcomers = self.fill_up(&mut draft, newcomers.filter(|&node| view.roster.accepts(node)), &mut left);
        }
        if self.backlog() == 0 {
            self.packings.iter_mut().for_each(|packing| packing.settle());
            self.vacant = 0;
        }
        draft.into_edits().into_iter().chain(self.plan.edit(view.table)).collect()
    }

    /// The copysets that wait for a repair. A new node's share counts as one.
    pub fn backlog(&self) -> usize {
        self.backlog.len() + self.newcomers.len()
    }

    fn begin_repair(&mut self, view: View<'_>, change: &Change) {
        let were_short = self.topology.block_len() < self.topology.replicas;
        self.topology = Arc::new(TopologyCache::new(view.roster, self.topology.replicas));
        self.packings.iter_mut().for_each(|packing| packing.stats.set_topology(self.topology.clone()));
        self.outdate();
        self.make_room();

        self.backlog.push(Step::Mend(Arc::new(change.clone())), change.broken_copysets(view.table, were_short));
        for (node, ids) in &change.returning {
            self.backlog.push(Step::GiveBack(*node), ids.iter().copied());
        }
        let successor = change.successor.map(|(_, successor)| successor);
        self.newcomers.retain(|node| !change.joined.contains(node));
        self.newcomers.extend(change.joined.iter().filter(|&&node| Some(node) != successor));
    }

    /// Raises the lambdas to what a search on the new nodes should need: for
    /// the blocks still to come, or so that heavy nodes can take their share.
    fn make_room(&mut self) {
        for layer in 0..self.packings.len() {
            let packing = &self.packings[layer];
            if self.topology.block_len() == self.topology.replicas
                && !(packing.is_full() && self.topology.equal_weights)
            {
                let room = self.topology.room(packing.portion.size);
                let needed = least_lambda(packing.portion.objects, |lambda| room.expected(lambda));
                self.plan.estimated = true;
                self.set_lambda(layer, needed.max(packing.stats.counter().peak().into()));
            }
        }
    }

    /// Replaces the members that are gone or now share a domain, and adds any that are missing.
    fn mend(&mut self, draft: &mut EditedBlocks<'_>, id: CopysetId, roster: &Roster, change: &Change) {
        let old = Nodes::from_slice(draft.nodes(id));
        let successor = change.successor.filter(|(gone, _)| old.contains(gone)).map(|(_, successor)| successor);
        let is_altered = |node: &&NodeIx| change.altered.iter().any(|(altered, _)| altered == *node);
        let by_claim =
            old.iter().filter(|node| !is_altered(node)).chain(old.iter().filter(is_altered)).chain(&successor);
        let kept = self.topology.distinct(by_claim.copied());
        let is_sound = kept.len() == old.len() && kept.len() == self.topology.block_len();
        if old.is_empty() || (is_sound && successor.is_none()) {
            return;
        }
        let layer = self.layer_of(draft.table, id);
        let packing = &mut self.packings[layer];
        packing.stats.remove(&old);
        if draft.objects(id) == 0 || self.topology.nodes.is_empty() {
            return draft.set(id, Nodes::new());
        }
        let accepts = |node| roster.accepts(node);
        let any = BlockRequest { fixed: &kept, ..BlockRequest::ANY };
        let block = packing.next(&BlockRequest { allows: &accepts, ..any }).or_else(|| packing.next(&any));
        draft.set(id, block.unwrap_or_default());
    }

    /// Puts a node that still has the object in the place of its stand-in, if the plan has room.
    fn give_back(&mut self, draft: &mut EditedBlocks<'_>, id: CopysetId, node: NodeIx) {
        let nodes = draft.nodes(id);
        let rival = nodes.iter().find(|&&other| !self.topology.fits(node, &[other])).or(nodes.last());
        if let Some(&rival) = rival.filter(|&&rival| rival != node && self.overlap(draft, id, rival, node).is_some()) {
            self.substitute(draft, id, rival, node);
        }
    }

    /// Exchanges two nodes in every block. That only renames them, so each lambda stays as it is.
    pub fn swap(&mut self, table: &Table, a: NodeIx, b: NodeIx) -> Option<Vec<Edit>> {
        let renamed = |&id: &CopysetId| {
            let rename = |&node: &NodeIx| {
                if node == a {
                    b
                } else if node == b {
                    a
                } else {
                    node
                }
            };
            (id, table.nodes(id).iter().map(rename).collect::<Nodes>())
        };
        let blocks: BTreeMap<_, _> = table.copysets_of(a).iter().chain(table.copysets_of(b)).map(renamed).collect();
        if self.has_design_blocks_left() || !blocks.values().all(|nodes| self.topology.is_block(nodes)) {
            return None;
        }
        for &id in blocks.keys() {
            let layer = self.layer_of(table, id);
            self.packings[layer].stats.remove(table.nodes(id));
        }
        let mut draft = EditedBlocks::new(table);
        for (id, nodes) in blocks {
            let layer = self.layer_of(table, id);
            self.packings[layer].add(&nodes);
            draft.set(id, nodes);
        }
        Some(draft.into_edits())
    }

    /// What `taker` would overlap in the place of `giver`, or `None` if a domain or the bound forbids it.
    pub fn overlap(
        &self,
        draft: &EditedBlocks<'_>,
        id: CopysetId,
        giver: NodeIx,
        taker: NodeIx,
    ) -> Option<impl Ord + use<>> {
        let rest = without(draft.nodes(id), giver);
        if rest.len() == draft.nodes(id).len() || !self.topology.fits(taker, &rest) {
            return None;
        }
        let packing = &self.packings[self.layer_of(draft.table, id)];
        packing.stats.overlap(&packing.stats.stems(&rest), taker, packing.ceiling())
    }

    pub fn substitute(&mut self, draft: &mut EditedBlocks<'_>, id: CopysetId, giver: NodeIx, taker: NodeIx) {
        let layer = self.layer_of(draft.table, id);
        let mut nodes = without(draft.nodes(id), giver);
        nodes.push(taker);
        self.packings[layer].stats.remove(draft.nodes(id));
        self.packings[layer].add(&nodes);
        draft.set(id, nodes);
    }
}
