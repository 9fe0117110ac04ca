//! Decides whether pods may be stopped, for the webhook and for the rollout.

use jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;
use tracing::info;

use super::{
    Error, Peers,
    decide::{
        eviction::{self, Question, Verdict},
        members::{self, Inventory},
        size,
    },
    resources::{CopysetNodeSet, Eviction},
};
use crate::proto::{ChangeOptions, CheckStopRequest, GetStatusRequest, ListNodesRequest, StartMaintenanceRequest};

/// Why pods must stay. Any error is such a reason.
pub struct Refusal(pub String);

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into().to_string())
    }
}

impl Peers {
    /// Takes a maintenance grant for a storage pod, unless this is a dry run. Other pods need none.
    pub(super) async fn allow_eviction(&self, pod: &str, dry_run: bool) -> Result<(), Refusal> {
        let sets = self.kubernetes.node_sets().await?;
        let Some(set) = eviction::guard(&sets, pod) else { return Ok(()) };
        let pods = self.kubernetes.pods().await?;
        if eviction::serves_nothing(&pods, pod) {
            return Ok(());
        }
        let until = Timestamp::now().as_millisecond().unsigned_abs() + self.grant.as_millis() as u64;
        match eviction::judge(&sets, &pods, &self.inventory().await?, pod, until) {
            Verdict::Admit => Ok(()),
            Verdict::Refuse(why) => Err(Refusal(why)),
            Verdict::Ask(question) => {
                self.check_with_stopped(pod, &question.stopped).await?;
                self.take_grant(set, pod, dry_run, question).await
            }
        }
    }

    /// A set's StatefulSet may lose only pods that are drained.
    pub(super) async fn allow_shrink(&self, set: &CopysetNodeSet, size: u32) -> Result<(), Refusal> {
        let (pods, inventory) = (self.kubernetes.pods().await?, self.inventory().await?);
        members::check_cluster(set, &inventory.cluster_id).map_err(|finding| Refusal(finding.message))?;
        let Some(pod) = size::undrained_beyond(&members::pair(set, &pods, &inventory.nodes), size) else {
            return Ok(());
        };
        let name = set.name_any();
        Err(Refusal(format!(
            "shrinking to {size} would stop {pod}, which is not drained. Use `kubectl scale copysetnodeset {name}`. \
             If you took `replicas` out of the manifest, first run `kubectl apply set-last-applied -f` with it"
        )))
    }

    async fn inventory(&self) -> Result<Inventory, Error> {
        let cluster_id = self.daemon.call(GetStatusRequest {}).await?.cluster_id;
        Ok(Inventory { cluster_id, nodes: self.daemon.list(ListNodesRequest::default()).await? })
    }

    async fn check_with_stopped(&self, pod: &str, stopped: &[String]) -> Result<(), Refusal> {
        if stopped.is_empty() {
            return Ok(());
        }
        let mut node_ids = stopped.to_vec();
        let without = self.daemon.call(CheckStopRequest { node_ids: node_ids.clone() }).await?;
        node_ids.push(pod.to_owned());
        let with = self.daemon.call(CheckStopRequest { node_ids }).await?;
        eviction::objection(stopped, &without, &with).map_or(Ok(()), |why| Err(Refusal(why)))
    }

    /// The daemon grants one at a time, which is what makes simultaneous evictions safe.
    async fn take_grant(
        &self,
        set: &CopysetNodeSet,
        pod: &str,
        dry_run: bool,
        question: Question,
    ) -> Result<(), Refusal> {
        let dry_run = dry_run || question.keep_grant;
        let grant = self.daemon.call(StartMaintenanceRequest {
            node_ids: vec![pod.to_owned()],
            options: Some(ChangeOptions { dry_run, ..Default::default() }),
            duration_seconds: self.grant.as_secs() as u32,
            until_back: true,
        });
        let eviction = Eviction { pod_uid: question.pod_uid, until_unix_ms: grant.await?.until_unix_ms };
        if !dry_run {
            self.kubernetes.merge_node_set_status(set, json!({"evictions": {pod: eviction}})).await?;
            info!(pod, "took a maintenance grant for an eviction");
        }
        Ok(())
    }
}
