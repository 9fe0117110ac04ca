//! What a node has heard and not yet done, and so where it may resume. No I/O.

use std::{
    collections::{HashMap, HashSet},
    mem,
};

use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use super::checkpoint::Checkpoint;
use crate::proto::{ObjectName, Placement};

/// How many dropped objects are remembered at least, in case their first write arrives after the drop.
const RECENT_DROPS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Copy { move_id: u64 },
    Delete,
}

#[derive(Clone, Debug)]
pub struct Job {
    pub object: ObjectName,
    pub work: Work,
    /// Cancelled, under the tracker's lock, as soon as the job leaves the tracker.
    pub superseded: CancellationToken,
}

#[derive(Default)]
pub struct JobTracker {
    /// Its revision is the last one heard.
    pub heard: Checkpoint,
    /// Each with the revision to resume after so as to hear of it again.
    open: HashMap<ObjectName, (Job, u64)>,
    /// The newer and the older half.
    recent_drops: [HashSet<ObjectName>; 2],
}

impl JobTracker {
    pub fn resume(checkpoint: Checkpoint) -> Self {
        Self { heard: checkpoint, ..Default::default() }
    }

    /// Takes in a placement, and returns the job that it starts.
    pub fn hear(&mut self, node_id: &str, placement: Placement, in_snapshot: bool) -> Option<Job> {
        let names_node = |nodes: &[String]| nodes.iter().any(|node| node == node_id);
        let resume_after = if in_snapshot { 0 } else { self.heard.revision };
        let object = ObjectName { pool: placement.pool, object: placement.object };
        if names_node(&placement.incoming) {
            self.open(object, Work::Copy { move_id: placement.move_id }, resume_after)
        } else if names_node(&placement.nodes) {
            self.close(&object);
            None
        } else {
            self.remember_drop(&object);
            self.open(object, Work::Delete, resume_after)
        }
    }

    /// Ends a snapshot, which calls off the work on objects that it did not name.
    pub fn call_off_unlisted(&mut self, listed: &HashSet<ObjectName>) -> Vec<Job> {
        let called_off = self.open.keys().filter(|object| !listed.contains(object));
        // Sorted, so that the order of the jobs does not depend on the hash table's random keys.
        let called_off = called_off.sorted_by_key(|object| (&object.pool, &object.object)).cloned().collect_vec();
        called_off.into_iter().filter_map(|object| self.open(object, Work::Delete, 0)).collect()
    }

    /// Drops all work, when what was ordered no longer holds: the node turns to another cluster id, or loses its own id to
    /// another machine.
    pub fn call_off_all(&mut self) {
        // Sorted for the same reason.
        for (_, (job, _)) in self.open.drain().sorted_by_key(|(object, _)| (object.pool.clone(), object.object.clone()))
        {
            job.superseded.cancel();
        }
        self.recent_drops = Default::default();
    }

    /// Deletes a replica that an inventory has found unwanted, unless the stream has given it a job since.
    pub fn discard(&mut self, object: ObjectName) -> Option<Job> {
        if self.open.contains_key(&object) { None } else { self.open(object, Work::Delete, self.heard.revision) }
    }

    /// A write that was overtaken by the object's move or release would stay for good, so it gets a second look.
    pub fn written(&mut self, object: &ObjectName) -> Option<Job> {
        let overtaken = self.recent_drops.iter().any(|drops| drops.contains(object));
        let copying = self.open.get(object).is_some_and(|(job, _)| job.work != Work::Delete);
        if !overtaken || copying {
            return None;
        }
        let resume_after = self.open.get(object).map_or(self.heard.revision, |(_, revision)| *revision);
        self.open(object.clone(), Work::Delete, resume_after)
    }

    pub fn finish(&mut self, job: &Job) {
        if !job.superseded.is_cancelled() {
            self.close(&job.object);
        }
    }

    pub fn open_jobs(&self) -> usize {
        self.open.len()
    }

    /// Resuming from here repeats every job that is still open.
    pub fn checkpoint(&self) -> Checkpoint {
        let revision = self.open.values().map(|(_, revision)| *revision).fold(self.heard.revision, u64::min);
        Checkpoint { revision, ..self.heard.clone() }
    }

    fn open(&mut self, object: ObjectName, work: Work, resume_after: u64) -> Option<Job> {
        // A delete always starts anew, since the open one may already have found the replica wanted.
        if let Some((job, revision)) = self.open.get_mut(&object)
            && job.work == work
            && work != Work::Delete
        {
            *revision = resume_after.min(*revision);
            return None;
        }
        self.close(&object);
        let job = Job { object: object.clone(), work, superseded: CancellationToken::new() };
        self.open.insert(object, (job.clone(), resume_after));
        Some(job)
    }

    fn close(&mut self, object: &ObjectName) {
        if let Some((job, _)) = self.open.remove(object) {
            job.superseded.cancel();
        }
    }

    fn remember_drop(&mut self, object: &ObjectName) {
        if self.recent_drops[0].len() >= RECENT_DROPS {
            self.recent_drops[1] = mem::take(&mut self.recent_drops[0]);
        }
        self.recent_drops[0].insert(object.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copy(object: &str, move_id: u64) -> Placement {
        Placement { object: object.into(), incoming: vec!["me".into()], move_id, ..Default::default() }
    }

    fn change(tracker: &mut JobTracker, revision: u64, placement: Placement) -> Option<Job> {
        let job = tracker.hear("me", placement, false);
        tracker.heard.revision = revision;
        job
    }

    #[test]
    fn the_checkpoint_stays_before_the_oldest_open_job() {
        let mut tracker = JobTracker::resume(Checkpoint { revision: 10, ..Default::default() });
        let first = change(&mut tracker, 20, copy("a", 1)).unwrap();
        let second = change(&mut tracker, 30, copy("b", 2)).unwrap();
        assert!(change(&mut tracker, 40, copy("a", 1)).is_none());
        assert_eq!(tracker.checkpoint().revision, 10);
        tracker.finish(&first);
        assert_eq!(tracker.checkpoint().revision, 20);
        tracker.finish(&second);
        assert_eq!(tracker.checkpoint().revision, 40);
    }

    #[test]
    fn a_superseded_job_cannot_close_its_successor() {
        let mut tracker = JobTracker::default();
        let old = change(&mut tracker, 1, copy("a", 1)).unwrap();
        let new = change(&mut tracker, 2, copy("a", 2)).unwrap();
        tracker.finish(&old);
        assert!(old.superseded.is_cancelled() && !new.superseded.is_cancelled());
        assert_eq!(tracker.open_jobs(), 1);
    }

    #[test]
    fn a_snapshot_calls_off_what_it_omits_and_is_repeated_until_that_is_done() {
        let mut tracker = JobTracker::resume(Checkpoint { revision: 5, ..Default::default() });
        let copying = change(&mut tracker, 6, copy("a", 1)).unwrap();
        let jobs = tracker.call_off_unlisted(&HashSet::new());
        assert!(copying.superseded.is_cancelled());
        assert_eq!((jobs[0].work, tracker.checkpoint().revision), (Work::Delete, 0));
    }
}
