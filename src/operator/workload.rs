//! The few fields of Kubernetes' own objects that the sidecar reads. The full types would cost many times the
//! memory for a list of pods, and minutes of compilation.

use std::collections::BTreeMap;

use serde::{Deserialize, de::IgnoredAny};

pub const REVISION_LABEL: &str = "controller-revision-hash";
/// The update strategy under which Kubernetes restarts no pod by itself.
pub const ON_DELETE: &str = "OnDelete";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub name: String,
    pub uid: String,
    pub resource_version: String,
    pub generation: i64,
    pub labels: BTreeMap<String, String>,
    pub deletion_timestamp: Option<IgnoredAny>,
}

/// A Kubernetes Node, under another name because here a node is a storage server.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Machine {
    pub metadata: Metadata,
}

#[derive(Clone, Debug, Default, Deserialize)]
pub struct StatefulSet {
    pub metadata: Metadata,
    pub spec: StatefulSetSpec,
    #[serde(default)]
    pub status: StatefulSetStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct StatefulSetSpec {
    pub replicas: u32,
    pub selector: Selector,
    pub ordinals: Ordinals,
    pub update_strategy: UpdateStrategy,
    pub persistent_volume_claim_retention_policy: ClaimRetention,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct UpdateStrategy {
    pub r#type: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ClaimRetention {
    pub when_scaled: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct StatefulSetStatus {
    pub observed_generation: i64,
    /// Names the template as it was at that generation. Each pod has the name of its own in [`REVISION_LABEL`].
    pub update_revision: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Selector {
    pub match_labels: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Ordinals {
    pub start: u32,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Pod {
    pub metadata: Metadata,
    pub spec: PodSpec,
    pub status: PodStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PodSpec {
    /// Empty until the pod is scheduled.
    pub node_name: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct PodStatus {
    pub phase: String,
    /// Empty until the pod has a network.
    #[serde(rename = "podIP")]
    pub ip: String,
    pub conditions: Vec<PodCondition>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct PodCondition {
    pub r#type: String,
    pub status: String,
}

impl Pod {
    pub fn is_terminating(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    /// Its containers have not all started, so it serves nothing.
    pub fn is_pending(&self) -> bool {
        self.status.phase == "Pending"
    }

    /// A pod that is being deleted can keep its Ready condition to the end, and does not count.
    pub fn is_ready(&self) -> bool {
        let ready = |condition: &PodCondition| condition.r#type == "Ready" && condition.status == "True";
        !self.is_terminating() && self.status.conditions.iter().any(ready)
    }
}

/// Splits a pod's name into its StatefulSet's name and its ordinal. Each pair has one spelling.
pub fn split_name(pod: &str) -> Option<(&str, u32)> {
    let (set, digits) = pod.rsplit_once('-')?;
    let ordinal = digits.parse::<u32>().ok().filter(|&ordinal| i32::try_from(ordinal).is_ok())?;
    (ordinal.to_string() == digits).then_some((set, ordinal))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_statefulsets_own_spelling_has_an_ordinal() {
        assert_eq!(split_name("store-12"), Some(("store", 12)));
        assert_eq!(split_name("store-1-0"), Some(("store-1", 0)));
        for name in ["store", "store-", "store-01", "store-+1", "store-x", "store-4294967295"] {
            assert_eq!(split_name(name), None, "{name}");
        }
    }
}
