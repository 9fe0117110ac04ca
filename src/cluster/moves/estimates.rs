//! How long repairs and drains have left, from how fast they have been going.

use std::collections::BTreeMap;

use crate::{
    cluster::{context::Millis, state::State},
    model::NodeIx,
};

const SAMPLE_EVERY_MS: Millis = 1_000;
/// Progress counts for less and less as it gets older than this.
const MEMORY_MS: f64 = 60_000.0;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Work {
    /// Of the pool with this index.
    Repair(u32),
    Drain(NodeIx),
}

#[derive(Clone, Copy, Default)]
struct Progress {
    left: u64,
    /// Objects done, and the time that they took, each weighted by age.
    done: f64,
    elapsed_ms: f64,
}

#[derive(Default)]
pub struct Estimates {
    progress: BTreeMap<Work, Progress>,
    sampled_at: Millis,
}

impl Estimates {
    pub fn sample(&mut self, state: &State, now: Millis) {
        if now < self.sampled_at + SAMPLE_EVERY_MS {
            return;
        }
        let elapsed = (now - std::mem::replace(&mut self.sampled_at, now)) as f64;
        let repairs = state.pools().map(|pool| (Work::Repair(pool.index()), pool.cohorts().totals().short));
        let draining = state.nodes().exceptional().filter(|node| node.record.draining);
        let drains = draining.map(|node| (Work::Drain(node.index()), state.nodes().tally(node.index()).replicas));
        let kept = (-elapsed / MEMORY_MS).exp();
        let update = |(work, left): (Work, u64)| {
            let progress = self.progress.get(&work).map_or(Progress { left, ..Progress::default() }, |last| Progress {
                left,
                done: last.done * kept + last.left.saturating_sub(left) as f64,
                elapsed_ms: last.elapsed_ms * kept + elapsed,
            });
            (work, progress)
        };
        self.progress = repairs.chain(drains).filter(|&(_, left)| left > 0).map(update).collect();
    }

    pub fn drains(&self) -> impl Iterator<Item = Work> {
        self.progress.keys().copied().filter(|work| matches!(work, Work::Drain(_)))
    }

    /// `None` if there is no such work, or it has lately made next to no progress.
    pub fn seconds_left(&self, work: Work) -> Option<u64> {
        let progress = self.progress.get(&work).filter(|progress| progress.done > 0.01)?;
        Some((progress.left as f64 * progress.elapsed_ms / progress.done / 1_000.0).ceil() as u64)
    }
}
