//! `CopysetPool`.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Condition;

/// Keeps the resource until the daemon has deleted the pool.
pub const POOL_FINALIZER: &str = "copyset.io/delete-pool";

/// The pool's placement policy.
#[derive(Clone, Debug, CustomResource, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[kube(group = "copyset.io", version = "v1alpha1", kind = "CopysetPool", namespaced, category = "copyset")]
#[kube(doc = "Declares the pool of the same name. Deleting the resource deletes the pool, once that is empty.")]
#[kube(status = "PoolStatus")]
#[kube(
    printcolumn(name = "Strategy", type_ = "string", json_path = ".spec.strategy"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Data", type_ = "integer", json_path = ".spec.erasure.dataShards", priority = 1),
    printcolumn(name = "Parity", type_ = "integer", json_path = ".spec.erasure.parityShards", priority = 1),
    printcolumn(name = "Nodes", type_ = "integer", json_path = ".status.nodes"),
    printcolumn(name = "Objects", type_ = "integer", json_path = ".status.objects"),
    printcolumn(name = "Degraded", type_ = "integer", json_path = ".status.degradedObjects"),
    printcolumn(name = "Failures", type_ = "integer", json_path = ".status.risk.failedNodes"),
    printcolumn(name = "Loss-Chance", type_ = "number", json_path = ".status.risk.lossProbability"),
    printcolumn(name = "Worst-Case", type_ = "integer", json_path = ".status.risk.worstCaseBound"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type=='Ready')].message",
        priority = 1
    )
)]
pub struct PoolPolicy {
    /// How copysets are chosen.
    #[serde(default)]
    pub strategy: Strategy,
    /// Stores each object as shards. The fields that count replicas then count shards. It cannot change while the pool
    /// has objects.
    pub erasure: Option<Erasure>,
    /// Replicas of each object. It is not used with `erasure`.
    #[serde(default = "three")]
    #[schemars(range(min = 1, max = 16))]
    pub replicas: u32,
    /// A node label: no two replicas of an object share a value of it. Empty means no such rule.
    #[serde(default = "zone")]
    pub failure_domain: String,
    /// For each node label, the most replicas of an object that share a value of it. A limit given here for the
    /// label of `failureDomain` takes that rule's place.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub at_most: BTreeMap<String, u32>,
    /// While too few domains take data, a new object may start with this few replicas. If unset, it is refused.
    #[schemars(range(min = 1, max = 32))]
    pub min_replicas: Option<u32>,
    /// Node sets that may hold data beyond the layout's copysets. If unset, a tenth more.
    pub slack: Option<u32>,
    /// How far a node's load may be from its share, as a fraction. If unset, 0.05.
    pub tolerance: Option<f64>,
    /// Keeps the nodes that lack a label of those rules out of the pool.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub strict_domains: bool,
    /// Only nodes with all of these labels belong to the pool.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// Live replicas that maintenance must leave each object. If unset, a majority, a shard to spare, or what Combo's
    /// `fatalReplicas` implies.
    #[schemars(range(min = 1, max = 32))]
    pub quorum: Option<u32>,
    /// Where objects that share an affinity key go.
    #[serde(default)]
    pub affinity: Affinity,
    /// Elastic only: distinct peers that share each node's data. If unset, 10, or the peers of five stripes.
    #[schemars(range(min = 1, max = 1000))]
    pub scatter_width: Option<u32>,
    /// Combo only, and required there. Editing it recomputes the plan.
    pub combo: Option<Projection>,
    /// Background swaps that even out the availability of objects. If unset, there are none.
    pub tuning: Option<Tuning>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Erasure {
    /// K: the shards that it takes to read an object.
    #[schemars(range(min = 2, max = 31))]
    pub data_shards: u32,
    /// M: the failures that an object survives.
    #[schemars(range(min = 1, max = 30))]
    pub parity_shards: u32,
}

fn three() -> u32 {
    3
}

fn zone() -> String {
    "zone".to_owned()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Strategy {
    #[default]
    Elastic,
    Combo,
    Partition,
    Random,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub enum Affinity {
    #[default]
    Concentrate,
    Spread,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Projection {
    /// b: objects to plan for.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub projected_objects: u64,
    /// k: simultaneous node failures to plan for.
    #[schemars(range(min = 1, max = 100_000))]
    pub projected_failures: u32,
    /// s: failed replicas that disable an object. If unset, all of them.
    #[schemars(range(min = 1, max = 16))]
    pub fatal_replicas: Option<u32>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tuning {
    /// Which two candidates a swap considers.
    pub algorithm: TuningAlgorithm,
    /// Replicas that swaps may copy in an hour. If unset, 1,000.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub moves_per_hour: Option<u32>,
    /// The least that a swap must add to its weaker side, in nines. If unset, 0.1.
    #[schemars(range(min = 0))]
    pub min_gain_nines: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub enum TuningAlgorithm {
    MinMax,
    MinRand,
    RandRand,
}

/// The pool as the daemon last reported it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PoolStatus {
    pub observed_generation: Option<i64>,
    /// Nodes in the layout.
    pub nodes: Option<u32>,
    /// Copysets that take new data.
    pub copysets: Option<u64>,
    pub objects: Option<u64>,
    /// Objects with a move under way or still to come.
    pub misplaced_objects: Option<u64>,
    /// Objects with too few replicas on live nodes.
    pub degraded_objects: Option<u64>,
    /// Objects with no replica left.
    pub lost_objects: Option<u64>,
    /// Set for a Combo pool that has enough nodes for a plan.
    pub combo_plan: Option<ComboPlan>,
    /// Measured from where the replicas are.
    pub risk: Option<Risk>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ComboPlan {
    /// Objects that the worst projected failure disables at most, once the projected objects are placed.
    pub planned_bound: u64,
    pub layers: Vec<ComboLayer>,
    /// What the plan had to give up.
    pub notes: Vec<String>,
}

/// No `overlap` + 1 nodes share more than `lambda` of a layer's objects.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ComboLayer {
    pub overlap: u32,
    pub lambda: u64,
    pub objects: u64,
    pub design: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Risk {
    pub measured_at: String,
    /// The generation of the policy that was in force. Unset if the pool was not Ready.
    pub generation: Option<i64>,
    /// Why there are no figures.
    pub error: Option<String>,
    /// Nodes that fail together, in each figure.
    pub failed_nodes: Option<u32>,
    /// The chance that a random choice of them disables any object, to three digits.
    pub loss_probability: Option<f64>,
    /// The same under random placement.
    pub random_loss_probability: Option<f64>,
    /// Proven: no choice of them disables more objects.
    pub worst_case_bound: Option<u64>,
    /// The most that a search found.
    pub worst_case_found: Option<u64>,
}
