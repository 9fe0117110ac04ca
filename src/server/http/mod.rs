//! The HTTP port: probes, metrics and the status page. Nothing here changes the cluster.

mod exposition;
mod forecast;
mod guard;
mod metrics;
mod page;
mod process;

use std::{pin::pin, sync::Arc, time::Duration};

use axum::{Router, extract::State, middleware, routing::get};
use http::{Request, StatusCode};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioTimer;
use tokio::{net::TcpListener, time::timeout};
use tower::ServiceExt;

use self::{forecast::Forecasts, page::Recent};
use super::{
    door::{Door, HANDSHAKE, Io, Visitor},
    run::Daemon,
    tasks::Supervisor,
};

const HEADER_BYTES: usize = 32 << 10;
/// After this a connection is asked to close, and gets as long again to read its last answer.
const CONNECTION_LIFE: Duration = Duration::from_secs(30);
/// How long a reading of the cluster may wait for the store. A daemon whose store hangs must still answer.
const STORE_PATIENCE: Duration = Duration::from_secs(3);

/// What the handlers share.
struct Site {
    daemon: Arc<Daemon>,
    forecasts: Arc<Forecasts>,
    cluster_view: Recent,
    pool_view: Recent,
}

pub async fn serve(listener: TcpListener, daemon: Arc<Daemon>, supervisor: Supervisor) {
    let (connections, tls) = (daemon.quotas.http_connections.clone(), daemon.security.tls.clone());
    let door = Door { listener, connections, tls, config: |tls| tls.http.clone() };
    let forecasts = Arc::new(Forecasts::default());
    supervisor.spawn_until_stopped("forecasting losses", forecasts.clone().work(daemon.front.clone()));
    let site =
        Site { daemon: daemon.clone(), forecasts, cluster_view: Recent::default(), pool_view: Recent::default() };
    let router = page::routes()
        .route("/metrics", get(metrics::scrape))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .fallback(async || (StatusCode::NOT_FOUND, "no such page; try /, /metrics, /healthz or /readyz\n"))
        .layer(middleware::from_fn_with_state(daemon, guard::guard))
        .with_state(Arc::new(site));
    door.serve(supervisor.stop, move |io, visitor| converse(io, visitor, router.clone())).await;
}

async fn readiness(State(site): State<Arc<Site>>) -> (StatusCode, String) {
    match site.daemon.front.readiness() {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}

async fn converse(io: Io, visitor: Arc<Visitor>, router: Router) {
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(visitor.clone());
        router.clone().oneshot(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HANDSHAKE)
        .max_buf_size(HEADER_BYTES)
        .keep_alive(!visitor.surplus)
        .serve_connection(io, service);
    let mut connection = pin!(connection);
    if !matches!(timeout(CONNECTION_LIFE, visitor.leave.run_until_cancelled(&mut connection)).await, Ok(Some(_))) {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(CONNECTION_LIFE, connection).await;
    }
}
