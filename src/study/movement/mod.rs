//! What a change of nodes costs: the replicas that the daemon copies, and the time until objects are whole again.
//!
//! Every trial starts from the same balanced pool, makes one change, and ends when the cluster has settled.

use rand::{RngExt, SeedableRng, seq::SliceRandom};
use serde::Serialize;

use super::fleet::{Fleet, Tally, node_id};
use crate::{
    cluster::{self, Forecast},
    layout::Rng,
    proto::{NodeSpec, Placement, PoolSpec},
};

#[derive(Clone, Debug)]
pub struct Setup {
    /// Its failure domain is the label `zone`.
    pub pool: PoolSpec,
    /// Of equal weight. Node `n` is in zone `n % zones`.
    pub nodes: u32,
    pub zones: u32,
    pub objects: u64,
    /// For a change of one node. A change of many is tried less often.
    pub trials: u32,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// A node is added
    OneJoins,
    /// A node is drained
    OneLeaves,
    /// A tenth more nodes are added at once
    TenthJoins,
    /// A tenth are drained at once, chosen at random and evenly from the zones
    TenthLeaves,
    /// Those with the highest numbers are, as when a StatefulSet is scaled in
    LastTenthLeaves,
    /// A node falls silent and is marked out
    OneDies,
    /// After that repair, a new node is added to the same zone
    OneIsReplaced,
    /// A random tenth are drained, each once the cluster has settled
    TenthLeavesOneByOne,
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub event: Event,
    /// The replicas copied over the least possible, in all trials together.
    pub ratio: f64,
    /// The same without rebalancing.
    pub repair_ratio: f64,
    /// The emptiest and the fullest node after any trial, as fractions of their shares.
    pub least_load: f64,
    pub most_load: f64,
    /// The fullest at any time, once the change was made.
    pub peak_load: f64,
    pub trials: Vec<Trial>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    /// The nodes that joined or left.
    pub nodes: Vec<u32>,
    pub copied: u64,
    /// The joining nodes' shares, or all that the leaving nodes held.
    pub least_possible: f64,
    /// The copies that a preview of the change gave.
    pub previewed: u64,
    /// The rounds until every object was whole. In one round each node sends one replica and receives one.
    pub repair_rounds: u32,
    /// The node sets that hold data afterwards.
    pub node_sets: usize,
    #[serde(skip)]
    rebalanced: u64,
    #[serde(skip)]
    loads: (f64, f64),
    #[serde(skip)]
    peak_load: f64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{replicas} replicas or shards need at least {replicas} zones, and there are {zones}")]
    TooFewZones { replicas: u32, zones: u32 },
    #[error("every zone must keep a node when some leave, which takes at least {needed} nodes")]
    TooFewNodes { needed: u64 },
    #[error("there is nothing to measure with fewer objects than nodes; give at least {needed}")]
    TooFewObjects { needed: u32 },
    #[error("the pool must start with {least} to {most} nodes: one in each zone, and no more than it ends with")]
    CannotGrow { least: u32, most: u32 },
    #[error(transparent)]
    Refused(#[from] cluster::Error),
    #[error("the cluster did not settle; please report this with the command line")]
    Restless,
}

/// A balanced pool to try changes on.
pub struct Study {
    pub(super) setup: Setup,
    pub(super) fleet: Fleet,
}

impl Study {
    /// A pool whose nodes all join at once, before it has objects.
    pub fn new(setup: Setup) -> Result<Self, Error> {
        let nodes = setup.nodes;
        Self::grown(setup, nodes)
    }

    /// A pool that is filled while it has `first_nodes`. The others join one by one, each once the cluster has settled.
    pub fn grown(setup: Setup, first_nodes: u32) -> Result<Self, Error> {
        let Setup { ref pool, nodes, zones, objects, seed, .. } = setup;
        if zones < pool.replicas {
            return Err(Error::TooFewZones { replicas: pool.replicas, zones });
        }
        if nodes / 2 < zones {
            return Err(Error::TooFewNodes { needed: 2 * u64::from(zones) });
        }
        if objects < nodes.into() {
            return Err(Error::TooFewObjects { needed: nodes });
        }
        if !(zones..=nodes).contains(&first_nodes) {
            return Err(Error::CannotGrow { least: zones, most: nodes });
        }
        let mut fleet = Fleet::new((0..first_nodes).map(|node| setup.node(node)).collect(), pool, seed)?;
        fleet.fill(objects)?;
        settle(&mut fleet)?;
        for node in first_nodes..nodes {
            fleet.add(vec![setup.node(node)])?;
            settle(&mut fleet)?;
        }
        Ok(Self { setup, fleet })
    }

    /// Every object before any change.
    pub fn placements(&self) -> Result<Vec<Placement>, Error> {
        Ok(self.fleet.placements("")?)
    }

    /// The node sets that hold data before any change.
    pub fn node_sets(&self) -> usize {
        self.fleet.cluster.node_set_count()
    }

    pub fn trials(&self, event: Event) -> u32 {
        match event {
            Event::OneJoins | Event::OneLeaves | Event::OneDies | Event::OneIsReplaced => self.setup.trials,
            Event::TenthLeavesOneByOne => self.setup.trials.div_ceil(50),
            _ => self.setup.trials.div_ceil(10),
        }
    }

