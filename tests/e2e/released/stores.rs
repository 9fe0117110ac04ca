//! What the daemon of each release stored opens whole under today's.

use copyset::proto::*;

use super::Release;
use crate::{
    failover::group::make_patient,
    http::metric,
    support::{Daemon, copyset, drain, etcd::EtcdCluster, eventually, heartbeat, json_of, report, zones},
};

const RELEASES: [Release; 2] = [Release::Format1, Release::Format2];
const POOLS: [&str; 4] = ["default", "combo", "partition", "random"];
const SNAPSHOT_EARLY: [&str; 2] = ["--snapshot-after-kib", "2"];

fn node_ids() -> Vec<String> {
    zones(&[4, 4, 4])
}

/// A settled cluster with a pool of each strategy, whose store has a snapshot.
async fn settled_cluster(release: Release, flags: &[&str]) -> Daemon {
    // No node sends a second heartbeat until the test asks for it.
    let mut daemon = release.daemon(&[flags, &SNAPSHOT_EARLY, &["--down-after", "10m"]].concat());
    make_patient(&mut daemon);
    daemon.add(&node_ids()).await;
    send_heartbeats(&daemon).await;
    daemon.run("pool create combo --strategy combo --objects 200 --failures 3");
    daemon.run("pool create partition --strategy partition");
    daemon.run("pool create random --strategy random");
    for pool in POOLS {
        daemon.fill(pool, 0..200).await;
    }
    daemon.hurry().await;
    eventually("a snapshot is stored", async || {
        for change in ["node drain c1", "node undrain c1"] {
            daemon.run(change);
            daemon.settle().await;
        }
        metric(&daemon, "copyset_snapshots_total").await.filter(|&snapshots| snapshots > 0.0)
    })
    .await;
    daemon
}

async fn send_heartbeats(daemon: &Daemon) {
    for id in node_ids() {
        daemon.call(heartbeat(&id)).await;
    }
}

/// A paused drain of two nodes, with moves under way, one that is half reported and one that has failed.
async fn busy_cluster(release: Release, flags: &[&str]) -> Daemon {
    let daemon = settled_cluster(release, flags).await;
    daemon.call(drain(&["a1", "b1"])).await;
    let has_two_targets = async || daemon.moves().await.into_iter().find(|placement| placement.incoming.len() == 2);
    let half_done = eventually("a move has two targets", has_two_targets).await;
    daemon.pause_moves(true).await;
    daemon.call(report(&half_done.incoming[0], &half_done, "")).await;
    let failed = daemon.moves().await.into_iter().find(|placement| placement.move_id != half_done.move_id).unwrap();
    daemon.call(report(&failed.incoming[0], &failed, "bad sector")).await;
    daemon
}

fn is_under_way(entry: &Move) -> bool {
    entry.placement.as_ref().is_some_and(|placement| !placement.incoming.is_empty())
}

/// What both versions say of a cluster, without the fields that only today's has.
#[derive(Debug, PartialEq)]
struct Answers {
    nodes: Vec<(Option<NodeSpec>, NodeState, NodeHealth, u64, u64)>,
    pools: Vec<(Option<PoolSpec>, u64, u64, u64)>,
    copysets: Vec<Copyset>,
    placements: Vec<Placement>,
    /// Those under way, in the order of their objects, with the reason, the failures and the last error.
    moves: Vec<(Placement, MoveReason, u32, String)>,
    move_settings: Option<MoveSettings>,
}

/// Without what a release does not give, and without the order of the nodes, since primaries are evened out.
fn as_released(release: Release, mut placement: Placement) -> Placement {
    placement.nodes.sort();
    placement.leaving.sort();
    placement.sources.sort();
    placement.target_sources.clear();
    if release == Release::Format1 {
        placement.leaving.clear();
        placement.sources.clear();
    }
    placement
}

