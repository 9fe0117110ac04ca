//! The cluster in one answer.

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use super::{
    listing,
    problems::{self, Warnings},
    waits,
};
use crate::{
    cluster::{
        commands::{inventory::Inventories, liveness::Monitor},
        moves::Scheduler,
        planning::{
            addresses::shared_addresses,
            labels::{self, LabelWarning},
            planners::Planners,
        },
        spec,
        state::{Pool, State},
    },
    proto::{GetStatusResponse, NodeCounts, NodeState},
};

/// The warnings at one layout version. Finding them reads every node, and the status is asked for often.
#[derive(Clone, Default)]
pub struct WarningCache(RefCell<Option<(u64, Arc<Warnings>)>>);

impl WarningCache {
    pub fn is_current(&self, state: &State) -> bool {
        self.0.borrow().as_ref().is_some_and(|(version, _)| *version == state.layout_version())
    }

    pub fn get(&self, state: &State) -> Arc<Warnings> {
        let mut cached = self.0.borrow_mut();
        cached.take_if(|(version, _)| *version != state.layout_version());
        let find =
            || Warnings { labels: lasting_label_warnings(state), addresses: shared_addresses(state.nodes().all()) };
        cached.get_or_insert_with(|| (state.layout_version(), Arc::new(find()))).1.clone()
    }
}

fn lasting_label_warnings(state: &State) -> BTreeMap<String, Vec<LabelWarning>> {
    let nodes = labels::active_nodes(state);
    // Where no node has any label, nobody has described a topology. The rule of a pool that was left with its
    // default then draws a warning when nodes are added, and is no standing problem.
    let has_topology = nodes.iter().any(|node| !node.labels.is_empty());
    let pools =
        state.pools().map(Pool::spec).filter(|pool| has_topology || pool.failure_domain != spec::DEFAULT_DOMAIN);
    labels::label_warnings_by_pool(pools, &nodes)
}

/// Without the daemon's own version and address.
pub fn status(
    state: &State,
    planners: &Planners,
    monitor: &Monitor,
    inventories: &Inventories,
    scheduler: &Scheduler,
    warnings: &WarningCache,
) -> GetStatusResponse {
    GetStatusResponse {
        cluster_id: state.record().id.clone(),
        revision: state.revision(),
        layout_version: state.layout_version(),
        nodes: Some(node_counts(state)),
        pools: listing::pools(state, planners, scheduler),
        moves: state.pools().map(Pool::moves_under_way).sum(),
        move_settings: Some(state.move_settings().clone()),
        problems: problems::all(state, monitor, inventories, scheduler, &warnings.get(state)),
        waiting: waits::all(state, scheduler, None),
        settled: scheduler.is_settled(state),
        drain_seconds_left: scheduler.longest_drain_seconds(),
        planned_copies: scheduler.planned_copies().0,
        ..GetStatusResponse::default()
    }
}

fn node_counts(state: &State) -> NodeCounts {
    let mut counts = NodeCounts { total: state.nodes().len() as u32, ..NodeCounts::default() };
    for node in state.nodes().iter() {
        *match state.nodes().state(node) {
            NodeState::Draining => &mut counts.draining,
            NodeState::Drained => &mut counts.drained,
            NodeState::Out => &mut counts.out,
            NodeState::Active | NodeState::Unspecified => &mut counts.active,
        } += 1;
        counts.down += u32::from(node.record.down);
        counts.in_maintenance += u32::from(node.record.maintenance.is_some());
        counts.nearly_full += u32::from(node.record.nearly_full);
        counts.failing_copies += u32::from(node.record.failing_copies);
    }
    counts
}
