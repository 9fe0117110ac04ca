//! `copyset::client` against the real daemon.

use std::time::Duration;

use copyset::{client::Client, proto::*};
use tokio::net::TcpSocket;
use tonic::Code;

use crate::{
    fleet::{Fleet, MAX_COPIES, Nodes, Proxy, name},
    support::{Daemon, assignment, copyset, drain, eventually, strings},
};

/// Every object is on all three.
const THREE: [&str; 3] = ["a1", "b1", "c1"];
/// Draining a1 sends its objects to a2.
const FOUR: [&str; 4] = ["a1", "a2", "b1", "c1"];

/// An address that is ours, and that refuses every connection.
pub fn deaf_socket() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

async fn release(daemon: &Daemon, object: &str) {
    daemon.call(ReleaseObjectsRequest { objects: strings(&[object]), ..Default::default() }).await;
}

async fn assign(daemon: &Daemon, object: &str) -> Placement {
    daemon.call(assignment("", object)).await.placement.unwrap()
}

async fn refused(fleet: &Fleet, id: &str, words: &str) {
    eventually(words, async || fleet.node(id).status().error.filter(|error| error.contains(words))).await;
}

#[tokio::test]
async fn a_call_tries_each_endpoint_and_outlasts_a_restart() {
    let (mut daemon, (_socket, deaf)) = (Daemon::start(), deaf_socket());
    let error = Client::builder([&deaf]).retry_for(Duration::ZERO).build().unwrap().call(GetStatusRequest {}).await;
    assert_eq!(error.unwrap_err().code(), Code::Unavailable);

    let proxy = Proxy::to(&daemon.grpc).await;
    let client = Client::builder([&deaf, &proxy.address]).token("hush").build().unwrap();
    assert!(!format!("{client:?} {:?}", client.admin()).contains("hush"));
    let client = Client::builder([&deaf, &proxy.address]).build().unwrap();
    let before = client.call(GetStatusRequest {}).await.unwrap();
    assert_eq!(client.admin().get_status(GetStatusRequest {}).await.unwrap().get_ref().cluster_id, before.cluster_id);

    proxy.redirect(&deaf);
    daemon.kill();
    let during = tokio::spawn(async move { client.call(GetStatusRequest {}).await });
    tokio::time::sleep(Duration::from_millis(200)).await;
    daemon.restart();
    proxy.redirect(&daemon.grpc);
    assert_eq!(during.await.unwrap().unwrap().cluster_id, before.cluster_id);
}

#[tokio::test]
async fn a_drain_copies_a_bounded_number_at_once_then_deletes() {
    let daemon = Daemon::start();
    let fleet = Fleet::filled(&daemon, &daemon.grpc, &FOUR, 40).await;
    daemon.hurry().await;
    fleet.disk("a2").hang_copies = true;
    daemon.call(drain(&["a1"])).await;
    eventually("copies queue up", async || (fleet.node("a2").status().pending > 2 * MAX_COPIES).then_some(())).await;
    fleet.until("copies start", "a2", |disk| disk.copying == MAX_COPIES).await;
    assert!(fleet.disk("a1").deleted.is_empty());

    fleet.disk("a2").hang_copies = false;
    fleet.converge(&daemon).await;
    assert_eq!((fleet.disk("a1").objects.len(), fleet.disk("a2").objects.len()), (0, 40));
    assert_eq!(fleet.disk("a2").most_copying, MAX_COPIES);
    assert_eq!(daemon.node("a1").await.state(), NodeState::Drained);
    assert_eq!(daemon.node("a2").await.health(), NodeHealth::Up);
}

#[tokio::test]
async fn a_superseded_copy_is_dropped() {
    let daemon = Daemon::start();
    let fleet = Fleet::filled(&daemon, &daemon.grpc, &FOUR, 2).await;
    fleet.disk("a2").hang_copies = true;
    daemon.call(drain(&["a1"])).await;
    fleet.until("the copy starts", "a2", |disk| disk.copying > 0).await;
    release(&daemon, "o0").await;
    release(&daemon, "o1").await;
    fleet.converge(&daemon).await;
    assert_eq!(fleet.disk("a2").copying, 0);
}

#[tokio::test]
async fn a_failed_copy_is_reported_and_made_when_it_is_issued_again() {
    let daemon = Daemon::start();
    let fleet = Fleet::filled(&daemon, &daemon.grpc, &FOUR, 2).await;
    fleet.disk("a2").fail_copies = true;
    daemon.call(drain(&["a1"])).await;
    eventually("the status names the error", async || {
        daemon.status().await.problems.into_iter().find(|problem| problem.summary.contains("the cable is loose"))
    })
    .await;
    fleet.disk("a2").fail_copies = false;
    fleet.converge(&daemon).await;
    assert_eq!(fleet.disk("a2").objects.len(), 2);
}