impl Answers {
    async fn of(release: Release, daemon: &Daemon) -> Self {
        let client = &daemon.client;
        let status = daemon.status().await;
        let mut copysets = Vec::new();
        let mut placements = Vec::new();
        for pool in POOLS {
            copysets
                .extend(client.list(ListCopysetsRequest { pool: pool.into(), ..Default::default() }).await.unwrap());
            for placement in daemon.placements(pool).await {
                placements.push(as_released(release, placement));
            }
        }
        let nodes = client.list(ListNodesRequest::default()).await.unwrap().into_iter();
        let nodes = nodes.map(|node| (node.spec.clone(), node.state(), node.health(), node.replicas, node.incoming));
        let pools = status.pools.into_iter();
        let pools = pools.map(|pool| (pool.spec, pool.objects, pool.degraded_objects, pool.lost_objects));
        let moves = client.list(ListMovesRequest::default()).await.unwrap().into_iter().filter(is_under_way);
        let mut moves: Vec<_> = moves
            .map(|entry| {
                (
                    as_released(release, entry.placement.clone().unwrap()),
                    entry.reason(),
                    entry.failures,
                    entry.last_error,
                )
            })
            .collect();
        moves.sort_by_key(|(placement, ..)| (placement.pool.clone(), placement.object.clone()));
        let move_settings = status.move_settings;
        Self { nodes: nodes.collect(), pools: pools.collect(), copysets, placements, moves, move_settings }
    }

    /// Names the first entry that differs, since all of them would fill many screens.
    fn assert_same(&self, expected: &Self) {
        fn compare<T: PartialEq + std::fmt::Debug>(found: &[T], expected: &[T]) {
            for (found, expected) in found.iter().zip(expected) {
                assert_eq!(found, expected);
            }
            assert_eq!(found.len(), expected.len());
        }
        compare(&self.nodes, &expected.nodes);
        compare(&self.pools, &expected.pools);
        compare(&self.copysets, &expected.copysets);
        compare(&self.placements, &expected.placements);
        compare(&self.moves, &expected.moves);
        assert_eq!(self.move_settings, expected.move_settings);
    }
}

/// The nodes report under the move ids that the released daemon gave them, and the drain then ends.
async fn assert_work_goes_on(release: Release, daemon: &Daemon, before: &Answers) {
    send_heartbeats(daemon).await;
    Answers::of(release, daemon).await.assert_same(before);

    let under_way: Vec<_> = before.placements.iter().filter(|placement| !placement.incoming.is_empty()).collect();
    assert!(under_way.len() > 10);
    for placement in &under_way {
        for node in &placement.incoming {
            assert_eq!(daemon.call(report(node, placement, "")).await.superseded_move_ids, [0; 0], "{placement:?}");
        }
        let lookup = GetPlacementRequest {
            pool: placement.pool.clone(),
            object: placement.object.clone(),
            ..Default::default()
        };
        let holders = daemon.call(lookup).await.placement.unwrap().nodes;
        assert!(holders.len() == 3 && placement.incoming.iter().all(|node| holders.contains(node)), "{holders:?}");
    }
    daemon.pause_moves(false).await;
    let last_id = under_way.iter().map(|placement| placement.move_id).max().unwrap();
    let next = eventually("the drain goes on", async || daemon.moves().await.pop()).await;
    assert!(next.move_id > last_id, "a move id is used twice");
    daemon.settle().await;
    for id in ["a1", "b1"] {
        assert_eq!(daemon.node(id).await.state(), NodeState::Drained);
    }
}

