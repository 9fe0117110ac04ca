//! Douceur and Wattenhofer's experiments, run on the code that tunes live pools.
//!
//! In their model every machine holds one replica, and the machines'
//! availabilities are evenly spaced. All objects can then be equally available,
//! which is the optimum that results are compared with.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use crate::balance::model::{Model, member};
use crate::layout::assign::rotated;
use crate::layout::tuning::Tuner;
use crate::layout::{CopysetId, Edit, NodeIx, Policy, Refusal, Rng, Strategy, TuningAlgorithm, TuningGoal};

const REPLICAS: usize = 3;
/// The best machine's availability in nines. The worst has none.
const BEST: f64 = 3.0;
/// Attempts at a swap for each replica that is moved at random.
const CORRECTION_RATIOS: [f64; 8] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0];

/// With the fraction of the optimum that the paper proves for three replicas.
const ALGORITHMS: [(TuningAlgorithm, &str, f64); 3] = [
    (TuningAlgorithm::MinMax, "min-max", 1.0 / 2.0),
    (TuningAlgorithm::MinRand, "min-rand", 22.0 / 27.0),
    (TuningAlgorithm::RandRand, "rand-rand", 8.0 / 9.0),
];

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// At least two.
    pub objects: u32,
    /// Random starts from which each algorithm runs until it freezes. At least one.
    pub trials: u32,
    pub seed: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub objects: u32,
    /// Every object's availability in the best placement, in nines.
    pub optimum: f64,
    pub algorithms: Vec<Outcome>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub algorithm: &'static str,
    /// The weakest object's availability over the optimum, once no swap is left: as proved, and as found.
    pub proved_ratio: f64,
    pub worst_ratio: f64,
    pub mean_ratio: f64,
    /// Until it froze, on average.
    pub swaps_per_object: f64,
    pub steady_state: Vec<Steady>,
}

/// Means over time, in nines, while random moves undo what swaps achieve.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Steady {
    pub correction_ratio: f64,
    pub effective_availability: f64,
    pub minimum_availability: f64,
}

impl Setup {
    /// How often [`run`] calls `done`.
    pub fn steps(&self) -> u64 {
        ALGORITHMS.len() as u64 * (u64::from(self.trials) + CORRECTION_RATIOS.len() as u64)
    }
}

pub fn run(setup: Setup, done: &dyn Fn()) -> Result<Report, Refusal> {
    let optimum = REPLICAS as f64 * BEST / 2.0;
    let mut algorithms = Vec::new();
    for (algorithm, name, proved_ratio) in ALGORITHMS {
        // Each algorithm meets the same starts.
        let mut seeds = Rng::seed_from_u64(setup.seed);
        let mut start = || PaperPool::new(setup.objects, algorithm, seeds.random());
        let (mut ratios, mut swaps, mut steady_state) = (Vec::new(), 0, Vec::new());
        for _ in 0..setup.trials {
            let mut paper_pool = start()?;
            swaps += paper_pool.freeze();
            ratios.push(paper_pool.availability().0 / optimum);
            done();
        }
        for ratio in CORRECTION_RATIOS {
            steady_state.push(start()?.steady(ratio));
            done();
        }
        algorithms.push(Outcome {
            algorithm: name,
            proved_ratio,
            worst_ratio: ratios.iter().copied().fold(f64::INFINITY, f64::min),
            mean_ratio: ratios.iter().sum::<f64>() / f64::from(setup.trials),
            swaps_per_object: swaps as f64 / f64::from(setup.trials) / f64::from(setup.objects),
            steady_state,
        });
    }
    Ok(Report { objects: setup.objects, optimum, algorithms })
}

/// A random pool in the paper's model.
struct PaperPool {
    pool: Model,
    algorithm: TuningAlgorithm,
    objects: Vec<CopysetId>,
}

impl PaperPool {
    fn new(objects: u32, algorithm: TuningAlgorithm, seed: u64) -> Result<Self, Refusal> {
        let machines = 0..objects * REPLICAS as u32;
        let policy = Policy::replicated(REPLICAS, Strategy::Random);
        let mut pool = Model::new(policy, machines.clone().map(|machine| member(machine, 1.0)), seed)?;
        let mut machines: Vec<_> = machines.map(NodeIx).collect();
        machines.shuffle(&mut pool.rng);
        let objects: Vec<_> = (0..objects).map(CopysetId).collect();
        for (&id, nodes) in objects.iter().zip(machines.chunks(REPLICAS)) {
            pool.apply(&[Edit::set(id, nodes.iter().copied())]);
            pool.table.add_object(id);
        }
        Ok(Self { pool, algorithm, objects })
    }

    fn nines(&self) -> impl Fn(NodeIx) -> f64 + use<> {
        let step = BEST / (self.pool.roster.len() - 1) as f64;
        move |machine| f64::from(machine.0) * step
    }

