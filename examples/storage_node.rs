//! A storage node that keeps files and copies them between peers: `copyset agent --dir`, without TLS or a token.
//!
//! ```sh
//! copyset node add n1 --address 127.0.0.1:8001
//! cargo run --example storage_node -- --id n1 --listen 127.0.0.1:8001 --dir data/n1
//! # ...and the same for n2 and n3. Then:
//! curl -T photo.jpg http://127.0.0.1:8001/objects/default/photo.jpg
//! curl -O http://127.0.0.1:8002/objects/default/photo.jpg
//! ```
//!
//! The part to learn from is `impl Storage for Directory`, in `directory.rs` of the module named below.

#[path = "../src/agent/files/mod.rs"]
mod file_node;

use std::{
    io::{IsTerminal, stderr},
    net::SocketAddr,
    path::PathBuf,
    process::ExitCode,
};

use clap::Parser;
use copyset::{client, proto};
use tokio::net::TcpListener;

/// A storage node that keeps files and copies them between peers.
#[derive(Parser)]
struct Args {
    /// The id that was given to `copyset node add`
    #[arg(long)]
    id: String,
    /// Where to keep the replicas
    #[arg(long)]
    dir: PathBuf,
    /// Where to serve peers and users, without authentication
    #[arg(long, default_value = "127.0.0.1:8001")]
    listen: SocketAddr,
    /// The daemons, separated by commas
    #[arg(long, env = "COPYSET_SERVER", value_delimiter = ',', default_value = "127.0.0.1:7450")]
    server: Vec<String>,
    /// A bearer token with the node role
    #[arg(long, env = "COPYSET_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(stderr).with_ansi(stderr().is_terminal()).init();
    match run(Args::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(Args { id, dir, listen, server, token }: Args) -> Result<(), client::StorageError> {
    let client = token.into_iter().fold(client::Client::builder(server), client::ClientBuilder::token).build()?;
    let listener = TcpListener::bind(listen).await.map_err(|error| format!("cannot listen on {listen}: {error}"))?;
    let files = file_node::directory::Directory::open(&dir, Default::default())
        .map_err(|error| format!("cannot use {}: {error}", dir.display()))?;
    file_node::run(client, id, files, listener).await
}
