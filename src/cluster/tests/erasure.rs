//! Stripes: positions, rebuilds, and what may be dropped.

use itertools::Itertools;
use proptest::prelude::*;

use super::bench::{Bench, Copies, strings};
use crate::{cluster::Order, proto::*};

const POOL: &str = "cold";

fn coded(zones: &[usize], (data_shards, parity_shards): (u32, u32), objects: usize) -> Bench {
    let (mut bench, erasure) = (Bench::new(zones, 0), Some(Erasure { data_shards, parity_shards }));
    bench.create_pool(PoolSpec { name: POOL.into(), erasure, failure_domain: "zone".into(), ..Default::default() });
    bench.fill(POOL, objects);
    bench.run(10, &[]);
    bench
}

fn holders(placement: &Placement) -> Vec<&str> {
    placement.shards.iter().map(|shard| shard.node.as_str()).collect()
}

fn import(bench: &mut Bench, object: &str, held: &[(&str, u32)]) {
    let shards = held.iter().map(|&(node, position)| Shard { position, node: node.into(), ..Default::default() });
    let objects = vec![ImportedObject { object: object.into(), shards: shards.collect(), ..Default::default() }];
    let request = ImportPlacementsRequest { pool: POOL.into(), objects, options: None, overwrite: true };
    bench.cluster.import(&request, bench.context()).unwrap();
}

#[test]
fn every_node_has_its_share_of_each_position() {
    let placements = coded(&[1; 6], (4, 2), 600).placements(POOL);
    let counts = placements.iter().flat_map(|placement| holders(placement).into_iter().enumerate()).counts();
    assert_eq!(counts.into_values().collect_vec(), [100; 36]);
}

#[test]
fn a_repair_rebuilds_only_the_dead_nodes_positions_and_reads_enough_sources() {
    let mut bench = coded(&[6; 4], (3, 1), 480);
    let before = bench.placements(POOL);
    bench.kill(&["a1"]);
    bench.pass(0);
    for placement in bench.moves().into_iter().filter_map(|entry| entry.placement) {
        let rebuilt = placement.shards.iter().filter(|shard| !shard.incoming.is_empty()).exactly_one().unwrap();
        assert!(rebuilt.node == "a1" && !placement.sources[..3].contains(&rebuilt.node), "{placement:?}");
    }
    bench.run(30, &["a1"]);
    let after = bench.placements(POOL);
    let changed = before.iter().zip(&after).flat_map(|(old, new)| holders(old).into_iter().zip(holders(new)));
    assert!(changed.filter(|(old, new)| old != new).map(|(old, _)| old).all_equal_value() == Ok("a1"));
    assert_eq!(bench.pool(POOL).degraded_objects, 0);
}

#[test]
fn a_source_is_not_asked_for_more_than_a_target_may_receive() {
    let mut bench = coded(&[40, 1, 1], (2, 1), 4_000);
    bench.kill(&["a1"]);
    bench.pass(0);
    assert_eq!(bench.moves().len(), 8, "four rebuilds for each node, of two shards each");
    bench.run(20, &["a1"]);
    assert_eq!(bench.pool(POOL).degraded_objects, 0);
}

#[test]
fn the_stripe_that_is_nearest_to_its_loss_is_rebuilt_first() {
    let mut bench = coded(&[1; 5], (2, 3), 0);
    (0..20).for_each(|number| import(&mut bench, &number.to_string(), &[("a1", 0), ("b1", 1), ("c1", 2), ("d1", 3)]));
    import(&mut bench, "last", &[("a1", 0), ("b1", 1)]);
    bench.pass(0);
    let urgent = bench.placements(POOL).pop().unwrap();
    assert_eq!(
        urgent.shards.iter().map(|shard| !shard.incoming.is_empty()).collect_vec(),
        [false, false, true, true, true]
    );
}

