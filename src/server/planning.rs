//! Work that takes too long to do under the cluster's lock.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rand::SeedableRng;
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Code, Status};

use super::{Leader, errors};
use crate::{
    cluster::{self, Census, Cluster, Context, Forecast, PoolChange, PoolDraft},
    layout::Rng,
    proto::Impact,
};

/// How often a plan is made again after a node went out or came back while it was being made.
const PLAN_TRIES: usize = 5;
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
    /// Drafts a change to a pool, plans it while assignments go on, and adopts it.
    pub(super) async fn plan_pool(
        &self,
        actor: &str,
        draft: impl Fn(&Cluster) -> Result<PoolDraft, cluster::Error>,
    ) -> Result<(PoolChange, Forecast), Status> {
        let _turn = self.planning.lock().await;
        let mut tries = 1..PLAN_TRIES;
        loop {
            let drafted = self.run(|cluster| draft(cluster)).await?;
            let plan = off_thread(|| drafted.plan()).await?.map_err(errors::from_cluster)?;
            match self.try_run(|cluster| cluster.adopt_plan(plan, Context { now: self.now(), actor })).await? {
                Err(cluster::Error::StaleVersion { .. }) if tries.next().is_some() => {}
                outcome => return outcome.map_err(errors::from_cluster),
            }
        }
    }

    /// Plans the pools that a change of nodes has left without a plan, and returns the first refusal.
    pub(super) async fn plan_overdue(&self) -> Result<(), Status> {
        let mut outcome = Ok(());
        for pool in self.try_run(|cluster| cluster.unplanned_pools()).await? {
            outcome = outcome.and(self.plan_pool("copyset", |cluster| cluster.draft_overdue(&pool)).await.map(drop));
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
        analyse: impl FnOnce(&Census, &dyn Fn() -> f64, &mut Rng) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let turn = self.analysis_turn().await?;
        let census = self.run(|cluster| cluster.census(pool, self.now())).await?;
        off_thread(move || {
            let (_turn, started) = (turn, Instant::now());
            let used = || if self.is_stopping() { 1.0 } else { started.elapsed().div_duration_f64(limit) };
            analyse(&census, &used, &mut Rng::seed_from_u64(0))
        })
        .await
    }
}
