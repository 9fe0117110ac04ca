//! Swaps that raise the availability of objects on unequal nodes, within each pool's hourly budget.

use std::collections::BTreeMap;

use super::{executor::Executor, gates::RateLimiter, need::Urgency};
use crate::{
    balance::{Batch, Flow},
    cluster::{
        context::Millis,
        state::{Pool, State},
    },
    layout::{self, Edit, NodeSets, TuningGoal},
    proto::{Tuning, TuningAlgorithm},
};

/// The pause after a search for a swap that found none.
const PAUSE_MS: Millis = 1_000;

/// By pool index.
#[derive(Default)]
pub struct Tuner(BTreeMap<u32, Allowance>);

#[derive(Default)]
struct Allowance {
    copies: RateLimiter,
    next_search: Millis,
}

impl Tuner {
    /// Makes one swap in a healthy pool, and returns the flows by which its objects follow. The load is even.
    pub fn swap(&mut self, executor: &mut Executor<'_>) -> Option<Vec<Flow>> {
        self.0.retain(|&index, _| executor.machine.pool(index).is_some());
        let is_at_rest = |pool: &Pool| pool.cohorts().totals().degraded + pool.cohorts().totals().misplaced == 0;
        let may_move = |pool: &Pool| executor.gates.check(executor.machine, pool.index(), Urgency::Rebalance).is_ok();
        let is_healthy = |pool: &&Pool| pool.spec().tuning.is_some() && is_at_rest(pool) && may_move(pool);
        let tuned =
            executor.machine.pools().filter(is_healthy).filter_map(|pool| Some((pool.index(), pool.spec().tuning?)));
        tuned.collect::<Vec<_>>().into_iter().find_map(|(index, tuning)| self.swap_in(executor, index, tuning))
    }

    fn swap_in(&mut self, executor: &mut Executor<'_>, index: u32, tuning: Tuning) -> Option<Vec<Flow>> {
        let (state, now): (&State, _) = (executor.machine, executor.now);
        let budget = Some(self.0.entry(index).or_default()).filter(|budget| now >= budget.next_search)?;
        let (pool, (planner, rng)) = state.pool(index).zip(executor.planners.get_mut(index))?;
        let per_hour = f64::from(tuning.moves_per_hour);
        let goal = TuningGoal {
            algorithm: match tuning.algorithm() {
                TuningAlgorithm::MinMax => layout::TuningAlgorithm::MinMax,
                TuningAlgorithm::MinRand => layout::TuningAlgorithm::MinRand,
                TuningAlgorithm::RandRand | TuningAlgorithm::Unspecified => layout::TuningAlgorithm::RandRand,
            },
            min_gain: tuning.min_gain_nines,
            budget: budget.copies.available(now, per_hour / 3_600_000.0, per_hour) as u64,
            nines: &|node| state.nodes().get(node).map_or(0.0, |node| node.nines(now)),
        };
        let Some(edits) = planner.tune(pool.view(), &goal, rng) else {
            budget.next_search = now + PAUSE_MS;
            return None;
        };
        let mut flows = following(pool, &edits);
        budget
            .copies
            .spend(flows.iter().map(|flow| flow.arrivals().count() as f64 * f64::from(flow.batch.objects)).sum());
        // There the queue brings objects to their copysets.
        flows.retain(|_| pool.policy().node_sets() != NodeSets::Packing);
        executor.machine.edit_layout(index, edits);
        executor.machine.bump_layout_version();
        Some(flows)
    }
}

/// The flows that keep objects on their copysets through some edits.
fn following(pool: &Pool, edits: &[Edit]) -> Vec<Flow> {
    let mut flows = Vec::new();
    for edit in edits {
        let Edit::Set { id, nodes, .. } = edit else { continue };
        for cohort in
            pool.cohorts().of_copyset(*id).filter(|&cohort| pool.cohorts().health(cohort) == Default::default())
        {
            let batch = Batch { cohort, home: *id, weight: 1.0, objects: pool.cohorts().slots(cohort).len() as u32 };
            let (from, to) = (pool.table().nodes(*id).into(), nodes.clone());
            let flow = Flow { pool: pool.index(), batch, from, to, copyset: Some(*id), forced: false };
            flows.extend(pool.topology().allows(nodes).then_some(flow));
        }
    }
    flows
}
