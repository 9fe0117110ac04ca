//! A storage node that keeps each replica or shard in a file, and copies it from its peers over HTTP.
//!
//! `copyset agent`, `copyset demo` and `examples/storage_node.rs` share this module, so it uses the public API alone.

pub mod directory;
pub mod header;
mod located;
mod objects;
pub mod peers;
mod replicas;
mod reply;
mod result;
mod routes;
mod scrub;
mod server;
pub mod shards;
mod write;

use std::sync::Arc;

use tokio::net::TcpListener;

use self::{
    client::{Client, StorageNode},
    directory::Directory,
    result::Result,
};
pub use self::{routes::router, scrub::Scrub, server::Server};
use super::{client, proto};

/// Serves objects to anyone, without TLS, and follows the daemon and scrubs until the future is dropped.
pub async fn run(client: Client, id: String, directory: Directory, listener: TcpListener) -> Result<()> {
    let node = Arc::new(StorageNode::new(client.clone(), id.clone(), directory));
    let server = Server { client, id, node };
    tokio::select! {
        failed = server.node.run() => failed.map(|never| match never {}),
        failed = axum::serve(listener, router(server.clone())).into_future() => Ok(failed?),
        never = Scrub::default().run(&server) => match never {},
    }
}
