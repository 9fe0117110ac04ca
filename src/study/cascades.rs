//! Checks the durability model against the daemon's own repairs, with nodes that fail often enough for losses to be
//! seen.
//!
//! A trial kills one node of a balanced pool. In each round that follows, every other node may fail too. The trial ends
//! once each object of the first node has been whole again, or one of them is lost.

use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::{
    fleet::{Fleet, node_id},
    movement::{Error, Study},
};
use crate::{
    cluster,
    layout::Rng,
    proto::GetRiskRequest,
    risk::durability::{Cascade, Shape},
};

/// The failure rate is the one at which the model gives a trial this chance of a loss.
const LOSS_CHANCE: f64 = 0.03;
/// An object that is short after this many times its expected repair has no target left, and is followed no further.
const PATIENCE: f64 = 10.0;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Comparison {
    /// Of each node, in a round.
    pub failure_chance: f64,
    pub trials: u32,
    /// The trials that lost data, as the model expects and as they came out.
    pub modelled_losses: f64,
    pub simulated_losses: u32,
    /// The mean rounds of a repair during which no other node fails.
    pub modelled_rounds: f64,
    pub simulated_rounds: f64,
}

/// Calls `done` after each trial.
pub fn compare(study: &Study, done: &dyn Fn()) -> Result<Comparison, Error> {
    let (trials, mut rng) = (study.setup.trials, Rng::seed_from_u64(study.setup.seed));
    let shape = shape_of(study, &mut rng)?;
    let cascade = |failure_rate| Cascade { shape: &shape, copy_time: 1.0, failure_rate, delay: 0.0 };
    let mut rates = std::iter::successors(Some(0.5), |rate| Some(rate * 0.9)).take(300);
    let failure_chance = rates.find(|&rate| cascade(rate).after_one_failure().chance <= LOSS_CHANCE).unwrap_or(0.0);
    let modelled_rounds = cascade(0.0).repair_time();
    let most_rounds = (modelled_rounds * PATIENCE) as u32;

    let (calm_trials, mut calm_rounds, mut simulated_losses) = (trials.min(20), 0, 0);
    for _ in 0..calm_trials {
        calm_rounds += trial(study, 0.0, most_rounds, &mut rng)?.unwrap_or(0);
    }
    for _ in 0..trials {
        simulated_losses += u32::from(trial(study, failure_chance, most_rounds, &mut rng)?.is_none());
        done();
    }
    Ok(Comparison {
        failure_chance,
        trials,
        modelled_losses: cascade(failure_chance).after_one_failure().chance * f64::from(trials),
        simulated_losses,
        modelled_rounds,
        simulated_rounds: f64::from(calm_rounds) / f64::from(calm_trials),
    })
}

fn shape_of(study: &Study, rng: &mut Rng) -> Result<Shape, Error> {
    let work = crate::risk::steps(50_000_000);
    let risk =
        study.fleet.cluster.placement_snapshot("", 0)?.assess(&GetRiskRequest::default(), &|| f64::from(work()), rng);
    let shape = risk.ok().and_then(|risk| Shape::measured(&risk, cluster::redundancy(&study.setup.pool)));
    shape.ok_or(Error::TooFewObjects { needed: study.setup.nodes })
}

/// The rounds that the repair took, or `None` if it lost an object.
fn trial(study: &Study, failure_chance: f64, most_rounds: u32, rng: &mut Rng) -> Result<Option<u32>, Error> {
    let (redundancy, nodes) = (cluster::redundancy(&study.setup.pool), study.setup.nodes);
    let (mut fleet, first) = (study.fleet.duplicate(rng.random()), node_id(rng.random_range(0..nodes)));
    let mut short = fleet.objects_on(&first)?;
    fleet.kill(&first)?;
    for round in 0..most_rounds {
        if short.is_empty() {
            return Ok(Some(round));
        }
        for id in (0..nodes).filter(|_| rng.random_bool(failure_chance)).map(node_id) {
            if !fleet.is_dead(&id) {
                fleet.kill(&id)?;
                if surviving(&fleet, &short)?.iter().any(|&left| left < redundancy.needed()) {
                    return Ok(None);
                }
            }
        }
        fleet.next_round()?;
        let mut left = surviving(&fleet, &short)?.into_iter();
        short.retain(|_| left.next().is_some_and(|left| left < redundancy.width()));
    }
    Ok(Some(most_rounds))
}

fn surviving(fleet: &Fleet, objects: &[String]) -> Result<Vec<usize>, cluster::Error> {
    objects.iter().map(|object| fleet.surviving(object)).collect()
}
