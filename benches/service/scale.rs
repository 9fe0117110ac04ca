//! How costs grow with the nodes and with the objects.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use copyset::proto::{BatchAssignCopysetsRequest, ConfigureMovesRequest, GetStatusRequest, ReleaseObjectsRequest};
use futures_util::{StreamExt, stream};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::transport::Channel;

use crate::{
    RUNS,
    assign::{BATCH, CALLERS, TURN, assign, assign_batch},
    cluster,
    load::{KEY_BYTES, Sample, connect, drive, new_key},
    median, node_ids,
    support::{Daemon, assignment, drain, eventually},
    target,
};

const CHANGES: usize = 300;

async fn fill(channel: &Channel, objects: usize) {
    stream::iter(0..objects / BATCH).for_each_concurrent(2, |_| assign_batch(channel.clone())).await;
}

/// Joins and drains in a cluster with 100 replicas a node, then assignments.
async fn with_nodes(nodes: usize) -> [Sample; 3] {
    let daemon = cluster(nodes, &[]).await;
    let channel = connect(&daemon.url()).await;
    fill(&channel, nodes * 100 / 3).await;
    // No one plays the storage nodes here.
    daemon.call(ConfigureMovesRequest { paused: Some(true), ..Default::default() }).await;
    let (ids, mut joins, mut drains) = (node_ids(nodes), Sample::new(), Sample::new());
    for change in 0..CHANGES.min(nodes / 5) {
        let (leaving, started) = (&ids[change * 7_919 % nodes], Instant::now());
        daemon.add(&[format!("{}-new-{change}", &ids[change * 104_729 % nodes][..1])]).await;
        joins.record(started.elapsed());
        let started = Instant::now();
        daemon.call(drain(&[leaving])).await;
        drains.record(started.elapsed());
    }
    let assigns = drive(&channel, CALLERS, TURN * 2, assign).await;
    println!("  {nodes} nodes\n    join    {joins}\n    drain   {drains}\n    assign  {assigns}");
    [joins, drains, assigns]
}

pub async fn nodes() {
    let (tiny, small, large) = (with_nodes(50).await, with_nodes(5_000).await, with_nodes(50_000).await);
    target("a join at 50,000 nodes over one at 5,000", large[0].quantile(0.5) / small[0].quantile(0.5), ..=2.0);
    target("a drain at 50,000 nodes over one at 5,000", large[1].quantile(0.5) / small[1].quantile(0.5), ..=2.0);
    println!("  the assignment rate at 50,000 nodes over that at 50 is {:.2}", large[2].rate() / tiny[2].rate());
}

fn resident_bytes(daemon: &Daemon) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0
}

fn disk_bytes(path: &Path) -> f64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| disk_bytes(&entry.unwrap().path())).sum(),
        Err(_) => fs::metadata(path).map_or(0.0, |file| file.len() as f64),
    }
}

/// What a daemon takes, and how long it takes to come back from SIGKILL.
#[derive(Clone, Copy)]
struct Footprint {
    /// The whole process's, before or after the restart, whichever is more.
    memory: f64,
    disk: f64,
    restart: f64,
}

async fn footprint(daemon: &mut Daemon, when: &str) -> Footprint {
    tokio::time::sleep(Duration::from_secs(2)).await;
    let (memory, disk) = (resident_bytes(daemon), disk_bytes(&daemon.data_dir()));
    let (objects, mut restarts) = (daemon.status().await.pools[0].objects, Vec::new());
    for _ in 0..RUNS {
        daemon.kill();
        let started = Instant::now();
        daemon.restart();
        eventually("it serves", async || daemon.client.call(GetStatusRequest {}).await.ok()).await;
        restarts.push(started.elapsed().as_secs_f64());
    }
    let memory = memory.max(resident_bytes(daemon));
    let [resident, stored] = [memory, disk].map(|bytes| bytes / f64::from(1 << 20));
    println!("  {objects} objects, {when}: {resident:.0} MiB resident, {stored:.0} MiB on disk");
    Footprint { memory, disk, restart: median("  seconds to restart", restarts) }
}

