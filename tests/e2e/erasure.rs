//! Erasure-coded pools.

use std::fs;

use copyset::proto::*;
use itertools::Itertools;
use tonic::Code;

use crate::support::{Daemon, assignment, eventually, loads, printed, report, zones};

async fn with_pool(sizes: &[usize], flags: &str, objects: usize) -> Daemon {
    let daemon = Daemon::start();
    daemon.hurry().await;
    daemon.add(&zones(sizes)).await;
    daemon.run(&format!("pool create cold {flags}"));
    daemon.fill("cold", 0..objects).await;
    daemon.settle().await;
    daemon
}

fn holders(placement: &Placement) -> Vec<&str> {
    placement.shards.iter().map(|shard| shard.node.as_str()).collect()
}

/// Each position has a node of its own, and no zone has more than `limit` of them.
#[track_caller]
fn assert_whole(placements: &[Placement], width: u32, limit: usize) {
    for placement in placements {
        assert!(placement.shards.iter().map(|shard| shard.position).eq(0..width), "{placement:?}");
        assert!(holders(placement).into_iter().sorted().eq(placement.nodes.iter().sorted()), "{placement:?}");
        assert!(
            placement.nodes.iter().counts_by(|node| &node[..1]).values().all(|&count| count <= limit),
            "{placement:?}"
        );
    }
}

#[tokio::test]
async fn four_and_two_on_three_zones_keep_their_positions_through_a_join_a_drain_and_a_repair() {
    for strategy in ["elastic", "partition", "random"] {
        let daemon = with_pool(&[5; 3], &format!("--erasure 4+2 --at-most zone=2 --strategy {strategy}"), 300).await;
        for change in ["node add a6 --zone a", "node drain b1", "node remove c1 --force"] {
            let before = daemon.placements("cold").await;
            daemon.run(change);
            daemon.settle().await;
            let after = daemon.placements("cold").await;
            assert_whole(&after, 6, 2);
            let shards = before.iter().zip(&after).flat_map(|(old, new)| holders(old).into_iter().zip(holders(new)));
            let moved = shards.filter(|(old, new)| old != new).count();
            assert!((90..=260).contains(&moved), "{strategy}, {change}: {moved} shards moved");
        }
        assert_eq!(daemon.node("b1").await.replicas, 0);
    }
}

#[tokio::test]
async fn wide_stripes_are_even_from_as_many_nodes_as_shards() {
    for (code, width, nodes) in [("8+3", 11, 11), ("8+3", 11, 14), ("8+3", 11, 40), ("28+4", 32, 37)] {
        let daemon = with_pool(&[nodes], &format!("--erasure {code} --no-failure-domain"), 10 * nodes).await;
        let placements = daemon.placements("cold").await;
        assert_whole(&placements, width, usize::MAX);
        let loads = loads(&placements);
        let is_even = |load: &usize| (*load as f64 / f64::from(10 * width) - 1.0).abs() <= 0.05;
        assert!(loads.len() == nodes && loads.values().all(is_even), "{code} on {nodes}: {loads:?}");
    }
}

#[tokio::test]
async fn a_report_must_name_the_position_that_was_ordered() {
    let daemon = with_pool(&[2; 3], "--erasure 2+1", 10).await;
    daemon.run("node drain a1");
    let moving = eventually("a shard moves", async || daemon.moves().await.pop()).await;
    let shard = moving.shards.iter().find(|shard| !shard.incoming.is_empty()).unwrap();
    assert_eq!((shard.node.as_str(), shard.incoming.as_str(), moving.sources[0].as_str()), ("a1", "a2", "a1"));
    for (position, words) in [(None, "upgrade the node"), (Some((shard.position + 1) % 3), "was to get shard")] {
        let mut request = report("a2", &moving, "");
        request.reports[0].position = position;
        assert!(daemon.refuses(request, Code::InvalidArgument, "INVALID_FIELD").await.contains(words));
    }
    assert!(daemon.moves().await.contains(&moving));
}

