//! What inventories find, and what may be dropped on whose word.

use proptest::prelude::*;

use super::{
    bench::{Bench, strings},
    disks::{Disks, replica},
};
use crate::cluster::Order;
use crate::{cluster::Error, proto::*};

fn listed(object: &str, nodes: &[&str]) -> ImportedObject {
    ImportedObject { object: object.into(), nodes: strings(nodes), ..Default::default() }
}

fn set_replicas(bench: &mut Bench, replicas: u32, dry_run: bool) -> Impact {
    let spec = PoolSpec { replicas, quorum: 0, ..bench.pool("default").spec.unwrap() };
    let options = Some(ChangeOptions { dry_run, forecast: true, ..Default::default() });
    bench
        .order(Order::UpdatePool(UpdatePoolRequest { pool: Some(spec), options, accept_data_loss: true }))
        .unwrap()
        .complete()
}

#[test]
fn an_inventory_that_matches_stores_nothing() {
    let mut disks = Disks::new(&[2, 2, 2], 50);
    let revision = disks.bench.cluster.revision();
    assert_eq!(disks.begin_inventory("a1"), None);
    assert_eq!(disks.bench.cluster.revision(), revision);
}

#[test]
fn each_node_is_asked_once_in_an_interval_and_what_has_vanished_is_rebuilt_in_place() {
    let mut disks = Disks::new(&[2, 1, 1], 10);
    let held = disks.held["a1"].clone();
    disks.held.get_mut("a1").unwrap().pop_first();
    disks.run(3_500);
    assert_ne!(disks.held["a1"], held);
    disks.run(110);
    assert_eq!(disks.held["a1"], held);
}

#[test]
fn disks_that_have_lost_everything_trip_the_guard() {
    let mut disks = Disks::new(&[2, 2, 2], 30);
    for id in ["a1", "a2"] {
        disks.held.get_mut(id).unwrap().clear();
        disks.take_inventory(id);
    }
    disks.bench.pass(1);
    assert!(disks.bench.has_problem("MASS_FAILURE") && disks.bench.has_problem("DISKS_REPLACED"));
    assert!(!disks.may_stop("b1"));
    disks.run(30);
    assert_eq!(disks.bench.problems(), [""; 0]);
}

#[test]
fn an_import_takes_nothing_from_a_node_until_its_claims_are_reported() {
    let mut disks = Disks::new(&[2, 2, 2], 1);
    let real = disks.having("0");
    let ids = disks.bench.ids.clone();
    let wrong: Vec<_> = ids.iter().filter(|id| !real.contains(id)).map(String::as_str).collect();
    assert_eq!(disks.import(listed("0", &wrong)).replicas_to_delete, 3, "if the list were true");
    disks.bench.pass(5_000);
    assert_eq!(disks.placement("0").unwrap().claimed.len(), 6);
    assert!(disks.bench.has_problem("INVENTORIES_AWAITED") && !disks.may_stop(&real[0]));
    disks.run(10);
    assert_eq!(disks.having("0"), real);
    assert_eq!(disks.placement("0").unwrap().nodes.len(), 3);
}

#[test]
fn fewer_replicas_keep_the_one_that_was_really_written() {
    for written in 0..3 {
        let mut disks = Disks::new(&[1, 1, 1], 0);
        let placement = disks.assign("half written", false);
        disks.write(&placement, &placement.nodes[written..=written]);
        set_replicas(&mut disks.bench, 1, false);
        disks.run(60);
        assert_eq!(disks.having("half written").len(), 1);
        assert_eq!(disks.placement("half written").unwrap().nodes, disks.having("half written"));
    }
}

#[test]
fn previews_count_the_deletes() {
    let mut disks = Disks::new(&[2, 2, 2], 60);
    let preview = set_replicas(&mut disks.bench, 1, true);
    assert_eq!(preview.replicas_to_delete, 120 + preview.replicas_to_move);

    let options = Some(ChangeOptions { dry_run: true, ..Default::default() });
    let drain = disks.bench.order(Order::Drain(DrainNodesRequest { node_ids: strings(&["a1"]), options }));
    let preview = drain.unwrap().complete();
    assert_eq!((preview.replicas_to_move, preview.replicas_to_delete), (30, 30));
}

#[test]
fn an_unexpected_replica_counts_only_if_its_object_needs_it_and_it_is_the_right_one() {
    for (generation_offset, holders_left, counts) in [(0, 3, false), (0, 2, true), (1, 2, false), (1, 0, false)] {
        let mut disks = Disks::new(&[2, 1, 1], 2);
        let placement = disks.placement("1").unwrap();
        let other = ["a1", "a2"].into_iter().find(|id| !placement.nodes.contains(&id.to_string())).unwrap();
        for id in &placement.nodes[holders_left..] {
            disks.held.get_mut(id).unwrap().remove("1");
            disks.take_inventory(id);
        }
        disks.held.get_mut(other).unwrap().insert("1".into(), placement.generation - generation_offset);
        assert_eq!(disks.take_inventory(other).is_empty(), counts);
        let after = disks.placement("1").unwrap();
        assert_eq!(after.nodes.contains(&other.to_owned()) && !after.unconfirmed.contains(&other.to_owned()), counts);
    }
}

