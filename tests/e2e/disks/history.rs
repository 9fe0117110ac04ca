//! A daemon whose records are out of date: an old import, a restored backup, a rolled-back store, an upgrade.

use std::{fs, path::Path};

use copyset::proto::{AdoptNodesRequest, Severity};

use super::site::{QUICK, Site};
use crate::support::{command, drain, eventually, printed, strings};

fn back_up(site: &Site) {
    site.daemon.run(&format!("backup {}", site.daemon.path("backup").display()));
}

fn restore(site: &mut Site) {
    site.daemon.restore(&site.daemon.path("backup"));
}

/// Waits until every running agent has told a restored daemon what it holds.
async fn until_inventoried(site: &Site) {
    for id in site.running() {
        eventually("the agent has sent an inventory", async || {
            let node = site.daemon.node(&id).await;
            (node.sends_inventories && !node.awaits_inventory).then_some(())
        })
        .await;
    }
}

fn copy_directory(from: &Path, to: &Path) {
    assert!(command(Path::new("cp")).arg("-R").arg(from).arg(to).status().unwrap().success());
}

#[tokio::test]
async fn an_outdated_import_destroys_nothing_and_its_preview_counts_deletes() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    site.write("default", 0..60).await;
    let mut list = String::new();
    for placement in site.daemon.placements("default").await {
        list += &format!("{},{}\n", placement.object, placement.nodes.join(","));
    }
    fs::write(site.daemon.path("old.csv"), list).unwrap();
    site.grow(&strings(&["a2", "b2", "c2"])).await;
    site.until_whole().await;
    assert!(!site.files("a2").is_empty());

    let import = format!("pool import default --overwrite --from {}", site.daemon.path("old.csv").display());
    let preview = printed(&site.daemon, &format!("{import} --dry-run"));
    assert!(preview.contains("To delete"), "{preview}");
    site.daemon.run(&import);
    let is_checked = async || site.daemon.problem("INVENTORIES_AWAITED").await.is_none().then_some(());
    eventually("the nodes have answered the import's claims", is_checked).await;
    site.until_whole().await;
}

#[tokio::test]
async fn adoption_with_no_import_recovers_all_that_happened_since_the_backup() {
    let mut site = Site::start(&[2, 2, 2], QUICK).await;
    site.write("default", 0..24).await;
    site.write("cold", 0..12).await;
    back_up(&site);

    let added = strings(&["a3", "b3", "c3"]);
    site.grow(&added).await;
    site.daemon.run("pool create later");
    site.write("default", 24..48).await;
    site.write("cold", 12..24).await;
    site.write("later", 0..6).await;
    let released = ["default/o0", "default/o30", "cold/o0", "cold/o20"];
    for object in released {
        site.delete(object).await;
    }
    for object in ["default/o1", "cold/o1"] {
        site.delete(object).await;
        site.put(object, "the second object of this name").await;
    }
    site.until_whole().await;

    site.kill("c1");
    let before = site.all_files();
    restore(&mut site);
    site.add(&added).await;
    // The nodes report before the pool is made again, so they have to report a second time.
    until_inventoried(&site).await;
    assert!(site.daemon.problem("UNKNOWN_REPLICAS").await.is_some());
    site.daemon.run("pool create later");
    let knows_all = async || site.daemon.problem("UNKNOWN_REPLICAS").await.is_none().then_some(());
    eventually("the nodes have reported the pool's replicas", knows_all).await;
    assert_eq!(site.all_files(), before);
    assert_eq!(site.daemon.call(AdoptNodesRequest::default()).await.awaited_nodes, ["c1"]);
    site.assert_readable().await;

    // What was released can be told from what is lost only once every disk has been seen.
    site.restart("c1").await;
    until_inventoried(&site).await;
    site.daemon.run("adopt");
    site.until_whole().await;
    for object in released {
        site.insist("a1", "GET", object, "").await.assert(404, "there is no object");
    }
}

#[tokio::test]
async fn an_object_that_only_a_late_node_has_is_adopted_when_that_node_returns() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    back_up(&site);
    site.write("default", 0..6).await;
    site.write("cold", 0..3).await;
    site.daemon.kill();
    for id in site.running() {
        site.kill(&id);
    }
    for id in ["a1", "b1"] {
        fs::remove_file(&site.files(id)["default/o0"].path).unwrap();
    }
    restore(&mut site);
    site.spawn("a1");
    site.spawn("b1");
    until_inventoried(&site).await;
    site.daemon.run("adopt");
    site.restart("c1").await;
    site.until_whole().await;
}

