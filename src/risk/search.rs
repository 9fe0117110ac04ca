//! A local search for the failures that disable the most objects.

use std::cmp::Reverse;

use itertools::Itertools;
use rand::RngExt;

use super::exposure::Exposure;
use super::meter::Meter;
use crate::layout::Rng;

/// The search ends after this many fresh starts without a better result.
const PATIENCE: usize = 200;
/// A start ends after this many swaps, and two for each failure, without one.
const SWAPS: usize = 40;
/// The factor by which a set's score falls for each failure that it is short of. Starts use these in turn. A low value
/// favours sets that are nearly lost, and a high one nodes that share many sets.
const DISCOUNTS: [f64; 4] = [0.2, 0.05, 0.4, 0.01];

/// Failed nodes, and the objects that their failure disables.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Witness {
    pub objects: u64,
    /// In ascending order.
    pub nodes: Vec<u32>,
}

impl Witness {
    /// Makes some distinct nodes up to `failures` with any others.
    pub(super) fn of(exposure: &Exposure, nodes: impl IntoIterator<Item = u32>, failures: usize) -> Self {
        let all = nodes.into_iter().chain(0..exposure.node_count() as u32);
        let nodes = all.unique().take(failures).sorted_unstable().collect_vec();
        Self { objects: exposure.disabled_by(&nodes), nodes }
    }
}

/// The worst `failures` nodes that a tabu search finds. It ends early on reaching `enough` objects.
pub fn search(exposure: &Exposure, failures: usize, enough: u64, stop: &dyn Fn() -> bool, rng: &mut Rng) -> Witness {
    let failures = failures.min(exposure.node_count());
    let heaviest = heaviest_sets(exposure, failures);
    let mut best = Witness::of(exposure, heaviest.iter().flat_map(|&id| fatal_nodes(exposure, id)), failures);
    if heaviest.is_empty() || failures == exposure.node_count() {
        return best;
    }
    let (enough, mut meter) = (enough.min(exposure.objects()), Meter::new(stop));
    let (mut start, mut improved) = (0, 0);
    while best.objects < enough && start < improved + PATIENCE && !meter.stopped() {
        let mut climber = Climber::new(exposure, DISCOUNTS[start / (PATIENCE / 40) % DISCOUNTS.len()], &mut meter);
        let seed = match heaviest.get(start / 2) {
            Some(&id) if start % 2 == 0 => id,
            _ => rng.random_range(exposure.ids()),
        };
        fatal_nodes(exposure, seed).take(failures).for_each(|node| climber.toggle(node));
        let found = climber.climb(failures, enough, rng);
        start += 1;
        if found.objects > best.objects {
            (best, improved) = (Witness::of(exposure, found.nodes, failures), start);
        }
    }
    best
}

/// The sets that so many failures can disable, those with the most objects first.
fn heaviest_sets(exposure: &Exposure, failures: usize) -> Vec<u32> {
    let within_reach = exposure.ids().filter(|&id| exposure.set(id).fatal <= failures || exposure.has_repeats());
    let count = if failures == 0 { 0 } else { failures.max(PATIENCE) };
    within_reach.k_smallest_by_key(count, |&id| (Reverse(exposure.set(id).objects), id)).collect()
}

fn fatal_nodes(exposure: &Exposure, id: u32) -> impl Iterator<Item = u32> {
    let set = exposure.set(id);
    set.nodes[..set.fatal].iter().copied().dedup()
}

/// A choice of failed nodes, and what changing each node would do to its worth.
struct Climber<'a, 'b> {
    exposure: &'a Exposure,
    meter: &'a mut Meter<'b>,
    /// What one more failure adds to the worth of an object that is short of so many.
    steps: Vec<f64>,
    /// The further failures that would disable each set.
    margins: Vec<i16>,
    /// For a live node what its failure adds, and for a failed one what its return takes away.
    scores: Vec<f64>,
    is_failed: Vec<bool>,
    /// The swap before which each node must stay as it is.
    frozen_until: Vec<usize>,
    failed: Vec<u32>,
    disabled: u64,
}

