//! Swaps that even out availability on unequal nodes, after Douceur and Wattenhofer.
//!
//! Availability is in nines, so a copyset's is the sum of its nodes'. An attempt
//! takes two copysets, as the algorithm says, and exchanges the pair of their
//! nodes that most raises the weakest copyset affected.

use itertools::Itertools;
use rand::RngExt;

use super::assign::is_whole;
use super::{Copyset, CopysetId, Edit, NodeIx, Rng, TuningAlgorithm, TuningGoal, View};
use crate::model::{Band, Shares, TOLERANCE};

/// Copysets among which the least and most available are sought. In a larger
/// pool each call looks at another stretch, as the paper's distributed groups do.
const WINDOW: usize = 4096;
/// Pairs of copysets that one call tries.
const ATTEMPTS: usize = 32;
/// Members of copysets that one call adds up to judge swaps of seats.
const BUDGET: usize = 200_000;
/// A gain below this is rounding error, and could be had for ever.
const NO_GAIN: f64 = 1e-9;

/// Exchanges one replica between two copysets, in a pool that has no pattern to keep.
pub fn swap_replicas(replicas: usize, view: View<'_>, goal: &TuningGoal<'_>, rng: &mut Rng) -> Option<Vec<Edit>> {
    let tuner = Tuner::new(replicas, view, goal);
    tuner.pairs(rng).take(ATTEMPTS).find_map(|(one, other)| tuner.replica_swap(one, other))
}

/// Exchanges all seats of two nodes, which leaves the pattern as it is. `swap` is
/// [`super::Seating::swap`] or its like, and is not asked again once it has agreed.
pub fn swap_seats(
    mut swap: impl FnMut(NodeIx, NodeIx) -> Option<Vec<Edit>>,
    replicas: usize,
    view: View<'_>,
    goal: &TuningGoal<'_>,
    rng: &mut Rng,
) -> Option<Vec<Edit>> {
    let tuner = Tuner::new(replicas, view, goal);
    let mut work = 0;
    for (one, other) in tuner.pairs(rng).take(ATTEMPTS) {
        let affordable = tuner.exchanges(one, other).take_while(|&(a, b)| {
            let within = work < BUDGET;
            work += (view.table.copysets_of(a).len() + view.table.copysets_of(b).len()) * replicas * 2;
            within
        });
        let gains = affordable.filter_map(|(a, b)| Some((tuner.seat_gain(a, b)?, a, b)));
        let mut best_first = gains.sorted_by(|x, y| y.0.total_cmp(&x.0));
        if let Some(edits) = best_first.find_map(|(_, a, b)| swap(a, b)) {
            return Some(edits);
        }
    }
    None
}

/// Chooses and judges swaps.
pub struct Tuner<'a> {
    replicas: usize,
    view: View<'a>,
    goal: &'a TuningGoal<'a>,
    shares: Shares,
}

impl<'a> Tuner<'a> {
    pub fn new(replicas: usize, view: View<'a>, goal: &'a TuningGoal<'a>) -> Self {
        Self { replicas, view, goal, shares: Shares::new(view.roster, replicas) }
    }

    /// The pairs of copysets that the algorithm would try next, if none of them led to a swap.
    pub fn pairs(&self, rng: &mut Rng) -> impl Iterator<Item = (CopysetId, CopysetId)> {
        let algorithm = self.goal.algorithm;
        let extremes = if algorithm == TuningAlgorithm::RandRand { None } else { self.extremes(rng) };
        let endless = std::iter::from_fn(move || match algorithm {
            TuningAlgorithm::MinMax => extremes,
            TuningAlgorithm::MinRand => Some((extremes?.0, self.window(rng).next()?)),
            TuningAlgorithm::RandRand => Some((self.window(rng).next()?, self.window(rng).next()?)),
        });
        endless.take(if algorithm == TuningAlgorithm::MinMax { 1 } else { usize::MAX })
    }

    /// The copysets that could be swapped, from a random one on.
    fn window(&self, rng: &mut Rng) -> impl Iterator<Item = CopysetId> + use<'a, '_> {
        let table = self.view.table;
        let first = CopysetId(rng.random_range(0..table.next_id().0.max(1)));
        let all = table.open_from(first).chain(table.open().take_while(move |&(id, _)| id < first));
        all.take(WINDOW).filter(|(_, copyset)| self.is_candidate(copyset)).map(|(id, _)| id)
    }

    fn is_candidate(&self, copyset: &Copyset) -> bool {
        let accepts = copyset.nodes.iter().all(|&node| self.view.roster.accepts(node));
        copyset.objects > 0 && is_whole(copyset, self.replicas) && accepts
    }

    fn extremes(&self, rng: &mut Rng) -> Option<(CopysetId, CopysetId)> {
        let rated = self.window(rng).map(|id| (self.nines(id), id));
        let (least, most) = rated.minmax_by(|a, b| a.0.total_cmp(&b.0)).into_option()?;
        Some((least.1, most.1))
    }

    pub fn nines(&self, id: CopysetId) -> f64 {
        self.view.table.nodes(id).iter().map(|&node| (self.goal.nines)(node)).sum()
    }

    /// Each node that only the first copyset has, with each that only the second has.
    fn exchanges(&self, one: CopysetId, other: CopysetId) -> impl Iterator<Item = (NodeIx, NodeIx)> {
        let (one, other) = (self.view.table.nodes(one), self.view.table.nodes(other));
        let pairs = one.iter().copied().cartesian_product(other.iter().copied());
        pairs.filter(|(a, b)| !other.contains(a) && !one.contains(b))
    }

