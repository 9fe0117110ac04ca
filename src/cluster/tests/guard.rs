//! What the mass-failure guard holds, and what is repaired without waiting.

use super::bench::{Bench, Copies, placement, strings};
use crate::{cluster::Order, proto::*};

/// Each letter is a host, and the pool "hosts" has one replica to a host.
fn hosts(disks: &[usize], replicas: u32) -> Bench {
    let mut bench = Bench::new(disks, 0);
    bench.label(|id| vec![("zone", "one".into()), ("host", id[..1].into())]);
    bench.create_pool(PoolSpec { name: "hosts".into(), replicas, failure_domain: "host".into(), ..Default::default() });
    bench.fill("hosts", 300);
    bench.run(10, &[]);
    bench
}

fn pool_on(bench: &mut Bench, name: &str, selector: (&str, &str), objects: usize) {
    let node_selector = [(selector.0.into(), selector.1.into())].into();
    bench.create_pool(PoolSpec { name: name.into(), node_selector, ..Default::default() });
    bench.fill(name, objects);
}

#[test]
fn a_dead_host_is_repaired_unless_its_pool_cannot_do_without_it() {
    for (count, replicas, is_held) in [(10, 3, false), (3, 2, false), (3, 3, true)] {
        let mut bench = hosts(&vec![3; count], replicas);
        bench.run(590, &["a1", "a2", "a3"]);
        assert!(bench.issued.values().all(|entry| entry.reason() != MoveReason::Repair));
        bench.run(100, &["a1", "a2", "a3"]);
        assert_eq!(bench.pool("hosts").degraded_objects > 0, is_held, "{count} hosts");
        assert_eq!(bench.summaries("MASS_FAILURE").contains("cannot do without host a"), is_held);
        assert_eq!(bench.has_problem("MASS_FAILURE"), is_held);
    }
}

#[test]
fn a_whole_rack_is_held_even_where_the_rule_is_the_host_and_a_rack_of_its_name_elsewhere_is_not() {
    let mut bench = hosts(&[2; 12], 3);
    bench.label(|id| {
        let host = id.as_bytes()[0] - b'a';
        vec![("zone", format!("z{}", host / 6)), ("rack", format!("r{}", host % 6 / 2))]
    });
    bench.run(700, &["a1", "a2", "b1", "b2", "g1"]);
    assert_eq!(
        bench.summaries("MASS_FAILURE"),
        "every node of rack r0 is silent, so the guard keeps them from going out\n"
    );
    assert_eq!((bench.node("a1").1, bench.node("g1").1), (NodeState::Active, NodeState::Out));
}

#[test]
fn the_guard_names_the_zone_that_it_holds_and_a_node_elsewhere_is_repaired() {
    let mut bench = Bench::new(&[4; 6], 600);
    bench.run(700, &["d1", "d2", "d3", "d4", "a1"]);
    assert!(bench.summaries("MASS_FAILURE").contains("zone d"));
    assert_eq!((bench.describe("a1").replicas, bench.node("d1").1), (0, NodeState::Active));
    assert!(bench.describe("d1").replicas > 60);
    assert_eq!(bench.waits(MoveReason::Repair), ["GUARD"]);
}

#[test]
fn a_small_pools_guard_stops_no_repair_in_a_large_one_even_of_a_node_that_they_share() {
    for is_shared in [false, true] {
        let mut bench = Bench::new(&[11; 3], 0);
        bench.label(|id| {
            let is_small = &id[1..] == "1";
            vec![("small", is_small.to_string()), ("large", (is_shared || !is_small).to_string())]
        });
        pool_on(&mut bench, "small", ("small", "true"), 30);
        pool_on(&mut bench, "large", ("large", "true"), 600);
        bench.run(60, &[]);
        bench.run(700, &["a1", "b2"]);
        assert!(bench.summaries("MASS_FAILURE").contains("\"small\" cannot do without"));
        assert_eq!((bench.pool("large").degraded_objects, bench.pool("small").degraded_objects), (0, 30));
        assert_eq!(bench.node("a1").1, NodeState::Active);
    }
}

