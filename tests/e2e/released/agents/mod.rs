//! Real files through an upgrade: of the daemon, of the agents, and of only some of them.

mod cluster;

use std::{fs, path::Path, process::Command};

use copyset::proto::NodeState;

use self::cluster::{Cluster, DAEMON_FLAGS, IDS, Version};
use super::released_daemon;
use crate::{
    http::metric,
    support::{Daemon, drain, eventually},
};

/// A settled cluster that is of the last release throughout, with 30 objects.
async fn released_cluster() -> Cluster {
    let mut cluster = Cluster::start(released_daemon(&DAEMON_FLAGS)).await;
    cluster.write("default", 0..30).await;
    cluster.until_whole().await;
    cluster
}

/// The same after the daemon and these agents have been upgraded.
async fn mixed_cluster(upgraded: &[&'static str]) -> Cluster {
    let mut cluster = released_cluster().await;
    cluster.daemon.upgrade();
    for id in upgraded {
        cluster.upgrade(id).await;
    }
    cluster.until_whole().await;
    cluster
}

/// Whether any node has reported a copy, made or failed, since the daemon started.
async fn has_heard_of_a_copy(daemon: &Daemon) -> bool {
    metric(daemon, r#"copyset_calls_total{method="ReportMoves",code="Ok"}"#).await.unwrap() > 0.0
}

async fn until_drained(daemon: &Daemon, id: &str) {
    let is_drained = async || (daemon.node(id).await.state() == NodeState::Drained).then_some(());
    eventually(&format!("{id} is drained"), is_drained).await;
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn upgrading_the_daemon_and_then_each_agent_copies_and_deletes_no_file() {
    let mut cluster = released_cluster().await;
    cluster.daemon.run("pool create coded --erasure 2+1");
    cluster.write("coded", 0..20).await;
    cluster.until_whole().await;
    let files = cluster.files();

    cluster.daemon.upgrade();
    cluster.until_whole().await;
    cluster.assert_all_read_back_through("a1").await;
    assert_eq!(cluster.files(), files);
    for id in IDS {
        cluster.upgrade(id).await;
        cluster.until_whole().await;
        // The last agent is of the release until the end, so both versions read from both.
        for reader in [id, "c2"] {
            cluster.assert_all_read_back_through(reader).await;
        }
        assert_eq!(cluster.files(), files, "after the upgrade of {id}");
    }
    assert!(!has_heard_of_a_copy(&cluster.daemon).await);
    assert_eq!(cluster.daemon.status().await.problems, []);
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn agents_of_both_versions_write_to_and_copy_from_each_other() {
    let mut cluster = mixed_cluster(&["a1", "b2"]).await;
    cluster.daemon.run("pool create coded --erasure 2+1");
    for pool in ["default", "coded"] {
        cluster.write(pool, 30..48).await;
    }
    cluster.daemon.call(drain(&["a1", "b1"])).await;
    for id in ["a1", "b1"] {
        until_drained(&cluster.daemon, id).await;
    }
    cluster.until_whole().await;
    assert!(has_heard_of_a_copy(&cluster.daemon).await);
    for reader in ["a1", "a2"] {
        cluster.assert_all_read_back_through(reader).await;
    }

    // Some files of the released agents are now of objects that have a generation, which those files do not name.
    let files = cluster.files();
    for id in ["a2", "b1", "c1", "c2"] {
        cluster.upgrade(id).await;
    }
    cluster.until_whole().await;
    cluster.assert_all_read_back_through("a2").await;
    assert_eq!(cluster.files(), files);
}

/// The import names three nodes that have since been emptied. In zone a it names one of today and omits a released one,
/// in zone b it is the other way round, and in zone c both are released.
#[tokio::test]
#[ignore = "needs the released programs"]
async fn an_outdated_import_into_a_mixed_fleet_loses_no_object() {
    let cluster = mixed_cluster(&["a1", "b2"]).await;
    let daemon = &cluster.daemon;
    let mut rows = String::new();
    for placement in daemon.placements("default").await {
        rows += &format!("{},{}\n", placement.object, placement.nodes.join(","));
    }
    let listing = daemon.path("outdated.csv");
    fs::write(&listing, rows).unwrap();
    let emptied = ["a1", "b1", "c1"];
    daemon.call(drain(&emptied)).await;
    for id in emptied {
        until_drained(daemon, id).await;
    }
    cluster.until_whole().await;

    // Otherwise a repair could hide a delete.
    daemon.pause_moves(true).await;
    daemon.run(&format!("pool import default --overwrite --from {}", listing.display()));
    for id in ["a1", "b2"] {
        let has_answered = async || (daemon.node(id).await.claimed_replicas == 0).then_some(());
        eventually(&format!("{id} has said what it holds"), has_answered).await;
    }
    cluster.until_obeyed().await;
    for object in &cluster.objects {
        let holders = cluster.holders(object).await;
        assert!(holders.contains("a2") && holders.contains("b2"), "{object} is on {holders:?}");
    }

    daemon.pause_moves(false).await;
    cluster.until_whole().await;
    cluster.assert_all_read_back_through("a2").await;
}

fn copy_directory(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn one_upgraded_agent_shows_a_rollback_and_the_released_ones_are_turned_away_too() {
    let mut cluster = mixed_cluster(&["a1"]).await;
    let released = &IDS[1..];
    let store = cluster.daemon.data_dir();
    let older_store = cluster.daemon.path("older");
    cluster.daemon.stop();
    copy_directory(&store, &older_store);
    cluster.daemon.restart();
    cluster.write("default", 30..48).await;
    cluster.until_whole().await;
    let files = cluster.files();

    for id in IDS {
        cluster.stop(id);
    }
    cluster.daemon.stop();
    fs::remove_dir_all(&store).unwrap();
    copy_directory(&older_store, &store);
    cluster.daemon.restart();
    // Once the revision has passed theirs, nothing that the released agents send shows the rollback.
    cluster.daemon.pause_moves(true).await;
    let saved = fs::read(cluster.daemon.path("a2/checkpoint")).unwrap();
    let seen = serde_json::from_slice::<serde_json::Value>(&saved).unwrap()["revision"].as_u64().unwrap();
    while cluster.daemon.status().await.revision < seen + 100 {
        cluster.daemon.pause_moves(false).await;
        cluster.daemon.pause_moves(true).await;
    }
    cluster.run("a1", Version::Today).await;
    eventually("the rollback is noticed", async || cluster.daemon.problem("AWAITING_ADOPTION").await).await;
    for id in released {
        cluster.run(id, Version::Released).await;
        let is_turned_away = async || cluster.log(id).contains("wait for `copyset adopt`").then_some(());
        eventually(&format!("{id} is turned away"), is_turned_away).await;
    }
    assert_eq!(cluster.files(), files);

    // The preview warns of the released agents. Upgraded as it advises, they bring back what the store has lost.
    let warnings = cluster.daemon.run("adopt --dry-run")["impact"]["warnings"].to_string();
    assert!(warnings.contains("sent no inventory") && warnings.contains("a2"), "{warnings}");
    for id in released {
        cluster.upgrade(id).await;
    }
    cluster.daemon.run("adopt");
    cluster.until_obeyed().await;
    assert_eq!(cluster.files(), files);
    cluster.daemon.pause_moves(false).await;
    cluster.until_whole().await;
    cluster.assert_all_read_back_through("a2").await;
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn todays_agents_delete_nothing_until_the_daemon_is_upgraded_too() {
    let mut cluster = released_cluster().await;
    let before = cluster.files();
    for id in IDS {
        cluster.run(id, Version::Today).await;
    }
    cluster.daemon.run("release o0");
    cluster.objects.remove("default/o0");
    cluster.daemon.call(drain(&["a1"])).await;
    until_drained(&cluster.daemon, "a1").await;
    for id in IDS {
        let says_why = async || cluster.log(id).contains("deletes nothing until then").then_some(());
        eventually(&format!("{id} says why it keeps its files"), says_why).await;
    }
    cluster.assert_all_read_back_through("a2").await;
    let after = cluster.files();
    for (path, stamp) in &before {
        assert_eq!(after.get(path), Some(stamp), "{}", path.display());
    }

    // The deletes were only put off.
    cluster.daemon.upgrade();
    cluster.until_whole().await;
    cluster.assert_all_read_back_through("a2").await;
}
