//! Learns what packings really hold on a roster, by rehearsing them.
//!
//! The dynamic programme starts from Lemma 1, which flatters every packing.
//! Whatever it picks is rehearsed, and it picks again, until its choice rests
//! on rehearsals alone. So a packing that cannot win costs no time.

use std::sync::Arc;

use super::allocate::{Portion, Supply, Threat, allocate, least_lambda};
use super::design::{self, Catalogue, Design};
use super::packing::{Packing, Request};
use super::terrain::{Room, Terrain};
use super::{Goal, report};
use crate::layout::Roster;

/// One rehearsal ends after so many blocks, levels or work, and the rest is estimated.
const BLOCKS: u64 = 150_000;
const LEVELS: usize = 4096;
const WORK: u64 = 120_000_000;
/// All rehearsals of a survey end after this much work.
const TOTAL_WORK: u64 = 300_000_000;
/// The work of entering a block in a tally.
const ENTRY: u64 = 200;

/// A portion, and where its blocks come from.
#[derive(Clone, Debug)]
pub struct Layer {
    pub portion: Portion,
    pub is_designed: bool,
    /// Whether the rehearsal ended before the portion did.
    is_estimate: bool,
    is_uneven: bool,
}

/// An allocation that can be built.
#[derive(Clone, Debug)]
pub struct Scheme {
    /// The largest first.
    pub layers: Vec<Layer>,
    /// Whether a lambda is an estimate, because the rehearsal ended early.
    pub estimated: bool,
    /// Whether load was uneven at any point of the rehearsal.
    pub uneven: bool,
}

impl Scheme {
    pub fn bound(&self, threat: Threat) -> u64 {
        threat.bound(self.layers.iter().map(|layer| layer.portion))
    }
}

pub struct Survey {
    pub(super) terrain: Arc<Terrain>,
    pub(super) seed: u64,
    fatal_replicas: usize,
    /// For each size, from 1 up.
    sources: Vec<Sources>,
    work_left: u64,
}

struct Sources {
    searched: Rehearsal,
    /// Looked up only once the search has fallen short.
    designed: Option<Option<Rehearsal>>,
}

impl Survey {
    pub fn new(roster: &Roster, goal: Goal, seed: u64) -> Self {
        let (terrain, fatal_replicas) = (Arc::new(Terrain::new(roster, goal.replicas)), goal.threat.fatal_replicas);
        let mut survey = Self { terrain, fatal_replicas, seed, sources: Vec::new(), work_left: TOTAL_WORK };
        for size in 1..=fatal_replicas {
            survey.sources.push(Sources { searched: survey.rehearsal(size, None), designed: None });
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
            let design = design::best(Catalogue::WithStoredSystems, &self.terrain, size, self.seed);
            self.sources[size - 1].designed = Some(design.map(|design| self.rehearsal(size, Some(Arc::new(design)))));
            return None;
        }
        let Sources { searched, designed } = &mut self.sources[size - 1];
        let rehearsal = designed.as_mut().and_then(Option::as_mut).filter(|_| !searches).unwrap_or(searched);
        let made = rehearsal.packing.tally.blocks;
        if made < objects && lambda >= rehearsal.packing.level.into() && !rehearsal.is_cut_short {
            // Going a little further saves coming back for a few more.
            rehearsal.run(objects.max(made + made / 16), &mut self.work_left);
            return None;
        }
        let is_uneven = rehearsal.uneven_from.is_some_and(|blocks| blocks <= objects);
        Some(Layer { portion, is_designed: rehearsal.packing.dealer.is_some(), is_estimate: made < objects, is_uneven })
    }

    fn rehearsal(&self, size: usize, design: Option<Arc<Design>>) -> Rehearsal {
        let per_copy = design.as_ref().map(|design| design::expected_blocks(design, &self.terrain));
        let unlimited = Portion { size, lambda: u64::MAX, objects: 0 };
        let packing = Packing::new(self.terrain.clone(), unlimited, self.fatal_replicas, design, self.seed);
        let room = self.terrain.room(size);
        Rehearsal { packing, filled: Vec::new(), per_copy, room, uneven_from: None, is_cut_short: false }
    }
}

impl Supply for Survey {
    fn blocks(&self, size: usize, lambda: u64) -> u64 {
        let Sources { searched, designed } = &self.sources[size - 1];
        let designed = match designed {
            Some(Some(rehearsal)) => rehearsal.blocks(lambda),
            Some(None) => 0,
            None => (searched.room.ideal * lambda as f64) as u64,
        };
        searched.blocks(lambda).max(designed).max(lambda)
    }

    fn most_per_lambda(&self, size: usize) -> f64 {
        let Sources { searched, designed } = &self.sources[size - 1];
        designed.iter().flatten().chain([searched]).map(Rehearsal::most_per_lambda).fold(searched.room.ideal, f64::max)
    }
}

/// A packing that is run for what it shows.
struct Rehearsal {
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

impl Rehearsal {
    fn run(&mut self, blocks: u64, work_left: &mut u64) {
        while self.packing.tally.blocks < blocks && !self.is_cut_short {
            let (made, before) = (self.packing.tally.blocks, self.packing.work);
            let is_stuck = self.packing.next(&Request::ANY).is_none();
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
        let tally = &self.packing.tally;
        let is_due = tally.blocks.is_multiple_of(tally.terrain.nodes.len().div_ceil(tally.terrain.replicas) as u64);
        if self.uneven_from.is_none() && is_due && report::is_uneven(&tally.terrain, |node| tally.load(node)) {
            self.uneven_from = Some(tally.blocks);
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
        beyond.max(self.packing.tally.blocks)
    }

    fn most_per_lambda(&self) -> f64 {
        let levels = self.filled.iter().chain([&self.packing.tally.blocks]);
        (1..).zip(levels).map(|(lambda, &blocks)| blocks as f64 / f64::from(lambda)).fold(0.0, f64::max)
    }
}

/// Carries packings that already have blocks on to their portions, and gives the lambdas that this takes.
/// With them comes whether any is an estimate.
pub fn foresee(packings: &[Packing]) -> (Vec<u64>, bool) {
    let (mut work_left, mut estimated) = (WORK, false);
    let mut lambda = |packing: &Packing| {
        let Portion { size, objects, .. } = packing.portion;
        if packing.is_full() {
            return packing.tally.ledger().peak().into();
        }
        let (mut packing, room) = (packing.clone(), packing.tally.terrain.room(size));
        let last = objects.min(packing.tally.blocks + BLOCKS);
        while packing.tally.blocks < last && work_left > 0 {
            packing.work = ENTRY;
            packing.next(&Request::ANY);
            work_left = work_left.saturating_sub(packing.work);
        }
        estimated |= !packing.is_full();
        let rest = if packing.is_full() { 0 } else { least_lambda(objects, |lambda| room.expected(lambda)) };
        rest.max(packing.level.into())
    };
    let lambdas = packings.iter().map(&mut lambda).collect();
    (lambdas, estimated)
}
