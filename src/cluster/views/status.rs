//! The cluster in one answer.

use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

use super::{listing, problems};
use crate::{
    cluster::{
        commands::{inventory::Inventories, liveness::Monitor},
        moves::Scheduler,
        planning::{
            labels::{self, LabelWarning},
            planners::Planners,
        },
        spec,
        state::{Pool, State},
    },
    proto::{GetStatusResponse, NodeCounts, NodeState},
};

type LabelWarnings = Arc<BTreeMap<String, Vec<LabelWarning>>>;

/// The warnings about labels at one layout version. Finding them reads every node, and the status is asked for often.
#[derive(Clone, Default)]
pub struct LabelWarningCache(RefCell<Option<(u64, LabelWarnings)>>);

impl LabelWarningCache {
    /// By pool name.
    pub fn get(&self, state: &State) -> LabelWarnings {
        let mut cached = self.0.borrow_mut();
        cached.take_if(|(version, _)| *version != state.layout_version());
        cached.get_or_insert_with(|| (state.layout_version(), Arc::new(lasting_label_warnings(state)))).1.clone()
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
    label_warnings: &LabelWarningCache,
) -> GetStatusResponse {
    GetStatusResponse {
        cluster_id: state.record().id.clone(),
        revision: state.revision(),
        layout_version: state.layout_version(),
        nodes: Some(node_counts(state)),
        pools: listing::pools(state, planners, scheduler),
        moves: state.pools().map(Pool::moves_under_way).sum(),
        move_settings: Some(state.move_settings()),
        problems: problems::all(state, monitor.guard(), inventories, &label_warnings.get(state)),
        settled: scheduler.is_settled(state, monitor.guard().is_some()),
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
