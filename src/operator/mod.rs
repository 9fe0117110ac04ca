//! The Kubernetes sidecar. It is a client of the daemon like any other, and keeps nothing between passes that a
//! restart could lose: what it must remember is in the resources' status and the nodes' labels.
//!
//! [`decide`] holds every decision as a pure function. The other modules read, and carry decisions out.

mod decide;
mod error;
mod guard;
mod health;
mod heartbeats;
mod kubernetes;
mod pass;
mod peers;
mod resources;
mod risk;
mod webhook;
mod workload;

use std::{net::SocketAddr, time::Duration};

use tokio::{sync::watch, time::Instant};

pub use self::error::Error;
use self::peers::{Peers, listen};
use crate::client::Client;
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

/// Runs until it is dropped, which is safe at any point. Only a wrong setting makes it fail.
pub async fn run(settings: Settings, daemon: Client) -> Result<(), Error> {
    let peers = Peers { kubernetes: Kubernetes::connect(settings.namespace).await?, daemon, grant: settings.grant };
    let (alive, to_report_alive) = watch::channel(heartbeats::Alive::default());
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
        heartbeats::send(&peers.daemon, to_report_alive),
        risk::keep_fresh(&peers, settings.interval, settings.risk_interval),
    );
    Ok(())
}