#[test]
fn a_combo_pool_keeps_the_replica_that_stands_in_for_a_node_which_another_pool_holds() {
    let mut bench = Bench::new(&[5; 3], 0);
    bench.label(|id| vec![("small", (&id[1..] == "1").to_string())]);
    pool_on(&mut bench, "small", ("small", "true"), 30);
    let combo = ComboStrategy { fatal_replicas: 3, projected_objects: 100, projected_failures: 3 };
    let strategy = Some(pool_spec::Strategy::Combo(combo));
    bench.create_pool(PoolSpec { name: "combo".into(), failure_domain: "zone".into(), strategy, ..Default::default() });
    bench.fill("combo", 100);
    bench.run(60, &[]);
    bench.run(700, &["a1"]);
    let issued = bench.issued.len();
    bench.run(60, &["a1"]);
    assert!(issued > 0 && bench.has_problem("MASS_FAILURE"));
    assert_eq!((bench.pool("combo").degraded_objects, bench.issued.len()), (0, issued));
}

#[test]
fn no_rebalancing_starts_under_the_guard_and_it_goes_on_afterwards() {
    let mut bench = Bench::new(&[3; 4], 3_000);
    bench.configure(ConfigureMovesRequest { per_node: Some(1), ..Default::default() });
    bench.add(&strings(&["a4", "b4"]));
    let zone = ["d1", "d2", "d3"];
    bench.run(21, &zone);
    assert!(bench.has_problem("MASS_FAILURE") && bench.describe("a4").replicas < 100);
    let started = bench.issued.len();
    bench.run(700, &zone);
    assert_eq!((bench.issued.len(), bench.waits(MoveReason::Rebalance)), (started, strings(&["GUARD"])));
    bench.run(900, &[]);
    assert!(bench.describe("a4").load_over_share > 0.94);
}

#[test]
fn an_object_on_its_last_copy_is_repaired_as_soon_as_its_holders_are_down() {
    for erasure in [None, Some(Erasure { data_shards: 2, parity_shards: 2 })] {
        let mut bench = Bench::new(&[4; 4], 0);
        bench.create_pool(PoolSpec { name: "p".into(), failure_domain: "zone".into(), erasure, ..Default::default() });
        bench.fill("p", 400);
        bench.run(10, &[]);
        let holders = bench.placements("p").remove(0).nodes;
        let down = [holders[0].as_str(), holders[1].as_str()];
        let count_on = |bench: &Bench, how_many| {
            let held = |placement: &Placement| down.iter().filter(|&&id| placement.nodes.contains(&id.into())).count();
            bench.placements("p").iter().filter(|placement| held(placement) == how_many).count()
        };
        let (with_one, with_both) = (count_on(&bench, 1), count_on(&bench, 2));
        bench.run(60, &down);
        assert_eq!(bench.node(down[0]), (NodeHealth::Down, NodeState::Active));
        assert_eq!((count_on(&bench, 2), count_on(&bench, 1)), (0, with_one), "only those with both are repaired");
        assert_eq!((bench.pool("p").degraded_objects, bench.issued.len()), (with_one as u64, 2 * with_both));
    }
}

#[test]
fn the_repair_of_a_last_copy_is_called_off_when_its_holders_return() {
    let mut bench = Bench::new(&[4; 3], 200);
    let before = bench.placements("");
    bench.rule = |_, _| Copies::Hang;
    bench.run(25, &[&before[0].nodes[0], &before[0].nodes[1]]);
    assert!(bench.moves().iter().any(|entry| placement(entry).object == "0"));
    bench.run(2, &[]);
    assert_eq!(bench.moves(), []);
}

#[test]
fn a_rolling_restart_under_grants_copies_nothing_even_two_holders_at_a_time() {
    let mut bench = Bench::new(&[4; 3], 0);
    bench.update_pool(PoolSpec { quorum: 1, ..bench.pool("default").spec.unwrap() });
    bench.fill("", 300);
    bench.run(30, &[]);
    bench.issued.clear();
    for first in 0..12 {
        let pair = [bench.ids[first].clone(), bench.ids[(first + 4) % 12].clone()];
        for id in &pair {
            bench.grant(id, 1_800, true);
        }
        bench.run(60, &[&pair[0], &pair[1]]);
        assert_eq!(bench.node(&pair[0]).0, NodeHealth::Down);
        bench.run(5, &[]);
    }
    assert_eq!(bench.issued.len(), 0);
}

#[test]
fn nodes_that_fail_together_and_are_found_down_seconds_apart_set_off_no_repair() {
    let mut bench = Bench::new(&[4; 3], 300);
    bench.run(4, &["a1", "b1"]);
    bench.run(100, &["a1", "b1", "a2", "b2"]);
    assert!(bench.has_problem("MASS_FAILURE") && bench.issued.is_empty());
    bench.order(Order::MarkOut(MarkOutRequest::default())).unwrap();
    bench.run(100, &["a1", "b1", "a2", "b2"]);
    assert_eq!(bench.pool("default").degraded_objects, 0);
}
