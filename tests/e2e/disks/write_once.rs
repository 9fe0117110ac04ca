//! An object's bytes never change, and a name that is used again never gives the earlier object's.

use copyset::proto::{ConfigureMovesRequest, ImportPlacementsRequest, ImportedObject};
use futures_util::future::join_all;
use serde_json::Value;

use super::site::{QUICK, Site, UNWATCHFUL};
use crate::support::{assignment, drain, eventually, strings};

async fn assert_written_once(site: &Site, through: &str) {
    for (object, data) in &site.stored {
        site.insist(through, "PUT", object, "other bytes").await.assert(409, "written only once");
        site.insist(through, "PUT", object, data).await.assert(200, "stored on ");
    }
}

#[tokio::test]
async fn the_same_bytes_succeed_and_others_are_refused_during_a_drain_and_while_a_disk_is_away() {
    let mut site = Site::start(&[2, 2, 2], QUICK).await;
    site.write("default", 0..10).await;
    site.write("cold", 0..10).await;
    site.daemon.call(ConfigureMovesRequest { per_second: Some(5), ..Default::default() }).await;
    site.daemon.call(drain(&["a1"])).await;
    assert_written_once(&site, "c2").await;
    site.until_whole().await;

    site.kill("b1");
    assert_written_once(&site, "c2").await;
    site.restart("b1").await;
    site.until_whole().await;
}

/// Two writers through each agent. They have three contents between them, so some of them agree.
async fn race(site: &mut Site, object: &str) {
    let agents = site.running();
    let contents: Vec<_> = (0..2 * agents.len()).map(|writer| format!("content {}\n", writer % 3).repeat(50)).collect();
    let path = format!("/objects/{object}");
    let writes = contents.iter().zip(agents.iter().cycle()).map(|(data, id)| site.send(id, "PUT", &path, data));
    let answers = join_all(writes).await;
    let winner = site.insist("a1", "GET", object, "").await.body;
    assert!(contents.contains(&winner), "{winner}: {answers:?}");
    for (data, answer) in contents.iter().zip(&answers) {
        answer.assert(if *data == winner { 200 } else { 409 }, "");
    }
    site.stored.insert(object.to_owned(), winner);
}

#[tokio::test]
async fn of_concurrent_writers_exactly_those_with_one_content_succeed() {
    let mut site = Site::start(&[2, 1, 1], UNWATCHFUL).await;
    for pool in ["default", "cold"] {
        for number in 0..5 {
            race(&mut site, &format!("{pool}/new{number}")).await;
        }
    }
    site.until_whole().await;
}

#[tokio::test]
async fn an_object_that_was_only_assigned_takes_exactly_one_content() {
    let mut site = Site::start(&[2, 1, 1], UNWATCHFUL).await;
    for pool in ["default", "cold"] {
        for name in ["o0", "o1", "o2"] {
            let object = format!("{pool}/{name}");
            let assigned = site.daemon.call(assignment(pool, name)).await.placement.unwrap();
            site.insist("a1", "GET", &object, "").await.assert(404, "has not been written");
            race(&mut site, &object).await;
            assert_eq!(site.placement(&object).await.generation, assigned.generation);
        }
    }
    site.until_whole().await;
}

#[tokio::test]
async fn a_lost_object_takes_no_other_bytes_while_its_files_may_return() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    site.write("default", 0..1).await;
    site.daemon.pause_moves(true).await;
    let before = site.all_files();
    for (id, files) in &before {
        std::fs::remove_file(&files["default/o0"].path).unwrap();
        site.restart(id).await;
    }
    eventually("the object is lost", async || site.daemon.problem("OBJECTS_LOST").await).await;
    site.insist("a1", "PUT", "default/o0", "other bytes").await.assert(409, "is lost");
    site.send("a1", "GET", "/objects/default/o0", "").await.assert(503, "copyset pool lost");

    before["b1"]["default/o0"].save();
    site.restart("b1").await;
    site.daemon.pause_moves(false).await;
    site.until_whole().await;
}

