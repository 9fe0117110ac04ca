//! The commit loop: the one thread that writes the log.
//!
//! Each round runs the reconciler if it is due, takes all that has been decided,
//! stores it as one commit, and only then tells watchers and waiting calls.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    process,
    sync::{Arc, atomic::Ordering},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use prost::Message;

use super::replica::COMMIT_OVERHEAD;
use super::{Clock, End, Leader, Replica, Settings, incident_log::IncidentLog, leader::Fence, new_cluster_id};
use crate::{
    cluster::{Cluster, Commit, Frozen, Progress},
    layout::BadPlannerState,
    store::{self, Log},
};

/// The longest wait between two runs of the reconciler and the liveness rules.
const TICK: Duration = Duration::from_millis(50);
/// The shortest, however many reports come in.
const NUDGED_TICK: Duration = Duration::from_millis(2);
/// The longest that a run is put off, so that the calls which have waited for the lock are answered first.
const LONGEST_YIELD: Duration = Duration::from_millis(30);

/// How long the loop spins after a commit while calls follow each other closely. Waking a sleeping thread takes a good
/// part of the time that a commit does.
const LINGER: Duration = Duration::from_micros(250);

impl Leader {
    /// Takes charge of a replica that has absorbed the log up to `last_commit`, and starts the commit loop.
    pub fn start(
        replica: Replica,
        log: Arc<dyn Log>,
        last_commit: u64,
        fence: Fence,
        settings: Settings,
    ) -> Result<Arc<Self>, BadPlannerState> {
        let committer = Committer::new(log, last_commit, &replica);
        let seed = settings.seed.unwrap_or_else(rand::random);
        let leader = Arc::new(Self::new(replica, fence, settings, Clock::system(), (&new_cluster_id(), seed))?);
        committer.spawn(leader.clone());
        Ok(leader)
    }
}

pub struct Committer {
    log: Arc<dyn Log>,
    last_commit: u64,
    /// The size of the last snapshot, and of the commits since.
    snapshot_bytes: usize,
    log_bytes: usize,
    snapshot: Option<JoinHandle<Result<usize, store::Error>>>,
    incidents: IncidentLog,
}

impl Committer {
    pub fn new(log: Arc<dyn Log>, last_commit: u64, replica: &Replica) -> Self {
        let (snapshot_bytes, log_bytes) = (replica.snapshot_bytes, replica.log_bytes);
        Self { log, last_commit, snapshot_bytes, log_bytes, snapshot: None, incidents: IncidentLog::default() }
    }

    /// However the loop ends, the leader is told, so no call is left waiting.
    pub fn spawn(self, leader: Arc<Leader>) {
        thread::spawn(move || {
            if catch_unwind(AssertUnwindSafe(|| leader.finish(self.serve(&leader)))).is_err() {
                tracing::error!("a fault in copyset struck while it recovered from another; aborting");
                process::abort();
            }
        });
    }

    /// Runs the loop, and lets go of the log before it says why that ended.
    fn serve(mut self, leader: &Arc<Leader>) -> End {
        let outcome = catch_unwind(AssertUnwindSafe(|| self.run(leader))).unwrap_or(Err(End::Fault));
        leader.stop();
        leader.waiting.close();
        // After a failure the store may hang, so the snapshot is not waited for.
        if let Err(end @ End::Store(_)) = outcome {
            return end;
        }
        self.reap_snapshot(leader, true).and(outcome).err().unwrap_or(End::Stopped)
    }

