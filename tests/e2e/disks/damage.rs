//! Disks that are swapped, emptied, unmounted or rotten.

use std::{fs, os::unix::fs::symlink};

use copyset::proto::{NodeHealth, Problem, Severity};

use super::site::{QUICK, Site};
use crate::{agent::agent, cli::assert_fails, support::eventually};

#[tokio::test]
async fn agents_on_each_others_directories_refuse_to_start_and_nothing_is_lost() {
    let mut site = Site::start(&[2, 2, 2], "--down-after 2s").await;
    site.write("default", 0..24).await;
    for pair in [["a1", "a2"], ["b1", "b2"], ["c1", "c2"]] {
        for id in pair {
            site.kill(id);
        }
        let before = pair.map(|id| site.files(id));
        for [id, owner] in [pair, [pair[1], pair[0]]] {
            site.daemon.until_health(id, NodeHealth::Down).await;
            let mut swapped = agent(&format!("--id {id} --dir {owner} --listen 127.0.0.1:0"));
            swapped.args(["--server", &site.daemon.grpc]).current_dir(site.daemon.path(""));
            assert_fails(&swapped.output().unwrap(), 1, &format!("belongs to node {owner:?}"));
        }
        assert_eq!(pair.map(|id| site.files(id)), before);
        for id in pair {
            site.restart(id).await;
        }
    }
    site.until_whole().await;
}

#[tokio::test]
async fn removed_files_stop_counting_and_are_rebuilt_though_the_checkpoint_is_kept() {
    // The inventory at the start is the only one, and finds more than a task of tokio's may lock in one turn.
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    site.write("default", 0..200).await;
    site.write("cold", 0..6).await;
    site.daemon.pause_moves(true).await;
    site.kill("a1");
    let before = site.files("a1");
    for file in before.values() {
        fs::remove_file(&file.path).unwrap();
    }
    site.restart("a1").await;
    eventually("a1's replicas stop counting", async || (site.daemon.node("a1").await.replicas == 0).then_some(()))
        .await;
    assert_eq!(site.daemon.cli(&["node", "ok-to-stop", "b1"]).status.code(), Some(3));

    site.daemon.pause_moves(false).await;
    site.until_whole().await;
    assert_eq!(site.files("a1"), before);
    for object in site.stored.clone().keys().filter(|object| object.starts_with("cold/")) {
        // A stripe of 2+1 shards can spare none.
        site.delete(object).await;
    }
    let may_stop = async || site.daemon.cli(&["node", "ok-to-stop", "b1"]).status.success().then_some(());
    eventually("b1 may stop", may_stop).await;
}

#[tokio::test]
async fn several_nodes_without_their_files_trip_the_guard_and_the_files_count_again_when_they_return() {
    let mut site = Site::start(&[2, 2, 2], QUICK).await;
    site.write("default", 0..24).await;
    site.until_whole().await;
    // Or the first disk could be refilled before the second is found empty.
    site.daemon.pause_moves(true).await;
    let before = site.all_files();
    for id in ["a1", "b1"] {
        site.kill(id);
        fs::rename(site.daemon.path(id).join("replicas"), site.daemon.path(id).join("elsewhere")).unwrap();
        site.restart(id).await;
    }
    let is_about_data = |problem: &Problem| problem.summary.contains("without their data");
    let guard = eventually("the guard holds", async || site.daemon.problem("MASS_FAILURE").await.filter(is_about_data));
    assert_eq!(guard.await.severity(), Severity::Critical);
    site.assert_readable().await;

    for id in ["a1", "b1"] {
        site.kill(id);
        fs::rename(site.daemon.path(id).join("elsewhere"), site.daemon.path(id).join("replicas")).unwrap();
        site.restart(id).await;
    }
    let count_again = async || (site.daemon.pool("default").await.degraded_objects == 0).then_some(());
    eventually("the files count again", count_again).await;
    assert_eq!(site.all_files(), before);
    // The guard is assessed at the daemon's next look at its nodes.
    eventually("the guard lets go", async || site.daemon.problem("MASS_FAILURE").await.is_none().then_some(())).await;
    site.daemon.pause_moves(false).await;
    site.until_whole().await;
}

