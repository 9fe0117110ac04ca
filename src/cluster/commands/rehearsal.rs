//! Runs the real scheduler on a copy of the cluster, where every copy works, to learn what a change will cost.

use super::backlog::Backlogs;
use crate::{
    cluster::{
        context::Millis,
        moves::{Mode, Scheduler},
        planning::{
            forecast::{Cost, Rehearsal},
            planners::Planners,
            search::{self, Finding},
        },
        state::{Deletions, Node, Pool, Progress, State, StateMachine},
    },
    proto::{MoveReason, MoveReport, MoveSettings, ReportMovesRequest},
    stored::event::Kind,
};

/// The copies that are played through. What is planned or short by then is added as it stands.
const PLAYED_COPIES: u64 = 200_000;
/// A bound on the rounds in which no copy is made, for a cluster that never comes to rest.
const IDLE_ROUNDS: usize = 4;
/// The slices of the scheduler's work that are played through: some seconds' worth.
const SLICES: usize = 4_000;
/// What a search counts as, however short it is.
const SLICES_PER_SEARCH: usize = 8;

/// A cluster with no callers and no clock.
pub struct Fork {
    pub machine: StateMachine,
    pub planners: Planners,
    /// It has been made before the change, so that it takes the change for news.
    pub scheduler: Scheduler,
}

impl Rehearsal for Fork {
    fn state(&self) -> &State {
        &self.machine
    }

    fn settle(&mut self, mut now: Millis) -> Option<Cost> {
        self.assume_the_best();
        let (mut cost, mut idle, mut slices) = (Cost::default(), 0, 0);
        while idle < IDLE_ROUNDS && cost.copies < PLAYED_COPIES {
            // Long enough for any backoff, and any pause of the balancer's after a search that found nothing.
            now += 300_000;
            self.start_moves(now, &mut slices)?;
            let before = cost.copies;
            self.finish_copies(&mut cost, now);
            self.machine.take_commit();
            idle = if cost.copies > before { 0 } else { idle + 1 };
            if idle > 0 && self.scheduler.has_moved_all(&self.machine) {
                return Some(Cost { deletions: self.machine.deletions(), ..cost });
            }
        }
        let (planned, bytes) = self.scheduler.planned_copies();
        let short = self.machine.pools().map(|pool| pool.cohorts().totals().short).filter(|_| idle == 0).sum::<u64>();
        let mean = self.machine.load().total().mean_size().unwrap_or(0.0);
        // Each copy that the balancer has planned ends with a delete.
        let made = self.machine.deletions();
        let deletions = Deletions { replicas: made.replicas + planned, bytes: made.bytes + bytes };
        Some(Cost { copies: cost.copies + planned + short, bytes: cost.bytes + bytes + short as f64 * mean, deletions })
    }
}

impl Fork {
    /// Every claim is true, every newcomer starts, and nothing holds a move back.
    fn assume_the_best(&mut self) {
        self.machine.believe_claims();
        let awaited = self.machine.nodes().iter().filter(|node| !node.has_started()).map(Node::index);
        for node in awaited.collect::<Vec<_>>() {
            self.machine.edit_node(node, |record| record.not_started_since_unix_ms = 0);
        }
        let mirrored = self.machine.pools().filter(|pool| pool.spec().mirror_only).map(Pool::to_record);
        for mut record in mirrored.collect::<Vec<_>>() {
            record.spec.get_or_insert_default().mirror_only = false;
            self.machine.emit(Kind::PoolSet(Box::new(record)));
        }
        // The limit for each target stays, since it decides where repairs go.
        let per_node = self.machine.move_settings().per_node;
        let unthrottled = MoveSettings { per_node, per_source: u32::MAX, ..MoveSettings::default() };
        self.machine.edit_record(|record| record.moves = Some(unthrottled));
    }

    /// Runs the scheduler and its searches until it waits for copies. `None` once that has taken too many slices.
    fn start_moves(&mut self, now: Millis, slices: &mut usize) -> Option<()> {
        let Self { machine, planners, scheduler } = self;
        // Even a round of a few copies takes two slices, and their number is bounded by that of the copies.
        let mut is_first = true;
        while *slices <= SLICES {
            Backlogs::default().finish(machine, planners);
            let progress = scheduler.run(machine, planners, Mode::Forecast, now);
            machine.take_commit();
            planners.take_garbage();
            if let Some(errand) = scheduler.take_errand() {
                let mut go_on = || {
                    *slices += 1;
                    *slices <= SLICES
                };
                let finding = search::run(machine, planners, errand.brief, &mut go_on);
                if !matches!(finding, Finding::Quiet | Finding::Postponed) {
                    *slices += SLICES_PER_SEARCH;
                }
                scheduler.take_finding(machine, planners, finding, now);
            } else if progress == Progress::Done {
                return Some(());
            } else if !std::mem::take(&mut is_first) {
                *slices += 1;
            }
        }
        None
    }

    fn finish_copies(&mut self, cost: &mut Cost, now: Millis) {
        let mut requests = Vec::new();
        for pool in self.machine.pools() {
            let objects = pool.records().moving_from(0);
            for object in
                objects.filter(|object| object.record.is_some_and(|record| record.reason != MoveReason::Trial))
            {
                for node in self.machine.nodes().at(object.placement.incoming()) {
                    (cost.copies, cost.bytes) = (cost.copies + 1, cost.bytes + pool.size_or_mean(object));
                    let (pool, name, move_id) = (pool.name().to_string(), object.name.to_owned(), object.move_id());
                    let position = object.placement.position_of(node.index()).map(u32::from);
                    let reports = vec![MoveReport { pool, object: name, move_id, position, ..MoveReport::default() }];
                    requests.push(ReportMovesRequest { node_id: node.id().to_owned(), reports });
                }
            }
        }
        for request in &requests {
            _ = self.scheduler.report(&mut self.machine, request, now);
        }
    }
}
