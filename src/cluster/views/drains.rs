//! What the drain of one node waits for.

use super::waits::{self, Reason, SAMPLED};
use crate::cluster::{
    error::{Error, counted, quote},
    moves::{Scheduler, Urgency, Wait},
    state::{Node, State},
};

/// `None` unless the node is draining and still has replicas.
pub fn wait_of(state: &State, scheduler: &Scheduler, node: &Node) -> Option<Reason> {
    if !node.record.draining || state.nodes().holds_nothing(node.index()) {
        return None;
    }
    let found = state.pools().filter(|pool| pool.refers_to(node.index())).find_map(|pool| {
        let gate = scheduler.gate(state, pool.index(), Urgency::Drain).err();
        if let Some(wait @ (Wait::Paused | Wait::MirrorOnly | Wait::Window)) = gate {
            return Some(waits::reason(state, pool, wait, None));
        }
        pool.cohorts_naming(node.index()).take(SAMPLED).find_map(|cohort| waits::obstacle(state, pool, cohort))
    });
    let tally = state.nodes().tally(node.index());
    let copies = format!("{} to be copied", counted(tally.replicas + tally.missing, "replica"));
    Some(found.unwrap_or_else(|| Reason::passing("COPIES", copies)))
}

/// Turns the advice to drain a node into what its drain waits for, if it is already draining.
pub fn explain_removal(state: &State, scheduler: &Scheduler, ids: &[String], error: Error) -> Error {
    let Error::NodeNotEmpty { node, .. } = &error else { return error };
    let refused = ids.iter().find(|id| quote(id) == *node).and_then(|id| state.nodes().find(id));
    let Some(reason) = refused.and_then(|refused| wait_of(state, scheduler, refused)) else { return error };
    let remedy = reason.remedy.unwrap_or("Wait for it to end.");
    Error::StillDraining { node: node.clone(), what: reason.text(state), remedy }
}
