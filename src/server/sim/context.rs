//! What every part of a run shares: its random numbers, its step counts, its tasks and its first failure.

use std::{any::Any, collections::BTreeMap, fmt, ops::Range, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use rand::{
    RngExt, SeedableRng,
    distr::uniform::{SampleRange, SampleUniform},
    seq::IteratorRandom,
};
use tokio::{
    sync::Notify,
    task::AbortHandle,
    time::{Instant, sleep},
};

use crate::{cluster::Millis, layout::Rng};

/// The wall clock at the start of every run.
const EPOCH: Millis = 1_700_000_000_000;

/// What counts as one step. Timers, reconciler rounds, commits and checks do not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// A heartbeat that reaches the daemon.
    Heartbeat,
    /// Any other call of a node or the writer that reaches the daemon.
    Call,
    /// A watch response that reaches a node.
    StreamMessage,
    /// A copy that a node begins.
    Copy,
    Delete,
    Fault,
    AdminAct,
}

/// How often each kind of step was taken, and how often some rare situations came up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts {
    pub steps: BTreeMap<Step, u64>,
    pub situations: BTreeMap<&'static str, u64>,
}

impl Counts {
    pub fn add(&mut self, other: Self) {
        other.steps.into_iter().for_each(|(step, count)| *self.steps.entry(step).or_default() += count);
        other.situations.into_iter().for_each(|(name, count)| *self.situations.entry(name).or_default() += count);
    }

    pub fn total_steps(&self) -> u64 {
        self.steps.values().sum()
    }
}

/// A spawned task, which ends when this is dropped.
pub struct Task(AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// A run has one thread. The locks are there because the client and the services demand `Sync`.
pub struct Context {
    rng: Mutex<Rng>,
    started: Instant,
    counts: Mutex<Counts>,
    /// The message of the first panic in a spawned task.
    failure: Mutex<Option<String>>,
    failed: Notify,
    tracing: bool,
}

impl Context {
    pub fn new(seed: u64) -> Arc<Self> {
        Arc::new(Self {
            rng: Mutex::new(Rng::seed_from_u64(seed)),
            started: Instant::now(),
            counts: Mutex::default(),
            failure: Mutex::default(),
            failed: Notify::new(),
            tracing: std::env::var_os("SIMULATION_TRACE").is_some(),
        })
    }

    pub fn rng(&self) -> MutexGuard<'_, Rng> {
        self.rng.lock()
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.rng().random_bool(probability)
    }

    pub fn range<T: SampleUniform>(&self, range: impl SampleRange<T>) -> T {
        self.rng().random_range(range)
    }

    pub fn pick<T>(&self, items: impl IntoIterator<Item = T>) -> Option<T> {
        items.into_iter().choose(&mut *self.rng())
    }

    /// Sleeps for a random number of simulated milliseconds.
    pub async fn pause(&self, millis: Range<u64>) {
        sleep(Duration::from_millis(self.range(millis))).await;
    }

    /// The simulated wall clock.
    pub fn now(&self) -> Millis {
        EPOCH + self.started.elapsed().as_millis() as Millis
    }

    pub fn step(&self, step: Step) {
        *self.counts.lock().steps.entry(step).or_default() += 1;
    }

    pub fn note(&self, situation: &'static str, times: usize) {
        *self.counts.lock().situations.entry(situation).or_default() += times as u64;
    }

    pub fn counts(&self) -> Counts {
        self.counts.lock().clone()
    }

    pub fn trace(&self, event: fmt::Arguments<'_>) {
        if self.tracing {
            println!("{:9.3} {event}", self.started.elapsed().as_secs_f64());
        }
    }

    /// Spawns a task whose panic fails the run.
    pub fn spawn(self: &Arc<Self>, work: impl Future<Output = ()> + Send + 'static) -> Task {
        Task(self.spawn_detached(work))
    }

    pub fn spawn_detached(self: &Arc<Self>, work: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        let context = self.clone();
        let supervised = async move {
            if let Err(panic) = AssertUnwindSafe(work).catch_unwind().await {
                context.failure.lock().get_or_insert(message_of(panic));
                context.failed.notify_one();
            }
        };
        tokio::spawn(supervised).abort_handle()
    }

    /// Runs `work` to its end, or to the first panic in it or in a spawned task.
    pub async fn supervise<T>(&self, work: impl Future<Output = T>) -> Result<T, String> {
        tokio::select! {
            biased;
            () = self.failed.notified() => Err(self.failure.lock().take().unwrap_or_default()),
            outcome = AssertUnwindSafe(work).catch_unwind() => outcome.map_err(message_of),
        }
    }
}

fn message_of(panic: Box<dyn Any + Send>) -> String {
    match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => panic.downcast_ref::<&str>().copied().unwrap_or_default().to_owned(),
    }
}
