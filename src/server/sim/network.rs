//! The network between one node and the daemon. It delays, loses and repeats calls, and breaks streams.

use std::{future::pending, sync::Arc};

use futures_util::{StreamExt, future::BoxFuture};
use tonic::{Request, Response, Status, codegen::BoxStream};
use tonic_types::StatusExt;

use super::{
    auditor::Report,
    context::Step,
    daemon::Daemon,
    machines::{DiskId, ObjectId},
    transitions::names,
    world::World,
};
use crate::{
    client::in_process::{AnyMessage, InProcess},
    cluster::Millis,
    proto::{placement_service_server::PlacementService, *},
};

/// The calls that a node makes.
#[derive(Clone)]
enum Call {
    Heartbeat(HeartbeatRequest),
    Lookup(GetPlacementRequest),
    ReportMoves(ReportMovesRequest),
    ReportLost(ReportLostReplicasRequest),
}

impl Call {
    fn from_any(request: AnyMessage) -> Self {
        let call = request.downcast().map(|request| Self::Heartbeat(*request));
        let call = call.or_else(|other| other.downcast().map(|request| Self::Lookup(*request)));
        let call = call.or_else(|other| other.downcast().map(|request| Self::ReportMoves(*request)));
        let call = call.or_else(|other| other.downcast().map(|request| Self::ReportLost(*request)));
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
        self.travel().await?;
        let looked_up = if let Call::Lookup(request) = &call { Some(ObjectId::parse(&request.object)) } else { None };
        let answer = self.deliver(call).await;
        self.travel().await?;
        if let Some(object) = looked_up {
            self.note_lookup(object, &answer, sent_at);
        }
        answer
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
                self.note_heartbeat(&request);
                self.answer(front.heartbeat(Request::new(request)), |_| 0).await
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
                request.objects.iter().for_each(|object| self.note_report(Some(ObjectId::parse(object)), ""));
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

    /// Tells the auditor of a heartbeat that names another disk than the one before it.
    fn note_heartbeat(&self, request: &HeartbeatRequest) {
        let auditor = self.world.auditor.lock();
        let undurable = auditor.reports.iter().rfind(|report| report.lost.is_none() && *report.node == *self.node);
        let last = undurable.map(|report| &report.disk).or(auditor.beliefs.known_disks.get(&*self.node)).copied();
        drop(auditor);
        if last != Some(self.disk) {
            self.note_report(None, &request.cluster_id);
        }
    }

    /// Tells the auditor of a report, unless the daemon is about to refuse it.
    fn note_report(&self, lost: Option<ObjectId>, cluster_id: &str) {
        let Ok(leader) = self.daemon.front.leader() else { return };
        let cluster = leader.cluster.lock();
        if cluster.recognise(cluster_id, None).is_ok() && cluster.get_node(&self.node, leader.now()).is_ok() {
            let report = Report { node: self.node.to_string(), disk: self.disk, lost, revision: cluster.revision() };
            self.world.auditor.lock().reports.push(report);
        }
    }

    fn note_lookup(&self, object: ObjectId, answer: &Result<AnyMessage, Status>, sent_at: Millis) {
        let found = answer.as_ref().ok().and_then(|answer| answer.downcast_ref::<GetPlacementResponse>());
        let placement = found.and_then(|found| found.placement.as_ref());
        if placement.is_some_and(|placement| !names(placement, &self.node))
            && let Some(machine) = self.world.machines.lock().get_mut(&*self.node)
        {
            machine.condemned.insert(object, sent_at);
        }
    }

    async fn open_stream(&self, request: WatchRequest) -> Result<BoxStream<WatchResponse>, Status> {
        self.travel().await?;
        self.world.context.step(Step::Call);
        let mut last_revision = request.after_revision;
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