    /// Makes the swap that `find` finds, if any. Every gain counts, however small.
    fn swap(&mut self, find: impl FnOnce(&mut Model, &TuningGoal<'_>) -> Option<Vec<Edit>>) -> bool {
        let goal = TuningGoal { algorithm: self.algorithm, min_gain: 0.0, budget: u64::MAX, nines: &self.nines() };
        find(&mut self.pool, &goal).map(|edits| self.pool.apply(&edits)).is_some()
    }

    /// Swaps until no pair that the algorithm could choose has a swap, and counts the swaps.
    fn freeze(&mut self) -> u64 {
        let objects = self.objects.clone();
        let mut swaps = 0;
        while self.swap(|pool, goal| {
            pool.ask(|planner, view, rng| planner.tune(view, goal, rng)).or_else(|| overlooked(pool, goal, &objects))
        }) {
            swaps += 1;
        }
        swaps
    }

    /// Tries one pair of objects, which is the paper's unit of work.
    fn attempt(&mut self) {
        self.swap(|pool, goal| {
            pool.ask(|_, view, rng| {
                let tuner = Tuner::new(REPLICAS, view, goal);
                let (one, other) = tuner.pairs(rng).next()?;
                tuner.replica_swap(one, other)
            })
        });
    }

    /// Moves a random replica to a random machine, whose own replica takes its place.
    fn disturb(&mut self) {
        let machines = self.pool.roster.len() as u32;
        let [a, b] = [(); 2].map(|()| NodeIx(self.pool.rng.random_range(0..machines)));
        let view = self.pool.view();
        if let (&[one], &[other]) = (view.table.copysets_of(a), view.table.copysets_of(b))
            && one != other
        {
            self.pool.apply(&[view.substitute(one, a, b), view.substitute(other, b, a)]);
        }
    }

    /// Moves every replica about four times, and measures during the second half.
    fn steady(&mut self, correction_ratio: f64) -> Steady {
        let half = self.pool.roster.len();
        let (mut owed, mut minimum, mut effective) = (0.0, 0.0, 0.0);
        for round in 0..2 * half {
            self.disturb();
            owed += correction_ratio;
            while owed >= 1.0 {
                self.attempt();
                owed -= 1.0;
            }
            if round >= half {
                let now = self.availability();
                (minimum, effective) = (minimum + now.0 / half as f64, effective + now.1 / half as f64);
            }
        }
        Steady { correction_ratio, effective_availability: effective, minimum_availability: minimum }
    }

    /// The weakest object's, and the effective one: that of an object drawn at random.
    fn availability(&self) -> (f64, f64) {
        let nines = self.nines();
        let each =
            || self.objects.iter().map(|&id| self.pool.table.nodes(id).iter().map(|&node| nines(node)).sum::<f64>());
        let downtime = each().map(|nines| 10_f64.powf(-nines)).sum::<f64>() / self.objects.len() as f64;
        (each().fold(f64::INFINITY, f64::min), -downtime.log10())
    }
}

/// A swap that the algorithm's random choices would come to in the end.
fn overlooked(pool: &mut Model, goal: &TuningGoal<'_>, objects: &[CopysetId]) -> Option<Vec<Edit>> {
    pool.ask(|_, view, rng| {
        let tuner = Tuner::new(REPLICAS, view, goal);
        let (first, _) = tuner.pairs(rng).next()?;
        let with_any = |one| objects.iter().find_map(|&other| tuner.replica_swap(one, other));
        match goal.algorithm {
            TuningAlgorithm::MinMax => None,
            TuningAlgorithm::MinRand => with_any(first),
            TuningAlgorithm::RandRand => rotated(objects, rng).find_map(with_any),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frozen_placements_reach_the_proved_fractions_of_the_optimum() {
        for (algorithm, name, proved) in ALGORITHMS {
            for seed in 0..5 {
                let mut paper_pool = PaperPool::new(100, algorithm, seed).unwrap();
                assert!(paper_pool.availability().0 / 4.5 < 0.5, "a random start already meets the bound");
                paper_pool.freeze();
                let (minimum, effective) = paper_pool.availability();
                assert!((proved..=1.0).contains(&(minimum / 4.5)), "{name}: {minimum}");
                assert!(effective >= minimum, "Theorem 7");
            }
        }
    }

    #[test]
    fn min_max_leads_in_the_steady_state_until_corrections_far_outnumber_moves() {
        let effective = |ratio| {
            ALGORITHMS
                .map(|(algorithm, ..)| PaperPool::new(60, algorithm, 1).unwrap().steady(ratio).effective_availability)
        };
        let [min_max, min_rand, rand_rand] = effective(2.0);
        assert!(min_max > min_rand && min_rand > rand_rand, "{min_max} {min_rand} {rand_rand}");
        assert!(min_max > rand_rand + 0.5);
        let [min_max, min_rand, rand_rand] = effective(128.0);
        assert!(min_max < min_rand.min(rand_rand) + 0.1, "{min_max} {min_rand} {rand_rand}");
    }
}
