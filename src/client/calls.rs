//! Which method each request belongs to, so that one `call` serves the whole API.

use crate::proto::*;

/// Out of callers' reach, so that the traits below can grow.
pub trait Method: prost::Message + Clone + 'static {
    const PATH: &'static str;
}

/// A request that has one response. See [`Client::call`](super::Client::call).
pub trait Call: Method {
    /// What the daemon answers.
    type Response: prost::Message + Default + 'static;
}

/// A request that has a stream of responses. See [`Client::stream`](super::Client::stream).
pub trait StreamCall: Method {
    /// What the stream carries.
    type Response: prost::Message + Default + 'static;
}

/// A request whose answer comes in pages. See [`Client::list`](super::Client::list).
pub trait ListCall: Call {
    /// What the pages list.
    type Item;

    /// Takes a page's items, and turns this into the request for the next page. False if there is none.
    #[doc(hidden)]
    fn turn_page(&mut self, page: Self::Response, items: &mut Vec<Self::Item>) -> bool;
}

macro_rules! calls {
    ($kind:ident in $service:literal: $($method:ident($request:ty) -> $response:ty,)*) => {$(
        impl Method for $request {
            const PATH: &'static str = concat!("/copyset.v1.", $service, "/", stringify!($method));
        }
        impl $kind for $request {
            type Response = $response;
        }
    )*};
}

macro_rules! lists {
    ($($request:ty => $field:ident: $item:ty,)*) => {$(
        impl ListCall for $request {
            type Item = $item;

            fn turn_page(&mut self, page: Self::Response, items: &mut Vec<$item>) -> bool {
                items.extend(page.$field);
                self.page_token = page.next_page_token;
                !self.page_token.is_empty()
            }
        }
    )*};
}

calls! { Call in "PlacementService":
    AssignCopyset(AssignCopysetRequest) -> AssignCopysetResponse,
    BatchAssignCopysets(BatchAssignCopysetsRequest) -> BatchAssignCopysetsResponse,
    CommitObjects(CommitObjectsRequest) -> CommitObjectsResponse,
    GetPlacement(GetPlacementRequest) -> GetPlacementResponse,
    ListPlacements(ListPlacementsRequest) -> ListPlacementsResponse,
    ReleaseObjects(ReleaseObjectsRequest) -> ReleaseObjectsResponse,
    ReportMoves(ReportMovesRequest) -> ReportMovesResponse,
    ReportLostReplicas(ReportLostReplicasRequest) -> ReportLostReplicasResponse,
    Heartbeat(HeartbeatRequest) -> HeartbeatResponse,
    ReportInventory(ReportInventoryRequest) -> ReportInventoryResponse,
}

calls! { Call in "AdminService":
    AddNodes(AddNodesRequest) -> AddNodesResponse,
    DrainNodes(DrainNodesRequest) -> DrainNodesResponse,
    CancelDrain(CancelDrainRequest) -> CancelDrainResponse,
    RemoveNodes(RemoveNodesRequest) -> RemoveNodesResponse,
    ListNodes(ListNodesRequest) -> ListNodesResponse,
    GetNode(GetNodeRequest) -> GetNodeResponse,
    CheckStop(CheckStopRequest) -> CheckStopResponse,
    StartMaintenance(StartMaintenanceRequest) -> StartMaintenanceResponse,
    EndMaintenance(EndMaintenanceRequest) -> EndMaintenanceResponse,
    MarkOut(MarkOutRequest) -> MarkOutResponse,
    ListOutages(ListOutagesRequest) -> ListOutagesResponse,
    CreatePool(CreatePoolRequest) -> CreatePoolResponse,
    UpdatePool(UpdatePoolRequest) -> UpdatePoolResponse,
    DeletePool(DeletePoolRequest) -> DeletePoolResponse,
    ListPools(ListPoolsRequest) -> ListPoolsResponse,
    ListCopysets(ListCopysetsRequest) -> ListCopysetsResponse,
    ListGroups(ListGroupsRequest) -> ListGroupsResponse,
    ReplanPool(ReplanPoolRequest) -> ReplanPoolResponse,
    ImportPlacements(ImportPlacementsRequest) -> ImportPlacementsResponse,
    ListLostObjects(ListLostObjectsRequest) -> ListLostObjectsResponse,
    GetRisk(GetRiskRequest) -> GetRiskResponse,
    GetStatus(GetStatusRequest) -> GetStatusResponse,
    ListMoves(ListMovesRequest) -> ListMovesResponse,
    ConfigureMoves(ConfigureMovesRequest) -> ConfigureMovesResponse,
    ListAuditEntries(ListAuditEntriesRequest) -> ListAuditEntriesResponse,
    AdoptNodes(AdoptNodesRequest) -> AdoptNodesResponse,
}

calls! { Call in "SizeService": UpdateSizes(UpdateSizesRequest) -> UpdateSizesResponse, }
calls! { StreamCall in "PlacementService":
    Watch(WatchRequest) -> WatchResponse,
    StartInventory(StartInventoryRequest) -> StartInventoryResponse,
}
calls! { StreamCall in "AdminService": Backup(BackupRequest) -> BackupResponse, }

lists! {
    ListPlacementsRequest => placements: Placement,
    ListNodesRequest => nodes: Node,
    ListOutagesRequest => nodes: NodeHistory,
    ListCopysetsRequest => copysets: Copyset,
    ListGroupsRequest => groups: Group,
    ListLostObjectsRequest => placements: Placement,
    ListMovesRequest => moves: Move,
    ListAuditEntriesRequest => entries: AuditEntry,
}