#[tokio::test]
async fn a_rolled_back_store_is_a_lasting_critical_problem_that_deletes_nothing_until_adopt_recovers_all() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    site.write("default", 0..10).await;
    site.daemon.stop();
    copy_directory(&site.daemon.data_dir(), &site.daemon.path("older"));
    site.daemon.restart();
    site.write("default", 10..30).await;
    site.write("cold", 0..6).await;
    site.until_whole().await;
    let lost_revision = site.daemon.status().await.revision;
    let agents = site.running();
    for id in &agents {
        site.kill(id);
    }
    let before = site.all_files();

    site.daemon.stop();
    fs::remove_dir_all(site.daemon.data_dir()).unwrap();
    copy_directory(&site.daemon.path("older"), &site.daemon.data_dir());
    site.daemon.restart();
    while site.daemon.status().await.revision <= lost_revision + 10 {
        site.daemon.pause_moves(true).await;
        site.daemon.pause_moves(false).await;
    }
    for id in &agents {
        site.spawn(id);
    }
    let problem = eventually("the rollback is noticed", async || site.daemon.problem("AWAITING_ADOPTION").await).await;
    assert!(problem.severity() == Severity::Critical && problem.summary.contains("older copy"), "{problem:?}");
    site.daemon.restart();
    assert_eq!(site.daemon.problem("AWAITING_ADOPTION").await, Some(problem));
    until_inventoried(&site).await;
    let (written, deleted) = tokio::join!(
        site.send("a1", "PUT", "/objects/default/o20", "other bytes"),
        site.send("b1", "DELETE", "/objects/default/o0", "")
    );
    written.assert(503, "not following the daemon");
    deleted.assert(503, "not following the daemon");
    assert_eq!(site.all_files(), before);

    site.daemon.run("adopt");
    site.until_whole().await;
    assert_eq!(site.all_files(), before);
    assert_eq!(site.daemon.problem("AWAITING_ADOPTION").await, None);
}

/// Takes out of a stopped agent's directory all that the last release did not write.
fn rewrite_as_released(site: &Site, id: &str) {
    for mut file in site.files(id).into_values() {
        file.header.as_object_mut().unwrap().retain(|key, _| ["pool", "object", "sha256"].contains(&key.as_str()));
        file.save();
    }
    let mut checkpoint = site.checkpoint(id).unwrap();
    let released_keys = ["storage_id", "cluster_id", "revision", "accounted_for"];
    checkpoint.as_object_mut().unwrap().retain(|key, _| released_keys.contains(&key.as_str()));
    fs::write(site.daemon.path(id).join("checkpoint"), checkpoint.to_string()).unwrap();
}

#[tokio::test]
async fn directories_of_the_last_release_open_whole_and_can_be_adopted_and_moved() {
    let mut site = Site::start(&[1, 1, 1], QUICK).await;
    back_up(&site);
    site.write("default", 0..8).await;
    site.put("default/empty", "").await;
    site.write("cold", 0..8).await;
    let agents = site.running();
    for id in &agents {
        site.kill(id);
        rewrite_as_released(&site, id);
    }
    let before = site.all_files();
    for id in &agents {
        site.restart(id).await;
    }
    site.until_whole().await;
    site.insist("a1", "PUT", "default/o0", "other bytes").await.assert(409, "other bytes");
    site.send("a1", "PUT", "/replicas/default/o0", "other bytes").await.assert(409, "other bytes");

    // The backup has no object, so only the files can say which shard is where.
    restore(&mut site);
    until_inventoried(&site).await;
    site.daemon.run("adopt");
    site.until_whole().await;
    assert_eq!(site.all_files(), before);

    site.grow(&strings(&["a2"])).await;
    site.daemon.call(drain(&["a1"])).await;
    site.until_whole().await;
    assert!(site.files("a1").is_empty());
    site.delete("default/o0").await;
    site.put("default/o0", "the second object of this name").await;
    site.until_whole().await;
}