async fn snapshots_stored(daemon: &Daemon) -> bool {
    let mut socket = TcpStream::connect(&daemon.http).await.unwrap();
    socket
        .write_all(
            b"GET /metrics HTTP/1.0
Host: localhost

",
        )
        .await
        .unwrap();
    let mut page = String::new();
    socket.read_to_string(&mut page).await.unwrap();
    page.lines().find_map(|line| line.strip_prefix("copyset_snapshots_total ")).unwrap() != "0"
}

/// Assigns and releases objects until the log has been folded into a snapshot and trimmed.
async fn churn(daemon: &Daemon) {
    while !snapshots_stored(daemon).await {
        for _ in 0..200 {
            let objects: Vec<_> = (0..BATCH).map(|_| new_key()).collect();
            let requests = objects.iter().map(|object| assignment("", object)).collect();
            daemon.call(BatchAssignCopysetsRequest { requests, dry_run: false }).await;
            daemon.call(ReleaseObjectsRequest { objects, ..Default::default() }).await;
        }
    }
}

/// The footprints when freshly filled and after a snapshot, the rate of 64 callers, and the assignments of one during
/// the snapshot.
async fn with_objects(objects: usize) -> ([Footprint; 2], f64, Sample) {
    let mut daemon = cluster(5_000, &[]).await;
    fill(&connect(&daemon.url()).await, objects).await;
    let filled = footprint(&mut daemon, "filled").await;

    let (channel, mut bystander) = (connect(&daemon.url()).await, Sample::new());
    let keep_calling = async {
        loop {
            let started = Instant::now();
            assign(channel.clone()).await;
            bystander.record(started.elapsed());
        }
    };
    tokio::select! { () = churn(&daemon) => {}, () = keep_calling => {} }
    let churned = footprint(&mut daemon, "after a snapshot").await;
    let (channel, mut rates) = (connect(&daemon.url()).await, Vec::new());
    for _ in 0..RUNS {
        rates.push(drive(&channel, CALLERS, TURN, assign).await.rate());
    }
    println!("    one caller through the snapshot  {bystander}");
    ([filled, churned], median("  assignments a second, 64 callers", rates), bystander)
}

pub async fn objects() {
    let ((small, small_rate, _), (large, large_rate, bystander)) =
        (with_objects(1_000_000).await, with_objects(10_000_000).await);
    for (when, (small, large)) in ["filled", "after a snapshot"].into_iter().zip(small.into_iter().zip(large)) {
        target(
            &format!("{when}, the bytes of memory for an object beyond its key"),
            large.memory / 1e7 - KEY_BYTES as f64,
            ..=64.0,
        );
        target(&format!("{when}, the seconds to restart"), large.restart, ..=3.0);
        target(&format!("{when}, the growth of memory"), large.memory / small.memory, ..=10.0);
        target(&format!("{when}, the growth of the store"), large.disk / small.disk, ..=10.0);
        target(&format!("{when}, the growth of a restart"), large.restart / small.restart, ..=10.0);
    }
    target("the rate at 10 million over that at 1 million", large_rate / small_rate, 0.8..);
    target("the longest stall, in ms", bystander.quantile(1.0), ..=50.0);
}

/// What a further object costs in memory, from one million objects to three.
pub async fn strategies() {
    let mut bytes = Vec::new();
    for policy in ["elastic", "random", "combo --objects 3000000 --failures 5"] {
        let daemon = cluster(999, &[]).await;
        daemon.run(&format!("pool update default --strategy {policy}"));
        let (channel, mut resident) = (connect(&daemon.url()).await, Vec::new());
        for objects in [1_000_000, 2_000_000] {
            fill(&channel, objects).await;
            tokio::time::sleep(Duration::from_secs(2)).await;
            resident.push(resident_bytes(&daemon));
        }
        bytes.push((resident[1] - resident[0]) / 2e6);
        println!("  {policy}: {:.0} bytes for an object with its name", bytes[bytes.len() - 1]);
    }
    target("a random pool's memory over an elastic one's", bytes[1] / bytes[0], ..=2.0);
    target("a Combo pool's memory over an elastic one's", bytes[2] / bytes[0], ..=2.0);
}
