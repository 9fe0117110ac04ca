//! The chance that an operation on many objects fails, after Yu and Gibbons.
//!
//! Each node fails independently with one probability. An object is available
//! while any of its holders is, and the operation needs some number of its objects.

mod baseline;
mod exact;
mod janson;
mod placement;
mod sampled;
#[cfg(test)]
mod tests;

pub use baseline::Baseline;
pub use janson::Janson;

pub use self::placement::Operation;
use super::meter::{Meter, after};
use super::{Exposure, Probability};
use crate::layout::Rng;

impl Operation {
    /// Takes sets of distinct nodes with their objects. Those of an empty set are never available.
    pub fn new<'a>(nodes: usize, sets: impl IntoIterator<Item = (&'a [u32], u64)>, node_chance: f64) -> Self {
        let mut has_lost = false;
        let sets = sets.into_iter().inspect(|(holders, _)| has_lost |= holders.is_empty());
        let sets = sets.map(|(holders, objects)| (holders.iter().copied(), objects, holders.len()));
        let exposure = Exposure::new(nodes, sets);
        Self { exposure, has_lost, node_chance }
    }

    /// The chance that fewer than `need` objects are available. `used` gives the fraction of the time that is used.
    pub fn failure_probability(&self, need: u64, used: &dyn Fn() -> f64, rng: &mut Rng) -> Probability {
        let Some(spare) = self.exposure.objects().checked_sub(need) else { return Probability::exact(1.0) };
        if need == 0 {
            return Probability::exact(0.0);
        }
        if self.node_chance == 0.0 || self.node_chance == 1.0 {
            return Probability::exact(self.node_chance);
        }
        match exact::chance_of_losing(self, spare + 1, &mut Meter::new(&after(used, 0.6))) {
            Some(chance) => Probability::exact(chance),
            None => sampled::chance_of_losing(self, spare + 1, used, rng),
        }
    }

    /// The chance that so many given nodes all fail.
    fn all_fail(&self, nodes: usize) -> f64 {
        self.node_chance.powi(nodes as i32)
    }
}
