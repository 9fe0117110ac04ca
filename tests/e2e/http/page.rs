//! The status page. These tests make the clusters, and `tests/page/browse.js` looks at them in Chromium.

use copyset::proto::{pool_spec::Strategy, *};
use http::StatusCode;
use serde_json::Value;

use super::get;
use crate::{
    security::{
        pki::{ADMIN, READER, Secured},
        wire::Dial,
    },
    support::{Daemon, assignment, drain, eventually, heartbeat, report, strings, zones},
};

async fn document(daemon: &Daemon, path: &str) -> Value {
    serde_json::from_str(&get(daemon, path).await.1).unwrap()
}

#[tokio::test]
async fn the_page_is_whole_and_may_load_nothing_from_outside() {
    let daemon = Daemon::start();
    let files = std::fs::read_dir("src/server/http/page").unwrap().map(|file| file.unwrap().file_name());
    let names: Vec<_> = files.map(|name| name.into_string().unwrap()).collect();
    let served = names.iter().filter(|name| [".js", ".css", ".svg"].iter().any(|end| name.ends_with(end)));
    for path in served.map(|name| format!("/page/{name}")).chain(["/".to_owned()]) {
        let response = Dial::plain(&daemon.http).get(&path).await;
        assert_eq!(response.status(), StatusCode::OK, "{path}");
        let policy = response.headers()["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe") && !policy.contains(['*', ':']));
        assert!(!response.body().replace("http://www.w3.org/2000/svg", "").contains("://"), "{path}");
    }
}

#[tokio::test]
async fn the_documents_have_every_node_group_and_point() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[350; 3])).await;
    daemon.fill("", 0..500).await;
    assert_eq!(document(&daemon, "/page/cluster.json").await["nodes"].as_array().unwrap().len(), 1_050);
    let pool = eventually("the risk is known", async || {
        Some(document(&daemon, "/page/pool.json?name=default").await).filter(|pool| !pool["risk"].is_null())
    });
    let (pool, groups) = (pool.await, daemon.client.list(ListGroupsRequest::default()).await.unwrap());
    assert_eq!(pool["groups"].as_array().unwrap().len(), groups.len());
    let curve = pool["risk"]["curve"].as_array().unwrap();
    let chances: Vec<_> = curve.iter().map(|point| point["ours"].as_f64().unwrap()).collect();
    assert!(chances[0] == 0.0 && chances[chances.len() - 1] > 0.0, "{chances:?}");
}

/// Screenshots go to `target/tmp`.
async fn browse(scene: &str, url: &str, arguments: &[&str]) {
    let mut node = tokio::process::Command::new("node");
    node.args(["tests/page/browse.js", scene, url, env!("CARGO_TARGET_TMPDIR")]).args(arguments);
    assert!(node.status().await.expect("node").success());
}

fn spec(id: &str, zone: &str) -> NodeSpec {
    NodeSpec { id: id.to_owned(), labels: [("zone".to_owned(), zone.to_owned())].into(), ..Default::default() }
}

async fn create(daemon: &Daemon, name: &str, strategy: Option<Strategy>) {
    let pool = PoolSpec { name: name.to_owned(), failure_domain: "zone".to_owned(), strategy, ..Default::default() };
    daemon.call(CreatePoolRequest { pool: Some(pool), options: None }).await;
}

#[tokio::test]
#[ignore = "needs Chromium; .ci/monitoring.sh runs it"]
async fn chromium_shows_a_cluster_at_work() {
    let flags = "--down-after 1s --node-bytes 8TB --repair-bandwidth 100MB/s --failure-rate 2%";
    let daemon = Daemon::start_with(&flags.split(' ').collect::<Vec<_>>());
    let zones = ["a", "b", "c", "d"].into_iter();
    let nodes =
        zones.flat_map(|zone| (1..=33).map(move |n| spec(&format!("store-{zone}{n}"), &format!("eu-west-{zone}"))));
    daemon.call(AddNodesRequest { nodes: nodes.collect(), ..Default::default() }).await;
    create(&daemon, "scratch", Some(Strategy::Partition(PartitionStrategy {}))).await;
    daemon.fill("default", 0..90_000).await;
    daemon.fill("scratch", 0..8_000).await;
    daemon.call(drain(&["store-c7"])).await;
    daemon.call(heartbeat("store-b12")).await;
    eventually("it is down", async || (daemon.node("store-b12").await.health() == NodeHealth::Down).then_some(()))
        .await;
    browse("working", &format!("http://{}/", daemon.http), &[]).await;
}

#[tokio::test]
#[ignore = "needs Chromium; .ci/monitoring.sh runs it"]
async fn chromium_shows_hostile_names_as_text_after_a_login() {
    let long = "w".repeat(253);
    let names = [
        "<img src=x onerror=alert(1)>",
        "\"'></title></svg><script>alert(2)</script>",
        "javascript:alert(3)&name=#%zz",
        "__proto__",
        "evil\u{202e}gnp.exe\n\u{1b}[31m",
        &long,
    ];
    let Secured { daemon, .. } = &Secured::start();
    daemon.call(AddNodesRequest { nodes: names.map(|name| spec(name, name)).into(), ..Default::default() }).await;
    for pool in names {
        create(daemon, pool, None).await;
        for object in names {
            daemon.call(assignment(pool, object)).await;
        }
    }
    daemon.call(DrainNodesRequest { node_ids: strings(&names[..2]), options: None }).await;
    let moving = eventually("something moves", async || daemon.moves().await.pop()).await;
    daemon.call(report(&moving.incoming[0], &moving, names[0])).await;
    browse("hostile", &format!("https://{}/", daemon.http), &[&[READER], &names[..]].concat()).await;
}

#[tokio::test]
#[ignore = "needs Chromium; .ci/monitoring.sh runs it"]
async fn chromium_finds_a_node_among_five_thousand() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[1_000; 5])).await;
    daemon.fill("", 0..100_000).await;
    daemon.call(drain(&["c500"])).await;
    browse("large", &format!("http://{}/", daemon.http), &[]).await;
}

#[tokio::test]
#[ignore = "needs Chromium; .ci/monitoring.sh runs it"]
async fn chromium_shows_an_empty_cluster_and_then_an_outage() {
    let daemon = Daemon::start();
    browse("empty", &format!("http://{}/", daemon.http), &[]).await;
}

#[tokio::test]
#[ignore = "needs Chromium; .ci/monitoring.sh runs it"]
async fn chromium_lets_an_administrator_pause_and_throttle_moves() {
    let Secured { daemon, .. } = &Secured::start();
    daemon.add(&zones(&[2, 2, 2, 2])).await;
    daemon.fill("", 0..200).await;
    let pool = PoolSpec { replicas: 4, ..daemon.pool("default").await.spec.unwrap() };
    daemon.call(UpdatePoolRequest { pool: Some(pool), ..Default::default() }).await;
    browse("controls", &format!("https://{}/", daemon.http), &[ADMIN]).await;

    let settings = daemon.status().await.move_settings.unwrap();
    assert_eq!((settings.paused, settings.per_source, settings.window.as_str()), (false, 2, ""));
    let trail = daemon.client.list(ListAuditEntriesRequest::default()).await.unwrap();
    assert!(trail.iter().any(|entry| entry.actor == "alice" && entry.detail.contains("paused and cancelled")));
}
