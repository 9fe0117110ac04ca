//! Decides, in whole numbers, which accesses are accepted. Whatever it is asked to accept, the result is consistent.

use std::ops::Range;

use itertools::Itertools;

use super::Consistency;
use super::evolution::{Batch, Evolution};
use super::rules::{Limit, Rules};

/// A window with its rules.
pub struct Admission {
    pub window: Range<usize>,
    /// Without them only the hubs write, which every level allows.
    pub rules: Option<Rules>,
}

impl Admission {
    /// How many of each batch are accepted: first as much of `target` as the rules allow, which is all of a
    /// consistent one, and then whatever else fits in the partitions that have a replica.
    pub fn admit(&self, graph: &Evolution, target: &[u64], has_replica: impl Fn(usize) -> bool) -> Vec<u64> {
        let window = graph.batches_in(&self.window);
        let batches = &graph.batches[window.clone()];
        let extra = |at: usize| if has_replica(batches[at].partition) { batches[at].count } else { 0 };
        let Some(rules) = self.rules.as_ref().filter(|rules| !rules.limits.is_empty()) else {
            let allowed = |at: usize| self.rules.is_some() || is_always_safe(graph, &batches[at]);
            return (0..batches.len()).map(|at| if allowed(at) { target[at].max(extra(at)) } else { 0 }).collect();
        };
        let (order, _) = rules.best_order(|limit| excess(graph, window.start, limit, target));
        let in_force = (0..rules.unconditional).chain(order.iter().flat_map(|&step| rules.steps[step].limits.clone()));
        let mut counts =
            AcceptedCounts::new(graph, window.clone(), in_force.map(|limit| &rules.limits[limit]).collect());
        // The hubs' batches come first. Elsewhere reads come before writes, because a read restricts no other
        // partition.
        let rank = |&at: &usize| (!graph.is_hub(batches[at].partition), batches[at].is_write());
        let turns = (0..batches.len()).sorted_by_key(rank).collect_vec();
        for &at in &turns {
            counts.raise(at, target[at]);
        }
        for &at in &turns {
            counts.raise(at, extra(at));
        }
        counts.accepted
    }
}

fn is_always_safe(graph: &Evolution, batch: &Batch) -> bool {
    let unbound =
        if batch.is_write() { graph.consistency == Consistency::NONE } else { !graph.consistency.binds_reads() };
    unbound || graph.is_hub(batch.partition)
}

/// The batches whose acceptance puts a limit in force, counted from `first`.
pub fn triggers(graph: &Evolution, first: usize, limit: &Limit) -> impl Iterator<Item = usize> {
    let own = graph.partitions[limit.partition].batches.clone();
    own.filter(|&at| !limit.on_write || graph.batches[at].is_write()).map(move |at| at - first)
}

/// By how many writes `accepted`, which begins at batch `first`, breaks a limit.
pub fn excess(graph: &Evolution, first: usize, limit: &Limit, accepted: &[u64]) -> u64 {
    if triggers(graph, first, limit).all(|at| accepted[at] == 0) {
        return 0;
    }
    limit.writes.iter().map(|write| accepted[write]).sum::<u64>().saturating_sub(limit.most)
}

struct AcceptedCounts<'a> {
    limits: Vec<&'a Limit>,
    accepted: Vec<u64>,
    /// For each limit, its accepted writes and whether it is in force.
    used: Vec<u64>,
    in_force: Vec<bool>,
    /// For each batch, the limits that it puts in force and those that it counts against.
    triggered: Vec<Vec<u32>>,
    counted: Vec<Vec<u32>>,
}

impl<'a> AcceptedCounts<'a> {
    fn new(graph: &Evolution, batches: Range<usize>, limits: Vec<&'a Limit>) -> Self {
        let (mut triggered, mut counted) = (vec![Vec::new(); batches.len()], vec![Vec::new(); batches.len()]);
        for (index, limit) in (0..).zip(&limits) {
            triggers(graph, batches.start, limit).for_each(|at| triggered[at].push(index));
            limit.writes.iter().for_each(|at| counted[at].push(index));
        }
        let (used, in_force) = (vec![0; limits.len()], vec![false; limits.len()]);
        Self { limits, accepted: vec![0; batches.len()], used, in_force, triggered, counted }
    }

    /// Accepts more of a batch, up to `wanted` in all.
    fn raise(&mut self, batch: usize, wanted: u64) {
        let mut more = wanted.saturating_sub(self.accepted[batch]);
        let triggered = self.triggered[batch].iter().map(|&limit| limit as usize);
        let counted = self.counted[batch].iter().map(|&limit| limit as usize);
        if more == 0 || triggered.clone().any(|limit| self.used[limit] > self.limits[limit].most) {
            return;
        }
        for limit in counted.clone() {
            if self.in_force[limit] || triggered.clone().contains(&limit) {
                more = more.min(self.limits[limit].most - self.used[limit]);
            }
        }
        if more > 0 {
            self.accepted[batch] += more;
            triggered.for_each(|limit| self.in_force[limit] = true);
            counted.for_each(|limit| self.used[limit] += more);
        }
    }
}
