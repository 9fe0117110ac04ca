//! Sizes, throttles and estimates, where a test needs hours to pass.

use itertools::Itertools;
use rand::{RngExt, SeedableRng};

use super::bench::{Bench, Copies};
use crate::cluster::Order;
use crate::{layout::Rng, proto::*};

const MIB: u64 = 1 << 20;

fn resize(bench: &mut Bench, sizes: impl IntoIterator<Item = u64>) {
    let objects =
        (0..).zip(sizes).map(|(number, size_bytes): (u32, _)| ObjectSize { object: number.to_string(), size_bytes });
    bench
        .cluster
        .update_sizes(&UpdateSizesRequest { pool: String::new(), objects: objects.collect(), per_node: false })
        .unwrap();
}

#[test]
fn the_moves_for_sizes_that_keep_changing_die_down() {
    let (mut bench, mut rng) = (Bench::new(&[4, 4, 4], 600), Rng::seed_from_u64(1));
    let usual: Vec<f64> = (0..600).map(|_| MIB as f64 * rng.random_range(0.05..1.0_f64).powf(-0.8)).collect();
    resize(&mut bench, usual.iter().map(|&size| size as u64));
    bench.run(30, &[]);
    let [first, second] = [(); 2].map(|()| {
        bench.move_ids.clear();
        for _ in 0..100 {
            resize(&mut bench, usual.iter().map(|size| (size * rng.random_range(0.7..1.3)) as u64).collect::<Vec<_>>());
            bench.run(3, &[]);
        }
        bench.move_ids.len()
    });
    assert!(first <= 90 && second <= 25, "{first} and then {second} moves, each for 60,000 changes of size");
}

#[test]
fn a_drain_keeps_to_its_bytes_a_second_and_knows_when_it_will_end() {
    let mut bench = Bench::new(&[2, 2, 2], 400);
    resize(&mut bench, [MIB; 400]);
    let throttle = ConfigureMovesRequest { bytes_per_second: Some(MIB / 2), ..Default::default() };
    bench.cluster.configure_moves(&throttle, bench.context()).unwrap();
    bench.drain("a1");
    bench.run(100, &[]);
    assert!((48..=52).contains(&bench.move_ids.len()), "{}", bench.move_ids.len());
    assert!((280..=320).contains(&bench.describe("a1").drain_seconds_left), "{:?}", bench.describe("a1"));
}

#[test]
fn a_copy_is_timed_out_only_once_it_stops_making_progress() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    bench.add(&["a2".to_owned()]);
    bench.copies.insert("a2".into(), Copies::Hang);
    bench.drain("a1");
    bench.run(2, &[]);
    let Placement { pool, object, move_id, sources, leaving, .. } = bench.placements("").remove(0);
    assert_eq!((sources.len(), leaving), (3, vec!["a1".to_owned()]));
    let progress = vec![MoveProgress { pool, object, move_id }];
    let heartbeat = HeartbeatRequest { node_id: "a2".into(), progress, ..Default::default() };
    for _ in 0..4 {
        bench.run(500, &[]);
        bench.cluster.heartbeat(&heartbeat, bench.now).unwrap();
    }
    assert_eq!(bench.moves()[0].failures, 0);
    bench.run(602, &[]);
    assert_eq!(bench.moves()[0].failures, 1);
}

#[test]
fn an_object_does_not_inherit_the_fewer_replicas_that_others_once_asked_for() {
    let mut bench = Bench::new(&[2, 2], 0);
    let spec =
        |replicas, strategy| PoolSpec { name: "p".into(), replicas, strategy: Some(strategy), ..Default::default() };
    let set_policy = |bench: &mut Bench, replicas, strategy| bench.update_pool(spec(replicas, strategy));
    let partition = pool_spec::Strategy::Partition(PartitionStrategy {});
    bench.create_pool(spec(2, partition));
    let single = AssignCopysetRequest { pool: "p".into(), object: "single".into(), replicas: 1, ..Default::default() };
    bench.cluster.assign(&single).unwrap();
    let combo = ComboStrategy { fatal_replicas: 1, projected_objects: 40, projected_failures: 1 };
    set_policy(&mut bench, 1, pool_spec::Strategy::Combo(combo));
    bench.fill("p", 40);
    set_policy(&mut bench, 2, partition);
    bench.run(60, &[]);
    assert!(bench.placements("p").iter().all(|placement| placement.object == "single" || placement.nodes.len() == 2));
}

#[test]
fn one_more_replica_copies_little_more_than_it_adds_in_whatever_order_copies_end() {
    for (seed, per_node, chance) in [(1, 4, 1.0), (5, 200, 0.1), (6, 20, 0.5)] {
        let (mut bench, rng) = (Bench::new(&[6; 4], 1_200), &mut Rng::seed_from_u64(seed));
        let throttle = ConfigureMovesRequest { per_node: Some(per_node), ..Default::default() };
        bench.cluster.configure_moves(&throttle, bench.context()).unwrap();
        let spec = PoolSpec { replicas: 4, quorum: 0, ..bench.pool("default").spec.unwrap() };
        bench.update_pool(spec);
        let mut copies = 0;
        for _ in 0..1_000 {
            bench.ids.clone().iter().for_each(|id| bench.heartbeat(id, ""));
            bench.pass(100);
            let ended =
                bench.moves().into_iter().filter_map(|entry| entry.placement).filter(|_| rng.random_bool(chance));
            for placement in ended {
                copies += placement.incoming.iter().filter(|node| bench.report(node, &placement, "")).count();
            }
        }
        let pool = bench.pool("default");
        assert!(bench.cluster.is_settled() && pool.handoff_sets <= pool.slack, "{pool:?}");
        assert!((1_200..=1_350).contains(&copies), "{copies} copies at {per_node} for each node");
    }
}

#[test]
fn at_its_slack_a_pool_spreads_the_repair_of_a_removed_node_as_that_of_a_dead_one() {
    let targets = |fail: fn(&mut Bench)| {
        let mut bench = Bench::new(&[20; 3], 0);
        let spec =
            PoolSpec { name: "tight".into(), failure_domain: "zone".into(), slack: Some(0), ..Default::default() };
        // That it once had fewer replicas must not matter.
        bench.create_pool(PoolSpec { replicas: 2, ..spec.clone() });
        bench.update_pool(spec);
        bench.fill("tight", 2_000);
        bench.run(10, &[]);
        bench.ids.retain(|id| id != "a1");
        fail(&mut bench);
        bench.pass(0);
        let repairs = bench.moves().into_iter().filter(|entry| entry.reason() == MoveReason::Repair);
        repairs.filter_map(|entry| entry.placement).flat_map(|placement| placement.incoming).unique().count()
    };
    let removed = targets(|bench| {
        let request = RemoveNodesRequest { node_ids: vec!["a1".into()], force: true, ..Default::default() };
        bench.order(Order::Remove(request.clone())).unwrap();
    });
    let dead = targets(|bench| bench.kill(&["a1"]));
    assert!(dead >= 10 && removed + 1 >= dead, "{removed} targets for a removed node, and {dead} for a dead one");
}
