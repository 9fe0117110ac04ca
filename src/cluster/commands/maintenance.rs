//! Stopping nodes on purpose without taking an object below its quorum.

use std::collections::BTreeSet;

use crate::{
    cluster::{
        context::Context,
        error::{Error, quote, some_names},
        moves::selection,
        state::{Node, Pool, Standing, State, StateMachine},
    },
    layout::{CopysetId, NodeIx},
    proto::{CheckStopResponse, EndMaintenanceRequest, ObjectName, StartMaintenanceRequest},
    stored::Maintenance,
};

const EXAMPLES: usize = 100;
const DEFAULT_SECONDS: u32 = 30 * 60;
const MAX_SECONDS: u32 = 7 * 24 * 60 * 60;

/// Whether these nodes may stop. One that is already away on a grant blocks nothing further, and one that is still
/// up is judged afresh.
pub fn check_stop(state: &State, ids: &[String]) -> Result<CheckStopResponse, Error> {
    let nodes = state.nodes().all_named(ids)?;
    let asking = nodes.iter().filter(|node| node.record.maintenance.is_none() || node.is_live());
    let stopping: Vec<NodeIx> = asking.map(|node| node.index()).collect();
    let stops = |node: &Node| stopping.binary_search(&node.index()).is_ok();
    let (mut verdict, mut awaited) = (CheckStopResponse::default(), BTreeSet::new());
    let absent = state.nodes().iter().filter(|node| node.record.maintenance.is_some() || stops(node)).count();
    let doubtful = state.nodes().iter().filter(|node| state.nodes().claimed_replicas(node) > 0).count();
    for pool in state.pools().filter(|pool| !can_spare_any(state, pool, absent + doubtful)) {
        let rules = pool.rules(state.nodes());
        for (placement, slots) in pool.groups_naming(&stopping) {
            let left =
                rules.count_by(placement, Standing::counts_toward_quorum, |node| node.is_serving() && !stops(node));
            if left >= rules.quorum(placement.copyset)
                || rules.count(placement.readable(), stops) == 0
                || placement.provisional
            {
                continue;
            }
            verdict.blocking_objects += slots.len() as u64;
            let objects =
                slots.iter().take(EXAMPLES - verdict.examples.len()).filter_map(|&slot| pool.records().get(slot));
            let name = |object: &str| ObjectName { pool: pool.name().to_string(), object: object.to_owned() };
            verdict.examples.extend(objects.map(|object| name(object.name)));
            for holder in placement.stored_holders() {
                let counts = state.nodes().standing(holder).counts_toward_quorum();
                let other = state.nodes().get(holder.node).filter(|node| !stops(node));
                awaited.extend(other.filter(|node| !(counts && node.is_serving())).map(Node::id));
            }
        }
    }
    verdict.waiting_for_nodes = awaited.into_iter().take(EXAMPLES).map(str::to_owned).collect();
    verdict.warnings = selection::starved_pools(state, |node| stopping.binary_search(&node).is_ok(), "would")
        .into_iter()
        .take(EXAMPLES)
        .collect();
    Ok(CheckStopResponse { ok: verdict.blocking_objects == 0, ..verdict })
}

/// Whether every object keeps its quorum without any so many nodes. That saves looking at the objects.
fn can_spare_any(state: &State, pool: &Pool, nodes: usize) -> bool {
    let is_whole = pool.is_judged() && pool.cohorts().totals().degraded == 0 && !pool.policy().allows_fewer_replicas();
    is_whole && nodes + pool.rules(state.nodes()).quorum(CopysetId(0)) <= pool.policy().replicas
}

/// Returns when the grant ends.
pub fn start(
    machine: &mut StateMachine,
    request: &StartMaintenanceRequest,
    context: Context<'_>,
) -> Result<u64, Error> {
    let options = request.options.unwrap_or_default();
    machine.check_version(options)?;
    let seconds = match request.duration_seconds {
        0 => DEFAULT_SECONDS,
        seconds @ ..=MAX_SECONDS => seconds,
        _ => {
            let problem = "must be at most 7 days; drain a node that is away for longer";
            return Err(Error::invalid("duration_seconds", problem));
        }
    };
    let verdict = check_stop(machine, &request.node_ids)?;
    if let Some(example) = verdict.examples.first() {
        let remedy = match some_names(verdict.waiting_for_nodes.iter().map(String::as_str)) {
            none if none.is_empty() => "stop fewer nodes at once, let repairs finish, or drain instead".to_owned(),
            names => format!("wait for {names} to be back"),
        };
        return Err(Error::BelowQuorum { objects: verdict.blocking_objects, example: quote(&example.object), remedy });
    }
    let grant = Maintenance { until_unix_ms: context.now + u64::from(seconds) * 1_000, until_back: request.until_back };
    if !options.dry_run {
        let nodes = machine.nodes().all_named(&request.node_ids)?;
        let granted: Vec<_> = nodes.iter().map(|node| node.with(|record| record.maintenance = Some(grant))).collect();
        set_grants(machine, &granted, context, "maintenance start");
    }
    Ok(grant.until_unix_ms)
}

pub fn end(machine: &mut StateMachine, request: &EndMaintenanceRequest, context: Context<'_>) -> Result<(), Error> {
    let options = request.options.unwrap_or_default();
    machine.check_version(options)?;
    let nodes = machine.nodes().all_named(&request.node_ids)?;
    let granted = nodes.into_iter().filter(|node| node.record.maintenance.is_some());
    let ended: Vec<_> = granted.map(|node| node.with(|record| record.maintenance = None)).collect();
    if !options.dry_run && !ended.is_empty() {
        set_grants(machine, &ended, context, "maintenance end");
    }
    Ok(())
}

fn set_grants(machine: &mut StateMachine, nodes: &[Node], context: Context<'_>, action: &str) {
    for node in nodes {
        machine.put_node(node);
    }
    machine.audit(context, action, &some_names(nodes.iter().map(Node::id)));
}
