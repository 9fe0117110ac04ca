//! The liveness rules to the second.

use super::bench::Bench;
use crate::{
    cluster::{Order, Settings},
    proto::*,
};

const UP: (NodeHealth, NodeState) = (NodeHealth::Up, NodeState::Active);
const DOWN: (NodeHealth, NodeState) = (NodeHealth::Down, NodeState::Active);
const OUT: (NodeHealth, NodeState) = (NodeHealth::Down, NodeState::Out);

#[test]
fn a_node_is_down_after_twenty_seconds_and_out_after_ten_minutes() {
    let mut bench = Bench::new(&[2, 2, 2], 30);
    for (seconds, expected) in [(18, UP), (1, DOWN), (579, DOWN), (1, OUT)] {
        assert_eq!(bench.move_ids.len(), 0);
        bench.run(seconds, &["a1"]);
        assert_eq!(bench.node("a1"), expected);
    }
}

#[test]
fn heartbeats_write_nothing() {
    let mut bench = Bench::new(&[2, 2, 2], 30);
    let revision = bench.cluster.revision();
    bench.run(100, &[]);
    assert_eq!(bench.cluster.revision(), revision);
}

#[test]
fn a_restart_or_a_pause_counts_against_no_node() {
    let mut bench = Bench::new(&[2, 2, 2], 30);
    bench.run(590, &["a1"]);
    bench.now += 3_600_000;
    bench.pass(0);
    assert_eq!((bench.node("a1"), bench.node("a2")), (DOWN, UP));

    bench.now += 3_600_000;
    bench.cluster.take_charge(Settings::default(), "", 2, bench.now).unwrap();
    bench.run(19, &["a1", "a2"]);
    assert_eq!((bench.node("a1"), bench.node("a2")), (DOWN, UP));
}

#[test]
fn the_guard_holds_over_a_quarter_or_a_whole_domain_and_no_less() {
    for (zones, silent, held) in [
        (&[4, 4, 4][..], &["a1", "b1", "c1"][..], false),
        (&[4, 4, 4], &["a1", "a2", "b1", "c1"], true),
        (&[2, 4, 4, 4], &["a1", "a2"], true),
        (&[1, 4, 4], &["a1"], true),
        (&[1, 1, 1, 1, 1], &["a1"], false),
    ] {
        let mut bench = Bench::new(zones, 30);
        bench.run(700, silent);
        assert_eq!(bench.node("a1"), if held { DOWN } else { OUT }, "{zones:?} {silent:?}");
        assert_eq!((bench.problems().contains(&"MASS_FAILURE".into()), bench.move_ids.is_empty()), (held, held));
    }
}

#[test]
fn the_last_nodes_back_from_a_mass_failure_get_their_full_time() {
    let mut bench = Bench::new(&[4, 4, 4], 60);
    bench.run(3_000, &["a1", "a2", "b1", "b2", "c1", "c2"]);
    bench.run(590, &["a1"]);
    assert_eq!((bench.node("a1"), bench.move_ids.len()), (DOWN, 0));
    bench.run(20, &["a1"]);
    assert_eq!(bench.node("a1"), OUT);
}

#[test]
fn a_drain_ends_and_no_move_restarts_while_its_nodes_flap() {
    let mut bench = Bench::new(&[2, 2, 2], 600);
    bench.drain("a1");
    for _ in 0..8 {
        bench.run(25, &["a1", "b1"]);
        bench.run(5, &[]);
    }
    assert_eq!(bench.node("a1").1, NodeState::Drained);
    assert_eq!(bench.move_ids, bench.reported, "a move was withdrawn");
}

#[test]
fn a_flapping_node_gets_no_new_objects_until_it_stays_up() {
    let mut bench = Bench::new(&[2, 2, 2], 0);
    let takes_objects = |bench: &mut Bench| {
        let request =
            AssignCopysetRequest { object: bench.now.to_string(), preferred_node: "a1".into(), ..Default::default() };
        bench.cluster.assign(&request).unwrap().addresses().contains_key("a1")
    };
    for expected in [true, true, false] {
        bench.run(30, &["a1"]);
        bench.run(1, &[]);
        assert_eq!(takes_objects(&mut bench), expected);
    }
    assert_eq!(bench.problems(), ["NODES_FLAPPING"]);
    bench.run(40, &[]);
    assert!(takes_objects(&mut bench));
}

#[test]
fn maintenance_holds_off_repair_for_a_bounded_time() {
    let mut bench = Bench::new(&[2, 2, 2], 30);
    bench.grant("a1", 1_000, false);
    bench.run(999, &["a1"]);
    assert_eq!((bench.node("a1"), bench.move_ids.len()), (DOWN, 0));
    bench.run(2, &["a1"]);
    assert_eq!(bench.node("a1"), OUT);
}

#[test]
fn a_grant_until_back_ends_when_the_node_has_been_down_and_is_up() {
    let mut bench = Bench::new(&[2, 2, 2], 30);
    bench.grant("a1", 1_000, true);
    bench.run(5, &[]);
    assert_eq!(bench.problems(), ["NODES_IN_MAINTENANCE"]);
    bench.run(30, &["a1"]);
    bench.run(1, &[]);
    assert!(bench.problems().is_empty());
}

#[test]
fn the_uptime_history_is_bounded_and_gives_the_availability() {
    let mut bench = Bench::new(&[2, 2, 2], 0);
    for _ in 0..70 {
        bench.run(29, &["a1"]);
        bench.run(21, &[]);
    }
    let history = bench.cluster.list_outages(&ListOutagesRequest::default(), bench.now).unwrap().nodes.remove(0);
    assert_eq!(history.outages.len(), 64);
    assert!(history.outages.iter().all(|outage| outage.end_unix_ms - outage.start_unix_ms == 30_000));
    let expected = -((64.0 * 30.0 + 86.4_f64) / (64.0 * 50.0 + 21.0 + 86_400.0)).log10();
    assert!((bench.cluster.get_node("a1", bench.now).unwrap().availability_nines - expected).abs() < 1e-9);
}

#[test]
fn a_grant_is_not_renewed_for_a_running_node_once_another_holder_has_died() {
    let mut bench = Bench::new(&[1, 1, 1], 3);
    bench.grant("a1", 1_000, false);
    bench.run(30, &["b1"]);
    assert!(!bench.cluster.check_stop(&["a1".into()]).unwrap().ok);
    bench.run(30, &["a1", "b1"]);
    bench.grant("a1", 1_000, false);
}

#[test]
fn under_nested_rules_the_guard_holds_over_a_zone_and_not_over_a_host() {
    for (silent, held) in [(&["a1", "a2"][..], false), (&["a1", "a2", "a3", "a4"], true)] {
        let mut bench = Bench::new(&[4, 8, 8], 0);
        let on_host = |id: &String| {
            let host = format!("{}{}", &id[..1], id[1..].parse::<u8>().unwrap().div_ceil(2));
            let labels = [("zone".into(), id[..1].into()), ("host".into(), host)].into();
            NodeSpec { id: id.clone(), labels, ..Default::default() }
        };
        let request = AddNodesRequest { nodes: bench.ids.iter().map(on_host).collect(), ..Default::default() };
        bench.order(Order::Add(request.clone())).unwrap();
        let at_most = [("zone".into(), 2), ("host".into(), 1)].into();
        bench.create_pool(PoolSpec { name: "nested".into(), at_most, ..Default::default() });
        bench.fill("nested", 60);
        bench.run(10, &[]);
        bench.run(700, silent);
        assert_eq!((bench.node("a1"), bench.has_problem("MASS_FAILURE")), (if held { DOWN } else { OUT }, held));
    }
}
