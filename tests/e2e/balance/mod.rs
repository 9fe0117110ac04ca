//! Even load over bytes, pools and primaries, and topology rules.

mod load;
mod node_library;
mod sizes;
mod topology;

use copyset::proto::*;

use crate::support::{Daemon, printed, zones};

/// Equal nodes in zones of these sizes, with objects in the default pool.
async fn filled(sizes: &[usize], objects: usize) -> Daemon {
    let daemon = Daemon::start_with(&["--down-after", "2s"]);
    daemon.hurry().await;
    daemon.add(&zones(sizes)).await;
    daemon.fill("", 0..objects).await;
    daemon.settle().await;
    daemon
}

/// The least and the most of a figure of the nodes, over its mean.
async fn range(daemon: &Daemon, figure: fn(&Node) -> u64) -> (f64, f64) {
    let figures: Vec<_> = daemon.client.list(ListNodesRequest::default()).await.unwrap().iter().map(figure).collect();
    let mean = figures.iter().sum::<u64>() as f64 / figures.len() as f64;
    (*figures.iter().min().unwrap() as f64 / mean, *figures.iter().max().unwrap() as f64 / mean)
}

#[track_caller]
fn assert_within((least, most): (f64, f64), fraction: f64) {
    assert!(least >= 1.0 - fraction - 1e-9 && most <= 1.0 + fraction + 1e-9, "{least} to {most} of the mean");
}
