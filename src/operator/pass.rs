//! One pass: read everything, plan, carry the plans out, and write the statuses.
//!
//! Two sidecars need no election. Every write names the version that it was planned from, and the reads come in an
//! order that makes those versions cover the rest: the layout version, the StatefulSets, the node sets, the
//! StatefulSets' sizes again, the pods, and last the daemon's nodes.

use std::slice;

use jiff::Timestamp;
use kube::ResourceExt;
use tokio::{sync::watch, time::Instant};
use tonic::Code;
use tracing::{info, warn};

use super::{
    Error, Peers,
    decide::{
        members::Inventory,
        node_set::{self, Plan, Step, View},
        pool, some_names,
    },
    guard::Refusal,
    heartbeats::Alive,
    resources::{Condition, CopysetNodeSet, CopysetPool, Finding, POOL_FINALIZER, record},
    workload::{Pod, StatefulSet},
};
use crate::proto::{
    AddNodesRequest, CancelDrainRequest, ChangeOptions, CreatePoolRequest, DeletePoolRequest, DrainNodesRequest,
    EndMaintenanceRequest, GetNodeRequest, GetStatusRequest, GetStatusResponse, Impact, ListNodesRequest, NodeSpec,
    Pool, RemoveNodesRequest, UpdatePoolRequest,
};

struct Pass<'a> {
    peers: &'a Peers,
    /// As it was read, or as this pass's own last change left it.
    layout_version: u64,
    /// Something changed, so another pass may find more to do.
    again: bool,
}

/// Says whether the next pass should follow at once.
pub async fn run(peers: &Peers, alive: &watch::Sender<Alive>) -> bool {
    let summary = peers.daemon.call(GetStatusRequest {}).await.map_err(|error| error.to_string());
    if let Err(error) = &summary {
        warn!(error, "cannot read the daemon's status");
    }
    let mut pass = Pass { peers, layout_version: summary.as_ref().map_or(0, |it| it.layout_version), again: false };
    let outcome = pass.node_sets(&summary, alive).await;
    pass.note(outcome);
    let outcome = pass.pools(&summary).await;
    pass.note(outcome);
    pass.again
}

