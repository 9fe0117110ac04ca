//! Serves HTTP/1.

use std::{net::IpAddr, pin::pin, time::Duration};

use axum::Router;
use futures_util::StreamExt;
use http::{HeaderMap, Request, header::HOST, uri::Authority};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::time::timeout;
use tonic::transport::server::Connected;
use tower::ServiceExt;

use super::{
    acceptor::{Acceptor, HANDSHAKE, Protocol},
    connection::Connection,
};

const HEADER_BYTES: usize = 32 << 10;

/// Serves until it is dropped. After `life` a connection is asked to close, and gets as long again for its last answer.
pub async fn serve(acceptor: Acceptor, router: Router, life: Duration) {
    let mut incoming = pin!(acceptor.incoming(Protocol::Http1));
    while let Some(connection) = incoming.next().await {
        tokio::spawn(serve_connection(connection, router.clone(), life));
    }
}

async fn serve_connection(connection: Connection, router: Router, life: Duration) {
    let info = connection.connect_info();
    let service = service_fn(|mut request: Request<Incoming>| {
        info.admit();
        request.extensions_mut().insert(info.clone());
        router.clone().oneshot(request)
    });
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HANDSHAKE)
        .max_buf_size(HEADER_BYTES)
        .keep_alive(!info.is_surplus)
        .serve_connection(TokioIo::new(connection), service);
    let mut served = pin!(served);
    if timeout(life, &mut served).await.is_err() {
        served.as_mut().graceful_shutdown();
        let _ = timeout(life, served).await;
    }
}

/// Whether a request is addressed to `localhost` or an IP address. Loopback alone keeps no web site out: one can point
/// its own name at 127.0.0.1 and read the answers.
pub fn names_this_machine(headers: &HeaderMap) -> bool {
    headers.get(HOST).is_none_or(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let host = authority.host().trim_matches(['[', ']']);
            host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
        })
    })
}
