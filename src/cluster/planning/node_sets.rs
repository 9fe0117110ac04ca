//! Reads the node sets that hold data into snapshots for the balancer.

use std::collections::BTreeMap;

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
/// The same for the empty copysets of all pools together. A thousand small pools on thousands of nodes have millions,
/// which would take gigabytes, and handing so much memory back to the system holds up whichever thread does it.
const SAMPLED_EMPTY_SETS: usize = 200_000;

pub struct Reader<'a> {
    pub state: &'a State,
    /// The size that a weight of one stands for.
    pub unit: Option<f64>,
    /// Varies which sets a sample has.
    pub round: usize,
    /// Whether objects of a pool may be moved, given whether they must be.
    pub may_move: &'a dyn Fn(&Pool, &PlacementState, Mobility) -> bool,
}

impl Reader<'_> {
    pub fn read(&self, pools: &[&Pool]) -> Vec<Snapshot> {
        let mut snapshots: Vec<Snapshot> = Vec::new();
        let mut first_of_class = BTreeMap::<u64, usize>::new();
        let spare = |pool: &&Pool| pool.table().open_count().saturating_sub(pool.table().objects() as usize);
        let has_seats = |pool: &&&Pool| pool.policy().node_sets() == NodeSets::Pattern;
        let stride = pools.iter().filter(has_seats).map(spare).sum::<usize>().div_ceil(SAMPLED_EMPTY_SETS).max(1);
        for pool in pools {
            let (index, node_sets) = (pool.index(), pool.policy().node_sets());
            let mut snapshot = match first_of_class.get(&pool.class()) {
                Some(&at) => snapshots[at].sibling(index, node_sets, pool.slack()),
                None => Snapshot::new(index, node_sets, pool.slack(), pool.roster(), pool.topology()),
            };
            first_of_class.entry(pool.class()).or_insert(snapshots.len());
            self.read_copysets(pool, stride, &mut snapshot);
            self.read_objects(pool, &mut snapshot);
            snapshots.push(snapshot);
        }
        snapshots
    }

    /// Of the empty copysets of a pool with seats, it reads one in `stride`.
    fn read_copysets(&self, pool: &Pool, stride: usize, snapshot: &mut Snapshot) {
        let node_sets = pool.policy().node_sets();
        if node_sets == NodeSets::Any {
            return;
        }
        let rules = pool.rules(self.state.nodes());
        for (id, copyset) in pool.table().open_from(CopysetId(0)) {
            let is_read = match node_sets {
                NodeSets::Pattern => {
                    copyset.objects > 0 || (id.0 as usize + pool.index() as usize + self.round).is_multiple_of(stride)
                }
                _ => copyset.objects == 0,
            };
            if is_read && copyset.nodes.len() == rules.wanted(id) && pool.topology().allows(&copyset.nodes) {
                snapshot.add_copyset(id, &copyset.nodes);
            }
        }
    }

    fn read_objects(&self, pool: &Pool, snapshot: &mut Snapshot) {
        let rules = pool.rules(self.state.nodes());
        let stride = match pool.policy().node_sets() {
            NodeSets::Pattern => 1,
            _ => pool.records().cohort_count().div_ceil(SAMPLED_SETS),
        };
        for (cohort, placement) in pool.records().placements() {
            let is_sampled = cohort as usize % stride == self.round % stride || pool.cohorts().health(cohort).must_move;
            let Some(mobility) = mobility(pool, cohort).filter(|_| is_sampled) else { continue };
            let mobility = match mobility {
                _ if (self.may_move)(pool, placement, mobility) => mobility,
                Mobility::MustLeave => continue,
                _ => Mobility::Fixed,
            };
            let nodes = if mobility == Mobility::Fixed { placement.counted() } else { rules.remaining(placement) };
            for batch in batches(pool, cohort, placement, self.unit) {
                snapshot.add_objects(&nodes, rules.wanted(placement.copyset), mobility, batch);
            }
        }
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
