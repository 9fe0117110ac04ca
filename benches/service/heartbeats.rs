//! How long other calls are held up by what heartbeats set off, in a cluster with many nodes and many pools.

use std::time::Duration;

use copyset::{client::Client, proto::*};
use futures_util::future::join_all;
use tokio::{task::JoinHandle, time::sleep};

use crate::{
    assign::BATCH,
    load::new_key,
    probe::longest_wait,
    shrink,
    stalls::{LONGEST_WAIT_MS, ZONES, node},
    support::{Daemon, assignment, heartbeat},
    target,
};

/// Its name among the shapes of the stalls section.
pub const SHAPE: &str = "heartbeats";

const NODES: usize = 3_000;
/// The most that a cluster may have.
const POOLS: usize = 1_000;
/// Half of them are in one pool, and the rest are spread over the others.
const OBJECTS: usize = 200_000;
/// The only nodes of the pool with half of the objects, so each of them holds all of those.
const FULL_NODES: [usize; 3] = [1, 2, 3];
/// It has none of the full nodes.
const SILENT_ZONE: usize = 0;

async fn build(nodes: usize, pools: usize, objects: usize) -> Daemon {
    let daemon = Daemon::start();
    daemon.call(DeletePoolRequest { name: "default".into(), ..Default::default() }).await;
    let mut specs: Vec<_> = (0..nodes).map(node).collect();
    for number in FULL_NODES {
        specs[number].labels.insert("tier".into(), "full".into());
    }
    daemon.call(AddNodesRequest { nodes: specs, ..Default::default() }).await;

    let full_tier = [("tier".into(), "full".into())].into();
    add_pool(&daemon, PoolSpec { name: "full".into(), node_selector: full_tier, ..Default::default() }, objects / 2)
        .await;
    for number in 0..pools - 1 {
        add_pool(&daemon, PoolSpec { name: format!("p{number}"), ..Default::default() }, objects / 2 / (pools - 1))
            .await;
    }
    daemon
}

async fn add_pool(daemon: &Daemon, spec: PoolSpec, objects: usize) {
    let assignments: Vec<_> = (0..objects).map(|_| assignment(&spec.name, &new_key())).collect();
    let pool = Some(PoolSpec { failure_domain: "zone".into(), ..spec });
    daemon.call(CreatePoolRequest { pool, ..Default::default() }).await;
    for batch in assignments.chunks(BATCH) {
        daemon.call(BatchAssignCopysetsRequest { requests: batch.to_vec(), ..Default::default() }).await;
    }
}

/// The heartbeats of all nodes. They go on between the measurements, or the daemon would mark the nodes down.
struct Fleet {
    client: Client,
    /// By the node's number. Absent while it is silent.
    beating: Vec<Option<JoinHandle<()>>>,
}

impl Fleet {
    /// Sends a heartbeat of each of these nodes at once, and returns when all are answered. Then they keep sending.
    async fn boot(&mut self, numbers: &[usize], disk: &str) {
        let mut first_answers = Vec::new();
        for &number in numbers {
            self.silence(number);
            let id = node(number).id;
            let request = HeartbeatRequest { storage_id: format!("{disk} of {id}"), ..heartbeat(&id) };
            let phase = number as f64 / self.beating.len() as f64;
            let (answered, first_answer) = tokio::sync::oneshot::channel();
            let client = self.client.clone();
            self.beating[number] = Some(tokio::spawn(async move {
                let answer = client.call(request.clone()).await.unwrap();
                answered.send(()).unwrap();
                // Later heartbeats are spread over the interval, as those of real nodes are.
                let interval = Duration::from_millis(answer.interval_ms.into());
                sleep(interval.mul_f64(phase)).await;
                loop {
                    client.call(request.clone()).await.unwrap();
                    sleep(interval).await;
                }
            }));
            first_answers.push(first_answer);
        }
        for answer in join_all(first_answers).await {
            answer.expect("a heartbeat has failed");
        }
    }

    fn silence(&mut self, number: usize) {
        if let Some(task) = self.beating[number].take() {
            task.abort();
        }
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for number in 0..self.beating.len() {
            self.silence(number);
        }
    }
}

pub async fn measure() {
    let nodes = NODES / shrink();
    let pools = POOLS / shrink();
    let objects = OBJECTS / shrink();
    println!("  {SHAPE}: {nodes} nodes, {pools} pools, {objects} objects, half of them on each of three full nodes");
    let daemon = build(nodes, pools, objects).await;
    let client = Client::builder([&daemon.grpc]).build().unwrap();
    let mut fleet = Fleet { client, beating: (0..nodes).map(|_| None).collect() };

    let all: Vec<_> = (0..nodes).collect();
    let wait = longest_wait(&daemon, "first heartbeats", fleet.boot(&all, "disk")).await;
    target("the longest wait during first heartbeats, in ms", wait, ..=LONGEST_WAIT_MS);

    let zone: Vec<_> = (SILENT_ZONE..nodes).step_by(ZONES).collect();
    let zone_goes_down = async {
        for &number in &zone {
            fleet.silence(number);
        }
        for &number in &zone {
            daemon.until_health(&node(number).id, NodeHealth::Down).await;
        }
    };
    let wait = longest_wait(&daemon, "a zone goes down", zone_goes_down).await;
    target("the longest wait while a zone goes down, in ms", wait, ..=LONGEST_WAIT_MS);
    let down = daemon.status().await.nodes.unwrap().down;
    assert_eq!(down as usize, zone.len(), "the other nodes' heartbeats did not get through");

    // This has no target. It leaves the last measurement a healthy cluster.
    longest_wait(&daemon, "the zone comes back", fleet.boot(&zone, "disk")).await;

    let wait = longest_wait(&daemon, "a full node's new disk", fleet.boot(&FULL_NODES[..1], "new disk")).await;
    target("the longest wait after a full node's new disk, in ms", wait, ..=LONGEST_WAIT_MS);
    let to_rebuild = daemon.node(&node(FULL_NODES[0]).id).await.unconfirmed_replicas;
    println!("    by then {to_rebuild} of its replicas had stopped counting");
}
