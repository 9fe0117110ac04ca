//! Copies that fail, and the work that must go on in spite of them.

use std::collections::BTreeSet;

use copyset::proto::*;
use itertools::Itertools;

use super::{crash_and_take_out, patient_daemon, watchful_daemon};
use crate::{
    fleet::{Fleet, Nodes},
    support::{Daemon, drain, eventually, node, report, strings, zones},
};

async fn all_moves(daemon: &Daemon, pool: &str) -> Vec<Move> {
    daemon.client.list(ListMovesRequest { pool: pool.to_owned(), ..Default::default() }).await.unwrap()
}

/// The node of zone a in most of the copysets that a1 was in, which is where its repairs go.
fn main_replacement(before: &[Copyset], after: &[Copyset]) -> String {
    let had_a1 = before.iter().filter(|copyset| copyset.nodes.iter().any(|node| node == "a1"));
    let peers: BTreeSet<_> = had_a1.map(|copyset| copyset.nodes.iter().sorted().skip(1).collect_vec()).collect();
    let members = after.iter().map(|copyset| copyset.nodes.iter().sorted().collect_vec());
    let replacements = members.filter(|members| peers.contains(&members[1..])).map(|members| members[0]);
    replacements.counts().into_iter().max_by_key(|&(node, count)| (count, node)).unwrap().0.clone()
}

/// Three zones of four nodes. a1 dies with 100 objects, and the node that takes over from it fails every copy.
pub async fn a_target_fails_every_copy<N: Nodes>() {
    let daemon = watchful_daemon();
    let mut nodes = N::holding(&daemon, &zones(&[4, 4, 4]), 400).await;
    daemon.call(ConfigureMovesRequest { paused: Some(true), per_node: Some(4), ..Default::default() }).await;
    let copysets = async || daemon.client.list(ListCopysetsRequest::default()).await.unwrap();
    let before = copysets().await;
    crash_and_take_out(&mut nodes, &daemon, "a1").await;
    let bad = main_replacement(&before, &copysets().await);
    nodes.fail_copies(&bad, true);
    daemon.pause_moves(false).await;

    eventually("the repair ends", async || (daemon.pool("default").await.degraded_objects == 0).then_some(())).await;
    // The disks are read one after another, so a replica that moved meanwhile could be missed.
    daemon.pause_moves(true).await;
    eventually("the moves under way end", async || (daemon.status().await.moves == 0).then_some(())).await;
    let on_disks = nodes.on_disks();
    assert_eq!(on_disks.len(), 400);
    for (object, holders) in &on_disks {
        assert!(holders.len() >= 3, "{object} is on {holders:?}");
    }
    assert!(daemon.node(&bad).await.failing_copies);
    let problem = daemon.problem("NODES_FAILING_COPIES").await.unwrap();
    assert!(problem.summary.contains(&bad), "{problem:?}");

    for placement in daemon.fill("default", 400..460).await {
        assert!(!placement.nodes.contains(&bad), "{placement:?}");
        nodes.write(&placement).await;
    }
    daemon.pause_moves(false).await;

    let held = nodes.held(&bad).len();
    nodes.fail_copies(&bad, false);
    eventually("a trial copy works", async || (!daemon.node(&bad).await.failing_copies).then_some(())).await;
    nodes.until_whole(&daemon, 460).await;
    assert_eq!(daemon.problem("NODES_FAILING_COPIES").await, None);
    assert!(nodes.held(&bad).len() > held, "{bad} takes data again");
}

#[tokio::test]
async fn a_repair_ends_on_other_nodes_and_the_failing_target_gets_no_data_until_a_trial_works() {
    a_target_fails_every_copy::<Fleet>().await;
}

