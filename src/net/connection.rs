//! An accepted connection, and what its requests may know of it.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Fuse, FusedFuture},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

use super::{
    quota::{Quota, Share},
    tls::ClientCertificate,
};

/// What a connection may leave unread even when the server has no more memory for answers.
const UNREAD_BYTES: usize = 64 << 10;

/// Each request has this among its extensions, in an `Arc`.
pub struct ConnectionInfo {
    pub address: SocketAddr,
    pub certificate: Option<ClientCertificate>,
    /// It came past the limit on connections, and every request on it is to be refused.
    pub is_surplus: bool,
    /// The bytes of its answers that have not been sent yet.
    pub unread: Arc<Quota>,
    admitted: AtomicBool,
}

impl ConnectionInfo {
    pub(super) fn new(address: SocketAddr, certificate: Option<ClientCertificate>, is_surplus: bool) -> Self {
        Self { address, certificate, is_surplus, unread: Quota::new(UNREAD_BYTES), admitted: AtomicBool::new(false) }
    }

    pub fn certificate_names(&self) -> Option<&[String]> {
        self.certificate.as_ref().map(|certificate| &certificate.names[..])
    }

    /// Lets the connection stay open. It has made a request with credentials, or any request where none are needed.
    pub fn admit(&self) {
        self.admitted.store(true, Relaxed);
    }

    pub(super) fn is_admitted(&self) -> bool {
        self.admitted.load(Relaxed)
    }
}

/// A socket, with or without TLS.
pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

pub struct Connection {
    transport: Box<dyn Transport>,
    info: Arc<ConnectionInfo>,
    /// Ends when the connection is to be closed. It is then `None`, and every read and write fails.
    lifetime: Option<BoxFuture<'static, ()>>,
    /// The pause before the next write. It stays over while the socket is full.
    pause: Option<Fuse<BoxFuture<'static, ()>>>,
    _share: Share,
}

impl Connection {
    pub(super) fn new(
        transport: Box<dyn Transport>,
        info: Arc<ConnectionInfo>,
        lifetime: BoxFuture<'static, ()>,
        share: Share,
    ) -> Self {
        Self { transport, info, lifetime: Some(lifetime), pause: None, _share: share }
    }

    fn check_open(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        self.lifetime.take_if(|lifetime| lifetime.poll_unpin(context).is_ready());
        self.lifetime.as_ref().map(drop).ok_or_else(|| io::ErrorKind::ConnectionAborted.into())
    }

    /// Lets the other ready tasks run first, so that the answers which they make leave in one write and not in one
    /// each.
    fn poll_turn_to_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let pause = self.pause.get_or_insert_with(|| tokio::task::yield_now().boxed().fuse());
        if !pause.is_terminated() {
            ready!(pause.poll_unpin(context));
        }
        Poll::Ready(self.check_open(context))
    }
}

impl Connected for Connection {
    type ConnectInfo = Arc<ConnectionInfo>;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.info.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.check_open(context)?;
        Pin::new(&mut self.transport).poll_read(context, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_turn_to_write(context))?;
        let written = ready!(Pin::new(&mut self.transport).poll_write_vectored(context, slices));
        self.pause = None;
        Poll::Ready(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check_open(context)?;
        Pin::new(&mut self.transport).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.check_open(context)?;
        Pin::new(&mut self.transport).poll_shutdown(context)
    }
}
