//! What a change will cost, all of it: the real scheduler is run on a copy of the cluster, where every copy works.

use super::{
    context::{Millis, Settings},
    error::quote,
    labels::LabelCheck,
    moves::{Mode, Scheduler},
    planners::Planners,
    state::{Node, StateMachine},
};
use crate::{
    model::NodeMap,
    proto::{Impact, MoveReason, MoveReport, MoveSettings, ReportMovesRequest},
};

/// The copies that are played through. What is planned or short by then is added as it stands.
const PLAYED_COPIES: u64 = 200_000;
/// A bound on the rounds in which no copy is made, for a cluster that never comes to rest.
const IDLE_ROUNDS: usize = 4;
/// The slices of the scheduler's work that are played through: some seconds' worth.
const SLICES: usize = 4_000;
const WARNINGS: usize = 5;

/// A cluster with no callers and no clock.
pub struct Fork {
    pub machine: StateMachine,
    pub planners: Planners,
    /// It has been made before the change, so that it takes the change for news.
    pub scheduler: Scheduler,
}

/// Copies and their bytes.
#[derive(Clone, Copy, Default)]
struct Cost {
    copies: u64,
    bytes: f64,
}

/// The impact of a change, of which the slow part is still to be worked out. That needs no lock.
pub struct Forecast {
    impact: Impact,
    work: Option<Box<Work>>,
    labels: Option<LabelCheck>,
}

pub struct Work {
    pub after: Fork,
    /// The cluster without the change, if that has moves of its own to come.
    pub before: Option<Fork>,
    /// The used bytes and the capacity of each node that has reported them.
    pub disks: NodeMap<Option<(u64, u64)>>,
    pub settings: Settings,
    pub now: Millis,
}

impl Forecast {
    pub(super) fn new(impact: Impact, work: Option<Work>) -> Self {
        Self { impact, work: work.map(Box::new), labels: None }
    }

    pub(super) fn with_label_check(self, labels: Option<LabelCheck>) -> Self {
        Self { labels, ..self }
    }

    /// Whether [`Self::complete`] returns at once.
    pub fn is_complete(&self) -> bool {
        self.work.is_none() && self.labels.is_none()
    }

    pub fn complete(mut self) -> Impact {
        self.impact.warnings.extend(self.labels.iter().flat_map(LabelCheck::warnings));
        let Some(work) = self.work else { return self.impact };
        let Work { mut after, before, disks, settings, now } = *work;
        let held = held_by_node(&after.machine);
        let without = || before.map_or(Some(Cost::default()), |mut before| before.settle(now));
        let Some((with, without)) = after.settle(now).and_then(|with| Some((with, without()?))) else {
            let warning = "the balancer's search takes too long to preview, so the copies counted are only those of nodes that leave";
            self.impact.warnings.push(warning.to_owned());
            return self.impact;
        };
        let mut impact = Impact {
            replicas_to_move: with.copies.saturating_sub(without.copies),
            bytes_to_move: (with.bytes - without.bytes).max(0.0) as u64,
            ..self.impact
        };
        impact.warnings.extend(overfull_disks(&after.machine, &held, &disks, settings.full_at));
        impact
    }
}

impl Fork {
    /// `None` if that takes too long.
    fn settle(&mut self, mut now: Millis) -> Option<Cost> {
        while self.planners.catch_up(&mut self.machine, false) {}
        let per_node = self.machine.move_settings().per_node;
        self.machine.edit_record(|record| record.moves = Some(MoveSettings { per_node, ..MoveSettings::default() }));
        let (mut cost, mut idle, mut slices) = (Cost::default(), 0, 0);
        while idle < IDLE_ROUNDS && cost.copies < PLAYED_COPIES {
            // Long enough for any backoff, and any pause of the balancer's after a search that found nothing.
            now += 300_000;
            while self.scheduler.run(&mut self.machine, &mut self.planners, Mode::Forecast, now) {
                self.machine.take_commit();
                slices += 1;
                if slices > SLICES {
                    return None;
                }
            }
            // A short search ends within the call that began it.
            if self.scheduler.searches() > SLICES / 10 {
                return None;
            }
            let before = cost.copies;
            self.finish_copies(&mut cost, now);
            self.machine.take_commit();
            idle = if cost.copies > before { 0 } else { idle + 1 };
            if idle > 0 && self.scheduler.has_moved_all(&self.machine) {
                return Some(cost);
            }
        }
        let (planned, bytes) = self.scheduler.planned_copies();
        let short = self.machine.pools().map(|pool| pool.cohorts().totals().short).filter(|_| idle == 0).sum::<u64>();
        let mean = self.machine.load().total().mean_size().unwrap_or(0.0);
        Some(Cost { copies: cost.copies + planned + short, bytes: cost.bytes + bytes + short as f64 * mean })
    }

    fn finish_copies(&mut self, cost: &mut Cost, now: Millis) {
        let mut requests = Vec::new();
        for pool in self.machine.pools() {
            let objects = pool.records().moving_from(0);
            for object in
                objects.filter(|object| object.record.is_some_and(|record| record.reason() != MoveReason::Trial))
            {
                for node in self.machine.nodes().at(object.placement.incoming()) {
                    (cost.copies, cost.bytes) = (cost.copies + 1, cost.bytes + pool.size_or_mean(object));
                    let (pool, name, move_id) = (pool.name().to_string(), object.name.to_owned(), object.move_id());
                    let position = object.placement.position_of(node.index()).map(u32::from);
                    let reports = vec![MoveReport { pool, object: name, move_id, position, error: String::new() }];
                    requests.push(ReportMovesRequest { node_id: node.id().to_owned(), reports });
                }
            }
        }
        requests.iter().for_each(|request| _ = self.scheduler.report(&mut self.machine, request, now));
    }
}

/// In replicas of the mean size.
fn held_by_node(machine: &StateMachine) -> NodeMap<f64> {
    let (mut held, unit) = (NodeMap::default(), machine.load().total().mean_size());
    machine.nodes().iter().for_each(|node| held[node.index()] = machine.load().of(node.index()).in_units_of(unit));
    held
}

/// Warnings about the nodes that would become nearly full, the fullest first.
fn overfull_disks(
    machine: &StateMachine,
    before: &NodeMap<f64>,
    disks: &NodeMap<Option<(u64, u64)>>,
    full_at: f64,
) -> Vec<String> {
    let reporting = || disks.iter().filter_map(|(node, disk)| Some((node, (*disk)?)));
    // Without sizes, the disks themselves say how large a replica is.
    let (used, held) =
        reporting().fold((0.0, 0.0), |(used, held), (node, disk)| (used + disk.0 as f64, held + before[node]));
    let replica_bytes = machine.load().total().mean_size().unwrap_or(used / f64::max(held, 1.0));
    let after = held_by_node(machine);
    let gaining = reporting().filter(|&(node, _)| after[node] > before[node]);
    let fractions = gaining.map(|(node, (used, capacity))| {
        ((used as f64 + (after[node] - before[node]) * replica_bytes) / capacity as f64, node)
    });
    let mut overfull: Vec<_> = fractions.filter(|&(fraction, _)| fraction >= full_at).collect();
    overfull.sort_by(|a, b| b.0.total_cmp(&a.0));
    let warning = |(fraction, node): (f64, _)| {
        let id = quote(machine.nodes().get(node).map_or("", Node::id));
        format!(
            "node {id} would need {:.0}% of its disk, and takes no more data at {:.0}%; add a node first",
            fraction * 100.0,
            full_at * 100.0
        )
    };
    overfull.into_iter().take(WARNINGS).map(warning).collect()
}
