//! A storage node that keeps each replica or shard in a file, and copies it from its peers over HTTP.
//!
//! `copyset agent`, `copyset demo` and `examples/storage_node.rs` share this module, so it uses the public API alone.

pub mod directory;
pub mod peers;
mod result;
mod routes;
pub mod shards;

use std::sync::Arc;

use tokio::net::TcpListener;

use self::result::Result;
pub use self::routes::router;
use self::{
    client::{Client, StorageNode},
    directory::Directory,
};
use super::{client, proto};

/// Serves objects to anyone, without TLS, and follows the daemon until the future is dropped.
pub async fn run(client: Client, id: String, directory: Directory, listener: TcpListener) -> Result<()> {
    let node = Arc::new(StorageNode::new(client.clone(), id.clone(), directory));
    tokio::select! {
        failed = node.run() => failed.map(|never| match never {}),
        failed = axum::serve(listener, router(client, id, node.clone())).into_future() => Ok(failed?),
    }
}
