//! The Combo strategy: packings that limit how many objects share a few nodes.
//!
//! After "Replica Placement for Availability in the Worst Case" by Li, Gao and
//! Reiter. A copyset is one block of a packing and has one object. A [`Survey`]
//! picks the packings, and each makes its blocks as objects come.

mod allocate;
mod dealer;
mod design;
mod draft;
mod even;
mod ledger;
mod live;
mod memo;
mod packing;
mod place;
mod repair;
mod replan;
mod report;
mod search;
mod survey;
mod tally;
mod terrain;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rand::RngExt;

pub use allocate::{Portion, Threat};
use live::Live;
use memo::Recipe;
pub use memo::layer_of;
pub use survey::Survey;
use terrain::Terrain;

use super::{
    Allocation, BadMemo, Change, Choice, CopysetId, Edit, NodeIx, Planner, Policy, Refusal, Rng, Strategy, TuningGoal,
    View, Wish, tuning,
};

/// A block of `r` nodes has 2^`r` subsets to count, and few good packings are known for more.
pub const MAX_REPLICAS: usize = 5;
/// Each object takes a copyset id.
pub const MAX_OBJECTS: u64 = 1_000_000_000;
/// The most nodes that a cluster may have.
pub const MAX_FAILURES: usize = 100_000;

/// What a pool asks of Combo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Goal {
    pub replicas: usize,
    pub threat: Threat,
    pub objects: u64,
}

impl Goal {
    /// Refuses a policy that Combo cannot plan for on any nodes.
    pub fn of(policy: Policy) -> Result<Self, Refusal> {
        let Policy { replicas, strategy: Strategy::Combo { fatal_replicas, objects, failures }, .. } = policy else {
            return Err(Refusal::Impossible("the pool's strategy is not Combo".into()));
        };
        let why = if !(1..=MAX_REPLICAS).contains(&replicas) {
            format!(
                "Combo places 1 to {MAX_REPLICAS} replicas or shards, not {replicas}; for more, use the elastic strategy"
            )
        } else if !(1..=replicas).contains(&fatal_replicas) {
            format!("an object has {replicas} replicas, so 1 to {replicas} can be fatal, not {fatal_replicas}")
        } else if failures < fatal_replicas {
            format!(
                "it takes {fatal_replicas} failures to disable an object, so there is nothing to plan for at \
                 {failures}; plan for {fatal_replicas} or more"
            )
        } else if failures > MAX_FAILURES {
            format!("Combo plans for at most {MAX_FAILURES} failures, not {failures}")
        } else if !(1..=MAX_OBJECTS).contains(&objects) {
            format!("Combo plans for 1 to {MAX_OBJECTS} objects, not {objects}")
        } else {
            return Ok(Self { replicas, threat: Threat { fatal_replicas, failures }, objects });
        };
        Err(Refusal::Impossible(why))
    }
}

/// See [`Policy::plan`].
pub fn plan(policy: Policy, view: View<'_>, rng: &mut Rng) -> Result<(Box<dyn Planner>, Vec<Edit>), Refusal> {
    let goal = Goal::of(policy)?;
    // The old seed gives the old blocks again, wherever the plan stays the same.
    let old = Recipe::read(view.table).ok().flatten();
    let seed = old.as_ref().map_or_else(|| rng.random(), |old| old.seed);
    Ok(plan_with(goal, &mut Survey::new(view.roster, goal, seed), view))
}

/// Plans from a survey of `view.roster` that the caller wants to keep.
pub fn plan_with(goal: Goal, survey: &mut Survey, view: View<'_>) -> (Box<dyn Planner>, Vec<Edit>) {
    let (live, edits) = replan::replan(goal, survey, view);
    (Box::new(Combo { goal, live }), edits)
}

/// See [`Policy::restore`].
pub fn restore(policy: Policy, view: View<'_>) -> Result<Box<dyn Planner>, BadMemo> {
    let goal = Goal::of(policy).map_err(|_| memo::bad_recipe("the pool's settings are past Combo's limits"))?;
    let recipe = Recipe::read(view.table)?;
    if recipe.as_ref().is_some_and(|recipe| recipe.goal != goal) {
        return Err(memo::bad_recipe("it is a plan for other settings than the pool's"));
    }
    let terrain = Arc::new(Terrain::new(view.roster, goal.replicas));
    let live = recipe.map(|recipe| Live::restore(recipe, terrain, view.table)).transpose()?;
    Ok(Box::new(Combo { goal, live }))
}

#[derive(Clone)]
struct Combo {
    goal: Goal,
    /// Absent until there are domains enough to plan for, and again when the
    /// nodes of an empty pool change. The table then has no open copyset.
    live: Option<Live>,
}

impl Planner for Combo {
    fn fork(&self) -> Box<dyn Planner> {
        Box::new(self.clone())
    }

    fn reseat(&mut self, view: View<'_>, change: &Change, _: &mut Rng) -> Vec<Edit> {
        match &mut self.live {
            Some(live) if change.is_empty() && live.backlog() == 0 => Vec::new(),
            Some(live) if view.table.objects() > view.table.homeless() => live.repair(view, change),
            _ => {
                self.live = None;
                replan::clear(view.table)
            }
        }
    }

    fn backlog(&self) -> usize {
        self.live.as_ref().map_or(0, Live::backlog)
    }

    fn place(&mut self, view: View<'_>, wish: &Wish<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        let (needed, found) = (self.goal.replicas, view.roster.domain_count());
        if found < needed {
            return Err(Refusal::TooFewDomains { needed, found });
        }
        self.live.as_mut().ok_or(Refusal::NeedsPlan)?.place(view, wish, rng)
    }

    fn may_substitute(&self, view: View<'_>, id: CopysetId, giver: NodeIx, taker: NodeIx) -> bool {
        self.live.as_ref().is_some_and(|live| live.may_substitute(view.table, id, giver, taker))
    }

    fn adopt(&mut self, view: View<'_>, id: CopysetId, nodes: &[NodeIx]) -> Option<(CopysetId, Vec<Edit>)> {
        Some((id, self.live.as_mut()?.adopt(view.table, id, nodes)?))
    }

    fn retire_crowded(&mut self, view: View<'_>) -> Vec<Edit> {
        self.live.as_mut().and_then(|live| live.break_up_crowds(view.table)).unwrap_or_default()
    }

    fn tune(&mut self, view: View<'_>, goal: &TuningGoal<'_>, rng: &mut Rng) -> Option<Vec<Edit>> {
        let live = self.live.as_mut()?;
        tuning::swap_seats(|a, b| live.swap(view.table, a, b), self.goal.replicas, view, goal, rng)
    }

    fn needs_plan(&self, view: View<'_>) -> bool {
        self.live.is_none() && view.roster.domain_count() >= self.goal.replicas
    }

    fn allocation(&self, view: View<'_>) -> Option<Allocation> {
        self.live.as_ref().map(|live| live.allocation(view.table))
    }
}

/// The ways to choose `some` of `all`, where `some` is at most [`MAX_REPLICAS`].
pub fn binomial(all: usize, some: usize) -> u128 {
    (0..some).fold(1, |ways, taken| ways * all.saturating_sub(taken) as u128 / (taken as u128 + 1))
}

/// Mixes two numbers into one that looks random, the same on every machine.
fn scramble(seed: u64, value: u64) -> u64 {
    let round = |x: u64| (x ^ x >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let mixed = round(round(seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ value));
    mixed ^ mixed >> 32
}
