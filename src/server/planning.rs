//! Work that takes too long to do under the cluster's lock.

use std::{
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use rand::SeedableRng;
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Code, Status};

use super::{Leader, errors};
use crate::{
    cluster::{self, Accepted, Cluster, Context, Forecast, Order, PlacementSnapshot, Task},
    layout::Rng,
    proto::Impact,
};

/// How often a call asks whether the ticks have done what it waits for.
const POLL: Duration = Duration::from_millis(20);
/// How long an analysis waits for its turn.
const TURN_WAIT: Duration = Duration::from_secs(10);

#[cfg(not(test))]
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(errors::internal)
}

/// Works out the whole cost of a change while other calls go on.
pub async fn impact_of(forecast: Forecast) -> Result<Option<Impact>, Status> {
    Ok(Some(if forecast.is_complete() { forecast.complete() } else { off_thread(|| forecast.complete()).await? }))
}

/// A second thread would make the simulation unrepeatable. The pause lets other calls come in, as they would.
#[cfg(test)]
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::time::sleep(Duration::from_millis(200)).await;
    Ok(work())
}

impl Leader {
    /// Works out an order of the daemon's own, and hands the outcome to the cluster. It blocks.
    pub(super) fn run_task(&self, task: Task) {
        let finished = catch_unwind(AssertUnwindSafe(|| task.run()));
        let mut cluster = self.cluster.lock();
        if self.is_stopping() {
            return;
        }
        // A panic in the task is a fault like one under the lock.
        self.guarded(&mut cluster, |cluster| {
            cluster.finish_task(finished.unwrap_or_else(|panic| resume_unwind(panic)), self.now());
        });
        self.nudge();
        self.work.notify_one();
    }

    /// Runs a command that may have to wait until the ticks have finished an earlier change.
    pub(super) async fn run_patiently<T>(
        &self,
        command: impl Fn(&mut Cluster) -> Result<T, cluster::Error>,
    ) -> Result<T, Status> {
        loop {
            match self.try_run(&command).await? {
                Err(cluster::Error::NotYet) => tokio::time::sleep(POLL).await,
                outcome => return outcome.map_err(errors::from_cluster),
            }
        }
    }

    /// Runs a dry run or long planning on a copy of the cluster.
    pub(super) async fn on_copy<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Cluster) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let mut copy = self.try_run(|cluster| cluster.fork()).await?;
        off_thread(move || call(&mut copy)).await
    }

    /// Works an order out on a copy of the cluster while other calls go on, and has the cluster accept the proposal. It
    /// returns once the change is wholly stored. A dry run has the copy to itself.
    pub(super) async fn carry_out(&self, order: Order, actor: &str) -> Result<(Accepted, Forecast), Status> {
        let order = Arc::new(order);
        let outcome = if order.options().dry_run {
            let (order, now) = (order.clone(), self.now());
            self.on_copy(move |copy| copy.carry_out(&order, Context::daemon(now))).await?
        } else {
            // Administrators take turns, so that none makes another's proposal stale.
            let _turn = self.planning.lock().await;
            self.propose_until_accepted(&order, actor).await?
        };
        match outcome {
            Ok(outcome) => Ok(outcome),
            Err(error) => self.run(|cluster| Err(cluster.explain(&order, error))).await,
        }
    }

    async fn propose_until_accepted(
        &self,
        order: &Arc<Order>,
        actor: &str,
    ) -> Result<Result<(Accepted, Forecast), cluster::Error>, Status> {
        loop {
            let order = order.clone();
            let proposal = self.on_copy(move |copy| copy.propose(&order)).await?;
            let accept = |cluster: &mut Cluster| {
                let outcome = cluster.accept(proposal?, Context { now: self.now(), actor })?;
                self.nudge();
                Ok((outcome, cluster.is_finishing_change()))
            };
            match self.try_run(accept).await? {
                Err(cluster::Error::NotYet) => tokio::time::sleep(POLL).await,
                Err(error) => return Ok(Err(error)),
                Ok((outcome, mut is_finishing)) => {
                    while is_finishing {
                        tokio::time::sleep(POLL).await;
                        is_finishing = self.try_run(|cluster| cluster.is_finishing_change()).await?;
                    }
                    return Ok(Ok(outcome));
                }
            }
        }
    }

    /// Plans the pools that a change of nodes has left without a plan, and returns the first refusal.
    pub(super) async fn plan_overdue(&self) -> Result<(), Status> {
        let mut outcome = Ok(());
        for pool in self.try_run(|cluster| cluster.unplanned_pools()).await? {
            outcome = outcome.and(self.carry_out(Order::PlanPool(pool), "copyset").await.map(drop));
        }
        outcome
    }

    /// Runs a command that places objects, planning their pool first if it has to.
    pub(super) async fn place<T>(
        &self,
        command: impl Fn(&mut Cluster) -> Result<T, cluster::Error>,
    ) -> Result<T, Status> {
        match self.try_run(&command).await? {
            Err(cluster::Error::NeedsPlan(_)) => {
                // Boxed, so that this rare path does not make every assignment's future large.
                let planned = Box::pin(self.plan_overdue()).await;
                self.run(&command).await.map_err(|error| planned.err().unwrap_or(error))
            }
            outcome => outcome.map_err(errors::from_cluster),
        }
    }

    pub(super) async fn analysis_turn(&self) -> Result<OwnedSemaphorePermit, Status> {
        let turn = tokio::time::timeout(TURN_WAIT, self.analyses.clone().acquire_owned()).await;
        turn.ok().and_then(Result::ok).ok_or_else(|| {
            errors::status(
                Code::ResourceExhausted,
                "BUSY",
                "other risk analyses or backups are running; try again later",
            )
        })
    }

    /// Analyses where a pool's replicas are. `analyse` is told the share of `limit` that it has used.
    pub async fn analyse<T: Send + 'static>(
        self: Arc<Self>,
        pool: &str,
        limit: Duration,
        analyse: impl FnOnce(&PlacementSnapshot, &dyn Fn() -> f64, &mut Rng) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let turn = self.analysis_turn().await?;
        let (copy, pool) = (self.try_run(|cluster| cluster.fork()).await?, pool.to_owned());
        off_thread(move || {
            let placement_snapshot = copy.placement_snapshot(&pool, self.now()).map_err(errors::from_cluster)?;
            drop(copy);
            let (_turn, started) = (turn, Instant::now());
            let used = || if self.is_stopping() { 1.0 } else { started.elapsed().div_duration_f64(limit) };
            Ok(analyse(&placement_snapshot, &used, &mut Rng::seed_from_u64(0)))
        })
        .await?
    }
}
