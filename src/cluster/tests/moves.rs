//! Copies that fail, hang or wait, one by one.

use super::bench::{Bench, Copies, strings};
use crate::{cluster::Order, proto::*};

/// One object on a1 alone, whose copies to b1 and c1 are under way.
fn two_copies(zones: &[usize]) -> (Bench, Placement) {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    for id in ["b1", "c1"] {
        let request = ReportLostReplicasRequest { node_id: id.into(), objects: strings(&["0"]), ..Default::default() };
        bench.cluster.report_lost(&request).unwrap();
    }
    bench.pass(0);
    let others = ('a'..).zip(zones).flat_map(|(zone, &size)| (2..=size).map(move |n| format!("{zone}{n}")));
    Some(others.collect::<Vec<_>>()).filter(|ids| !ids.is_empty()).into_iter().for_each(|ids| bench.add(&ids));
    let placement = bench.placements("").remove(0);
    assert_eq!(placement.incoming, ["b1", "c1"]);
    (bench, placement)
}

fn states(bench: &Bench) -> Vec<CopyState> {
    bench.moves()[0].copies.iter().map(ReplicaCopy::state).collect()
}

#[test]
fn one_targets_failure_does_not_undo_anothers_copy() {
    let (mut bench, issued) = two_copies(&[]);
    bench.report("b1", &issued, "bad cable");
    assert_eq!(states(&bench), [CopyState::Failed, CopyState::Issued]);
    assert_eq!(bench.placements("")[0].move_id, issued.move_id, "a new id would make c1 start over");
    assert!(bench.report("c1", &issued, ""));
    assert_eq!(bench.placements("")[0].nodes, ["a1", "c1"]);
    bench.run(3, &[]);
    assert_eq!(bench.pool("default").degraded_objects, 0);
}

#[test]
fn no_node_is_told_to_copy_twice_under_one_move_id() {
    let (mut bench, issued) = two_copies(&[]);
    bench.report("b1", &issued, "bad cable");
    bench.copies.insert("c1".into(), Copies::Hang);
    bench.run(30, &[]);
    assert_eq!(states(&bench), [CopyState::Waiting, CopyState::Issued]);
    assert!(!bench.report("b1", &issued, ""), "a late report of the first try passed for a copy");

    bench.report("c1", &issued, "");
    bench.pass(0);
    let again = bench.placements("").remove(0);
    assert!(again.incoming == ["b1"] && again.move_id > issued.move_id, "{again:?}");
}

#[test]
fn a_repair_does_not_wait_for_its_other_copy_when_another_node_could_take_this_one() {
    let (mut bench, _) = two_copies(&[1, 2, 1]);
    bench.copies.extend([("b1".into(), Copies::Fail), ("c1".into(), Copies::Hang)]);
    bench.run(5, &[]);
    assert_eq!(bench.placements("")[0].nodes, ["a1", "b2"]);
}

#[test]
fn the_backoff_doubles_up_to_five_minutes() {
    let mut bench = Bench::new(&[2, 1, 1], 1);
    let holder = bench.placements("")[0].nodes.iter().find(|id| id.starts_with('a')).unwrap().clone();
    bench.drain(&holder);
    let mut waits = Vec::new();
    for _ in 0..12 {
        let failed_at = bench.now;
        bench.copies = bench.ids.iter().map(|id| (id.clone(), Copies::Hang)).collect();
        while bench.placements("")[0].incoming.is_empty() {
            bench.run(1, &[]);
        }
        waits.push((bench.now - failed_at) / 1_000);
        let issued = bench.placements("").remove(0);
        bench.report(&issued.incoming[0], &issued, "bad sector");
    }
    assert_eq!(waits[1..], [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300]);
    assert!(!bench.has_problem("NODES_FAILING_COPIES"), "one bad object says nothing of its target");
}

#[test]
fn a_repair_leaves_a_target_that_fails_or_hangs_whichever_node_that_is() {
    for (copies, seconds) in [(Copies::Fail, 15), (Copies::Hang, 620)] {
        for (bad, objects) in ["a2", "a3", "a4"].into_iter().flat_map(|bad| [(bad, 4), (bad, 100)]) {
            let mut bench = Bench::new(&[4, 4, 4], objects);
            bench.copies.insert(bad.into(), copies);
            bench.kill(&["a1"]);
            bench.run(seconds, &["a1"]);
            assert_eq!(bench.pool("default").degraded_objects, 0, "{bad} {copies:?} {objects}");
            assert_eq!(bench.describe("a1").replicas, 0, "{bad} {copies:?} {objects}: {:?}", bench.moves());
        }
    }
}

#[test]
fn a_failing_node_gets_no_data_until_a_trial_copy_works() {
    let mut bench = Bench::new(&[4, 4, 4], 300);
    bench.copies.extend(["a2", "a3", "a4"].map(|id| (id.into(), Copies::Fail)));
    bench.kill(&["a1"]);
    bench.run(1, &["a1"]);
    let bad = bench.moves().remove(0).placement.unwrap().incoming.into_iter().find(|id| id.starts_with('a')).unwrap();
    bench.copies.retain(|id, _| *id == bad);
    bench.run(100, &["a1"]);
    let held = bench.describe(&bad).replicas;
    bench.fill("", 400);
    assert!(bench.describe(&bad).failing_copies && bench.has_problem("NODES_FAILING_COPIES"));
    assert_eq!(bench.describe(&bad).replicas, held);

    bench.take_over(bench.reloaded());
    assert!(bench.describe(&bad).failing_copies, "a restart is no proof that it works");
    bench.copies.clear();
    bench.run(120, &["a1"]);
    assert!(!bench.describe(&bad).failing_copies && bench.cluster.status().settled);
}

