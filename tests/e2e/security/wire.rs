//! HTTP and gRPC without a client library's good manners.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, Empty, StreamBody};
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::net::TcpStream;
use tokio_util::either::Either;
use tonic::{Code, Status, body::Body};
use tonic_types::StatusExt;

use super::pki::{Authority, Identity};

/// How to reach a port, and as whom.
#[derive(Clone, Copy, Default)]
pub struct Dial<'a> {
    pub address: &'a str,
    /// Absent means no TLS.
    pub authority: Option<&'a Authority>,
    pub identity: Option<&'a Identity>,
    pub token: Option<&'a str>,
}

impl<'a> Dial<'a> {
    pub fn plain(address: &'a str) -> Self {
        Self { address, ..Self::default() }
    }

    async fn connect(&self) -> TokioIo<Either<TcpStream, tokio_rustls::client::TlsStream<TcpStream>>> {
        let socket = TcpStream::connect(self.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let Some(authority) = self.authority else { return TokioIo::new(Either::Left(socket)) };
        let certificate = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate(&authority.pem())).unwrap();
        #[expect(deprecated, reason = "ring is the only provider in the build")]
        let builder = ClientConfig::builder().with_root_certificates(roots);
        let config = match self.identity {
            None => builder.with_no_client_auth(),
            Some(own) => {
                let key = PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap();
                builder.with_client_auth_cert(vec![certificate(&own.certificate)], key).unwrap()
            }
        };
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        TokioIo::new(Either::Right(connector.connect("127.0.0.1".try_into().unwrap(), socket).await.unwrap()))
    }

    fn headers(&self) -> HeaderMap {
        let bearer = |token| (http::header::AUTHORIZATION, format!("Bearer {token}").parse().unwrap());
        self.token.map(bearer).into_iter().collect()
    }

    pub async fn get(&self, path: &str) -> Response<String> {
        self.send(Request::get(path)).await
    }

    pub async fn send(&self, request: http::request::Builder) -> Response<String> {
        let (mut sender, connection) = http1::handshake(self.connect().await).await.unwrap();
        tokio::spawn(connection);
        let mut request = request.body(Empty::<Bytes>::new()).unwrap();
        request.headers_mut().extend(self.headers());
        request.headers_mut().entry("host").or_insert(self.address.parse().unwrap());
        let (head, body) = sender.send_request(request).await.unwrap().into_parts();
        Response::from_parts(head, String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap())
    }

    /// Its streams take in 1 KiB until they are read.
    pub async fn grpc(&self) -> Wire {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        // With less, h2 hangs up once many small messages lie unread.
        builder.initial_connection_window_size(1 << 30);
        let (sender, connection) =
            builder.initial_stream_window_size(1 << 10).handshake(self.connect().await).await.unwrap();
        tokio::spawn(connection);
        Wire { sender, headers: self.headers() }
    }
}

/// One HTTP/2 connection.
pub struct Wire {
    sender: http2::SendRequest<Body>,
    headers: HeaderMap,
}

/// A code, and the reason if there is one.
pub type Verdict = (Code, String);

pub fn verdict(code: Code, reason: &str) -> Verdict {
    (code, reason.to_owned())
}

/// A message behind gRPC's prefix.
pub fn framed(message: &[u8]) -> Vec<u8> {
    [&declaring(message.len()), message].concat()
}

pub fn declaring(length: usize) -> Vec<u8> {
    [&[0], &(length as u32).to_be_bytes()[..]].concat()
}

impl Wire {
    /// Sends these pieces at once, and leaves the request unfinished unless `ends`.
    pub fn open(
        &self,
        path: &str,
        pieces: Vec<Vec<u8>>,
        ends: bool,
    ) -> impl Future<Output = Response<Incoming>> + use<> {
        self.send(
            Request::post(format!("http://copyset.test{path}")).header("content-type", "application/grpc"),
            pieces,
            ends,
        )
    }

    /// The same with any method and headers.
    pub fn send(
        &self,
        request: http::request::Builder,
        pieces: Vec<Vec<u8>>,
        ends: bool,
    ) -> impl Future<Output = Response<Incoming>> + use<> {
        let frames = stream::iter(pieces).map(|piece| Ok::<_, Infallible>(Frame::data(Bytes::from(piece))));
        let body = Body::new(StreamBody::new(frames.chain(stream::pending().take(usize::from(!ends)))));
        let mut request = request.body(body).unwrap();
        request.headers_mut().extend(self.headers.clone());
        let response = self.sender.clone().send_request(request);
        async { response.await.unwrap() }
    }

    /// How a call with an empty message begins.
    pub async fn try_call(&self, path: &str) -> Verdict {
        verdict_in(self.open(path, vec![framed(&[])], true).await.headers())
    }
}

pub fn verdict_in(headers: &HeaderMap) -> Verdict {
    let status = Status::from_header_map(headers).unwrap_or(Status::ok(""));
    (status.code(), status.get_details_error_info().map(|info| info.reason).unwrap_or_default())
}