#[test]
fn a_replica_without_a_generation_is_kept_and_counts_only_as_the_last() {
    for (holders_left, counts) in [(2, false), (0, true)] {
        let mut disks = Disks::new(&[2, 1, 1], 1);
        let holders = disks.having("0");
        let other = ["a1", "a2"].into_iter().find(|id| !holders.contains(&id.to_string())).unwrap();
        for id in &holders[holders_left..] {
            disks.held.get_mut(id).unwrap().clear();
            disks.take_inventory(id);
        }
        disks.held.get_mut(other).unwrap().insert("0".into(), 0);
        assert_eq!(disks.take_inventory(other), [""; 0]);
        assert_eq!(disks.placement("0").unwrap().unconfirmed.contains(&other.to_owned()), !counts);
    }
}

#[test]
fn a_replica_that_is_found_on_the_target_of_a_copy_outlasts_the_failure_of_that_copy() {
    let mut disks = Disks::new(&[1, 1, 1], 0);
    let assigned = disks.assign("0", false);
    disks.write(&assigned, &strings(&["a1"]));
    let removal = RemoveNodesRequest { node_ids: strings(&["a1"]), force: true, ..Default::default() };
    disks.bench.order(Order::Remove(removal.clone())).unwrap();
    disks.bench.add(&strings(&["a1"]));
    disks.bench.pass(1_000);
    let moving = disks.placement("0").unwrap();
    assert_eq!(moving.incoming, ["a1"]);

    disks.take_inventory("a1");
    disks.copy("a1", &moving);
    assert!(disks.placement("0").unwrap().nodes.contains(&"a1".to_owned()));
}

#[test]
fn a_report_counts_once_and_not_against_a_later_copy_or_a_later_object() {
    let mut disks = Disks::new(&[1, 1, 1], 2);
    disks.held.get_mut("a1").unwrap().clear();
    let report = disks.begin_inventory("a1").unwrap();
    let lost = ReportLostReplicasRequest { node_id: "a1".into(), objects: strings(&["0"]), ..Default::default() };
    disks.bench.cluster.report_lost(&lost).unwrap();
    disks.bench.pass(1);
    disks.copy("a1", &disks.placement("0").unwrap());
    disks.bench.cluster.release(&ReleaseObjectsRequest { objects: strings(&["1"]), ..Default::default() }, "").unwrap();
    disks.assign("1", false);

    disks.report(&report).unwrap();
    assert_eq!(disks.bench.pool("default").degraded_objects, 0);
    assert_eq!(disks.report(&report), Err(Error::StaleInventory));
}

#[test]
fn a_holder_that_is_behind_keeps_its_place_and_serves_nothing() {
    let mut bench = Bench::new(&[2, 1, 1], 0);
    let import = |bench: &mut Bench, behind: &[&str]| {
        let objects = vec![ImportedObject { behind: strings(behind), ..listed("0", &["b1", "a1", "c1"]) }];
        let request = ImportPlacementsRequest { objects, overwrite: true, ..Default::default() };
        bench.cluster.import(&request, bench.context()).map(|(outcome, _)| outcome.imported)
    };
    assert!(matches!(import(&mut bench, &["a2"]), Err(Error::Invalid { field: "behind", .. })));
    assert_eq!((import(&mut bench, &["b1"]), import(&mut bench, &["b1"])), (Ok(1), Ok(0)));
    bench.run(30, &[]);
    bench.take_over(bench.reloaded());
    let placement = bench.placements("").remove(0);
    assert_eq!((&placement.behind, placement.nodes.last().unwrap().as_str()), (&strings(&["b1"]), "b1"));
    assert!(bench.reported.is_empty(), "it is not rebuilt");
    assert_eq!(bench.pool("default").degraded_objects, 1);
    assert_eq!(bench.cluster.check_stop(&strings(&["c1"])).unwrap().waiting_for_nodes, ["b1"]);
    assert!(bench.cluster.check_stop(&strings(&["b1"])).unwrap().ok);

    bench.drain("a1");
    bench.pass(1_000);
    assert_eq!(bench.placements("")[0].sources.len(), 2);
    assert!(!bench.placements("")[0].sources.contains(&"b1".to_owned()));
    bench.run(5, &[]);
    assert_eq!(bench.node("a1").1, NodeState::Drained);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, ..ProptestConfig::default() })]

    #[test]
    fn no_report_breaks_the_cluster(
        findings in prop::collection::vec((0..6_usize, 0..4_usize, prop::option::of(0..300_u32), any::<bool>()), 0..20),
    ) {
        let mut disks = Disks::new(&[2, 1, 1], 3);
        disks.bench.take_over(disks.bench.reloaded().restored(1, disks.bench.context()));
        let mut report = disks.begin_inventory("a1").unwrap();
        let generation = disks.placement("1").unwrap().generation;
        for (name, age, position, is_found) in findings {
            let object = ["0", "1", "2", "new", "", &"x".repeat(2_000)][name].to_owned();
            let finding = StoredReplica { position, ..replica(&object, [0, generation, generation + 9, u64::MAX][age]) };
            if is_found { report.found.push(finding) } else { report.missing.push(finding) }
        }
        disks.report(&report).unwrap();
        prop_assert_eq!(disks.bench.reloaded().check(), []);
    }
}
