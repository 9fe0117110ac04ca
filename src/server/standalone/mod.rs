//! One daemon on a store of its own: it always leads, and reads the store again after a fault.

#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{End, Front, GRACE, Leader, Replica, Settings};
use crate::store::{self, Log};

/// Keeps a fault that repeats from taking all of a processor.
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(1);

/// Opens the store. Each leader has a handle of its own, since a fault may have struck in the middle of a write.
pub type OpenLog = Arc<dyn Fn() -> Result<Arc<dyn Log>, store::Error> + Send + Sync>;

/// Puts a leader behind the front, and returns the work of keeping one there until the daemon stops.
pub async fn start(
    open: OpenLog,
    settings: Settings,
    front: Front,
    stop: CancellationToken,
) -> anyhow::Result<impl Future<Output = anyhow::Result<()>>> {
    let leader = load(open.clone(), settings).await?;
    front.set(Some(leader.clone()));
    Ok(lead(leader, open, front, stop))
}

/// Reads the whole log and takes charge of it.
async fn load(open: OpenLog, settings: Settings) -> anyhow::Result<Arc<Leader>> {
    let load = move || {
        let log = open()?;
        let (replica, last_commit) = Replica::load(log.as_ref(), settings.history_bytes)?;
        let started = Leader::start(replica, log, last_commit, Box::new(|| true), settings);
        started.context("the store is damaged; restore it from a backup")
    };
    spawn_blocking(load).await?
}

async fn lead(mut leader: Arc<Leader>, open: OpenLog, front: Front, stop: CancellationToken) -> anyhow::Result<()> {
    loop {
        let end = match stop.run_until_cancelled(leader.ended()).await {
            Some(end) => end,
            None => {
                leader.stop();
                timeout(GRACE, leader.ended()).await.context("the store does not answer; check the disk")?
            }
        };
        match end {
            End::Store(error) => return Err(error.into()),
            End::Fault if !stop.is_cancelled() => {
                tracing::error!(
                    "a fault in copyset undid the changes that were not yet stored; reading the store again"
                );
                front.set(None);
                sleep(PAUSE_AFTER_FAULT).await;
                leader = load(open.clone(), leader.settings.clone()).await?;
                front.set(Some(leader.clone()));
            }
            End::Fault | End::Stopped => return Ok(()),
        }
    }
}
