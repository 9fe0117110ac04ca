//! Who gets a node's places for copies, and where each copy reads from.

use itertools::Itertools;

use super::bench::{Bench, Copies, first_source, placement, strings};
use crate::proto::*;

fn newcomers(zones: &str, numbers: std::ops::RangeInclusive<usize>) -> Vec<String> {
    zones.chars().flat_map(|zone| numbers.clone().map(move |number| format!("{zone}{number}"))).collect()
}

fn most_reads_at_once(bench: &Bench) -> usize {
    let moves = bench.moves();
    let reads =
        moves.iter().flat_map(|entry| placement(entry).incoming.iter().map(|target| first_source(entry, target)));
    reads.counts().into_values().max().unwrap_or(0)
}

fn with_two_pools(objects: usize) -> Bench {
    let mut bench = Bench::new(&[4; 3], objects);
    bench.create_pool(PoolSpec { name: "other".into(), failure_domain: "zone".into(), ..Default::default() });
    bench.fill("other", objects);
    bench.run(30, &[]);
    bench
}

#[test]
fn repairs_take_the_places_of_slow_rebalancing_copies() {
    let mut bench = Bench::new(&[2; 3], 600);
    bench.rule = |entry, _| if entry.reason() == MoveReason::Repair { Copies::Work } else { Copies::Hang };
    bench.add(&newcomers("abc", 3..=4));
    bench.run(5, &[]);
    assert!(bench.moves().len() >= 8);
    bench.kill(&["a1"]);
    for _ in 0..100 {
        bench.run(1, &["a1"]);
        assert!(bench.ids.iter().all(|id| bench.describe(id).incoming <= 4));
    }
    assert_eq!(bench.pool("default").degraded_objects, 0);
}

#[test]
fn no_more_copies_read_from_one_node_than_the_limit() {
    for (per_source, limit) in [(0, 4), (2, 2), (9, 9)] {
        let mut bench = Bench::new(&[1; 3], 300);
        bench.configure(ConfigureMovesRequest { per_source: Some(per_source), ..Default::default() });
        bench.add(&newcomers("abc", 2..=11));
        let mut most = 0;
        for _ in 0..200 {
            bench.run(1, &[]);
            most = most.max(most_reads_at_once(&bench));
        }
        assert_eq!(most, limit);
        assert!(bench.cluster.status().settled);
    }
}

#[test]
fn a_limit_for_sources_holds_for_rebuilt_shards_too() {
    let mut bench = Bench::new(&[3; 4], 0);
    let erasure = Some(Erasure { data_shards: 2, parity_shards: 1 });
    bench.create_pool(PoolSpec { name: "p".into(), failure_domain: "zone".into(), erasure, ..Default::default() });
    bench.fill("p", 300);
    bench.configure(ConfigureMovesRequest { per_source: Some(1), ..Default::default() });
    bench.kill(&["a1"]);
    for _ in 0..100 {
        let moves = bench.moves();
        let orders = moves
            .iter()
            .filter(|entry| entry.reason() == MoveReason::Repair)
            .flat_map(|entry| &placement(entry).target_sources);
        assert!(orders.flat_map(|order| &order.sources[..2]).all_unique());
        bench.run(1, &["a1"]);
    }
    assert_eq!(bench.pool("p").degraded_objects, 0);
}

#[test]
fn planned_copies_read_from_their_own_zone() {
    let changes: [fn(&mut Bench); 3] =
        [|bench| bench.add(&strings(&["a5"])), |bench| bench.add(&newcomers("abc", 5..=7)), |bench| bench.drain("a1")];
    for change in changes {
        let mut bench = Bench::new(&[4; 3], 1_200);
        change(&mut bench);
        bench.run(150, &[]);
        let far = bench.issued.iter().filter(|((_, target), entry)| first_source(entry, target)[..1] != target[..1]);
        assert!(bench.issued.len() >= 220 && bench.cluster.status().settled);
        assert_eq!(far.count(), 0);
    }
}

#[test]
fn a_source_that_cannot_be_read_is_blamed_and_its_targets_are_not() {
    let mut bench = Bench::new(&[4; 3], 600);
    bench.rule = |entry, target| if first_source(entry, target) == "a1" { Copies::Fail } else { Copies::Work };
    bench.drain("a1");
    for _ in 0..100 {
        bench.run(1, &[]);
        assert!(!bench.has_problem("NODES_FAILING_COPIES"));
    }
    assert!(bench.summaries("NODES_FAILING_READS").contains("\"a1\""));
    assert_eq!(bench.node("a1").1, NodeState::Drained);
}

