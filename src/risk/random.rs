//! The baseline: what random placement of as many objects would risk.

use statrs::function::factorial::ln_binomial;

use super::chance::{hit_at_least, ln_upper_tail};

/// Objects that each have their replicas on nodes drawn at random.
#[derive(Clone, Copy, Debug)]
pub struct RandomPlacement {
    pub nodes: usize,
    pub replicas: usize,
    pub fatal_replicas: usize,
    pub objects: u64,
}

impl RandomPlacement {
    /// The chance that the failures disable one given object.
    fn object_chance(&self, failures: usize) -> f64 {
        let replicas = self.replicas.min(self.nodes);
        hit_at_least(self.nodes, failures.min(self.nodes), replicas, self.fatal_replicas.min(replicas))
    }

    /// The chance that the failure of so many nodes disables any object.
    pub fn loss_probability(&self, failures: usize) -> f64 {
        if self.objects == 0 {
            return 0.0;
        }
        (self.objects as f64 * (-self.object_chance(failures)).ln_1p()).exp_m1().abs()
    }

    /// The most objects that some choice of so many nodes is expected to
    /// disable: Definition 6 and Theorem 2 of Li, Gao and Reiter.
    pub fn worst_case(&self, failures: usize) -> u64 {
        let chance = self.object_chance(failures);
        if chance == 0.0 || chance == 1.0 {
            return self.objects * chance as u64;
        }
        let ln_choices = ln_binomial(self.nodes as u64, failures as u64);
        // Half of all choices reach the mean, rounded down, and there are at least two.
        let (mut reached, mut beyond) = ((self.objects as f64 * chance) as u64, self.objects + 1);
        while beyond - reached > 1 {
            let middle = reached.midpoint(beyond);
            // The slack keeps an expectation of exactly one from rounding to less.
            if ln_choices + ln_upper_tail(self.objects, chance, middle) >= -1e-9 {
                reached = middle;
            } else {
                beyond = middle;
            }
        }
        reached
    }
}
