//! The exact chance of a loss, by counting the fatal choices of failed nodes.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::chance::{choose, ln_binomial_mass};
use super::exposure::{Component, Damage, Exposure};
use super::meter::Meter;

/// The largest component whose every subset gets a bit: 32 MiB of them.
pub const TABLE_NODES: usize = 28;
/// A count that would take more steps than this is not begun.
const MAX_STEPS: f64 = 2e9;
/// The most subsets that are remembered at once.
const MAX_SUBSETS: f64 = 8e6;
/// Listing one subset of a set takes about this many steps.
pub const SUBSET_STEPS: usize = 32;

/// `None` if the count is too long, or was stopped. `fewest` failures are the fewest that can be fatal.
pub fn count(exposure: &Exposure, failed: usize, fewest: usize, meter: &mut Meter<'_>) -> Option<f64> {
    let smallest = (failed == fewest).then(|| count_smallest(exposure, failed, meter)).flatten();
    smallest.or_else(|| count_by_component(exposure, failed, meter))
}

/// With just enough failures to be fatal, every fatal choice lies within one set.
fn count_smallest(exposure: &Exposure, failed: usize, meter: &mut Meter<'_>) -> Option<f64> {
    let choices = choose(exposure.node_count(), failed);
    let at_risk = || exposure.sets().filter(|set| set.fatal == failed);
    if exposure.has_repeats() {
        return None;
    }
    if at_risk().all(|set| set.nodes.len() == failed) {
        return Some(at_risk().count() as f64 / choices);
    }
    let bits = exposure.node_count().ilog2() + 1;
    let subsets: f64 = at_risk().map(|set| choose(set.nodes.len(), failed)).sum();
    if subsets > MAX_SUBSETS || failed > (u128::BITS / bits) as usize {
        return None;
    }
    let mut fatal = FxHashSet::default();
    for subset in at_risk().flat_map(|set| set.nodes.iter().combinations(failed)) {
        fatal.insert(subset.into_iter().fold(0, |key, &node| key << bits | u128::from(node)));
        meter.spend(SUBSET_STEPS);
        if meter.stopped() {
            return None;
        }
    }
    Some(fatal.len() as f64 / choices)
}

/// Lets each node fail independently, which makes the components independent,
/// and then keeps only the outcomes with exactly `failed` failures.
fn count_by_component(exposure: &Exposure, failed: usize, meter: &mut Meter<'_>) -> Option<f64> {
    let walkable = |&nodes: &usize| choose(nodes, failed.min(nodes / 2)) <= MAX_STEPS;
    let largest = (TABLE_NODES..=exposure.node_count()).take_while(walkable).last();
    let components = exposure.components(largest.unwrap_or(TABLE_NODES))?;
    let costs = components.iter().map(|component| Costs::of(exposure, component, failed)).collect_vec();
    if costs.iter().map(Costs::least).sum::<f64>() + (exposure.node_count() * failed) as f64 > MAX_STEPS {
        return None;
    }
    let chance = failed as f64 / exposure.node_count() as f64;
    let idle = exposure.node_count() - components.iter().map(|component| component.nodes.len()).sum::<usize>();
    let mut outcomes = Outcomes::of(idle, chance, &vec![0.0; failed.min(idle) + 1]);
    let mut damage = Damage::new(exposure);
    for (component, costs) in components.iter().zip(costs) {
        let most = failed.min(component.nodes.len());
        let fatal = if costs.table < costs.walk {
            tabulate(exposure, component, meter)
        } else {
            walk(&mut damage, &component.nodes, most, meter)
        };
        meter.spend(2 * failed * most);
        if meter.stopped() {
            return None;
        }
        let shares = (0..=most).map(|size| fatal[size] / choose(component.nodes.len(), size)).collect_vec();
        outcomes = outcomes.join(&Outcomes::of(component.nodes.len(), chance, &shares), failed);
    }
    Some(outcomes.lost[failed] / (outcomes.lost[failed] + outcomes.safe[failed]))
}

/// The steps that each way of counting would take for one component.
struct Costs {
    table: f64,
    walk: f64,
}

impl Costs {
    fn of(exposure: &Exposure, component: &Component, failed: usize) -> Self {
        let nodes = component.nodes.len();
        let sets = || component.sets.iter().map(|&id| exposure.set(id));
        let degree = sets().map(|set| set.nodes.len()).sum::<usize>() as f64 / nodes as f64;
        let walk = (0..=failed.min(64)).map(|size| choose(nodes, size)).sum::<f64>() * (4.0 + 2.0 * degree);
        if nodes > TABLE_NODES {
            return Self { table: f64::INFINITY, walk };
        }
        let marks: f64 = sets().map(|set| choose(set.nodes.len(), set.fatal)).sum();
        Self { table: marks * SUBSET_STEPS as f64 + (nodes << nodes) as f64 / 64.0, walk }
    }

