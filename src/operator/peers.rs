//! What the sidecar talks to, and where it listens.

use super::error::Error;
use super::kubernetes::Kubernetes;
use crate::{client::Client, net};
use std::{net::SocketAddr, time::Duration};
use tokio::net::TcpListener;

/// The two systems that the sidecar stands between.
#[derive(Clone)]
pub(super) struct Peers {
    pub(super) kubernetes: Kubernetes,
    pub(super) daemon: Client,
    /// As in [`Settings`].
    pub(super) grant: Duration,
}

pub(super) fn listen(address: SocketAddr, purpose: &str) -> Result<TcpListener, Error> {
    let failed = |cause| Error::Listen { address, cause };
    let listener = net::listen(address).map_err(failed)?;
    tracing::info!(address = %listener.local_addr().map_err(failed)?, "listening for {purpose}");
    Ok(listener)
}
