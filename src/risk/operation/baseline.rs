//! What the two extreme strategies would give the same operation, in closed form.

use crate::risk::chance::{binomial_at_least, hit_exactly, ln_binomial_mass};

/// An operation's surroundings, apart from where its replicas are.
#[derive(Clone, Copy, Debug)]
pub struct Baseline {
    /// At least `replicas`.
    pub nodes: usize,
    /// At least 1.
    pub replicas: usize,
    /// All the objects on those nodes, which decides how many fit on one.
    pub stored: u64,
    /// Those that the operation asks for: from 1 to `stored`.
    pub objects: u64,
    pub node_chance: f64,
}

impl Baseline {
    /// PTN: the objects fill as few disjoint copysets as an even load allows.
    pub fn partition(&self, need: u64) -> f64 {
        let each = self.stored.div_ceil((self.nodes / self.replicas) as u64);
        let chance = self.node_chance.powi(self.replicas as i32);
        let losing = |objects: u64| binomial_at_least(self.objects / each, chance, objects.div_ceil(each));
        let fatal = self.objects - need + 1;
        (1.0 - chance) * losing(fatal) + chance * losing(fatal.saturating_sub(self.objects % each))
    }

    /// RAND, with each object placed independently of the others.
    pub fn random(&self, need: u64) -> f64 {
        let mut total = 0.0;
        for failed in self.replicas..=self.nodes {
            let mass = ln_binomial_mass(self.nodes as u64, self.node_chance, failed as u64).exp();
            if mass > total * f64::EPSILON {
                let chance = hit_exactly(self.nodes, failed, self.replicas, self.replicas);
                total += mass * binomial_at_least(self.objects, chance, self.objects - need + 1);
            }
        }
        total.min(1.0)
    }
}