/// a1 and b1 leave together, so the one object must be copied to both a2 and b2.
async fn one_of_two_copies_fails(leave: &str) {
    let daemon = patient_daemon();
    let ids = ["a1", "a2", "b1", "b2", "c1"];
    let fleet = Fleet::filled(&daemon, &daemon.grpc, &ids, 1).await;
    let holders = daemon.placements("").await.remove(0).nodes;
    let (leaving, targets): (Vec<_>, Vec<_>) =
        ids[..4].iter().copied().partition(|id| holders.iter().any(|holder| holder == id));
    let (failing, slow) = (targets[0], targets[1]);
    let copies_before = fleet.disk(slow).copies_started;
    fleet.disk(failing).fail_copies = true;
    fleet.disk(slow).hang_copies = true;
    daemon.run(&format!("node {leave} {}", leaving.join(" ")));

    fleet.until("the slow copy starts", slow, |disk| disk.copying == 1).await;
    let failure = async || all_moves(&daemon, "").await.into_iter().find(|entry| entry.last_error.contains("cable"));
    eventually("the daemon hears of the failure", failure).await;
    fleet.disk(slow).hang_copies = false;
    let counts = async || daemon.placements("").await[0].nodes.iter().any(|node| node == slow).then_some(());
    eventually("the good copy counts", counts).await;

    fleet.disk(failing).fail_copies = false;
    eventually("the other copy is made", async || daemon.status().await.settled.then_some(())).await;
    assert!(fleet.held(failing).contains("o0") && fleet.held(slow).contains("o0"));
    assert_eq!(fleet.disk(slow).copies_started, copies_before + 1, "the good copy was made again");
}

#[tokio::test]
async fn in_a_drain_a_good_copy_counts_though_the_other_target_failed_first() {
    one_of_two_copies_fails("drain").await;
}

#[tokio::test]
async fn in_a_repair_a_good_copy_counts_though_the_other_target_failed_first() {
    one_of_two_copies_fails("remove --force").await;
}

async fn add_to_pool(daemon: &Daemon, pool: &str, ids: &[&str]) {
    let mut nodes: Vec<_> = ids.iter().map(|id| node(id)).collect();
    for node in &mut nodes {
        node.labels.extend([("pool".to_owned(), pool.to_owned())]);
    }
    daemon.call(AddNodesRequest { nodes, ..Default::default() }).await;
}

#[tokio::test]
async fn a_failed_repair_is_tried_again_while_thousands_of_moves_in_another_pool_wait_for_a_node() {
    const WAITING: usize = 2_300;
    let daemon = Daemon::start();
    for (pool, ids, objects) in [("bulk", ["a1", "b1", "c1"], WAITING), ("small", ["x1", "y1", "z1"], 1)] {
        add_to_pool(&daemon, pool, &ids).await;
        daemon.run(&format!("pool create {pool} --node-selector pool={pool}"));
        daemon.fill(pool, 0..objects).await;
    }
    daemon.call(ConfigureMovesRequest { paused: Some(true), per_node: Some(10_000), ..Default::default() }).await;
    add_to_pool(&daemon, "bulk", &["a2"]).await;
    daemon.call(drain(&["a1"])).await;
    daemon.pause_moves(false).await;
    let all_started = async || Some(daemon.moves().await).filter(|moves| moves.len() == WAITING);
    let started = eventually("every move has started", all_started).await;
    daemon.pause_moves(true).await;
    let reports = started.iter().flat_map(|placement| report("a2", placement, "no route").reports).collect();
    daemon.call(ReportMovesRequest { node_id: "a2".into(), reports }).await;
    daemon.run("node maintenance a2 --for 1h");
    daemon.pause_moves(false).await;

    let lost = ReportLostReplicasRequest { node_id: "x1".into(), pool: "small".into(), objects: strings(&["o0"]) };
    daemon.call(lost).await;
    let repair = async || daemon.placements("small").await.pop().filter(|placement| placement.incoming == ["x1"]);
    let first = eventually("the repair starts", repair).await;
    daemon.call(report("x1", &first, "a passing fault")).await;
    let second = eventually("the repair is tried again", repair).await;
    assert_ne!(second.move_id, first.move_id);
    daemon.call(report("x1", &second, "")).await;
    assert_eq!(daemon.pool("small").await.degraded_objects, 0);
    assert_eq!((daemon.node("a1").await.replicas, daemon.node("a2").await.incoming), (WAITING as u64, 0));

    daemon.run("node maintenance a2 --end");
    daemon.settle().await;
    assert_eq!(daemon.node("a1").await.state(), NodeState::Drained);
}
