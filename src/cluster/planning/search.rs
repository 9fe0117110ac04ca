//! The balancer's search, from the survey to the plan. It runs on a copy of the cluster, with no lock held.

use std::{cell::Cell, collections::BTreeSet, sync::Arc};

use itertools::Itertools;

use super::{
    node_sets::Reader,
    planners::{NextLayout, Planners},
};
use crate::{
    balance::{Backlog, Flow, Mobility, Plan, Search, Survey, Trigger},
    cluster::{
        context::Millis,
        state::{Node, PlacementState, Pool, State, StateMachine},
    },
    layout::NodeSets,
    model::NodeIx,
};

/// The node sets that a search looks at between two times of asking whether to go on: about two milliseconds' worth.
const LOOKS_AT_A_TIME: usize = 30_000;

/// What a search is told beside the state.
#[derive(Clone)]
pub struct Brief {
    pub trigger: Trigger,
    /// Whether to search even if the survey shows nothing new.
    pub is_due: bool,
    /// False during a pause between searches. The survey may still find that there is nothing to do.
    pub may_search: bool,
    /// The pools in which nothing moves, and those in which only what must move does.
    pub frozen_pools: BTreeSet<u32>,
    pub guarded_pools: BTreeSet<u32>,
    /// Nodes that take new objects, and that no move is to wait for.
    pub stalled_nodes: Vec<NodeIx>,
    /// A drain waits for a newcomer that has the seat, unless that has not started since this time.
    pub awaited_since: Millis,
    /// How many searches there have been.
    pub round: usize,
}

/// What a search has come to.
pub enum Finding {
    /// The survey shows nothing worth a search.
    Quiet,
    /// It does, and the search was not allowed or was called off.
    Postponed,
    /// These layouts can be loaded more evenly. They come first, and another search after them.
    Layouts(Vec<NextLayout>),
    Moves {
        flows: Vec<Flow>,
        survey: Arc<Survey>,
        /// Some objects that must move were left out, to wait for a newcomer.
        awaits_newcomer: bool,
    },
}

/// What has to move whatever the load, in the pools that may move at all.
pub fn backlog(state: &State) -> Backlog {
    let mut backlog = Backlog::default();
    for pool in state.pools().filter(|pool| !pool.spec().mirror_only) {
        backlog.objects += pool.cohorts().totals().must_move;
        if pool.cohorts().handoff_sets() > 0 {
            backlog.node_sets += pool.cohorts().handoff_sets().saturating_sub(pool.slack()) as u64;
        }
    }
    backlog
}

/// `go_on` is asked every few milliseconds.
pub fn run(machine: &StateMachine, planners: &Planners, mut brief: Brief, go_on: &mut dyn FnMut() -> bool) -> Finding {
    let mut machine = machine.fork();
    let refusing =
        machine.nodes().exceptional().filter(|node| node.record.failing_copies).map(Node::index).collect_vec();
    for &node in refusing.iter().chain(&brief.stalled_nodes) {
        machine.close_node(node);
    }
    let state: &State = &machine;

    let is_up = |node| state.nodes().get(node).is_some_and(Node::is_serving);
    let survey = Arc::new(Survey::take(&state.loaded_pools(), state.load(), &is_up));
    if !brief.trigger.calls_for_search(&survey, backlog(state), state.load().total().replicas) && !brief.is_due {
        return Finding::Quiet;
    }
    if !brief.may_search {
        return Finding::Postponed;
    }

    let awaits_newcomer = Cell::new(false);
    let may_move = |pool: &Pool, placement: &PlacementState, mobility| {
        if mobility != Mobility::MustLeave {
            return !brief.guarded_pools.contains(&pool.index());
        }
        let mut members = state.nodes().at(pool.table().nodes(placement.copyset).iter().copied());
        let waits = members.any(|node| node.record.not_started_since_unix_ms > brief.awaited_since);
        awaits_newcomer.set(awaits_newcomer.get() || waits);
        !waits
    };
    let is_searched = |pool: &&Pool| {
        let is_held = brief.guarded_pools.contains(&pool.index()) && pool.cohorts().totals().must_move == 0;
        pool.table().objects() > 0 && !brief.frozen_pools.contains(&pool.index()) && !is_held
    };
    let reader = Reader { state, unit: survey.unit, round: brief.round, may_move: &may_move };
    let snapshots = reader.read(&state.pools().filter(is_searched).collect_vec());

    let may_substitute = |pool, id, giver, taker| {
        let found = planners.get(pool).zip(state.pool(pool));
        found.is_some_and(|(planner, pool)| planner.may_substitute(pool.view(), id, giver, taker))
    };
    let mut search = Search::new(survey.clone(), snapshots, brief.trigger.is_exact(), true);
    let plan = loop {
        match search.advance(LOOKS_AT_A_TIME, &may_substitute) {
            Some(plan) => break plan,
            None if go_on() => {}
            None => return Finding::Postponed,
        }
    };

    let mut planners = planners.fork();
    let mended =
        pools_to_mend(state, &plan, &brief).filter_map(|pool| planners.mended_layout(state, pool)).collect_vec();
    if !mended.is_empty() {
        return Finding::Layouts(mended);
    }
    Finding::Moves { flows: plan.flows, survey, awaits_newcomer: awaits_newcomer.get() }
}

/// Copysets that cannot be loaded evenly would have every new object placed badly, and then moved. So if assignment
/// alone has called for handoffs, or they are not enough, the layout is mended before any data moves.
fn pools_to_mend(state: &State, plan: &Plan, brief: &Brief) -> impl Iterator<Item = u32> {
    let mut pools: BTreeSet<u32> = plan.uneven_pools.iter().copied().collect();
    if !brief.trigger.is_exact() && plan.flows.iter().all(|flow| !flow.forced) {
        pools.extend(plan.flows.iter().filter(|flow| flow.copyset.is_none()).map(|flow| flow.pool));
    }
    pools.into_iter().filter(|&index| {
        let has_seats = state.pool(index).is_some_and(|pool| pool.policy().node_sets() == NodeSets::Pattern);
        has_seats && !brief.guarded_pools.contains(&index)
    })
}
