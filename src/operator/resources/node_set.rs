//! `CopysetNodeSet`.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Condition;

/// An administrator sets this annotation to the id of a restored or new cluster, to let the sidecar work with it.
pub const ADOPT_ANNOTATION: &str = "copyset.io/adopt-cluster";

/// How many storage nodes there should be, and how pods are described to the daemon.
#[derive(Clone, Debug, Default, CustomResource, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[kube(group = "copyset.io", version = "v1alpha1", kind = "CopysetNodeSet", namespaced, category = "copyset")]
#[kube(doc = "Makes the pods of the StatefulSet of the same name storage nodes, and owns that StatefulSet's size.")]
#[kube(status = "NodeSetStatus")]
#[kube(scale(
    spec_replicas_path = ".spec.replicas",
    status_replicas_path = ".status.replicas",
    label_selector_path = ".status.selector"
))]
#[kube(
    printcolumn(name = "Desired", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Current", type_ = "integer", json_path = ".status.replicas"),
    printcolumn(name = "Active", type_ = "integer", json_path = ".status.activeNodes"),
    printcolumn(name = "Draining", type_ = "integer", json_path = ".status.drainingNodes"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].message",
        priority = 1
    )
)]
pub struct NodeSetSpec {
    /// Pods wanted. The StatefulSet grows at once, and shrinks only when its last pods are drained.
    #[schemars(range(max = 100_000))]
    pub replicas: u32,
    /// The port on which peers reach a pod. A node's address is its pod's IP with this port.
    #[schemars(range(min = 1, max = 65_535))]
    pub port: u32,
    /// Labels for every node, such as its class of disk.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// More labels to copy from the pod's Kubernetes Node, as `node label: Kubernetes label`. Unless they are named
    /// here, `zone` is topology.kubernetes.io/zone and `host` is kubernetes.io/hostname.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub topology: BTreeMap<String, String>,
    /// Each node's capacity relative to other nodes. If unset, weights are left as they are.
    #[schemars(range(min = 0.001))]
    pub weight: Option<f64>,
    /// Send a heartbeat for each ready pod. Leave it off if the pods send their own.
    #[serde(default)]
    pub heartbeat_from_readiness: bool,
    /// After a change of the StatefulSet's template, restart its pods one at a time, each under a maintenance grant.
    /// The StatefulSet needs the update strategy OnDelete.
    #[serde(default)]
    pub rollout: bool,
}

/// What the sidecar last saw, and what it must remember.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NodeSetStatus {
    pub observed_generation: Option<i64>,
    /// The StatefulSet's size.
    #[serde(default)]
    pub replicas: u32,
    /// The StatefulSet's label selector, for autoscalers.
    pub selector: Option<String>,
    #[serde(default)]
    pub active_nodes: u32,
    #[serde(default)]
    pub draining_nodes: u32,
    /// The cluster that the nodes belong to. The sidecar takes no other cluster's word about them.
    pub cluster_id: Option<String>,
    /// Set from the decision to shrink the StatefulSet until it has shrunk. No drain is cancelled meanwhile.
    pub shrinking_to: Option<u32>,
    /// The maintenance grants that evictions hold, by pod.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub evictions: BTreeMap<String, Eviction>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// A grant that ends when another pod of the same name is ready.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Eviction {
    /// The pod that was evicted.
    pub pod_uid: String,
    /// When the grant expires, which also tells it from any later grant.
    pub until_unix_ms: u64,
}
