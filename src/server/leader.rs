//! The daemon that is in charge: the cluster under its lock, and the rule that
//! an answer waits until what it saw is durable.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};

use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
use tokio::sync::{Semaphore, watch};
use tonic::{Code, Status};

use super::{
    Replica, Settings,
    errors::{self, not_leader},
    hub::Hub,
    waiting::Waiting,
    watchers::Watchers,
};
use crate::{
    cluster::{self, Cluster, Millis},
    layout::BadPlannerState,
    store::{self},
};

/// Undurable events beyond which calls are refused.
const MAX_PENDING_EVENTS: usize = 500_000;
/// How long a call blocks its thread for the lock before it lets other tasks run.
const LOCK_PATIENCE: Duration = Duration::from_millis(5);

/// Says whether this daemon is certainly still the only leader.
pub type Fence = Box<dyn Fn() -> bool + Send + Sync>;

/// Tells the time.
pub struct Clock(pub Box<dyn Fn() -> Millis + Send + Sync>);

impl Clock {
    /// Starts from the wall clock and then never jumps.
    pub fn system() -> Self {
        let (start, unix) = (Instant::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        Self(Box::new(move || (unix + start.elapsed()).as_millis() as Millis))
    }
}

pub fn new_cluster_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}

/// Why a leader no longer serves.
#[derive(Clone, Debug)]
pub enum End {
    Stopped,
    Store(store::Error),
    /// A panic under the lock, or on the commit or snapshot thread. The state must be read again from the log.
    Fault,
}

pub struct Leader {
    pub(super) cluster: Mutex<Cluster>,
    /// Each call that has waited for the lock or held it for long has a clone of this until it is answered.
    queued_calls: Arc<()>,
    /// Wakes the commit loop.
    pub(super) work: Condvar,
    /// Asks the commit loop to run the reconciler without waiting for its next round.
    pub(super) nudged: AtomicBool,
    pub(super) stopping: AtomicBool,
    pub(super) waiting: Waiting,
    end: watch::Sender<Option<End>>,
    /// When the commit under way began. Zero between commits.
    pub(super) committing_since: AtomicU64,
    pub(super) hub: RwLock<Hub>,
    pub(super) watchers: Watchers,
    /// Held while an administrator's change of nodes or pools is worked out and stored.
    pub(super) planning: tokio::sync::Mutex<()>,
    /// Bounds the risk analyses and backups that run at once.
    pub(super) analyses: Arc<Semaphore>,
    /// Bounds the findings of inventories that are judged for one commit.
    pub(super) findings: Semaphore,
    pub stats: CommitStats,
    /// Whether etcd refuses to compact its history for this daemon's user.
    pub(super) compaction_refused: AtomicBool,
    pub settings: Settings,
    clock: Clock,
    fence: Fence,
}

impl Leader {
    /// A leader whose commits are left to the caller. The id is for a cluster that has none yet.
    pub(super) fn new(
        Replica { mut cluster, hub, .. }: Replica,
        fence: Fence,
        settings: Settings,
        clock: Clock,
        (id, seed): (&str, u64),
    ) -> Result<Self, BadPlannerState> {
        let waiting = Waiting::new(cluster.revision());
        cluster.take_charge(settings.cluster, id, seed, clock.0())?;
        Ok(Self {
            cluster: Mutex::new(cluster),
            queued_calls: Arc::default(),
            work: Condvar::new(),
            nudged: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            waiting,
            end: watch::Sender::new(None),
            committing_since: AtomicU64::new(0),
            hub: RwLock::new(hub),
            watchers: Watchers::default(),
            planning: tokio::sync::Mutex::new(()),
            analyses: Arc::new(Semaphore::new(2)),
            findings: Semaphore::new(2 * cluster::MAX_FINDINGS),
            stats: CommitStats::default(),
            compaction_refused: AtomicBool::new(false),
            settings,
            clock,
            fence,
        })
    }

    pub fn now(&self) -> Millis {
        self.clock.0()
    }

    /// Runs a read or a command, and answers once all that it saw is durable.
    pub async fn run<T>(&self, call: impl FnOnce(&mut Cluster) -> Result<T, cluster::Error>) -> Result<T, Status> {
        self.try_run(call).await?.map_err(errors::from_cluster)
    }

    /// The same for a command that may give the reconciler work.
    pub(super) async fn change<T>(
        &self,
        call: impl FnOnce(&mut Cluster) -> Result<T, cluster::Error>,
    ) -> Result<T, Status> {
        self.run(|cluster| call(cluster).inspect(|_| self.nudge())).await
    }

