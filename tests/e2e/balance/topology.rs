//! Nested failure domains, and new objects while a domain is away.

use std::{collections::BTreeSet, time::Duration};

use copyset::proto::*;
use tokio::time::sleep;

use super::{assert_within, filled, printed, range};
use crate::support::{Daemon, assignment, heartbeat, zones_differ};

/// Two sites of four hosts with three disks each. Disk `a2x` is on host `a2`, at site `a`.
async fn two_sites() -> Daemon {
    let daemon = Daemon::start_with(&["--down-after", "2s"]);
    daemon.hurry().await;
    for host in ["a1", "a2", "a3", "a4", "b1", "b2", "b3", "b4"] {
        add_host(&daemon, host);
    }
    daemon
}

fn add_host(daemon: &Daemon, host: &str) {
    daemon.run(&format!("node add {host}x {host}y {host}z --label zone={},host={host}", &host[..1]));
}

async fn assert_two_and_one(daemon: &Daemon, after: &str) {
    daemon.settle().await;
    for Placement { nodes, .. } in daemon.placements("").await {
        let distinct = |length| nodes.iter().map(|node| &node[..length]).collect::<BTreeSet<_>>().len();
        assert_eq!((nodes.len(), distinct(2), distinct(1)), (3, 3, 2), "{nodes:?} after {after}");
    }
}

#[tokio::test]
async fn two_sites_hold_two_and_one_on_three_hosts_through_joins_drains_and_repairs() {
    let through_changes = async |flags: &str| {
        let daemon = two_sites().await;
        daemon.run(&format!("pool update default --at-most zone=2,host=1 {flags}"));
        daemon.fill("", 0..800).await;
        assert_two_and_one(&daemon, flags).await;
        assert_within(range(&daemon, |node| node.replicas).await, 0.05);
        add_host(&daemon, "b5");
        assert_two_and_one(&daemon, "a join").await;
        daemon.run("node drain a1x a1y a1z");
        assert_two_and_one(&daemon, "a drain").await;
        daemon.run("node remove b1x --force");
        assert_two_and_one(&daemon, "a repair").await;
        assert_eq!(daemon.node("a1x").await.replicas, 0);
    };
    for flags in [
        "--strategy elastic",
        "--strategy partition",
        "--strategy random",
        "--strategy combo --objects 800 --failures 3",
    ] {
        through_changes(flags).await;
    }
}

#[tokio::test]
async fn an_impossible_rule_is_refused_with_the_numbers() {
    let refusal = printed(&two_sites().await, "pool create wide --replicas 5 --at-most zone=2,host=1");
    assert!(refusal.starts_with("error") && ["5", "4", "zone"].iter().all(|word| refusal.contains(word)), "{refusal}");
}

#[tokio::test]
async fn risk_and_stops_are_judged_at_each_level() {
    let daemon = two_sites().await;
    daemon.run("pool update default --at-most zone=2,host=1");
    daemon.fill("", 0..400).await;
    let disabled = |flags: &str| {
        let risk = daemon.run(&format!("risk --time-limit 200ms {flags}"));
        risk["domains"]
            .as_object()
            .unwrap()
            .iter()
            .any(|(key, value)| key.contains("bound") && value != "0" && value != 0)
    };
    assert!(!disabled("--domain-failures 1") && disabled("--domain-failures 2"));
    assert!(!disabled("--failure-domain host --domain-failures 2"));
    assert!(printed(&daemon, "node ok-to-stop a1x a1y a1z").starts_with("Yes"));
    assert!(printed(&daemon, "node ok-to-stop a1x a1y a1z a2x a2y a2z a3x a3y a3z").contains("below quorum"));
}

/// Node `a1` is the whole of its zone, and is away.
async fn assert_min_replicas_is_named_and_helps(daemon: &Daemon) {
    assert!(printed(daemon, "status").contains("--min-replicas 2"));
    assert!(daemon.client.call(assignment("", "new")).await.is_err());
    daemon.run("pool update default --min-replicas 2");
    assert_eq!(daemon.call(assignment("", "new")).await.placement.unwrap().nodes.len(), 2);
}

async fn assert_completed(daemon: &Daemon) {
    daemon.settle().await;
    let placements = daemon.placements("").await;
    assert!(placements.iter().all(|placement| placement.nodes.len() == 3 && zones_differ(&placement.nodes)));
}

#[tokio::test]
async fn with_a_zone_down_new_objects_are_refused_aloud_or_placed_and_completed() {
    let daemon = filled(&[1, 2, 2], 30).await;
    daemon.call(heartbeat("a1")).await;
    daemon.until_health("a1", NodeHealth::Down).await;
    assert_min_replicas_is_named_and_helps(&daemon).await;
    let heartbeats = async {
        loop {
            daemon.call(heartbeat("a1")).await;
            sleep(Duration::from_millis(100)).await;
        }
    };
    daemon.call(heartbeat("a1")).await;
    tokio::select! {
        () = heartbeats => {}
        () = assert_completed(&daemon) => {}
    }
}

#[tokio::test]
async fn a_stop_that_would_refuse_new_objects_says_so() {
    let daemon = filled(&[1, 1, 1], 30).await;
    let answer = printed(&daemon, "node ok-to-stop a1");
    assert!(answer.starts_with("Yes") && answer.contains("--min-replicas 2"), "{answer}");
    daemon.run("node maintenance a1");
    assert_min_replicas_is_named_and_helps(&daemon).await;
    daemon.run("node maintenance a1 --end");
    assert_completed(&daemon).await;
}
