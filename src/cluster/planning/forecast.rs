//! What a change will cost, all of it: the real scheduler is run on a copy of the cluster, where every copy works.

use super::labels::LabelCheck;
use crate::{
    cluster::{
        context::{Millis, Settings},
        error::quote,
        state::{Deletions, Node, State},
    },
    model::NodeMap,
    proto::Impact,
};

const WARNINGS: usize = 5;

/// A copy of the cluster on which the scheduler can be run.
pub trait Rehearsal: Send {
    fn state(&self) -> &State;

    /// Makes every move that is to come, and returns their cost. `None` if that takes too long.
    fn settle(&mut self, now: Millis) -> Option<Cost>;
}

/// Copies and their bytes, and all that the cluster has had deleted by their end.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub copies: u64,
    pub bytes: f64,
    pub deletions: Deletions,
}

/// The impact of a change, of which the slow part is still to be worked out. That needs no lock.
pub struct Forecast {
    impact: Impact,
    work: Option<Box<Work>>,
    labels: Option<LabelCheck>,
    /// Replicas that will be deleted and that no object names.
    leftovers: u64,
}

pub struct Work {
    pub after: Box<dyn Rehearsal>,
    /// The cluster without the change, if that has moves of its own to come.
    pub before: Option<Box<dyn Rehearsal>>,
    /// What had been deleted before the change.
    pub deletions: Deletions,
    /// The used bytes and the capacity of each node that has reported them.
    pub disks: NodeMap<Option<(u64, u64)>>,
    pub settings: Settings,
    pub now: Millis,
}

impl Forecast {
    pub fn new(impact: Impact, work: Option<Work>) -> Self {
        Self { impact, work: work.map(Box::new), labels: None, leftovers: 0 }
    }

    pub fn with_label_check(self, labels: Option<LabelCheck>) -> Self {
        Self { labels, ..self }
    }

    /// For an adoption. No move was to come without it, and it lets the nodes delete so many replicas that no object names.
    pub fn of_adoption(mut self, leftovers: u64) -> Self {
        if let Some(work) = &mut self.work {
            work.before = None;
        }
        self.impact.replicas_to_delete += leftovers;
        Self { leftovers, ..self }
    }

    /// Whether [`Self::complete`] returns at once.
    pub fn is_complete(&self) -> bool {
        self.work.is_none() && self.labels.is_none()
    }

    pub fn complete(mut self) -> Impact {
        self.impact.warnings.extend(self.labels.iter().flat_map(LabelCheck::warnings));
        let Some(work) = self.work else { return self.impact };
        let Work { mut after, before, deletions, disks, settings, now } = *work;
        let held = held_by_node(after.state());
        let without = || before.map_or(Some(Cost { deletions, ..Cost::default() }), |mut before| before.settle(now));
        let Some((with, without)) = after.settle(now).and_then(|with| Some((with, without()?))) else {
            let warning = "the balancer's search takes too long to preview, so the copies and deletes counted are only those that the change forces";
            self.impact.warnings.push(warning.to_owned());
            return self.impact;
        };
        let mut impact = Impact {
            replicas_to_move: with.copies.saturating_sub(without.copies),
            bytes_to_move: (with.bytes - without.bytes).max(0.0) as u64,
            replicas_to_delete: with.deletions.replicas.saturating_sub(without.deletions.replicas) + self.leftovers,
            bytes_to_delete: (with.deletions.bytes - without.deletions.bytes).max(0.0) as u64,
            forecast: true,
            ..self.impact
        };
        impact.warnings.extend(overfull_disks(after.state(), &held, &disks, settings.full_at));
        impact
    }
}

/// In replicas of the mean size.
fn held_by_node(state: &State) -> NodeMap<f64> {
    let (mut held, unit) = (NodeMap::default(), state.load().total().mean_size());
    state.nodes().iter().for_each(|node| held[node.index()] = state.load().of(node.index()).in_units_of(unit));
    held
}

/// Warnings about the nodes that would become nearly full, the fullest first.
fn overfull_disks(
    state: &State,
    before: &NodeMap<f64>,
    disks: &NodeMap<Option<(u64, u64)>>,
    full_at: f64,
) -> Vec<String> {
    let reporting = || disks.iter().filter_map(|(node, disk)| Some((node, (*disk)?)));
    // Without sizes, the disks themselves say how large a replica is.
    let (used, held) =
        reporting().fold((0.0, 0.0), |(used, held), (node, disk)| (used + disk.0 as f64, held + before[node]));
    let replica_bytes = state.load().total().mean_size().unwrap_or(used / f64::max(held, 1.0));
    let after = held_by_node(state);
    let gaining = reporting().filter(|&(node, _)| after[node] > before[node]);
    let fractions = gaining.map(|(node, (used, capacity))| {
        ((used as f64 + (after[node] - before[node]) * replica_bytes) / capacity as f64, node)
    });
    let mut overfull: Vec<_> = fractions.filter(|&(fraction, _)| fraction >= full_at).collect();
    overfull.sort_by(|a, b| b.0.total_cmp(&a.0));
    let warning = |(fraction, node): (f64, _)| {
        let id = quote(state.nodes().get(node).map_or("", Node::id));
        format!(
            "node {id} would need {:.0}% of its disk, and takes no more data at {:.0}%; add a node first",
            fraction * 100.0,
            full_at * 100.0
        )
    };
    overfull.into_iter().take(WARNINGS).map(warning).collect()
}