/// Upgrades a daemon in place, and starts it once more on a store that has records of both formats.
async fn upgrade_in_mid_drain(release: Release, flags: &[&str]) -> Daemon {
    let mut daemon = busy_cluster(release, flags).await;
    let before = Answers::of(release, &daemon).await;
    let cluster_id = daemon.status().await.cluster_id;
    daemon.upgrade();
    make_patient(&mut daemon);
    assert_eq!(daemon.status().await.cluster_id, cluster_id);
    Answers::of(release, &daemon).await.assert_same(&before);
    assert_work_goes_on(release, &daemon, &before).await;

    let after = Answers::of(release, &daemon).await;
    daemon.restart();
    make_patient(&mut daemon);
    Answers::of(release, &daemon).await.assert_same(&after);
    daemon
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn a_store_on_sled_opens_whole_in_mid_drain() {
    for release in RELEASES {
        let mut daemon = upgrade_in_mid_drain(release, &[]).await;
        daemon.stop();
        json_of(&copyset().args(["verify", "--json"]).arg(daemon.data_dir()).output().unwrap());
    }
}

#[tokio::test]
#[ignore = "needs the released programs and etcd"]
async fn an_etcd_prefix_opens_whole_in_mid_drain() {
    for release in RELEASES {
        let etcd = EtcdCluster::start(1, &[]);
        let store = ["--etcd", &etcd.urls()[0], "--etcd-prefix", "/released"];
        let _daemon = upgrade_in_mid_drain(release, &store).await;
        json_of(&copyset().args(["verify", "--json"]).args(store).output().unwrap());
    }
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn a_backup_is_restored_whole_in_mid_drain() {
    for release in RELEASES {
        let released = busy_cluster(release, &[]).await;
        let [backup, directory] = ["backup", "restored"].map(|name| released.path(name).display().to_string());
        json_of(&released.cli(&["backup", &backup, "--json"]));
        json_of(&copyset().args(["verify", &backup, "--json"]).output().unwrap());
        json_of(&copyset().args(["restore", &backup, "--data-dir", &directory, "--json"]).output().unwrap());
        let restored = Daemon::start_with(&["--data-dir", &directory, "--down-after", "10m"]);
        restored.run("adopt");
        let before = Answers::of(release, &released).await;
        Answers::of(release, &restored).await.assert_same(&before);
        assert_work_goes_on(release, &restored, &before).await;
    }
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn a_failed_move_in_backoff_keeps_its_failures_and_its_error() {
    for release in RELEASES {
        let waiting = async |daemon: &Daemon| {
            let mut waiting = Vec::new();
            for entry in daemon.client.list(ListMovesRequest::default()).await.unwrap() {
                if !is_under_way(&entry) || entry.failures > 0 {
                    waiting.push((as_released(release, entry.placement.unwrap()), entry.failures, entry.last_error));
                }
            }
            waiting
        };
        let mut daemon = busy_cluster(release, &[]).await;
        let before = waiting(&daemon).await;
        assert!(matches!(&before[..], [(_, 1, error)] if error == "bad sector"), "{before:?}");
        daemon.upgrade();
        // Long enough for the reconciler to look at the move.
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        assert_eq!(waiting(&daemon).await, before);
    }
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn the_upgrade_starts_no_copy_in_a_settled_cluster() {
    for release in RELEASES {
        let mut daemon = settled_cluster(release, &[]).await;
        let before = Answers::of(release, &daemon).await;
        daemon.upgrade();
        assert_eq!(daemon.settle().await, 0);
        send_heartbeats(&daemon).await;
        assert_eq!(daemon.settle().await, 0);
        Answers::of(release, &daemon).await.assert_same(&before);
        assert_eq!(daemon.status().await.problems, []);
    }
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn the_released_daemon_refuses_an_upgraded_store_by_its_format_and_harms_nothing() {
    for release in RELEASES {
        let mut daemon = settled_cluster(release, &[]).await;
        daemon.upgrade();
        daemon.fill("default", 200..210).await;
        daemon.settle().await;
        let before = Answers::of(release, &daemon).await;
        daemon.stop();
        let directory = daemon.data_dir();
        let refusal =
            Daemon::try_start_binary(&release.program(), &["--data-dir", directory.to_str().unwrap()]).err().unwrap();
        assert!(refusal.contains(release.refusal()), "{refusal}");
        daemon.restart();
        Answers::of(release, &daemon).await.assert_same(&before);
    }
}