#[test]
fn a_pool_that_cannot_do_without_a_failing_node_still_takes_objects() {
    let mut bench = Bench::new(&[1, 1, 1], 10);
    bench.copies.insert("a1".into(), Copies::Fail);
    bench.mount("a1", "new");
    bench.run(10, &[]);
    assert!(bench.describe("a1").failing_copies);
    bench.fill("", 11);
    bench.copies.clear();
    bench.run(70, &[]);
    assert_eq!(bench.problems(), [""; 0]);
}

#[test]
fn timeouts_do_not_count_against_a_node_that_has_never_sent_a_heartbeat() {
    let mut bench = Bench::unmonitored(&[1, 1, 1], 40);
    bench.declare(&strings(&["a2"]));
    bench.run(700, &["a1", "a2", "b1", "c1"]);
    assert!(bench.has_problem("MOVE_FAILING") && !bench.describe("a2").failing_copies);
}

#[test]
fn a_repair_goes_outside_the_layout_when_every_copyset_has_a_node_that_is_away() {
    let mut bench = Bench::new(&[3, 1, 1, 1], 0);
    let (failure_domain, strategy) = ("zone".into(), Some(pool_spec::Strategy::Partition(PartitionStrategy {})));
    bench.create_pool(PoolSpec {
        name: "wide".into(),
        replicas: 4,
        quorum: 1,
        failure_domain,
        strategy,
        ..Default::default()
    });
    bench.fill("wide", 30);
    bench.run(30, &[]);
    bench.grant("b1", 10_000, false);
    bench.grant("a2", 10_000, false);
    bench.kill(&["a1"]);
    bench.run(30, &["a1"]);
    assert_eq!((bench.pool("wide").degraded_objects, bench.describe("a1").replicas), (0, 0));

    let request = EndMaintenanceRequest { node_ids: strings(&["a2", "b1"]), options: None };
    bench.cluster.end_maintenance(&request, bench.context()).unwrap();
    bench.run(60, &["a1"]);
    assert!(bench.cluster.status().settled);
}

#[test]
fn a_repair_is_retried_while_thousands_of_another_pools_failed_moves_wait() {
    let mut bench = Bench::new(&[1, 1, 1], 2_300);
    let node_selector = [("zone".into(), "d".into())].into();
    bench.add(&strings(&["a2", "d1", "d2"]));
    bench.create_pool(PoolSpec { name: "other".into(), replicas: 2, node_selector, ..Default::default() });
    bench.fill("other", 1);
    let request = ConfigureMovesRequest { per_node: Some(10_000), ..Default::default() };
    bench.cluster.configure_moves(&request, bench.context()).unwrap();
    bench.drain("a1");
    bench.pass(0);
    for placement in bench.moves().into_iter().filter_map(|entry| entry.placement) {
        placement.incoming.iter().for_each(|id| _ = bench.report(id, &placement, "bad cable"));
    }
    bench.grant("a2", 10_000, false);
    assert!(bench.moves().iter().filter(|entry| entry.failures > 0).count() > 2_000);

    let request = ReportLostReplicasRequest { node_id: "d1".into(), pool: "other".into(), objects: strings(&["0"]) };
    bench.run(70, &[]);
    bench.cluster.report_lost(&request).unwrap();
    bench.pass(0);
    let issued = bench.placements("other").remove(0);
    assert!(bench.report("d1", &issued, "hiccup"));
    bench.run(2, &[]);
    assert_eq!(bench.pool("other").degraded_objects, 0);
}

#[test]
fn a_copy_with_no_live_source_is_neither_withdrawn_nor_timed_out() {
    let (mut bench, issued) = two_copies(&[]);
    bench.copies.extend(["b1", "c1"].map(|id| (id.into(), Copies::Hang)));
    bench.run(2_000, &["a1"]);
    assert!(bench.report("b1", &issued, ""));
}

#[test]
fn a_copy_that_ends_just_after_its_target_changed_zone_displaces_no_holder() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    bench.add(&strings(&["a2"]));
    bench.drain("a1");
    bench.pass(0);
    let moving = bench.placements("").remove(0);
    assert_eq!(moving.incoming, ["a2"]);
    let moved = NodeSpec { id: "a2".into(), labels: [("zone".into(), "b".into())].into(), ..Default::default() };
    let nodes =
        vec![moved, NodeSpec { id: "a3".into(), labels: [("zone".into(), "a".into())].into(), ..Default::default() }];
    bench.order(Order::Add(AddNodesRequest { nodes, ..Default::default() })).unwrap();
    bench.report("a2", &moving, "");
    assert!(bench.placements("")[0].nodes.contains(&"a1".to_owned()));
}
