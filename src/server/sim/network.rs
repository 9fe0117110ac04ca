//! The network between one node and the daemon. It delays, loses and repeats calls, and breaks streams.

use std::{future::pending, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, future::BoxFuture};
use parking_lot::Mutex;
use tonic::{Code, Request, Response, Status, codegen::BoxStream};
use tonic_types::StatusExt;

use super::{
    auditor::{Report, Subject},
    context::Step,
    daemon::Daemon,
    inventories::{self, Inventory},
    machines::{DiskId, ObjectId},
    world::World,
};
use crate::{
    client::in_process::{AnyMessage, InProcess},
    cluster,
    proto::{placement_service_server::PlacementService, *},
    server::Leader,
};

/// The calls that a node makes, apart from its watch.
#[derive(Clone)]
enum Call {
    Heartbeat(HeartbeatRequest),
    Lookup(GetPlacementRequest),
    ReportMoves(ReportMovesRequest),
    ReportLost(ReportLostReplicasRequest),
    StartInventory(StartInventoryRequest),
    ReportInventory(ReportInventoryRequest),
}

impl Call {
    fn from_any(request: AnyMessage) -> Self {
        let call = request.downcast().map(|request| Self::Heartbeat(*request));
        let call = call.or_else(|other| other.downcast().map(|request| Self::Lookup(*request)));
        let call = call.or_else(|other| other.downcast().map(|request| Self::ReportMoves(*request)));
        let call = call.or_else(|other| other.downcast().map(|request| Self::ReportLost(*request)));
        let call = call.or_else(|other| other.downcast().map(|request| Self::StartInventory(*request)));
        let call = call.or_else(|other| other.downcast().map(|request| Self::ReportInventory(*request)));
        call.expect("a node makes no other call")
    }
}

/// The connection of one boot of one machine.
#[derive(Clone)]
pub struct Link {
    pub world: Arc<World>,
    pub daemon: Arc<Daemon>,
    pub node: Arc<str>,
    pub boot: u64,
    pub disk: DiskId,
    pub inventory: Arc<Mutex<Inventory>>,
}

impl InProcess for Link {
    fn call(&self, request: AnyMessage) -> BoxFuture<'_, Result<AnyMessage, Status>> {
        Box::pin(async move {
            match request.downcast::<WatchRequest>() {
                Ok(watch) => Ok(Box::new(self.open_stream(*watch).await?) as AnyMessage),
                Err(other) => self.exchange(Call::from_any(other)).await,
            }
        })
    }
}

impl Link {
    async fn exchange(&self, call: Call) -> Result<AnyMessage, Status> {
        let sent_at = self.world.context.now();
        if self.world.glitches() {
            self.deliver_late(call.clone());
            // Either that is a repeat, or it is the call itself and the caller has given up on it.
            if self.world.context.chance(0.5) {
                return Err(self.outage().await);
            }
        }
        if let Call::StartInventory(request) = &call {
            self.inventory.lock().begin(request, self.world.machines.lock()[&*self.node].listed_at);
        }
        self.travel().await?;
        let answer = self.deliver(call.clone()).await;
        if answer.is_ok() && self.is_connected() {
            self.note_answer(&call);
        }
        self.travel().await?;
        if let Call::Lookup(request) = &call
            && answer.as_ref().err().is_none_or(|status| status.code() == Code::NotFound)
            && let Some(machine) = self.world.machines.lock().get_mut(&*self.node)
        {
            machine.lookups.insert(ObjectId::parse(&request.object), sent_at);
        }
        answer
    }

    /// Notes what the daemon has now been told of the node's disk.
    fn note_answer(&self, call: &Call) {
        let now = self.world.context.now();
        match call {
            Call::Heartbeat(_) if self.inventory.lock().introduce() => {
                let disks: Vec<_> = self.world.machines.lock()[&*self.node].disks.keys().copied().collect();
                self.world.ledger.lock().note_disks(&self.node, &disks, now);
            }
            Call::StartInventory(request) if self.inventory.lock().has_matched(request) => self.end_inventory(),
            Call::ReportInventory(request) if request.last => self.end_inventory(),
            _ => {}
        }
    }

