//! All that the node can reach: the daemon, through a proxy, and a peer that has every object.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
};

use axum::{
    Router,
    extract::{Path, State},
    routing::get,
};
use copyset::{
    client::{self, Call, Client},
    proto::{
        placement_service_server::{PlacementService, PlacementServiceServer},
        *,
    },
};
use futures_util::TryStreamExt;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::sync::CancellationToken;
use tonic::{
    Request, Response, Status,
    codegen::BoxStream,
    transport::{Server, server::TcpIncoming},
};

use super::{
    disk,
    gates::{Gates, Step},
};

/// The node is told to send heartbeats this often, so that it soon hears what the daemon wants of it.
const HEARTBEAT_INTERVAL_MS: u32 = 500;

pub struct Proxy {
    pub gates: Gates,
    /// The daemon that new calls go to. Open streams stay where they are.
    pub daemon: Mutex<Client>,
    pub heartbeats: Mutex<Vec<HeartbeatRequest>>,
    /// Heartbeats reach the daemon under this id, if it is set.
    pub rename_node: Mutex<Option<&'static str>>,
    /// The inventories that have named a cluster, and are complete.
    pub complete_inventories: AtomicUsize,
    is_inventory_for_a_cluster: AtomicBool,
    /// The objects that inventories have reported missing.
    pub reported_missing: Mutex<Vec<String>>,
    /// Sets `inventory_due` in the answer to each heartbeat.
    pub ask_for_inventories: AtomicBool,
    pub refuse_inventories: AtomicBool,
    /// The objects whose copies were reported as made, and counted, before they were on the disk.
    pub early_reports: Mutex<Vec<String>>,
    /// As a daemon does when it no longer has the changes since the node's revision.
    pub always_send_snapshots: AtomicBool,
    pub fail_next_fetch: AtomicBool,
    dir: PathBuf,
    /// Each applies to the streams that are open when it is cancelled.
    breaking: Mutex<CancellationToken>,
    silencing: Mutex<CancellationToken>,
}

/// The addresses of the proxy and of the peer. Both stop when this is dropped.
pub struct Listening {
    pub grpc: String,
    pub peer: String,
    _servers: JoinSet<()>,
}

impl Proxy {
    pub async fn start(daemon: Client, dir: PathBuf) -> (Arc<Self>, Listening) {
        let proxy = Arc::new(Self {
            gates: Gates::default(),
            daemon: daemon.into(),
            heartbeats: Mutex::default(),
            rename_node: Mutex::default(),
            complete_inventories: 0.into(),
            is_inventory_for_a_cluster: false.into(),
            reported_missing: Mutex::default(),
            ask_for_inventories: false.into(),
            refuse_inventories: false.into(),
            early_reports: Mutex::default(),
            always_send_snapshots: false.into(),
            fail_next_fetch: false.into(),
            dir,
            breaking: Mutex::default(),
            silencing: Mutex::default(),
        });
        let listen = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (grpc, peer, mut servers) = (listen().await, listen().await, JoinSet::new());
        let [grpc_address, peer_address] = [&grpc, &peer].map(|listener| listener.local_addr().unwrap().to_string());
        let service = PlacementServiceServer::new(Service(proxy.clone()));
        let incoming = TcpIncoming::from(grpc).with_nodelay(Some(true));
        servers.spawn(async { Server::builder().add_service(service).serve_with_incoming(incoming).await.unwrap() });
        let router = Router::new().route("/replicas/{pool}/{*object}", get(serve_replica)).with_state(proxy.clone());
        servers.spawn(async { axum::serve(peer, router).await.unwrap() });
        (proxy, Listening { grpc: grpc_address, peer: peer_address, _servers: servers })
    }

    pub fn break_streams(&self) {
        std::mem::take(&mut *self.breaking.lock()).cancel();
    }

    /// They stay open and carry nothing more, apart from a message that waits at the gate.
    pub fn silence_streams(&self) {
        std::mem::take(&mut *self.silencing.lock()).cancel();
    }

    fn count_complete_inventory(&self) {
        if self.is_inventory_for_a_cluster.load(SeqCst) {
            self.complete_inventories.fetch_add(1, SeqCst);
        }
    }

    async fn forward<C: Call>(&self, request: Request<C>) -> Reply<C::Response> {
        let daemon = self.daemon.lock().clone();
        daemon.call(request.into_inner()).await.map(Response::new).map_err(as_status)
    }
}

async fn serve_replica(
    State(proxy): State<Arc<Proxy>>,
    Path((_, object)): Path<(String, String)>,
) -> Result<String, StatusCode> {
    proxy.gates.pass(Step::Fetch).await;
    if proxy.fail_next_fetch.swap(false, SeqCst) {
        Err(StatusCode::SERVICE_UNAVAILABLE)
    } else {
        Ok(disk::data_of(&object))
    }
}

pub fn names(placement: &Placement, node_id: &str) -> bool {
    placement.nodes.iter().chain(&placement.incoming).any(|id| id == node_id)
}

fn as_status(error: client::Error) -> Status {
    match error {
        client::Error::Status(status) => status,
        other => Status::unavailable(other.to_string()),
    }
}

type Reply<T> = Result<Response<T>, Status>;

struct Service(Arc<Proxy>);

