//! Writes that fail, never come, or race with the cluster's own work.

use copyset::proto::{AssignCopysetRequest, ListAuditEntriesRequest, NodeState};

use super::site::{QUICK, Site, UNWATCHFUL, data_of};
use crate::support::{assignment, drain, eventually};

#[tokio::test]
async fn writes_succeed_at_once_while_a_dead_node_is_not_known_to_be_down() {
    let mut site = Site::start(&[2, 2, 2], UNWATCHFUL).await;
    site.write("default", 0..12).await;
    site.kill("a1");
    for (number, id) in (12..36).zip(site.running().iter().cycle()) {
        let object = format!("{}/o{number}", ["default", "cold"][number % 2]);
        let answer = site.send(id, "PUT", &format!("/objects/{object}"), &data_of(&object)).await;
        answer.assert(200, "a2");
        site.stored.insert(object.clone(), data_of(&object));
    }
    site.assert_readable().await;

    // What the failed attempts left holds up no drain, neither of the dead node nor of another.
    site.daemon.call(drain(&["a1", "b1"])).await;
    site.until_whole().await;
    assert_eq!(site.daemon.node("b1").await.state(), NodeState::Drained);
    assert_eq!(site.daemon.status().await.nodes.unwrap().failing_copies, 0);
}

#[tokio::test]
async fn a_write_that_no_nodes_can_take_leaves_nothing_and_works_when_it_is_repeated() {
    let mut site = Site::start(&[1, 1, 1], UNWATCHFUL).await;
    site.kill("a1");
    site.send("b1", "PUT", "/objects/default/photo", "first try").await.assert(503, r#"node "a1""#);
    assert_eq!(site.daemon.pool("default").await.objects, 0);
    site.until_whole().await;
    site.restart("a1").await;
    site.put("default/photo", "second try").await;
    site.until_whole().await;
}

#[tokio::test]
async fn the_object_of_a_writer_that_died_is_not_served_and_the_next_writer_takes_the_name() {
    let mut site = Site::start(&[1, 1, 1], UNWATCHFUL).await;
    let provisional = AssignCopysetRequest { provisional: true, ..assignment("default", "photo") };
    let generation = site.daemon.call(provisional).await.placement.unwrap().generation;
    let replica = format!("/replicas/default/photo?generation={generation}");
    site.send("a1", "PUT", &replica, "never committed").await.assert(200, "");
    site.send("a1", "GET", "/objects/default/photo", "").await.assert(404, "there is no object");
    site.send("a1", "DELETE", "/objects/default/photo", "").await.assert(404, "there is no object");
    site.send("a1", "GET", "/objects/default", "").await.assert(200, r#""objects":[]"#);

    site.put("default/photo", "committed").await;
    site.send("a1", "PUT", &replica, "never committed").await.assert(409, "generation");
    site.send("a1", "GET", &replica, "").await.assert(404, "another generation");
    site.until_whole().await;
}

#[tokio::test]
async fn an_object_that_was_never_written_blames_no_target_and_status_says_to_release_it() {
    let mut site = Site::start(&[2, 2, 2], QUICK).await;
    site.write("default", 0..12).await;
    let holder = site.daemon.call(assignment("default", "unwritten")).await.placement.unwrap().nodes.remove(0);
    site.daemon.call(drain(&[&holder])).await;
    let status = eventually("the status names the object", async || {
        let status = site.daemon.status().await;
        assert_eq!(status.nodes.unwrap().failing_copies, 0);
        let names_it =
            |summary: &str, remedy: &str| summary.contains("unwritten") && remedy.contains("copyset release");
        let is_named = status.problems.iter().any(|problem| names_it(&problem.summary, &problem.remedy));
        (is_named && site.files(&holder).is_empty()).then_some(status)
    });
    let problems = status.await.problems;
    assert!(problems.iter().all(|problem| problem.code != "MOVE_FAILING"), "{problems:?}");

    site.daemon.run("release unwritten");
    site.until_whole().await;
    assert_eq!(site.daemon.node(&holder).await.state(), NodeState::Drained);
}

#[tokio::test]
async fn inventories_that_race_with_writes_releases_and_a_drain_find_no_loss() {
    // The heartbeats set the pace of the inventories. A node that misses some on a busy machine loses nothing by it.
    let mut site = Site::start(&[2, 2, 2], "--down-after 2s --inventory-every 200ms").await;
    site.daemon.run("moves throttle --per-second 10");
    for round in 0..12 {
        for pool in ["default", "cold"] {
            site.write(pool, 4 * round..4 * round + 4).await;
            site.delete(&format!("{pool}/o{round}")).await;
        }
        site.put(&format!("default/o{round}"), "the second object of this name").await;
        if round == 3 {
            site.daemon.call(drain(&["a1"])).await;
        }
        // Lets each node take several inventories in the course of the run, however fast the machine is.
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    site.until_whole().await;
    assert!(site.files("a1").is_empty());
    let audit = site.daemon.client.list(ListAuditEntriesRequest::default()).await.unwrap();
    assert!(audit.iter().all(|entry| entry.action != "replicas missing"), "{audit:?}");
}