impl<'a, 'b> Climber<'a, 'b> {
    fn new(exposure: &'a Exposure, discount: f64, meter: &'a mut Meter<'b>) -> Self {
        let margins = exposure.sets().map(|set| set.fatal as i16).collect_vec();
        let widest = margins.iter().copied().max().unwrap_or(0);
        let step =
            |margin: i16| if margin == 0 { 0.0 } else { discount.powi(i32::from(margin) - 1) * (1.0 - discount) };
        let steps = (0..=widest + 1).map(step).collect_vec();
        let nodes = exposure.node_count();
        let mut scores = vec![0.0; nodes];
        for set in exposure.sets() {
            set.nodes.iter().for_each(|&node| scores[node as usize] += set.objects as f64 * steps[set.fatal]);
            meter.spend(set.nodes.len());
        }
        let (is_failed, frozen_until) = (vec![false; nodes], vec![0; nodes]);
        Self { exposure, meter, steps, margins, scores, is_failed, frozen_until, failed: Vec::new(), disabled: 0 }
    }

    /// Fails the most promising nodes, then swaps one at a time, for better or worse.
    fn climb(&mut self, failures: usize, enough: u64, rng: &mut Rng) -> Witness {
        while self.failed.len() < failures && !self.meter.stopped() {
            let Some(node) = self.most_promising(0, rng) else { break };
            self.toggle(node);
        }
        let mut best = Witness { objects: self.disabled, nodes: self.failed.clone() };
        let (mut swap, mut improved) = (0, 0);
        while swap < improved + SWAPS + 2 * failures && best.objects < enough && !self.meter.stopped() {
            swap += 1;
            self.swap(swap, rng);
            if self.disabled > best.objects {
                (best, improved) = (Witness { objects: self.disabled, nodes: self.failed.clone() }, swap);
            }
        }
        best
    }

    fn swap(&mut self, now: usize, rng: &mut Rng) {
        let Some(joining) = self.most_promising(now, rng) else { return };
        self.toggle(joining);
        self.frozen_until[joining as usize] = now + rng.random_range(1..=2);
        let free = self.failed.iter().filter(|&&node| self.frozen_until[node as usize] <= now);
        let cheapest = free.min_by(|&&a, &&b| self.scores[a as usize].total_cmp(&self.scores[b as usize]));
        let leaving = cheapest.copied().unwrap_or(joining);
        self.toggle(leaving);
        self.frozen_until[leaving as usize] = now + rng.random_range(2..=8);
    }

    /// Starts at a random node, so that ties fall differently each time.
    fn most_promising(&mut self, now: usize, rng: &mut Rng) -> Option<u32> {
        let nodes = self.scores.len();
        self.meter.spend(nodes);
        let first = rng.random_range(0..nodes);
        let (mut best, mut highest) = (None, f64::NEG_INFINITY);
        for node in (first..nodes).chain(0..first) {
            if self.scores[node] > highest && !self.is_failed[node] && self.frozen_until[node] <= now {
                (best, highest) = (Some(node as u32), self.scores[node]);
            }
        }
        best
    }

    fn toggle(&mut self, node: u32) {
        let failing = !self.is_failed[node as usize];
        self.is_failed[node as usize] = failing;
        if failing {
            self.failed.push(node);
        } else {
            self.failed.retain(|&other| other != node);
        }
        for &id in self.exposure.sets_of(node) {
            self.shift(id, node, if failing { -1 } else { 1 });
        }
        self.meter.spend(8 * self.exposure.sets_of(node).len() + self.failed.len());
    }

    /// The score of the node itself stays the same: its return would take away just what its failure added.
    fn shift(&mut self, id: u32, toggled: u32, change: i16) {
        let set = self.exposure.set(id);
        let before = self.margins[id as usize];
        let after = before + change;
        self.margins[id as usize] = after;
        match (before, after) {
            (1, 0) => self.disabled += set.objects,
            (0, 1) => self.disabled -= set.objects,
            _ => {}
        }
        let step = |margin: i16| self.steps[margin.max(0) as usize];
        let changes = [step(after) - step(before), step(after + 1) - step(before + 1)];
        for &node in set.nodes.iter().filter(|&&node| node != toggled) {
            self.scores[node as usize] += set.objects as f64 * changes[usize::from(self.is_failed[node as usize])];
        }
    }
}