    fn run(&mut self, leader: &Arc<Leader>) -> Result<(), End> {
        let (mut last_tick, mut last_commit_ended, mut more) = (Instant::now(), Instant::now(), true);
        let mut put_off_since = None;
        loop {
            let mut cluster = leader.cluster.lock();
            let pause = |more| if more || leader.nudged.load(Ordering::Relaxed) { NUDGED_TICK } else { TICK };
            if cluster.pending_events() == 0 && !leader.is_stopping() {
                let next_look = put_off_since.map_or(last_tick + pause(more), |_| Instant::now() + NUDGED_TICK);
                leader.work.wait_until(&mut cluster, next_look);
            }
            let stopping = leader.is_stopping();
            let mut tasks = Vec::new();
            let calls_wait = leader.has_queued_calls() || (put_off_since.is_some() && cluster.pending_events() > 0);
            let mut yields = || calls_wait && put_off_since.get_or_insert_with(Instant::now).elapsed() < LONGEST_YIELD;
            if !stopping && last_tick.elapsed() >= pause(more) && !yields() {
                put_off_since = None;
                leader.nudged.store(false, Ordering::Relaxed);
                let tick =
                    |cluster: &mut Cluster| (cluster.tick(leader.now()) == Progress::Unfinished, cluster.take_tasks());
                (more, tasks) = leader.guarded(&mut cluster, tick).unwrap_or_default();
                last_tick = Instant::now();
            }
            if leader.stats.faulted.load(Ordering::Relaxed) {
                return Err(End::Fault);
            }
            let commit = cluster.take_commit();
            let frozen =
                (commit.is_some() && !stopping && self.snapshot_is_due(leader, &cluster)).then(|| cluster.freeze());
            let garbage = cluster.take_garbage();
            drop(cluster);

            for task in tasks {
                let leader = leader.clone();
                thread::spawn(move || leader.run_task(task));
            }
            if !garbage.is_empty() {
                thread::spawn(move || drop(garbage));
            }
            if let Some(commit) = commit {
                let in_a_run = last_commit_ended.elapsed() < 2 * LINGER;
                self.commit(leader, commit).map_err(End::Store)?;
                last_commit_ended = Instant::now();
                while in_a_run && leader.waiting.is_idle() && last_commit_ended.elapsed() < LINGER {
                    thread::yield_now();
                }
            }
            self.incidents.sum_up(leader.now());
            self.reap_snapshot(leader, false)?;
            if let Some(frozen) = frozen {
                self.start_snapshot(leader.clone(), frozen);
            }
            if stopping {
                return Ok(());
            }
        }
    }

    /// Stores a commit, then lets everyone hear of it.
    pub fn commit(&mut self, leader: &Leader, Commit { events, notices, log }: Commit) -> Result<(), store::Error> {
        let (payload, started) = (events.encode_to_vec(), Instant::now());
        leader.committing_since.store(leader.now(), Ordering::Relaxed);
        self.log.append(self.last_commit + 1, &payload)?;
        leader.committing_since.store(0, Ordering::Relaxed);
        self.last_commit += 1;
        self.log_bytes += payload.len() + COMMIT_OVERHEAD;
        leader.stats.commits.fetch_add(1, Ordering::Relaxed);
        leader.stats.bytes.fetch_add(payload.len() as u64, Ordering::Relaxed);
        leader.stats.micros.fetch_add(started.elapsed().as_micros() as u64, Ordering::Relaxed);

        let notifiers = leader.hub.write().publish(notices, events.revision);
        for notifier in &notifiers {
            notifier.notify_waiters();
        }
        leader.waiting.reach(events.revision);
        self.incidents.write(log, events.revision, leader.now());
        Ok(())
    }

    /// A snapshot waits until the log is as large as the last one, so snapshots at most double what is
    /// written. It also waits until it would halve the store: a log of new objects is its own snapshot.
    fn snapshot_is_due(&self, leader: &Leader, cluster: &Cluster) -> bool {
        let grown = self.log_bytes >= self.snapshot_bytes.max(leader.settings.snapshot_bytes);
        self.snapshot.is_none() && grown && self.snapshot_bytes + self.log_bytes >= 2 * cluster.least_snapshot_bytes()
    }

    fn start_snapshot(&mut self, leader: Arc<Leader>, frozen: Frozen) {
        let (log, number) = (self.log.clone(), self.last_commit);
        self.log_bytes = 0;
        self.snapshot = Some(thread::spawn(move || {
            let mut bytes = 0;
            let parts = frozen.parts().inspect(|part| bytes += part.len());
            log.snapshot(number, &mut parts.map(|part| (!leader.is_stopping()).then_some(part)))?;
            tracing::debug!(revision = frozen.revision, bytes, "stored a snapshot");
            Ok(bytes)
        }));
    }

    fn reap_snapshot(&mut self, leader: &Leader, wait: bool) -> Result<(), End> {
        if let Some(thread) = self.snapshot.take_if(|thread| wait || thread.is_finished()) {
            self.snapshot_bytes = thread.join().map_err(|_panic| End::Fault)?.map_err(End::Store)?;
            leader.stats.snapshots.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }
}
