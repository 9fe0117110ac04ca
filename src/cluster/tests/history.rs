//! Restores, rollbacks, and the adoption that follows each.

use super::{
    bench::{FORECAST, strings},
    disks::Disks,
};
use crate::{
    cluster::{Cluster, Error},
    proto::*,
};

fn now_seen(disks: &Disks) -> Option<HistoryPoint> {
    Some(HistoryPoint { timeline: disks.bench.cluster.timeline(), revision: disks.bench.cluster.revision() })
}

fn write_new(disks: &mut Disks, object: &str) -> Placement {
    let placement = disks.assign(object, false);
    disks.write(&placement, &placement.nodes);
    placement
}

fn release(disks: &mut Disks, object: &str) {
    let request = ReleaseObjectsRequest { objects: strings(&[object]), ..Default::default() };
    disks.bench.cluster.release(&request, "").unwrap();
}

fn serve(disks: &mut Disks, cluster: Cluster) {
    disks.bench.now += 60_000;
    disks.bench.take_over(cluster);
}

fn adopt(disks: &mut Disks) -> (AdoptNodesResponse, Impact) {
    let adopted =
        disks.bench.cluster.adopt_nodes(&AdoptNodesRequest { options: FORECAST }, disks.bench.context()).unwrap();
    (adopted.0, adopted.1.complete())
}

#[test]
fn a_rollback_is_noticed_however_far_the_store_has_gone_on_and_a_restart_is_none() {
    let mut disks = Disks::new(&[1, 1, 1], 1);
    let (copy, seen_by_then) = (disks.bench.reloaded(), now_seen(&disks));
    let lost = write_new(&mut disks, "lost");
    let seen = now_seen(&disks);
    let restarted = disks.bench.reloaded();
    serve(&mut disks, restarted);
    assert!(disks.heartbeat("a1", seen).is_ok());

    serve(&mut disks, copy);
    for number in 0..100 {
        assert!(write_new(&mut disks, &format!("other {number}")).generation > lost.generation);
    }
    assert!(disks.heartbeat("a1", seen_by_then).is_ok());
    assert_eq!(disks.bench.cluster.recognise(&disks.cluster_id, seen), Err(Error::RolledBack));
    assert!(!disks.bench.has_problem("AWAITING_ADOPTION"), "a reader cannot stop the cluster");
    assert!(matches!(disks.heartbeat("a1", seen), Err(Error::NotAdopted { .. })));

    let restarted = disks.bench.reloaded();
    serve(&mut disks, restarted);
    assert!(disks.bench.has_problem("AWAITING_ADOPTION"));
    assert!(matches!(disks.heartbeat("b1", None), Err(Error::NotAdopted { .. })));
    disks.take_inventories();
    assert_eq!(adopt(&mut disks).0.recovered_objects, 1);
    assert_eq!(disks.placement("lost").unwrap().generation, lost.generation);
}

#[test]
fn a_replica_that_the_store_never_assigned_shows_a_rollback_that_no_checkpoint_does() {
    let mut disks = Disks::new(&[1, 1, 1], 1);
    let copy = disks.bench.reloaded();
    write_new(&mut disks, "lost");
    serve(&mut disks, copy);
    write_new(&mut disks, "later");
    let report = disks.begin_inventory("a1").unwrap();
    assert!(matches!(disks.report(&report), Err(Error::NotAdopted { .. })));
}

