//! How many sets of one, two and more nodes have an object in common.

use rand::{RngExt, seq::SliceRandom};

use super::{chance::choose, exposure::Exposure, meter::Meter};
use crate::layout::Rng;

const MOST_SAMPLES: usize = 20_000;

/// For each size from 1 to `largest`. A subset of a copyset counts as one over the number of copysets that have it, so
/// the estimate is exact where copysets share no such subset.
pub fn sharing_sets(exposure: &Exposure, largest: usize, stop: &dyn Fn() -> bool, rng: &mut Rng) -> Vec<f64> {
    let (mut sums, mut samples, mut meter) = (vec![0.0; largest], 0, Meter::new(stop));
    while samples < MOST_SAMPLES.min(200 * exposure.set_count()) && !meter.stopped() {
        let mut nodes = exposure.set(rng.random_range(exposure.ids())).nodes.to_vec();
        nodes.shuffle(rng);
        let mut containing = exposure.sets_of(nodes[0]).to_vec();
        for (size, node) in (1..=largest).zip(&nodes) {
            meter.spend(containing.len());
            containing.retain(|&id| exposure.set(id).nodes.binary_search(node).is_ok());
            sums[size - 1] += choose(nodes.len(), size) / containing.len() as f64;
        }
        samples += 1;
    }
    let holders = (0..exposure.node_count() as u32).filter(|&node| !exposure.sets_of(node).is_empty()).count();
    let scale = exposure.set_count() as f64 / samples.max(1) as f64;
    let larger = sums.iter().skip(1).map(|sum| (sum * scale).round());
    [holders as f64].into_iter().chain(larger).collect()
}
