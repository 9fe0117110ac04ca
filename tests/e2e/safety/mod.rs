//! Faults that could cost data, or leave it unprotected in silence.
//!
//! What is generic over `Nodes` runs here with today's client, and in `released` with that of the last release.

pub mod copies;
pub mod disks;
mod incident;
mod labels;
mod removal;

use copyset::proto::{MarkOutRequest, NodeHealth};

use crate::{
    fleet::Nodes,
    support::{Daemon, strings},
};

/// Nodes on files report the real disk's usage, which must not make them count as full.
const NEVER_FULL: [&str; 2] = ["--full-percent", "100"];

pub fn patient_daemon() -> Daemon {
    Daemon::start_with(&NEVER_FULL)
}

/// A daemon that soon sees a silent node as down. Only an administrator takes it out.
fn watchful_daemon() -> Daemon {
    Daemon::start_with(&[&NEVER_FULL[..], &["--down-after", "4s"]].concat())
}

async fn crash_and_take_out(nodes: &mut impl Nodes, daemon: &Daemon, id: &str) {
    nodes.crash(id).await;
    daemon.until_health(id, NodeHealth::Down).await;
    daemon.call(MarkOutRequest { node_ids: strings(&[id]), ..Default::default() }).await;
}