impl Pass<'_> {
    fn note(&mut self, outcome: Result<(), Error>) {
        match outcome {
            Err(error) if error.is_stale() => self.again = true,
            Err(error) => warn!(error = error.to_string(), "a pass failed, and will be repeated"),
            Ok(()) => {}
        }
    }

    async fn node_sets(
        &mut self,
        summary: &Result<GetStatusResponse, String>,
        alive: &watch::Sender<Alive>,
    ) -> Result<(), Error> {
        let Peers { kubernetes, daemon, .. } = self.peers;
        let stateful_sets = kubernetes.stateful_sets().await?;
        let sets = kubernetes.node_sets().await?;
        if sets.is_empty() {
            alive.send_replace(Alive::default());
            return Ok(());
        }
        // Another sidecar may have shrunk one meanwhile, and its set no longer says so.
        if sizes(&sets, &stateful_sets) != sizes(&sets, &kubernetes.stateful_sets().await?) {
            self.again = true;
            return Ok(());
        }
        let (pods, machines) = tokio::try_join!(kubernetes.pods(), kubernetes.machines())?;
        let seen = Some(Instant::now());
        let inventory = async {
            let cluster_id = summary.as_ref().map_err(String::clone)?.cluster_id.clone();
            let nodes = daemon.list(ListNodesRequest::default()).await.map_err(|error| error.to_string())?;
            Ok::<_, String>(Inventory { cluster_id, nodes })
        };
        let inventory = inventory.await;
        let views = sets.iter().map(|set| View {
            set,
            stateful_set: stateful_set_of(set, &stateful_sets),
            pods: &pods,
            machines: &machines,
            inventory: inventory.as_ref().map_err(String::as_str),
        });
        alive.send_replace(Alive { heartbeats: views.clone().flat_map(node_set::heartbeats).collect(), seen });
        for view in views {
            let outcome = self.node_set(view.set, node_set::plan(view)).await;
            self.note(outcome);
        }
        Ok(())
    }

    async fn node_set(&mut self, set: &CopysetNodeSet, plan: Plan) -> Result<(), Error> {
        let Plan { steps, mut status, mut ready, claims_retained, mut updated, restart } = plan;
        for step in steps {
            match self.node_step(step).await {
                Ok(()) => self.again = true,
                Err(error) => ready = obstacle(error, &set.name_any(), &status.conditions)?,
            }
        }
        if let Some(pod) = restart {
            let has_grant = status.evictions.get(&pod.metadata.name).is_some_and(|it| it.pod_uid == pod.metadata.uid);
            match self.restart(&pod, has_grant).await {
                // The grant is now in the status, so a write of this older one would fail.
                Ok(()) => return Ok(()),
                Err(Refusal(why)) => updated = Some(Finding::no("Refused", format!("{}: {why}", pod.metadata.name))),
            }
        }
        for (kind, finding) in [("Ready", Some(ready)), ("Updated", updated), ("ClaimsRetained", claims_retained)] {
            let Some(finding) = finding else { continue };
            record(&mut status.conditions, kind, finding, set.metadata.generation, Timestamp::now());
        }
        let old = set.status.clone().unwrap_or_default();
        if status != old {
            let decided = (&status.cluster_id, status.shrinking_to) != (&old.cluster_id, old.shrinking_to);
            self.peers
                .kubernetes
                .write_node_set_status(&CopysetNodeSet { status: Some(status), ..set.clone() })
                .await?;
            self.again |= decided;
        }
        Ok(())
    }

    /// The grant is taken here and not left to the webhook, which may not be installed. One that an earlier pass took
    /// is only checked.
    async fn restart(&mut self, pod: &Pod, has_grant: bool) -> Result<(), Refusal> {
        self.peers.allow_eviction(&pod.metadata.name, has_grant).await?;
        self.peers.kubernetes.evict(&pod.metadata.name, &pod.metadata.uid).await?;
        self.changed("restarted", slice::from_ref(&pod.metadata.name), None);
        self.again = true;
        Ok(())
    }

    async fn node_step(&mut self, step: Step) -> Result<(), Error> {
        let (daemon, options) = (&self.peers.daemon, self.options());
        match step {
            Step::Register(nodes) => self.register_all(&nodes).await?,
            Step::CancelDrain(node_ids) => {
                let reply = daemon.call(CancelDrainRequest { node_ids: node_ids.clone(), options }).await?;
                self.changed("cancelled the drain of", &node_ids, reply.impact);
            }
            Step::Drain(node_ids) => {
                let reply = daemon.call(DrainNodesRequest { node_ids: node_ids.clone(), options }).await?;
                self.changed("started to drain", &node_ids, reply.impact);
            }
            Step::Remove(node_ids) => {
                let request = RemoveNodesRequest { node_ids: node_ids.clone(), options, ..Default::default() };
                self.changed("removed", &node_ids, daemon.call(request).await?.impact);
            }
            Step::EndGrant { node_id, until_unix_ms } => {
                let node = daemon.call(GetNodeRequest { node_id: node_id.clone() }).await?.node;
                if node.is_some_and(|node| node.maintenance_until_unix_ms == until_unix_ms) {
                    daemon.call(EndMaintenanceRequest { node_ids: vec![node_id.clone()], options }).await?;
                    self.changed("ended the maintenance of", &[node_id], None);
                }
            }
            Step::Resize { name, resource_version, replicas } => {
                self.peers.kubernetes.resize(&name, &resource_version, replicas).await?;
                info!(name, replicas, "resized the StatefulSet");
            }
        }
        Ok(())
    }

    /// One call seats each node once. If it is refused, one bad node must not keep the others' addresses stale.
    async fn register_all(&mut self, nodes: &[NodeSpec]) -> Result<(), Error> {
        let mut outcome = self.register(nodes).await;
        if nodes.len() > 1 && outcome.as_ref().is_err_and(is_refusal) {
            outcome = Ok(());
            for node in nodes {
                match self.register(slice::from_ref(node)).await {
                    Err(error) if !is_refusal(&error) => return Err(error),
                    single => outcome = outcome.and(single),
                }
            }
        }
        outcome
    }

    async fn register(&mut self, nodes: &[NodeSpec]) -> Result<(), Error> {
        let request = AddNodesRequest { nodes: nodes.to_vec(), options: self.options(), ..Default::default() };
        let impact = self.peers.daemon.call(request).await?.impact;
        self.changed("registered", &nodes.iter().map(|node| node.id.clone()).collect::<Vec<_>>(), impact);
        Ok(())
    }

    async fn pools(&mut self, summary: &Result<GetStatusResponse, String>) -> Result<(), Error> {
        for resource in self.peers.kubernetes.pools().await? {
            let pools = summary.as_ref().map(|summary| summary.pools.as_slice());
            let outcome = self.pool(&resource, pools).await;
            self.note(outcome);
        }
        Ok(())
    }

    async fn pool(&mut self, resource: &CopysetPool, pools: Result<&[Pool], &String>) -> Result<(), Error> {
        let found = pools.ok().and_then(|pools| pool::find(resource, pools));
        let pools = pools.map_err(|error| Finding::unknown("DaemonUnavailable", error));
        let obstacle = match pools.and_then(|_| pool::next_step(resource, found)) {
            Ok(None) => None,
            Ok(Some(step)) => match self.pool_step(resource, step).await {
                // The next pass reports the pool as the step left it.
                Ok(()) => {
                    self.again = true;
                    return Ok(());
                }
                Err(error) => {
                    let conditions = resource.status.as_ref().map(|status| status.conditions.as_slice());
                    Some(obstacle(error, &resource.name_any(), conditions.unwrap_or_default())?)
                }
            },
            Err(finding) => Some(finding),
        };
        let status = Some(pool::status(resource, found, obstacle, Timestamp::now()));
        if status != resource.status {
            self.peers.kubernetes.write_pool_status(&CopysetPool { status, ..resource.clone() }).await?;
        }
        Ok(())
    }

    async fn pool_step(&mut self, resource: &CopysetPool, step: pool::Step) -> Result<(), Error> {
        let (Peers { kubernetes, daemon, .. }, options, name) = (self.peers, self.options(), resource.name_any());
        let others = resource.finalizers().iter().map(String::as_str).filter(|&it| it != POOL_FINALIZER);
        let mut finalizers: Vec<&str> = others.collect();
        match step {
            pool::Step::AddFinalizer => {
                finalizers.push(POOL_FINALIZER);
                kubernetes.set_pool_finalizers(resource, &finalizers).await?;
            }
            pool::Step::Create(spec) => {
                let reply = daemon.call(CreatePoolRequest { pool: Some(spec), options }).await?;
                self.changed("created the pool", &[name], reply.impact);
            }
            pool::Step::Update(spec) => {
                let reply =
                    daemon.call(UpdatePoolRequest { pool: Some(spec), options, accept_data_loss: false }).await?;
                self.changed("updated the pool", &[name], reply.impact);
            }
            pool::Step::Delete => {
                match daemon.call(DeletePoolRequest { name: name.clone(), options }).await {
                    Ok(_) => self.changed("deleted the pool", &[name], None),
                    // No pool can have a name that the daemon calls invalid.
                    Err(error) if matches!(error.code(), Code::NotFound | Code::InvalidArgument) => {}
                    Err(error) => return Err(error.into()),
                }
                kubernetes.set_pool_finalizers(resource, &finalizers).await?;
            }
        }
        Ok(())
    }

    /// It asks for a forecast, because only that warns of disks which a change would overfill, and [`Self::changed`]
    /// logs those warnings.
    fn options(&self) -> Option<ChangeOptions> {
        Some(ChangeOptions { if_layout_version: self.layout_version, forecast: true, ..Default::default() })
    }

    fn changed(&mut self, action: &str, names: &[String], impact: Option<Impact>) {
        info!("{action} {}", some_names(names));
        if let Some(impact) = impact {
            self.layout_version = impact.layout_version;
            impact.warnings.iter().for_each(|warning| warn!(warning, "the daemon warns"));
        }
    }
}