#[tokio::test]
async fn work_survives_a_crash_of_the_node_and_of_the_daemon() {
    let mut daemon = Daemon::start();
    let mut fleet = Fleet::filled(&daemon, &daemon.grpc, &FOUR, 4).await;
    fleet.checkpointed(&daemon, "a2").await;
    fleet.disk("a2").hang_copies = true;
    daemon.call(drain(&["a1"])).await;
    fleet.until("copies start", "a2", |disk| disk.copying > 0).await;
    // Long enough for a checkpoint that wrongly passed the open copies to be saved.
    tokio::time::sleep(Duration::from_millis(1500)).await;
    fleet.crash("a2").await;
    fleet.disk("a2").listings = 0;
    fleet.start("a2");
    fleet.until("the copies start again", "a2", |disk| disk.copying > 0).await;

    daemon.kill();
    fleet.disk("a2").hang_copies = false;
    fleet.until("the copies end with no one to report to", "a2", |disk| disk.copying == 0).await;
    daemon.restart();
    fleet.converge(&daemon).await;
    assert_eq!(fleet.disk("a2").objects.len(), 4);
    assert_eq!(fleet.disk("a2").listings, 2, "it took the inventory of its start, and none after a snapshot");
}

#[tokio::test]
async fn a_replayed_release_spares_a_replica_that_is_wanted_again() {
    let daemon = Daemon::start();
    let mut fleet = Fleet::filled(&daemon, &daemon.grpc, &THREE, 2).await;
    fleet.checkpointed(&daemon, "a1").await;
    fleet.crash("a1").await;
    release(&daemon, "o0").await;
    release(&daemon, "o1").await;
    // Enough lies between the release and the new assignment to put them in different responses.
    for placement in daemon.fill("default", 2..3000).await {
        fleet.write(&placement).await;
    }
    fleet.write(&assign(&daemon, "o0").await).await;
    fleet.start("a1");
    fleet.catch_up(&daemon, "a1").await;
    assert_eq!(fleet.disk("a1").deleted, ["o1"]);
}

#[tokio::test]
async fn an_object_written_during_an_inventory_is_kept() {
    let daemon = Daemon::start();
    let mut fleet = Fleet::filled(&daemon, &daemon.grpc, &THREE, 1).await;
    fleet.crash("a1").await;
    let mut checkpoint: serde_json::Value =
        serde_json::from_str(fleet.disk("a1").checkpoint.as_ref().unwrap()).unwrap();
    checkpoint["revision"] = 0.into();
    fleet.disk("a1").checkpoint = Some(checkpoint.to_string());
    fleet.disk("a1").objects.insert("stray".into());
    fleet.disk("a1").hang_listing = true;
    fleet.disk("a1").listings = 0;
    fleet.start_with("a1", |node| node.delete_unknown_replicas(true));
    fleet.until("the inventory has begun", "a1", |disk| disk.listings == 1).await;
    fleet.catch_up(&daemon, "a1").await;

    fleet.write(&assign(&daemon, "new").await).await;
    fleet.disk("a1").hang_listing = false;
    fleet.converge(&daemon).await;
    assert_eq!(fleet.disk("a1").deleted, ["stray"]);
}

#[tokio::test]
async fn a_delete_waits_for_a_write_and_yields_to_it() {
    let daemon = Daemon::start();
    let fleet = Fleet::filled(&daemon, &daemon.grpc, &THREE, 1).await;
    let lock = fleet.node("a1").lock(&name("o0")).await;
    release(&daemon, "o0").await;
    fleet.until("another holder has deleted it", "b1", |disk| disk.objects.is_empty()).await;
    eventually("the delete waits", async || (fleet.node("a1").status().pending == 1).then_some(())).await;
    assign(&daemon, "o0").await;
    drop(lock);
    fleet.catch_up(&daemon, "a1").await;
    assert!(fleet.disk("a1").deleted.is_empty());
}