#[tokio::test]
async fn what_cannot_be_done_is_refused_with_the_limit() {
    let daemon = with_pool(&[2; 6], "--erasure 4+2", 5).await;
    for (command, words) in [
        ("pool create other --erasure 30+3", "at most 32"),
        ("pool create other --erasure 4+2 --objects 100 --failures 3", "1 to 5 replicas or shards"),
        ("pool create other --erasure 4+2 --min-replicas 3", "from 4 to 6"),
        ("pool update cold --erasure 3+3", "create another pool"),
        ("pool update cold --replicas 6", "create another pool"),
        ("assign --pool cold --replicas 2 pair", "left out"),
        ("availability --pool cold --node-failure-probability 0.1", "erasure coded"),
    ] {
        let answer = printed(&daemon, command);
        assert!(answer.starts_with("error") && answer.contains(words), "{command}: {answer}");
    }
    daemon.run("pool create narrow --erasure 3+2 --objects 100 --failures 3");
    assert_whole(&daemon.fill("narrow", 0..100).await, 5, 1);
}

#[tokio::test]
async fn stops_risk_and_removals_count_shards() {
    let daemon = with_pool(&[1; 6], "--erasure 4+2", 20).await;
    assert!(printed(&daemon, "node ok-to-stop a1").starts_with("Yes"));
    assert!(printed(&daemon, "node ok-to-stop a1 b1").contains("below quorum"));
    let chance = |failures| daemon.run(&format!("risk --pool cold --failures {failures}"))["loss_probability"].clone();
    assert_eq!([chance(2), chance(3)], [0.0, 1.0]);
    assert!(printed(&daemon, "node remove a1 b1 c1 --force").contains("--accept-data-loss"));

    daemon.run("node maintenance a1");
    daemon.run("pool update cold --min-replicas 5");
    let short = daemon.call(assignment("cold", "new")).await.placement.unwrap();
    assert_eq!(holders(&short).iter().position(|node| node.is_empty()), Some(5));
    daemon.run("node maintenance a1 --end");
    daemon.settle().await;
    assert_whole(&daemon.placements("cold").await, 6, 1);
}

#[tokio::test]
async fn a_shard_is_a_part_of_its_objects_size() {
    let daemon = with_pool(&[1; 6], "--erasure 4+2", 0).await;
    daemon.run("assign --pool cold --size 4GiB large");
    assert_eq!((daemon.node("a1").await.bytes, daemon.pool("cold").await.bytes), (1 << 30, 6 << 30));
    let objects = vec![ObjectSize { object: "large".into(), size_bytes: 100 }];
    daemon.call(UpdateSizesRequest { pool: "cold".into(), objects, per_node: true }).await;
    assert_eq!(daemon.placements("cold").await[0].size_bytes, 400);
}

#[tokio::test]
async fn imported_positions_survive_a_restart_and_a_restore() {
    let mut daemon = with_pool(&[1; 3], "--erasure 2+1", 0).await;
    daemon.pause_moves(true).await;
    let file = daemon.path("stripes.csv");
    let import = format!("pool import cold --from {}", file.display());
    fs::write(&file, "short,a1,b1\n").unwrap();
    assert!(printed(&daemon, &import).contains("- for a missing shard"));
    fs::write(&file, "whole,c1,a1,b1\ngap,b1,,a1\nend,b1,c1,-\nlost,NONE,-,c1\n").unwrap();
    daemon.run(&import);
    let objects = vec![ImportedObject { object: "plain".into(), nodes: zones(&[1; 3]), ..Default::default() }];
    let plain = ImportPlacementsRequest { pool: "cold".into(), objects, ..Default::default() };
    daemon.refuses(plain, Code::InvalidArgument, "INVALID_FIELD").await;

    let backup = daemon.path("backup");
    daemon.run(&format!("backup {}", backup.display()));
    for reopen in [&Daemon::restart as &dyn Fn(&mut Daemon), &|daemon| daemon.restore(&backup)] {
        reopen(&mut daemon);
        let placements = daemon.placements("cold").await;
        let expected = [["c1", "a1", "b1"], ["b1", "", "a1"], ["b1", "c1", ""], ["", "", "c1"]];
        assert_eq!(placements.iter().map(holders).collect_vec(), expected);
    }
    let pool = daemon.pool("cold").await;
    assert_eq!((pool.degraded_objects, pool.lost_objects), (3, 1));
    assert!(printed(&daemon, "locate --pool cold gap").contains("b1,-,a1"));
}
