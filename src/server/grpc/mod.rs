//! Serves gRPC: tonic's server and generated services, behind four tower layers.

mod authentication;
mod body;
mod call;
mod protocol;
mod quotas;
mod services;

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::StreamExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tower::ServiceBuilder;

use super::{daemon::Daemon, ha::ForwardLayer, tasks::Supervisor};
use crate::net::{Acceptor, Protocol};

const KEEPALIVE: Duration = Duration::from_secs(15);
const STREAMS_PER_CONNECTION: u32 = 8_192;
/// h2 hangs up when small frames that wait to be read, at 256 bytes each, pass half of the window. A burst
/// may bring one on every stream, and some clients send a message's prefix in a frame of its own.
const CONNECTION_WINDOW_BYTES: u32 = 4 * 256 * STREAMS_PER_CONNECTION;
/// Calls that a client may cancel faster than they are taken up. A standby passes on many clients' cancellations.
const EARLY_CANCELLATIONS: usize = 1_024;

pub fn serve(
    listener: TcpListener,
    daemon: Arc<Daemon>,
    supervisor: &Supervisor,
) -> anyhow::Result<impl Future<Output = ()> + use<>> {
    // Cancelled when the daemon stops, once the health service has said so.
    let closing = CancellationToken::new();
    let service = ServiceBuilder::new()
        .layer_fn(|next| protocol::layer(daemon.clone(), closing.clone(), next))
        .layer_fn(|next| authentication::layer(daemon.clone(), next))
        .layer_fn(|next| quotas::layer(daemon.clone(), next))
        .layer(ForwardLayer { routes: daemon.front.routes.clone(), stop: supervisor.stop.clone() })
        .service(services::routes(&daemon.front, supervisor, closing.clone())?);
    let (connections, tls) = (daemon.quotas.connections.clone(), daemon.security.tls.clone());
    let incoming = Acceptor { listener, connections, tls }.incoming(Protocol::Grpc).map(Ok::<_, Infallible>);
    let served = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .http2_max_pending_accept_reset_streams(Some(EARLY_CANCELLATIONS))
        .serve_with_incoming_shutdown(service, incoming, closing.cancelled_owned());
    Ok(async {
        if let Err(error) = served.await {
            tracing::error!(%error, "cannot serve gRPC");
        }
    })
}