#[tonic::async_trait]
impl PlacementService for Service {
    type StartInventoryStream = BoxStream<StartInventoryResponse>;

    async fn commit_objects(&self, request: Request<CommitObjectsRequest>) -> Reply<CommitObjectsResponse> {
        self.0.forward(request).await
    }

    async fn start_inventory(&self, request: Request<StartInventoryRequest>) -> Reply<Self::StartInventoryStream> {
        let proxy = self.0.clone();
        let request = request.into_inner();
        proxy.gates.pass(Step::StartInventory).await;
        if proxy.refuse_inventories.load(SeqCst) {
            return Err(Status::aborted("the scenario refuses inventories for now"));
        }
        let names_cluster = request.disk.as_ref().is_some_and(|disk| !disk.cluster_id.is_empty());
        proxy.is_inventory_for_a_cluster.store(names_cluster, SeqCst);
        let daemon = proxy.daemon.lock().clone();
        let records = daemon.stream(request).await.map_err(as_status)?;
        Ok(Response::new(Box::pin(records.inspect_ok(move |part| {
            if part.last && part.ticket == 0 {
                proxy.count_complete_inventory();
            }
        }))))
    }

    async fn report_inventory(&self, request: Request<ReportInventoryRequest>) -> Reply<ReportInventoryResponse> {
        let is_last = request.get_ref().last;
        let missing = request.get_ref().missing.iter().map(|replica| replica.object.clone());
        self.0.reported_missing.lock().extend(missing);
        self.0.gates.pass(Step::ReportInventory).await;
        let answer = self.0.forward(request).await?;
        if is_last {
            self.0.count_complete_inventory();
        }
        Ok(answer)
    }

    type WatchStream = BoxStream<WatchResponse>;

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        let (proxy, mut request) = (self.0.clone(), request.into_inner());
        let (breaking, silencing) = (proxy.breaking.lock().clone(), proxy.silencing.lock().clone());
        proxy.gates.pass(Step::Watch).await;
        if proxy.always_send_snapshots.load(SeqCst) {
            request.after_revision = 0;
        }
        let daemon = proxy.daemon.lock().clone();
        let node_id = request.node_id.clone();
        let mut stream = daemon.stream(request).await.map_err(as_status)?;
        Ok(Response::new(Box::pin(async_stream::stream! {
            while let Some(Ok(Some(message))) = breaking.run_until_cancelled(stream.message()).await {
                if silencing.is_cancelled() {
                    continue;
                }
                if !message.placements.is_empty() {
                    proxy.gates.pass(Step::Change).await;
                }
                if message.placements.iter().any(|placement| !names(placement, &node_id)) {
                    proxy.gates.pass(Step::OrderToDelete).await;
                }
                yield Ok(message);
            }
            yield Err(Status::unavailable("the stream is broken"));
        })))
    }

    async fn heartbeat(&self, mut request: Request<HeartbeatRequest>) -> Reply<HeartbeatResponse> {
        self.0.gates.pass(Step::Heartbeat).await;
        self.0.heartbeats.lock().push(request.get_ref().clone());
        if let Some(id) = *self.0.rename_node.lock() {
            request.get_mut().node_id = id.to_owned();
        }
        let mut answer = self.0.forward(request).await?;
        answer.get_mut().interval_ms = HEARTBEAT_INTERVAL_MS;
        if self.0.ask_for_inventories.load(SeqCst) {
            answer.get_mut().inventory_due = true;
        }
        Ok(answer)
    }

    async fn get_placement(&self, request: Request<GetPlacementRequest>) -> Reply<GetPlacementResponse> {
        self.0.gates.pass(Step::Lookup).await;
        let answer = self.0.forward(request).await;
        self.0.gates.pass(Step::LookupAnswer).await;
        answer
    }

    async fn report_moves(&self, request: Request<ReportMovesRequest>) -> Reply<ReportMovesResponse> {
        let mut early = request.get_ref().reports.clone();
        early.retain(|report| report.error.is_empty() && !disk::holds(&self.0.dir, &report.object));
        self.0.gates.pass(Step::Report).await;
        let answer = self.0.forward(request).await?;
        early.retain(|report| !answer.get_ref().superseded_move_ids.contains(&report.move_id));
        self.0.early_reports.lock().extend(early.into_iter().map(|report| report.object));
        self.0.gates.pass(Step::ReportAnswer).await;
        Ok(answer)
    }

    async fn assign_copyset(&self, request: Request<AssignCopysetRequest>) -> Reply<AssignCopysetResponse> {
        self.0.forward(request).await
    }

    async fn batch_assign_copysets(
        &self,
        request: Request<BatchAssignCopysetsRequest>,
    ) -> Reply<BatchAssignCopysetsResponse> {
        self.0.forward(request).await
    }

    async fn list_placements(&self, request: Request<ListPlacementsRequest>) -> Reply<ListPlacementsResponse> {
        self.0.forward(request).await
    }

    async fn release_objects(&self, request: Request<ReleaseObjectsRequest>) -> Reply<ReleaseObjectsResponse> {
        self.0.forward(request).await
    }

    async fn report_lost_replicas(
        &self,
        request: Request<ReportLostReplicasRequest>,
    ) -> Reply<ReportLostReplicasResponse> {
        self.0.forward(request).await
    }
}
