//! The chance that a number of random failures disables any object.

use std::cell::Cell;
use std::collections::BTreeMap;

use rand::RngExt;

use super::chance::{Probability, Tally, hit_at_least, hit_exactly};
use super::counting;
use super::exposure::{Damage, Exposure};
use super::meter::{Meter, after};
use crate::layout::Rng;

/// Sampling ends here even with time to spare: the range is then within 1% of the value.
const MAX_SAMPLES: u64 = 400_000;

/// The chance that `failed` nodes, drawn at random, disable any object.
pub fn loss_probability(exposure: &Exposure, failed: usize, stop: &dyn Fn() -> bool, rng: &mut Rng) -> Probability {
    // A stop signal does not say how much time is left. So the sampling, which an unfinished count falls back on, comes
    // first.
    let looks = Cell::new(0_u32);
    let briefly = || looks.replace(looks.get() + 1) >= 64 || stop();
    let mut estimate = Estimate::new(exposure, failed);
    estimate.settled().unwrap_or_else(|| {
        estimate.sample(&briefly, rng);
        estimate.count(stop).unwrap_or_else(|| estimate.sample(stop, rng))
    })
}

/// The same under a clock, which gives the fraction of the time that is used.
pub fn timed_loss_probability(
    exposure: &Exposure,
    failed: usize,
    used: &dyn Fn() -> f64,
    rng: &mut Rng,
) -> Probability {
    let mut estimate = Estimate::new(exposure, failed);
    let counted = estimate.settled().or_else(|| estimate.count(&after(used, 0.7)));
    counted.unwrap_or_else(|| estimate.sample(&after(used, 1.0), rng))
}

/// What is known so far of one chance.
pub struct Estimate<'a> {
    exposure: &'a Exposure,
    /// Stands in for an exposure with repeats, whose sets have no simple chance of failing.
    relaxed: Option<Exposure>,
    failed: usize,
    /// The sets by their size and fatal count, which decide their chance.
    kinds: BTreeMap<(usize, usize), Vec<u32>>,
    tally: Tally,
}

/// Exactly `hits` failures in one of some sets of one size.
struct Event<'a> {
    sets: &'a [u32],
    hits: usize,
    /// The chances of this event and all before it, summed.
    running: f64,
}

impl<'a> Estimate<'a> {
    pub fn new(exposure: &'a Exposure, failed: usize) -> Self {
        let relaxed = exposure.without_repeats();
        let mut kinds = BTreeMap::<_, Vec<u32>>::new();
        for (id, set) in (0..).zip(relaxed.as_ref().unwrap_or(exposure).sets()) {
            kinds.entry((set.nodes.len(), set.fatal)).or_default().push(id);
        }
        Self { exposure, relaxed, failed: failed.min(exposure.node_count()), kinds, tally: Tally::default() }
    }

    fn chance(&self, (size, fatal): (usize, usize)) -> f64 {
        hit_at_least(self.exposure.node_count(), self.failed, size, fatal)
    }

    /// The answer, if the failures are too few for any loss or too many to avoid one.
    fn settled(&self) -> Option<Probability> {
        let spared = self.exposure.node_count() - self.failed;
        if self.kinds.keys().all(|&(_, fatal)| fatal > self.failed) {
            return Some(Probability::exact(0.0));
        }
        let doomed = |&(size, fatal): &(usize, usize)| size >= spared + fatal;
        (spared == 0 || self.relaxed.is_none() && self.kinds.keys().any(doomed)).then(|| Probability::exact(1.0))
    }

    fn count(&self, stop: &dyn Fn() -> bool) -> Option<Probability> {
        let fewest = self.kinds.keys().map(|&(_, fatal)| fatal).min()?;
        counting::count(self.exposure, self.failed, fewest, &mut Meter::new(stop)).map(Probability::exact)
    }

    fn events(&self) -> Vec<Event<'_>> {
        let mut running = 0.0;
        let mut events = Vec::new();
        for (&(size, fatal), sets) in &self.kinds {
            for hits in fatal..=size {
                let chance = hit_exactly(self.exposure.node_count(), self.failed, size, hits);
                running += chance * sets.len() as f64;
                events.extend((chance > 0.0).then_some(Event { sets, hits, running }));
            }
        }
        events
    }

    /// Where losses are rare, this is Karp and Luby's estimator: force the
    /// failure of one set, and count the sample as one over the sets that fail.
    /// Its relative error does not grow as the chance shrinks.
    pub fn sample(&mut self, stop: &dyn Fn() -> bool, rng: &mut Rng) -> Probability {
        let events = self.events();
        let expected = events.last().map_or(0.0, |event| event.running);
        let plain = self.relaxed.as_ref().unwrap_or(self.exposure);
        let (mut damage, mut plain_damage) = (Damage::new(self.exposure), Damage::new(plain));
        let mut sampler = NodeSampler::new(plain.node_count());
        let (mut meter, mut tally) = (Meter::new(stop), self.tally);
        while tally.count < MAX_SAMPLES && !meter.stopped() {
            let sample = if expected < 1.0 {
                let point = rng.random::<f64>() * expected;
                let event = &events[events.partition_point(|event| event.running < point)];
                let forced = plain.set(event.sets[rng.random_range(0..event.sets.len())]);
                let failed = sampler.draw(self.failed, forced.nodes, event.hits, rng);
                let real = self.relaxed.is_none() || damage.trial(failed).0 > 0;
                f64::from(real) / plain_damage.trial(failed).0 as f64
            } else {
                f64::from(damage.trial(sampler.draw(self.failed, &[], 0, rng)).0 > 0)
            };
            tally.add(sample);
            meter.spend(damage.cost(&sampler.nodes[..self.failed]));
        }
        self.tally = tally;
        self.proven(expected).narrowed(&tally, expected.min(1.0))
    }

    /// No less than the likeliest set's chance, and no more than the sum of all.
    fn proven(&self, expected: f64) -> Probability {
        let likeliest = self.kinds.keys().map(|&kind| self.chance(kind)).fold(0.0, f64::max);
        Probability::bounded(-(-expected).exp_m1(), if self.relaxed.is_none() { likeliest } else { 0.0 }, expected)
    }
}

/// Draws nodes without replacement, in time that depends only on how many.
struct NodeSampler {
    nodes: Vec<u32>,
    places: Vec<usize>,
}

impl NodeSampler {
    fn new(nodes: usize) -> Self {
        Self { nodes: (0..nodes as u32).collect(), places: (0..nodes).collect() }
    }

    fn swap(&mut self, a: usize, b: usize) {
        self.nodes.swap(a, b);
        self.places[self.nodes[a] as usize] = a;
        self.places[self.nodes[b] as usize] = b;
    }

    /// Draws `count` nodes, of which exactly `hits` are in `set`.
    fn draw(&mut self, count: usize, set: &[u32], hits: usize, rng: &mut Rng) -> &[u32] {
        let (mut drawn, mut end) = (0, self.nodes.len());
        for (index, &node) in set.iter().enumerate() {
            if rng.random_range(0..set.len() - index) < hits - drawn {
                self.swap(self.places[node as usize], drawn);
                drawn += 1;
            } else {
                end -= 1;
                self.swap(self.places[node as usize], end);
            }
        }
        for place in drawn..count {
            self.swap(place, rng.random_range(place..end));
        }
        &self.nodes[..count]
    }
}
