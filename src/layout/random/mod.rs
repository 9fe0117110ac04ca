//! The random strategy: a copyset for each object, drawn so that load stays even.
//!
//! It stores nothing but the copysets, and has no pattern to keep. So every
//! repair is local, and copies only the replicas that were lost.

mod draw;
mod repair;

use std::sync::Arc;

use self::draw::{NodePicker, Samplers};
use super::assign::LoadTracker;
use super::backlog::Backlog;
use super::{
    BadPlannerState, Change, Choice, CopysetId, Edit, NodeIx, PlacementRequest, Planner, Policy, Refusal, Rng, Table,
    TuningGoal, View, tuning,
};

/// Keeps the copysets of an earlier policy, mended where they do not fit this one.
pub fn plan(policy: Policy, view: View<'_>, rng: &mut Rng) -> (Box<dyn Planner>, Vec<Edit>) {
    let mut planner = Random::new(policy.replicas, view);
    let edits = repair::mend(planner.picker(view), view.table.open().map(|(id, _)| id), &Change::default(), rng);
    (Box::new(planner), edits)
}

pub fn restore(policy: Policy, view: View<'_>) -> Result<Box<dyn Planner>, BadPlannerState> {
    match view.table.planner_states().next() {
        Some((key, _)) => Err(BadPlannerState { key, why: "a random pool has no planner state" }),
        None => Ok(Box::new(Random::new(policy.replicas, view))),
    }
}

#[derive(Clone)]
struct Random {
    replicas: usize,
    /// The domains that there were after the last change. With too few, copysets are short.
    domains: usize,
    tracker: LoadTracker,
    samplers: Samplers,
    backlog: Backlog<Arc<Change>>,
}

impl Random {
    fn new(replicas: usize, view: View<'_>) -> Self {
        let tracker = LoadTracker::new(replicas);
        Self {
            replicas,
            domains: view.roster.domain_count(),
            tracker,
            samplers: Samplers::default(),
            backlog: Backlog::default(),
        }
    }

    fn refresh(&mut self, view: View<'_>) {
        self.tracker.refresh(view);
        self.samplers.refresh(view, self.tracker.shares());
    }

    fn picker<'a>(&'a mut self, view: View<'a>) -> NodePicker<'a> {
        self.refresh(view);
        NodePicker::new(view, &self.tracker, &self.samplers, self.replicas)
    }
}

/// An id for a new copyset.
fn free_id(table: &Table) -> CopysetId {
    table.unused().first().copied().unwrap_or(table.next_id())
}

impl Planner for Random {
    fn fork(&self) -> Box<dyn Planner> {
        Box::new(self.clone())
    }

    fn reseat(&mut self, view: View<'_>, change: &Change, rng: &mut Rng) -> Vec<Edit> {
        if !change.is_empty() {
            self.tracker.follow(view, change);
            self.samplers.follow(view, change);
            let before = std::mem::replace(&mut self.domains, view.roster.domain_count());
            let were_short = before < self.replicas.min(self.domains);
            let held = change.returning.iter().flat_map(|(_, copysets)| copysets).copied();
            self.backlog.push(Arc::new(change.clone()), change.broken_copysets(view.table, were_short).chain(held));
        }
        let (mut edits, mut left) = (Vec::new(), change.limit.unwrap_or(usize::MAX));
        while let Some((change, copysets)) = self.backlog.take(&mut left) {
            edits.extend(repair::mend(self.picker(view), copysets.into_iter(), &change, rng));
        }
        edits
    }

    fn backlog(&self) -> usize {
        self.backlog.len()
    }

    fn place(&mut self, view: View<'_>, request: &PlacementRequest<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        let replicas = self.replicas;
        if view.roster.domain_count() < replicas {
            return Err(Refusal::TooFewDomains { needed: replicas, found: view.roster.domain_count() });
        }
        self.refresh(view);
        let fits = |id| view.distinct(view.table.nodes(id).iter().copied(), replicas).len() == replicas;
        if let Some(copyset) = self.tracker.join_affinity_peers(view, request, fits) {
            self.tracker.record_assignment(view, request, view.table.nodes(copyset));
            return Ok(Choice { copyset, edits: Vec::new() });
        }
        let wanted = request.preferred.iter().chain(request.holders).copied().filter(|&node| view.roster.accepts(node));
        let mut nodes = view.distinct(wanted, replicas);
        let samplers = &self.samplers;
        self.tracker.with_peers_counted(view, request, |tracker| {
            let mut picker = NodePicker::new(view, tracker, samplers, replicas);
            picker.fullness = request.fullness.as_ref();
            picker.fill(&mut nodes, rng);
        });
        if nodes.len() < replicas {
            return Err(Refusal::NoRoom);
        }
        self.tracker.record_assignment(view, request, &nodes);
        let copyset = free_id(view.table);
        Ok(Choice { copyset, edits: vec![Edit::set(copyset, nodes)] })
    }

    /// Rewrites the copyset, or if other objects share it, makes another.
    fn adopt(&mut self, view: View<'_>, id: CopysetId, nodes: &[NodeIx]) -> Option<(CopysetId, Vec<Edit>)> {
        let fits = view.distinct(nodes.iter().copied(), self.replicas).len() == self.replicas;
        let is_alone = view.table.get(id).is_some_and(|copyset| copyset.objects == 1);
        let id = if is_alone { id } else { free_id(view.table) };
        (fits && nodes.len() == self.replicas).then(|| (id, vec![Edit::set(id, nodes.iter().copied())]))
    }

    fn tune(&mut self, view: View<'_>, goal: &TuningGoal<'_>, rng: &mut Rng) -> Option<Vec<Edit>> {
        tuning::swap_replicas(self.replicas, view, goal, rng)
    }
}
