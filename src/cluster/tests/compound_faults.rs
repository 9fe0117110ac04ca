//! Faults that do harm only together, such as a restore and a disk that returns after it.

use itertools::Itertools;

use super::bench::{Bench, Copies, strings};
use crate::cluster::Order;
use crate::proto::{pool_spec::Strategy, *};

fn import(bench: &mut Bench, nodes: &[&str]) {
    let objects = vec![ImportedObject { object: "0".into(), nodes: strings(nodes), ..Default::default() }];
    let request = ImportPlacementsRequest { objects, overwrite: true, ..Default::default() };
    bench.cluster.import(&request, bench.context()).unwrap();
}

fn restore_and_import(bench: &mut Bench) {
    bench.take_over(bench.reloaded().restored(1, bench.context()));
    import(bench, &["a1", "b1", "c1"]);
    bench.cluster.adopt_nodes(&AdoptNodesRequest::default(), bench.context()).unwrap();
}

fn report_lost(bench: &mut Bench, id: &str, object: &str) {
    let request = ReportLostReplicasRequest { node_id: id.into(), objects: strings(&[object]), ..Default::default() };
    bench.cluster.report_lost(&request).unwrap();
    bench.pass(0);
}

#[test]
fn a_replica_that_a_backup_has_on_a_former_disk_does_not_count_after_an_import() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    bench.mount("a1", "second");
    bench.run(5, &[]);
    restore_and_import(&mut bench);
    bench.heartbeat("a1", "test");
    bench.mount("a1", "first");
    assert_eq!(bench.placements("")[0].unconfirmed, ["a1"]);
}

#[test]
fn a_backups_outdated_disk_is_not_credited_with_what_was_imported() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    restore_and_import(&mut bench);
    bench.disks.insert("a1".into(), "second".into());
    let restored = bench.cluster.id().to_owned();
    bench.heartbeat("a1", &restored);
    assert_eq!(bench.pool("default").degraded_objects, 0);
    bench.mount("a1", "first");
    assert_eq!(bench.placements("")[0].unconfirmed, ["a1"]);
}

#[test]
fn a_used_disk_that_a_backup_knows_nothing_of_keeps_what_may_be_a_last_copy() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    restore_and_import(&mut bench);
    bench.add(&strings(&["d1"]));
    bench.heartbeat("d1", "");
    for id in ["a1", "b1", "c1"] {
        bench.heartbeat(id, "test");
    }
    for id in ["a1", "b1", "c1"] {
        bench.mount(id, "new");
    }
    assert_eq!(bench.placements("")[0].unconfirmed, ["a1", "b1", "c1"]);
    bench.disks.insert("d1".into(), "was unmounted".into());
    bench.heartbeat("d1", "test");
    assert_eq!(bench.placements("")[0].unconfirmed, ["a1", "b1", "c1", "d1"]);
}

#[test]
fn a_node_that_has_just_rejoined_keeps_a_replica_that_then_becomes_the_last() {
    for (back_for, named) in [(1, true), (700, false)] {
        let mut bench = Bench::new(&[1, 1, 1], 1);
        let pause = ConfigureMovesRequest { paused: Some(true), ..Default::default() };
        bench.cluster.configure_moves(&pause, bench.context()).unwrap();
        let request = RemoveNodesRequest { node_ids: strings(&["a1"]), force: true, ..Default::default() };
        bench.order(Order::Remove(request.clone())).unwrap();
        bench.add(&strings(&["a1"]));
        bench.run(back_for, &[]);
        bench.take_over(bench.reloaded());
        for id in ["b1", "c1"] {
            bench.mount(id, "new");
        }
        assert_eq!(bench.placements("")[0].unconfirmed.contains(&"a1".into()), named, "{back_for}");
    }
}

#[test]
fn repairs_do_not_queue_at_a_dead_node_that_has_never_sent_a_heartbeat() {
    let mut bench = Bench::new(&[2, 1, 1], 200);
    bench.kill(&["a1"]);
    bench.add(&strings(&["a3"]));
    bench.run(1_300, &["a1", "a3"]);
    assert_eq!(bench.pool("default").degraded_objects, 0);
}

#[test]
fn a_repair_does_not_sit_out_the_retry_of_a_silent_target_once_another_node_is_free() {
    let mut bench = Bench::new(&[1, 1, 1], 1);
    bench.copies.insert("a1".into(), Copies::Hang);
    report_lost(&mut bench, "a1", "0");
    bench.run(700, &[]);
    assert_eq!(bench.placements("")[0].incoming, ["a1"]);
    bench.add(&strings(&["a2"]));
    bench.run(5, &[]);
    assert_eq!(bench.pool("default").degraded_objects, 0);
}

#[test]
fn a_failing_node_that_no_pool_selects_is_not_reported_for_good() {
    let mut bench = Bench::new(&[1, 1, 1], 3);
    bench.copies.insert("a1".into(), Copies::Fail);
    for object in ["0", "1", "2"] {
        report_lost(&mut bench, "a1", object);
    }
    bench.run(3, &[]);
    assert!(bench.describe("a1").failing_copies);

    bench.add(&strings(&["a2"]));
    let spec = PoolSpec { strict_domains: true, ..bench.pool("default").spec.unwrap() };
    bench.update_pool(spec);
    let unlabelled = vec![NodeSpec { id: "a1".into(), ..Default::default() }];
    bench.order(Order::Add(AddNodesRequest { nodes: unlabelled, ..Default::default() })).unwrap();
    bench.run(70, &[]);
    assert!(!bench.describe("a1").failing_copies);
}

#[test]
fn objects_are_imported_while_no_copyset_takes_new_ones_and_settle_afterwards() {
    let combo = ComboStrategy { fatal_replicas: 2, projected_objects: 10, projected_failures: 2 };
    for strategy in [
        Strategy::Elastic(ElasticStrategy::default()),
        Strategy::Partition(PartitionStrategy {}),
        Strategy::Random(RandomStrategy {}),
        Strategy::Combo(combo),
    ] {
        for silent in [&["c1", "c2"][..], &["a1", "a2", "b1", "b2", "c1", "c2"]] {
            let mut bench = Bench::new(&[2, 2, 2], 0);
            let (name, failure_domain) = ("p".to_owned(), "zone".to_owned());
            bench.create_pool(PoolSpec { name, failure_domain, strategy: Some(strategy), ..Default::default() });
            bench.run(25, silent);
            let holders = [strings(&["a1", "b1", "c1"]), strings(&["a2", "b2", "c2"]), strings(&["a1", "b2"])];
            let object = |nodes: &Vec<String>| ImportedObject {
                object: nodes.join(""),
                nodes: nodes.clone(),
                ..Default::default()
            };
            let request = ImportPlacementsRequest {
                pool: "p".into(),
                objects: holders.iter().map(object).collect(),
                ..Default::default()
            };
            bench.cluster.import(&request, bench.context()).unwrap();
            bench.take_over(bench.reloaded());
            let found = bench.placements("p").into_iter().map(|placement| placement.nodes.into_iter().sorted());
            assert_eq!(found.map(Iterator::collect).collect::<Vec<Vec<_>>>(), holders, "{strategy:?}");
            bench.run(60, &[]);
            let pool = bench.pool("p");
            assert_eq!((pool.objects, pool.degraded_objects, pool.misplaced_objects), (3, 0, 0), "{strategy:?}");
        }
    }
}
