//! The node's HTTP interface: objects for users, and replicas for its peers.

use std::{io, sync::Arc};

use axum::{
    Router,
    extract::{DefaultBodyLimit, Path as UrlPath, State},
    routing::{get, put},
};
use bytes::Bytes;
use http::{Method, StatusCode};

use super::{
    client::{Client, StorageNode},
    directory::Directory,
    peers::MAX_OBJECT_BYTES,
    proto::{AssignCopysetRequest, GetPlacementRequest, ObjectName, Placement},
    shards::Code,
};

pub fn router(client: Client, id: String, node: Arc<StorageNode<Directory>>) -> Router {
    Router::new()
        .route("/objects/{pool}/{*object}", put(write_object).get(read_object))
        .route("/replicas/{pool}/{*object}", get(read_replica).put(write_replica))
        .layer(DefaultBodyLimit::max(MAX_OBJECT_BYTES))
        .with_state(Server { client, id, node })
}

#[derive(Clone)]
struct Server {
    client: Client,
    id: String,
    node: Arc<StorageNode<Directory>>,
}

type Name = UrlPath<(String, String)>;
type Reply<T> = std::result::Result<T, (StatusCode, String)>;

fn failed(error: impl ToString) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, error.to_string() + "\n")
}

/// A user's write: ask where the object belongs, and put it on each of those nodes.
async fn write_object(State(server): State<Server>, UrlPath((pool, object)): Name, data: Bytes) -> Reply<String> {
    let request = AssignCopysetRequest { pool, object, preferred_node: server.id, ..Default::default() };
    let assigned = server.client.call(request).await.map_err(failed)?;
    let placement = assigned.placement.unwrap_or_default();
    let name = ObjectName { pool: placement.pool.clone(), object: placement.object.clone() };
    let has_no_address = |node: &&String| assigned.addresses.get(*node).is_none_or(String::is_empty);
    if let Some(node) = placement.nodes.iter().find(has_no_address) {
        return Err(failed(format!("node {node:?} has no address; give it one with `copyset node add --address`")));
    }
    let mut parts = Vec::new();
    match code_of(&placement) {
        None => parts.extend(assigned.addresses.keys().map(|node| (node, data.clone()))),
        Some(code) => {
            for (shard, bytes) in placement.shards.iter().zip(code.encode(&data).map_err(failed)?) {
                let nodes = [&shard.node, &shard.incoming].into_iter().chain(&shard.other_nodes);
                parts.extend(nodes.map(|node| (node, bytes.clone())));
            }
        }
    }
    let reachable = parts.into_iter().filter_map(|(node, bytes)| Some((assigned.addresses.get(node)?, bytes)));
    let writes = reachable
        .map(|(address, bytes)| server.node.storage().peers.send(Method::PUT, address, "replicas", &name, bytes));
    futures_util::future::try_join_all(writes).await.map_err(failed)?;
    Ok(format!("stored on {}\n", placement.nodes.join(", ")))
}

/// A user's read, from the first holders that answer.
async fn read_object(State(server): State<Server>, UrlPath((pool, object)): Name) -> Reply<Bytes> {
    let request = GetPlacementRequest { pool: pool.clone(), object: object.clone(), ..Default::default() };
    let found = server.client.call(request).await.map_err(|error| match error.code() {
        tonic::Code::NotFound => (StatusCode::NOT_FOUND, format!("{error}\n")),
        _ => failed(error),
    })?;
    let (placement, name) = (found.placement.unwrap_or_default(), ObjectName { pool, object });
    let addresses = placement.nodes.iter().filter_map(|id| found.addresses.get(id)).map(String::as_str).collect();
    match code_of(&placement) {
        None => server.node.storage().peers.fetch(&name, addresses).await.map_err(failed),
        Some(code) => server.node.storage().peers.fetch_stripe(&name, code, addresses).await.map_err(failed),
    }
}

async fn write_replica(State(server): State<Server>, UrlPath((pool, object)): Name, data: Bytes) -> Reply<()> {
    let name = ObjectName { pool, object };
    let _lock = server.node.lock(&name).await;
    server.node.storage().write(&name, &data).await.map_err(failed)
}

async fn read_replica(State(server): State<Server>, UrlPath((pool, object)): Name) -> Reply<Bytes> {
    let name = ObjectName { pool, object };
    let data = server.node.storage().read(&name).await;
    if data.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::InvalidData) {
        server.node.report_lost(&name).await.map_err(failed)?;
    }
    // A missing replica is not reported, since its first write may be on its way.
    data.map_err(failed)?.ok_or((StatusCode::NOT_FOUND, "no replica here\n".into()))
}

/// `None` for replicas.
fn code_of(placement: &Placement) -> Option<Code> {
    let data = placement.data_shards as usize;
    (data > 0).then(|| Code { data, parity: placement.shards.len().saturating_sub(data) })
}
