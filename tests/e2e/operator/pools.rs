//! `CopysetPool`.

use copyset::proto::{ReleaseObjectsRequest, pool_spec::Strategy};
use serde_json::{Value, json};

use super::{
    Rig,
    api_server::{condition, deploy, read_yaml, stdout, until},
};

const VOLUMES: &str = "copysetpools/volumes";

fn pool(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "copyset.io/v1alpha1", "kind": "CopysetPool", "metadata": {"name": name}, "spec": spec})
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn a_declared_pool_is_made_replanned_measured_and_deleted_once_empty() {
    let (rig, _sidecar) = Rig::with_data().await;
    for example in read_yaml(&deploy("kubernetes/examples/pools.yaml")) {
        rig.kube.add(example).await;
    }
    rig.kube.wait_for_reason("copysetpools/chunks", "Ready").await;
    rig.kube.wait_for_reason(VOLUMES, "Ready").await;
    rig.daemon.fill("volumes", 0..40).await;

    let mut bounds = vec![rig.kube.get(VOLUMES).await["status"]["comboPlan"]["plannedBound"].as_u64().unwrap()];
    for edit in [json!({"projectedObjects": 1200}), json!({"projectedFailures": 4})] {
        rig.kube.patch(VOLUMES, json!({"spec": {"combo": edit}})).await;
        rig.kube.wait_for_reason(VOLUMES, "Ready").await;
        bounds.push(rig.kube.get(VOLUMES).await["status"]["comboPlan"]["plannedBound"].as_u64().unwrap());
        assert_eq!(bounds.last(), Some(&rig.daemon.pool("volumes").await.combo_plan.unwrap().planned_bound));
    }
    assert!(bounds.is_sorted_by(|a, b| a < b), "{bounds:?}");
    let Some(Strategy::Combo(combo)) = rig.daemon.pool("volumes").await.spec.unwrap().strategy else { panic!() };
    assert_eq!((combo.projected_objects, combo.projected_failures), (1200, 4));

    let measured = rig.kube.wait(VOLUMES, "the risk", |pool| pool["status"]["risk"]["generation"] == 3).await;
    let risk = &measured["status"]["risk"];
    assert!(risk["failedNodes"] == 4 && risk["worstCaseFound"].as_u64() > Some(0), "{risk}");
    assert_eq!(condition(&measured, "Healthy")["status"], "True");
    let table = stdout(&mut rig.kube.kubectl("get copysetpool volumes --no-headers"));
    let (chance, bound) = (risk["lossProbability"].as_f64().unwrap(), &risk["worstCaseBound"]);
    let cells: Vec<_> = table.split_whitespace().take(10).collect();
    assert_eq!(cells.join(" "), format!("volumes Combo 3 6 40 0 4 {chance} {bound} Ready"));

    let updates = rig.relay.calls("UpdatePool");
    rig.kube.delete(VOLUMES).await;
    rig.kube.wait_for_reason(VOLUMES, "Refused").await;
    let objects = (0..40).map(|number| format!("o{number}")).collect();
    rig.daemon
        .call(ReleaseObjectsRequest { pool: "volumes".into(), objects, dry_run: false, ..Default::default() })
        .await;
    let gone = async || rig.kube.send("GET", VOLUMES, Value::Null).await.err().ok_or_else(String::new);
    assert_eq!(until("the resource to go", gone).await.0, 404);
    assert!(rig.daemon.status().await.pools.iter().all(|pool| pool.spec.as_ref().unwrap().name != "volumes"));
    assert_eq!(rig.relay.calls("UpdatePool"), updates, "a pool that matches is left alone");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn a_bad_pool_says_why_and_holds_up_no_other() {
    let rig = Rig::new(&[]).await;
    let _sidecar = rig.sidecar(&[]).await;
    for spec in [json!({"replicas": -1}), json!({"replicas": 1_u64 << 40}), json!({"strategy": "combo"})] {
        assert_eq!(rig.kube.try_add(pool("unreadable", spec)).await.unwrap_err().0, 422);
    }
    let cases = [
        ("a", json!({"strategy": "Combo"}), "InvalidSpec", "projectedObjects"),
        ("b", json!({"quorum": 5}), "Refused", "quorum"),
        ("default", json!({"scatterWidth": 4, "quorum": null}), "TooFewNodes", "needs 3"),
    ];
    for (name, spec, reason, words) in cases {
        rig.kube.add(pool(name, spec)).await;
        let message = rig.kube.wait_for_reason(&format!("copysetpools/{name}"), reason).await;
        assert!(message.contains(words), "{message}");
    }
    let adopted = rig.daemon.pool("default").await.spec.unwrap().strategy;
    assert!(matches!(adopted, Some(Strategy::Elastic(elastic)) if elastic.scatter_width == 4));

    rig.kube.delete("copysetpools/b").await;
    let gone = async || rig.kube.send("GET", "copysetpools/b", Value::Null).await.err().ok_or_else(String::new);
    assert_eq!(until("a pool that was never made to go", gone).await.0, 404);
}
