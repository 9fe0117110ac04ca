//! An elastic pool under the real planner, with objects that take time to follow it.

use std::collections::BTreeMap;

use itertools::Itertools;
use rand::seq::SliceRandom;
use serde::Serialize;

use super::score::{Failure, distinct};
use super::{Error, Score, Shape};
use crate::balance::model::{Model, Step, member};
use crate::layout::{Change, CopysetId, Edit, NodeIx, Nodes, PlacementRequest, Rng};

/// A migration is looked at after each of this many equal parts.
const PARTS: usize = 5;

/// What it took for the objects to follow one step's joins or leaves.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Migration {
    /// Rebalancing included.
    pub replicas_moved: u64,
    /// What the leavers held, or the joiners' share.
    pub least_moved: u64,
    /// The sets of nodes that held objects when there were most of them.
    pub in_flight: Score,
    /// The same once every move had ended.
    pub settled_copysets: u64,
}

pub struct Live {
    model: Model,
    /// For each copyset, where each of its objects really is. Those that are not there yet come last.
    holders: BTreeMap<CopysetId, Vec<Nodes>>,
    /// How many nodes there were when the objects were last all in place.
    settled_nodes: usize,
}

impl Live {
    pub fn new(shape: Shape, nodes: usize, seed: u64) -> Result<Self, Error> {
        let model = Model::new(shape.policy(), (0..nodes as u32).map(|node| member(node, 1.0)), seed)?;
        Ok(Self { model, holders: BTreeMap::new(), settled_nodes: nodes })
    }

    pub fn copysets(&self) -> Vec<&[NodeIx]> {
        self.model.table.open().map(|(_, copyset)| &copyset.nodes[..]).collect()
    }

    pub fn fill(&mut self, objects: u64) -> Result<(), Error> {
        for _ in 0..objects {
            let id = self.model.place(&PlacementRequest::default())?.copyset;
            self.holders.entry(id).or_default().push(self.model.table.nodes(id).into());
        }
        Ok(())
    }

    /// The nodes join or leave in one call. No object moves yet.
    pub fn change(&mut self, nodes: &[NodeIx], join: bool) {
        let mut change = Change::default();
        for &node in nodes {
            change.set(&mut self.model.roster, node, join.then(|| member(node.0, 1.0)));
        }
        let edits = self.model.ask(|planner, view, rng| planner.reseat(view, &change, rng));
        self.model.note_layout_change();
        self.apply(&edits);
    }

    /// Evacuates, rebalances, and then makes the moves in random order.
    pub fn migrate(&mut self, failure: Failure, rng: &mut Rng) -> Result<Migration, Error> {
        self.evacuate()?;
        self.rebalance()?;
        let table = &self.model.table;
        let objects =
            self.holders.iter().flat_map(|(&id, all)| all.iter().map(move |from| (&from[..], table.nodes(id))));
        let (mut moves, placed): (Vec<_>, Vec<_>) = objects.partition(|&(from, to)| missing(to, from) > 0);
        moves.shuffle(rng);
        let placed = distinct(placed.into_iter().map(|(from, _)| from).dedup());
        let sets_after = |part: usize| {
            let (done, waiting) = moves.split_at(moves.len() * part / PARTS);
            let moving = done.iter().map(|&(_, to)| to).chain(waiting.iter().map(|&(from, _)| from));
            distinct(moving.chain(placed.iter().map(|nodes| &nodes[..])))
        };
        let most = (0..=PARTS).map(sets_after).max_by_key(Vec::len).unwrap_or_default();
        // Leavers stay up until their data has gone.
        let nodes = self.model.roster.len().max(self.settled_nodes);
        let migration = Migration {
            replicas_moved: moves.iter().map(|&(from, to)| missing(to, from)).sum(),
            least_moved: self.least_moved(),
            in_flight: failure.score(nodes, &most.iter().map(|nodes| &nodes[..]).collect_vec(), rng),
            settled_copysets: sets_after(PARTS).len() as u64,
        };
        for (&id, all) in &mut self.holders {
            all.fill(table.nodes(id).into());
        }
        self.settled_nodes = self.model.roster.len();
        Ok(migration)
    }

    fn least_moved(&self) -> u64 {
        let Model { roster, table, policy, .. } = &self.model;
        let orphaned = self.holders.values().flatten().flatten().filter(|&&node| roster.get(node).is_none()).count();
        let joined = roster.len().saturating_sub(self.settled_nodes) as u64;
        orphaned as u64 + table.objects() * policy.replicas as u64 * joined / roster.len() as u64
    }

    fn evacuate(&mut self) -> Result<(), Error> {
        let retired = self.holders.extract_if(.., |&id, _| self.model.table.nodes(id).is_empty()).collect_vec();
        for (id, all) in retired {
            for holders in all {
                let to =
                    self.model.place(&PlacementRequest { holders: &holders, ..PlacementRequest::default() })?.copyset;
                self.model.table.remove_object(id);
                self.holders.entry(to).or_default().push(holders);
            }
        }
        Ok(())
    }

    fn rebalance(&mut self) -> Result<(), Error> {
        while let Some(step) = self.model.plan() {
            match step {
                Step::Edit(edits) => {
                    self.apply(&edits);
                    self.evacuate()?;
                }
                Step::Shift(plan) => {
                    let shifts = plan.flows.iter().filter_map(|flow| Some((flow.batch, flow.copyset?)));
                    shifts.for_each(|(batch, to)| (0..batch.objects).for_each(|_| self.shift(batch.home, to)));
                }
            }
        }
        Ok(())
    }

    fn shift(&mut self, from: CopysetId, to: CopysetId) {
        let holders = self.holders.entry(from).or_default().pop();
        self.holders.entry(to).or_default().extend(holders);
        self.model.table.add_object(to);
        self.model.table.remove_object(from);
    }

    /// Straight to the table: the model would take the objects to have moved at once.
    fn apply(&mut self, edits: &[Edit]) {
        for edit in edits {
            self.model.table.apply(edit);
        }
    }
}

fn missing(nodes: &[NodeIx], holders: &[NodeIx]) -> u64 {
    nodes.iter().filter(|node| !holders.contains(node)).count() as u64
}
