//! A pool in memory whose objects are always on their copysets, as in the papers. It counts the copies.

use std::{collections::BTreeMap, sync::Arc};

use rand::SeedableRng;

use super::{
    search::{Plan, Search},
    snapshot::{Batch, Mobility, Snapshot},
    survey::{PoolView, Survey},
    trigger::{Backlog, Trigger},
};
use crate::layout::{
    Choice, CopysetId, DomainIx, Edit, Member, NodeIx, NodeSets, Nodes, PlacementRequest, Planner, Policy, Refusal,
    Rng, Roster, Table, View,
};
use crate::model::{Load, TOLERANCE, Topology};

/// Every move ends before the next decision, so no copy is saved by a change of mind.
pub struct Model {
    pub policy: Policy,
    pub roster: Roster,
    pub table: Table,
    pub planner: Box<dyn Planner>,
    pub rng: Rng,
    /// Replicas copied so far.
    pub copies: u64,
    trigger: Trigger,
    /// That of the roster at the last plan.
    roster_version: u64,
    /// The holders of the objects of retired copysets, and the replicas that they asked for.
    pub(super) stranded: BTreeMap<CopysetId, (Nodes, u8)>,
}

impl Clone for Model {
    fn clone(&self) -> Self {
        let (roster, table, stranded) = (self.roster.clone(), self.table.clone(), self.stranded.clone());
        Self {
            roster,
            table,
            planner: self.planner.fork(),
            rng: self.rng.clone(),
            trigger: self.trigger.clone(),
            stranded,
            ..*self
        }
    }
}

/// A step toward even load.
pub enum Step {
    /// Copysets change their members, and their objects follow.
    Edit(Vec<Edit>),
    Shift(Plan),
}

/// A node that takes data.
pub fn member(domain: u32, weight: f64) -> Member {
    Member { domain: DomainIx(domain), weight, accepts: true }
}

impl Model {
    /// The nodes are numbered from zero.
    pub fn new(policy: Policy, members: impl IntoIterator<Item = Member>, seed: u64) -> Result<Self, Refusal> {
        let (mut roster, table, mut rng) = (Roster::default(), Table::default(), Rng::seed_from_u64(seed));
        for (node, member) in (0..).map(NodeIx).zip(members) {
            roster.set(node, Some(member));
        }
        let (planner, edits) = policy.plan(View { roster: &roster, table: &table }, &mut rng)?;
        let mut model = Self {
            policy,
            roster,
            table,
            planner,
            rng,
            copies: 0,
            trigger: Trigger::default(),
            roster_version: 0,
            stranded: BTreeMap::new(),
        };
        model.apply(&edits);
        Ok(model)
    }

    pub fn view(&self) -> View<'_> {
        View { roster: &self.roster, table: &self.table }
    }

    /// Puts a question to the planner.
    pub fn ask<T>(&mut self, question: impl FnOnce(&mut dyn Planner, View<'_>, &mut Rng) -> T) -> T {
        question(&mut *self.planner, View { roster: &self.roster, table: &self.table }, &mut self.rng)
    }

    pub fn apply(&mut self, edits: &[Edit]) {
        for edit in edits {
            if let Edit::Set { id, nodes, .. } = edit
                && let Some(old) = self.table.get(*id).filter(|old| old.objects > 0)
            {
                let (holders, asked) = self.stranded.remove(id).unwrap_or_else(|| (old.nodes.clone(), old.replicas));
                self.copies += u64::from(old.objects) * missing(nodes, &holders);
                if nodes.is_empty() {
                    self.stranded.insert(*id, (holders, asked));
                }
            }
            self.table.apply(edit);
        }
    }

    pub fn place(&mut self, request: &PlacementRequest<'_>) -> Result<Choice, Refusal> {
        let choice = self.ask(|planner, view, rng| planner.place(view, request, rng))?;
        self.apply(&choice.edits);
        self.table.add_object(choice.copyset);
        Ok(choice)
    }

    /// After nodes have come or gone, even a difference of a replica or two is worth a move.
    pub fn note_layout_change(&mut self) {
        self.trigger.note_layout_change();
    }

    /// The next plan for even load. `None` if there is no call for one, or nothing to be done.
    pub fn plan(&mut self) -> Option<Step> {
        let crowded = self.ask(|planner, view, _| planner.retire_crowded(view));
        if !crowded.is_empty() {
            return Some(Step::Edit(crowded));
        }
        if std::mem::replace(&mut self.roster_version, self.roster.version()) != self.roster.version() {
            self.trigger.note_chance();
        }
        let mut load = Load::default();
        self.roster.iter().for_each(|(node, _)| load.count(node, None, self.table.load(node) as i64));
        let (replicas, roster) = (self.policy.replicas, &self.roster);
        let pool = PoolView { index: 0, class: 0, replicas, tolerance: TOLERANCE, roster, load: &load };
        let survey = Arc::new(Survey::take(&[pool], &load, &|node| roster.accepts(node)));
        if roster.domain_count() < replicas
            || !self.trigger.calls_for_search(&survey, Backlog::default(), load.total().replicas)
        {
            return None;
        }
        let allowed = |_, id, giver, taker| self.planner.may_substitute(self.view(), id, giver, taker);
        let plan = Search::new(survey.clone(), vec![self.snapshot()], self.trigger.is_exact(), true).finish(&allowed);
        // Before any shift, since other copysets would call for other shifts.
        let edits = if plan.uneven_pools.is_empty() {
            Vec::new()
        } else {
            self.ask(|planner, view, rng| planner.mend(view, rng))
        };
        if !edits.is_empty() {
            return Some(Step::Edit(edits));
        }
        if plan.flows.is_empty() {
            self.trigger.note_stuck(&survey, Backlog::default(), load.total().replicas);
            return None;
        }
        self.trigger.note_progress();
        Some(Step::Shift(plan))
    }

    fn snapshot(&self) -> Snapshot {
        let node_sets = self.policy.node_sets();
        let mut snapshot = Snapshot::new(0, node_sets, 0, &self.roster, &Topology::of_domains(&self.roster));
        for (home, copyset) in self.table.open() {
            if node_sets == NodeSets::Pattern || copyset.objects == 0 {
                snapshot.add_copyset(home, &copyset.nodes);
            }
            let batch = Batch { cohort: home.0, home, weight: 1.0, objects: copyset.objects };
            snapshot.add_objects(&copyset.nodes, copyset.nodes.len(), Mobility::Free, batch);
        }
        snapshot
    }
}

/// How many of `nodes` are not among `holders`.
pub(super) fn missing(nodes: &[NodeIx], holders: &[NodeIx]) -> u64 {
    nodes.iter().filter(|node| !holders.contains(node)).count() as u64
}
