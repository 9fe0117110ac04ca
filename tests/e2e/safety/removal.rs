//! A forced removal that would take the last replica that anyone can reach.

use copyset::proto::*;
use tonic::Code;

use super::watchful_daemon;
use crate::{
    fleet::{Fleet, Nodes},
    support::{Daemon, strings, zones},
};

#[tokio::test]
async fn removing_the_last_live_holder_needs_consent_while_the_others_are_only_down() {
    let daemon = watchful_daemon();
    let mut fleet = Fleet::holding(&daemon, &zones(&[1, 1, 1]), 10).await;
    fleet.crash("a1").await;
    daemon.until_health("a1", NodeHealth::Down).await;
    daemon.run("node remove c1 --force --dry-run");

    fleet.crash("b1").await;
    daemon.until_health("b1", NodeHealth::Down).await;
    for dry_run in [true, false] {
        let options = Some(ChangeOptions { dry_run, ..Default::default() });
        let removal = RemoveNodesRequest { node_ids: strings(&["c1"]), options, force: true, accept_data_loss: false };
        daemon.refuses(removal, Code::FailedPrecondition, "WOULD_LOSE_DATA").await;
    }
    let refusal = daemon.cli(&["node", "remove", "c1", "--force"]);
    let complaint = String::from_utf8_lossy(&refusal.stderr);
    assert!(refusal.status.code() == Some(3) && complaint.contains("--accept-data-loss"), "{complaint}");
    assert_eq!(daemon.node("c1").await.replicas, 10);

    daemon.run("node remove c1 --force --accept-data-loss");
    assert!(daemon.placements("").await.iter().all(|placement| placement.nodes.len() == 2));
}

#[tokio::test]
async fn going_down_to_one_replica_needs_consent() {
    let daemon = Daemon::start();
    daemon.add(&["a1", "b1", "c1"]).await;
    daemon.fill("default", 0..20).await;
    let refused = daemon.cli(&["pool", "update", "default", "--replicas", "1"]);
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("--accept-data-loss"));
    let preview = daemon.run("pool update default --replicas 1 --dry-run");
    assert!(preview["impact"]["warnings"].to_string().contains("--accept-data-loss"), "{preview}");
    assert_eq!(daemon.pool("default").await.spec.unwrap().replicas, 3);

    daemon.run("pool update default --replicas 1 --accept-data-loss");
    daemon.settle().await;
    assert!(daemon.placements("default").await.iter().all(|placement| placement.nodes.len() == 1));
}