#[tokio::test]
async fn a_disk_that_cannot_be_listed_is_not_taken_for_an_empty_one() {
    let mut site = Site::start(&[1, 1, 1], "--down-after 4s --inventory-every 200ms").await;
    site.write("default", 0..6).await;
    let replicas = site.daemon.path("a1/replicas");
    let elsewhere = site.daemon.path("a1/elsewhere");
    // Permissions would not stop root. A link to itself cannot be opened by anyone.
    let unreadable = replicas.join("0".repeat(64));
    symlink(&unreadable, &unreadable).unwrap();
    let has_logged = |words: &str| site.log("a1").contains(words).then_some(());
    eventually("the file fails a listing", async || has_logged("list the replicas: cannot read a1/replicas/000")).await;
    fs::remove_file(&unreadable).unwrap();

    fs::rename(&replicas, &elsewhere).unwrap();
    eventually("the directory fails a listing", async || has_logged("list the replicas: cannot read a1/replicas:"))
        .await;
    site.send("a1", "GET", "/replicas/default/o0", "").await.assert(500, "check the disk");
    assert_eq!(site.daemon.node("a1").await.replicas, 6);
    fs::rename(&elsewhere, &replicas).unwrap();
    site.until_whole().await;
}

#[tokio::test]
async fn a_file_under_another_name_than_its_own_is_no_replica_and_is_left_alone() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    site.write("default", 0..4).await;
    site.kill("a1");
    let file = site.files("a1").remove("default/o0").unwrap();
    let misplaced = file.path.with_file_name("0".repeat(64));
    fs::rename(&file.path, &misplaced).unwrap();
    fs::create_dir(file.path.with_file_name("1".repeat(64))).unwrap();
    site.restart("a1").await;
    eventually("the replica is rebuilt", async || file.path.exists().then_some(())).await;
    assert_eq!(fs::read(&file.path).unwrap(), fs::read(&misplaced).unwrap());
}

#[tokio::test]
async fn the_scrub_has_rotten_data_rebuilt_that_no_read_reaches() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    site.write("default", 0..5).await;
    site.write("cold", 0..5).await;
    site.agent_flags = " --scrub-every 200ms";
    site.restart("a1").await;
    let before = site.files("a1");
    for object in ["default/o1", "cold/o3"] {
        let mut file = before[object].clone();
        file.data[60] ^= 1;
        file.save();
    }
    eventually("both files are sound again", async || (site.files("a1") == before).then_some(())).await;
    site.until_whole().await;
}

#[tokio::test]
async fn a_rotten_header_is_rebuilt_and_its_generation_is_not_believed() {
    let mut site = Site::start(&[1, 1, 1], "--down-after 4s --inventory-every 200ms").await;
    site.write("default", 0..6).await;
    let before = site.files("a1");
    fs::write(&before["default/o0"].path, [0xff; 100_000]).unwrap();
    let mut from_the_future = before["default/o1"].clone();
    from_the_future.header["generation"] = (2 * site.placement("default/o1").await.generation).into();
    from_the_future.save();
    eventually("both files are sound again", async || (site.files("a1") == before).then_some(())).await;
    assert_eq!(site.daemon.problem("AWAITING_ADOPTION").await, None);
    site.until_whole().await;
}

#[tokio::test]
async fn a_read_passes_over_a_rotten_replica_and_has_it_rebuilt() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    site.write("default", 0..1).await;
    let primary = site.placement("default/o0").await.nodes.remove(0);
    let mut file = site.files(&primary).remove("default/o0").unwrap();
    file.data[0] ^= 1;
    file.save();
    site.assert_readable().await;
    site.until_whole().await;
}