#[test]
fn a_stripe_below_its_data_shards_is_lost_and_keeps_every_holder() {
    let mut bench = coded(&[2; 4], (3, 1), 1);
    let before = bench.placements(POOL).remove(0);
    let dead = &holders(&before)[..2];
    bench.kill(dead);
    bench.run(60, dead);
    assert_eq!((bench.pool(POOL).lost_objects, &bench.placements(POOL)[0].shards), (1, &before.shards));
    bench.run(60, &dead[..1]);
    assert_eq!(bench.pool(POOL).degraded_objects, 0);
}

#[test]
fn two_holders_of_one_shard_count_once_and_one_of_them_takes_the_missing_shard() {
    let mut bench = coded(&[1; 3], (2, 1), 0);
    import(&mut bench, "twice", &[("a1", 0), ("b1", 0), ("c1", 1)]);
    assert_eq!(bench.pool(POOL).degraded_objects, 1);
    bench.run(5, &[]);
    assert_eq!(holders(&bench.placements(POOL)[0]), ["a1", "c1", "b1"]);
}

#[test]
fn the_only_holder_of_a_shard_stays_though_it_breaks_the_rule() {
    let mut bench = coded(&[2, 1, 1], (2, 1), 0);
    import(&mut bench, "crowded", &[("a1", 0), ("a2", 1), ("b1", 2)]);
    let request = RemoveNodesRequest { node_ids: strings(&["c1"]), force: true, ..Default::default() };
    bench.order(Order::Remove(request.clone())).unwrap();
    bench.ids.retain(|id| id != "c1");
    bench.run(5, &[]);
    assert_eq!(holders(&bench.placements(POOL)[0]), ["a1", "a2", "b1"]);
    bench.add(&strings(&["d1"]));
    bench.run(5, &[]);
    assert!(holders(&bench.placements(POOL)[0]).contains(&"d1"));
}

/// Stripes of 2+2 that lack a shard, because only three zones are left.
fn short_of_a_zone(objects: usize) -> Bench {
    let mut bench = coded(&[2, 2, 2, 1], (2, 2), objects);
    let request = RemoveNodesRequest { node_ids: strings(&["d1"]), force: true, ..Default::default() };
    bench.order(Order::Remove(request.clone())).unwrap();
    bench.ids.retain(|id| id != "d1");
    bench.run(5, &[]);
    bench.move_ids.clear();
    bench
}

#[test]
fn a_stripe_that_lacks_a_shard_hands_on_the_shard_of_a_draining_holder() {
    let mut bench = short_of_a_zone(40);
    let (before, held) = (bench.placements(POOL), bench.describe("a1").replicas);
    bench.drain("a1");
    bench.run(30, &[]);
    assert_eq!((bench.describe("a1").state(), bench.move_ids.len() as u64), (NodeState::Drained, held));
    for (old, new) in before.iter().zip(bench.placements(POOL)) {
        let expected = holders(old).into_iter().map(|id| if id == "a1" { "a2" } else { id });
        assert_eq!(holders(&new), expected.collect_vec());
    }
}

#[test]
fn a_stripe_that_lacks_a_shard_is_rebalanced_and_backs_off_when_its_copy_fails() {
    let mut bench = short_of_a_zone(6);
    bench.copies.insert("a3".into(), Copies::Fail);
    bench.add(&strings(&["a3"]));
    bench.run(20, &[]);
    assert!((1..30).contains(&bench.move_ids.len()), "{} moves", bench.move_ids.len());
    bench.copies.clear();
    bench.add(&strings(&["b3"]));
    bench.run(120, &[]);
    assert_eq!(bench.moves(), []);
    assert!(bench.describe("a3").replicas > 0 && bench.describe("b3").replicas > 0);
    assert!(bench.placements(POOL).iter().all(|placement| placement.nodes.len() == 3));
}

#[test]
fn a_wiped_node_gets_its_own_positions_back() {
    let mut bench = coded(&[2; 4], (2, 2), 40);
    let before = bench.placements(POOL);
    for id in ["a1", "b1"] {
        bench.mount(id, "new");
    }
    bench.run(30, &[]);
    assert!(before.iter().map(holders).eq(bench.placements(POOL).iter().map(holders)));
}

