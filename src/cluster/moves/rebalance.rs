//! The moves that nothing forces: evening out load, then availability.

use std::{cmp::Reverse, collections::BTreeMap};

use super::{
    executor::{Executor, room},
    need,
    rate_limiter::RateLimiter,
};
use crate::{
    cluster::{
        context::Millis,
        impact,
        state::{ObjectEdit, Pool, Slot, State},
    },
    layout::{self, CopysetId, Edit, Rebalance, TuningGoal},
    proto::{Affinity, Impact, MoveReason, TuningAlgorithm},
};

/// How many cohorts of a copyset, and objects of a cohort, are considered for a shift.
const CANDIDATES: usize = 32;
/// The pause after a search for a swap that found none.
const TUNING_PAUSE_MS: Millis = 1_000;

#[derive(Default)]
pub struct Rebalancer {
    by_pool: BTreeMap<u32, Progress>,
}

/// What a pool's background work remembers between calls.
#[derive(Default)]
struct Progress {
    /// The pool's fingerprint when its planner last had nothing to do.
    balanced_at: Option<(u64, u64, u64)>,
    tuning: RateLimiter,
    next_tuning: Millis,
}

fn fingerprint(pool: &Pool) -> (u64, u64, u64) {
    (pool.roster().version(), pool.table().version(), pool.table().objects())
}

/// The object of one copyset that is best sent to another: one without a move, that
/// needs the fewest copies, and that leaves its affinity group least.
fn cheapest_to_shift(pool: &Pool, from: CopysetId, to: CopysetId) -> Option<Slot> {
    let cohorts = pool.groups(pool.cohorts().of_copyset(from).take(CANDIDATES));
    let (_, slots) = cohorts.min_by_key(|(placement, _)| {
        let there = pool.table().nodes(to).iter().filter(|&&node| placement.is_held_by(node)).count();
        let at_home = pool.table().nodes(from).iter().all(|&node| placement.is_held_by(node));
        (placement.copies.is_some(), Reverse(there), at_home)
    })?;
    let spread = pool.spec().affinity() == Affinity::Spread;
    let regret = |slot: &Slot| {
        let group = pool.records().get(*slot).map_or(&[][..], |object| pool.affinity_group(object.affinity));
        let count = |id| group.iter().find(|entry| entry.0 == id).map_or(0, |entry| i64::from(entry.1));
        match (spread, count(to)) {
            (true, there) => there - count(from),
            (false, 0) => count(from),
            (false, _) => -1,
        }
    };
    slots.iter().rev().take(CANDIDATES).copied().min_by_key(regret)
}

impl Rebalancer {
    /// Nothing is misplaced, and the planner has seen the pool as it is and found nothing to do.
    pub fn is_settled(&self, pool: &Pool) -> bool {
        let balanced_at = self.by_pool.get(&pool.index()).and_then(|progress| progress.balanced_at);
        pool.cohorts().totals().misplaced == 0 && balanced_at == Some(fingerprint(pool))
    }

    pub fn run(&mut self, executor: &mut Executor<'_>, steps: &mut usize) {
        self.by_pool.retain(|&index, _| executor.machine.pool(index).is_some());
        let housed = executor.machine.pools().filter(|pool| pool.table().homeless() == 0);
        for index in housed.map(Pool::index).collect::<Vec<_>>() {
            while *steps > 0 && executor.may_start(MoveReason::Rebalance) && self.step(executor, index).is_some() {
                *steps -= 1;
            }
            if executor.may_start(MoveReason::Rebalance) {
                self.tune(executor, index);
            }
        }
    }

    /// `None` if the pool has nothing to do now.
    fn step(&mut self, executor: &mut Executor<'_>, index: u32) -> Option<()> {
        let state: &State = executor.machine;
        let (pool, (planner, rng)) = state.pool(index).zip(executor.planners.get_mut(index))?;
        let step = planner.rebalance(pool.view(), &|node| room(state, node) > 0, rng);
        self.by_pool.entry(index).or_default().balanced_at = (step == Rebalance::Done).then(|| fingerprint(pool));
        match step {
            Rebalance::Done | Rebalance::Wait => return None,
            Rebalance::Rewrite(edits) => rewrite(executor, index, edits),
            Rebalance::Shift { from, to } => {
                let object = pool.records().get(cheapest_to_shift(pool, from, to)?)?;
                let (id, edit) = (pool.id_of(object.slot), ObjectEdit { copyset: to, ..object.into() });
                if edit.record.is_some() {
                    executor.put(id, edit);
                } else {
                    // If it has to wait, the queue has it from here on.
                    let _ = executor.send(id, edit, MoveReason::Rebalance);
                }
            }
        }
        Some(())
    }

    /// Makes one swap for availability, in a settled and healthy pool, within its hourly budget.
    fn tune(&mut self, executor: &mut Executor<'_>, index: u32) -> Option<()> {
        let (state, now): (&State, _) = (executor.machine, executor.now);
        let (pool, (planner, rng)) = state.pool(index).zip(executor.planners.get_mut(index))?;
        let tuning = pool.spec().tuning.filter(|_| self.is_settled(pool) && pool.cohorts().totals().degraded == 0)?;
        let progress = self.by_pool.get_mut(&index).filter(|progress| now >= progress.next_tuning)?;
        let per_hour = f64::from(tuning.moves_per_hour);
        let goal = TuningGoal {
            algorithm: match tuning.algorithm() {
                TuningAlgorithm::MinMax => layout::TuningAlgorithm::MinMax,
                TuningAlgorithm::MinRand => layout::TuningAlgorithm::MinRand,
                TuningAlgorithm::RandRand | TuningAlgorithm::Unspecified => layout::TuningAlgorithm::RandRand,
            },
            min_gain: tuning.min_gain_nines,
            budget: progress.tuning.available(now, per_hour / 3_600_000.0, per_hour) as u64,
            nines: &|node| state.nodes().get(node).map_or(0.0, |node| node.nines(now)),
        };
        let Some(edits) = planner.tune(pool.view(), &goal, rng) else {
            progress.next_tuning = now + TUNING_PAUSE_MS;
            return None;
        };
        let mut cost = Impact::default();
        impact::measure(pool, &edits, pool.policy().replicas, &mut cost);
        progress.tuning.spend(cost.replicas_to_move as f64);
        rewrite(executor, index, edits);
        executor.machine.bump_layout_version();
        Some(())
    }
}

/// Edits copysets and starts their first moves, so that the planner sees the room that they take.
fn rewrite(executor: &mut Executor<'_>, index: u32, edits: Vec<Edit>) {
    let ids: Vec<_> =
        edits.iter().filter_map(|edit| if let Edit::Set { id, .. } = edit { Some(*id) } else { None }).collect();
    executor.machine.edit_layout(index, edits);
    for id in ids {
        let first = executor.machine.pool(index).and_then(|pool| {
            let (placement, slots) = pool.groups(pool.cohorts().of_copyset(id)).next()?;
            Some((pool.id_of(*slots.last()?), need::urgency(pool.rules(executor.machine.nodes()), placement)?))
        });
        if let Some((object, urgency)) = first.filter(|_| executor.may_start(MoveReason::Rebalance)) {
            let reason = if urgency == need::Urgency::Evacuation { MoveReason::Rebalance } else { urgency.reason() };
            // If it has to wait, the queue has it from here on.
            let _ = executor.step(object, urgency, reason);
        }
    }
}
