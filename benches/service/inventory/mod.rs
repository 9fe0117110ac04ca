//! What inventories cost the daemon, and how long they hold up other calls.
//!
//! `INVENTORY_SHRINK=N` divides the large sizes by N, to try the benchmark out.

mod disk;

use std::{collections::BTreeMap, time::Instant};

use copyset::{
    client::Client,
    proto::{AddNodesRequest, BatchAssignCopysetsRequest},
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::JoinSet;

use self::disk::{Differences, Disk};
use crate::{
    RUNS,
    assign::BATCH,
    cpu_micros,
    load::{Sample, new_key},
    median, median_target, node_ids,
    probe::{self, longest_wait},
    support::{Daemon, PATIENCE, assignment, eventually, node},
    target,
};

const SMALL_NODE_REPLICAS: usize = 100;
const LARGE_NODE_REPLICAS: usize = 1_000_000;
const RESTARTING_NODES: usize = 5_000;
const REPLICAS_OF_A_RESTARTING_NODE: usize = 200;
/// Enough for the daemon's processor time, which is counted in hundredths of a second, to be exact to a few percent.
const CALLS_IN_A_RUN: usize = 10_000;
const LONGEST_WAIT_MS: f64 = 50.0;

fn shrunk(size: usize) -> usize {
    size / std::env::var("INVENTORY_SHRINK").map_or(1, |divisor| divisor.parse().unwrap())
}

/// A settled cluster, and the disks of its nodes. None of them has called yet.
struct Cluster {
    daemon: Daemon,
    disks: Vec<Disk>,
}

impl Cluster {
    async fn holding(nodes: usize, objects: usize) -> Self {
        // The nodes send a heartbeat only when they start.
        let daemon = Daemon::start_with(&["--down-after", "1h", "--out-after", "2h"]);
        // The bystander's objects go to nodes of their own, or they would be missing from the disks that are measured.
        daemon.run("pool update default --node-selector use=measured");
        let ids = node_ids(nodes);
        add_nodes(&daemon, &ids, "measured").await;
        add_nodes(&daemon, &["a-probe", "b-probe", "c-probe"].map(String::from), "probe").await;
        daemon.run(&format!("pool create {} --node-selector use=probe", probe::POOL));

        let cluster_id = daemon.status().await.cluster_id;
        for first in (0..objects).step_by(BATCH) {
            let requests = (first..objects.min(first + BATCH)).map(|_| assignment("", &new_key())).collect();
            daemon.call(BatchAssignCopysetsRequest { requests, dry_run: false }).await;
        }
        daemon.hurry().await;
        daemon.settle().await;
        let mut disks: BTreeMap<_, _> = ids.iter().map(|id| (id, Disk::empty(id, &cluster_id))).collect();
        for placement in daemon.placements("default").await {
            for id in &placement.nodes {
                disks.get_mut(id).unwrap().add(&placement.object, placement.generation);
            }
        }
        Self { disks: disks.into_values().collect(), daemon }
    }

    /// Three nodes that each hold every object, and have had their first inventories.
    async fn of_three_nodes(replicas: usize) -> Self {
        let cluster = Self::holding(3, replicas).await;
        for disk in &cluster.disks {
            assert_eq!(disk.len(), replicas);
            assert_eq!(disk.take_inventory(&cluster.daemon.client).await, Differences::default());
        }
        eventually("it is idle", async || cluster.daemon.status().await.settled.then_some(())).await;
        cluster
    }
}

async fn add_nodes(daemon: &Daemon, ids: &[String], purpose: &str) {
    let mut nodes = Vec::new();
    for id in ids {
        let mut spec = node(id);
        spec.labels.insert("use".into(), purpose.into());
        nodes.push(spec);
    }
    daemon.call(AddNodesRequest { nodes, ..Default::default() }).await;
}

/// What the inventories of one node have cost, when nothing differed.
struct Cost {
    latencies: Sample,
    /// For one call, in each run.
    cpu_micros: Vec<f64>,
}

impl Cost {
    fn new() -> Self {
        Self { latencies: Sample::new(), cpu_micros: Vec::new() }
    }

    async fn add_run(&mut self, Cluster { daemon, disks }: &Cluster) {
        let calls = shrunk(CALLS_IN_A_RUN);
        let cpu_before = cpu_micros(daemon);
        for _ in 0..calls {
            let started = Instant::now();
            assert_eq!(disks[0].take_inventory(&daemon.client).await, Differences::default());
            self.latencies.record(started.elapsed());
        }
        self.cpu_micros.push((cpu_micros(daemon) - cpu_before) / calls as f64);
    }

    fn print(&self, cluster: &Cluster) {
        println!("  nothing differs, {} replicas: {}", cluster.disks[0].len(), self.latencies);
        median("  microseconds of the daemon's CPU for a call", self.cpu_micros.iter().copied());
    }
}

async fn nothing_differs(small: &Cluster, large: &Cluster) {
    let mut small_cost = Cost::new();
    let mut large_cost = Cost::new();
    // In turns, so that whatever else the machine does falls on both.
    for _ in 0..RUNS {
        small_cost.add_run(small).await;
        large_cost.add_run(large).await;
    }
    small_cost.print(small);
    large_cost.print(large);
    let latency_ratio = large_cost.latencies.quantile(0.5) / small_cost.latencies.quantile(0.5);
    target("the large node's median latency over the small one's", latency_ratio, ..=1.2);
    let cpu_ratios = large_cost.cpu_micros.iter().zip(&small_cost.cpu_micros).map(|(large, small)| large / small);
    median_target("the large node's CPU over the small one's", cpu_ratios, ..=1.2);
}

async fn a_large_node_differs(Cluster { daemon, mut disks }: Cluster) {
    let records = disks[0].len();
    println!("  a node of {records} replicas that differs");
    disks[0].lose_one();
    disks[1].lose_all();
    for (disk, what, missing) in [(&disks[0], "one is missing", 1), (&disks[1], "all are missing", records)] {
        let inventory = async {
            assert_eq!(disk.take_inventory(&daemon.client).await, Differences { records, found: 0, missing });
        };
        target("the longest wait, in ms", longest_wait(&daemon, what, inventory).await, ..=LONGEST_WAIT_MS);
        assert_eq!(daemon.pool("default").await.degraded_objects, missing as u64);
    }
}

/// Starts all nodes at the same moment, each on a new connection. Each must find and miss this many replicas.
async fn restart_all(cluster: &mut Cluster, what: &str, differing: usize) {
    let Cluster { daemon, disks } = cluster;
    let mut watches = Vec::new();
    let restart = async {
        let mut nodes = JoinSet::new();
        for mut disk in disks.drain(..) {
            let client = Client::builder([&daemon.grpc]).timeout(PATIENCE).retry_for(PATIENCE).build().unwrap();
            nodes.spawn(async move {
                let (differences, watch) = disk.start_node(&client).await;
                assert_eq!([differences.found, differences.missing], [differing; 2]);
                (disk, watch)
            });
        }
        for (disk, watch) in nodes.join_all().await {
            disks.push(disk);
            watches.push(watch);
        }
    };
    target("the longest wait, in ms", longest_wait(daemon, what, restart).await, ..=LONGEST_WAIT_MS);
}

async fn nodes_restart_together() {
    let nodes = shrunk(RESTARTING_NODES);
    let mut cluster = Cluster::holding(nodes, nodes * REPLICAS_OF_A_RESTARTING_NODE / 3).await;
    println!("  {nodes} nodes of about {REPLICAS_OF_A_RESTARTING_NODE} replicas start together");
    // This time each watch begins with a snapshot, and later ones resume.
    restart_all(&mut cluster, "first inventories", 0).await;
    restart_all(&mut cluster, "nothing differs", 0).await;
    // Each disk lacks one replica, and has one that is left over from a release.
    for disk in &mut cluster.disks {
        let generation = disk.lose_one();
        disk.add(&new_key(), generation);
    }
    restart_all(&mut cluster, "every node differs", 1).await;
}

pub async fn all() {
    // Each node has a connection of its own.
    let most_files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most_files, maximum: most_files }).unwrap();

    let large = Cluster::of_three_nodes(shrunk(LARGE_NODE_REPLICAS)).await;
    nothing_differs(&Cluster::of_three_nodes(SMALL_NODE_REPLICAS).await, &large).await;
    a_large_node_differs(large).await;
    nodes_restart_together().await;
}
