//! Looks for the layers of Lemma 3 in a placement that does not say what they are.
//!
//! In a Combo placement the top layer loads its subsets evenly, and an object of
//! a lower layer overloads all of its own. Peeling off the objects with the most
//! overloaded subsets tends to part the two. Every split gives a sound bound, so
//! a poor guess costs only time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::chance::choose;
use super::counting::SUBSET_STEPS;
use super::meter::Meter;
use super::{Exposure, bound};

/// The most subsets, counted once for each set, that are indexed.
const MAX_SUBSETS: f64 = 2e6;
/// How many of the most common loads are tried as the top layer's lambda.
const GUESSES: usize = 4;

/// Improves on `best`, a bound that is known, if some split does.
pub fn split_bound(exposure: &Exposure, failures: usize, best: u64, stop: &dyn Fn() -> bool) -> u64 {
    // Where every replica must fail, or one subset is all that can, a split gains at most by rounding.
    let fatal = exposure.sets().filter(|set| set.fatal < set.nodes.len().min(failures)).map(|set| set.fatal).max();
    match fatal {
        Some(size) if !exposure.has_repeats() => peel(exposure, failures, size, best, stop),
        _ => best,
    }
}

/// Tries top layers that limit the load of subsets of `size` nodes.
fn peel(exposure: &Exposure, failures: usize, size: usize, mut best: u64, stop: &dyn Fn() -> bool) -> u64 {
    let Some(subsets) = (size > 1).then(|| Subsets::of(exposure, size, stop)).flatten() else { return best };
    for lambda in subsets.likely_lambdas() {
        let Some(kept) = subsets.keep_within(exposure, lambda, stop) else { break };
        let top = bound(&part(exposure, &kept, |_, kept| kept), failures, stop);
        if top < best {
            let rest = part(exposure, &kept, |objects, kept| objects - kept);
            let whole = bound(&rest, failures, stop).min(best - top);
            best = top + peel(&rest, failures, size - 1, whole, stop);
        }
    }
    best
}

fn part(exposure: &Exposure, kept: &[u64], objects: fn(u64, u64) -> u64) -> Exposure {
    let sets = exposure.sets().zip(kept);
    let sets = sets.map(|(set, &kept)| (set.nodes.iter().copied(), objects(set.objects, kept), set.fatal));
    Exposure::new(exposure.node_count(), sets)
}

/// The subsets of one size that lie within any set.
struct Subsets {
    /// The objects on each.
    loads: Vec<u64>,
    /// For each set, indices into `loads`.
    of_set: Vec<Vec<u32>>,
}

impl Subsets {
    /// `None` if there are too many, or at a stop.
    fn of(exposure: &Exposure, size: usize, stop: &dyn Fn() -> bool) -> Option<Self> {
        if exposure.sets().map(|set| choose(set.nodes.len(), size)).sum::<f64>() > MAX_SUBSETS {
            return None;
        }
        let (mut numbers, mut meter) = (FxHashMap::default(), Meter::new(stop));
        let mut subsets = Self { loads: Vec::new(), of_set: Vec::new() };
        for set in exposure.sets() {
            let mut own = Vec::new();
            for subset in set.nodes.iter().copied().combinations(size) {
                let number = *numbers.entry(subset).or_insert(subsets.loads.len());
                subsets.loads.resize(numbers.len(), 0);
                subsets.loads[number] += set.objects;
                own.push(number as u32);
                meter.spend(SUBSET_STEPS);
                if meter.stopped() {
                    return None;
                }
            }
            subsets.of_set.push(own);
        }
        Some(subsets)
    }

    fn likely_lambdas(&self) -> Vec<u64> {
        let highest = self.loads.iter().max();
        let counts = self.loads.iter().filter(|&load| Some(load) < highest).counts();
        let common = counts.into_iter().k_smallest_by_key(GUESSES, |&(load, count)| (Reverse(count), load));
        common.map(|(&load, _)| load).collect()
    }

    /// The objects of each set that stay once no subset has more than `lambda`. `None` at a stop.
    fn keep_within(&self, exposure: &Exposure, lambda: u64, stop: &dyn Fn() -> bool) -> Option<Vec<u64>> {
        let mut excess = self.loads.iter().map(|load| load.saturating_sub(lambda)).collect_vec();
        let mut kept = exposure.sets().map(|set| set.objects).collect_vec();
        let overloads = |excess: &[u64], id: usize| {
            let each = self.of_set[id].iter().map(|&subset| excess[subset as usize]).filter(|&excess| excess > 0);
            each.fold((0, u64::MAX), |(count, least), excess| (count + 1, excess.min(least)))
        };
        // Counts only fall, so an entry is checked when it comes up instead of being kept current.
        let mut queue: BinaryHeap<_> = (0..kept.len()).map(|id| (overloads(&excess, id).0, id)).collect();
        let mut meter = Meter::new(stop);
        while let Some((queued @ 1.., id)) = queue.pop() {
            let (count, least) = overloads(&excess, id);
            if count == queued {
                let peeled = least.min(kept[id]);
                kept[id] -= peeled;
                for &subset in &self.of_set[id] {
                    excess[subset as usize] = excess[subset as usize].saturating_sub(peeled);
                }
            }
            queue.extend((kept[id] > 0).then_some((count, id)));
            meter.spend(SUBSET_STEPS + self.of_set[id].len());
            if meter.stopped() {
                return None;
            }
        }
        Some(kept)
    }
}
