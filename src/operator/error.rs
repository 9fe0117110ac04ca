//! What can go wrong in the sidecar.

use crate::client::{self};
use std::{io, net::SocketAddr};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot find Kubernetes: run in a pod with a service account, or set KUBECONFIG ({0})")]
    NoKubernetes(String),
    /// The code is absent if the API server gave no answer.
    #[error("cannot {action}: {cause}")]
    Kubernetes { action: String, code: Option<u16>, cause: String },
    #[error(transparent)]
    Daemon(#[from] client::Error),
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot serve the webhook: {0}")]
    Tls(String),
}

impl Error {
    /// Someone else changed what a step was planned from. That is no fault: the next pass plans again.
    pub(super) fn is_stale(&self) -> bool {
        match self {
            Self::Kubernetes { code, .. } => *code == Some(409),
            Self::Daemon(error) => error.code() == tonic::Code::Aborted,
            _ => false,
        }
    }
}