#[tokio::test]
async fn a_delete_asks_the_daemon_even_when_the_stream_is_behind() {
    let (mut daemon, (_socket, deaf)) = (Daemon::start_with(&["--max-watchers", "0"]), deaf_socket());
    let proxy = Proxy::to(&daemon.grpc).await;
    let fleet = Fleet::filled(&daemon, &proxy.address, &THREE, 1).await;
    let lock = fleet.node("a1").lock(&name("o0")).await;
    release(&daemon, "o0").await;
    eventually("the delete waits", async || (fleet.node("a1").status().pending == 1).then_some(())).await;
    // Other watchers take every place before the nodes are let through again.
    proxy.redirect(&deaf);
    daemon.restart();
    let mut others = Vec::new();
    for _ in THREE {
        others.push(daemon.client.stream(WatchRequest::default()).await.unwrap());
    }
    proxy.redirect(&daemon.grpc);
    refused(&fleet, "a1", "--max-watchers").await;

    assign(&daemon, "o0").await;
    drop(lock);
    eventually("the delete is over", async || (fleet.node("a1").status().pending == 0).then_some(())).await;
    assert!(fleet.disk("a1").deleted.is_empty());
}

#[tokio::test]
async fn a_write_that_arrives_after_its_release_does_not_stay() {
    let daemon = Daemon::start();
    let fleet = Fleet::filled(&daemon, &daemon.grpc, &THREE, 0).await;
    let late = assign(&daemon, "late").await;
    release(&daemon, "late").await;
    for id in THREE {
        fleet.catch_up(&daemon, id).await;
    }
    fleet.write(&late).await;
    fleet.converge(&daemon).await;
    assert_eq!(fleet.disk("a1").deleted, ["late"]);
}

#[tokio::test]
async fn a_lost_replica_and_a_wiped_disk_are_rebuilt() {
    let daemon = Daemon::start();
    let mut fleet = Fleet::filled(&daemon, &daemon.grpc, &THREE, 5).await;
    fleet.disk("a1").objects.remove("o3");
    fleet.node("a1").report_lost(&name("o3")).await.unwrap();
    fleet.until("the replica is back", "a1", |disk| disk.objects.len() == 5).await;

    fleet.crash("b1").await;
    *fleet.disk("b1") = Default::default();
    fleet.start("b1");
    fleet.until("the disk is refilled", "b1", |disk| disk.objects.len() == 5).await;
    fleet.converge(&daemon).await;
}

#[tokio::test]
async fn data_that_the_daemon_cannot_account_for_is_kept() {
    let daemon = Daemon::start();
    let mut fleet = Fleet::new(&daemon.grpc, &THREE);
    fleet.disk("a1").objects.insert("from another system".into());
    fleet.start("a1");
    refused(&fleet, "a1", "there is no node").await;
    daemon.add(&THREE).await;
    fleet.catch_up(&daemon, "a1").await;
    eventually("it is counted", async || (fleet.node("a1").status().unknown_replicas == 1).then_some(())).await;
    assert!(daemon.problem("UNKNOWN_REPLICAS").await.unwrap().summary.contains("1 replica"));
    assert!(fleet.disk("a1").deleted.is_empty());
}

#[tokio::test]
async fn losing_every_checkpoint_loses_no_data() {
    let daemon = Daemon::start();
    let mut fleet = Fleet::filled(&daemon, &daemon.grpc, &THREE, 5).await;
    for id in THREE {
        fleet.crash(id).await;
        fleet.disk(id).checkpoint = None;
    }
    // Given the chance, the first snapshot would come before the heartbeat that has the replicas written off.
    for id in &THREE {
        fleet.disk(id).hang_heartbeats = true;
    }
    for id in &THREE {
        fleet.start(id);
    }
    tokio::time::sleep(Duration::from_millis(500)).await;
    for id in &THREE {
        fleet.disk(id).hang_heartbeats = false;
    }
    for id in THREE {
        fleet.catch_up(&daemon, id).await;
    }
    fleet.converge(&daemon).await;
    assert!(THREE.iter().all(|id| fleet.disk(id).objects.len() == 5));
}

#[tokio::test]
async fn a_removed_node_deletes_nothing() {
    let daemon = Daemon::start();
    let fleet = Fleet::filled(&daemon, &daemon.grpc, &FOUR, 10).await;
    daemon.call(RemoveNodesRequest { node_ids: strings(&["a1"]), force: true, ..Default::default() }).await;
    refused(&fleet, "a1", "there is no node").await;
    fleet.until("its replicas are rebuilt", "a2", |disk| disk.objects.len() == 10).await;
    assert!(fleet.disk("a1").deleted.is_empty());
}

#[tokio::test]
async fn a_stalled_proxy_is_noticed_and_nothing_is_missed() {
    let daemon = Daemon::start();
    let proxy = Proxy::to(&daemon.grpc).await;
    let fleet = Fleet::filled(&daemon, &proxy.address, &FOUR, 10).await;
    for id in FOUR {
        fleet.disk(id).listings = 0;
    }
    proxy.stall();
    release(&daemon, "o0").await;
    daemon.call(drain(&["a1"])).await;
    fleet.converge(&daemon).await;
    assert_eq!((fleet.disk("a1").objects.len(), fleet.disk("a2").objects.len()), (0, 9));
    assert!(FOUR.iter().all(|id| fleet.disk(id).listings == 0), "no snapshot came, after which they take an inventory");
}

