//! Shares of replicas, primaries and disks.

use copyset::proto::*;

use super::{assert_within, filled, printed, range};
use crate::support::{Daemon, eventually, heartbeat, loads, zones};

const STRATEGIES: [&str; 4] =
    ["--strategy elastic", "--strategy partition", "--strategy random", "--objects 2000 --failures 3"];

#[tokio::test]
async fn many_small_pools_are_even_together() {
    let daemon = filled(&[8, 8, 8], 0).await;
    for name in (0..100).map(|number| format!("p{number}")) {
        let pool = PoolSpec { name: name.clone(), failure_domain: "zone".into(), ..Default::default() };
        daemon.call(CreatePoolRequest { pool: Some(pool), options: None }).await;
        daemon.fill(&name, 0..2).await;
    }
    daemon.settle().await;
    assert_within(range(&daemon, |node| node.replicas).await, 0.1);
}

#[tokio::test]
async fn pools_of_every_strategy_share_the_nodes_evenly_after_growth() {
    let daemon = filled(&[4, 4, 4], 0).await;
    for (number, flags) in STRATEGIES.iter().enumerate() {
        daemon.run(&format!("pool create p{number} {flags}"));
        daemon.fill(&format!("p{number}"), 0..600).await;
    }
    daemon.add(&zones(&[6, 6, 6])).await;
    daemon.settle().await;
    assert_within(range(&daemon, |node| node.replicas).await, 0.05);
    assert_within(range(&daemon, |node| node.primaries).await, 0.1);
}

#[tokio::test]
async fn primaries_are_even_after_growth() {
    let daemon = filled(&[1, 1, 1], 1_800).await;
    daemon.add(&["a2", "b2", "c2"]).await;
    daemon.settle().await;
    let mut placements = daemon.placements("").await;
    for placement in &mut placements {
        placement.nodes.truncate(1);
    }
    let firsts = loads(&placements);
    assert!(firsts.len() == 6 && firsts.values().all(|count| (270..=330).contains(count)), "{firsts:?}");
}

#[tokio::test]
async fn a_node_that_does_not_serve_is_not_listed_first() {
    let daemon = filled(&[2, 2, 2], 120).await;
    let is_first = async || daemon.placements("").await.iter().any(|placement| placement.nodes[0] == "a1");
    assert!(is_first().await);
    daemon.run("node maintenance a1");
    assert!(!is_first().await);
    daemon.call(heartbeat("a1")).await;
    daemon.until_health("a1", NodeHealth::Down).await;
    daemon.run("node maintenance a1 --end");
    assert!(!is_first().await);

    eventually("it is a primary again", async || {
        daemon.call(heartbeat("a1")).await;
        is_first().await.then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_pool_reaches_one_percent_when_asked() {
    let daemon = filled(&[5, 5, 5], 6_000).await;
    daemon.add(&["a6", "b6", "c6"]).await;
    daemon.settle().await;
    assert!(printed(&daemon, "pool update default --tolerance 1%").contains("5% -> 1%"));
    daemon.settle().await;
    assert_within(range(&daemon, |node| node.replicas).await, 0.01);
}

async fn report_disks(daemon: &Daemon, ids: &[String], used_percent: impl Fn(&str, u64) -> u64) {
    for id in ids {
        let used_bytes = used_percent(id, daemon.node(id).await.replicas) << 30;
        daemon.call(HeartbeatRequest { used_bytes, capacity_bytes: 100 << 30, ..heartbeat(id) }).await;
    }
}

#[tokio::test]
async fn a_node_that_is_far_fuller_than_its_peers_sheds_until_it_is_near_them() {
    let (daemon, ids) = (Daemon::start_with(&["--down-after", "4s"]), zones(&[3, 3, 3]));
    daemon.hurry().await;
    daemon.add(&ids).await;
    daemon.fill("", 0..900).await;
    let used_percent = |id: &str, replicas: u64| replicas * if id == "a1" { 98 } else { 30 } / 300;
    eventually("a1 is near the others", async || {
        report_disks(&daemon, &ids, used_percent).await;
        daemon.finish_moves().await;
        let [a1, a2] = [("a1", daemon.node("a1").await), ("a2", daemon.node("a2").await)];
        (used_percent(a1.0, a1.1.replicas) <= used_percent(a2.0, a2.1.replicas) + 10).then_some(())
    })
    .await;
    assert!(printed(&daemon, "node list a1").contains("weighted down"));
}

#[tokio::test]
async fn a_preview_says_which_disk_would_overflow() {
    let (daemon, ids) = (Daemon::start(), zones(&[2, 2, 2]));
    daemon.add(&ids).await;
    daemon.fill("", 0..600).await;
    report_disks(&daemon, &ids, |_, _| 70).await;
    let preview = printed(&daemon, "node drain a1 --dry-run");
    assert!(preview.contains(r#"node "a2" would need 140% of its disk"#), "{preview}");
}

#[tokio::test]
async fn a_change_of_replicas_copies_little_more_than_it_adds() {
    // Dropping replicas cannot always leave the load even, and then a few are copied.
    for (replicas, most) in [(4, 1_500), (2, 12)] {
        let daemon = filled(&[6, 6, 6, 6], 1_200).await;
        daemon.run(&format!("pool update default --replicas {replicas}"));
        let copies = daemon.settle().await;
        assert!(copies <= most, "{copies} copies for {replicas} replicas");
        assert!(daemon.placements("").await.iter().all(|placement| placement.nodes.len() == replicas));
        assert_within(range(&daemon, |node| node.replicas).await, 0.05);
    }
}
