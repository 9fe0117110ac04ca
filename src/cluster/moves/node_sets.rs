//! Reads the node sets that hold data into snapshots for the balancer, a slice at a time.
//!
//! Objects may come, go and move between two slices. That does no harm, because each flow is checked when it starts.

use std::collections::{BTreeMap, VecDeque};

use itertools::Itertools;

use crate::{
    balance::{Batch, Mobility, Snapshot},
    cluster::state::{CohortIx, PlacementState, Pool, State},
    layout::{CopysetId, NodeSets},
};

/// The objects of one cohort whose sizes stand for all of them.
const SAMPLED_SIZES: usize = 32;
/// Where each object has a node set of its own, about this many are read. Another search reads others.
const SAMPLED_SETS: usize = 100_000;

pub struct Reader {
    pools: VecDeque<u32>,
    snapshots: Vec<Snapshot>,
    /// The snapshot of a pool of each class.
    classes: BTreeMap<u64, usize>,
    /// How far it has got in the first pool.
    copyset: Option<CopysetId>,
    cohort: CohortIx,
    /// The size that a weight of one stands for.
    unit: Option<f64>,
    /// Varies which sets a sample has.
    round: usize,
}

impl Reader {
    pub fn new(pools: impl Iterator<Item = u32>, unit: Option<f64>, round: usize) -> Self {
        let (snapshots, classes) = Default::default();
        Self { pools: pools.collect(), snapshots, classes, copyset: Some(CopysetId(0)), cohort: 0, unit, round }
    }

    /// Reads about `budget` node sets, and gives the snapshots if that was the last.
    pub fn advance(&mut self, state: &State, mut budget: usize) -> Option<Vec<Snapshot>> {
        while let Some(&index) = self.pools.front() {
            if let Some(pool) = state.pool(index) {
                self.read(state, pool, &mut budget)?;
            }
            self.pools.pop_front();
            (self.copyset, self.cohort) = (Some(CopysetId(0)), 0);
        }
        Some(std::mem::take(&mut self.snapshots))
    }

    /// `None` if the budget runs out first.
    fn read(&mut self, state: &State, pool: &Pool, budget: &mut usize) -> Option<()> {
        let (index, node_sets, rules) = (pool.index(), pool.policy().node_sets(), pool.rules(state.nodes()));
        if self.snapshots.last().is_none_or(|last| last.index() != index) {
            let snapshot = match self.classes.get(&pool.class()) {
                Some(&at) => self.snapshots[at].sibling(index, node_sets, pool.slack()),
                None => Snapshot::new(index, node_sets, pool.slack(), pool.roster(), pool.topology()),
            };
            self.classes.entry(pool.class()).or_insert(self.snapshots.len());
            self.snapshots.push(snapshot);
        }
        let snapshot = self.snapshots.last_mut()?;
        if let Some(first) = self.copyset.filter(|_| node_sets != NodeSets::Any) {
            for (id, copyset) in pool.table().open_from(first) {
                self.copyset = Some(id);
                *budget = budget.checked_sub(1)?;
                let is_open_to_objects = node_sets == NodeSets::Pattern || copyset.objects == 0;
                if is_open_to_objects
                    && copyset.nodes.len() == rules.wanted(id)
                    && pool.topology().allows(&copyset.nodes)
                {
                    snapshot.add_copyset(id, &copyset.nodes);
                }
            }
        }
        self.copyset = None;
        let stride =
            if node_sets == NodeSets::Pattern { 1 } else { pool.records().cohort_count().div_ceil(SAMPLED_SETS) };
        for (cohort, placement) in pool.records().placements_from(self.cohort) {
            self.cohort = cohort;
            *budget = budget.checked_sub(1)?;
            let is_sampled = cohort as usize % stride == self.round % stride || pool.cohorts().health(cohort).must_move;
            if let Some(mobility) = mobility(pool, cohort).filter(|_| is_sampled) {
                let nodes = if mobility == Mobility::Fixed { placement.counted() } else { rules.remaining(placement) };
                for batch in batches(pool, cohort, placement, self.unit) {
                    snapshot.add_objects(&nodes, rules.wanted(placement.copyset), mobility, batch);
                }
            }
        }
        Some(())
    }
}

/// `None` for objects that the queue is about to move, and for those that are still being written.
fn mobility(pool: &Pool, cohort: CohortIx) -> Option<Mobility> {
    if pool.placement(cohort)?.provisional {
        return None;
    }
    match pool.cohorts().health(cohort) {
        health if health.must_move => Some(Mobility::MustLeave),
        health if health.has_move => health.on_handoff.then_some(Mobility::Fixed),
        health => (!health.misplaced && !health.unavailable).then_some(Mobility::Free),
    }
}

fn batches(pool: &Pool, cohort: CohortIx, placement: &PlacementState, unit: Option<f64>) -> Vec<Batch> {
    let (slots, home) = (pool.cohorts().slots(cohort), placement.copyset);
    let Some(unit) = unit.filter(|_| pool.load().total().sized > 0) else {
        return vec![Batch { cohort, home, weight: 1.0, objects: slots.len() as u32 }];
    };
    let sampled = slots.chunks(slots.len().div_ceil(SAMPLED_SIZES).max(1)).filter_map(|stretch| {
        let weight = pool.size_or_mean(pool.records().get(stretch[0])?) / unit;
        Some(Batch { cohort, home, weight, objects: stretch.len() as u32 })
    });
    let merge = |a: Batch, b: Batch| {
        if a.weight == b.weight { Ok(Batch { objects: a.objects + b.objects, ..a }) } else { Err((a, b)) }
    };
    sampled.sorted_by(|a, b| a.weight.total_cmp(&b.weight)).coalesce(merge).collect()
}
