//! Work that takes too long to do under the cluster's lock.

use std::{
    ops::ControlFlow,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use rand::SeedableRng;
use tokio::sync::{MutexGuard, OwnedSemaphorePermit};
use tonic::{Code, Status};

use super::{Leader, errors};
use crate::{
    cluster::{self, Cluster, Context, Forecast, Job, PlacementSnapshot, PoolChange, PoolDraft},
    layout::Rng,
    proto::Impact,
};

/// How often a plan is made again after a node went out or came back while it was being made.
const PLAN_TRIES: usize = 5;
/// How often a call asks whether its change has been carried out.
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
    /// Runs the jobs that wait, or waits for the thread that is running them. It blocks.
    pub(super) fn run_jobs(&self) {
        let _turn = self.running_jobs.lock();
        let garbage = self.cluster.lock().take_garbage();
        drop(garbage);
        let jobs = self.cluster.lock().take_jobs();
        if !jobs.is_empty() {
            // A plan that keeps failing here is in the end made under the lock, where a panic is dealt with.
            let answers = catch_unwind(AssertUnwindSafe(|| jobs.into_iter().map(Job::run).collect()));
            self.cluster.lock().deliver(answers.unwrap_or_default());
            self.nudge();
            self.work.notify_one();
        }
    }

    /// Runs a command that may change who is in the layouts, with the jobs that it needs.
    pub(super) async fn reseat<T>(
        self: &Arc<Self>,
        command: impl Fn(&mut Cluster) -> Result<T, cluster::Error>,
    ) -> Result<T, Status> {
        loop {
            match self.try_run(&command).await? {
                Err(cluster::Error::NeedsJobs) => {
                    let leader = self.clone();
                    off_thread(move || leader.run_jobs()).await?;
                }
                outcome => return outcome.map_err(errors::from_cluster),
            }
        }
    }

    /// The right to change nodes or pools, once the last change has been carried out. Its caller may have left early.
    pub(super) async fn planning_turn(&self) -> Result<MutexGuard<'_, ()>, Status> {
        let turn = self.planning.lock().await;
        self.change_finished().await.map(|()| turn)
    }

    /// Waits for the ticks that finish the removal of a node, or store the rest of a pool's new plan.
    pub(super) async fn change_finished(&self) -> Result<(), Status> {
        // Asking the cluster would mean waiting for the tick that every change sets off.
        if !self.is_finishing_change.load(Ordering::Relaxed) {
            return Ok(());
        }
        while self.try_run(|cluster| cluster.is_finishing_change()).await? {
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Runs a dry run or a long read on a copy of the cluster.
    pub(super) async fn on_copy<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Cluster) -> Result<T, cluster::Error> + Send + 'static,
    ) -> Result<T, Status> {
        let mut copy = self.try_run(|cluster| cluster.fork()).await?;
        off_thread(move || call(&mut copy)).await?.map_err(errors::from_cluster)
    }

    /// Drafts a change to a pool, plans it while assignments go on, and adopts it.
    pub(super) async fn plan_pool(
        &self,
        actor: &str,
        draft: impl Fn(&Cluster) -> Result<PoolDraft, cluster::Error> + Clone + Send + 'static,
    ) -> Result<(PoolChange, Forecast), Status> {
        let _turn = self.planning_turn().await?;
        let mut tries = 1..PLAN_TRIES;
        loop {
            let (draft, now) = (draft.clone(), self.now());
            let planned = self.on_copy(move |copy| match draft(copy)?.plan()? {
                plan if plan.is_dry_run() => copy.adopt_plan(plan, Context::daemon(now)).map(ControlFlow::Break),
                plan => Ok(ControlFlow::Continue(plan)),
            });
            let plan = match planned.await? {
                ControlFlow::Break(preview) => return Ok(preview),
                ControlFlow::Continue(plan) => plan,
            };
            let adopt = |cluster: &mut Cluster| {
                cluster.adopt_plan(plan, Context { now: self.now(), actor }).inspect(|_| self.nudge())
            };
            match self.try_run(adopt).await? {
                Err(cluster::Error::StaleVersion { .. }) if tries.next().is_some() => {}
                Err(error) => return Err(errors::from_cluster(error)),
                Ok(outcome) => return self.change_finished().await.map(|()| outcome),
            }
        }
    }

    /// Plans the pools that a change of nodes has left without a plan, and returns the first refusal.
    pub(super) async fn plan_overdue(&self) -> Result<(), Status> {
        let mut outcome = Ok(());
        for pool in self.try_run(|cluster| cluster.unplanned_pools()).await? {
            outcome =
                outcome.and(self.plan_pool("copyset", move |cluster| cluster.draft_overdue(&pool)).await.map(drop));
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
