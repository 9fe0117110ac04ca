//! The node's HTTP interface: objects for users, and replicas for its peers.

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Path, Query, State},
    routing::get,
};
use bytes::Bytes;
use serde::Deserialize;

use super::{
    objects::{self, Page, PageRequest},
    peers::MAX_OBJECT_BYTES,
    proto::ObjectName,
    replicas,
    reply::Reply,
    server::Server,
    write,
};

pub fn router(server: Server) -> Router {
    Router::new()
        .route("/objects/{pool}", get(list_objects))
        .route("/objects/{pool}/{*object}", get(read_object).put(write_object).delete(delete_object))
        .route("/replicas/{pool}/{*object}", get(read_replica).put(write_replica))
        .layer(DefaultBodyLimit::max(MAX_OBJECT_BYTES))
        .with_state(server)
}

type Name = Path<(String, String)>;

/// A misspelt parameter is refused, or a request for one generation would apply to any.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    /// Zero means whichever the object has.
    #[serde(default)]
    generation: u64,
}

fn named(Path((pool, object)): Name) -> ObjectName {
    ObjectName { pool, object }
}

async fn list_objects(server: State<Server>, Path(pool): Path<String>, page: Query<PageRequest>) -> Reply<Json<Page>> {
    objects::list(&server, pool, page.0).await.map(Json)
}

async fn read_object(server: State<Server>, name: Name) -> Reply<Bytes> {
    objects::read(&server, &named(name)).await
}

async fn write_object(server: State<Server>, name: Name, data: Bytes) -> Reply<String> {
    let nodes = write::write(&server, &named(name), data).await?;
    Ok(format!("stored on {}\n", nodes.join(", ")))
}

async fn delete_object(server: State<Server>, name: Name, wanted: Query<Wanted>) -> Reply<&'static str> {
    objects::delete(&server, &named(name), wanted.generation).await?;
    Ok("deleted\n")
}

async fn read_replica(server: State<Server>, name: Name, wanted: Query<Wanted>) -> Reply<Bytes> {
    replicas::read(&server, named(name), wanted.generation).await
}

async fn write_replica(server: State<Server>, name: Name, wanted: Query<Wanted>, data: Bytes) -> Reply<()> {
    replicas::write(&server, &named(name), wanted.generation, &data).await
}
