//! Estimates that keep their relative precision when failure is rare.
//!
//! There are two unbiased samplers. One suits an operation that fails through a few copysets, and the other one that
//! fails when very many nodes do. A short trial of both picks one, and fresh samples from that one give the answer.
//! Each sample has a proven upper limit, so the range assumes nothing about their distribution.

use itertools::Itertools;
use rand::RngExt;

use super::Operation;
use crate::layout::Rng;
use crate::risk::chance::{Tally, ln_binomial_mass};
use crate::risk::exposure::Damage;
use crate::risk::meter::{Meter, after};
use crate::risk::{Probability, bound};

const TRIAL_SAMPLES: usize = 10_000;
const MAX_SAMPLES: u64 = 2_000_000;
/// Sampling ends once the range is this narrow beside the estimate. That is
/// foreseen from the trial, because looking at the real samples would bias the range.
const PRECISION: f64 = 0.005;

trait Sampler {
    /// No sample is larger.
    fn ceiling(&self) -> f64;

    /// Its mean is the chance sought.
    fn sample(&mut self, meter: &mut Meter<'_>, rng: &mut Rng) -> f64;
}

/// The chance of losing `fatal` objects or more.
pub fn chance_of_losing(operation: &Operation, fatal: u64, used: &dyn Fn() -> f64, rng: &mut Rng) -> Probability {
    let mut forcing = Forcing::new(operation, fatal);
    let mut cascade = Cascade::new(operation, fatal, &after(used, 0.15));
    let highest = forcing.ceiling().min(cascade.ceiling());
    let proven = Probability::bounded(0.0, 0.0, highest);
    if highest == 0.0 {
        return proven;
    }
    let trials = [Trial::of(&mut forcing, &after(used, 0.15), rng), Trial::of(&mut cascade, &after(used, 0.15), rng)];
    // A sampler that misses the likely ways to fail comes out low and scattered.
    let (sampler, trial): (&mut dyn Sampler, _) =
        if trials[0].assured >= trials[1].assured { (&mut forcing, &trials[0]) } else { (&mut cascade, &trials[1]) };

    let stop = after(used, 1.0);
    let mut meter = Meter::new(&stop);
    let (mut whole, mut capped) = (Tally::default(), Tally::default());
    while whole.count < trial.samples_needed && !meter.stopped() {
        let sample = sampler.sample(&mut meter, rng);
        whole.add(sample / sampler.ceiling());
        capped.add((sample / trial.largest).min(1.0));
    }
    // Capping only lowers the mean, so it gives a lower limit too, and a far closer one under a high ceiling.
    let low = capped.interval().0 * trial.largest;
    let high = (whole.interval().1 * sampler.ceiling()).min(highest);
    Probability::sampled(whole.mean() * sampler.ceiling(), low, high)
}

/// What a few samples say of a sampler.
struct Trial {
    largest: f64,
    /// A lower limit on the chance, were the largest sample the ceiling.
    assured: f64,
    samples_needed: u64,
}

impl Trial {
    fn of(sampler: &mut dyn Sampler, stop: &dyn Fn() -> bool, rng: &mut Rng) -> Self {
        let mut meter = Meter::new(stop);
        let draw = || (!meter.stopped()).then(|| sampler.sample(&mut meter, rng));
        let samples = std::iter::from_fn(draw).take(TRIAL_SAMPLES).collect_vec();
        let largest = samples.iter().copied().filter(|&sample| sample > 0.0).reduce(f64::max);
        let largest = largest.unwrap_or(sampler.ceiling());
        let tally = |scale: f64| samples.iter().map(|sample| sample / scale).collect::<Tally>();
        let whole = tally(sampler.ceiling());
        let spread = (whole.interval().1 / whole.mean() - 1.0) / PRECISION;
        let needed = (samples.len() as f64 * spread * spread).clamp(TRIAL_SAMPLES as f64, MAX_SAMPLES as f64);
        let samples_needed = if needed.is_nan() { MAX_SAMPLES } else { needed as u64 };
        Self { largest, assured: tally(largest).interval().0 * largest, samples_needed }
    }
}

/// Fails nodes in a random order until the operation fails. The sample is the chance of at least that many failures, so
/// every sample counts, even where failures are rare.
struct Cascade<'a> {
    damage: Damage<'a>,
    fatal: u64,
    /// The nodes that hold anything.
    order: Vec<u32>,
    /// The chance of at least so many failures among them.
    tails: Vec<f64>,
    /// Proven: fewer failures are never fatal.
    fewest: usize,
}

