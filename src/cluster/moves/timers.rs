//! When copies time out, and when failed ones may be tried again.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{
    cluster::{
        context::{Millis, Settings, millis},
        state::{CopyStage, ObjectId, ObjectMove, Reliance, State, TargetCopy},
    },
    model::NodeIx,
};

const FIRST_RETRY_MS: Millis = 1_000;
const LONGEST_RETRY_MS: Millis = 300_000;

pub fn doubled(first: Millis, times: u32) -> Millis {
    first.saturating_mul(1 << times.min(10))
}

/// For some copies of one object: the target, the move id, and when the copy last got further.
type LastProgress = SmallVec<[(NodeIx, u64, Millis); 1]>;

/// For each object that has a move, the next time at which one of its copies needs attention.
#[derive(Default)]
pub struct Timers {
    by_time: BTreeSet<(Millis, ObjectId)>,
    by_object: FxHashMap<ObjectId, Millis>,
    /// When the copies of an object last got further, each with its target and the move's id.
    progress: FxHashMap<ObjectId, LastProgress>,
    move_timeout: Millis,
    /// When this daemon took charge. Its downtime counts against no copy.
    started: Millis,
}

impl Timers {
    pub fn starting(state: &State, settings: &Settings, now: Millis) -> Self {
        let mut timers = Self { move_timeout: millis(settings.move_timeout), started: now, ..Self::default() };
        for pool in state.pools() {
            pool.records().moving_from(0).for_each(|object| timers.arm(state, pool.id_of(object.slot)));
        }
        timers
    }

    /// When an issued copy times out, or a failed one has waited long enough.
    ///
    /// The timeout doubles each time that it passes, so an object that is merely large gets there in the end. The
    /// backoff doubles with each failure on this target, and with each further target that the move gives up on.
    pub fn due(&self, id: ObjectId, record: &ObjectMove, copy: &TargetCopy) -> Option<Millis> {
        let given_up = record.copies.iter().filter(|copy| copy.reliance == Reliance::GivenUp).count() as u32;
        let wait = match copy.stage {
            // A new target does not pay for the timeouts that others have had again and again.
            CopyStage::Issued { .. } if copy.failures == 0 => doubled(self.move_timeout, record.timeouts.min(given_up)),
            CopyStage::Issued { .. } => doubled(self.move_timeout, record.timeouts),
            CopyStage::Failed { .. } => {
                doubled(FIRST_RETRY_MS, copy.failures.max(given_up).saturating_sub(1)).min(LONGEST_RETRY_MS)
            }
            _ => return None,
        };
        let mut progress = self.progress.get(&id).into_iter().flatten();
        let last =
            progress.find(|&&(node, move_id, _)| (node, move_id) == (copy.node, record.id)).map_or(0, |entry| entry.2);
        Some(copy.since.max(self.started).max(last).saturating_add(wait))
    }

    /// Has the timeout of an issued copy start afresh.
    pub fn note_progress(&mut self, id: ObjectId, node: NodeIx, move_id: u64, now: Millis) {
        let progress = self.progress.entry(id).or_default();
        progress.retain(|entry| entry.0 != node && entry.1 == move_id);
        progress.push((node, move_id, now));
    }

    /// Sets or clears an object's timer, by its copies as they are now.
    pub fn arm(&mut self, state: &State, id: ObjectId) {
        let record = state.object(id).and_then(|(_, object)| object.record);
        let due = record.and_then(|record| record.copies.iter().filter_map(|copy| self.due(id, record, copy)).min());
        if due.is_none() {
            self.progress.remove(&id);
        }
        self.set(id, due);
    }

    /// Has an object looked at again after one more timeout.
    pub fn postpone(&mut self, id: ObjectId, now: Millis) {
        self.set(id, Some(now.saturating_add(self.move_timeout.max(1))));
    }

    fn set(&mut self, id: ObjectId, due: Option<Millis>) {
        if let Some(old) = self.by_object.remove(&id) {
            self.by_time.remove(&(old, id));
        }
        if let Some(due) = due {
            self.by_object.insert(id, due);
            self.by_time.insert((due, id));
        }
    }

    /// An object whose timer has run out. It is returned again until it is armed or postponed.
    pub fn next_expired(&self, now: Millis) -> Option<ObjectId> {
        self.by_time.first().filter(|(due, _)| *due <= now).map(|&(_, id)| id)
    }
}