#[test]
fn an_adoption_takes_the_disks_for_the_truth_and_says_what_it_deletes() {
    let mut disks = Disks::new(&[1, 1, 1], 3);
    let backup = disks.bench.reloaded();
    release(&mut disks, "0");
    release(&mut disks, "1");
    for held in disks.held.values_mut() {
        held.remove("0");
    }
    let stale = disks.held["c1"]["1"];
    let rewritten = write_new(&mut disks, "1");
    disks.held.get_mut("c1").unwrap().insert("1".into(), stale);
    write_new(&mut disks, "new");
    let restored = backup.restored(1, disks.bench.context());
    serve(&mut disks, restored);

    for id in ["c1", "a1", "b1"] {
        assert_eq!(disks.take_inventory(id), [""; 0]);
    }
    let (adopted, impact) = adopt(&mut disks);
    assert_eq!((adopted.inventoried_nodes, adopted.recovered_objects, adopted.forgotten_objects), (3, 1, 1));
    assert_eq!((impact.replicas_to_move, impact.replicas_to_delete), (1, 0));
    disks.run(5);
    assert_eq!(disks.bench.problems(), [""; 0]);
    assert_eq!(disks.held["c1"]["1"], rewritten.generation);
}

#[test]
fn a_node_that_returns_after_the_adoption_brings_what_only_it_has_and_nothing_released() {
    let mut disks = Disks::new(&[1, 1, 1], 1);
    let backup = disks.bench.reloaded();
    write_new(&mut disks, "everywhere");
    let placement = disks.assign("only on c1", false);
    disks.write(&placement, &strings(&["c1"]));
    let restored = backup.restored(1, disks.bench.context());
    serve(&mut disks, restored);
    disks.take_inventory("a1");
    disks.take_inventory("b1");
    assert_eq!(adopt(&mut disks).0.awaited_nodes, ["c1"]);
    assert!(!disks.may_stop("a1"), "the backup's word for c1 is no quorum");

    release(&mut disks, "everywhere");
    let restarted = disks.bench.reloaded();
    serve(&mut disks, restarted);
    assert_eq!(disks.take_inventory("c1"), ["everywhere"]);
    assert_eq!(disks.placement("only on c1").unwrap().nodes, ["c1"]);
}

#[test]
fn a_rolled_back_daemon_does_not_tell_a_node_that_its_object_is_unknown() {
    let mut disks = Disks::new(&[1, 1, 1], 0);
    let copy = disks.bench.reloaded();
    write_new(&mut disks, "lost");
    let disk = DiskIdentity { seen: now_seen(&disks), ..disks.identity("a1") };
    let lookup = GetPlacementRequest { object: "lost".into(), disk: Some(disk), ..Default::default() };
    assert!(disks.bench.cluster.get_placement(&lookup).is_ok());

    serve(&mut disks, copy);
    assert_eq!(disks.bench.cluster.get_placement(&lookup).err(), Some(Error::RolledBack));
}

#[test]
fn nothing_is_forgotten_while_a_node_that_was_added_again_is_still_to_report() {
    let mut disks = Disks::new(&[1, 1, 1], 1);
    let restored = disks.bench.reloaded().restored(1, disks.bench.context());
    serve(&mut disks, restored);
    for held in disks.held.values_mut() {
        held.clear();
    }
    disks.take_inventories();
    let request = StartInventoryRequest { disk: Some(disks.identity("d1")), ..Default::default() };
    assert!(disks.bench.cluster.start_inventory(&request, disks.bench.now).is_err());
    disks.bench.add(&strings(&["d1"]));

    let (response, _) = adopt(&mut disks);
    assert_eq!((response.awaited_nodes, response.forgotten_objects), (strings(&["d1"]), 0));
}

#[test]
fn nodes_that_followed_one_restore_can_be_adopted_by_another_of_the_same_backup() {
    let mut disks = Disks::new(&[1, 1, 1], 1);
    let backups = [disks.bench.reloaded(), disks.bench.reloaded()];
    for (number, backup) in (0..).zip(backups) {
        let restored = backup.restored(number, disks.bench.context());
        serve(&mut disks, restored);
        disks.take_inventories();
        assert_eq!(adopt(&mut disks).0.recovered_objects, number);
        disks.cluster_id = disks.bench.cluster.id().to_owned();
        write_new(&mut disks, &format!("after restore {number}"));
    }
    disks.cluster_id = "a stranger".into();
    assert!(matches!(disks.heartbeat("a1", None), Err(Error::OtherCluster { .. })));
}
