//! Plans a Combo pool without a daemon, places its objects with the daemon's planner, and measures the outcome.

use std::ops::ControlFlow;

use itertools::Itertools;
use rand::SeedableRng;
use serde::Serialize;

use crate::layout::combo::{self, CapacitySurvey, Goal, Portion, Threat, binomial};
use crate::layout::{
    Allocation, DomainIx, Edit, Member, NodeIx, PlacementRequest, Planner, Policy, Refusal, Rng, Roster, Strategy,
    Table, View,
};
use crate::risk::{self, Exposure, RandomPlacement};

/// The most nodes that a cluster may have.
const MAX_NODES: usize = 100_000;
/// The most objects that it is reasonable to place, in time and in memory.
pub const MAX_PLACED: u64 = 2_000_000;
/// The sensitivity covers so many failures to either side of the planned ones.
const WRONG_BY: usize = 2;
/// Steps of work for a proof, and for a search for the worst failures.
const PROOF: u64 = 300_000_000;
const SEARCH: u64 = 30_000_000;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Question {
    pub nodes: usize,
    /// Node `i` is in failure domain `i % domains`. Without any, each node is its own.
    pub domains: Option<usize>,
    pub replicas: usize,
    pub fatal_replicas: usize,
    pub failures: usize,
    pub objects: u64,
    pub seed: u64,
}

/// A plan, and all that is known of it before an object is placed.
pub struct Plan {
    question: Question,
    roster: Roster,
    survey: CapacitySurvey,
    planner: Box<dyn Planner>,
    edits: Vec<Edit>,
    pub allocation: Allocation,
}

/// Theorem 1: no placement keeps more than `ratio` times as many objects available, plus `slack`.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Competitive {
    pub ratio: f64,
    pub slack: f64,
}

/// What a plan is worth if another number of nodes fails.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sensitivity {
    pub failures: usize,
    pub bound: u64,
    /// That of a plan made for this number.
    pub best_bound: u64,
}

type Placed<'a> = &'a dyn Fn() -> ControlFlow<()>;

/// Objects in their copysets.
pub struct Placement {
    question: Question,
    table: Table,
}

impl Question {
    fn policy(&self) -> Policy {
        let Self { replicas, fatal_replicas, failures, objects, .. } = *self;
        Policy::replicated(replicas, Strategy::Combo { fatal_replicas, objects, failures })
    }

    fn roster(&self) -> Result<Roster, Refusal> {
        let Self { nodes, replicas, failures, .. } = *self;
        let domains = self.domains.unwrap_or(nodes);
        let why = if nodes < replicas {
            format!("{replicas} replicas need at least {replicas} nodes, not {nodes}")
        } else if nodes > MAX_NODES {
            format!("a cluster has at most {MAX_NODES} nodes, not {nodes}")
        } else if failures > nodes {
            format!("at most {nodes} of {nodes} nodes can fail, not {failures}")
        } else if !(replicas..=nodes).contains(&domains) {
            format!("{replicas} replicas on {nodes} nodes need {replicas} to {nodes} failure domains, not {domains}")
        } else {
            let mut roster = Roster::default();
            for node in 0..nodes as u32 {
                let domain = DomainIx(node % domains as u32);
                roster.set(NodeIx(node), Some(Member { domain, weight: 1.0, accepts: true }));
            }
            return Ok(roster);
        };
        Err(Refusal::Impossible(why))
    }
}

impl Plan {
    pub fn new(question: Question) -> Result<Self, Refusal> {
        let (goal, roster) = (Goal::of(question.policy())?, question.roster()?);
        let mut survey = CapacitySurvey::new(&roster, goal, question.seed);
        let view = View { roster: &roster, table: &Table::default() };
        let (planner, edits) = combo::plan_with(goal, &mut survey, view);
        let allocation = planner.allocation(view).ok_or(Refusal::NeedsPlan)?;
        Ok(Self { question, roster, survey, planner, edits, allocation })
    }

    /// Theorem 2: the worst case to expect of random placement, without failure domains.
    pub fn random_worst_case(&self) -> u64 {
        let Question { nodes, replicas, fatal_replicas, objects, failures, .. } = self.question;
        RandomPlacement { nodes, replicas, fatal_replicas, objects }.worst_case(failures)
    }

    /// `None` where the theorem's condition fails, because the failures could disable everything.
    ///
    /// Its proof needs lambda to be less than one above the objects over the blocks of a design.
    /// A packing with more than that counts as a smaller design, and of several the weakest decides.
    pub fn competitive(&self) -> Option<Competitive> {
        let Question { nodes, replicas, fatal_replicas, failures, .. } = self.question;
        let (mut lost_fraction, mut lost_besides) = (0.0, 0.0);
        for Portion { size, lambda, objects } in self.portions() {
            let over = |all, some| binomial(all, size) as f64 / binomial(some, size) as f64;
            let blocks = over(nodes, replicas).min(objects as f64 / (lambda - 1) as f64);
            lost_fraction = f64::max(lost_fraction, over(failures, fatal_replicas) / blocks);
            lost_besides += over(failures, fatal_replicas);
        }
        let ratio = 1.0 / (1.0 - lost_fraction);
        (lost_fraction < 1.0).then_some(Competitive { ratio, slack: ratio * lost_besides })
    }

