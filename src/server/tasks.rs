//! The tasks that the daemon cannot do without.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, OnceLock},
};

use futures_util::FutureExt;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

/// Stops the daemon when one of its tasks panics. Tokio would let it run on with a dead port or a stale route.
#[derive(Clone, Default)]
pub struct Supervisor {
    /// Cancelled when the daemon is to stop, for whatever reason.
    pub stop: CancellationToken,
    /// What the first task to panic was doing.
    failed: Arc<OnceLock<&'static str>>,
}

impl Supervisor {
    /// Starts a task that ends by itself once the daemon stops. `job` continues "a fault while".
    pub fn spawn(&self, job: &'static str, task: impl Future<Output: Send> + Send + 'static) -> JoinHandle<()> {
        let Self { stop, failed } = self.clone();
        tokio::spawn(async move {
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                failed.get_or_init(|| job);
                stop.cancel();
            }
        })
    }

    /// Starts a task that is dropped once the daemon stops.
    pub fn spawn_until_stopped(&self, job: &'static str, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn(job, self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Fails if a task has panicked.
    pub fn outcome(&self) -> anyhow::Result<()> {
        match self.failed.get() {
            Some(job) => anyhow::bail!("a fault in copyset while {job}; start it again, nothing acknowledged is lost"),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_stops_the_others_and_is_named() {
        let supervisor = Supervisor::default();
        supervisor.spawn("finishing early", async {}).await.unwrap();
        assert!(!supervisor.stop.is_cancelled() && supervisor.outcome().is_ok());

        let other = supervisor.spawn("waiting", supervisor.stop.clone().cancelled_owned());
        supervisor.spawn_until_stopped("planning pools", async { panic!("planted") });
        other.await.unwrap();
        assert!(supervisor.outcome().unwrap_err().to_string().contains("while planning pools"));
    }
}
