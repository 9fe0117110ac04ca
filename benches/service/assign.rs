//! Assignments of new objects beside etcd's puts of new keys.

use std::{process::Command, time::Duration};

use copyset::client::Client;

use copyset::proto::{BatchAssignCopysetsRequest, placement_service_client::PlacementServiceClient};
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::{
    RUNS, cluster, etcd,
    load::{Sample, connect, drive, new_key},
    median, median_target,
    support::{assignment, etcd::EtcdCluster},
};

pub const BATCH: usize = 1_000;
pub const CALLERS: usize = 64;
pub const TURN: Duration = Duration::from_secs(2);

pub async fn assign(channel: Channel) {
    PlacementServiceClient::new(channel).assign_copyset(assignment("", &new_key())).await.unwrap();
}

pub async fn assign_batch(channel: Channel) {
    let requests = (0..BATCH).map(|_| assignment("", &new_key())).collect();
    PlacementServiceClient::new(channel)
        .batch_assign_copysets(BatchAssignCopysetsRequest { requests, dry_run: false })
        .await
        .unwrap();
}

async fn check_health(channel: Channel) {
    HealthClient::new(channel).check(HealthCheckRequest::default()).await.unwrap();
}

async fn put(channel: Channel) {
    etcd::call(channel, "/etcdserverpb.KV/Put", etcd::Put { key: new_key(), value: "a123,b123,c123".to_owned() }).await;
}

async fn assign_through(client: Client) {
    client.call(assignment("", &new_key())).await.unwrap();
}

/// One turn of each kind of call. The sides take turns, so that a change in the machine's speed hits both.
struct Run {
    puts: Sample,
    assigns: Sample,
    merged: Sample,
    health: Sample,
    one_put: Sample,
    one_assign: Sample,
    one_merged: Sample,
    batches: Sample,
}

pub async fn beside_etcd() {
    let (daemon, peer) = (cluster(999, &[]).await, EtcdCluster::start(1, &[]));
    let (ours, theirs) = (connect(&daemon.url()).await, connect(&peer.urls()[0]).await);
    let version = Command::new("etcd").arg("--version").output().unwrap().stdout;
    println!("  {}", String::from_utf8_lossy(&version).lines().next().unwrap());
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        runs.push(Run {
            puts: drive(&theirs, CALLERS, TURN, put).await,
            assigns: drive(&ours, CALLERS, TURN, assign).await,
            merged: drive(&daemon.client, CALLERS, TURN, assign_through).await,
            health: drive(&ours, CALLERS, TURN / 2, check_health).await,
            one_put: drive(&theirs, 1, TURN / 2, put).await,
            one_assign: drive(&ours, 1, TURN / 2, assign).await,
            one_merged: drive(&daemon.client, 1, TURN / 2, assign_through).await,
            batches: drive(&ours, 8, TURN / 2, assign_batch).await,
        });
    }
    let each = |figure: fn(&Run) -> f64| runs.iter().map(figure);
    let row = |what: &str, sample: fn(&Run) -> &Sample| {
        let mut all = Sample::new();
        for run in &runs {
            all.add(sample(run));
        }
        median(&format!("{what}, calls a second"), runs.iter().map(|run| sample(run).rate()));
        println!("    over all runs: {all}");
    };
    row("etcd Put, 64 callers", |run| &run.puts);
    row("AssignCopyset, 64 callers", |run| &run.assigns);
    row("copyset::client, 64 callers", |run| &run.merged);
    row("health check, 64 callers", |run| &run.health);
    row("etcd Put, 1 caller", |run| &run.one_put);
    row("AssignCopyset, 1 caller", |run| &run.one_assign);
    row("copyset::client, 1 caller", |run| &run.one_merged);
    row("batches of 1000, 8 callers", |run| &run.batches);
    median_target("our rate over etcd's", each(|run| run.assigns.rate() / run.puts.rate()), 3.0..);
    median_target("the client's rate over etcd's", each(|run| run.merged.rate() / run.puts.rate()), 10.0..);
    median(
        "one caller's median, the client over the stub",
        each(|run| run.one_merged.quantile(0.5) / run.one_assign.quantile(0.5)),
    );
    median_target("our p99 over etcd's", each(|run| run.assigns.quantile(0.99) / run.puts.quantile(0.99)), ..=0.5);
    median_target("our rate over the health check's", each(|run| run.assigns.rate() / run.health.rate()), 0.7..);
    median_target(
        "one caller's median over etcd's",
        each(|run| run.one_assign.quantile(0.5) / run.one_put.quantile(0.5)),
        ..=1.0,
    );
    median_target(
        "our batched rate over etcd's",
        each(|run| run.batches.rate() * BATCH as f64 / run.puts.rate()),
        25.0..,
    );
}

pub async fn on_etcd() {
    for members in [1, 3] {
        let store = EtcdCluster::start(members, &[]);
        let daemon = cluster(999, &["--etcd", &store.urls().join(",")]).await;
        let channel = connect(&daemon.url()).await;
        println!("  {members} members, 64 callers       {}", drive(&channel, CALLERS, TURN * 2, assign).await);
        println!("  {members} members, 1 caller         {}", drive(&channel, 1, TURN, assign).await);
        println!("  {members} members, batches of 1000  {}", drive(&channel, 8, TURN, assign_batch).await);
    }
}