    /// The best exchange of one replica between two copysets, if any is allowed and worth it.
    pub fn replica_swap(&self, one: CopysetId, other: CopysetId) -> Option<Vec<Edit>> {
        let table = self.view.table;
        let (first, second) = (u64::from(table.get(one)?.objects), u64::from(table.get(other)?.objects));
        let (nines_one, nines_other) = (self.nines(one), self.nines(other));
        let gains = self.exchanges(one, other).filter_map(|(a, b)| {
            let step = (self.goal.nines)(b) - (self.goal.nines)(a);
            let gain = (nines_one + step).min(nines_other - step) - nines_one.min(nines_other);
            let allowed = self.is_worth(gain, first + second)
                && self.view.admits(one, a, b)
                && self.view.admits(other, b, a)
                && self.stays_even(a, table.load(a) - first + second)
                && self.stays_even(b, table.load(b) - second + first);
            allowed.then_some((gain, a, b))
        });
        let (_, a, b) = gains.max_by(|x, y| x.0.total_cmp(&y.0))?;
        Some(vec![self.view.substitute(one, a, b), self.view.substitute(other, b, a)])
    }

    /// What the weakest copyset of either node gains if they exchange seats, if that is worth it.
    fn seat_gain(&self, a: NodeIx, b: NodeIx) -> Option<f64> {
        let table = self.view.table;
        let (mut before, mut after, mut copies) = (f64::INFINITY, f64::INFINITY, 0);
        for (leaves, comes) in [(a, b), (b, a)] {
            let step = (self.goal.nines)(comes) - (self.goal.nines)(leaves);
            for &id in table.copysets_of(leaves).iter().filter(|&&id| !table.nodes(id).contains(&comes)) {
                let nines = self.nines(id);
                (before, after) = (before.min(nines), after.min(nines + step));
                copies += u64::from(table.get(id)?.objects);
            }
        }
        let even = self.stays_even(a, table.load(b)) && self.stays_even(b, table.load(a));
        (even && self.is_worth(after - before, copies)).then_some(after - before)
    }

    fn is_worth(&self, gain: f64, copies: u64) -> bool {
        gain > NO_GAIN && gain >= self.goal.min_gain && copies <= self.goal.budget
    }

    /// Whether a node would be no further out of its band with this load than it is now.
    fn stays_even(&self, node: NodeIx, load: u64) -> bool {
        self.view.roster.get(node).is_some_and(|member| {
            let band = Band::around(self.shares.of(member) * self.view.table.objects() as f64, TOLERANCE);
            band.excess(load as f64).abs() <= band.excess(self.view.table.load(node) as f64).abs()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::balance::model::Model;
    use crate::balance::tests::{STRATEGIES, assert_even, assert_sound, pool};

    const ALGORITHMS: [TuningAlgorithm; 3] =
        [TuningAlgorithm::MinMax, TuningAlgorithm::MinRand, TuningAlgorithm::RandRand];

    /// The same in each zone, so that a pool which seats nodes in order starts badly.
    fn nines(node: NodeIx) -> f64 {
        f64::from(node.0 % 28) / 9.0
    }

    fn weakest(pool: &Model) -> f64 {
        let each = pool.table.open().map(|(_, copyset)| copyset.nodes.iter().map(|&node| nines(node)).sum());
        each.fold(f64::INFINITY, f64::min)
    }

    fn tune(pool: &mut Model, algorithm: TuningAlgorithm, min_gain: f64, budget: u64) -> Option<u64> {
        let (goal, before) = (TuningGoal { algorithm, min_gain, budget, nines: &nines }, pool.copies);
        let edits = pool.ask(|planner, view, rng| planner.tune(view, &goal, rng))?;
        pool.apply(&edits);
        Some(pool.copies - before)
    }

    #[test]
    fn swaps_raise_the_weakest_and_keep_domains_balance_and_structure() {
        for (strategy, algorithm) in STRATEGIES.into_iter().cartesian_product(ALGORITHMS) {
            let mut pool = pool(strategy, &[28, 28, 28], 840);
            pool.change([(NodeIx(83), None)]);
            pool.change([(NodeIx(83), Some(crate::balance::model::member(2, 1.0)))]);
            assert!(pool.settle());
            let (start, copysets) = (weakest(&pool), pool.table.open_count());
            for _ in 0..600 {
                let before = weakest(&pool);
                assert!(tune(&mut pool, algorithm, 0.1, 100).is_none_or(|copies| copies <= 100));
                assert!(weakest(&pool) >= before - 1e-9);
            }
            assert!(weakest(&pool) > start + 0.5, "{strategy:?} {algorithm:?}: {start} to {}", weakest(&pool));
            assert_eq!(pool.table.open_count(), copysets);
            assert_sound(&pool);
            assert_even(&pool);
        }
    }

    #[test]
    fn nothing_is_swapped_for_too_little_gain_or_past_the_budget() {
        for (strategy, algorithm) in STRATEGIES.into_iter().cartesian_product(ALGORITHMS) {
            let mut pool = pool(strategy, &[28, 28, 28], 2_800);
            assert_eq!(tune(&mut pool, algorithm, 3.1, u64::MAX), None);
            assert_eq!(tune(&mut pool, algorithm, 0.1, 1), None);
            assert!(tune(&mut pool, algorithm, 0.1, u64::MAX).is_some(), "{strategy:?} {algorithm:?}");
        }
    }
}
