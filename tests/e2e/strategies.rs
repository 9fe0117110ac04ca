//! Every strategy under the same joins, drains, domains and changes of policy.

use std::collections::BTreeSet;

use copyset::proto::{pool_spec::Strategy, *};

use crate::support::*;

const PARTITION: Strategy = Strategy::Partition(PartitionStrategy {});
const RANDOM: Strategy = Strategy::Random(RandomStrategy {});
const COMBO: Strategy =
    Strategy::Combo(ComboStrategy { fatal_replicas: 2, projected_objects: 200, projected_failures: 3 });

fn elastic(scatter_width: u32) -> Strategy {
    Strategy::Elastic(ElasticStrategy { scatter_width })
}

fn spec(strategy: Strategy, replicas: u32) -> PoolSpec {
    PoolSpec {
        name: "default".into(),
        replicas,
        failure_domain: "zone".into(),
        strategy: Some(strategy),
        ..Default::default()
    }
}

async fn cluster(sizes: &[usize], spec: PoolSpec) -> Daemon {
    let daemon = Daemon::start();
    daemon.hurry().await;
    daemon.call(UpdatePoolRequest { pool: Some(spec), ..Default::default() }).await;
    daemon.add(&zones(sizes)).await;
    daemon
}

fn node_sets(placements: &[Placement]) -> BTreeSet<BTreeSet<String>> {
    placements.iter().map(|placement| placement.nodes.iter().cloned().collect()).collect()
}

/// Every object is whole, keeps the zone rule, and is on a copyset of the layout or within the slack.
async fn assert_in_place(daemon: &Daemon, objects: usize, replicas: usize) {
    let placements = daemon.placements("").await;
    assert_eq!(placements.len(), objects);
    assert!(placements.iter().all(|placement| placement.nodes.len() == replicas && zones_differ(&placement.nodes)));
    let copysets = daemon.client.list(ListCopysetsRequest::default()).await.unwrap();
    let layout = copysets.into_iter().map(|copyset| copyset.nodes.into_iter().collect()).collect();
    assert!(node_sets(&placements).difference(&layout).count() as u64 <= daemon.pool("default").await.slack);
}

#[tokio::test]
async fn each_strategy_follows_joins_drains_failures_and_restarts() {
    for strategy in [elastic(4), PARTITION, RANDOM, COMBO] {
        let mut daemon = cluster(&[4, 4, 4], spec(strategy, 3)).await;
        daemon.fill("", 0..200).await;
        daemon.add(&["a5", "b5", "c5"]).await;
        daemon.settle().await;
        assert!(daemon.node("a5").await.replicas >= 30, "{strategy:?} leaves a new node idle");
        daemon.call(drain(&["b2"])).await;
        daemon.restart();
        daemon.call(RemoveNodesRequest { node_ids: strings(&["c1"]), force: true, ..Default::default() }).await;
        daemon.settle().await;
        assert_eq!(daemon.node("b2").await.state(), NodeState::Drained, "{strategy:?}");
        assert_in_place(&daemon, 200, 3).await;
    }
}

#[tokio::test]
async fn a_change_of_strategy_scatter_width_or_replicas_migrates_the_pool() {
    let daemon = cluster(&[4, 4, 4, 4], spec(elastic(10), 3)).await;
    daemon.fill("", 0..200).await;
    for (strategy, replicas) in
        [(elastic(2), 3), (elastic(6), 4), (COMBO, 3), (PARTITION, 2), (RANDOM, 3), (elastic(10), 1)]
    {
        let update = UpdatePoolRequest { pool: Some(spec(strategy, replicas)), options: None, accept_data_loss: true };
        daemon.call(update.clone()).await;
        daemon.settle().await;
        assert_in_place(&daemon, 200, replicas as usize).await;
        daemon.call(update).await;
        assert_eq!(daemon.settle().await, 0);
    }
}

#[tokio::test]
async fn an_affinity_key_concentrates_or_spreads_as_the_pool_says() {
    for strategy in [elastic(10), PARTITION, RANDOM] {
        for (affinity, nodes) in [(Affinity::Concentrate, 3..=3), (Affinity::Spread, 15..=18)] {
            let daemon = cluster(&[7, 7, 7], PoolSpec { affinity: affinity.into(), ..spec(strategy, 3) }).await;
            daemon.fill("", 0..2_100).await;
            let requests = (0..6).map(|part| AssignCopysetRequest {
                affinity_key: "file".into(),
                ..assignment("", &format!("part{part}"))
            });
            let placements = daemon
                .call(BatchAssignCopysetsRequest { requests: requests.collect(), dry_run: false })
                .await
                .placements;
            assert!(
                nodes.contains(&loads(&placements).len()),
                "{strategy:?} {affinity:?}: {:?}",
                node_sets(&placements)
            );
        }
    }
}

#[tokio::test]
async fn a_partition_pool_keeps_each_objects_own_replica_count() {
    let daemon = cluster(&[3, 3, 3], spec(PARTITION, 3)).await;
    for number in 0..60 {
        daemon.call(AssignCopysetRequest { replicas: number % 3 + 1, ..assignment("", &number.to_string()) }).await;
    }
    daemon.call(drain(&["a1", "b1", "c1"])).await;
    daemon.settle().await;
    assert_eq!(daemon.pool("default").await.degraded_objects, 0);
    assert!(
        daemon
            .placements("")
            .await
            .iter()
            .all(|placement| placement.nodes.len() == placement.object.parse::<usize>().unwrap() % 3 + 1)
    );
}

#[tokio::test]
async fn tuning_raises_the_least_availability_with_safe_moves_within_its_budget() {
    for strategy in [RANDOM, PARTITION] {
        let daemon = cluster(&[6, 6, 6], spec(strategy, 3)).await;
        daemon.fill("", 0..120).await;
        daemon.settle().await;
        let weak = daemon.placements("").await.remove(0).nodes;
        let nines =
            |id: &String| NodeSpec { availability_nines: if weak.contains(id) { 1.0 } else { 3.0 }, ..node(id) };
        daemon
            .call(AddNodesRequest { nodes: zones(&[6, 6, 6]).iter().map(nines).collect(), ..Default::default() })
            .await;
        let least = async || {
            daemon.call(GetRiskRequest { time_limit_ms: 100, ..Default::default() }).await.min_object_availability_nines
        };
        assert!((least().await - 3.0).abs() < 1e-6);

        let tuning = Tuning { algorithm: TuningAlgorithm::MinMax.into(), moves_per_hour: 100, min_gain_nines: 0.5 };
        daemon
            .call(UpdatePoolRequest {
                pool: Some(PoolSpec { tuning: Some(tuning), ..spec(strategy, 3) }),
                ..Default::default()
            })
            .await;
        let mut copies = 0;
        eventually("no object has two weak nodes", async || {
            copies += daemon.settle().await;
            (least().await > 6.9).then_some(())
        })
        .await;
        assert!(copies <= 103, "{copies}");
        daemon.settle().await;
        assert_in_place(&daemon, 120, 3).await;
    }
}
