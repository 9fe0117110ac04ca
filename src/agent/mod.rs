//! The storage nodes that come with copyset: one keeps files, and one calls a program. Both run [`StorageNode`].

mod access;
pub mod files;
mod program;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use axum::middleware;

use self::files::{Scrub, Server, directory::Directory, peers::Peers};
pub use self::program::Program;
use crate::{
    client::{self, Client, Storage, StorageNode},
    net::{self, Acceptor, Quota, Reloading, tls::Tls},
    proto,
};

const MAX_CONNECTIONS: usize = 256;
const CONNECTION_LIFE: Duration = Duration::from_secs(120);

/// The settings of the node's loop.
pub struct Node {
    pub client: Client,
    pub id: String,
    pub max_copies: usize,
    pub delete_unknown_replicas: bool,
}

pub struct FileSettings {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    pub tls: Option<Arc<Reloading<Tls>>>,
    /// Its token is also the one that callers must send.
    pub peers: Peers,
    pub scrub: Scrub,
}

/// Runs until it is dropped. It fails only at the start.
pub async fn keep_files(node: Node, settings: FileSettings) -> anyhow::Result<()> {
    let FileSettings { dir, listen, tls, peers, scrub } = settings;
    let listener =
        net::listen(listen).with_context(|| format!("cannot listen on {listen}; choose another --listen"))?;
    let directory = Directory::open(&dir, peers.clone());
    let directory = directory.map_err(|error| anyhow!("cannot use {}: {error}", dir.display()))?;
    tracing::info!(node = ?node.id, address = %listener.local_addr()?, "serving");
    let storage_node = Arc::new(node.with(directory));
    let server = Server { client: node.client, id: node.id, node: storage_node };
    let router = files::router(server.clone()).layer(middleware::from_fn_with_state(peers.token, access::check));
    let acceptor = Acceptor { listener, connections: Quota::new(MAX_CONNECTIONS), tls };
    tokio::select! {
        outcome = follow(&server.node) => outcome,
        never = scrub.run(&server) => match never {},
        () = net::http::serve(acceptor, router, CONNECTION_LIFE) => Ok(()),
    }
}

/// Runs until it is dropped. It fails only at the start.
pub async fn run_program(node: Node, program: Program) -> anyhow::Result<()> {
    follow(&node.with(program)).await
}

impl Node {
    fn with<S: Storage>(&self, storage: S) -> StorageNode<S> {
        StorageNode::new(self.client.clone(), &self.id, storage)
            .max_copies(self.max_copies)
            .delete_unknown_replicas(self.delete_unknown_replicas)
    }
}

async fn follow(node: &StorageNode<impl Storage>) -> anyhow::Result<()> {
    let Err(error) = node.run().await;
    Err(anyhow!("cannot start the node: {error}"))
}