#[test]
fn rebuilds_of_unreadable_stripes_do_not_keep_their_sources_busy_for_ever() {
    let mut bench = coded(&[2, 3, 1], (2, 1), 0);
    bench.copies.extend(["a1", "a2"].map(|id| (id.into(), Copies::Hang)));
    for holder in ["b1", "b3"] {
        (0..4).for_each(|number| import(&mut bench, &format!("{holder}-{number}"), &[(holder, 1), ("c1", 2)]));
        bench.run(2, &[]);
    }
    assert_eq!(bench.moves().len(), 8, "all that c1 may send");
    bench.kill(&["b1", "b3"]);
    bench.add(&strings(&["a3"]));
    import(&mut bench, "readable", &[("b2", 1), ("c1", 2)]);
    bench.run(610, &["b1", "b3"]);
    let readable = bench.placements(POOL).into_iter().find(|placement| placement.object == "readable").unwrap();
    assert_eq!(holders(&readable), ["a3", "b2", "c1"]);
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(12))]
    #[test]
    fn stripes_end_whole_and_survive_a_snapshot_whatever_happens_to_two_nodes(
        code in prop::sample::select(vec![(2, 2), (3, 2)]),
        faults in prop::collection::vec((0..4_usize, 0..3_u64), 2),
    ) {
        let (mut bench, mut silent) = (coded(&[3; 5], code, 40), Vec::new());
        for (id, (fault, seconds)) in ["a1", "b1"].into_iter().zip(faults) {
            match fault {
                0 => bench.drain(id),
                1 => bench.mount(id, "new"),
                2 => _ = bench.copies.insert(id.into(), Copies::Fail),
                _ => {
                    silent.push(id);
                    bench.kill(&silent);
                }
            }
            bench.run(seconds, &silent);
            let moving = bench.placements(POOL);
            bench.take_over(bench.reloaded());
            prop_assert_eq!(bench.placements(POOL), moving);
        }
        bench.run(60, &silent);
        for placement in bench.placements(POOL) {
            prop_assert!(holders(&placement).iter().all(|id| !id.is_empty() && !silent.contains(id)), "{placement:?}");
        }
    }
}

/// In a Combo pool, whose copysets may have any of the nodes, whatever holds the shards.
fn coded_combo(zones: &[usize]) -> Bench {
    let (mut bench, erasure) = (Bench::new(zones, 0), Some(Erasure { data_shards: 2, parity_shards: 1 }));
    let strategy = ComboStrategy { fatal_replicas: 1, projected_objects: 30, projected_failures: 3 };
    let strategy = Some(pool_spec::Strategy::Combo(strategy));
    bench.create_pool(PoolSpec {
        name: POOL.into(),
        erasure,
        strategy,
        failure_domain: "zone".into(),
        ..Default::default()
    });
    bench.run(1, &[]);
    bench
}

#[test]
fn a_stripe_with_one_shard_twice_counts_as_misplaced_until_it_is_whole() {
    let mut bench = coded_combo(&[1, 1, 1]);
    import(&mut bench, "twice", &[("a1", 0), ("b1", 1), ("c1", 1)]);
    assert_eq!((bench.pool(POOL).misplaced_objects, bench.cluster.check()), (1, Vec::new()));
    bench.run(10, &[]);
    assert!(holders(&bench.placements(POOL)[0]).iter().all(|node| !node.is_empty()));
}

#[test]
fn a_rebuild_does_not_go_to_the_zone_of_a_holder_that_has_to_stay() {
    let mut bench = coded_combo(&[2, 2, 2]);
    for (number, [first, second]) in ["a1", "b1", "c1", "a2", "b2", "c2"].into_iter().array_combinations().enumerate() {
        if first[..1] != second[..1] {
            import(&mut bench, &number.to_string(), &[(first, 0), (second, 1)]);
        }
    }
    bench.kill(&["a2"]);
    bench.run(60, &["a2"]);
    assert!(bench.move_ids.len() < 60, "{} moves", bench.move_ids.len());
    assert_eq!(bench.pool(POOL).degraded_objects, bench.pool(POOL).lost_objects);
}
