//! Chooses the copyset of a new object, so that load stays even. `docs/balance.md` describes it.

mod ceiling;
mod choose;
mod sampler;
mod substitute;
mod tracker;

pub use ceiling::Ceiling;
pub use choose::{better, is_whole, replicas_wanted};
pub use sampler::{WeightedSampler, rotated};
pub use tracker::{LoadTracker, Rank};

use std::sync::Arc;

use self::choose::Assigner;
use super::{
    BadPlannerState, Change, Choice, Edit, Group, PlacementRequest, Planner, Policy, Refusal, Rng, Seating, TuningGoal,
    View, tuning,
};

pub fn plan<S: Seating>(policy: Policy, view: View<'_>, rng: &mut Rng) -> (Box<dyn Planner>, Vec<Edit>) {
    let (planner, edits) = Balanced::<S>::plan(policy, view, rng);
    (Box::new(planner), edits)
}

pub fn restore<S: Seating>(policy: Policy, view: View<'_>) -> Result<Box<dyn Planner>, BadPlannerState> {
    Ok(Box::new(Balanced::<S>::restore(policy, view)?))
}

/// The planner for any seating.
#[derive(Clone)]
pub struct Balanced<S> {
    /// Shared with copies of the planner until one changes it.
    pub seating: Arc<S>,
    replicas: usize,
    assigner: Assigner,
}

impl<S: Seating> Balanced<S> {
    pub fn plan(policy: Policy, view: View<'_>, rng: &mut Rng) -> (Self, Vec<Edit>) {
        let (seating, edits) = S::plan(policy, view, rng);
        (Self::over(seating, policy), edits)
    }

    pub fn restore(policy: Policy, view: View<'_>) -> Result<Self, BadPlannerState> {
        Ok(Self::over(S::restore(policy, view)?, policy))
    }

    fn over(seating: S, policy: Policy) -> Self {
        let assigner = Assigner::new(policy.replicas, Ceiling::of(policy));
        Self { seating: Arc::new(seating), replicas: policy.replicas, assigner }
    }
}

impl<S: Seating> Planner for Balanced<S> {
    fn fork(&self) -> Box<dyn Planner> {
        Box::new(self.clone())
    }

    fn reseat(&mut self, view: View<'_>, change: &Change, rng: &mut Rng) -> Vec<Edit> {
        if change.is_empty() {
            return Vec::new();
        }
        self.assigner.follow(view, change);
        Arc::make_mut(&mut self.seating).reseat(view, change, rng)
    }

    fn reseat_micros(&self, view: View<'_>, changed: usize) -> usize {
        self.seating.reseat_micros(view, changed)
    }

    fn place(&mut self, view: View<'_>, request: &PlacementRequest<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        self.assigner.place(view, request, rng)
    }

    fn mend(&mut self, view: View<'_>, rng: &mut Rng) -> Vec<Edit> {
        Arc::make_mut(&mut self.seating).mend(view, rng)
    }

    fn tune(&mut self, view: View<'_>, goal: &TuningGoal<'_>, rng: &mut Rng) -> Option<Vec<Edit>> {
        tuning::swap_seats(|a, b| Arc::make_mut(&mut self.seating).swap(view, a, b), self.replicas, view, goal, rng)
    }

    fn groups(&self, first: u32, limit: usize) -> Vec<Group> {
        self.seating.groups(first, limit)
    }
}
