//! The real leader, services and commit path on a log in memory, with a task in place of the commit thread.

use std::{
    future::poll_fn,
    mem,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rand::RngExt;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};
use tonic::{Request, Response, Status};
use tonic_types::StatusExt;

use super::{context::Task, follower::Follower, log::MemoryLog, world::World};
use crate::{
    cluster::{self, Frozen, Progress},
    server::{Clock, Front, Leader, Settings, commit::Committer},
    store::Log,
};

const DOWN_AFTER: Duration = Duration::from_secs(8);
pub const OUT_AFTER: Duration = Duration::from_secs(24);
/// Only the small runs work out the cost of each change. In the others that would take most of the time.
const FORECAST_OBJECTS: u64 = 500;
const MOVE_TIMEOUT: Duration = Duration::from_secs(15);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const INVENTORY_EVERY: Duration = Duration::from_secs(90);
/// The longest wait between two runs of the reconciler, and the wait while it has more to do.
const TICK: Duration = Duration::from_millis(250);
const BUSY_TICK: Duration = Duration::from_millis(2);
const LONGEST_TASK_MS: u64 = 400;

pub struct Daemon {
    world: Arc<World>,
    pub front: Front,
    log: Mutex<Arc<MemoryLog>>,
    standby: Mutex<Follower>,
    must_crash: AtomicBool,
    /// Wakes the commit task.
    work: Notify,
}

impl Daemon {
    pub fn new(world: Arc<World>, log: MemoryLog) -> Arc<Self> {
        let standby = Mutex::new(Follower::new(world.profile.history_bytes));
        let (front, must_crash, work) = Default::default();
        Arc::new(Self { world, front, log: Mutex::new(Arc::new(log)), standby, must_crash, work })
    }

    pub fn log(&self) -> Arc<MemoryLog> {
        self.log.lock().clone()
    }

    /// Serves, and starts again after each crash, until the task is dropped.
    pub fn start(self: &Arc<Self>) -> Task {
        let daemon = self.clone();
        self.world.context.spawn(async move {
            tokio::join!(daemon.keep_leading(), daemon.plan_overdue_pools());
        })
    }

    /// Ends the task that [`Self::start`] returned, and loses what is not yet in the log.
    pub fn stop(&self, task: Task) {
        drop(task);
        self.step_down();
    }

    /// For a stopped daemon.
    pub fn replace_log(&self, log: MemoryLog) {
        *self.log.lock() = Arc::new(log);
        *self.standby.lock() = Follower::new(self.world.profile.history_bytes);
    }

    pub fn crash(&self) {
        self.must_crash.store(true, Ordering::Relaxed);
        self.work.notify_one();
    }

    pub fn let_standby_catch_up(&self) {
        self.standby.lock().catch_up(&self.log());
    }

    /// Runs a call of the services, and wakes the commit task whenever the call waits for it.
    pub async fn serve<T>(&self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        poll_fn(|context| {
            let poll = call.as_mut().poll(context);
            if poll.is_pending() && self.front.leader().is_ok_and(|leader| !leader.waiting.is_idle()) {
                self.work.notify_one();
            }
            poll
        })
        .await
    }

    /// Calls a method of the services over a faultless network, and repeats it until a leader answers.
    pub async fn call<'a, R: Clone, T>(
        &'a self,
        method: impl Fn(&'a Front, Request<R>) -> BoxFuture<'a, Result<Response<T>, Status>>,
        request: R,
    ) -> Result<T, Status> {
        loop {
            match self.serve(method(&self.front, Request::new(request.clone()))).await {
                Err(status) if status.get_details_error_info().is_some_and(|info| info.reason == "NOT_LEADER") => {
                    sleep(TICK).await;
                }
                outcome => return outcome.map(Response::into_inner),
            }
        }
    }

    async fn keep_leading(&self) {
        let context = &self.world.context;
        loop {
            let (leader, committer) = self.take_charge();
            self.lead(&leader, committer).await;
            context.trace(format_args!("the daemon crashed"));
            self.step_down();
            context.pause(if context.chance(0.1) { 0..30_000 } else { 0..2_000 }).await;
        }
    }

