//! How long an administrator's call, the rebalancing after it, a backup or the nodes' heartbeats hold up other calls.

use std::time::Duration;

use copyset::{client::Call, proto::*};
use futures_util::StreamExt;

use crate::{
    assign::BATCH,
    heartbeats,
    load::new_key,
    probe::longest_wait,
    support::{Daemon, assignment, strings},
    target,
};

pub const ZONES: usize = 20;
/// The target for every shape.
pub const LONGEST_WAIT_MS: f64 = 50.0;

struct Shape {
    name: &'static str,
    nodes: usize,
    pools: usize,
    /// Over all pools.
    objects: usize,
    /// Flags of `pool create`.
    policy: &'static str,
}

const SHAPES: [Shape; 6] = [
    Shape { name: "many-nodes", nodes: 100_000, pools: 1, objects: 1_000_000, policy: "--strategy elastic" },
    Shape { name: "many-pools", nodes: 300, pools: 999, objects: 999_000, policy: "--strategy elastic" },
    Shape { name: "wide", nodes: 2_000, pools: 1, objects: 100_000, policy: "--replicas 16 --scatter-width 1000" },
    Shape { name: "dense-elastic", nodes: 12, pools: 1, objects: 1_000_000, policy: "--strategy elastic" },
    Shape { name: "dense-random", nodes: 12, pools: 1, objects: 1_000_000, policy: "--strategy random" },
    Shape {
        name: "dense-combo",
        nodes: 12,
        pools: 1,
        objects: 1_000_000,
        policy: "--strategy combo --objects 2000000 --failures 3",
    },
];

pub fn node(number: usize) -> NodeSpec {
    let labels = [("zone".to_owned(), format!("z{}", number % ZONES))].into();
    NodeSpec { id: format!("n{number}"), address: format!("n{number}.test:7000"), labels, ..NodeSpec::default() }
}

async fn build(shape: &Shape) -> Daemon {
    let daemon = Daemon::start();
    daemon.call(DeletePoolRequest { name: "default".into(), options: None }).await;
    // One place is left for the node that joins.
    let nodes: Vec<_> = (0..shape.nodes.min(99_999)).map(node).collect();
    for nodes in nodes.chunks(10_000) {
        daemon.call(AddNodesRequest { nodes: nodes.to_vec(), ..Default::default() }).await;
    }
    for pool in (0..shape.pools).map(|number| format!("p{number}")) {
        daemon.run(&format!("pool create {pool} --failure-domain zone {}", shape.policy));
        for _ in 0..shape.objects / shape.pools / BATCH {
            let requests = (0..BATCH).map(|_| assignment(&pool, &new_key())).collect();
            daemon.call(BatchAssignCopysetsRequest { requests, dry_run: false }).await;
        }
    }
    daemon
}

async fn during(daemon: &Daemon, what: &str, request: impl Call) -> f64 {
    longest_wait(daemon, what, daemon.call(request)).await
}

async fn measure(shape: &Shape) -> f64 {
    let daemon = build(shape).await;
    let (first, second) = (strings(&["n1"]), strings(&["n2"]));
    let dry_run = Some(ChangeOptions { dry_run: true, ..Default::default() });
    let spec = daemon.pool("p0").await.spec.unwrap();
    let backup = async { daemon.client.stream(BackupRequest {}).await.unwrap().count().await };
    let play_nodes = async {
        for _ in 0..10 {
            daemon.finish_moves().await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let tighter = Some(PoolSpec { tolerance: 0.03, ..spec.clone() });
    let strategy = match spec.strategy {
        Some(pool_spec::Strategy::Random(_)) => pool_spec::Strategy::Elastic(ElasticStrategy::default()),
        _ => pool_spec::Strategy::Random(RandomStrategy {}),
    };
    let other_strategy = Some(PoolSpec { strategy: Some(strategy), ..spec });
    let waits = [
        during(&daemon, "status", GetStatusRequest {}).await,
        during(&daemon, "list nodes", ListNodesRequest::default()).await,
        during(&daemon, "ok-to-stop", CheckStopRequest { node_ids: first.clone() }).await,
        during(&daemon, "risk", GetRiskRequest { pool: "p0".into(), time_limit_ms: 500, ..Default::default() }).await,
        longest_wait(&daemon, "backup", backup).await,
        during(&daemon, "drain, dry run", DrainNodesRequest { node_ids: first.clone(), options: dry_run }).await,
        during(&daemon, "drain", DrainNodesRequest { node_ids: first.clone(), options: None }).await,
        longest_wait(&daemon, "copies", play_nodes).await,
        during(&daemon, "cancel the drain", CancelDrainRequest { node_ids: first, options: None }).await,
        during(&daemon, "join", AddNodesRequest { nodes: vec![node(shape.nodes)], ..Default::default() }).await,
        during(&daemon, "update a pool", UpdatePoolRequest { pool: tighter, ..Default::default() }).await,
        during(&daemon, "remove by force", RemoveNodesRequest { node_ids: second, force: true, ..Default::default() })
            .await,
        during(&daemon, "change the strategy", UpdatePoolRequest { pool: other_strategy, ..Default::default() }).await,
    ];
    waits.into_iter().fold(0.0, f64::max)
}

/// `STALL_SHAPE` names the one shape to measure.
pub async fn all() {
    let only = std::env::var("STALL_SHAPE").ok();
    for shape in SHAPES.iter().filter(|shape| only.as_deref().is_none_or(|only| only == shape.name)) {
        println!(
            "  {}: {} nodes, {} pools, {} objects, {}",
            shape.name, shape.nodes, shape.pools, shape.objects, shape.policy
        );
        target("the longest wait, in ms", measure(shape).await, ..=LONGEST_WAIT_MS);
    }
    if only.is_none_or(|only| only == heartbeats::SHAPE) {
        heartbeats::measure().await;
    }
}
