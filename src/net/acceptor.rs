//! Accepts connections: counts them, does their TLS handshake, and limits how long they stay.
//!
//! tonic's own listener can neither count connections nor reload a certificate, so its server takes them from here.

use std::{future::pending, io, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::Stream;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{
    connection::{Connection, ConnectionInfo, Transport},
    pace::Pace,
    quota::{Quota, Share},
    reload::Reloading,
    tls::{ClientCertificate, Tls},
};

/// How long a client has for its TLS handshake, and then again to be [admitted](ConnectionInfo::admit).
pub(super) const HANDSHAKE: Duration = Duration::from_secs(10);
/// Connections past the limit that are kept just long enough to be told so. Any more are closed unanswered.
const SURPLUS_CONNECTIONS: usize = 64;
const SURPLUS_LIFE: Duration = Duration::from_secs(2);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub enum Protocol {
    Grpc,
    Http1,
}

pub struct Acceptor {
    pub listener: TcpListener,
    pub connections: Arc<Quota>,
    pub tls: Option<Arc<Reloading<Tls>>>,
}

impl Acceptor {
    /// The connections that have finished their handshake. Dropping the stream closes the port.
    pub fn incoming(self, protocol: Protocol) -> impl Stream<Item = Connection> {
        async_stream::stream! {
            let (surplus, mut handshakes) = (Quota::new(SURPLUS_CONNECTIONS), JoinSet::new());
            let mut pace = Pace::new();
            loop {
                tokio::select! {
                    (socket, address) = self.accept() => {
                        let within_limit = self.connections.take(1);
                        let is_surplus = within_limit.is_none();
                        if let Some(share) = within_limit.or_else(|| surplus.take(1)) {
                            let tls = self.tls.clone();
                            handshakes.spawn(Accepted { socket, address, is_surplus, share, tls }.open(protocol));
                        }
                        pace.after_connection().await;
                    }
                    Some(handshake) = handshakes.join_next() => {
                        if let Ok(Ok(connection)) = handshake {
                            yield connection;
                        }
                    }
                }
            }
        }
    }

    /// No error of `accept` is final. One that is not a single client's lasts until files or memory are freed.
    async fn accept(&self) -> (TcpStream, SocketAddr) {
        let mut logged = false;
        loop {
            match self.listener.accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut logged, true) {
                        tracing::warn!(%error, "cannot accept connections for now");
                    }
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }
}

/// A connection before its handshake.
struct Accepted {
    socket: TcpStream,
    address: SocketAddr,
    is_surplus: bool,
    share: Share,
    tls: Option<Arc<Reloading<Tls>>>,
}

impl Accepted {
    async fn open(self, protocol: Protocol) -> io::Result<Connection> {
        let Self { socket, address, is_surplus, share, tls } = self;
        let limit = if is_surplus { SURPLUS_LIFE } else { HANDSHAKE };
        let outcome = timeout(limit, handshake(socket, tls.as_deref(), protocol)).await;
        let (transport, certificate) = outcome
            .unwrap_or_else(|late| Err(late.into()))
            .inspect_err(|error| tracing::debug!(%address, error = error.to_string(), "a handshake failed"))?;
        let info = Arc::new(ConnectionInfo::new(address, certificate, is_surplus));
        Ok(Connection::new(transport, info.clone(), Box::pin(lifetime(info, limit, tls)), share))
    }
}

async fn handshake(
    socket: TcpStream,
    tls: Option<&Reloading<Tls>>,
    protocol: Protocol,
) -> io::Result<(Box<dyn Transport>, Option<ClientCertificate>)> {
    socket.set_nodelay(true)?;
    let config = tls.map(|tls| match protocol {
        Protocol::Grpc => tls.current().grpc.clone(),
        Protocol::Http1 => tls.current().http.clone(),
    });
    let Some(config) = config else { return Ok((Box::new(socket), None)) };
    let stream = TlsAcceptor::from(config).accept(socket).await?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(ClientCertificate::new);
    Ok((Box::new(stream), certificate))
}

/// Ends if the connection is not admitted in time, or when its client's certificate lapses.
async fn lifetime(info: Arc<ConnectionInfo>, time_to_be_admitted: Duration, tls: Option<Arc<Reloading<Tls>>>) {
    let not_admitted = async {
        sleep(time_to_be_admitted).await;
        if info.is_admitted() && !info.is_surplus {
            pending::<()>().await;
        }
    };
    let lapsed = async {
        let Some((certificate, tls)) = info.certificate.as_ref().zip(tls) else { return pending().await };
        certificate.lapse(&tls).await;
        tracing::info!(names = ?certificate.names, "a client's certificate has lapsed");
    };
    tokio::select! {
        biased;
        () = not_admitted => {}
        () = lapsed => {}
    }
}
