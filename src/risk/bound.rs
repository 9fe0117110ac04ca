//! A proven limit on what any choice of failed nodes disables.
//!
//! Take some failed nodes, and the disabled objects that all of them hold. If
//! an object takes `s` more failures, each is counted at least `s` times among
//! the `k` other failed nodes. So they number at most the `k` largest such
//! counts with one more node, summed and divided by `s`; and never more than
//! the objects that the nodes share.
//!
//! Stopping at subsets of one size, and taking the largest count for all, gives
//! Lemma 2 of Li, Gao and Reiter with the measured lambda. This is never weaker
//! for any size, because it uses each subset's own count and rounds down at every level.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::exposure::Exposure;
use super::meter::Meter;

/// No choice of `failures` nodes disables more objects than this.
///
/// The bounds of the parts of a placement add up to a bound of the whole,
/// however it is split: that is Lemma 3.
pub fn bound(exposure: &Exposure, failures: usize, stop: &dyn Fn() -> bool) -> u64 {
    let relaxed = exposure.without_repeats();
    let exposure = relaxed.as_ref().unwrap_or(exposure);
    let mut by_fatal = BTreeMap::<usize, Vec<u32>>::new();
    for (id, set) in (0..).zip(exposure.sets()).filter(|(_, set)| set.fatal <= failures) {
        by_fatal.entry(set.fatal).or_default().push(id);
    }
    let mut prover = Prover::new(exposure, failures, stop);
    let mut bounds = vec![u64::MAX; by_fatal.len()];
    // Small subsets first, so that a stop leaves the best that the time allowed.
    for size in 1..=by_fatal.keys().max().copied().unwrap_or(0) {
        for ((&fatal, sets), best) in by_fatal.iter().zip(&mut bounds) {
            if size == 1 || (size <= fatal && !prover.meter.stopped()) {
                *best = prover.limit(sets, fatal, size).min(*best);
            }
        }
    }
    bounds.into_iter().sum()
}

struct Prover<'a> {
    exposure: &'a Exposure,
    failures: usize,
    /// The nodes taken to have failed.
    chosen: Vec<u32>,
    /// Each node's place in the list of branches being made, and [`UNLISTED`] between times.
    places: Vec<u32>,
    meter: Meter<'a>,
}

const UNLISTED: u32 = u32::MAX;

/// One more failed node, and the objects that it shares with the chosen ones.
struct Branch {
    node: u32,
    objects: u64,
    /// Where its sets are in a list that all branches share.
    sets: std::ops::Range<usize>,
}

impl<'a> Prover<'a> {
    fn new(exposure: &'a Exposure, failures: usize, stop: &'a dyn Fn() -> bool) -> Self {
        let places = vec![UNLISTED; exposure.node_count()];
        Self { exposure, failures, chosen: Vec::new(), places, meter: Meter::new(stop) }
    }

    /// Bounds the disabled objects of `sets`, which all have the chosen nodes, from subsets of up to `size` nodes.
    fn limit(&mut self, sets: &[u32], fatal: usize, size: usize) -> u64 {
        let (left, needed) = (self.failures - self.chosen.len(), fatal - self.chosen.len());
        let deeper = self.chosen.len() + 1 < size;
        let (mut branches, objects) = self.branches(sets);
        let lists = if deeper { self.list_sets(sets, &mut branches) } else { Vec::new() };
        for branch in &branches {
            self.places[branch.node as usize] = UNLISTED;
        }
        branches.sort_unstable_by_key(|branch| Reverse(branch.objects));

        let mut largest = BinaryHeap::new();
        for branch in branches {
            if largest.len() == left && largest.peek().is_some_and(|&Reverse(least)| least >= branch.objects) {
                break;
            }
            let mut count = branch.objects;
            if deeper && branch.sets.len() > 1 && !self.meter.stopped() {
                self.chosen.push(branch.node);
                count = self.limit(&lists[branch.sets], fatal, size);
                self.chosen.pop();
            }
            largest.push(Reverse(count));
            if largest.len() > left {
                largest.pop();
            }
        }
        let counted: u128 = largest.into_iter().map(|Reverse(count)| u128::from(count)).sum();
        (counted / needed as u128).min(objects.into()) as u64
    }

    /// The other nodes of some sets, each with the number of its sets as `sets.end`, and the objects in all.
    fn branches(&mut self, sets: &[u32]) -> (Vec<Branch>, u64) {
        // A pass of its own lets the cache misses of a large placement overlap.
        let objects = sets.iter().map(|&id| self.exposure.set(id).objects).sum();
        let mut branches = Vec::new();
        for set in sets.iter().map(|&id| self.exposure.set(id)) {
            self.meter.spend(4 * set.nodes.len());
            for &node in set.nodes.iter().filter(|node| !self.chosen.contains(node)) {
                let place = &mut self.places[node as usize];
                if *place == UNLISTED {
                    *place = branches.len() as u32;
                    branches.push(Branch { node, objects: 0, sets: 0..0 });
                }
                branches[*place as usize].objects += set.objects;
                branches[*place as usize].sets.end += 1;
            }
        }
        (branches, objects)
    }

    fn list_sets(&self, sets: &[u32], branches: &mut [Branch]) -> Vec<u32> {
        let mut total = 0;
        for branch in branches.iter_mut() {
            let start = total;
            total += branch.sets.len();
            branch.sets = start..start;
        }
        let mut lists = vec![0; total];
        for &id in sets {
            for &node in self.exposure.set(id).nodes.iter().filter(|node| !self.chosen.contains(node)) {
                let end = &mut branches[self.places[node as usize] as usize].sets.end;
                lists[*end] = id;
                *end += 1;
            }
        }
        lists
    }
}
