//! Finds how many blocks each packing really holds on a roster, by trial runs.
//!
//! The dynamic programme starts from the paper's Lemma 1, which overstates every packing. Whatever it picks gets a
//! trial run, and it picks again, until its choice rests on trial runs alone. So a packing that cannot win costs no
//! time.

use std::sync::Arc;

use super::allocate::{Portion, Supply, Threat, allocate, least_lambda};
use super::design::{self, Catalogue, Design};
use super::packing::Packing;
use super::request::BlockRequest;
use super::topology::{Room, TopologyCache};
use super::{Goal, report};
use crate::layout::Roster;

/// One trial run ends after so many blocks, levels or work, and the rest is estimated.
const BLOCKS: u64 = 150_000;
const LEVELS: usize = 4096;
const WORK: u64 = 120_000_000;
/// All trial runs of a survey end after this much work.
const TOTAL_WORK: u64 = 300_000_000;
/// The work of counting one block in.
const ENTRY: u64 = 200;

/// A portion, and where its blocks come from.
#[derive(Clone, Debug)]
pub struct Layer {
    pub portion: Portion,
    pub is_designed: bool,
    /// Whether the trial run ended before the portion did.
    is_estimate: bool,
    is_uneven: bool,
}

/// An allocation that can be built.
#[derive(Clone, Debug)]
pub struct Scheme {
    /// The largest first.
    pub layers: Vec<Layer>,
    /// Whether a lambda is an estimate, because the trial run ended early.
    pub estimated: bool,
    /// Whether load was uneven at any point of the trial run.
    pub uneven: bool,
}

impl Scheme {
    pub fn bound(&self, threat: Threat) -> u64 {
        threat.bound(self.layers.iter().map(|layer| layer.portion))
    }
}

pub struct CapacitySurvey {
    pub(super) topology: Arc<TopologyCache>,
    pub(super) seed: u64,
    fatal_replicas: usize,
    /// For each size, from 1 up.
    sources: Vec<Sources>,
    work_left: u64,
}

struct Sources {
    searched: TrialRun,
    /// Looked up only once the search has fallen short.
    designed: Option<Option<TrialRun>>,
}

impl CapacitySurvey {
    pub fn new(roster: &Roster, goal: Goal, seed: u64) -> Self {
        let (topology, fatal_replicas) =
            (Arc::new(TopologyCache::new(roster, goal.replicas)), goal.threat.fatal_replicas);
        let mut survey = Self { topology, fatal_replicas, seed, sources: Vec::new(), work_left: TOTAL_WORK };
        for size in 1..=fatal_replicas {
            survey.sources.push(Sources { searched: survey.trial_run(size, None), designed: None });
        }
        survey
    }

    /// The allocation with the least bound. A search is preferred to a design that
    /// does no better, because it has no substructure for failures to hit.
    pub fn best(&mut self, failures: usize, objects: u64) -> Scheme {
        let threat = Threat { fatal_replicas: self.fatal_replicas, failures };
        loop {
            let portions = allocate(threat, objects, self);
            let settled: Option<Vec<Layer>> = portions.into_iter().map(|portion| self.settle(portion)).collect();
            if let Some(layers) = settled {
                let (estimated, uneven) = (layers.iter().any(|layer| layer.is_estimate), layers[0].is_uneven);
                return Scheme { layers, estimated, uneven };
            }
        }
    }

    /// The source of a portion's blocks. If that is not known yet, it learns more and gives `None`.
    fn settle(&mut self, portion: Portion) -> Option<Layer> {
        let Portion { size, lambda, objects } = portion;
        let sources = &self.sources[size - 1];
        let searches = sources.searched.blocks(lambda) >= objects;
        if !searches && sources.designed.is_none() {
            let design = design::best(Catalogue::WithStoredSystems, &self.topology, size, self.seed);
            self.sources[size - 1].designed = Some(design.map(|design| self.trial_run(size, Some(Arc::new(design)))));
            return None;
        }
        let Sources { searched, designed } = &mut self.sources[size - 1];
        let trial_run = designed.as_mut().and_then(Option::as_mut).filter(|_| !searches).unwrap_or(searched);
        let made = trial_run.packing.stats.blocks;
        if made < objects && lambda >= trial_run.packing.level.into() && !trial_run.is_cut_short {
            // Going a little further saves coming back for a few more.
            trial_run.run(objects.max(made + made / 16), &mut self.work_left);
            return None;
        }
        let is_uneven = trial_run.uneven_from.is_some_and(|blocks| blocks <= objects);
        Some(Layer {
            portion,
            is_designed: trial_run.packing.block_iterator.is_some(),
            is_estimate: made < objects,
            is_uneven,
        })
    }

