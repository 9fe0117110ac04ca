//! Heartbeats and failures through the real daemon. The rules' exact timing is tested with the pure code.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use copyset::proto::*;
use parking_lot::Mutex;
use rustix::process::Signal;
use tonic::Code;

use crate::support::*;

/// A daemon, and nodes that send it heartbeats unless they are silenced.
struct Fleet {
    daemon: Daemon,
    silent: Arc<Mutex<BTreeSet<String>>>,
}

impl Fleet {
    async fn start(sizes: &[usize], objects: usize) -> Self {
        let (daemon, ids) = (Daemon::start_with(&["--down-after", "1500ms", "--out-after", "3s"]), zones(sizes));
        daemon.add(&ids).await;
        daemon.fill("", 0..objects).await;
        daemon.settle().await;
        for id in &ids {
            daemon.call(heartbeat(id)).await;
        }
        let silent = Arc::new(Mutex::new(BTreeSet::new()));
        let (client, quiet) = (daemon.client.clone(), silent.clone());
        tokio::spawn(async move {
            loop {
                let beats: Vec<_> =
                    ids.iter().filter(|id| !quiet.lock().contains(*id)).map(|id| client.call(heartbeat(id))).collect();
                futures_util::future::join_all(beats).await;
                tokio::time::sleep(Duration::from_millis(150)).await;
            }
        });
        Self { daemon, silent }
    }

    fn silence(&self, ids: &[&str]) {
        *self.silent.lock() = strings(ids).into_iter().collect();
    }

    async fn until(&self, id: &str, health: NodeHealth, state: NodeState) {
        let what = format!("{id} is {health:?} and {state:?}");
        eventually(&what, async || {
            Some(self.daemon.node(id).await).filter(|node| (node.health(), node.state()) == (health, state))
        })
        .await;
    }

    async fn has_problem(&self, code: &str) -> bool {
        self.daemon.status().await.problems.iter().any(|problem| problem.code == code)
    }
}

#[tokio::test]
async fn a_silent_node_goes_down_then_out_is_rebuilt_and_may_return() {
    let fleet = Fleet::start(&[3, 3, 3], 90).await;
    let daemon = &fleet.daemon;
    fleet.silence(&["a1"]);
    eventually("a1 is down", async || (daemon.node("a1").await.health() == NodeHealth::Down).then_some(())).await;
    assert!(!loads(&daemon.fill("", 90..120).await).contains_key("a1"));
    assert!(daemon.pool("default").await.degraded_objects > 0);

    fleet.until("a1", NodeHealth::Down, NodeState::Out).await;
    daemon.settle().await;
    assert_eq!((daemon.node("a1").await.replicas, daemon.pool("default").await.degraded_objects), (0, 0));

    fleet.silence(&[]);
    fleet.until("a1", NodeHealth::Up, NodeState::Active).await;
    let histories = daemon.client.list(ListOutagesRequest::default()).await.unwrap();
    let outage = histories.iter().find(|history| history.node_id == "a1").unwrap().outages[0];
    assert!(outage.end_unix_ms - outage.start_unix_ms >= 3_000);
    assert!(daemon.node("a1").await.availability_nines < 3.0);
}

#[tokio::test]
async fn half_the_nodes_falling_silent_raises_an_alarm_and_moves_nothing() {
    let fleet = Fleet::start(&[4, 4, 4], 120).await;
    // Primaries pass to the nodes that serve, which copies nothing.
    let holders = async || {
        let mut placements = fleet.daemon.placements("").await;
        for placement in &mut placements {
            placement.nodes.sort();
        }
        placements
    };
    let before = holders().await;
    fleet.silence(&["a1", "a2", "b1", "b2", "c1", "c2"]);
    eventually("the alarm is raised", async || fleet.has_problem("MASS_FAILURE").await.then_some(())).await;
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert_eq!((fleet.daemon.status().await.nodes.unwrap().out, holders().await), (0, before.clone()));

    fleet.silence(&[]);
    eventually("all is well", async || fleet.daemon.status().await.problems.is_empty().then_some(())).await;
    assert_eq!((fleet.daemon.settle().await, holders().await), (0, before));
}

#[tokio::test]
async fn an_administrator_overrides_the_guard_and_lost_objects_come_back_with_a_holder() {
    let fleet = Fleet::start(&[2, 2, 2], 20).await;
    let daemon = &fleet.daemon;
    let victim = daemon.placements("").await.remove(0);
    let holders: Vec<_> = victim.nodes.iter().map(String::as_str).collect();
    daemon
        .refuses(
            MarkOutRequest { node_ids: victim.nodes.clone(), options: None },
            Code::FailedPrecondition,
            "NODE_NOT_DOWN",
        )
        .await;
    fleet.silence(&holders);
    eventually("all three are held", async || {
        let held = daemon.call(MarkOutRequest {
            node_ids: vec![],
            options: Some(ChangeOptions { dry_run: true, if_layout_version: 0, forecast: false }),
        });
        (held.await.nodes == 3).then_some(())
    })
    .await;
    daemon.call(MarkOutRequest::default()).await;
    daemon.settle().await;
    assert!(daemon.client.list(ListLostObjectsRequest::default()).await.unwrap().contains(&victim));
    assert!(fleet.has_problem("OBJECTS_LOST").await);

    fleet.silence(&holders[1..]);
    fleet.until(holders[0], NodeHealth::Up, NodeState::Active).await;
    daemon.settle().await;
    let pool = daemon.pool("default").await;
    assert_eq!((pool.lost_objects, pool.degraded_objects), (0, 0));
}

#[tokio::test]
async fn the_daemons_own_pause_counts_against_no_node() {
    let fleet = Fleet::start(&[2, 2, 2], 10).await;
    let revision = fleet.daemon.status().await.revision;
    fleet.daemon.signal(Signal::STOP);
    fleet.silence(&["a1"]);
    tokio::time::sleep(Duration::from_secs(4)).await;
    fleet.daemon.signal(Signal::CONT);
    fleet.silence(&[]);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(fleet.daemon.status().await.revision, revision, "a node changed state, or a heartbeat was written");
}

#[tokio::test]
async fn a_new_storage_id_or_a_lost_replica_is_rebuilt() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[1, 1, 1])).await;
    daemon.fill("", 0..10).await;
    assert_eq!(daemon.node("a1").await.health(), NodeHealth::Unmonitored);
    daemon.call(heartbeat("a1")).await;
    assert_eq!(daemon.settle().await, 0);

    daemon.call(HeartbeatRequest { storage_id: "another".into(), ..heartbeat("a1") }).await;
    assert_eq!((daemon.node("a1").await.replicas, daemon.pool("default").await.degraded_objects), (0, 10));
    assert_eq!(daemon.settle().await, 10);

    daemon
        .call(ReportLostReplicasRequest {
            node_id: "b1".into(),
            pool: String::new(),
            objects: strings(&["o3", "unknown"]),
        })
        .await;
    assert_eq!((daemon.settle().await, daemon.pool("default").await.degraded_objects), (1, 0));
}
