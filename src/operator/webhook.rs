//! The admission webhook. It guards the eviction of storage pods, and the changes of their StatefulSets that stop pods.

use std::{net::SocketAddr, time::Duration};

use axum::{Json, Router, extract::State, routing::post};
use kube::ResourceExt;
use serde::Deserialize;
use serde_json::{Value, json};
use tracing::info;

use super::{Error, Peers, guard::Refusal, workload::ON_DELETE};
use crate::net::{
    self, Acceptor, Quota,
    tls::{Tls, TlsFiles},
};

/// Under the webhook configuration's timeout: `kubectl drain` retries after a refusal, but gives up on a timeout.
const DEADLINE: Duration = Duration::from_secs(8);
const MAX_CONNECTIONS: usize = 256;
const CONNECTION_LIFE: Duration = Duration::from_secs(15);

pub struct WebhookSettings {
    pub listen: SocketAddr,
    pub tls: TlsFiles,
}

/// The parts of an AdmissionReview that matter.
#[derive(Deserialize)]
struct Review {
    request: Request,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request {
    uid: String,
    namespace: String,
    name: String,
    #[serde(default)]
    dry_run: bool,
    /// An Eviction of `policy/v1` or `policy/v1beta1`, a StatefulSet or its Scale.
    #[serde(default)]
    object: Value,
    #[serde(default)]
    old_object: Value,
}

pub fn start(settings: WebhookSettings, peers: Peers) -> Result<(), Error> {
    let tls = Some(Tls::follow(settings.tls).map_err(|error| Error::Tls(format!("{error:#}")))?);
    let listener = super::listen(settings.listen, "evictions")?;
    let router = Router::new().route("/evictions", post(review_eviction)).route("/statefulsets", post(review_update));
    let acceptor = Acceptor { listener, connections: Quota::new(MAX_CONNECTIONS), tls };
    tokio::spawn(net::http::serve(acceptor, router.with_state(peers), CONNECTION_LIFE));
    Ok(())
}

async fn review_eviction(State(peers): State<Peers>, Json(Review { request }): Json<Review>) -> Json<Value> {
    // `kubectl drain --dry-run=server` says so only inside the Eviction.
    let stages = request.object["deleteOptions"]["dryRun"].as_array();
    let dry_run = request.dry_run || stages.is_some_and(|stages| !stages.is_empty());
    let refusal = decide(&peers, &request, peers.allow_eviction(&request.name, dry_run)).await;
    // What a disruption budget answers, and so what every drainer knows to retry.
    answer(&request, refusal.map(|why| (429, "TooManyRequests", format!("cannot evict {} now: {why}", request.name))))
}

async fn review_update(State(peers): State<Peers>, Json(Review { request }): Json<Review>) -> Json<Value> {
    let refusal = decide(&peers, &request, allow_update(&peers, &request)).await;
    answer(&request, refusal.map(|why| (403, "Forbidden", format!("cannot change {}: {why}", request.name))))
}

async fn allow_update(peers: &Peers, request: &Request) -> Result<(), Refusal> {
    let (old, new) = (&request.old_object["spec"], &request.object["spec"]);
    // A Scale leaves out a size of zero.
    let size = |spec: &Value| spec["replicas"].as_u64().unwrap_or(0) as u32;
    let shrinks = size(new) < size(old);
    let changes_rollout = old["template"] != new["template"] || old["updateStrategy"] != new["updateStrategy"];
    let may_restart_pods = changes_rollout && new["updateStrategy"]["type"] != ON_DELETE;
    if !shrinks && !may_restart_pods {
        return Ok(());
    }
    let sets = peers.kubernetes.node_sets().await?;
    match sets.iter().find(|set| set.name_any() == request.name) {
        Some(set) if set.spec.rollout && may_restart_pods => {
            Err(Refusal("its node set has `rollout: true`, so give it the update strategy OnDelete".to_owned()))
        }
        Some(set) if shrinks => peers.allow_shrink(set, size(new)).await,
        _ => Ok(()),
    }
}

/// Why the request is refused, if it is. Another namespace has a sidecar and a webhook of its own.
async fn decide(peers: &Peers, request: &Request, allow: impl Future<Output = Result<(), Refusal>>) -> Option<String> {
    if request.namespace != peers.kubernetes.namespace() {
        return None;
    }
    match tokio::time::timeout(DEADLINE, allow).await {
        Ok(outcome) => outcome.err().map(|Refusal(why)| why),
        Err(_) => Some(format!("no decision in {} seconds", DEADLINE.as_secs())),
    }
}

/// A refusal has an HTTP status, a reason and a message.
fn answer(request: &Request, refusal: Option<(u16, &str, String)>) -> Json<Value> {
    let mut response = json!({"uid": request.uid, "allowed": refusal.is_none()});
    if let Some((code, reason, message)) = refusal {
        info!(name = request.name, why = message, "refused a request");
        response["status"] = json!({"code": code, "reason": reason, "message": message});
    }
    Json(json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}))
}
