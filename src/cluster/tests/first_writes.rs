//! Generations, provisional objects, and writes that are late or never come.

use super::{bench::strings, disks::Disks};
use crate::proto::*;

#[test]
fn a_provisional_object_counts_as_no_replica_and_holds_up_nothing() {
    let mut disks = Disks::new(&[2, 1, 1], 0);
    let placement = disks.assign("new", true);
    let holder = placement.nodes.iter().find(|id| id.starts_with('a')).unwrap();
    assert!(placement.provisional && disks.may_stop(holder));
    disks.bench.drain(holder);
    disks.run(5);
    assert_eq!(disks.bench.node(holder).1, NodeState::Drained);
    assert_eq!((disks.bench.problems(), disks.bench.moves()), (vec![], vec![]));
    assert!(!disks.commit(&placement), "its node may have been switched off");

    let again = disks.assign("new", true);
    assert!(again.generation > placement.generation && !again.nodes.contains(holder));
    assert!(!disks.commit(&placement) && disks.commit(&again) && disks.commit(&again));
    assert_eq!(disks.assign("new", true), Placement { provisional: false, ..again });
}

#[test]
fn a_provisional_object_is_released_after_the_write_timeout_of_a_running_daemon() {
    let mut disks = Disks::new(&[1, 1, 1], 0);
    disks.assign("abandoned", true);
    disks.run(300);
    disks.bench.now += 3_600_000;
    disks.bench.take_over(disks.bench.reloaded());
    disks.run(590);
    assert_eq!(disks.bench.pool("default").provisional_objects, 1);
    disks.run(20);
    assert_eq!(disks.placement("abandoned"), None);
}

#[test]
fn of_two_writers_in_one_batch_only_the_first_creates_the_object() {
    let mut disks = Disks::new(&[1, 1, 1], 0);
    let request = AssignCopysetRequest { object: "new".into(), provisional: true, ..Default::default() };
    let batch = BatchAssignCopysetsRequest { requests: vec![request; 2], dry_run: false };
    for _ in 0..2 {
        assert_eq!(disks.bench.cluster.assign_batch(&batch).unwrap().created[..], [true, false]);
    }
}

#[test]
fn a_new_object_starts_on_no_node_that_its_writer_avoids() {
    let mut disks = Disks::new(&[2, 2, 2], 0);
    for number in 0..20 {
        let avoid_nodes = strings(&["a1", "b2", "nobody"]);
        let request = AssignCopysetRequest {
            object: number.to_string(),
            avoid_nodes,
            preferred_node: "a1".into(),
            ..Default::default()
        };
        disks.bench.cluster.assign(&request).unwrap();
    }
    for placement in disks.bench.placements("") {
        assert!(
            placement.nodes.len() == 3 && placement.nodes.iter().all(|id| id != "a1" && id != "b2"),
            "{placement:?}"
        );
    }
}

#[test]
fn a_release_that_names_a_generation_spares_the_next_object_of_that_name() {
    let mut disks = Disks::new(&[1, 1, 1], 1);
    let generations = [("0".to_owned(), disks.placement("0").unwrap().generation)].into();
    let release = ReleaseObjectsRequest { objects: strings(&["0"]), generations, ..Default::default() };
    assert_eq!(disks.bench.cluster.release(&release, "").unwrap().replicas_to_delete, 3);
    disks.assign("0", false);
    assert_eq!(disks.bench.cluster.release(&release, "").unwrap().released, 0);
}

#[test]
fn a_slow_first_write_is_no_loss_and_one_that_missed_a_node_is_completed() {
    let mut disks = Disks::new(&[1, 1, 1], 0);
    let placement = disks.assign("slow", false);
    for _ in 0..10 {
        disks.take_inventories();
        disks.run(20);
        assert_eq!(disks.placement("slow").as_ref(), Some(&placement));
    }
    disks.write(&placement, &placement.nodes[..2]);
    disks.take_inventories();
    disks.take_inventories();
    disks.run(3);
    assert_eq!(disks.having("slow").len(), 3);
}

#[test]
fn an_object_that_was_never_written_blames_no_target_and_is_named_with_the_remedy() {
    let mut disks = Disks::new(&[2, 1, 1], 0);
    for number in 0..12 {
        disks.assign(&number.to_string(), false);
    }
    disks.bench.drain("a1");
    for (seconds, code) in [(60, "SOURCE_MISSING"), (1_500, "OBJECTS_LOST")] {
        disks.run(seconds);
        assert!(!disks.bench.has_problem("NODES_FAILING_COPIES"));
        let problems = disks.bench.cluster.status().problems;
        let problem = problems.iter().find(|problem| problem.code == code).expect(code);
        assert!(problem.remedy.contains("`copyset release`"), "{problem:?}");
    }
}