fn stateful_set_of<'a>(set: &CopysetNodeSet, all: &'a [StatefulSet]) -> Option<&'a StatefulSet> {
    all.iter().find(|it| Some(&it.metadata.name) == set.metadata.name.as_ref())
}

fn sizes(sets: &[CopysetNodeSet], all: &[StatefulSet]) -> Vec<Option<u32>> {
    sets.iter().map(|set| stateful_set_of(set, all).map(|it| it.spec.replicas)).collect()
}

/// The daemon understood, and will say the same until the request or the cluster changes.
fn is_refusal(error: &Error) -> bool {
    let refusals = [Code::InvalidArgument, Code::FailedPrecondition, Code::AlreadyExists, Code::ResourceExhausted];
    matches!(error, Error::Daemon(error) if refusals.contains(&error.code()))
}

/// Turns a failed step into the resource's Ready condition, unless its plan was merely out of date.
fn obstacle(error: Error, resource: &str, reported: &[Condition]) -> Result<Finding, Error> {
    if error.is_stale() {
        return Err(error);
    }
    let message = error.to_string();
    if reported.iter().all(|condition| condition.message != message) {
        warn!(resource, error = message, "a step failed, and will be repeated");
    }
    Ok(Finding::no(if is_refusal(&error) { "Refused" } else { "StepFailed" }, message))
}
