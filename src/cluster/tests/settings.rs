//! The pause, the throttle and the window, and what each leaves alone.

use super::bench::{Bench, Copies, strings};
use crate::{cluster::Error, proto::*};

const GIB: u64 = 1 << 30;

fn pause(cancel: bool) -> ConfigureMovesRequest {
    ConfigureMovesRequest { paused: Some(true), cancel, ..Default::default() }
}

fn reasons(bench: &Bench) -> Vec<MoveReason> {
    let under_way = bench.moves().into_iter().filter(|entry| !entry.placement.as_ref().unwrap().incoming.is_empty());
    itertools::Itertools::unique(under_way.map(|entry| entry.reason())).collect()
}

#[test]
fn a_node_that_dies_during_a_pause_is_primary_of_nothing_and_evening_waits_for_the_resume() {
    let mut bench = Bench::new(&[4; 3], 1_200);
    bench.configure(pause(false));
    bench.run(21, &["a1"]);
    assert_eq!(bench.describe("a1").primaries, 0);
    bench.run(30, &[]);
    assert_eq!(bench.describe("a1").primaries, 0);

    bench.rule = |_, _| Copies::Hang;
    bench.add(&strings(&["b5"]));
    bench.configure(ConfigureMovesRequest { paused: Some(false), ..Default::default() });
    bench.run(10, &[]);
    assert!(!bench.moves().is_empty() && bench.describe("a1").primaries > 80, "evening does not wait for copies");
}

#[test]
fn a_node_that_drains_during_a_pause_keeps_its_primaries_until_the_resume() {
    let mut bench = Bench::new(&[4; 3], 1_200);
    bench.rule = |_, _| Copies::Hang;
    bench.configure(pause(false));
    let primaries = bench.describe("a1").primaries;
    bench.drain("a1");
    bench.run(5, &[]);
    assert!(primaries > 0 && bench.describe("a1").primaries == primaries);

    bench.configure(ConfigureMovesRequest { paused: Some(false), ..Default::default() });
    bench.run(1, &[]);
    assert_eq!(bench.describe("a1").primaries, 0);
}

#[test]
fn a_further_replica_obeys_the_throttle_also_after_a_restart_and_a_repair_meanwhile_does_not() {
    let mut bench = Bench::new(&[3; 4], 0);
    for number in 0..600 {
        let request = AssignCopysetRequest { object: number.to_string(), size_bytes: GIB, ..Default::default() };
        bench.cluster.assign(&request).unwrap();
    }
    bench.run(30, &[]);
    bench.issued.clear();
    bench.configure(ConfigureMovesRequest { bytes_per_second: Some(GIB), ..Default::default() });
    bench.update_pool(PoolSpec { replicas: 4, quorum: 0, ..bench.pool("default").spec.unwrap() });
    bench.run(7, &[]);
    bench.take_over(bench.reloaded());
    bench.run(7, &[]);
    assert!((10..=16).contains(&bench.issued.len()), "{}", bench.issued.len());
    assert_eq!(
        (reasons(&bench), bench.waits(MoveReason::AddReplica)),
        (vec![MoveReason::AddReplica], strings(&["THROTTLE"]))
    );

    bench.kill(&["a1"]);
    bench.run(40, &["a1"]);
    let live = |placement: &Placement| placement.nodes.iter().filter(|id| *id != "a1").count();
    assert!(bench.placements("").iter().all(|placement| live(placement) >= 3));
}

#[test]
fn planned_moves_start_only_in_the_window_and_repairs_at_any_time() {
    // The bench's clock starts at 22:13:20 UTC.
    let mut bench = Bench::new(&[4; 3], 300);
    bench.configure(ConfigureMovesRequest { window: Some("23:20-06:00 Europe/Berlin".into()), ..Default::default() });
    bench.drain("a1");
    bench.kill(&["b1"]);
    bench.take_over(bench.reloaded());
    bench.run(300, &["b1"]);
    assert!(bench.issued.values().all(|entry| entry.reason() == MoveReason::Repair));
    assert_eq!((bench.pool("default").degraded_objects, bench.waits(MoveReason::Drain)), (0, strings(&["WINDOW"])));
    assert_eq!(bench.describe("a1").waiting_for, "the window 23:20-06:00 Europe/Berlin to open");
    bench.run(120, &["b1"]);
    assert_eq!(bench.node("a1").1, NodeState::Drained);
}

