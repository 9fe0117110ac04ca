//! Starts the daemon, and stops it cleanly.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use futures_util::future::BoxFuture;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use super::{
    Front, GRACE, Limits, Settings,
    daemon::{Daemon, Security},
    grpc, ha, http,
    limits::Quotas,
    methods::Methods,
    standalone::{self, OpenLog},
    tasks::Supervisor,
};
use crate::{
    net,
    store::{Location, SledLog},
};

const CHORES_EVERY: Duration = Duration::from_millis(250);

pub struct Config {
    pub store: Location,
    pub listen: SocketAddr,
    pub http_listen: SocketAddr,
    pub settings: Settings,
    pub security: Security,
    pub limits: Limits,
}

/// Where the daemon listens, with any port 0 resolved.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Listening {
    pub grpc: SocketAddr,
    pub http: SocketAddr,
}

fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    net::listen(address).with_context(|| format!("cannot listen on {address}; choose another {flag}"))
}

/// Serves until SIGTERM, SIGINT, a failure of the store or a task's panic. `announce` is called once calls are taken.
pub async fn run(config: Config, announce: impl FnOnce(Listening)) -> anyhow::Result<()> {
    let Config { store, listen, http_listen, mut settings, security, limits } = config;
    let supervisor = Supervisor::default();
    stop_on_signal(&supervisor.stop)?;
    // If this task panics, the runtime waits for a standby's thread, which must be told to end.
    let stop_on_drop = supervisor.stop.clone().drop_guard();
    let (grpc, http) = (bind(listen, "--listen")?, bind(http_listen, "--http-listen")?);
    let listening = Listening { grpc: grpc.local_addr()?, http: http.local_addr()? };
    if settings.advertise.is_empty() {
        settings.advertise = format!("{}://{}", if security.tls.is_some() { "https" } else { "http" }, listening.grpc);
    }
    let routes = ha::Routes::new(security.peer_authorities.clone());
    let front = if matches!(store, Location::Etcd(_)) { Front::in_group(routes.clone()) } else { Front::default() };
    let daemon =
        Arc::new(Daemon { front: front.clone(), security, quotas: Quotas::new(limits), methods: Methods::new()? });

    // Probes are answered while a large store loads, or a supervisor would kill the daemon for being slow.
    supervisor.spawn_until_stopped("serving HTTP", http::serve(http, daemon.clone(), supervisor.clone()));
    let duty = open_store(store, settings, front.clone(), routes, supervisor.clone()).await?;
    let server = supervisor.spawn("serving gRPC", grpc::serve(grpc, daemon, &supervisor)?);
    supervisor.spawn_until_stopped("planning pools", plan_overdue_pools(front));
    tracing::info!(grpc = %listening.grpc, http = %listening.http, "serving");
    announce(listening);

    let outcome = duty.await;
    drop(stop_on_drop);
    if let Ok(served) = tokio::time::timeout(GRACE, server).await {
        served?;
    }
    supervisor.outcome().and(outcome)
}

/// Returns the work of keeping a leader behind the front until the daemon stops.
async fn open_store(
    store: Location,
    settings: Settings,
    front: Front,
    routes: ha::Routes,
    supervisor: Supervisor,
) -> anyhow::Result<BoxFuture<'static, anyhow::Result<()>>> {
    match store {
        Location::Directory(dir) => {
            let open: OpenLog = Arc::new(move || Ok(Arc::new(SledLog::open(&dir)?)));
            Ok(Box::pin(standalone::start(open, settings, front, supervisor.stop).await?))
        }
        Location::Etcd(etcd) => Ok(Box::pin(ha::take_part(etcd, settings, front, routes, supervisor))),
    }
}

fn stop_on_signal(stop: &CancellationToken) -> anyhow::Result<()> {
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            tracing::info!("stopping");
            stop.cancel();
        });
    }
    Ok(())
}

/// An assignment would ask for these plans too. Making them ahead saves it the wait, and shows them in listings.
async fn plan_overdue_pools(front: Front) {
    loop {
        tokio::time::sleep(CHORES_EVERY).await;
        if let Ok(leader) = front.leader()
            && let Err(status) = leader.plan_overdue().await
            && !leader.is_stopping()
        {
            tracing::warn!(error = status.message(), "a pool has no plan");
            tokio::time::sleep(Duration::from_secs(30)).await;
        }
    }
}
