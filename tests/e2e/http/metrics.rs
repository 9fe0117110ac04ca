//! `/metrics`, and the rules and dashboard that read it.

use std::{
    collections::BTreeSet,
    fs,
    io::Write,
    process::{Command, Stdio},
};

use copyset::proto::*;
use tonic::Code;

use super::{get, metric, value_in};
use crate::{
    security::{
        pki::{READER, Secured},
        wire::Dial,
    },
    support::{Daemon, assignment, drain, eventually, zones},
};

const AWKWARD_POOL: &str = "a\"} 1\nforged_metric{b=\"\\";

fn create(name: &str) -> CreatePoolRequest {
    CreatePoolRequest { pool: Some(PoolSpec { name: name.to_owned(), ..Default::default() }), options: None }
}

#[tokio::test]
async fn metrics_say_what_the_api_says() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[2, 2, 2])).await;
    daemon.fill("", 0..120).await;
    daemon.call(ConfigureMovesRequest { paused: Some(true), ..Default::default() }).await;
    daemon.call(drain(&["a1"])).await;
    daemon.refuses(assignment("nothing", "object"), Code::NotFound, "UNKNOWN_POOL").await;
    let _watch = daemon.client.stream(WatchRequest::default()).await.unwrap();

    let loss = r#"copyset_pool_loss_probability{pool="default"}"#;
    eventually("the risk is known", async || metric(&daemon, loss).await).await;
    let (risk, pool) = (daemon.call(GetRiskRequest::default()).await, daemon.pool("default").await);
    let (_, metrics) = get(&daemon, "/metrics").await;
    assert!(risk.loss_probability > 0.0 && pool.misplaced_objects > 0);
    for (series, value) in [
        ("copyset_leader", 1.0),
        ("copyset_watchers", 1.0),
        ("copyset_moves_paused", 1.0),
        (r#"copyset_waiting_pools{reason="drain",code="PAUSED"}"#, 1.0),
        (r#"copyset_nodes{state="active"}"#, 5.0),
        (r#"copyset_nodes{state="draining"}"#, 1.0),
        (r#"copyset_pool_objects{pool="default"}"#, 120.0),
        (r#"copyset_pool_misplaced_objects{pool="default"}"#, pool.misplaced_objects as f64),
        (r#"copyset_problems{code="DRAIN_BLOCKED",severity="warning"}"#, 1.0),
        (r#"copyset_calls_total{method="AddNodes",code="Ok"}"#, 1.0),
        (r#"copyset_calls_total{method="AssignCopyset",code="NotFound"}"#, 1.0),
        (r#"copyset_calls_total{method="Heartbeat",code="Internal"}"#, 0.0),
        (r#"copyset_call_duration_seconds_count{method="AssignCopyset"}"#, 1.0),
        (r#"copyset_pool_assumed_failures{pool="default"}"#, 3.0),
        (loss, risk.loss_probability),
    ] {
        assert_eq!(value_in(&metrics, series), Some(value), "{series} in {metrics}");
    }
}

#[tokio::test]
async fn only_pools_add_series_and_their_names_stay_labels() {
    let daemon = Daemon::start();
    let series = async || {
        let (_, metrics) = get(&daemon, "/metrics").await;
        let all = metrics.lines().filter(|line| !line.starts_with('#') && !line.contains("default"));
        // These come and go with the moves, and their labels are from a fixed list.
        let all = all.filter(|line| !line.starts_with("copyset_waiting_pools"));
        all.map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect::<BTreeSet<_>>()
    };
    daemon.add(&zones(&[1, 1, 1])).await;
    daemon.fill("", 0..1).await;
    let before = series().await;
    daemon.add(&zones(&[9, 9, 9])).await;
    daemon.fill("", 1..100).await;
    Dial::plain(&daemon.grpc).grpc().await.try_call("/made.Up/Method").await;
    assert_eq!(series().await, before);

    daemon.call(create(AWKWARD_POOL)).await;
    assert!(series().await.contains(r#"copyset_pool_objects{pool="a\"} 1\nforged_metric{b=\"\\"}"#));
    daemon.call(DeletePoolRequest { name: AWKWARD_POOL.to_owned(), options: None }).await;
    assert!(series().await.iter().all(|series| !series.contains("forged")));
}

/// A scrape that has every metric in it.
async fn fullest_scrape() -> String {
    let Secured { daemon, authority, .. } = &Secured::start();
    daemon.call(create(AWKWARD_POOL)).await;
    daemon.add(&zones(&[2, 2, 2])).await;
    daemon.fill("", 0..20).await;
    daemon.pause_moves(true).await;
    daemon.call(drain(&["a1"])).await;
    let dial = Dial { authority: Some(authority), token: Some(READER), ..Dial::plain(&daemon.http) };
    eventually("the risk is known", async || {
        Some(dial.get("/metrics").await.into_body())
            .filter(|metrics| metrics.contains("loss_probability") && metrics.contains("waiting_pools"))
    })
    .await
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = words.filter(|word| word.starts_with("copyset_") || word.starts_with("process_"));
    names
        .map(|name| ["_bucket", "_sum", "_count"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name))
        .collect()
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn rules_dashboard_and_manual_name_the_metrics_that_exist() {
    let metrics = fullest_scrape().await;
    let read = |path| fs::read_to_string(path).unwrap();
    let (rules, dashboard) = (read("deploy/monitoring/alerts.yaml"), read("deploy/monitoring/dashboard.json"));
    serde_json::from_str::<serde_json::Value>(&dashboard).unwrap();
    for used in [names_in(&rules), names_in(&dashboard)] {
        assert!(used.len() > 10);
        assert_eq!(&used - &names_in(&metrics), BTreeSet::new());
    }
    assert_eq!(names_in(&read("docs/monitoring.md")), names_in(&metrics));

    let status = read("src/cluster/views/problems.rs") + &read("src/server/status.rs");
    for selector in rules.split("copyset_problems{code=").skip(1) {
        for code in selector.split('"').nth(1).unwrap().split('|') {
            assert!(status.contains(&format!("\"{code}\"")), "no problem has the code {code}");
        }
    }
}

fn promtool(arguments: &[&str], input: &str) {
    let mut child = Command::new("promtool").args(arguments).stdin(Stdio::piped()).spawn().expect("promtool");
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success(), "{input}");
}

#[tokio::test]
#[ignore = "needs promtool; .ci/monitoring.sh runs it"]
async fn promtool_accepts_the_metrics_and_the_dashboards_queries() {
    promtool(&["check", "metrics"], &fullest_scrape().await);

    let dashboard = fs::read_to_string("deploy/monitoring/dashboard.json").unwrap();
    let dashboard: serde_json::Value = serde_json::from_str(&dashboard).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array());
    let rules: Vec<_> = (targets.flatten().enumerate())
        .map(|(number, target)| {
            let query = target["expr"].as_str().unwrap().replace("$__rate_interval", "1m");
            serde_json::json!({ "record": format!("query_{number}"), "expr": query })
        })
        .collect();
    assert!(rules.len() > 10);
    let file = serde_json::json!({ "groups": [{ "name": "dashboard", "rules": rules }] });
    promtool(&["check", "rules", "/dev/stdin"], &file.to_string());
}
