//! Registration, heartbeats and scaling.

use copyset::proto::{ListAuditEntriesRequest, NodeHealth, NodeState};
use serde_json::json;
use tonic::Code;

use super::{
    Rig,
    api_server::{NODE_SET, STATEFUL_SET, stdout, until},
    relay::Fault,
};
use crate::support::{Daemon, drain};

async fn start_draining_the_sixth(rig: &Rig) {
    rig.kube.scale(5).await;
    let message = rig.kube.wait_for_reason(NODE_SET, "Draining").await;
    assert!(message.starts_with("store-5 still holds"), "{message}");
    assert_eq!(rig.kube.size().await, 6);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn pods_become_nodes_that_follow_their_address_and_readiness() {
    let rig = Rig::new(&["--down-after", "2s"]).await;
    rig.kube.add_store(3, true).await;
    rig.kube.add_pod("store-ui-0", &rig.kube.machine(0)).await;
    let sidecar = rig.sidecar(&[]).await;
    rig.kube.wait_for_reason(NODE_SET, "Ready").await;
    rig.assert_active(0..3).await;
    let spec = rig.daemon.node("store-1").await.spec.unwrap();
    assert_eq!((&*spec.address, &*spec.labels["zone"]), ("192.0.2.1:9000", "b"));
    assert_eq!(spec.labels["host"], rig.kube.machine(1));

    rig.kube.set_address(1, "2001:db8::1").await;
    rig.wait_for_node(1, "the new address", |node| node.spec.as_ref().unwrap().address == "[2001:db8::1]:9000").await;
    for (ready, health) in [(true, NodeHealth::Up), (false, NodeHealth::Down), (true, NodeHealth::Up)] {
        rig.kube.set_ready(2, ready).await;
        rig.wait_for_node(2, "its health", |node| node.health() == health).await;
    }

    stdout(&mut rig.kube.kubectl("scale copysetnodeset store --replicas=4"));
    rig.kube.wait_for_size(4).await;
    rig.kube.wait_for_reason(NODE_SET, "WaitingForPods").await;
    rig.kube.start_pod(3).await;
    rig.kube.wait_for_reason(NODE_SET, "Ready").await;
    let table = stdout(&mut rig.kube.kubectl("get copysetnodesets"));
    let cells: Vec<_> = table.split_whitespace().take(13).collect();
    assert_eq!(cells.join(" "), "NAME DESIRED CURRENT ACTIVE DRAINING STATUS AGE store 4 4 4 0 Ready");
    assert!(sidecar.terminate().success());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn a_pod_stays_until_the_daemon_says_that_its_id_is_drained() {
    let (mut rig, sidecar) = Rig::with_data().await;
    rig.relay.inject(Some(Fault::Error("DrainNodes", Code::Internal)));
    rig.kube.scale(5).await;
    rig.kube.wait_for_reason(NODE_SET, "StepFailed").await;
    rig.relay.inject(None);
    start_draining_the_sixth(&rig).await;

    let faults = [
        Fault::Error("", Code::Unavailable),
        Fault::Error("ListNodes", Code::NotFound),
        Fault::Error("ListNodes", Code::Internal),
        Fault::EmptyAnswer("GetStatus"),
        Fault::EmptyAnswer("ListNodes"),
    ];
    for (number, fault) in faults.into_iter().enumerate() {
        rig.relay.inject(Some(fault));
        rig.kube.set_address(5, &format!("192.0.2.10{number}")).await;
        rig.relay.wait_for_passes().await;
        assert_eq!(rig.kube.size().await, 6, "{fault:?}");
    }
    rig.daemon.kill();
    rig.relay.inject(None);
    rig.kube.wait_for_reason(NODE_SET, "DaemonUnavailable").await;
    rig.kube.delete("pods/store-5").await;
    drop(sidecar);
    rig.daemon.restart();
    let _sidecar = rig.sidecar(&[]).await;
    rig.relay.wait_for_passes().await;
    rig.kube.start_pod(5).await;
    rig.wait_for_node(5, "the new address", |node| node.spec.as_ref().unwrap().address == "192.0.2.5:9000").await;
    let node = rig.daemon.node("store-5").await;
    assert!(node.state() == NodeState::Draining && node.replicas > 0, "{node:?}");
    assert_eq!((rig.kube.size().await, rig.nodes().await.len()), (json!(6), 6));

    rig.daemon.settle().await;
    rig.kube.wait_for_size(5).await;
    rig.relay.wait_for_passes().await;
    assert_eq!(rig.daemon.node("store-5").await.state(), NodeState::Drained, "its pod is still there");
    rig.kube.delete("pods/store-5").await;
    until("the removal", async || (rig.nodes().await.len() == 5).then_some(()).ok_or_else(String::new)).await;
    rig.assert_active(0..5).await;
    assert!(rig.daemon.placements("default").await.iter().all(|placement| placement.nodes.len() == 3));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn scaling_back_cancels_the_drain_even_with_two_sidecars() {
    let (rig, _first) = Rig::with_data().await;
    let _second = rig.sidecar(&[]).await;
    let before = rig.daemon.node("store-5").await.spec;
    start_draining_the_sixth(&rig).await;
    rig.kube.scale(6).await;
    rig.kube.wait_for_reason(NODE_SET, "Ready").await;
    rig.daemon.settle().await;
    rig.relay.wait_for_passes().await;
    rig.assert_active(0..6).await;
    assert_eq!(rig.daemon.node("store-5").await.spec, before);
    assert_eq!(rig.kube.get(STATEFUL_SET).await["metadata"]["generation"], 1, "it was never resized");

    let audit = rig.daemon.client.list(ListAuditEntriesRequest::default()).await.unwrap();
    let times = |action| audit.iter().filter(|entry| entry.action == action).count();
    assert_eq!((times("node drain"), times("node undrain")), (1, 1));
    let version = rig.kube.get(NODE_SET).await["metadata"]["resourceVersion"].clone();
    rig.relay.wait_for_passes().await;
    assert_eq!(rig.kube.get(NODE_SET).await["metadata"]["resourceVersion"], version, "idle passes write nothing");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn unsafe_sizes_are_refused_or_put_back_and_a_manual_drain_is_respected() {
    let (rig, _sidecar) = Rig::with_data().await;
    rig.kube.scale(2).await;
    let message = rig.kube.wait_for_reason(NODE_SET, "Refused").await;
    assert!(message.contains("zone"), "{message}");
    rig.kube.patch(STATEFUL_SET, json!({"spec": {"replicas": 2}})).await;
    rig.kube.wait_for_size(6).await;
    rig.kube.scale(6).await;
    rig.kube.wait_for_reason(NODE_SET, "Ready").await;

    rig.relay.wait_for_passes().await;
    rig.daemon.call(drain(&["store-5"])).await;
    rig.relay.wait_for_passes().await;
    assert_eq!(rig.daemon.node("store-5").await.state(), NodeState::Draining);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn a_daemon_that_lost_its_store_is_not_believed_until_it_is_adopted() {
    let (rig, _sidecar) = Rig::with_data().await;
    start_draining_the_sixth(&rig).await;
    let empty = Daemon::start();
    rig.relay.point_at(&empty.url());
    let message = rig.kube.wait_for_reason(NODE_SET, "ClusterChanged").await;
    rig.relay.wait_for_passes().await;
    assert_eq!((rig.kube.size().await, empty.status().await.nodes.unwrap().total), (json!(6), 0));

    let remedy = message.split('`').nth(1).unwrap().strip_prefix("kubectl ").unwrap();
    stdout(&mut rig.kube.kubectl(remedy));
    rig.kube.wait_for_size(5).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn losing_kubernetes_objects_or_the_right_to_read_them_removes_no_node() {
    let (rig, sidecar) = Rig::with_data().await;
    let version = rig.daemon.status().await.layout_version;
    for ordinal in 0..6 {
        rig.kube.delete(&format!("pods/store-{ordinal}")).await;
        rig.kube.delete(&format!("nodes/{}", rig.kube.machine(ordinal))).await;
    }
    rig.kube.wait_for_reason(NODE_SET, "WaitingForPods").await;
    rig.kube.delete(STATEFUL_SET).await;
    rig.kube.wait_for_reason(NODE_SET, "NoStatefulSet").await;
    rig.kube.delete(NODE_SET).await;
    rig.relay.wait_for_passes().await;
    rig.kube.delete(&format!("rolebindings/{}", rig.kube.name)).await;
    sidecar.wait_for_log("give the service account the roles").await;
    rig.assert_active(0..6).await;
    assert_eq!(rig.daemon.status().await.layout_version, version);
}