#[test]
fn a_pool_that_is_only_mirrored_takes_no_place() {
    let mut bench = with_two_pools(600);
    bench.rule = |entry, _| if placement(entry).pool == "other" { Copies::Hang } else { Copies::Work };
    bench.drain("a1");
    bench.run(2, &[]);
    assert!(bench.pool("other").moves > 0);
    bench.update_pool(PoolSpec { mirror_only: true, ..bench.pool("other").spec.unwrap() });
    bench.kill(&["b1"]);
    bench.run(200, &["b1"]);
    let (driven, mirrored) = (bench.pool("default"), bench.pool("other"));
    assert_eq!((driven.misplaced_objects, mirrored.moves), (0, 0));
    assert!(mirrored.degraded_objects > 0 && bench.cluster.status().settled, "{:?}", bench.cluster.status());
    assert_eq!(bench.waits(MoveReason::Repair), ["MIRROR_ONLY"]);
}

#[test]
fn a_pool_whose_copies_hang_or_fail_holds_up_no_other() {
    let rules: [fn(&Move, &str) -> Copies; 2] = [
        |entry, _| if placement(entry).pool == "other" { Copies::Hang } else { Copies::Work },
        |entry, _| if placement(entry).pool == "other" { Copies::Fail } else { Copies::Work },
    ];
    for rule in rules {
        let mut bench = with_two_pools(600);
        bench.rule = rule;
        bench.add(&strings(&["c5"]));
        bench.drain("a1");
        bench.kill(&["b1"]);
        bench.run(900, &["b1"]);
        assert_eq!(bench.pool("default").misplaced_objects, 0, "{:?}", bench.cluster.status().waiting);
        let on_newcomer = bench.placements("").iter().filter(|it| it.nodes.contains(&"c5".into())).count();
        assert!(on_newcomer >= 110, "{on_newcomer}");
    }
}

#[test]
fn a_drain_of_one_object_goes_round_a_target_that_hangs_or_fails() {
    for copies in [Copies::Hang, Copies::Fail] {
        let mut bench = Bench::new(&[3; 3], 1);
        let leaver = bench.placements("")[0].nodes[0].clone();
        bench.drain(&leaver);
        bench.pass(0);
        let target = bench.placements("")[0].incoming[0].clone();
        bench.copies.insert(target.clone(), copies);
        bench.run(900, &[]);
        assert_eq!((bench.node(&leaver).1, bench.describe(&target).replicas), (NodeState::Drained, 0));
    }
}

#[test]
fn two_newcomers_finish_while_a_third_hangs_and_the_status_names_it() {
    for ids in [["a5", "b5", "c5"], ["a5", "a6", "a7"]] {
        let mut bench = Bench::new(&[4; 3], 1_200);
        bench.copies.insert(ids[2].into(), Copies::Hang);
        bench.add(&strings(&ids));
        bench.run(200, &[]);
        for id in &ids[..2] {
            let node = bench.describe(id);
            assert!(node.load_over_share > 0.94 && node.incoming == 0, "{node:?}");
        }
        assert_eq!(bench.summaries("NODES_STALLED"), format!("1 node with copies that have stalled: {:?}\n", ids[2]));
    }
}

#[test]
fn copies_that_are_slow_everywhere_stall_no_node() {
    let mut bench = Bench::new(&[4; 3], 300);
    bench.add(&strings(&["a5", "b5"]));
    for _ in 0..3 {
        bench.rule = |_, _| Copies::Hang;
        bench.run(200, &[]);
        assert!(!bench.has_problem("NODES_STALLED"));
        assert!(bench.waits(MoveReason::Rebalance).contains(&"TARGET_BUSY".into()));
        bench.rule = |_, _| Copies::Work;
        bench.run(1, &[]);
    }
}

#[test]
fn a_drain_copies_the_shards_of_a_lost_stripe_as_they_are() {
    let mut bench = Bench::new(&[2; 4], 0);
    let erasure = Some(Erasure { data_shards: 3, parity_shards: 1 });
    bench.create_pool(PoolSpec { name: "p".into(), failure_domain: "zone".into(), erasure, ..Default::default() });
    bench.fill("p", 1);
    let before = bench.placements("p").remove(0);
    let [first, second, leaver, _] = &before.shards.iter().map(|shard| shard.node.as_str()).collect_vec()[..] else {
        panic!("{before:?}")
    };
    let dead = [*first, *second];
    bench.configure(ConfigureMovesRequest { paused: Some(true), ..Default::default() });
    bench.kill(&dead);
    bench.configure(ConfigureMovesRequest { paused: Some(false), ..Default::default() });
    bench.drain(leaver);
    bench.run(10, &dead);
    assert_eq!((bench.pool("p").lost_objects, bench.node(leaver).1), (1, NodeState::Drained));
    let after = bench.placements("p").remove(0);
    assert!(after.shards[2].node != *leaver && after.shards[2].node[..1] == leaver[..1], "{after:?}");
    bench.run(10, &[]);
    assert_eq!(bench.pool("p").degraded_objects, 0);
}