#[tokio::test]
async fn a_daemon_on_an_empty_directory_wipes_no_node() {
    let (mut daemon, empty) = (Daemon::start(), Daemon::start());
    empty.add(&THREE).await;
    let proxy = Proxy::to(&daemon.grpc).await;
    let mut fleet = Fleet::filled(&daemon, &proxy.address, &THREE, 5).await;
    // A delete that was heard from the old daemon looks its object up in the new one.
    let lock = fleet.node("a1").lock(&name("o0")).await;
    release(&daemon, "o0").await;
    eventually("the delete waits", async || (fleet.node("a1").status().pending == 1).then_some(())).await;
    fleet.checkpointed(&daemon, "b1").await;
    proxy.redirect(&empty.grpc);
    daemon.kill();
    refused(&fleet, "a1", "this is cluster").await;
    drop(lock);

    fleet.crash("b1").await;
    fleet.start("b1");
    refused(&fleet, "b1", "this is cluster").await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(fleet.disk("a1").deleted.is_empty());
    assert!(THREE.iter().all(|id| fleet.disk(id).objects.len() >= 4));
}

#[tokio::test]
async fn nodes_follow_a_restored_daemon_only_once_adopted() {
    let mut daemon = Daemon::start();
    let proxy = Proxy::to(&daemon.grpc).await;
    let fleet = Fleet::filled(&daemon, &proxy.address, &THREE, 3).await;
    let [backup, directory] = ["backup", "restored"].map(|name| daemon.path(name).to_str().unwrap().to_owned());
    assert!(daemon.cli(&["backup", &backup]).status.success());
    fleet.write(&assign(&daemon, "since the backup").await).await;

    assert!(copyset().args(["restore", &backup, "--data-dir", &directory]).output().unwrap().status.success());
    let restored = Daemon::start_with(&["--data-dir", &directory]);
    proxy.redirect(&restored.grpc);
    daemon.kill();
    for id in THREE {
        refused(&fleet, id, "copyset adopt").await;
    }
    assert!(restored.cli(&["adopt", "--dry-run"]).status.success());
    assert!(THREE.iter().all(|id| fleet.disk(id).objects.len() == 4));

    assert!(restored.cli(&["adopt"]).status.success());
    fleet.converge(&restored).await;
    fleet.checkpointed(&restored, "a1").await;
    assert!(THREE.iter().all(|id| fleet.disk(id).objects.len() == 4 && fleet.disk(id).copies_started == 0));
}

#[tokio::test]
async fn concurrent_assignments_share_calls_and_each_gets_its_own_answer() {
    let daemon = Daemon::start();
    daemon.add(&crate::support::zones(&[5, 5, 5])).await;
    let assign_all = async |names: &[String]| {
        futures_util::future::join_all(names.iter().map(|name| daemon.client.call(assignment("", name)))).await
    };
    let mut names: Vec<_> = (0..600).map(|number| format!("o{number}")).collect();
    let answers: Vec<_> = assign_all(&names).await.into_iter().map(Result::unwrap).collect();
    for (name, answer) in names.iter().zip(&answers) {
        let alone = daemon.call(assignment("", name)).await;
        assert_eq!((&answer.placement, &answer.addresses), (&alone.placement, &alone.addresses));
    }
    // The answers of one batch have one revision.
    let revisions: std::collections::BTreeSet<_> = answers.iter().map(|answer| answer.revision).collect();
    assert_eq!(revisions.len(), 3);

    for name in &mut names {
        name.push('x');
    }
    names[7].clear();
    for (at, outcome) in assign_all(&names[..20]).await.into_iter().enumerate() {
        assert_eq!(outcome.err().map(|error| error.code()), (at == 7).then_some(Code::InvalidArgument));
    }
}

#[tokio::test]
async fn an_assignment_that_is_given_up_or_not_polled_holds_up_no_other() {
    let daemon = Daemon::start();
    daemon.add(&THREE).await;
    let call = |name| Box::pin(daemon.client.call(assignment("", name)));
    let (mut first, mut second, mut third) = (call("first"), call("second"), call("third"));
    for call in [&mut first, &mut second, &mut third] {
        assert!(futures_util::poll!(call).is_pending());
    }
    drop(second);
    assert_eq!(third.await.unwrap().placement.unwrap().object, "third");
    assert!(daemon.placements("").await.iter().all(|placement| placement.object != "second"));
}
