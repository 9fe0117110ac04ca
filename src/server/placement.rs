//! `PlacementService` and `SizeService`: what storage nodes call.

use tonic::{Request, Response, Status};

use super::{Caller, Front, inventory, watch};
use crate::proto::{placement_service_server::PlacementService, size_service_server::SizeService, *};

pub(super) type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl PlacementService for Front {
    type WatchStream = tonic::codegen::BoxStream<WatchResponse>;
    type StartInventoryStream = tonic::codegen::BoxStream<StartInventoryResponse>;

    async fn assign_copyset(&self, request: Request<AssignCopysetRequest>) -> Reply<AssignCopysetResponse> {
        let request = request.into_inner();
        let located = self.leader()?.place(|cluster| cluster.assign(&request)).await?;
        let placement = located.placements([request.object]).next();
        Ok(Response::new(AssignCopysetResponse {
            placement,
            created: located.created.contains(&true),
            revision: located.revision,
            addresses: located.addresses(),
        }))
    }

    async fn batch_assign_copysets(
        &self,
        request: Request<BatchAssignCopysetsRequest>,
    ) -> Reply<BatchAssignCopysetsResponse> {
        let batch = request.into_inner();
        let located = self.leader()?.place(|cluster| cluster.assign_batch(&batch)).await?;
        let placements = located.placements(batch.requests.into_iter().map(|request| request.object)).collect();
        Ok(Response::new(BatchAssignCopysetsResponse {
            placements,
            created: located.created.to_vec(),
            revision: located.revision,
            addresses: located.addresses(),
        }))
    }

    async fn commit_objects(&self, request: Request<CommitObjectsRequest>) -> Reply<CommitObjectsResponse> {
        self.leader()?.run(|cluster| cluster.commit(request.get_ref())).await.map(Response::new)
    }

    async fn get_placement(&self, request: Request<GetPlacementRequest>) -> Reply<GetPlacementResponse> {
        let request = request.into_inner();
        let located = self.leader()?.run_patiently(|cluster| cluster.get_placement(&request)).await?;
        let placement = located.placements([request.object]).next();
        Ok(Response::new(GetPlacementResponse {
            placement,
            timeline: located.timeline,
            revision: located.revision,
            addresses: located.addresses(),
        }))
    }

    async fn list_placements(&self, request: Request<ListPlacementsRequest>) -> Reply<ListPlacementsResponse> {
        self.leader()?.run(|cluster| cluster.list_placements(request.get_ref())).await.map(Response::new)
    }

    async fn release_objects(&self, request: Request<ReleaseObjectsRequest>) -> Reply<ReleaseObjectsResponse> {
        let actor = Caller::name_in(&request);
        self.leader()?.run(|cluster| cluster.release(request.get_ref(), &actor)).await.map(Response::new)
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        watch::open(self.leader()?, request.into_inner()).await.map(Response::new)
    }

    async fn report_moves(&self, request: Request<ReportMovesRequest>) -> Reply<ReportMovesResponse> {
        Caller::check_speaks_for(&request, &request.get_ref().node_id)?;
        let leader = self.leader()?;
        leader.change(|cluster| cluster.report_moves(request.get_ref(), leader.now())).await.map(Response::new)
    }

    async fn report_lost_replicas(
        &self,
        request: Request<ReportLostReplicasRequest>,
    ) -> Reply<ReportLostReplicasResponse> {
        Caller::check_speaks_for(&request, &request.get_ref().node_id)?;
        let revision = self
            .leader()?
            .change(|cluster| cluster.report_lost(request.get_ref()).map(|()| cluster.revision()))
            .await?;
        Ok(Response::new(ReportLostReplicasResponse { revision }))
    }

    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Reply<HeartbeatResponse> {
        Caller::check_speaks_for(&request, &request.get_ref().node_id)?;
        let leader = self.leader()?;
        leader.run_patiently(|cluster| cluster.heartbeat(request.get_ref(), leader.now())).await.map(Response::new)
    }

    async fn start_inventory(&self, request: Request<StartInventoryRequest>) -> Reply<Self::StartInventoryStream> {
        Caller::check_speaks_for(&request, request.get_ref().disk.as_ref().map_or("", |disk| &disk.node_id))?;
        inventory::start(self.leader()?, request.into_inner()).await.map(Response::new)
    }

    async fn report_inventory(&self, request: Request<ReportInventoryRequest>) -> Reply<ReportInventoryResponse> {
        Caller::check_speaks_for(&request, &request.get_ref().node_id)?;
        inventory::report(&*self.leader()?, request.get_ref()).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl SizeService for Front {
    async fn update_sizes(&self, request: Request<UpdateSizesRequest>) -> Reply<UpdateSizesResponse> {
        self.leader()?.run(|cluster| cluster.update_sizes(request.get_ref())).await.map(Response::new)
    }
}
