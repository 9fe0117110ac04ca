//! The typed client. [`Client`] makes calls, and [`StorageNode`] is the whole loop that a storage node runs.
//!
//! ```no_run
//! use copyset::{client::Client, proto::AssignCopysetRequest};
//!
//! # async fn write() -> Result<(), copyset::client::Error> {
//! let client = Client::builder(["127.0.0.1:7450"]).build()?;
//! let assigned = client.call(AssignCopysetRequest { object: "chunk-17".into(), ..Default::default() }).await?;
//! println!("write it to {:?}", assigned.addresses);
//! # Ok(())
//! # }
//! ```

mod backoff;
mod batching;
mod builder;
mod calls;
mod connection;
mod error;
#[cfg(test)]
pub(crate) mod in_process;
mod node;
pub(crate) mod random;
mod transport;
mod watcher;

pub use builder::ClientBuilder;
pub use calls::{Call, ListCall, StreamCall};
pub use connection::Client;
pub use error::Error;
pub use node::{
    NodeStatus, ObjectLock, Peer, Replica, ShardCopy, SourceMissing, Storage, StorageError, StorageNode, Usage,
};
pub use transport::Transport;
pub(crate) use watcher::Watcher;