    /// Calls `done` after each trial. The nodes that change depend on the seed, and not on the strategy.
    pub fn measure(&self, event: Event, done: &dyn Fn()) -> Result<Outcome, Error> {
        let mut rng = Rng::seed_from_u64(self.setup.seed ^ event as u64);
        let mut trials = Vec::new();
        for _ in 0..self.trials(event) {
            let nodes = self.choose(event, &mut rng);
            trials.push(self.trial(event, nodes, &mut rng)?);
            done();
        }
        Ok(Outcome::new(event, trials))
    }

    /// [`Event::OneDies`] for each node in turn. A sample is likely to miss the few nodes that are slowest to repair.
    pub fn measure_every_death(&self, done: &dyn Fn()) -> Result<Outcome, Error> {
        let mut rng = Rng::seed_from_u64(self.setup.seed);
        let mut trials = Vec::new();
        for node in 0..self.setup.nodes {
            trials.push(self.trial(Event::OneDies, vec![node], &mut rng)?);
            done();
        }
        Ok(Outcome::new(Event::OneDies, trials))
    }

    fn choose(&self, event: Event, rng: &mut Rng) -> Vec<u32> {
        let Setup { nodes, zones, .. } = self.setup;
        let tenth = (nodes / 10).max(1);
        match event {
            Event::OneJoins => vec![nodes + rng.random_range(0..zones)],
            Event::OneLeaves | Event::OneDies | Event::OneIsReplaced => vec![rng.random_range(0..nodes)],
            Event::TenthJoins => (nodes..nodes + tenth).collect(),
            Event::LastTenthLeaves => (nodes - tenth..nodes).collect(),
            Event::TenthLeaves | Event::TenthLeavesOneByOne => {
                let of_zone = |zone| {
                    let mut members: Vec<_> = (zone..nodes).step_by(zones as usize).collect();
                    members.shuffle(rng);
                    members.into_iter().take(((tenth + zones - 1 - zone) / zones) as usize)
                };
                let mut chosen: Vec<_> = (0..zones).flat_map(of_zone).collect();
                if event == Event::TenthLeavesOneByOne {
                    chosen.shuffle(rng);
                }
                chosen
            }
        }
    }

    fn trial(&self, event: Event, mut nodes: Vec<u32>, rng: &mut Rng) -> Result<Trial, Error> {
        let mut fleet = self.fleet.duplicate(rng.random());
        if event == Event::OneIsReplaced {
            fleet.kill(&node_id(nodes[0]))?;
            settle(&mut fleet)?;
            nodes[0] += self.setup.nodes.next_multiple_of(self.setup.zones);
        }
        let at_once = if event == Event::TenthLeavesOneByOne { 1 } else { nodes.len() };
        let (mut total, mut least_possible, mut previewed) = (Tally::default(), 0.0, 0);
        for step in nodes.chunks(at_once) {
            let (forecast, least) = self.change(&mut fleet, event, step)?;
            previewed += forecast.complete().replicas_to_move;
            least_possible += least;
            let tally = settle(&mut fleet)?;
            total = Tally {
                copied: total.copied + tally.copied,
                rebalanced: total.rebalanced + tally.rebalanced,
                peak_load: total.peak_load.max(tally.peak_load),
                ..tally
            };
        }
        let Tally { copied, rebalanced, rounds_degraded: repair_rounds, peak_load } = total;
        let (node_sets, loads) = (fleet.cluster.node_set_count(), fleet.load_range()?);
        Ok(Trial { nodes, copied, least_possible, previewed, repair_rounds, node_sets, rebalanced, loads, peak_load })
    }

    /// Also returns the least number of copies that would do.
    fn change(&self, fleet: &mut Fleet, event: Event, nodes: &[u32]) -> Result<(Forecast, f64), Error> {
        let ids: Vec<_> = nodes.iter().copied().map(node_id).collect();
        if matches!(event, Event::OneJoins | Event::TenthJoins | Event::OneIsReplaced) {
            let forecast = fleet.add(nodes.iter().map(|&node| self.setup.node(node)).collect())?;
            return Ok((forecast, ids.iter().map(|id| fleet.cluster.share_of(id)).sum::<Result<_, _>>()?));
        }
        let held = ids.iter().map(|id| Ok(fleet.node(id)?.replicas)).sum::<Result<u64, Error>>()?;
        let forecast = if event == Event::OneDies { fleet.kill(&ids[0])? } else { fleet.drain(&ids)? };
        Ok((forecast, held as f64))
    }
}

impl Outcome {
    fn new(event: Event, trials: Vec<Trial>) -> Self {
        let least: f64 = trials.iter().map(|trial| trial.least_possible).sum::<f64>().max(1.0);
        Self {
            event,
            ratio: trials.iter().map(|trial| trial.copied).sum::<u64>() as f64 / least,
            repair_ratio: trials.iter().map(|trial| trial.copied - trial.rebalanced).sum::<u64>() as f64 / least,
            least_load: trials.iter().map(|trial| trial.loads.0).fold(f64::INFINITY, f64::min),
            most_load: trials.iter().map(|trial| trial.loads.1).fold(0.0, f64::max),
            peak_load: trials.iter().map(|trial| trial.peak_load).fold(0.0, f64::max),
            trials,
        }
    }
}

impl Setup {
    fn node(&self, node: u32) -> NodeSpec {
        let labels = [("zone".to_owned(), format!("z{}", node % self.zones))].into();
        NodeSpec { id: node_id(node), labels, ..NodeSpec::default() }
    }
}

fn settle(fleet: &mut Fleet) -> Result<Tally, Error> {
    fleet.settle()?.ok_or(Error::Restless)
}

#[cfg(test)]
mod tests;