    pub fn sensitivity(&mut self) -> Vec<Sensitivity> {
        let Question { nodes, fatal_replicas, failures, objects, .. } = self.question;
        let row = |failures| {
            let threat = Threat { fatal_replicas, failures };
            let bound = threat.bound(self.portions());
            Sensitivity { failures, bound, best_bound: self.survey.best(failures, objects).bound(threat).min(bound) }
        };
        (failures.saturating_sub(WRONG_BY).max(fatal_replicas)..=nodes.min(failures + WRONG_BY)).map(row).collect()
    }

    /// Places every object, and calls `placed` after each. `None` if that says to stop.
    pub fn place(&self, placed: Placed<'_>) -> Result<Option<Placement>, Refusal> {
        self.fill(self.planner.fork(), &self.edits, placed)
    }

    /// The same objects in a load-balanced random pool on the same nodes.
    pub fn place_at_random(&self, placed: Placed<'_>) -> Result<Option<Placement>, Refusal> {
        let policy = Policy::replicated(self.question.replicas, Strategy::Random);
        let view = View { roster: &self.roster, table: &Table::default() };
        let (planner, edits) = policy.plan(view, &mut Rng::seed_from_u64(self.question.seed))?;
        self.fill(planner, &edits, placed)
    }

    fn fill(
        &self,
        mut planner: Box<dyn Planner>,
        edits: &[Edit],
        placed: Placed<'_>,
    ) -> Result<Option<Placement>, Refusal> {
        let Question { objects, seed, .. } = self.question;
        let (mut table, rng) = (Table::default(), &mut Rng::seed_from_u64(seed));
        for edit in edits {
            table.apply(edit);
        }
        for _ in 0..objects {
            let choice =
                planner.place(View { roster: &self.roster, table: &table }, &PlacementRequest::default(), rng)?;
            choice.edits.iter().for_each(|edit| table.apply(edit));
            table.add_object(choice.copyset);
            if placed().is_break() {
                return Ok(None);
            }
        }
        Ok(Some(Placement { question: self.question, table }))
    }

    fn portions(&self) -> impl Iterator<Item = Portion> {
        let layers = self.allocation.layers.iter();
        layers.map(|layer| Portion { size: layer.overlap + 1, lambda: layer.lambda, objects: layer.objects })
    }
}

/// A stop signal that comes after so many steps, or with another.
fn within(steps: u64, stop: &dyn Fn() -> bool) -> impl Fn() -> bool {
    let is_spent = risk::steps(steps);
    move || is_spent() || stop()
}

impl Placement {
    /// The nodes of each object.
    pub fn objects(&self) -> impl Iterator<Item = &[NodeIx]> {
        self.table.open().flat_map(|(_, copyset)| std::iter::repeat_n(&copyset.nodes[..], copyset.objects as usize))
    }

    /// The fewest and the most replicas on a node.
    pub fn load(&self) -> (u64, u64) {
        let loads = (0..self.question.nodes as u32).map(|node| self.table.load(NodeIx(node)));
        loads.minmax().into_option().unwrap_or_default()
    }

    /// No failures disable more objects. It is counted from where they are, and takes nothing from the plan
    /// but the split into layers, any of which would give a true bound.
    pub fn proven_bound(&self, stop: &dyn Fn() -> bool) -> u64 {
        let bound = |exposure| risk::bound(&exposure, self.question.failures, &within(PROOF, stop));
        let layers = self.table.open().map(|(id, _)| combo::layer_of(&self.table, id)).unique().collect_vec();
        let split = (layers.len() > 1).then(|| layers.iter().map(|&layer| bound(self.exposure(Some(layer)))).sum());
        bound(self.exposure(None)).min(split.unwrap_or(u64::MAX))
    }

    /// The objects disabled by the worst failures that a search finds. It stops at `bound`.
    pub fn worst_found(&self, bound: u64, stop: &dyn Fn() -> bool) -> u64 {
        let rng = &mut Rng::seed_from_u64(self.question.seed);
        risk::search(&self.exposure(None), self.question.failures, bound, &within(SEARCH, stop), rng).objects
    }

    fn exposure(&self, layer: Option<u8>) -> Exposure {
        let Question { nodes, fatal_replicas, .. } = self.question;
        let chosen = self.table.open().filter(|&(id, _)| layer.is_none_or(|it| it == combo::layer_of(&self.table, id)));
        let sets = chosen.map(|(_, set)| (set.nodes.iter().map(|node| node.0), set.objects.into(), fatal_replicas));
        Exposure::new(nodes, sets)
    }
}