    fn least(&self) -> f64 {
        self.table.min(self.walk)
    }
}

/// For each number of failures, the chance of that number with and without a loss.
struct Outcomes {
    safe: Vec<f64>,
    lost: Vec<f64>,
}

impl Outcomes {
    fn of(nodes: usize, chance: f64, fatal_shares: &[f64]) -> Self {
        let split = |(size, &share): (usize, &f64)| {
            let mass = ln_binomial_mass(nodes as u64, chance, size as u64).exp();
            (mass * (1.0 - share).max(0.0), mass * share)
        };
        let (safe, lost) = fatal_shares.iter().enumerate().map(split).unzip();
        Self { safe, lost }
    }

    /// Only adds and multiplies, so that a tiny chance keeps its precision.
    fn join(&self, other: &Self, most: usize) -> Self {
        let len = (self.safe.len() + other.safe.len() - 1).min(most + 1);
        let mut both = Self { safe: vec![0.0; len], lost: vec![0.0; len] };
        for (shift, (safe, lost)) in other.safe.iter().zip(&other.lost).enumerate() {
            for size in 0..self.safe.len().min(len - shift) {
                both.safe[size + shift] += self.safe[size] * safe;
                both.lost[size + shift] += self.lost[size] * (safe + lost) + self.safe[size] * lost;
            }
        }
        both
    }
}

/// The fatal subsets of each size, from a table with one bit for every subset.
pub fn tabulate(exposure: &Exposure, component: &Component, meter: &mut Meter<'_>) -> Vec<f64> {
    let nodes = component.nodes.len();
    let mut table = vec![0_u64; (1_usize << nodes).div_ceil(64)];
    for set in component.sets.iter().map(|&id| exposure.set(id)) {
        let bits = set.nodes.iter().map(|node| 1_usize << component.nodes.partition_point(|other| other < node));
        for subset in bits.combinations(set.fatal) {
            let mask = subset.into_iter().fold(0, |mask, bit| mask | bit);
            table[mask / 64] |= 1 << (mask % 64);
            meter.spend(SUBSET_STEPS);
            if meter.stopped() {
                return Vec::new();
            }
        }
    }
    for node in 0..nodes {
        spread_to_supersets(&mut table, node);
        meter.spend(table.len());
    }
    let of_size: [u64; 7] = std::array::from_fn(|size| bits_where(|bit| bit.count_ones() as usize == size));
    let mut fatal = vec![0_u64; nodes + 7];
    for (index, word) in table.iter().enumerate() {
        for (count, mask) in fatal[index.count_ones() as usize..].iter_mut().zip(of_size) {
            *count += u64::from((word & mask).count_ones());
        }
    }
    fatal.into_iter().map(|count| count as f64).collect()
}

/// Marks each marked subset with one more node in it too.
fn spread_to_supersets(table: &mut [u64], node: usize) {
    if node < 6 {
        let without = bits_where(|bit| bit >> node & 1 == 0);
        for word in table.iter_mut() {
            *word |= (*word & without) << (1 << node);
        }
        return;
    }
    for block in table.chunks_mut(2 << (node - 6)) {
        let (without, with) = block.split_at_mut(block.len() / 2);
        with.iter_mut().zip(without).for_each(|(with, without)| *with |= *without);
    }
}

fn bits_where(wanted: impl Fn(u32) -> bool) -> u64 {
    (0..64).filter(|&bit| wanted(bit)).fold(0, |mask, bit| mask | 1 << bit)
}

/// The fatal subsets of each size up to `most`, by a walk through the safe ones.
fn walk(damage: &mut Damage<'_>, nodes: &[u32], most: usize, meter: &mut Meter<'_>) -> Vec<f64> {
    let mut fatal = vec![0.0; most + 1];
    for (index, &node) in nodes.iter().enumerate() {
        if most == 0 || meter.stopped() {
            break;
        }
        let later = &nodes[index + 1..];
        meter.spend(damage.cost(&[node]));
        damage.fail(node);
        if damage.sets > 0 {
            (0..most).for_each(|size| fatal[size + 1] += choose(later.len(), size));
        } else if most > 1 {
            let further = walk(damage, later, most - 1, meter);
            (0..most).for_each(|size| fatal[size + 1] += further[size]);
        }
        damage.restore(node);
    }
    fatal
}
