//! What can be asked of the cluster. Each method hands its call to a view, and changes nothing.

use super::{
    commands::maintenance,
    context::Millis,
    facade::{Cluster, Outcome},
    state::{Lineage, Located},
    views::{
        check::{self, Violation},
        exposure::PlacementSnapshot,
        holdings::Holdings,
        listing::{self, NodeFacts},
        status::{self, WarningCache},
    },
};
use crate::{layout::NodeIx, proto::*};

impl Cluster {
    pub fn id(&self) -> &str {
        &self.machine.record().id
    }

    pub fn revision(&self) -> u64 {
        self.machine.revision()
    }

    #[cfg(test)]
    pub fn layout_version(&self) -> u64 {
        self.machine.layout_version()
    }

    #[cfg(test)]
    pub fn awaits_adoption(&self) -> bool {
        self.machine.awaits_adoption()
    }

    /// The nodes whose objects are still being told of another disk.
    #[cfg(test)]
    pub fn changing_disks(&self) -> impl Iterator<Item = &str> {
        let nodes = self.machine.nodes();
        nodes.at(nodes.changing_disks().iter().copied()).map(|node| node.id())
    }

    /// Whether a call that names this disk would be taken for a second machine's.
    #[cfg(test)]
    pub fn is_rival(&self, disk: &DiskIdentity) -> bool {
        self.monitor.clone().check_rival(&self.machine, disk).is_err()
    }

    pub fn node_count(&self) -> usize {
        self.machine.nodes().len()
    }

    pub fn object_count(&self) -> u64 {
        self.machine.object_count()
    }

    /// Nothing is left to move.
    pub fn is_settled(&self) -> bool {
        self.scheduler.has_moved_all(&self.machine)
    }

    /// The distinct node sets that hold data, summed over the pools.
    pub fn node_set_count(&self) -> usize {
        self.machine.pools().map(listing::node_set_count).sum()
    }

    /// The replicas that a node's share of all pools amounts to.
    pub fn share_of(&self, id: &str) -> Outcome<f64> {
        let part = self.planners.targets(&self.machine).load[self.machine.nodes().named(id)?.index()];
        Ok(part * self.machine.load().total().replicas as f64)
    }

    pub fn timeline(&self) -> u64 {
        self.machine.history().timeline()
    }

    /// Checks the cluster and the point that a caller last heard of. True if its revisions are this cluster's.
    pub fn recognise(&self, id: &str, seen: Option<HistoryPoint>) -> Outcome<bool> {
        Ok(self.machine.recognise(id, seen)? == Lineage::Own)
    }

    /// The index of a node that a watcher names. An empty id names none.
    pub fn watched_node(&self, id: &str) -> Outcome<Option<NodeIx>> {
        self.machine.nodes().named_if_any(id)
    }

    pub fn holdings(&self, node: Option<NodeIx>) -> Holdings {
        Holdings::of(&self.machine, node)
    }

    pub fn placement_snapshot(&self, pool: &str, now: Millis) -> Outcome<PlacementSnapshot> {
        let (name, label_warnings) = (self.machine.pool_named(pool)?.name().as_str(), self.warnings.get(&self.machine));
        PlacementSnapshot::of(&self.machine, name, label_warnings.labels.get(name).map_or(&[], Vec::as_slice), now)
    }

    pub fn check(&self) -> Vec<Violation> {
        let mut judged = self.machine.fork();
        judged.judge_all();
        check::check(&judged)
    }

    /// Whether the removal of a node, or a pool's new layout, is still being stored.
    pub fn is_finishing_change(&self) -> bool {
        !self.machine.nodes().removed().is_empty() || self.planners.is_storing()
    }

    pub fn check_stop(&self, ids: &[String]) -> Outcome<CheckStopResponse> {
        maintenance::check_stop(&self.machine, ids)
    }

    /// The pools that take no object until they are planned.
    pub fn unplanned_pools(&self) -> Vec<String> {
        self.planners.unplanned(&self.machine)
    }

    /// Whether [`Self::status`] would take long, unless [`Self::find_warnings`] is run on a copy first.
    pub fn lacks_warnings(&self) -> bool {
        /// The labels and addresses of so many are compared in under a millisecond.
        const FEW_NODES: usize = 1_000;
        self.machine.nodes().len() > FEW_NODES && !self.warnings.is_current(&self.machine)
    }

    pub fn find_warnings(&self) -> WarningCache {
        self.warnings.get(&self.machine);
        self.warnings.clone()
    }

    pub fn keep_warnings(&mut self, found: WarningCache) {
        self.warnings = found;
    }

    /// Without the daemon's own version and address.
    pub fn status(&self) -> GetStatusResponse {
        status::status(&self.machine, &self.planners, &self.monitor, &self.inventories, &self.scheduler, &self.warnings)
    }

    pub fn get_placement(&self, request: &GetPlacementRequest) -> Outcome<Located> {
        listing::placement(&self.machine, request, self.machine.recall.is_some())
    }

    fn with_node_facts<T>(&self, now: Millis, describe: impl FnOnce(&NodeFacts<'_>) -> T) -> T {
        let Self { machine: state, monitor, inventories, scheduler, .. } = self;
        describe(&NodeFacts {
            state,
            monitor,
            inventories,
            scheduler,
            targets: &self.planners.targets(state).load,
            now,
        })
    }

    pub fn get_node(&self, id: &str, now: Millis) -> Outcome<Node> {
        self.with_node_facts(now, |facts| Ok(listing::node(facts, self.machine.nodes().named(id)?)))
    }

    pub fn list_placements(&self, request: &ListPlacementsRequest) -> Outcome<ListPlacementsResponse> {
        listing::placements(&self.machine, request)
    }

    pub fn list_lost(&self, request: &ListLostObjectsRequest) -> Outcome<ListLostObjectsResponse> {
        listing::lost(&self.machine, request)
    }

    pub fn list_nodes(&self, request: &ListNodesRequest, now: Millis) -> Outcome<ListNodesResponse> {
        self.with_node_facts(now, |facts| listing::nodes(facts, request))
    }

    pub fn list_outages(&self, request: &ListOutagesRequest, now: Millis) -> Outcome<ListOutagesResponse> {
        listing::outages(&self.machine, request, now)
    }

    pub fn list_pools(&self) -> Vec<Pool> {
        listing::pools(&self.machine, &self.planners, &self.scheduler)
    }

    pub fn list_copysets(&self, request: &ListCopysetsRequest) -> Outcome<ListCopysetsResponse> {
        listing::copysets(&self.machine, request)
    }

    pub fn list_groups(&self, request: &ListGroupsRequest) -> Outcome<ListGroupsResponse> {
        listing::groups(&self.machine, &self.planners, request)
    }

    pub fn list_moves(&self, request: &ListMovesRequest) -> Outcome<ListMovesResponse> {
        listing::moves(&self.machine, &self.scheduler, request)
    }

    pub fn list_audit(&self, request: &ListAuditEntriesRequest) -> Outcome<ListAuditEntriesResponse> {
        listing::audit(&self.machine, request)
    }
}
