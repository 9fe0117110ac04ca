//! The Combo strategy: packings that limit how many objects share a few nodes.
//!
//! After "Replica Placement for Availability in the Worst Case" by Li, Gao and
//! Reiter. A copyset is one block of a packing and has one object. A [`CapacitySurvey`]
//! picks the packings, and each makes its blocks as objects come.

mod active;
mod allocate;
mod block_iterator;
mod counter;
mod design;
mod draft;
mod even;
mod goal;
mod numbers;
mod packing;
mod place;
mod planner_state;
mod repair;
mod replan;
mod report;
mod request;
mod search;
mod stats;
mod survey;
#[cfg(test)]
mod tests;
mod topology;

use std::sync::Arc;

use rand::RngExt;

use active::ActivePlan;
pub use allocate::{Portion, Threat};
use planner_state::StoredPlan;
pub use planner_state::layer_of;
pub use survey::CapacitySurvey;
use topology::TopologyCache;

pub use self::goal::{Goal, MAX_REPLICAS};
pub use self::numbers::binomial;
use self::numbers::scramble;
use super::{
    Allocation, BadPlannerState, Change, Choice, CopysetId, Edit, NodeIx, PlacementRequest, Planner, Policy, Refusal,
    Rng, TuningGoal, View, tuning,
};

/// See [`Policy::plan`].
pub fn plan(policy: Policy, view: View<'_>, rng: &mut Rng) -> Result<(Box<dyn Planner>, Vec<Edit>), Refusal> {
    let goal = Goal::of(policy)?;
    // The old seed gives the old blocks again, wherever the plan stays the same.
    let old = StoredPlan::read(view.table).ok().flatten();
    let seed = old.as_ref().map_or_else(|| rng.random(), |old| old.seed);
    Ok(plan_with(goal, &mut CapacitySurvey::new(view.roster, goal, seed), view))
}

/// Plans from a survey of `view.roster` that the caller wants to keep.
pub fn plan_with(goal: Goal, survey: &mut CapacitySurvey, view: View<'_>) -> (Box<dyn Planner>, Vec<Edit>) {
    let (active, edits) = replan::replan(goal, survey, view);
    (Box::new(Combo { goal, active }), edits)
}

/// See [`Policy::restore`].
pub fn restore(policy: Policy, view: View<'_>) -> Result<Box<dyn Planner>, BadPlannerState> {
    let goal = Goal::of(policy).map_err(|_| planner_state::bad_plan("the pool's settings are past Combo's limits"))?;
    let plan = StoredPlan::read(view.table)?;
    if plan.as_ref().is_some_and(|plan| plan.goal != goal) {
        return Err(planner_state::bad_plan("it is a plan for other settings than the pool's"));
    }
    let topology = Arc::new(TopologyCache::new(view.roster, goal.replicas));
    let active = plan.map(|plan| ActivePlan::restore(plan, topology, view.table)).transpose()?;
    Ok(Box::new(Combo { goal, active }))
}

#[derive(Clone)]
struct Combo {
    goal: Goal,
    /// Absent until there are domains enough to plan for, and again when the
    /// nodes of an empty pool change. The table then has no open copyset.
    active: Option<ActivePlan>,
}

impl Planner for Combo {
    fn fork(&self) -> Box<dyn Planner> {
        Box::new(self.clone())
    }

    fn reseat(&mut self, view: View<'_>, change: &Change, _: &mut Rng) -> Vec<Edit> {
        match &mut self.active {
            Some(active) if change.is_empty() && active.backlog() == 0 => Vec::new(),
            Some(active) if view.table.objects() > view.table.objects_in_retired() => active.repair(view, change),
            _ => {
                self.active = None;
                replan::clear(view.table)
            }
        }
    }

    fn backlog(&self) -> usize {
        self.active.as_ref().map_or(0, ActivePlan::backlog)
    }

    fn place(&mut self, view: View<'_>, request: &PlacementRequest<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        let (needed, found) = (self.goal.replicas, view.roster.domain_count());
        if found < needed {
            return Err(Refusal::TooFewDomains { needed, found });
        }
        self.active.as_mut().ok_or(Refusal::NeedsPlan)?.place(view, request, rng)
    }

    fn may_substitute(&self, view: View<'_>, id: CopysetId, giver: NodeIx, taker: NodeIx) -> bool {
        self.active.as_ref().is_some_and(|active| active.may_substitute(view.table, id, giver, taker))
    }

    fn adopt(&mut self, view: View<'_>, id: CopysetId, nodes: &[NodeIx]) -> Option<(CopysetId, Vec<Edit>)> {
        Some((id, self.active.as_mut()?.adopt(view.table, id, nodes)?))
    }

    fn retire_crowded(&mut self, view: View<'_>) -> Vec<Edit> {
        self.active.as_mut().and_then(|active| active.retire_shared(view.table)).unwrap_or_default()
    }

    fn tune(&mut self, view: View<'_>, goal: &TuningGoal<'_>, rng: &mut Rng) -> Option<Vec<Edit>> {
        let active = self.active.as_mut()?;
        tuning::swap_seats(|a, b| active.swap(view.table, a, b), self.goal.replicas, view, goal, rng)
    }

    fn needs_plan(&self, view: View<'_>) -> bool {
        self.active.is_none() && view.roster.domain_count() >= self.goal.replicas
    }

    fn allocation(&self, view: View<'_>) -> Option<Allocation> {
        self.active.as_ref().map(|active| active.allocation(view.table))
    }
}
