//! Which daemons have been in charge, and so whether what a node has seen is part of this cluster's past.

use std::{collections::VecDeque, sync::Arc};

use rustc_hash::FxHashMap;

use crate::{
    proto::HistoryPoint,
    stored::{ReleaseRemembered, Timeline},
};

/// At 24 bytes each. A node that last heard an older one is taken for a sign of a rollback, which deletes nothing.
const MAX_TIMELINES: usize = 100_000;
/// At 16 bytes each. Beyond this, a disk that returns late from before a restore may bring a released object back.
const MAX_RELEASES: usize = 1 << 20;

/// A copy shares its memory until one side writes to it.
#[derive(Clone, Default)]
pub struct History {
    /// Oldest first, which is in order of id.
    timelines: Arc<VecDeque<Timeline>>,
    /// By the hash of its name, the generation of each object from before an adoption that has been released since.
    releases: Arc<FxHashMap<u64, u64>>,
}

impl History {
    /// Zero if no daemon of format 3 or later has been in charge.
    pub fn timeline(&self) -> u64 {
        self.timelines.back().map_or(0, |timeline| timeline.id)
    }

    /// Whether a point is in this history, which has reached `revision`.
    pub fn contains(&self, point: HistoryPoint, revision: u64) -> bool {
        if point.timeline == 0 {
            return point.revision <= revision;
        }
        match self.timelines.binary_search_by_key(&point.timeline, |timeline| timeline.id) {
            Ok(at) => point.revision <= self.timelines.get(at + 1).map_or(revision, |next| next.revision_before),
            Err(_) => false,
        }
    }

    /// Whether a generation lies between the last one of a timeline and the first of the next.
    pub fn skipped(&self, generation: u64) -> bool {
        let next = self.timelines.partition_point(|timeline| timeline.id < generation);
        self.timelines.get(next).is_some_and(|timeline| generation > timeline.generation_before)
    }

    pub fn has_released(&self, name_hash: u64, generation: u64) -> bool {
        self.releases.get(&name_hash).is_some_and(|&released| generation <= released)
    }

    pub(super) fn timelines(&self) -> impl Iterator<Item = Timeline> {
        self.timelines.iter().copied()
    }

    /// In a fixed order, so that equal states have equal snapshots.
    pub(super) fn releases(&self) -> Vec<ReleaseRemembered> {
        let entries = self.releases.iter().map(|(&name_hash, &generation)| ReleaseRemembered { name_hash, generation });
        let mut releases: Vec<_> = entries.collect();
        releases.sort_unstable_by_key(|release| release.name_hash);
        releases
    }

    pub(super) fn start(&mut self, timeline: Timeline) {
        let timelines = Arc::make_mut(&mut self.timelines);
        if timelines.len() == MAX_TIMELINES {
            timelines.pop_front();
        }
        timelines.push_back(timeline);
    }

    pub(super) fn remember(&mut self, release: ReleaseRemembered) {
        if self.releases.len() < MAX_RELEASES {
            Arc::make_mut(&mut self.releases).insert(release.name_hash, release.generation);
        }
    }

    pub(super) fn forget_releases(&mut self) {
        self.releases = Arc::default();
    }
}