    fn trial_run(&self, size: usize, design: Option<Arc<Design>>) -> TrialRun {
        let per_copy = design.as_ref().map(|design| design::expected_blocks(design, &self.topology));
        let unlimited = Portion { size, lambda: u64::MAX, objects: 0 };
        let packing = Packing::new(self.topology.clone(), unlimited, self.fatal_replicas, design, self.seed);
        let room = self.topology.room(size);
        TrialRun { packing, filled: Vec::new(), per_copy, room, uneven_from: None, is_cut_short: false }
    }
}

impl Supply for CapacitySurvey {
    fn blocks(&self, size: usize, lambda: u64) -> u64 {
        let Sources { searched, designed } = &self.sources[size - 1];
        let designed = match designed {
            Some(Some(trial_run)) => trial_run.blocks(lambda),
            Some(None) => 0,
            None => (searched.room.ideal * lambda as f64) as u64,
        };
        searched.blocks(lambda).max(designed).max(lambda)
    }

    fn most_per_lambda(&self, size: usize) -> f64 {
        let Sources { searched, designed } = &self.sources[size - 1];
        designed.iter().flatten().chain([searched]).map(TrialRun::most_per_lambda).fold(searched.room.ideal, f64::max)
    }
}

/// A packing that is run for what it shows.
struct TrialRun {
    packing: Packing,
    /// The blocks that it had at the end of each level.
    filled: Vec<u64>,
    /// The blocks expected of each copy of its design.
    per_copy: Option<f64>,
    room: Room,
    /// The blocks at which load was first seen to be uneven.
    uneven_from: Option<u64>,
    is_cut_short: bool,
}

impl TrialRun {
    fn run(&mut self, blocks: u64, work_left: &mut u64) {
        while self.packing.stats.blocks < blocks && !self.is_cut_short {
            let (made, before) = (self.packing.stats.blocks, self.packing.work);
            let is_stuck = self.packing.next(&BlockRequest::ANY).is_none();
            self.filled.resize(self.packing.level as usize - 1, made);
            self.watch_load();
            self.packing.work += ENTRY;
            *work_left = work_left.saturating_sub(self.packing.work - before);
            let is_long = made >= BLOCKS || self.filled.len() >= LEVELS || self.packing.work >= WORK;
            self.is_cut_short = is_stuck || is_long || *work_left == 0;
        }
    }

    /// Looks once for each replica that a node gains, which keeps the cost for a block constant.
    fn watch_load(&mut self) {
        let stats = &self.packing.stats;
        let is_due = stats.blocks.is_multiple_of(stats.topology.nodes.len().div_ceil(stats.topology.replicas) as u64);
        if self.uneven_from.is_none() && is_due && report::is_uneven(&stats.topology, |node| stats.load(node)) {
            self.uneven_from = Some(stats.blocks);
        }
    }

    /// What it has shown; beyond that the ideal, or a cautious guess if it will show no more.
    fn blocks(&self, lambda: u64) -> u64 {
        if let Some(&filled) = self.filled.get(lambda as usize - 1) {
            return filled;
        }
        let beyond = match (self.is_cut_short, self.filled.last(), self.per_copy) {
            (false, ..) => (self.room.ideal * lambda as f64) as u64,
            (true, Some(&last), _) => (last as f64 / self.filled.len() as f64 * lambda as f64) as u64,
            (true, None, Some(per_copy)) => (per_copy * lambda as f64) as u64,
            (true, None, None) => self.room.expected(lambda),
        };
        beyond.max(self.packing.stats.blocks)
    }

    fn most_per_lambda(&self) -> f64 {
        let levels = self.filled.iter().chain([&self.packing.stats.blocks]);
        (1..).zip(levels).map(|(lambda, &blocks)| blocks as f64 / f64::from(lambda)).fold(0.0, f64::max)
    }
}

/// Carries packings that already have blocks on to their portions, and gives the lambdas that this takes.
/// With them comes whether any is an estimate.
pub fn predict_lambdas(packings: &[Packing]) -> (Vec<u64>, bool) {
    let (mut work_left, mut estimated) = (WORK, false);
    let mut lambda = |packing: &Packing| {
        let Portion { size, objects, .. } = packing.portion;
        if packing.is_full() {
            return packing.stats.counter().peak().into();
        }
        let (mut packing, room) = (packing.clone(), packing.stats.topology.room(size));
        let last = objects.min(packing.stats.blocks + BLOCKS);
        while packing.stats.blocks < last && work_left > 0 {
            packing.work = ENTRY;
            packing.next(&BlockRequest::ANY);
            work_left = work_left.saturating_sub(packing.work);
        }
        estimated |= !packing.is_full();
        let rest = if packing.is_full() { 0 } else { least_lambda(objects, |lambda| room.expected(lambda)) };
        rest.max(packing.level.into())
    };
    let lambdas = packings.iter().map(&mut lambda).collect();
    (lambdas, estimated)
}
