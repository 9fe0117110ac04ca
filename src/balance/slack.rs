//! How many node sets may hold a pool's data beyond its layout's copysets.

use itertools::Itertools;

use super::{
    ranking::key,
    trial::{SetIx, TrialPlacement, only},
};
use crate::layout::NodeSets;
use crate::layout::View;

/// The targets that one node's data needs, if none is to pass its share by more than a twentieth.
const TARGETS_OF_A_REPAIR: usize = 24;

/// A tenth of the layout's copysets, and at least enough for two nodes' repairs.
pub fn default_slack(view: View<'_>, replicas: usize) -> usize {
    let (copysets, nodes) = (view.table.open_count(), view.roster.len().max(1));
    let copysets_of_a_node = (copysets * replicas).div_ceil(nodes);
    // Each copyset that goes to a target makes a node set, and a small pool has few targets.
    let one_repair = copysets_of_a_node + (copysets_of_a_node * (nodes / replicas)).min(TARGETS_OF_A_REPAIR);
    (copysets / 10).max(2 * one_repair)
}

/// The handoffs of the pools that are beyond their slack. Those that are cheapest to bring home are to be emptied.
#[derive(Default)]
pub(super) struct Surplus {
    unpriced: Vec<SetIx>,
    /// Each with its pool and its cost.
    priced: Vec<(usize, i64, SetIx)>,
}

impl Surplus {
    pub fn of(trial: &TrialPlacement) -> Self {
        let beyond =
            trial.pools.iter().filter(|pool| pool.node_sets == NodeSets::Pattern && pool.handoffs > pool.slack);
        let is_handoff = |&index: &SetIx| trial.sets[index].is_handoff();
        let unpriced = beyond.flat_map(|pool| &pool.sets).copied().filter(is_handoff).collect();
        Self { unpriced, priced: Vec::new() }
    }

    /// Returns how many node sets it has looked at, or `None` if every handoff has its price.
    pub fn price_next(&mut self, trial: &TrialPlacement) -> Option<usize> {
        let index = self.unpriced.pop()?;
        let set = &trial.sets[index];
        let near = set.nodes.iter().flat_map(|&node| trial.pools[set.pool].sets_of(node).iter().take(64));
        let homes = near.map(|&other| &trial.sets[other]).filter(|other| other.copyset.is_some());
        let copies = homes.map(|other| only(&other.nodes, &set.nodes).count()).collect_vec();
        let weight: f64 = set.movable().map(|(_, lot)| lot.batch.weight * f64::from(lot.batch.objects)).sum();
        let least = copies.iter().copied().min().unwrap_or(set.wanted);
        self.priced.push((set.pool, key((weight + set.fixed as f64) * least as f64), index));
        Some(copies.len() / 4 + 1)
    }

    /// A cheap one that has copies under way is left to a later search, and no dearer one is emptied in its place.
    pub fn close_cheapest(self, trial: &mut TrialPlacement) {
        let mut postponed = vec![0; trial.pools.len()];
        for (pool, _, index) in self.priced.into_iter().sorted_unstable() {
            if trial.pools[pool].handoffs <= trial.pools[pool].slack + postponed[pool] {
                continue;
            }
            if trial.sets[index].fixed == 0 { trial.close(index) } else { postponed[pool] += 1 }
        }
    }
}