impl<'a> Cascade<'a> {
    fn new(operation: &'a Operation, fatal: u64, stop: &dyn Fn() -> bool) -> Self {
        let exposure = &operation.exposure;
        let order = (0..exposure.node_count() as u32).filter(|&node| !exposure.sets_of(node).is_empty()).collect_vec();
        let mut tails = vec![0.0; order.len() + 2];
        for failed in (0..=order.len()).rev() {
            let mass = ln_binomial_mass(order.len() as u64, operation.node_chance, failed as u64).exp();
            tails[failed] = f64::min(tails[failed + 1] + mass, 1.0);
        }
        let (mut safe, mut doubtful) = (0, order.len());
        while doubtful - safe > 1 && !stop() {
            let middle = safe.midpoint(doubtful).min(2 * safe + 1);
            *(if bound(exposure, middle, stop) < fatal { &mut safe } else { &mut doubtful }) = middle;
        }
        Self { damage: Damage::new(exposure), fatal, order, tails, fewest: safe + 1 }
    }
}

impl Sampler for Cascade<'_> {
    fn ceiling(&self) -> f64 {
        self.tails[self.fewest]
    }

    fn sample(&mut self, meter: &mut Meter<'_>, rng: &mut Rng) -> f64 {
        let mut failed = 0;
        while self.damage.objects < self.fatal && self.tails[failed] > 0.0 {
            let next = rng.random_range(failed..self.order.len());
            self.order.swap(failed, next);
            self.damage.fail(self.order[failed]);
            failed += 1;
        }
        self.order[..failed].iter().for_each(|&node| self.damage.restore(node));
        meter.spend(self.damage.cost(&self.order[..failed]));
        self.tails[failed]
    }
}

/// Forces sets to fail, each drawn by the objects that it is expected to lose
/// given those before it, until the operation is likely to fail. The other nodes
/// then fail freely. Each forcing weighs the sample by the loss that was expected
/// over the loss that came, which extends Karp and Luby's estimator to thresholds.
struct Forcing<'a> {
    operation: &'a Operation,
    damage: Damage<'a>,
    fatal: u64,
    /// The objects that each set and those before it are expected to lose.
    running: Vec<f64>,
    failed: Vec<u32>,
    is_failed: Vec<bool>,
    /// The sets that have a forced node.
    touched: Vec<u32>,
}

/// Past this many forced sets, the weights scatter more than forcing is worth.
const MAX_FORCED: usize = 64;

impl<'a> Forcing<'a> {
    fn new(operation: &'a Operation, fatal: u64) -> Self {
        let exposure = &operation.exposure;
        let (running, failed, touched) = (Vec::new(), Vec::new(), Vec::new());
        let is_failed = vec![false; exposure.node_count()];
        let mut forcing = Self { operation, damage: Damage::new(exposure), fatal, running, failed, is_failed, touched };
        let mut sum = 0.0;
        for id in exposure.ids() {
            sum += forcing.expected(id);
            forcing.running.push(sum);
        }
        forcing
    }

    /// The objects that a set is expected to lose from now on.
    fn expected(&self, id: u32) -> f64 {
        match self.damage.margin(id) {
            0 => 0.0,
            margin => self.operation.exposure.set(id).objects as f64 * self.operation.all_fail(margin),
        }
    }

    fn total(&self) -> f64 {
        self.running[self.running.len() - 1]
    }

