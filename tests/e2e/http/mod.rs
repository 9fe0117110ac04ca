//! Probes, metrics and the status page.

mod controls;
mod metrics;
mod page;

use std::{fs, time::Duration};

use http::{Request, StatusCode};

use crate::{
    security::{pki::client_of, wire::Dial},
    support::{
        Daemon, assignment, copyset,
        etcd::{EtcdCluster, Hold, free_port},
        eventually, zones,
    },
};

async fn get(daemon: &Daemon, path: &str) -> (StatusCode, String) {
    let response = Dial::plain(&daemon.http).get(path).await;
    (response.status(), response.into_body())
}

pub async fn metrics_text(daemon: &Daemon) -> String {
    get(daemon, "/metrics").await.1
}

/// The value of one series, written with its labels.
pub async fn metric(daemon: &Daemon, series: &str) -> Option<f64> {
    value_in(&metrics_text(daemon).await, series)
}

fn value_in(metrics: &str, series: &str) -> Option<f64> {
    metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

#[tokio::test]
async fn probes_answer_and_the_documents_take_no_post() {
    let daemon = Daemon::start();
    for path in ["/healthz", "/readyz"] {
        assert_eq!(get(&daemon, path).await, (StatusCode::OK, "ok\n".to_owned()));
    }
    for path in ["/nothing", "/page/../Cargo.toml", "/page/pool.json?name=nothing"] {
        assert_eq!(get(&daemon, path).await.0, StatusCode::NOT_FOUND, "{path}");
    }
    for path in ["/", "/metrics", "/page/cluster.json"] {
        let response = Dial::plain(&daemon.http).send(Request::post(path)).await;
        assert_eq!(response.status(), StatusCode::METHOD_NOT_ALLOWED, "{path}");
    }
}

/// The first file that sled reads is made a named pipe, so loading never ends.
#[tokio::test]
async fn a_daemon_that_is_loading_is_alive_and_not_ready() {
    let mut first = Daemon::start();
    first.stop();
    stall(&first.data_dir());
    let address = format!("127.0.0.1:{}", free_port());
    let mut command = copyset();
    command.args(["serve", "--listen=127.0.0.1:0", "--http-listen", &address, "--data-dir"]).arg(first.data_dir());
    let _daemon = tokio::process::Command::from(command).kill_on_drop(true).spawn().unwrap();
    eventually("it listens", async || tokio::net::TcpStream::connect(&address).await.ok()).await;

    let dial = Dial::plain(&address);
    assert_eq!(dial.get("/healthz").await.status(), StatusCode::OK);
    assert_eq!(dial.get("/readyz").await.status(), StatusCode::SERVICE_UNAVAILABLE);
    assert_eq!(value_in(dial.get("/metrics").await.body(), "copyset_ready"), Some(0.0));
    assert!(dial.get("/page/cluster.json").await.body().contains("not ready"));
}

fn stall(path: &std::path::Path) {
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            stall(&entry.unwrap().path());
        }
    } else if path.ends_with("conf") {
        fs::remove_file(path).unwrap();
        assert!(std::process::Command::new("mkfifo").arg(path).status().unwrap().success());
    }
}

#[tokio::test]
#[ignore = "needs etcd; .ci/monitoring.sh runs it"]
async fn a_standby_and_a_leader_whose_store_hangs_still_answer() {
    let etcd = EtcdCluster::start(1, &[]);
    let relay = etcd.relay();
    let leader = Daemon::start_with(&["--etcd", &relay.urls().join(","), "--etcd-lease", "60s"]);
    let ready = async |daemon: &Daemon| get(daemon, "/readyz").await.0.is_success();
    eventually("the first leads", async || ready(&leader).await.then_some(())).await;
    leader.add(&zones(&[1, 1, 1])).await;
    let standby = Daemon::start_with(&["--etcd", &etcd.urls().join(",")]);
    eventually("the second stands by", async || ready(&standby).await.then_some(())).await;

    let (_, metrics) = get(&standby, "/metrics").await;
    let figures = ["copyset_leader", "copyset_ready", "copyset_revision"].map(|name| value_in(&metrics, name));
    assert_eq!(figures, [Some(0.0), Some(1.0), None]);
    assert!(get(&standby, "/page/cluster.json").await.1.contains("stands by"));
    assert_eq!(metric(&leader, "copyset_leader").await, Some(1.0));

    relay.hold(Hold::RequestsWith(b"never stored"));
    let client = client_of(&leader.grpc).timeout(Duration::from_secs(30)).build().unwrap();
    tokio::spawn(async move { client.call(assignment("", "never stored")).await });
    eventually("the leader is not ready", async || (!ready(&leader).await).then_some(())).await;
    let ((code, metrics), health) = tokio::join!(get(&leader, "/metrics"), get(&leader, "/healthz"));
    assert_eq!((code, health.0), (StatusCode::OK, StatusCode::OK));
    assert_ne!(value_in(&metrics, "copyset_pool_objects{pool=\"default\"}"), Some(1.0), "it is not stored");
}
