//! Mistakes in failure-domain labels, each of which would let replicas double up in a real zone.

use std::collections::BTreeSet;

use copyset::proto::*;

use crate::{
    http::metrics_text,
    support::{Daemon, loads, zones},
};

/// Makes a change, and demands a warning with these words in its preview, its answer, the status, the risk and the
/// metrics.
async fn assert_warned(daemon: &Daemon, change: &[&str], pool: &str, words: &[&str]) {
    let assert_says = |place: &str, text: &str| {
        assert!(words.iter().all(|word| text.contains(word)), "{place} lacks one of {words:?}: {text}");
    };
    let printed = |args: &[&str]| {
        let output = daemon.cli(args);
        let text = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap()).concat();
        assert!(output.status.success(), "{args:?}: {text}");
        text
    };
    let warnings = |args: &[&str]| {
        printed(args).lines().filter(|line| line.to_lowercase().starts_with("warning")).collect::<String>()
    };
    assert_says("the preview", &warnings(&[change, &["--dry-run"]].concat()));
    assert_eq!(daemon.problem("DOMAIN_LABELS").await, None);
    assert_says("the change", &warnings(change));

    daemon.fill(pool, 0..30).await;
    let problem = daemon.problem("DOMAIN_LABELS").await.unwrap();
    assert!(problem.severity() >= Severity::Warning);
    assert_says("the problem", &format!("{} {}", problem.summary, problem.remedy));
    assert!(!printed(&["status"]).contains("All is well"));
    assert_says("the risk", &warnings(&["risk", "--pool", pool, "--time-limit", "100ms"]));
    assert!(is_in_metrics(daemon).await);
}

async fn assert_mended(daemon: &Daemon, fix: &str) {
    daemon.run(fix);
    assert_eq!(daemon.problem("DOMAIN_LABELS").await, None);
    assert!(!is_in_metrics(daemon).await);
}

async fn is_in_metrics(daemon: &Daemon) -> bool {
    metrics_text(daemon).await.contains(r#"copyset_problems{code="DOMAIN_LABELS""#)
}

async fn three_zones() -> Daemon {
    let daemon = Daemon::start();
    assert_eq!(daemon.add(&zones(&[2, 2, 2])).await.warnings, [""; 0]);
    daemon
}

fn data_file(name: &str) -> String {
    format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[tokio::test]
async fn a_node_with_no_zone_is_warned_of_until_it_has_one() {
    let daemon = three_zones().await;
    assert_warned(&daemon, &["node", "add", "odd"], "default", &["odd", "zone"]).await;
    assert_mended(&daemon, "node add odd --label zone=a").await;
}

#[tokio::test]
async fn a_label_key_in_another_case_is_warned_of_with_both_spellings() {
    let daemon = three_zones().await;
    assert_warned(&daemon, &["node", "add", "odd", "--label", "Zone=a"], "default", &["Zone", "zone"]).await;
    assert_mended(&daemon, "node add odd --label zone=a,Zone=").await;
}

#[tokio::test]
async fn a_zone_in_another_case_is_warned_of_with_both_spellings() {
    let daemon = Daemon::start();
    for zone in ["east", "west", "north"] {
        daemon.run(&format!("node add {zone}1 {zone}2 --zone {zone}"));
    }
    assert_warned(&daemon, &["node", "add", "odd", "--zone", "EAST"], "default", &["EAST", "east"]).await;
    assert_mended(&daemon, "node add odd --zone east").await;

    assert_warned(&three_zones().await, &["node", "add", "odd", "--zone", "A"], "default", &["A", "zone"]).await;
}

#[tokio::test]
async fn an_inventory_that_calls_its_zones_az_is_warned_of_with_that_label() {
    let (daemon, inventory) = (Daemon::start(), data_file("zone_column_named_az.csv"));
    assert_warned(&daemon, &["node", "add", "--from", &inventory], "default", &["az", "zone"]).await;
    assert_mended(&daemon, "pool update default --failure-domain az").await;
}

#[tokio::test]
async fn a_misspelt_failure_domain_is_warned_of_with_the_label_that_was_meant() {
    let daemon = Daemon::start();
    for zone in ["a", "b", "c"] {
        daemon.run(&format!("node add {zone}1 {zone}2 --label zone={zone},rack=r{zone}"));
    }
    assert_warned(&daemon, &["pool", "create", "logs", "--failure-domain", "rakc"], "logs", &["rakc", "rack"]).await;
    assert_mended(&daemon, "pool update logs --failure-domain rack").await;
}

#[tokio::test]
async fn strict_domains_keep_a_node_out_of_a_pool_until_it_is_labelled() {
    let daemon = three_zones().await;
    daemon.run("pool create strict --strict-domains");
    daemon.run("node add odd");
    daemon.fill("strict", 0..120).await;
    daemon.settle().await;
    assert_eq!(daemon.pool("strict").await.nodes, 6);
    assert!(!loads(&daemon.placements("strict").await).contains_key("odd"));

    daemon.run("node add odd --zone a");
    daemon.settle().await;
    assert!(loads(&daemon.placements("strict").await).contains_key("odd"));
}

#[tokio::test]
async fn a_zone_in_two_unicode_forms_is_one_zone() {
    let (daemon, inventory) = (Daemon::start(), data_file("zone_accents.csv"));
    let text = std::fs::read_to_string(&inventory).unwrap();
    assert!(text.contains("Orl\u{e9}ans") && text.contains("Orle\u{301}ans"), "an editor has normalised the file");
    assert!(daemon.cli(&["node", "add", "--from", &inventory]).status.success());
    for (id, zone) in [("n5", "Orl\u{e9}ans"), ("n6", "Orle\u{301}ans")] {
        daemon.run(&format!("node add {id} --zone {zone}"));
    }

    let nodes = daemon.client.list(ListNodesRequest::default()).await.unwrap();
    let zones: BTreeSet<_> = nodes.into_iter().map(|node| node.spec.unwrap().labels["zone"].clone()).collect();
    assert_eq!(zones.len(), 3, "{zones:?}");
    let loads = loads(&daemon.fill("default", 0..60).await);
    assert_eq!((loads["n2"], loads["n3"]), (60, 60), "every object has one replica in each of the other zones");
    assert_eq!(daemon.problem("DOMAIN_LABELS").await, None);
}
