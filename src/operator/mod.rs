//! The Kubernetes sidecar. It is a client of the daemon like any other, and keeps nothing between passes that a
//! restart could lose: what it must remember is in the resources' status and the nodes' labels.
//!
//! [`decide`] holds every decision as a pure function. The other modules read, and carry decisions out.

mod decide;
mod guard;
mod health;
mod heartbeats;
mod kubernetes;
mod pass;
mod resources;
mod risk;
mod webhook;
mod workload;

use std::{io, net::SocketAddr, time::Duration};

use tokio::{net::TcpListener, sync::watch, time::Instant};

use crate::{
    client::{self, Client},
    net,
};
use kubernetes::Kubernetes;
pub use resources::definitions;
pub use webhook::WebhookSettings;

/// One step often allows the next, so a pass that changed something is followed at once, this many times in a row.
const QUICK_PASSES: usize = 8;

pub struct Settings {
    /// Absent means the namespace of the service account or of the kubeconfig's context.
    pub namespace: Option<String>,
    pub interval: Duration,
    pub risk_interval: Duration,
    pub health_listen: Option<SocketAddr>,
    /// How long a maintenance grant lasts if its pod does not come back.
    pub grant: Duration,
    pub webhook: Option<WebhookSettings>,
}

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
    fn is_stale(&self) -> bool {
        match self {
            Self::Kubernetes { code, .. } => *code == Some(409),
            Self::Daemon(error) => error.code() == tonic::Code::Aborted,
            _ => false,
        }
    }
}

/// The two systems that the sidecar stands between.
#[derive(Clone)]
struct Peers {
    kubernetes: Kubernetes,
    daemon: Client,
    /// As in [`Settings`].
    grant: Duration,
}

/// Runs until it is dropped, which is safe at any point. Only a wrong setting makes it fail.
pub async fn run(settings: Settings, daemon: Client) -> Result<(), Error> {
    let peers = Peers { kubernetes: Kubernetes::connect(settings.namespace).await?, daemon, grant: settings.grant };
    let (alive, to_vouch_for) = watch::channel(heartbeats::Alive::default());
    let (passed, last_pass) = watch::channel(Instant::now());
    if let Some(webhook) = settings.webhook {
        webhook::start(webhook, peers.clone())?;
    }
    if let Some(address) = settings.health_listen {
        health::start(listen(address, "health checks")?, last_pass, settings.interval);
    }
    tracing::info!(namespace = peers.kubernetes.namespace(), "operator started");
    let reconcile = async {
        loop {
            for _ in 0..QUICK_PASSES {
                let again = pass::run(&peers, &alive).await;
                passed.send_replace(Instant::now());
                if !again {
                    break;
                }
            }
            tokio::time::sleep(settings.interval).await;
        }
    };
    tokio::join!(
        reconcile,
        heartbeats::send(&peers.daemon, to_vouch_for),
        risk::keep_fresh(&peers, settings.interval, settings.risk_interval),
    );
    Ok(())
}

fn listen(address: SocketAddr, purpose: &str) -> Result<TcpListener, Error> {
    let failed = |cause| Error::Listen { address, cause };
    let listener = net::listen(address).map_err(failed)?;
    tracing::info!(address = %listener.local_addr().map_err(failed)?, "listening for {purpose}");
    Ok(listener)
}
