//! Nodes that run the released client are safe with today's daemon.

use copyset::proto::{ConfigureMovesRequest, NodeState};

use super::released_daemon;
use crate::{
    fleet::{Nodes, ReleasedNodes},
    safety::{copies, disks, patient_daemon},
    support::{drain, eventually, zones},
};

#[tokio::test]
#[ignore = "needs the released programs"]
async fn after_every_node_boots_without_its_disk_the_replicas_count_again_with_their_old_id() {
    disks::replicas_count_again_when_their_disks_return::<ReleasedNodes>().await;
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn nothing_is_lost_when_missing_disks_return_all_at_once() {
    disks::disks_return_all_at_once::<ReleasedNodes>().await;
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn nothing_is_lost_when_missing_disks_return_one_by_one() {
    disks::disks_return_one_by_one::<ReleasedNodes>().await;
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn a_restore_with_stale_storage_ids_leaves_no_object_lost_or_degraded() {
    disks::a_backup_is_restored_after_six_disks_were_replaced::<ReleasedNodes>().await;
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn a_repair_ends_on_other_nodes_and_the_failing_target_gets_no_data_until_a_trial_works() {
    copies::a_target_fails_every_copy::<ReleasedNodes>().await;
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn a_drain_moves_every_file_and_empties_the_node() {
    let daemon = patient_daemon();
    let nodes = ReleasedNodes::holding(&daemon, &zones(&[2, 2, 2]), 300).await;
    daemon.call(drain(&["a1", "b1"])).await;
    nodes.until_whole(&daemon, 300).await;
    for id in ["a1", "b1"] {
        assert_eq!((daemon.node(id).await.state(), nodes.held(id).len()), (NodeState::Drained, 0));
    }
}

#[tokio::test]
#[ignore = "needs the released programs"]
async fn running_nodes_finish_a_drain_across_the_daemons_upgrade() {
    let mut daemon = released_daemon(&["--full-percent", "100"]);
    let nodes = ReleasedNodes::holding(&daemon, &zones(&[2, 2, 2]), 300).await;
    daemon.run("moves throttle --per-second 5");
    daemon.call(drain(&["a1"])).await;
    eventually("the drain has begun", async || (nodes.held("a1").len() < 145).then_some(())).await;
    daemon.upgrade();
    assert_eq!(daemon.node("a1").await.state(), NodeState::Draining);
    daemon.call(ConfigureMovesRequest { per_second: Some(0), ..Default::default() }).await;
    nodes.until_whole(&daemon, 300).await;
    assert_eq!((daemon.node("a1").await.state(), nodes.held("a1").len()), (NodeState::Drained, 0));
}
