//! What tests do with a [`Model`].

use super::model::{Model, Step, missing};
use crate::{
    layout::{Change, NodeSets, PlacementRequest, Refusal},
    model::{Member, NodeIx, Shares},
};

/// Searches after which a pool is taken to be restless.
const PATIENCE: usize = 200;

impl Model {
    pub fn fill(&mut self, objects: u64) -> Result<(), Refusal> {
        (0..objects).try_for_each(|_| self.place(&PlacementRequest::default()).map(drop))
    }

    /// Follows a change that the roster already shows, and finds new copysets for the objects that lose theirs.
    pub fn follow(&mut self, change: &Change) {
        let edits = self.ask(|planner, view, rng| planner.reseat(view, change, rng));
        self.note_layout_change();
        self.apply(&edits);
        self.evacuate();
    }

    pub fn evacuate(&mut self) {
        for (id, (holders, replicas)) in std::mem::take(&mut self.stranded) {
            for _ in 0..self.table.get(id).map_or(0, |copyset| copyset.objects) {
                let Ok(choice) =
                    self.place(&PlacementRequest { holders: &holders, replicas, ..PlacementRequest::default() })
                else {
                    self.stranded.insert(id, (holders, replicas));
                    break;
                };
                self.table.remove_object(id);
                self.copies += missing(self.table.nodes(choice.copyset), &holders);
            }
        }
    }

    /// Sets nodes in one step, and finds new copysets for the objects that lose theirs.
    pub fn change(&mut self, nodes: impl IntoIterator<Item = (NodeIx, Option<Member>)>) {
        let mut change = Change::default();
        nodes.into_iter().for_each(|(node, member)| change.set(&mut self.roster, node, member));
        self.follow(&change);
    }

    /// Moves one object of a flow.
    fn shift(&mut self, flow: &super::Flow) {
        let from = flow.batch.home;
        let is_exclusive = self.policy.node_sets() == NodeSets::Packing;
        let existing =
            flow.copyset.and_then(|id| if is_exclusive { self.table.vacant_copyset(&flow.to) } else { Some(id) });
        let adopted = || self.ask(|planner, view, _| planner.adopt(view, from, &flow.to));
        let Some((to, edits)) = existing.map(|id| (id, Vec::new())).or_else(adopted) else { return };
        for edit in &edits {
            self.table.apply(edit);
        }
        self.copies += flow.arrivals().count() as u64;
        self.table.add_object(to);
        self.table.remove_object(from);
    }

    pub fn take(&mut self, step: Step) {
        match step {
            Step::Edit(edits) => {
                self.apply(&edits);
                self.evacuate();
            }
            Step::Shift(plan) => {
                plan.flows.iter().for_each(|flow| (0..flow.batch.objects).for_each(|_| self.shift(flow)))
            }
        }
    }

    /// Rebalances to the end, and says whether there was one.
    pub fn settle(&mut self) -> bool {
        (0..PATIENCE).any(|_| self.plan().map(|step| self.take(step)).is_none())
    }

    /// Each node's load over its share, the least and the most.
    pub fn load_range(&self) -> (f64, f64) {
        let (shares, replicas) = (Shares::new(&self.roster, self.policy.replicas), self.policy.replicas as f64);
        let level = self.roster.iter().map(|(node, _)| self.table.load(node)).sum::<u64>() as f64 / replicas;
        let loads = self.roster.iter().map(|(node, member)| self.table.load(node) as f64 / (shares.of(member) * level));
        loads.fold((f64::INFINITY, 0.0), |(least, most), load| (least.min(load), most.max(load)))
    }
}
