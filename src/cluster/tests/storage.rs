//! Disks that vanish and return, restored backups, and last copies.

use std::collections::BTreeSet;

use super::bench::{Bench, Copies, strings};
use crate::cluster::Order;
use crate::{cluster::Error, proto::*};

fn named(placements: &[Placement]) -> Vec<BTreeSet<&String>> {
    placements.iter().map(|placement| placement.nodes.iter().chain(&placement.incoming).collect()).collect()
}

fn mount_all(bench: &mut Bench, disk: &str) {
    bench.ids.clone().iter().for_each(|id| bench.mount(id, disk));
    bench.pass(0);
}

#[test]
fn nodes_that_boot_without_their_disks_stay_named_and_count_again_with_them() {
    let mut bench = Bench::new(&[2, 2, 2], 60);
    let before = bench.placements("");
    // Each boot makes up another id, more of them than are remembered.
    for boot in 0..10 {
        mount_all(&mut bench, &format!("empty {boot}"));
        bench.run(30, &[]);
        assert_eq!((named(&bench.placements("")), bench.pool("default").lost_objects), (named(&before), 60));
        assert!(bench.has_problem("MASS_FAILURE") && bench.has_problem("DISKS_REPLACED"));
    }
    bench.take_over(bench.reloaded());
    mount_all(&mut bench, "first");
    bench.run(2, &[]);
    assert_eq!((named(&bench.placements("")), bench.problems(), bench.move_ids.len()), (named(&before), vec![], 0));
}

#[test]
fn the_old_disks_count_again_even_after_all_was_rebuilt_on_the_new_ones() {
    let mut bench = Bench::new(&[1, 1, 1], 8);
    for id in ["a1", "b1", "c1"] {
        bench.mount(id, "root file system");
        bench.run(1, &[]);
        assert!(!bench.has_problem("MASS_FAILURE"), "one new disk is routine");
        bench.run(5, &[]);
        assert_eq!(bench.problems(), [""; 0]);
    }
    mount_all(&mut bench, "first");
    assert_eq!(bench.pool("default").degraded_objects, 0);
}

#[test]
fn a_rebuilt_disk_is_forgotten_after_a_week_and_one_with_last_copies_is_not() {
    for (rebuilt, degraded) in [(&["a1"][..], 8), (&["a1", "b1", "c1"], 0)] {
        let mut bench = Bench::new(&[1, 1, 1], 8);
        for id in rebuilt {
            bench.mount(id, "second");
        }
        bench.run(10, &[]);
        bench.now += 8 * 24 * 3_600_000;
        bench.run(2, &[]);
        for id in rebuilt {
            bench.mount(id, "first");
        }
        assert_eq!(bench.pool("default").degraded_objects, degraded);
    }
}

#[test]
fn a_report_about_the_disk_before_a_change_does_not_count() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    bench.mount("a1", "second");
    bench.pass(0);
    let issued = bench.placements("").remove(0);
    bench.mount("a1", "third");
    assert!(!bench.report("a1", &issued, ""));
    assert_eq!(bench.placements("")[0].unconfirmed, ["a1"]);
}

#[test]
fn an_administrator_lifts_the_guard_over_disks_that_are_gone_for_good() {
    let mut bench = Bench::new(&[2, 2, 2], 10);
    mount_all(&mut bench, "new");
    bench.order(Order::MarkOut(MarkOutRequest::default())).unwrap();
    bench.run(1, &[]);
    assert_eq!(bench.problems(), ["OBJECTS_LOST"]);
}

/// A backup from before every disk was replaced and rebuilt, restored and not yet adopted.
fn restored_with_stale_ids() -> Bench {
    let mut bench = Bench::new(&[2, 2, 2], 30);
    let backup = bench.reloaded();
    for id in bench.ids.clone() {
        bench.mount(&id, "second");
        bench.run(10, &[]);
    }
    bench.take_over(backup.restored(1, bench.context()));
    bench
}

