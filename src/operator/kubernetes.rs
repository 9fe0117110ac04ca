//! Every call to the API server. The shipped Role and ClusterRole allow these and no others.

use std::time::Duration;

use kube::{
    Resource,
    api::{ListParams, Patch, PatchParams, PostParams},
    core::{Request, request},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    Error,
    resources::{CopysetNodeSet, CopysetPool},
    workload::{Machine, Pod, StatefulSet},
};
use crate::net::root_cause;

const TIMEOUT: Duration = Duration::from_secs(20);
const NODE_SETS: Collection = Collection { api: "apis/copyset.io/v1alpha1", plural: "copysetnodesets" };
const POOLS: Collection = Collection { api: "apis/copyset.io/v1alpha1", plural: "copysetpools" };
const STATEFUL_SETS: Collection = Collection { api: "apis/apps/v1", plural: "statefulsets" };
const PODS: Collection = Collection { api: "api/v1", plural: "pods" };

#[derive(Clone, Copy)]
struct Collection {
    api: &'static str,
    plural: &'static str,
}

type Built = Result<http::Request<Vec<u8>>, request::Error>;

#[derive(Clone)]
pub struct Kubernetes {
    client: kube::Client,
    namespace: String,
}

impl Kubernetes {
    pub async fn connect(namespace: Option<String>) -> Result<Self, Error> {
        let mut config = kube::Config::infer().await.map_err(|error| Error::NoKubernetes(error.to_string()))?;
        // The next pass is the retry, and it starts from fresh reads.
        config.default_retry = false;
        let namespace = namespace.unwrap_or_else(|| config.default_namespace.clone());
        let client = config.try_into().map_err(|error: kube::Error| Error::NoKubernetes(error.to_string()))?;
        Ok(Self { client, namespace })
    }

    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    pub async fn node_sets(&self) -> Result<Vec<CopysetNodeSet>, Error> {
        self.list(NODE_SETS, ListParams::default()).await
    }

    pub async fn pools(&self) -> Result<Vec<CopysetPool>, Error> {
        self.list(POOLS, ListParams::default()).await
    }

    pub async fn stateful_sets(&self) -> Result<Vec<StatefulSet>, Error> {
        self.list(STATEFUL_SETS, ListParams::default()).await
    }

    /// The pods of StatefulSets. Their controller labels each one.
    pub async fn pods(&self) -> Result<Vec<Pod>, Error> {
        self.list(PODS, ListParams::default().labels("statefulset.kubernetes.io/pod-name")).await
    }

    /// The one read that may come from the API server's cache: it is the largest, and permits no removal.
    pub async fn machines(&self) -> Result<Vec<Machine>, Error> {
        let request = Request::new("/api/v1/nodes").list_metadata(&ListParams::default().match_any());
        parse_list("nodes", &self.send("list nodes".to_owned(), request).await?)
    }

    /// Fails unless the StatefulSet is still at that version.
    pub async fn resize(&self, name: &str, resource_version: &str, replicas: u32) -> Result<(), Error> {
        let scale = json!({
            "apiVersion": "autoscaling/v1",
            "kind": "Scale",
            "metadata": {"name": name, "namespace": self.namespace, "resourceVersion": resource_version},
            "spec": {"replicas": replicas},
        });
        self.replace(STATEFUL_SETS, name, "scale", scale).await
    }

    /// Fails if the pod has been replaced since it was read, or if a disruption budget or the webhook objects.
    pub async fn evict(&self, name: &str, uid: &str) -> Result<(), Error> {
        let evict_as = |api_version: &str| {
            let eviction = json!({
                "apiVersion": api_version,
                "kind": "Eviction",
                "metadata": {"name": name, "namespace": self.namespace},
                "deleteOptions": {"preconditions": {"uid": uid}},
            });
            let body = eviction.to_string().into();
            let request = self.at(PODS).create_subresource("eviction", name, &PostParams::default(), body);
            self.send(format!("evict {name}"), request)
        };
        match evict_as("policy/v1").await {
            // Kubernetes before 1.22 does not know that version.
            Err(Error::Kubernetes { code: Some(400), .. }) => evict_as("policy/v1beta1").await,
            outcome => outcome,
        }
        .map(drop)
    }

