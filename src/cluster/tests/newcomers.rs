//! Nodes that are not what they were declared to be: never started, or two under one name.

use super::bench::{Bench, strings};
use crate::{
    cluster::{Error, Order},
    proto::*,
};

#[test]
fn a_node_that_never_starts_gets_no_data_and_is_named_and_is_filled_once_it_does() {
    let mut bench = Bench::new(&[1; 3], 100);
    bench.declare(&strings(&["a2"]));
    bench.fill("", 150);
    bench.take_over(bench.reloaded());
    bench.run(700, &["a2"]);
    bench.fill("", 200);
    assert_eq!((bench.describe("a2").replicas, bench.issued.len()), (0, 0));
    assert!(bench.summaries("NODES_NOT_STARTED").contains("\"a2\""));
    bench.run(60, &[]);
    assert!(bench.describe("a2").load_over_share > 0.94 && bench.problems().is_empty());
}

#[test]
fn so_it_is_for_one_that_was_added_before_any_node_had_started_and_not_where_no_node_sends_heartbeats() {
    let mut bench = Bench::new(&[1; 3], 0);
    bench.run(30, &["a1", "b1", "c1"]);
    bench.declare(&strings(&["a2", "b2"]));
    bench.run(30, &["a1", "b1", "c1", "a2", "b2"]);
    assert!(!bench.has_problem("NODES_NOT_STARTED"));
    bench.run(30, &["a2"]);
    bench.fill("", 50);
    assert!(bench.describe("a2").replicas == 0 && bench.describe("b2").replicas > 0);
}

#[test]
fn a_preview_counts_on_a_newcomer_to_start() {
    let mut bench = Bench::new(&[1; 3], 100);
    let nodes = vec![NodeSpec { id: "a2".into(), labels: [("zone".into(), "a".into())].into(), ..Default::default() }];
    let options = Some(ChangeOptions { dry_run: true, ..Default::default() });
    let impact = bench.order(Order::Add(AddNodesRequest { nodes, options, ..Default::default() })).unwrap().complete();
    assert!(impact.forecast && (47..=50).contains(&impact.replicas_to_move), "{impact:?}");
}

#[test]
fn a_preview_counts_the_copies_of_a_pool_that_is_only_mirrored() {
    let mut bench = Bench::new(&[4; 3], 120);
    bench.update_pool(PoolSpec { mirror_only: true, ..bench.pool("default").spec.unwrap() });
    let options = Some(ChangeOptions { dry_run: true, ..Default::default() });
    let held = bench.describe("a1").replicas;
    let impact =
        bench.order(Order::Drain(DrainNodesRequest { node_ids: strings(&["a1"]), options })).unwrap().complete();
    assert!(held > 0 && impact.replicas_to_move >= held, "{impact:?}");
}

#[test]
fn a_change_works_out_its_whole_cost_only_if_the_caller_asks() {
    for forecast in [false, true] {
        let mut bench = Bench::new(&[2; 3], 100);
        let objects = vec![ImportedObject { object: "x".into(), nodes: strings(&["a1"]), ..Default::default() }];
        let options = Some(ChangeOptions { forecast, ..Default::default() });
        let request = ImportPlacementsRequest { objects, options, ..Default::default() };
        let (_, cost) = bench.cluster.import(&request, bench.context()).unwrap();
        assert_eq!(cost.is_complete(), !forecast);
        let impact = cost.complete();
        assert_eq!((impact.forecast, impact.replicas_to_move), (forecast, if forecast { 2 } else { 0 }));
    }
}

#[test]
fn a_drain_waits_for_the_node_that_replaces_it_for_as_long_as_a_node_may_be_down() {
    for starts in [true, false] {
        let mut bench = Bench::new(&[4; 3], 400);
        let nodes =
            vec![NodeSpec { id: "a5".into(), labels: [("zone".into(), "a".into())].into(), ..Default::default() }];
        bench.order(Order::Add(AddNodesRequest { nodes, replace_node_id: "a1".into(), options: None })).unwrap();
        bench.ids.push("a5".into());
        bench.run(300, &["a5"]);
        assert!(bench.issued.is_empty());
        assert_eq!(bench.describe("a1").waiting_for, "the first heartbeat of node \"a5\"");
        bench.run(450, if starts { &[] } else { &["a5"] });
        assert_eq!(bench.node("a1").1, NodeState::Drained);
        assert!(bench.issued.keys().all(|(_, target)| (target == "a5") == starts));
    }
}

#[test]
fn of_two_machines_under_one_id_one_is_turned_away_until_the_other_stops() {
    let mut bench = Bench::new(&[2; 3], 200);
    let rival = HeartbeatRequest { node_id: "a1".into(), storage_id: "rival".into(), ..Default::default() };
    bench.cluster.heartbeat(&rival, bench.now).unwrap();
    bench.run(10, &[]);
    let revision = bench.cluster.revision();
    for _ in 0..100 {
        assert!(matches!(bench.cluster.heartbeat(&rival, bench.now), Err(Error::DuplicateNode(_))));
        bench.run(5, &[]);
    }
    assert_eq!(bench.cluster.revision(), revision);
    let summary = bench.summaries("DUPLICATE_NODE");
    assert!(["\"a1\"", "\"first\"", "\"rival\""].iter().all(|name| summary.contains(name)), "{summary}");

    bench.run(21, &["a1"]);
    bench.cluster.heartbeat(&rival, bench.now).unwrap();
    assert!(!bench.has_problem("DUPLICATE_NODE"));
}

#[test]
fn two_nodes_with_one_address_are_named_unless_they_are_disks_of_one_host() {
    for (hosts, is_named) in [(["", ""], true), (["h1", "h2"], true), (["h1", "h1"], false)] {
        let mut bench = Bench::new(&[2; 3], 0);
        let at_one_address = |(id, host): (&str, &str)| {
            let mut spec = NodeSpec { address: "10.0.0.1:7000".into(), ..bench.describe(id).spec.unwrap() };
            spec.labels.extend((!host.is_empty()).then(|| ("host".into(), host.into())));
            spec
        };
        let nodes = ["a1", "a2"].into_iter().zip(hosts).map(at_one_address).collect();
        bench.order(Order::Add(AddNodesRequest { nodes, ..Default::default() })).unwrap();
        assert_eq!(bench.summaries("DUPLICATE_ADDRESS").contains("\"a1\", \"a2\" have one address"), is_named);
    }
}
