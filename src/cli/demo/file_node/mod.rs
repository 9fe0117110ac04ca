//! A storage node that keeps each replica or shard in a file, and copies it from its peers over HTTP.
//!
//! `copyset demo` and `examples/storage_node.rs` share this module, so it uses the public API alone.
//! Its HTTP interface has no authentication.

pub mod files;
pub mod peers;
mod routes;
pub mod shards;

use std::sync::Arc;

use tokio::net::TcpListener;

use self::{
    client::{Client, StorageError, StorageNode},
    files::Files,
};
use super::{client, proto};

type Result<T> = std::result::Result<T, StorageError>;

/// Serves objects and follows the daemon until the future is dropped.
pub async fn run(client: Client, id: String, files: Files, listener: TcpListener) -> Result<()> {
    let node = Arc::new(StorageNode::new(client.clone(), id.clone(), files));
    tokio::select! {
        failed = node.run() => failed.map(|never| match never {}),
        failed = axum::serve(listener, routes::router(client, id, node.clone())).into_future() => Ok(failed?),
    }
}
