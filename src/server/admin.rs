//! `AdminService`: what administrators and the Kubernetes sidecar call.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status};

use super::{Caller, Front, errors, placement::Reply, planning::impact_of, watch::relay};
use crate::{
    cluster::{self, Accepted, Cluster, Context, Millis, Order},
    proto::{admin_service_server::AdminService, *},
    store,
};

const DEFAULT_RISK_MS: u32 = 2_000;
const MAX_RISK_MS: u32 = 60_000;

type Outcome<T> = Result<T, cluster::Error>;

impl Front {
    async fn read<R, T>(&self, request: Request<R>, read: impl FnOnce(&Cluster, &R, Millis) -> Outcome<T>) -> Reply<T> {
        let (leader, request) = (self.leader()?, request.into_inner());
        leader.run(|cluster| read(cluster, &request, leader.now())).await.map(Response::new)
    }

    async fn command<R, T>(
        &self,
        request: Request<R>,
        command: impl FnOnce(&mut Cluster, &R, Context<'_>) -> Outcome<T>,
    ) -> Reply<T> {
        let (leader, actor, request) = (self.leader()?, Caller::name_in(&request), request.into_inner());
        leader
            .change(|cluster| command(cluster, &request, Context { now: leader.now(), actor: &actor }))
            .await
            .map(Response::new)
    }

    async fn order<R>(&self, request: Request<R>, order: fn(R) -> Order) -> Result<(Accepted, Option<Impact>), Status> {
        let actor = Caller::name_in(&request);
        let (accepted, forecast) = self.leader()?.carry_out(order(request.into_inner()), &actor).await?;
        Ok((accepted, impact_of(forecast).await?))
    }
}

#[tonic::async_trait]
impl AdminService for Front {
    type BackupStream = ReceiverStream<Result<BackupResponse, Status>>;

    async fn add_nodes(&self, request: Request<AddNodesRequest>) -> Reply<AddNodesResponse> {
        let (_, impact) = self.order(request, Order::Add).await?;
        Ok(Response::new(AddNodesResponse { impact }))
    }

    async fn drain_nodes(&self, request: Request<DrainNodesRequest>) -> Reply<DrainNodesResponse> {
        let (_, impact) = self.order(request, Order::Drain).await?;
        Ok(Response::new(DrainNodesResponse { impact }))
    }

    async fn cancel_drain(&self, request: Request<CancelDrainRequest>) -> Reply<CancelDrainResponse> {
        let (_, impact) = self.order(request, Order::CancelDrain).await?;
        Ok(Response::new(CancelDrainResponse { impact }))
    }

    async fn remove_nodes(&self, request: Request<RemoveNodesRequest>) -> Reply<RemoveNodesResponse> {
        let (_, impact) = self.order(request, Order::Remove).await?;
        Ok(Response::new(RemoveNodesResponse { impact }))
    }

    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> Reply<ListNodesResponse> {
        self.read(request, Cluster::list_nodes).await
    }

    async fn get_node(&self, request: Request<GetNodeRequest>) -> Reply<GetNodeResponse> {
        self.read(request, |cluster, request, now| {
            Ok(GetNodeResponse { node: Some(cluster.get_node(&request.node_id, now)?) })
        })
        .await
    }

    async fn check_stop(&self, request: Request<CheckStopRequest>) -> Reply<CheckStopResponse> {
        self.read(request, |cluster, request, _| cluster.check_stop(&request.node_ids)).await
    }

    async fn start_maintenance(&self, request: Request<StartMaintenanceRequest>) -> Reply<StartMaintenanceResponse> {
        let reply = self.command(request, Cluster::start_maintenance).await?;
        Ok(reply.map(|until_unix_ms| StartMaintenanceResponse { until_unix_ms }))
    }

    async fn end_maintenance(&self, request: Request<EndMaintenanceRequest>) -> Reply<EndMaintenanceResponse> {
        Ok(self.command(request, Cluster::end_maintenance).await?.map(|()| EndMaintenanceResponse {}))
    }

    async fn mark_out(&self, request: Request<MarkOutRequest>) -> Reply<MarkOutResponse> {
        let (Accepted { nodes, .. }, impact) = self.order(request, Order::MarkOut).await?;
        Ok(Response::new(MarkOutResponse { impact, nodes }))
    }

    async fn list_outages(&self, request: Request<ListOutagesRequest>) -> Reply<ListOutagesResponse> {
        self.read(request, Cluster::list_outages).await
    }

    async fn create_pool(&self, request: Request<CreatePoolRequest>) -> Reply<CreatePoolResponse> {
        let (Accepted { pool, .. }, impact) = self.order(request, Order::CreatePool).await?;
        Ok(Response::new(CreatePoolResponse { pool, impact }))
    }

