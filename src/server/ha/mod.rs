//! Several daemons on one etcd: one leads, and the others follow its log and forward calls to it.

mod forward;
mod forwarded_identity;
mod routes;
mod standby;

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Context;
use tokio::{task::spawn_blocking, time};
use tokio_util::sync::CancellationToken;

use self::routes::POLL;
use self::standby::{Elected, Standby};
pub use self::{
    forward::ForwardLayer,
    forwarded_identity::CertificateNames,
    routes::{Authorities, Routes},
};
use super::{End, Front, Leader, Settings, tasks::Supervisor};
use crate::store::etcd::{Etcd, EtcdLog};

/// How long a leader that failed leaves the election to the others.
const HOLD_BACK: Duration = Duration::from_secs(1);
const COMPACTION_CHECK: Duration = Duration::from_secs(5);

/// Stands by, leads and steps down, until the daemon stops or meets a failure that waiting cannot cure.
pub async fn take_part(
    etcd: Etcd,
    settings: Settings,
    front: Front,
    routes: Routes,
    supervisor: Supervisor,
) -> anyhow::Result<()> {
    let tracking = routes.clone().track(etcd.clone(), settings.advertise.clone());
    supervisor.spawn_until_stopped("looking for the leader", tracking);
    let stop = supervisor.stop;
    let mut hold_back = Duration::ZERO;
    loop {
        let standby = Standby::new(etcd.clone(), &settings, routes.clone(), stop.clone());
        let election = stop.run_until_cancelled(spawn_blocking(move || standby.await_election(hold_back))).await;
        let Some(elected) = election.transpose()?.transpose()?.flatten() else { return Ok(()) };
        let (log, secret) = (elected.log.clone(), elected.secret.clone());
        let leader = take_charge(elected, settings.clone()).await?;
        front.set(Some(leader.clone()));
        routes.lead(secret);
        tracing::info!("leading");

        let why = tokio::select! {
            why = serve_term(&leader, &log, &stop) => why,
            never = follow_compaction(&leader, &log) => match never {},
        };
        leader.abandon();
        front.set(None);
        routes.step_down();
        tracing::info!("no longer leading: {why}");
        spawn_blocking(move || log.resign()).await?;
        hold_back = HOLD_BACK;
    }
}

async fn take_charge(
    Elected { replica, log, last_commit, .. }: Elected,
    settings: Settings,
) -> anyhow::Result<Arc<Leader>> {
    let start = move || Leader::start(replica, log.clone(), last_commit, Box::new(move || log.leads()), settings);
    spawn_blocking(start).await?.context("the store is damaged; restore it from a backup")
}

/// Finds out at once whether etcd would refuse to compact, and not only at the first snapshot. While it does, asks
/// again.
async fn follow_compaction(leader: &Leader, log: &Arc<EtcdLog>) -> Infallible {
    loop {
        if log.may_compact() != Some(true) {
            let log = log.clone();
            let _ = spawn_blocking(move || log.check_compaction()).await;
        }
        leader.compaction_refused.store(log.may_compact() == Some(false), Relaxed);
        time::sleep(COMPACTION_CHECK).await;
    }
}

/// Waits for the term to end, and says why it did.
async fn serve_term(leader: &Leader, log: &EtcdLog, stop: &CancellationToken) -> String {
    let mut checks = time::interval(POLL / 2);
    loop {
        tokio::select! {
            biased;
            end = leader.ended() => return match end {
                End::Stopped => "the daemon is stopping".to_owned(),
                End::Store(error) => error.to_string(),
                End::Fault => "a fault in copyset undid the changes that were not yet stored".to_owned(),
            },
            () = stop.cancelled(), if !leader.is_stopping() => leader.stop(),
            _ = checks.tick() => if !log.leads() {
                return "the lease is over".to_owned();
            },
        }
    }
}