    /// Whether some call has been held up, and has no answer yet. It should not wait through a tick too.
    pub(super) fn has_queued_calls(&self) -> bool {
        Arc::strong_count(&self.queued_calls) > 1
    }

    pub(super) fn nudge(&self) {
        self.nudged.store(true, Ordering::Relaxed);
    }

    /// [`Self::run`] for a caller that looks at the outcome itself.
    pub(super) async fn try_run<T>(&self, call: impl FnOnce(&mut Cluster) -> T) -> Result<T, Status> {
        let (mut queued, asked) = (None, Instant::now());
        let (outcome, revision) = loop {
            if let Some(cluster) = self.cluster.try_lock().or_else(|| self.cluster.try_lock_for(LOCK_PATIENCE)) {
                break self.decide(cluster, call)?;
            }
            queued.get_or_insert_with(|| self.queued_calls.clone());
            tokio::time::sleep(LOCK_PATIENCE).await;
        };
        // While this call kept its thread busy, others may have been waiting to be read from their sockets.
        if asked.elapsed() > LOCK_PATIENCE {
            queued.get_or_insert_with(|| self.queued_calls.clone());
        }
        if self.waiting.until(revision).await && self.leads() { Ok(outcome) } else { Err(not_leader()) }
    }

    /// Returns the outcome, with the revision that must be durable before anyone hears of it.
    pub(super) fn decide<T>(
        &self,
        mut cluster: MutexGuard<'_, Cluster>,
        call: impl FnOnce(&mut Cluster) -> T,
    ) -> Result<(T, u64), Status> {
        if self.stopping.load(Ordering::Relaxed) {
            return Err(not_leader());
        }
        if cluster.pending_events() > MAX_PENDING_EVENTS {
            let message = "too many changes wait for the store; slow down, and check the daemon's disk";
            return Err(errors::status(Code::ResourceExhausted, "QUEUE_FULL", message));
        }
        let outcome =
            self.guarded(&mut cluster, call).ok_or_else(|| errors::internal("the call failed and changed nothing"))?;
        let (revision, pending) = (cluster.revision(), cluster.pending_events() > 0);
        drop(cluster);
        if pending {
            self.waiting.expect(revision);
            self.work.notify_one();
        }
        Ok((outcome, revision))
    }

    /// A panic may leave the state half changed, so it ends this leader and nothing undurable is kept.
    pub(super) fn guarded<T>(&self, cluster: &mut Cluster, call: impl FnOnce(&mut Cluster) -> T) -> Option<T> {
        let outcome = catch_unwind(AssertUnwindSafe(|| call(cluster))).ok();
        if outcome.is_none() {
            self.stopping.store(true, Ordering::Relaxed);
            self.stats.faulted.store(true, Ordering::Relaxed);
            cluster.take_commit();
            self.work.notify_one();
        }
        outcome
    }

    /// Whether an answer given now is sure to be current.
    pub fn leads(&self) -> bool {
        (self.fence)()
    }

    /// Whether the commit under way has taken too long.
    pub fn is_stalled(&self) -> bool {
        let since = self.committing_since.load(Ordering::Relaxed);
        since != 0 && u128::from(self.now().saturating_sub(since)) > self.settings.stall_after.as_millis()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// Refuses further calls and ends the streams. What is already decided is still committed.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.work.notify_one();
        self.hub.read().notify_all();
    }

    /// Stops, and fails the calls that wait for a commit which may never return.
    pub fn abandon(&self) {
        self.finish(End::Stopped);
    }

    pub(super) fn finish(&self, end: End) {
        self.stop();
        self.waiting.close();
        self.end.send_modify(|first| *first = first.take().or(Some(end)));
    }

    /// Waits until this leader has ended. Unless it was abandoned, it then no longer touches its log.
    pub async fn ended(&self) -> End {
        let mut end = self.end.subscribe();
        let ended = end.wait_for(Option::is_some).await;
        ended.ok().and_then(|end| end.clone()).unwrap_or(End::Stopped)
    }
}

/// Counts since this leader started.
#[derive(Default)]
pub struct CommitStats {
    pub commits: AtomicU64,
    pub bytes: AtomicU64,
    /// Spent waiting for the store.
    pub micros: AtomicU64,
    pub snapshots: AtomicU64,
    pub(super) faulted: AtomicBool,
}