    fn end_inventory(&self) {
        if self.world.profile.has_inventories() {
            inventories::check_complete(&self.world, &self.node, self.inventory.lock().listed_at);
        }
    }

    /// Takes a message one way, or loses it.
    async fn travel(&self) -> Result<(), Status> {
        let context = &self.world.context;
        let glitch = self.world.glitches();
        let slow = glitch && context.chance(0.5);
        context.pause(if slow { 100..2_500 } else { 1..10 }).await;
        if (glitch && !slow) || !self.is_connected() { Err(self.outage().await) } else { Ok(()) }
    }

    /// A connection either breaks or falls silent, and then the client's own timeout has to end the wait.
    async fn outage(&self) -> Status {
        if self.world.context.chance(0.3) { pending().await } else { Status::unavailable("the connection broke") }
    }

    fn is_connected(&self) -> bool {
        let machines = self.world.machines.lock();
        machines.get(&*self.node).is_some_and(|machine| machine.boots == self.boot && !machine.cut_off)
    }

    fn deliver_late(&self, call: Call) {
        let link = self.clone();
        self.world.context.spawn_detached(async move {
            link.world.context.pause(0..10_000).await;
            if link.is_connected() {
                link.deliver(call).await.ok();
            }
        });
    }

    async fn deliver(&self, call: Call) -> Result<AnyMessage, Status> {
        let front = &self.daemon.front;
        self.world.context.step(if matches!(call, Call::Heartbeat(_)) { Step::Heartbeat } else { Step::Call });
        match call {
            Call::Heartbeat(request) => {
                let HeartbeatRequest { node_id, storage_id, cluster_id, seen, .. } = request.clone();
                self.note_disk(&DiskIdentity { node_id, storage_id, cluster_id, seen }, true).await?;
                let request = HeartbeatRequest { sends_inventories: self.world.profile.has_inventories(), ..request };
                self.answer(front.heartbeat(Request::new(request)), |_| 0).await
            }
            Call::StartInventory(request) => {
                let parts = self.start_inventory(request).await?;
                let stream: BoxStream<StartInventoryResponse> = Box::pin(tokio_stream::iter(parts).map(Ok));
                Ok(Box::new(stream))
            }
            Call::ReportInventory(request) if !self.world.profile.has_inventories() => {
                let policy = self.inventory.lock().policy;
                Ok(Box::new(inventories::sweep(&self.world, &request, policy)))
            }
            Call::ReportInventory(request) => {
                self.wait_while(|leader| leader.findings.available_permits() < cluster::MAX_FINDINGS).await?;
                self.world.context.trace(format_args!("{request:?}"));
                let false_losses = inventories::not_really_missing(&self.world, &request);
                for object in inventories::differences(&self.world, &request) {
                    self.note_report(Subject::Differs(object));
                }
                let answer = self.answer(front.report_inventory(Request::new(request)), |_| 0).await?;
                if self.is_connected() {
                    inventories::check_still_counted(&self.world, &self.node, &false_losses);
                }
                Ok(answer)
            }
            Call::Lookup(request) => {
                self.answer(front.get_placement(Request::new(request)), |response| response.revision).await
            }
            Call::ReportMoves(request) => {
                self.world.context.trace(format_args!("{request:?}"));
                self.answer(front.report_moves(Request::new(request)), |response| response.revision).await
            }
            Call::ReportLost(request) => {
                self.world.context.trace(format_args!("{request:?}"));
                for object in &request.objects {
                    self.note_report(Subject::Lost(ObjectId::parse(object)));
                }
                self.answer(front.report_lost_replicas(Request::new(request)), |response| response.revision).await
            }
        }
    }