    /// Fails unless the resource is still at the version that it carries.
    pub async fn write_node_set_status(&self, set: &CopysetNodeSet) -> Result<(), Error> {
        self.replace(NODE_SETS, name_of(set), "status", json!(set)).await
    }

    /// Fails unless the resource is still at the version that it carries.
    pub async fn write_pool_status(&self, pool: &CopysetPool) -> Result<(), Error> {
        self.replace(POOLS, name_of(pool), "status", json!(pool)).await
    }

    pub async fn merge_node_set_status(&self, set: &CopysetNodeSet, fields: Value) -> Result<(), Error> {
        self.merge_status(NODE_SETS, name_of(set), fields).await
    }

    pub async fn merge_pool_status(&self, pool: &CopysetPool, fields: Value) -> Result<(), Error> {
        self.merge_status(POOLS, name_of(pool), fields).await
    }

    /// Fails unless the resource is still as it was read, since the list holds others' finalizers too.
    pub async fn set_pool_finalizers(&self, pool: &CopysetPool, finalizers: &[&str]) -> Result<(), Error> {
        let metadata = json!({"resourceVersion": pool.metadata.resource_version, "finalizers": finalizers});
        let patch = Patch::Merge(json!({"metadata": metadata}));
        let request = self.at(POOLS).patch(name_of(pool), &PatchParams::default(), &patch);
        self.send(format!("patch {}/{}", POOLS.plural, name_of(pool)), request).await.map(drop)
    }

    fn at(&self, Collection { api, plural }: Collection) -> Request {
        Request::new(format!("/{api}/namespaces/{}/{plural}", self.namespace))
    }

    async fn list<T: DeserializeOwned>(&self, from: Collection, params: ListParams) -> Result<Vec<T>, Error> {
        parse_list(from.plural, &self.send(format!("list {}", from.plural), self.at(from).list(&params)).await?)
    }

    async fn replace(&self, within: Collection, name: &str, part: &'static str, body: Value) -> Result<(), Error> {
        let request = self.at(within).replace_subresource(part, name, &PostParams::default(), body.to_string().into());
        self.send(format!("update {}/{name}/{part}", within.plural), request).await.map(drop)
    }

    async fn merge_status(&self, within: Collection, name: &str, fields: Value) -> Result<(), Error> {
        let patch = Patch::Merge(json!({"status": fields}));
        let request = self.at(within).patch_subresource("status", name, &PatchParams::default(), &patch);
        self.send(format!("patch {}/{name}/status", within.plural), request).await.map(drop)
    }

    async fn send(&self, action: String, request: Built) -> Result<String, Error> {
        let call = async { self.client.request_text(request.map_err(kube::Error::BuildRequest)?).await };
        let (code, cause) = match tokio::time::timeout(TIMEOUT, call).await {
            Ok(Ok(body)) => return Ok(body),
            Ok(Err(kube::Error::Api(status))) => (Some(status.code), explain(&action, status.code, &status.message)),
            Ok(Err(error)) => (None, format!("no answer from the API server: {}", root_cause(&error))),
            Err(_) => (None, format!("no answer from the API server in {} seconds", TIMEOUT.as_secs())),
        };
        Err(Error::Kubernetes { action, code, cause })
    }
}

fn name_of(resource: &impl Resource) -> &str {
    resource.meta().name.as_deref().unwrap_or_default()
}

fn explain(action: &str, code: u16, message: &str) -> String {
    match code {
        403 => format!("{message}: give the service account the roles in deploy/kubernetes"),
        404 if action.starts_with("list") => "not installed: run `copyset operator --crds | kubectl apply -f -`".into(),
        _ => message.to_owned(),
    }
}

/// A body without `items` is an error, not an empty list.
fn parse_list<T: DeserializeOwned>(plural: &str, body: &str) -> Result<Vec<T>, Error> {
    #[derive(Deserialize)]
    struct List<T> {
        #[serde(deserialize_with = "Option::deserialize")]
        #[serde(bound = "T: DeserializeOwned")]
        items: Option<Vec<T>>,
    }
    match serde_json::from_str::<List<T>>(body) {
        Ok(list) => Ok(list.items.unwrap_or_default()),
        Err(error) => Err(Error::Kubernetes { action: format!("read {plural}"), code: None, cause: error.to_string() }),
    }
}
