//! Requests to other nodes.

use std::time::Duration;

use bytes::Bytes;
use http::Method;
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::{
    Result,
    client::ShardCopy,
    proto::ObjectName,
    shards::{Code, Stripe, position_of},
};

/// Objects pass through memory whole.
pub const MAX_OBJECT_BYTES: usize = 64 << 20;
const PEER_TIMEOUT: Duration = Duration::from_secs(30);

/// A shard from a holder of the same position, or else rebuilt from the others.
pub async fn fetch_shard(object: &ObjectName, wanted: &ShardCopy) -> Result<Bytes> {
    let (code, position) =
        (Code { data: wanted.data_shards as usize, parity: wanted.parity_shards as usize }, wanted.position);
    let holders = wanted.sources.iter().filter(|(held, _)| *held == position).map(|(_, peer)| peer.address.as_str());
    if let Ok(shard) = fetch(object, holders.collect()).await
        && position_of(&shard) == Some(position)
    {
        return Ok(shard);
    }
    let data =
        fetch_stripe(object, code, wanted.sources.iter().map(|(_, peer)| peer.address.as_str()).collect()).await?;
    code.encode(&data)?.into_iter().nth(position as usize).ok_or("the stripe has no such position".into())
}

/// An object, from the first shards that are enough to decode it.
pub async fn fetch_stripe(object: &ObjectName, code: Code, addresses: Vec<&str>) -> Result<Bytes> {
    let (mut stripe, mut failure) = (Stripe::new(code), String::new());
    for address in addresses {
        match send(Method::GET, address, "replicas", object, Bytes::new()).await {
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
pub async fn fetch(object: &ObjectName, addresses: Vec<&str>) -> Result<Bytes> {
    let mut failure = "no node holds the object".into();
    for address in addresses {
        match send(Method::GET, address, "replicas", object, Bytes::new()).await {
            Ok(data) => return Ok(data),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// One request to a node. `kind` is `objects` or `replicas`.
pub async fn send(method: Method, address: &str, kind: &str, name: &ObjectName, body: Bytes) -> Result<Bytes> {
    let encode = |text: &str| text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
    let uri = format!("/{kind}/{}/{}", encode(&name.pool), encode(&name.object));
    let request = http::Request::builder().method(method).uri(uri).header("host", address).body(Full::new(body))?;
    let outcome = tokio::time::timeout(PEER_TIMEOUT, exchange(address, request)).await;
    outcome.unwrap_or_else(|late| Err(late.into())).map_err(|error| format!("{address}: {error}").into())
}

async fn exchange(address: &str, request: http::Request<Full<Bytes>>) -> Result<Bytes> {
    let stream = TokioIo::new(TcpStream::connect(address).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, MAX_OBJECT_BYTES).collect().await?.to_bytes();
    if head.status.is_success() { Ok(body) } else { Err(String::from_utf8_lossy(&body).trim().into()) }
}
