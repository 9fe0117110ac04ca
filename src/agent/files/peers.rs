//! Requests to other nodes.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    Method, StatusCode,
    header::{AUTHORIZATION, HOST},
};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

use super::{
    Result,
    client::{ShardCopy, SourceMissing, StorageError},
    proto::ObjectName,
    shards::{Code, Stripe, position_of},
};

/// Objects pass through memory whole.
pub const MAX_OBJECT_BYTES: usize = 64 << 20;
const PEER_TIMEOUT: Duration = Duration::from_secs(30);
/// Shorter, so that a write soon turns to other nodes when a machine is switched off.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a request to a node failed.
#[derive(Debug, thiserror::Error)]
#[error("{address}: {message}")]
pub struct PeerError {
    /// `None` if the node did not answer.
    pub status: Option<StatusCode>,
    address: String,
    message: String,
}

type Answer<T> = std::result::Result<T, PeerError>;

/// How to call other nodes. The default is plain HTTP with no token.
#[derive(Clone, Default)]
pub struct Peers {
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub token: Option<Arc<str>>,
}

impl Peers {
    /// A shard from a holder of the same position, or else rebuilt from the others.
    pub async fn fetch_shard(&self, object: &ObjectName, wanted: &ShardCopy) -> Result<Bytes> {
        let mut all = Vec::new();
        let mut same_position = Vec::new();
        for (position, peer) in &wanted.sources {
            all.push(peer.address.as_str());
            if *position == wanted.position {
                same_position.push(peer.address.as_str());
            }
        }
        let copied = self.fetch(object, wanted.generation, &same_position).await;
        if let Ok(shard) = &copied
            && position_of(shard) == Some(wanted.position)
        {
            return copied;
        }
        let code = Code { data: wanted.data_shards as usize, parity: wanted.parity_shards as usize };
        let data = self.fetch_stripe(object, wanted.generation, code, &all).await?;
        code.encode(&data)?.into_iter().nth(wanted.position as usize).ok_or("the stripe has no such position".into())
    }

    /// An object, from the first shards that are enough to decode it. The error is [`SourceMissing`] if every node has
    /// answered, and they have too few.
    pub async fn fetch_stripe(
        &self,
        object: &ObjectName,
        generation: u64,
        code: Code,
        addresses: &[&str],
    ) -> Result<Bytes> {
        let mut stripe = Stripe::new(code);
        let mut failure = StorageError::from(SourceMissing);
        for address in addresses {
            match self.get_replica(address, object, generation).await {
                Ok(Some(shard)) => {
                    if let Some(data) = stripe.add(shard)? {
                        return Ok(data);
                    }
                }
                Ok(None) => {}
                Err(error) => failure = format!("fewer than {} shards can be read; {error}", code.data).into(),
            }
        }
        Err(failure)
    }

    /// A replica or shard, from the first node that has one. The error is [`SourceMissing`] if every node has answered
    /// that it has none.
    pub async fn fetch(&self, object: &ObjectName, generation: u64, addresses: &[&str]) -> Result<Bytes> {
        let mut failure = StorageError::from(SourceMissing);
        for address in addresses {
            match self.get_replica(address, object, generation).await {
                Ok(Some(data)) => return Ok(data),
                Ok(None) => {}
                Err(error) => failure = error.into(),
            }
        }
        Err(failure)
    }

    /// `None` if the node answers that it lacks this generation.
    async fn get_replica(&self, address: &str, object: &ObjectName, generation: u64) -> Answer<Option<Bytes>> {
        match self.send(Method::GET, address, &replica_path(object, generation), Bytes::new()).await {
            Err(error) if error.status == Some(StatusCode::NOT_FOUND) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    pub async fn put_replica(&self, address: &str, object: &ObjectName, generation: u64, data: Bytes) -> Answer<()> {
        self.send(Method::PUT, address, &replica_path(object, generation), data).await.map(drop)
    }

    /// One request to a node. Returns the body of a success.
    pub async fn send(&self, method: Method, address: &str, path: &str, body: Bytes) -> Answer<Bytes> {
        let failure = |status, message| PeerError { status, address: address.to_owned(), message };
        match timeout(PEER_TIMEOUT, self.exchange(method, address, path, body)).await {
            Ok(Ok(response)) if response.status().is_success() => Ok(response.into_body()),
            Ok(Ok(response)) => {
                let message = String::from_utf8_lossy(response.body()).trim().to_owned();
                Err(failure(Some(response.status()), message))
            }
            Ok(Err(error)) => Err(failure(None, error.to_string())),
            Err(_) => Err(failure(None, format!("no answer in {} s", PEER_TIMEOUT.as_secs()))),
        }
    }

    async fn exchange(&self, method: Method, address: &str, path: &str, body: Bytes) -> Result<http::Response<Bytes>> {
        if address.is_empty() {
            return Err("the node has no address; give it one with `copyset node add ID --address`".into());
        }
        let mut request = http::Request::builder().method(method).uri(path).header(HOST, address);
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(Full::new(body))?;
        let connected = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
        let socket = connected.map_err(|_| format!("no connection in {} s", CONNECT_TIMEOUT.as_secs()))??;
        let stream = TokioIo::new(match &self.tls {
            None => Either::Left(socket),
            Some(tls) => {
                let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
                Either::Right(TlsConnector::from(tls.clone()).connect(host.to_owned().try_into()?, socket).await?)
            }
        });
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_OBJECT_BYTES).collect().await?.to_bytes();
        Ok(http::Response::from_parts(head, body))
    }
}

/// `kind` is `objects` or `replicas`.
pub fn path(kind: &str, name: &ObjectName) -> String {
    let encode = |text: &str| text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
    format!("/{kind}/{}/{}", encode(&name.pool), encode(&name.object))
}

fn replica_path(name: &ObjectName, generation: u64) -> String {
    format!("{}?generation={generation}", path("replicas", name))
}