    async fn update_pool(&self, request: Request<UpdatePoolRequest>) -> Reply<UpdatePoolResponse> {
        let (Accepted { pool, previous, .. }, impact) = self.order(request, Order::UpdatePool).await?;
        Ok(Response::new(UpdatePoolResponse { pool, impact, previous }))
    }

    async fn replan_pool(&self, request: Request<ReplanPoolRequest>) -> Reply<ReplanPoolResponse> {
        let (Accepted { pool, previous, .. }, impact) = self.order(request, Order::ReplanPool).await?;
        Ok(Response::new(ReplanPoolResponse { pool, impact, previous }))
    }

    async fn delete_pool(&self, request: Request<DeletePoolRequest>) -> Reply<DeletePoolResponse> {
        let delete = |cluster: &mut Cluster, request: &DeletePoolRequest, context: Context<'_>| {
            cluster.delete_pool(&request.name, request.options.unwrap_or_default(), context)
        };
        Ok(self.command(request, delete).await?.map(|()| DeletePoolResponse {}))
    }

    async fn list_pools(&self, request: Request<ListPoolsRequest>) -> Reply<ListPoolsResponse> {
        self.read(request, |cluster, _, _| Ok(ListPoolsResponse { pools: cluster.list_pools() })).await
    }

    async fn list_copysets(&self, request: Request<ListCopysetsRequest>) -> Reply<ListCopysetsResponse> {
        self.read(request, |cluster, request, _| cluster.list_copysets(request)).await
    }

    async fn list_groups(&self, request: Request<ListGroupsRequest>) -> Reply<ListGroupsResponse> {
        self.read(request, |cluster, request, _| cluster.list_groups(request)).await
    }

    async fn import_placements(&self, request: Request<ImportPlacementsRequest>) -> Reply<ImportPlacementsResponse> {
        let (leader, actor) = (self.leader()?, Caller::name_in(&request));
        let import =
            |cluster: &mut Cluster| cluster.import(request.get_ref(), Context { now: leader.now(), actor: &actor });
        let (outcome, forecast) = leader.place(import).await?;
        let (imported, already_known) = (outcome.imported, outcome.already_known);
        Ok(Response::new(ImportPlacementsResponse { impact: impact_of(forecast).await?, imported, already_known }))
    }

    async fn list_lost_objects(&self, request: Request<ListLostObjectsRequest>) -> Reply<ListLostObjectsResponse> {
        self.read(request, |cluster, request, _| cluster.list_lost(request)).await
    }

    async fn get_risk(&self, request: Request<GetRiskRequest>) -> Reply<GetRiskResponse> {
        let request = request.into_inner();
        let limit = match request.time_limit_ms {
            0 => DEFAULT_RISK_MS,
            limit @ ..=MAX_RISK_MS => limit,
            _ => {
                return Err(errors::status(
                    Code::InvalidArgument,
                    "INVALID_FIELD",
                    "time_limit_ms must be at most 60000",
                ));
            }
        };
        let (pool, limit) = (request.pool.clone(), Duration::from_millis(limit.into()));
        let assessed =
            self.leader()?.analyse(&pool, limit, move |census, used, rng| census.assess(&request, used, rng)).await?;
        assessed.map(Response::new).map_err(errors::from_risk)
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        self.leader()?.status().await.map(Response::new)
    }

    async fn list_moves(&self, request: Request<ListMovesRequest>) -> Reply<ListMovesResponse> {
        self.read(request, |cluster, request, _| cluster.list_moves(request)).await
    }

    async fn configure_moves(&self, request: Request<ConfigureMovesRequest>) -> Reply<ConfigureMovesResponse> {
        self.command(request, Cluster::configure_moves).await
    }

    async fn list_audit_entries(&self, request: Request<ListAuditEntriesRequest>) -> Reply<ListAuditEntriesResponse> {
        self.read(request, |cluster, request, _| cluster.list_audit(request)).await
    }

    async fn backup(&self, _: Request<BackupRequest>) -> Reply<Self::BackupStream> {
        let leader = self.leader()?;
        let turn = leader.analysis_turn().await?;
        let frozen = leader.run(|cluster| Ok(cluster.freeze())).await?;
        let (sender, receiver) = mpsc::channel(2);
        let runtime = tokio::runtime::Handle::current();
        tokio::task::spawn_blocking(move || {
            let (_turn, cluster_id, revision) = (turn, frozen.cluster_id(), frozen.revision);
            let pieces = store::backup::encode(frozen.parts()).map(|data| BackupResponse {
                data,
                cluster_id: cluster_id.to_owned(),
                revision,
            });
            runtime.block_on(relay(pieces, sender, &leader));
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn adopt_nodes(&self, request: Request<AdoptNodesRequest>) -> Reply<AdoptNodesResponse> {
        let (response, forecast) = self.command(request, Cluster::adopt_nodes).await?.into_inner();
        Ok(Response::new(AdoptNodesResponse { impact: impact_of(forecast).await?, ..response }))
    }
}