#[test]
fn a_cancel_withdraws_planned_moves_and_no_repair_and_they_start_again_on_resume() {
    let mut bench = Bench::new(&[4; 3], 600);
    bench.rule = |_, _| Copies::Hang;
    bench.add(&strings(&["a5"]));
    bench.run(3, &[]);
    let object = bench.placements("").into_iter().find(|placement| placement.incoming.is_empty()).unwrap();
    let node_id = object.nodes.iter().find(|id| id.starts_with('b')).unwrap().clone();
    bench
        .cluster
        .report_lost(&ReportLostReplicasRequest { node_id, objects: vec![object.object], pool: String::new() })
        .unwrap();
    bench.run(1, &[]);

    let running = ConfigureMovesRequest { cancel: true, ..Default::default() };
    assert!(matches!(bench.cluster.configure_moves(&running, bench.context()), Err(Error::Invalid { .. })));
    let dry_run = Some(ChangeOptions { dry_run: true, ..Default::default() });
    let previewed = bench.configure(ConfigureMovesRequest { options: dry_run, ..pause(true) }).cancelled_copies;
    assert_eq!((previewed, bench.describe("a5").incoming), (4, 4));
    assert_eq!(bench.configure(pause(true)).cancelled_copies, 4);
    bench.take_over(bench.reloaded());
    bench.run(3, &[]);
    assert_eq!((reasons(&bench), bench.waits(MoveReason::Rebalance)), (vec![MoveReason::Repair], strings(&["PAUSED"])));

    bench.rule = |_, _| Copies::Work;
    assert!(
        !bench
            .configure(ConfigureMovesRequest { paused: Some(false), ..Default::default() })
            .settings
            .unwrap()
            .cancelled
    );
    bench.run(60, &[]);
    assert!(bench.cluster.status().settled && bench.describe("a5").load_over_share > 0.94);
}

#[test]
fn each_waiting_repair_says_what_for() {
    let mut bench = Bench::new(&[2; 3], 100);
    bench.rule = |_, _| Copies::Hang;
    bench.run(21, &["a1"]);
    assert_eq!(bench.cluster.status().waiting[0].waits_for, "node \"a1\" to come back or go out");
    bench.kill(&["a1"]);
    bench.run(1, &["a1"]);
    assert_eq!(bench.cluster.status().waiting[0].waits_for, "a free place on node \"a2\"");
    let listed = bench.cluster.list_moves(&ListMovesRequest::default()).unwrap();
    assert_eq!(listed.waiting, bench.cluster.status().waiting);

    let full = HeartbeatRequest { node_id: "a2".into(), capacity_bytes: 100, used_bytes: 99, ..Default::default() };
    bench.cluster.heartbeat(&full, bench.now).unwrap();
    bench.pass(0);
    assert_eq!(bench.cluster.status().waiting[0].waits_for, "room in zone a: \"a2\" is nearly full");
}

fn with_large_object_on_dead_a1(zones: &[usize]) -> Bench {
    let mut bench = Bench::new(zones, 0);
    let request = AssignCopysetRequest {
        object: "large".into(),
        size_bytes: GIB,
        preferred_node: "a1".into(),
        ..Default::default()
    };
    bench.cluster.assign(&request).unwrap();
    bench.kill(&["a1"]);
    bench
}

#[test]
fn a_copy_goes_to_no_disk_that_is_too_small_for_it() {
    let mut bench = with_large_object_on_dead_a1(&[3, 1, 1]);
    for (id, capacity_bytes) in [("a2", GIB / 2), ("a3", 8 * GIB)] {
        bench
            .cluster
            .heartbeat(&HeartbeatRequest { node_id: id.into(), capacity_bytes, ..Default::default() }, bench.now)
            .unwrap();
    }
    bench.pass(0);
    assert_eq!(bench.placements("")[0].incoming, ["a3"]);
}

#[test]
fn a_repair_says_so_if_its_only_target_is_too_small_and_goes_on_once_that_has_room() {
    let mut bench = with_large_object_on_dead_a1(&[2, 1, 1]);
    let small = HeartbeatRequest { node_id: "a2".into(), capacity_bytes: GIB / 2, ..Default::default() };
    bench.cluster.heartbeat(&small, bench.now).unwrap();
    bench.pass(0);
    assert_eq!(bench.cluster.status().waiting[0].waits_for, "room in zone a: \"a2\" has too little for an object");
    bench.run(40, &["a1"]);
    assert_eq!(bench.pool("default").degraded_objects, 0);
}
