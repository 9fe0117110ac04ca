//! `AdminService`: what administrators and the Kubernetes sidecar call.

use std::{sync::Arc, time::Duration};

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status};

use super::{Caller, Front, errors, placement::Reply, planning::impact_of, watch::relay};
use crate::{
    cluster::{self, Cluster, Context, Millis, PoolChange, PoolDraft},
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

    /// A command that changes who is in the layouts. A dry run has a copy of the cluster to itself.
    async fn reseat<R: Send + Sync + 'static, T: Send + 'static>(
        &self,
        request: Request<R>,
        options: fn(&R) -> Option<ChangeOptions>,
        command: fn(&mut Cluster, &R, Context<'_>) -> Outcome<T>,
    ) -> Result<T, Status> {
        let (leader, actor, request) = (self.leader()?, Caller::name_in(&request), request.into_inner());
        if options(&request).unwrap_or_default().dry_run {
            let now = leader.now();
            return leader.on_copy(move |copy| command(copy, &request, Context { now, actor: &actor })).await;
        }
        let _turn = leader.planning_turn().await?;
        let nudging = |cluster: &mut Cluster| {
            command(cluster, &request, Context { now: leader.now(), actor: &actor }).inspect(|_| leader.nudge())
        };
        let outcome = leader.reseat(nudging).await?;
        leader.change_finished().await?;
        Ok(outcome)
    }

    async fn plan<R: Send + Sync + 'static>(
        &self,
        request: Request<R>,
        draft: fn(&Cluster, &R) -> Outcome<PoolDraft>,
    ) -> Result<(PoolChange, Option<Impact>), Status> {
        let (actor, request) = (Caller::name_in(&request), Arc::new(request.into_inner()));
        let (change, forecast) = self.leader()?.plan_pool(&actor, move |cluster| draft(cluster, &request)).await?;
        Ok((change, impact_of(forecast).await?))
    }
}

fn declared(pool: Option<&PoolSpec>) -> Outcome<&PoolSpec> {
    pool.ok_or_else(|| cluster::Error::Invalid {
        field: "pool",
        problem: "is missing; give the pool's spec".to_owned(),
    })
}

#[tonic::async_trait]
impl AdminService for Front {
    type BackupStream = ReceiverStream<Result<BackupResponse, Status>>;

    async fn add_nodes(&self, request: Request<AddNodesRequest>) -> Reply<AddNodesResponse> {
        let forecast = self.reseat(request, |request| request.options, Cluster::add_nodes).await?;
        Ok(Response::new(AddNodesResponse { impact: impact_of(forecast).await? }))
    }

    async fn drain_nodes(&self, request: Request<DrainNodesRequest>) -> Reply<DrainNodesResponse> {
        let forecast = self.reseat(
            request,
            |request| request.options,
            |cluster, request, context| {
                cluster.set_draining(&request.node_ids, true, request.options.unwrap_or_default(), context)
            },
        );
        Ok(Response::new(DrainNodesResponse { impact: impact_of(forecast.await?).await? }))
    }

    async fn cancel_drain(&self, request: Request<CancelDrainRequest>) -> Reply<CancelDrainResponse> {
        let forecast = self.reseat(
            request,
            |request| request.options,
            |cluster, request, context| {
                cluster.set_draining(&request.node_ids, false, request.options.unwrap_or_default(), context)
            },
        );
        Ok(Response::new(CancelDrainResponse { impact: impact_of(forecast.await?).await? }))
    }

    async fn remove_nodes(&self, request: Request<RemoveNodesRequest>) -> Reply<RemoveNodesResponse> {
        let forecast = self.reseat(request, |request| request.options, Cluster::remove_nodes).await?;
        Ok(Response::new(RemoveNodesResponse { impact: impact_of(forecast).await? }))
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
        let (nodes, forecast) = self.reseat(request, |request| request.options, Cluster::mark_out).await?;
        Ok(Response::new(MarkOutResponse { impact: impact_of(forecast).await?, nodes }))
    }

    async fn list_outages(&self, request: Request<ListOutagesRequest>) -> Reply<ListOutagesResponse> {
        self.read(request, Cluster::list_outages).await
    }

    async fn create_pool(&self, request: Request<CreatePoolRequest>) -> Reply<CreatePoolResponse> {
        let (PoolChange { pool, .. }, impact) = self
            .plan(request, |cluster, request| {
                cluster.draft_create(declared(request.pool.as_ref())?, request.options.unwrap_or_default())
            })
            .await?;
        Ok(Response::new(CreatePoolResponse { pool: Some(pool), impact }))
    }

    async fn update_pool(&self, request: Request<UpdatePoolRequest>) -> Reply<UpdatePoolResponse> {
        let (PoolChange { pool, previous }, impact) = self
            .plan(request, |cluster, request| {
                let draft =
                    cluster.draft_update(declared(request.pool.as_ref())?, request.options.unwrap_or_default())?;
                draft.check_consent(request.accept_data_loss)
            })
            .await?;
        Ok(Response::new(UpdatePoolResponse { pool: Some(pool), impact, previous }))
    }

    async fn replan_pool(&self, request: Request<ReplanPoolRequest>) -> Reply<ReplanPoolResponse> {
        let (PoolChange { pool, previous }, impact) = self
            .plan(request, |cluster, request| cluster.draft_replan(&request.pool, request.options.unwrap_or_default()))
            .await?;
        Ok(Response::new(ReplanPoolResponse { pool: Some(pool), impact, previous }))
    }

    async fn delete_pool(&self, request: Request<DeletePoolRequest>) -> Reply<DeletePoolResponse> {
        let deleted = self.reseat(
            request,
            |request| request.options,
            |cluster, request, context| {
                cluster.delete_pool(&request.name, request.options.unwrap_or_default(), context)
            },
        );
        deleted.await.map(|()| Response::new(DeletePoolResponse {}))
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

    async fn get_status(&self, request: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        let leader = self.leader()?;
        self.read(request, |cluster, _, _| Ok(leader.status(cluster))).await
    }

    async fn list_moves(&self, request: Request<ListMovesRequest>) -> Reply<ListMovesResponse> {
        self.read(request, |cluster, request, _| cluster.list_moves(request)).await
    }

    async fn configure_moves(&self, request: Request<ConfigureMovesRequest>) -> Reply<ConfigureMovesResponse> {
        Ok(self
            .command(request, Cluster::configure_moves)
            .await?
            .map(|settings| ConfigureMovesResponse { settings: Some(settings) }))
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
        let (response, forecast) = self.reseat(request, |request| request.options, Cluster::adopt_nodes).await?;
        Ok(Response::new(AdoptNodesResponse { impact: impact_of(forecast).await?, ..response }))
    }
}
