//! Serves gRPC on hyper directly. tonic's own server cannot limit connections or reload a certificate,
//! and it boxes each call several times over.

mod answer;
mod call;
mod methods;
mod services;

use std::{
    convert::Infallible,
    pin::{Pin, pin},
    sync::Arc,
    task::Poll,
    time::Duration,
};

use futures_util::{pending, poll};
use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::{
    net::TcpListener,
    time::{sleep, timeout},
};
use tower::Layer;

pub use self::methods::{LATENCY_BOUNDS, Methods};
use self::{call::Session, services::Services};
use super::{
    GRACE,
    door::{Door, HANDSHAKE, Io},
    ha,
    run::Daemon,
    tasks::Supervisor,
};

const KEEPALIVE: Duration = Duration::from_secs(15);
const STREAMS_PER_CONNECTION: u32 = 8_192;
/// h2 hangs up when small frames that wait to be read, at 256 bytes each, pass half of the window. A burst
/// may bring one on every stream, and some clients send a message's prefix in a frame of its own.
const CONNECTION_WINDOW_BYTES: u32 = 4 * 256 * STREAMS_PER_CONNECTION;
/// What a stream may queue before it waits for its reader.
const SEND_BUFFER_BYTES: usize = 64 << 10;
/// Calls that a client may cancel faster than they are taken up. A standby passes on many clients' cancellations.
const EARLY_CANCELLATIONS: usize = 1_024;

pub fn serve(
    listener: TcpListener,
    daemon: Arc<Daemon>,
    supervisor: &Supervisor,
) -> anyhow::Result<impl Future<Output = ()> + use<>> {
    let stop = supervisor.stop.clone();
    let forwarding = ha::ForwardLayer { routes: daemon.front.routes.clone(), stop: stop.clone() };
    let services = forwarding.layer(Services::new(&daemon.front, supervisor)?);
    let (connections, tls) = (daemon.quotas.connections.clone(), daemon.security.tls.clone());
    let door = Door { listener, connections, tls, config: |tls| tls.grpc.clone() };
    Ok(door.serve(stop, move |io, visitor| converse(io, Session::new(daemon.clone(), visitor, services.clone()))))
}

async fn converse(io: Io, session: Arc<Session>) {
    let service = service_fn(|request| {
        let session = session.clone();
        async move { Ok::<_, Infallible>(session.answer(request).await) }
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .max_pending_accept_reset_streams(EARLY_CANCELLATIONS)
        .auto_date_header(false)
        .serve_connection(io, service);
    let mut connection = pin!(connection);
    let outcome = tokio::select! {
        biased;
        outcome = unhurried(connection.as_mut()) => outcome,
        () = dismissal(&session) => {
            connection.as_mut().graceful_shutdown();
            timeout(GRACE, connection).await.unwrap_or(Ok(()))
        }
    };
    if let Err(error) = outcome {
        tracing::debug!(address = %session.visitor.address, error = error.to_string(), "a connection failed");
    }
}

/// Lets the other ready tasks run before each poll of a connection, so that the answers
/// which they make leave in one write and not in one each.
async fn unhurried<F: Future>(mut connection: Pin<&mut F>) -> F::Output {
    loop {
        if let Poll::Ready(output) = poll!(connection.as_mut()) {
            return output;
        }
        pending!();
        tokio::task::yield_now().await;
    }
}

/// A connection keeps its place only by making a call with credentials, where any are needed.
async fn dismissal(session: &Session) {
    let leave = &session.visitor.leave;
    if leave.run_until_cancelled(sleep(HANDSHAKE)).await.is_some() && session.is_known() {
        leave.cancelled().await;
    }
}