    /// Either the standby takes over, or a new daemon reads the whole store.
    fn take_charge(&self) -> (Arc<Leader>, Committer) {
        let (context, log) = (self.world.context.clone(), self.log());
        let fresh = Follower::new(self.world.profile.history_bytes);
        let mut follower = if context.chance(0.5) { mem::replace(&mut *self.standby.lock(), fresh) } else { fresh };
        follower.catch_up(&log);
        self.world.auditor.lock().follower.assert_matches(&follower.cluster().freeze());

        let (down_after, out_after, move_timeout) = (DOWN_AFTER, OUT_AFTER, MOVE_TIMEOUT);
        let cluster = cluster::Settings {
            down_after,
            out_after,
            move_timeout,
            write_timeout: WRITE_TIMEOUT,
            inventory_every: INVENTORY_EVERY,
            forecast_objects: FORECAST_OBJECTS,
            // Small slices make these small clusters plan on copies, and lag, as large ones do.
            slice: if context.chance(0.5) { self.world.profile.objects } else { cluster::SLICE },
            ..Default::default()
        };
        let settings = Settings { cluster, ..Settings::default() };
        let seed = context.rng().random();
        let clock = Clock(Box::new(move || context.now()));
        let committer = Committer::new(log, follower.commit, &follower.replica);
        let leader = Leader::new(follower.replica, Box::new(|| true), settings, clock, ("simulated", seed));
        let leader = Arc::new(leader.unwrap());
        self.front.set(Some(leader.clone()));
        (leader, committer)
    }

    fn step_down(&self) {
        self.front.leader().inspect(|leader| leader.abandon()).ok();
        self.front.set(None);
        self.world.auditor.lock().reports.clear();
    }

    /// The commit loop. It returns when the daemon crashes.
    async fn lead(&self, leader: &Leader, mut committer: Committer) {
        let (context, mut next_tick) = (&self.world.context, Instant::now());
        let mut tasks: Vec<(Instant, cluster::Task)> = Vec::new();
        // As in the real daemon, a larger cluster has more commits between its snapshots.
        let snapshot_chance = 1.0 / (200 + self.world.profile.objects) as f64;
        loop {
            timeout_at(next_tick, self.work.notified()).await.ok();
            assert!(!leader.stats.faulted.load(Ordering::Relaxed), "a call panicked in the daemon");
            if self.must_crash.swap(false, Ordering::Relaxed) {
                return;
            }
            if leader.nudged.swap(false, Ordering::Relaxed) || Instant::now() >= next_tick {
                for (_, task) in tasks.extract_if(.., |(due, _)| *due <= Instant::now()) {
                    leader.run_task(task);
                }
                let mut cluster = leader.cluster.lock();
                let progress = cluster.tick(leader.now());
                // A task takes its time, while calls go on changing the cluster that it has a copy of.
                let due = || Instant::now() + Duration::from_millis(context.range(0..LONGEST_TASK_MS));
                tasks.extend(cluster.take_tasks().into_iter().map(|task| (due(), task)));
                cluster.take_garbage();
                next_tick = Instant::now() + if progress == Progress::Unfinished { BUSY_TICK } else { TICK };
            }
            let Some(commit) = leader.cluster.lock().take_commit() else { continue };
            let frozen = context.chance(snapshot_chance).then(|| leader.cluster.lock().freeze());
            // The store syncs, and calls go on deciding meanwhile.
            context.pause(if self.world.glitches() { 100..800 } else { 1..20 }).await;
            let stored = committer.commit(leader, commit);
            self.world.auditor.lock().audit(
                &self.log(),
                &mut self.world.machines.lock(),
                &mut self.world.ledger.lock(),
            );
            if stored.is_err() {
                return;
            }
            let durable = self.world.auditor.lock().cluster().revision();
            assert_eq!(leader.waiting.durable(), durable, "the store forgot a revision");
            if let Some(frozen) = frozen {
                self.store_snapshot(&frozen);
            }
        }
    }

    fn store_snapshot(&self, frozen: &Frozen) {
        let follower = &self.world.auditor.lock().follower;
        follower.assert_matches(frozen);
        self.log().snapshot(follower.commit, &mut frozen.parts().map(Some)).unwrap();
    }

    async fn plan_overdue_pools(&self) {
        loop {
            sleep(Duration::from_secs(2)).await;
            if let Ok(leader) = self.front.leader() {
                self.serve(leader.plan_overdue()).await.ok();
            }
        }
    }
}