    async fn answer<T: Send + 'static>(
        &self,
        call: BoxFuture<'_, Result<Response<T>, Status>>,
        revision: fn(&T) -> u64,
    ) -> Result<AnyMessage, Status> {
        let response = self.daemon.serve(call).await?.into_inner();
        self.assert_durable(revision(&response));
        Ok(Box::new(response))
    }

    fn assert_durable(&self, revision: u64) {
        let durable = self.world.auditor.lock().cluster().revision();
        assert!(revision <= durable, "{} heard of revision {revision} when only {durable} was durable", self.node);
    }

    /// A node that is believed sends no inventory, and judges its disk by a snapshot. The link plays that part.
    async fn start_inventory(&self, request: StartInventoryRequest) -> Result<Vec<StartInventoryResponse>, Status> {
        let disk = request.disk.clone().unwrap_or_default();
        if !self.world.profile.has_inventories() {
            let auditor = self.world.auditor.lock();
            let follows = auditor.cluster().id() == disk.cluster_id && auditor.nodes.contains_key(&*self.node);
            let everything = StartInventoryResponse { ticket: 1, last: true, ..Default::default() };
            return if follows { Ok(vec![everything]) } else { Err(Status::failed_precondition("no snapshot yet")) };
        }
        self.note_disk(&disk, false).await?;
        let stream = self.daemon.serve(self.daemon.front.start_inventory(Request::new(request.clone()))).await?;
        let parts: Vec<_> = stream.into_inner().try_collect().await?;
        if parts[0].ticket == 0 {
            self.inventory.lock().matched = Some(request);
        }
        Ok(parts)
    }

    /// Tells the auditor of a call that names another disk than the one before it, unless the daemon will refuse it.
    async fn note_disk(&self, disk: &DiskIdentity, needs_adoption: bool) -> Result<(), Status> {
        self.wait_while(|leader| leader.cluster.lock().changing_disks().any(|id| id == &*self.node)).await?;
        let auditor = self.world.auditor.lock();
        let undurable =
            auditor.reports.iter().rfind(|report| report.subject == Subject::Disk && *report.node == *self.node);
        let last = undurable.map(|report| &report.disk).or(auditor.beliefs.known_disks.get(&*self.node)).copied();
        drop(auditor);
        let Ok(leader) = self.daemon.front.leader() else { return Ok(()) };
        let is_recognised = match leader.cluster.lock().recognise(&disk.cluster_id, disk.seen) {
            Err(cluster::Error::NotAdopted { .. }) => !needs_adoption,
            recognised => recognised.is_ok(),
        };
        if last != Some(self.disk) && is_recognised && !leader.cluster.lock().is_rival(disk) {
            self.note_report(Subject::Disk);
        }
        Ok(())
    }

    /// The auditor looks for a report's effects in the next commit, so the report waits here for its turn, and not in
    /// the daemon.
    async fn wait_while(&self, is_busy: impl Fn(&Leader) -> bool) -> Result<(), Status> {
        while self.daemon.front.leader().is_ok_and(|leader| is_busy(&leader)) {
            self.world.context.pause(1..5).await;
            if !self.is_connected() {
                return Err(self.outage().await);
            }
        }
        Ok(())
    }

    fn note_report(&self, subject: Subject) {
        let Ok(leader) = self.daemon.front.leader() else { return };
        let cluster = leader.cluster.lock();
        if cluster.watched_node(&self.node).is_ok() {
            let report = Report { node: self.node.to_string(), disk: self.disk, subject, revision: cluster.revision() };
            self.world.auditor.lock().reports.push(report);
        }
    }

    async fn open_stream(&self, request: WatchRequest) -> Result<BoxStream<WatchResponse>, Status> {
        self.travel().await?;
        self.world.context.step(Step::Call);
        let mut last_revision = request.after_revision;
        let mut cluster_id = request.cluster_id.clone();
        let opened = self.daemon.serve(self.daemon.front.watch(Request::new(request))).await;
        let refusal = opened.as_ref().err().and_then(StatusExt::get_details_error_info);
        assert!(
            refusal.is_none_or(|refusal| refusal.reason != "FUTURE_REVISION"),
            "{} heard of something that the store forgot",
            self.node
        );
        self.travel().await?;
        let (mut stream, link) = (opened?.into_inner(), self.clone());
        Ok(Box::pin(async_stream::try_stream! {
            while let Some(response) = stream.next().await {
                let response = response?;
                link.assert_durable(response.revision);
                if response.cluster_id != cluster_id {
                    cluster_id.clone_from(&response.cluster_id);
                    last_revision = 0;
                }
                if response.revision != 0 {
                    assert!(response.revision >= last_revision, "the stream of {} went backwards", link.node);
                    last_revision = response.revision;
                }
                link.travel().await?;
                link.world.context.step(Step::StreamMessage);
                yield response;
            }
        }))
    }
}