#[test]
fn a_restored_cluster_believes_disks_that_followed_the_old_cluster_and_not_empty_ones() {
    let mut bench = restored_with_stale_ids();
    bench.cluster.adopt_nodes(&AdoptNodesRequest::default(), bench.context()).unwrap();
    for id in ["a2", "b1", "b2", "c1", "c2"] {
        bench.heartbeat(id, "test");
    }
    assert_eq!(bench.pool("default").degraded_objects, 0);
    let held = bench.describe("a1").replicas;
    bench.mount("a1", "empty");
    assert_eq!(bench.pool("default").degraded_objects, held);

    bench.disks.insert("a2".into(), "found in a drawer".into());
    bench.heartbeat("a2", "test");
    assert_eq!(bench.describe("a2").replicas, 0, "only the first heartbeat after a restore is believed");
}

#[test]
fn an_import_into_a_restored_cluster_is_about_the_disks_that_nodes_have_now() {
    let mut bench = restored_with_stale_ids();
    let imported = |placement: Placement| ImportedObject {
        object: placement.object,
        nodes: placement.nodes,
        ..Default::default()
    };
    let objects = bench.placements("").into_iter().map(imported).collect();
    let request = ImportPlacementsRequest { objects, overwrite: true, ..Default::default() };
    bench.cluster.import(&request, bench.context()).unwrap();
    bench.cluster.adopt_nodes(&AdoptNodesRequest::default(), bench.context()).unwrap();
    mount_all(&mut bench, "second");
    assert_eq!(bench.pool("default").degraded_objects, 0);
}

#[test]
fn a_node_that_was_away_keeps_its_old_replica_if_that_has_become_the_last() {
    for (was_back_for, named) in [(0, true), (100, true), (700, false)] {
        let mut bench = Bench::new(&[2, 1, 1], 1);
        let away = bench.placements("")[0].nodes.iter().find(|id| id.starts_with('a')).unwrap().clone();
        bench.kill(&[&away]);
        bench.run(1_000, &[&away]);
        bench.drain(&away);
        bench.run(was_back_for, &[]);
        let holders = bench.placements("").remove(0).nodes;
        assert!(!holders.contains(&away));

        bench.take_over(bench.reloaded());
        for id in &holders {
            bench.mount(id, "new");
        }
        assert_eq!(bench.placements("")[0].unconfirmed.contains(&away), named, "{was_back_for}");
    }
}

#[test]
fn a_damaged_replica_is_kept_while_it_is_the_last_and_is_never_a_source() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    bench.run(30, &["b1", "c1"]);
    let request = ReportLostReplicasRequest { node_id: "a1".into(), objects: strings(&["0"]), ..Default::default() };
    bench.cluster.report_lost(&request).unwrap();
    assert_eq!(bench.placements("")[0].unconfirmed, ["a1"]);
    bench.copies.insert("a1".into(), Copies::Hang);
    bench.run(2, &[]);
    let placement = bench.placements("").remove(0);
    assert!(placement.incoming == ["a1"] && placement.nodes.len() == 2, "{placement:?}");
}

#[test]
fn removing_the_last_live_holder_needs_consent_and_the_node_may_rejoin_safely() {
    let mut bench = Bench::new(&[1, 1, 1], 5);
    bench.run(30, &["b1", "c1"]);
    let mut request = RemoveNodesRequest { node_ids: strings(&["a1"]), force: true, ..Default::default() };
    let refusal = bench.order(Order::Remove(request.clone()));
    assert!(matches!(refusal, Err(Error::WouldLoseData { objects: 5, .. })), "{:?}", refusal.err());
    request.accept_data_loss = true;
    bench.order(Order::Remove(request.clone())).unwrap();
    bench.add(&strings(&["a1"]));
    assert!(bench.placements("").iter().all(|placement| placement.unconfirmed == ["a1"]));
}

#[test]
fn a_newcomer_whose_disk_has_followed_a_cluster_is_named_on_what_cannot_be_read() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    bench.kill(&["a1", "b1", "c1"]);
    bench.declare(&strings(&["a2", "b2"]));
    bench.heartbeat("a2", "test");
    bench.heartbeat("b2", "");
    assert_eq!(bench.placements("")[0].unconfirmed, ["a2"]);
}
