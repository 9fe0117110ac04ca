//! Requests to other nodes.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    Method,
    header::{AUTHORIZATION, HOST},
};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

use super::{
    Result,
    client::ShardCopy,
    proto::ObjectName,
    shards::{Code, Stripe, position_of},
};

/// Objects pass through memory whole.
pub const MAX_OBJECT_BYTES: usize = 64 << 20;
const PEER_TIMEOUT: Duration = Duration::from_secs(30);

/// How to call other nodes. The default is plain HTTP with no token.
#[derive(Clone, Default)]
pub struct Peers {
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub token: Option<Arc<str>>,
}

impl Peers {
    /// A shard from a holder of the same position, or else rebuilt from the others.
    pub async fn fetch_shard(&self, object: &ObjectName, wanted: &ShardCopy) -> Result<Bytes> {
        let (code, position) =
            (Code { data: wanted.data_shards as usize, parity: wanted.parity_shards as usize }, wanted.position);
        let holders =
            wanted.sources.iter().filter(|(held, _)| *held == position).map(|(_, peer)| peer.address.as_str());
        if let Ok(shard) = self.fetch(object, holders.collect()).await
            && position_of(&shard) == Some(position)
        {
            return Ok(shard);
        }
        let data = self
            .fetch_stripe(object, code, wanted.sources.iter().map(|(_, peer)| peer.address.as_str()).collect())
            .await?;
        code.encode(&data)?.into_iter().nth(position as usize).ok_or("the stripe has no such position".into())
    }

    /// An object, from the first shards that are enough to decode it.
    pub async fn fetch_stripe(&self, object: &ObjectName, code: Code, addresses: Vec<&str>) -> Result<Bytes> {
        let (mut stripe, mut failure) = (Stripe::new(code), String::new());
        for address in addresses {
            match self.send(Method::GET, address, "replicas", object, Bytes::new()).await {
                Ok(shard) => match stripe.add(shard)? {
                    Some(data) => return Ok(data),
                    None => continue,
                },
                Err(error) => failure = format!("; {error}"),
            }
        }
        Err(format!("fewer than {} shards can be read{failure}", code.data).into())
    }

    /// A replica, from the first node that has it.
    pub async fn fetch(&self, object: &ObjectName, addresses: Vec<&str>) -> Result<Bytes> {
        let mut failure = "no node holds the object".into();
        for address in addresses {
            match self.send(Method::GET, address, "replicas", object, Bytes::new()).await {
                Ok(data) => return Ok(data),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// One request to a node. `kind` is `objects` or `replicas`.
    pub async fn send(
        &self,
        method: Method,
        address: &str,
        kind: &str,
        name: &ObjectName,
        body: Bytes,
    ) -> Result<Bytes> {
        let encode = |text: &str| text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
        let uri = format!("/{kind}/{}/{}", encode(&name.pool), encode(&name.object));
        let mut request = http::Request::builder().method(method).uri(uri).header(HOST, address);
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(Full::new(body))?;
        let outcome = tokio::time::timeout(PEER_TIMEOUT, self.exchange(address, request)).await;
        outcome.unwrap_or_else(|late| Err(late.into())).map_err(|error| format!("{address}: {error}").into())
    }

    async fn exchange(&self, address: &str, request: http::Request<Full<Bytes>>) -> Result<Bytes> {
        if address.is_empty() {
            return Err("a source has no address; give it one with `copyset node add ID --address`".into());
        }
        let socket = TcpStream::connect(address).await?;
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
        if head.status.is_success() { Ok(body) } else { Err(String::from_utf8_lossy(&body).trim().into()) }
    }
}