    fn is_touched(&self, id: u32) -> bool {
        self.damage.margin(id) < self.operation.exposure.set(id).nodes.len()
    }

    fn fail(&mut self, node: u32) {
        if !std::mem::replace(&mut self.is_failed[node as usize], true) {
            self.failed.push(node);
            self.damage.fail(node);
        }
    }

    fn force(&mut self, id: u32) {
        let exposure = &self.operation.exposure;
        for &node in exposure.set(id).nodes {
            let fresh = exposure.sets_of(node).iter().filter(|&&other| !self.is_touched(other)).collect_vec();
            self.touched.extend(fresh);
            self.fail(node);
        }
    }

    /// The objects that are expected to be lost from now on, and a set drawn by its part of them.
    fn draw(&self, meter: &mut Meter<'_>, rng: &mut Rng) -> (f64, u32) {
        let exposure = &self.operation.exposure;
        let at_first = |&id: &u32| exposure.set(id).objects as f64 * self.operation.all_fail(exposure.set(id).fatal);
        let mut untouched = self.total() - self.touched.iter().map(at_first).sum::<f64>();
        let everything;
        let mut listed = &self.touched;
        // Too little is left to trust the subtraction, or to draw by rejection.
        if untouched < self.total() / 16.0 {
            everything = exposure.ids().collect_vec();
            (listed, untouched) = (&everything, 0.0);
        }
        meter.spend(16 * listed.len());
        let expected = listed.iter().map(|&id| self.expected(id)).sum::<f64>() + untouched;
        let (point, mut sum) = (rng.random::<f64>() * expected, 0.0);
        let reaches = |id: &&u32| {
            sum += self.expected(**id);
            sum > point
        };
        let drawn = listed.iter().find(reaches).copied();
        (expected, drawn.unwrap_or_else(|| if untouched > 0.0 { self.draw_untouched(rng) } else { 0 }))
    }

    fn draw_untouched(&self, rng: &mut Rng) -> u32 {
        loop {
            let point = rng.random::<f64>() * self.total();
            let id = self.running.partition_point(|&sum| sum <= point).min(self.running.len() - 1) as u32;
            if !self.is_touched(id) {
                return id;
            }
        }
    }

    /// Steps from one failure to the next, so that the time does not depend on the nodes that stay up.
    fn fail_freely(&mut self, rng: &mut Rng) {
        let ln_survival = (-self.operation.node_chance).ln_1p();
        let mut next = 0_usize;
        loop {
            next = next.saturating_add(((1.0 - rng.random::<f64>()).ln() / ln_survival) as usize);
            if next >= self.is_failed.len() {
                return;
            }
            self.fail(next as u32);
            next += 1;
        }
    }
}

impl Sampler for Forcing<'_> {
    /// Markov's inequality: the first forcing weighs no more, and each later one less than 1.
    fn ceiling(&self) -> f64 {
        f64::min(self.total() / self.fatal as f64, 1.0)
    }

    fn sample(&mut self, meter: &mut Meter<'_>, rng: &mut Rng) -> f64 {
        // At each forcing, the loss so far and the loss expected after it.
        let mut forcings = Vec::new();
        while self.damage.objects < self.fatal && forcings.len() < MAX_FORCED {
            let (expected, id) = self.draw(meter, rng);
            if expected >= (self.fatal - self.damage.objects) as f64 {
                break;
            }
            forcings.push((self.damage.objects, expected));
            self.force(id);
        }
        self.fail_freely(rng);
        let lost = self.damage.objects;
        meter.spend(64 + self.damage.cost(&self.failed));
        for node in self.failed.drain(..) {
            self.is_failed[node as usize] = false;
            self.damage.restore(node);
        }
        self.touched.clear();
        let weights = forcings.into_iter().map(|(before, expected)| expected / (lost - before) as f64);
        if lost >= self.fatal { weights.product() } else { 0.0 }
    }
}
