//! The webhook, called by the API server itself.

use std::{fs, process::Command};

use copyset::proto::{EndMaintenanceRequest, StartMaintenanceRequest};
use k8s_openapi::ByteString;
use serde_json::{Value, json};
use tonic::Code;

use super::{
    Rig, Sidecar,
    api_server::{NODE_SET, STATEFUL_SET, cluster_wide, deploy, read_yaml, stdout, until},
    relay::Fault,
};

/// Writes a new certificate for the webhook, and returns it.
fn new_certificate(rig: &Rig, name: &str) -> String {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(rig.daemon.path(&format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
    fs::write(rig.daemon.path(&format!("{name}.crt")), made.cert.pem()).unwrap();
    made.cert.pem()
}

async fn serve_webhook(rig: &Rig, more: &[&str]) -> Sidecar {
    let file = |flag: &str, name| format!("--webhook-{flag}={}", rig.daemon.path(name).display());
    let (certificate, key) = (file("cert", "webhook.crt"), file("key", "webhook.key"));
    rig.sidecar(&[&["--webhook-listen=127.0.0.1:0", &certificate, &key], more].concat()).await
}

/// The shipped configuration, for this namespace, with a URL since no Service works here.
fn configuration(rig: &Rig, sidecar: &Sidecar, certificate: String) -> Value {
    let [_, _, mut configuration] = cluster_wide(&rig.kube.name);
    for webhook in configuration["webhooks"].as_array_mut().unwrap() {
        let path = webhook["clientConfig"]["service"]["path"].as_str().unwrap();
        let url = format!("https://127.0.0.1:{}{path}", sidecar.port("evictions"));
        webhook["clientConfig"] = json!({"url": url, "caBundle": ByteString(certificate.clone().into_bytes())});
    }
    configuration
}

/// Three pods, each of which holds every object.
async fn guarded() -> (Rig, Sidecar) {
    let rig = Rig::new(&[]).await;
    rig.kube.add_store(3, false).await;
    let certificate = new_certificate(&rig, "webhook");
    let sidecar = serve_webhook(&rig, &[]).await;
    rig.kube.add(configuration(&rig, &sidecar, certificate)).await;
    rig.kube.wait_for_reason(NODE_SET, "Ready").await;
    rig.daemon.fill("default", 0..10).await;
    until("the webhook to be called", async || {
        let outcome = evict(&rig, "store-0", true).await;
        (rig.relay.calls("StartMaintenance") > 0).then_some(()).ok_or_else(|| format!("{outcome:?}"))
    })
    .await;
    (rig, sidecar)
}

async fn evict(rig: &Rig, pod: &str, dry_run: bool) -> Result<(), (u16, String)> {
    let options = if dry_run { json!({"dryRun": ["All"]}) } else { json!({}) };
    let metadata = json!({"name": pod});
    let eviction =
        json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": metadata, "deleteOptions": options});
    rig.kube.send("POST", &format!("pods/{pod}/eviction"), eviction).await.map(drop)
}

async fn grants(rig: &Rig) -> usize {
    rig.nodes().await.iter().filter(|node| node.maintenance_until_unix_ms > 0).count()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn draining_machines_takes_one_replica_at_a_time() {
    let (rig, _sidecar) = guarded().await;
    assert_eq!(grants(&rig).await, 0, "a dry run takes no grant");
    let (gone, kept) = match tokio::join!(evict(&rig, "store-0", false), evict(&rig, "store-1", false)) {
        (Ok(()), Err((429, _))) => (0, 1),
        (Err((429, _)), Ok(())) => (1, 0),
        outcomes => panic!("{outcomes:?}"),
    };
    let drain = rig.kube.kubectl(&format!("drain {} --force --timeout=3s", rig.kube.machine(kept))).output().unwrap();
    let complaint = String::from_utf8(drain.stderr).unwrap();
    assert!(complaint.contains("will retry") && complaint.contains(&format!("store-{gone}")), "{complaint}");
    assert!(rig.kube.get(&format!("pods/store-{kept}")).await["metadata"]["deletionTimestamp"].is_null());

    rig.kube.delete(&format!("pods/store-{gone}")).await;
    rig.relay.wait_for_passes().await;
    assert_eq!(grants(&rig).await, 1);
    // It is back without ever having been seen down.
    rig.kube.start_pod(gone).await;
    rig.wait_for_node(gone, "the end of the grant", |node| node.maintenance_until_unix_ms == 0).await;
    rig.kube.wait(NODE_SET, "the record to go", |set| set["status"]["evictions"].is_null()).await;
    evict(&rig, &format!("store-{kept}"), false).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn doubt_refuses_an_eviction_and_other_pods_pass() {
    let (rig, sidecar) = guarded().await;
    rig.kube.set_ready(2, false).await;
    let (code, message) = evict(&rig, "store-0", false).await.unwrap_err();
    assert!(code == 429 && message.contains("store-2"), "{message}");
    rig.kube.set_ready(2, true).await;

    for fault in [
        Fault::EmptyAnswer("ListNodes"),
        Fault::Error("StartMaintenance", Code::NotFound),
        Fault::Error("", Code::Unavailable),
    ] {
        rig.relay.inject(Some(fault));
        assert_eq!(evict(&rig, "store-0", false).await.unwrap_err().0, 429, "{fault:?}");
    }
    rig.kube.add_pod("web-0", &rig.kube.machine(0)).await;
    evict(&rig, "web-0", false).await.unwrap();
    rig.relay.inject(None);

    let day =
        StartMaintenanceRequest { node_ids: vec!["store-0".into()], duration_seconds: 86_400, ..Default::default() };
    let until_unix_ms = rig.daemon.call(day).await.until_unix_ms;
    evict(&rig, "store-0", false).await.unwrap();
    assert_eq!(rig.daemon.node("store-0").await.maintenance_until_unix_ms, until_unix_ms);

    drop(sidecar);
    assert_eq!(evict(&rig, "store-1", false).await.unwrap_err().0, 500);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn two_installs_each_guard_their_own_namespace() {
    let ((first, _sidecar), (second, second_sidecar)) = (guarded().await, guarded().await);
    evict(&second, "store-0", false).await.unwrap();
    assert_eq!(evict(&second, "store-1", false).await.unwrap_err().0, 429);
    drop(second_sidecar);
    evict(&first, "store-0", false).await.unwrap();
    assert_eq!(evict(&first, "store-1", false).await.unwrap_err().0, 429);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn a_shrink_that_was_not_drained_is_refused_and_the_manuals_steps_avoid_it() {
    let (rig, _sidecar) = guarded().await;
    let mut manifest = read_yaml(&deploy("kubernetes/examples/store.yaml")).remove(1);
    let (without, with) = (rig.daemon.path("without.json"), rig.daemon.path("with.json"));
    fs::write(&without, manifest.to_string()).unwrap();
    manifest["spec"]["replicas"] = json!(3);
    fs::write(&with, manifest.to_string()).unwrap();
    stdout(rig.kube.kubectl("apply -f").arg(&with));
    for command in [format!("apply -f {}", without.display()), "scale statefulset store --replicas=0".to_owned()] {
        let complaint = String::from_utf8(rig.kube.kubectl(&command).output().unwrap().stderr).unwrap();
        assert!(complaint.contains("would stop store-2, which is not drained"), "{complaint}");
    }
    stdout(rig.kube.kubectl("apply set-last-applied -f").arg(&without));
    stdout(rig.kube.kubectl("apply -f").arg(&without));
    assert_eq!(rig.kube.size().await, 3);

    // The sidecar's own shrink passes.
    rig.kube.scale(4).await;
    rig.kube.start_pod(3).await;
    rig.kube.wait_for_reason(NODE_SET, "Ready").await;
    rig.kube.scale(3).await;
    until("the StatefulSet to shrink", async || {
        rig.daemon.finish_moves().await;
        (rig.kube.size().await == 3).then_some(()).ok_or_else(String::new)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn a_rollout_restarts_each_pod_under_a_grant_and_waits_for_one() {
    let (rig, _sidecar) = guarded().await;
    let rolling = json!({"spec": {"updateStrategy": {"type": "RollingUpdate"}}});
    assert_eq!(rig.kube.send("PATCH", STATEFUL_SET, rolling).await.unwrap_err().0, 403);

    rig.daemon.run("node maintenance store-0");
    let generation = rig.kube.get(STATEFUL_SET).await["metadata"]["generation"].take();
    let status = json!({"replicas": 3, "observedGeneration": generation, "updateRevision": "new"});
    rig.kube.patch(&format!("{STATEFUL_SET}/status"), json!({"status": status})).await;
    assert!(rig.kube.wait_for_condition(NODE_SET, "Updated", "Refused").await.starts_with("store-2"));
    let is_stopping = |pod: &Value| !pod["metadata"]["deletionTimestamp"].is_null();
    assert!(!is_stopping(&rig.kube.get("pods/store-2").await));
    rig.daemon.call(EndMaintenanceRequest { node_ids: vec!["store-0".into()], options: None }).await;

    for ordinal in [2, 1, 0] {
        let pod = format!("pods/store-{ordinal}");
        rig.kube.wait(&pod, "the pod's eviction", is_stopping).await;
        rig.relay.wait_for_passes().await;
        assert!(rig.daemon.node(&format!("store-{ordinal}")).await.maintenance_until_unix_ms > 0);
        let pods = rig.kube.get("pods").await["items"].take();
        assert_eq!(
            (grants(&rig).await, pods.as_array().unwrap().iter().filter(|pod| is_stopping(pod)).count()),
            (1, 1)
        );
        rig.kube.delete(&pod).await;
        rig.kube.start_pod(ordinal).await;
    }
    rig.kube.wait_for_condition(NODE_SET, "Updated", "Updated").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a Kubernetes API server"]
async fn the_webhook_follows_its_certificate_checks_callers_and_survives_nonsense() {
    let rig = Rig::new(&[]).await;
    new_certificate(&rig, "webhook");
    new_certificate(&rig, "caller");
    let sidecar = serve_webhook(&rig, &["--webhook-client-ca", rig.daemon.path("caller.crt").to_str().unwrap()]).await;
    let post = |identity: &[&str], body: &str| {
        let mut curl = Command::new("curl");
        curl.current_dir(rig.daemon.path("")).args(["-s", "--noproxy", "*", "--cacert", "webhook.crt"]).args(identity);
        curl.args(["--json", body, "-o", "answer", "-w", "%{http_code}"]);
        let output = curl.arg(format!("https://127.0.0.1:{}/evictions", sidecar.port("evictions"))).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    let caller = ["--cert", "caller.crt", "--key", "caller.key"];
    let review = json!({"request": {"uid": "1", "namespace": "elsewhere", "name": "store-0"}}).to_string();
    assert_eq!(post(&[], &review), "000");
    assert_eq!([post(&caller, "{"), post(&caller, "{}"), post(&caller, &review)], ["400", "422", "200"]);

    fs::write(rig.daemon.path("webhook.key"), "half written").unwrap();
    until("a reload", async || {
        assert_eq!(post(&caller, &review), "200");
        sidecar.log().contains("cannot reload the TLS files").then_some(()).ok_or_else(String::new)
    })
    .await;
    new_certificate(&rig, "webhook");
    until("the new certificate", async || (post(&caller, &review) == "200").then_some(()).ok_or_else(String::new))
        .await;
}
