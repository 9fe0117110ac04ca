//! The HTTP port: probes, metrics and the status page. Only the page's controls change the cluster, and they change
//! only the settings of moves.

mod exposition;
mod forecast;
mod guard;
mod metrics;
mod page;
mod process;
mod recent;
mod shared;

use std::{sync::Arc, time::Duration};

use axum::{extract::State, middleware, routing::get};
use http::StatusCode;
use tokio::net::TcpListener;

use self::shared::{STORE_PATIENCE, Shared};
use self::{forecast::Forecasts, recent::Recent};
use super::{daemon::Daemon, tasks::Supervisor};
use crate::net::{self, Acceptor};

const CONNECTION_LIFE: Duration = Duration::from_secs(30);

pub async fn serve(listener: TcpListener, daemon: Arc<Daemon>, supervisor: Supervisor) {
    let (connections, tls) = (daemon.quotas.http_connections.clone(), daemon.security.tls.clone());
    let forecasts = Arc::new(Forecasts::default());
    supervisor.spawn_until_stopped("forecasting losses", forecasts.clone().work(daemon.front.clone()));
    let shared =
        Shared { daemon: daemon.clone(), forecasts, cluster_view: Recent::default(), pool_view: Recent::default() };
    let router = page::routes()
        .route("/metrics", get(metrics::scrape))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .fallback(async || (StatusCode::NOT_FOUND, "no such page; try /, /metrics, /healthz or /readyz\n"))
        .layer(middleware::from_fn_with_state(daemon, guard::guard))
        .with_state(Arc::new(shared));
    net::http::serve(Acceptor { listener, connections, tls }, router, CONNECTION_LIFE).await;
}

async fn readiness(State(shared): State<Arc<Shared>>) -> (StatusCode, String) {
    match shared.daemon.front.readiness() {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}