#[tokio::test]
async fn released_bytes_are_never_read_again_though_a_holder_was_away() {
    let mut site = Site::start(&[1, 1, 1], UNWATCHFUL).await;
    site.put("default/photo", "released bytes").await;
    let released = site.placement("default/photo").await.generation;
    let leftover = site.files("a1").remove("default/photo").unwrap();
    site.kill("a1");
    site.delete("default/photo").await;
    site.send("b1", "PUT", "/objects/default/photo", "a write that fails").await.assert(503, "try again");
    site.send("b1", "GET", "/objects/default/photo", "").await.assert(404, "there is no object");

    // The new object names a1 before that returns, so a1 has no order to delete its file.
    site.daemon.call(assignment("default", "photo")).await;
    site.restart("a1").await;
    site.send("a1", "GET", "/objects/default/photo", "").await.assert(404, "has not been written");
    assert_eq!(site.files("a1")["default/photo"], leftover);
    site.put("default/photo", "new bytes").await;

    let repeated_delete = format!("/objects/default/photo?generation={released}");
    site.send("b1", "DELETE", &repeated_delete, "").await.assert(404, "generation");
    site.until_whole().await;

    let primary = site.placement("default/photo").await.nodes.remove(0);
    let mut stale = leftover;
    stale.path = site.files(&primary)["default/photo"].path.clone();
    stale.save();
    site.assert_readable().await;
}

#[tokio::test]
async fn a_replica_without_a_generation_is_stamped_with_its_objects_and_written_once() {
    let mut site = Site::start(&[1, 1, 1], UNWATCHFUL).await;
    let path = "/replicas/default/photo";
    site.send("a1", "PUT", path, "pixels").await.assert(404, "assign it first");
    let placement = site.daemon.call(assignment("default", "photo")).await.placement.unwrap();
    for id in &placement.nodes {
        site.send(id, "PUT", path, "pixels").await.assert(200, "");
        site.send(id, "PUT", path, "pixels").await.assert(200, "");
        site.send(id, "PUT", path, "other bytes").await.assert(409, "other bytes");
        site.send(id, "GET", path, "").await.assert(200, "pixels");
        assert_eq!(site.files(id)["default/photo"].header["generation"], placement.generation);
    }
    for generation in [placement.generation - 1, placement.generation + 1] {
        site.send("a1", "PUT", &format!("{path}?generation={generation}"), "pixels").await.assert(409, "generation");
    }
    site.send("a1", "PUT", &format!("{path}?generaton=1"), "pixels").await.assert(400, "generaton");
    site.stored.insert("default/photo".into(), "pixels".into());
    site.until_whole().await;
}

#[tokio::test]
async fn a_read_skips_a_holder_that_is_behind() {
    let mut site = Site::start(&[1, 1, 1], UNWATCHFUL).await;
    site.put("default/photo", "pixels").await;
    site.daemon.pause_moves(true).await;
    let nodes = strings(&["a1", "b1", "c1"]);
    let objects =
        vec![ImportedObject { object: "photo".into(), nodes, behind: strings(&["a1"]), ..Default::default() }];
    site.daemon.call(ImportPlacementsRequest { objects, overwrite: true, ..Default::default() }).await;
    site.assert_readable().await;
    site.kill("b1");
    site.kill("c1");
    site.send("a1", "GET", "/objects/default/photo", "").await.assert(503, "cannot read the object");
}

#[tokio::test]
async fn a_listing_comes_in_pages_and_keeps_any_name_as_text() {
    let mut site = Site::start(&[1, 1, 1], UNWATCHFUL).await;
    site.write("default", 0..4).await;
    site.put("default/%3Cb%3E%22%0A/..%3F", "pixels").await;
    site.delete("default/o2").await;
    let mut names = Vec::new();
    let mut token = String::new();
    loop {
        let answer = site.send("a1", "GET", &format!("/objects/default?page_size=2&page_token={token}"), "").await;
        let page: Value = serde_json::from_str(&answer.body).unwrap();
        let objects = page["objects"].as_array().unwrap();
        assert!(objects.len() <= 2);
        names.extend(objects.iter().map(|object| object["name"].as_str().unwrap().to_owned()));
        token = page["next_page_token"].as_str().unwrap().to_owned();
        if token.is_empty() {
            break;
        }
    }
    names.sort();
    assert_eq!(names, ["<b>\"\n/..?", "o0", "o1", "o3"]);
    site.send("a1", "GET", "/objects/absent", "").await.assert(404, "absent");
    site.send("a1", "PUT", "/objects/absent/photo", "pixels").await.assert(404, "absent");
    site.send("a1", "GET", "/objects/default?page_token=nonsense", "").await.assert(400, "page_token");
}
