//! What a drain waits for, in plain words.

use crate::{
    cluster::{
        error::{Error, counted, quote},
        moves::{awaited_inventory, droppable, planned},
        spec,
        state::{Node, ObjectMove, PlacementState, Pool, Rules, Slot, State},
    },
    model::Nodes,
};

/// How many of a draining node's cohorts are looked at for an obstacle.
const SAMPLED: usize = 64;

pub const NO_SOURCE_REMEDY: &str = "If it was assigned and never written, `copyset release` it. Otherwise look at the \
                                    disks of its holders, which have been asked what they hold.";

/// Whether a move has failed, and its object may be on none of its holders.
pub fn lacks_source(rules: Rules<'_>, placement: &PlacementState, record: &ObjectMove) -> bool {
    let is_unreported = rules.is_readable(placement) && !rules.has_known_sources(placement);
    record.failures > 0 && (record.source_missing || is_unreported)
}

pub struct Wait {
    pub what: String,
    /// `None` if it only needs time.
    pub remedy: Option<&'static str>,
}

fn stuck(what: String, remedy: &'static str) -> Wait {
    Wait { what, remedy: Some(remedy) }
}

/// `None` unless the node is draining and still has replicas.
pub fn wait_of(state: &State, node: &Node) -> Option<Wait> {
    if !node.record.draining || state.nodes().holds_nothing(node.index()) {
        return None;
    }
    if state.move_settings().paused {
        return Some(stuck("moves to be resumed".to_owned(), "Run `copyset moves resume`."));
    }
    let found = state.pools().find_map(|pool| {
        let mut groups = pool.groups(pool.cohorts_naming(node.index()).take(SAMPLED));
        groups.find_map(|(placement, slots)| obstacle(state, pool, placement, slots))
    });
    let tally = state.nodes().tally(node.index());
    let what = format!("{} to be copied", counted(tally.replicas + tally.missing, "replica"));
    Some(found.unwrap_or(Wait { what, remedy: None }))
}

/// Turns the advice to drain a node into what its drain waits for, if it is already draining.
pub fn explain_removal(state: &State, ids: &[String], error: Error) -> Error {
    let Error::NodeNotEmpty { node, .. } = &error else { return error };
    let refused = ids.iter().find(|id| quote(id) == *node).and_then(|id| state.nodes().find(id));
    match refused.and_then(|refused| wait_of(state, refused)) {
        Some(Wait { what, remedy }) => {
            Error::StillDraining { node: node.clone(), what, remedy: remedy.unwrap_or("Wait for it to end.") }
        }
        None => error,
    }
}

/// What keeps some objects from reaching their copyset, other than time.
fn obstacle(state: &State, pool: &Pool, placement: &PlacementState, slots: &[Slot]) -> Option<Wait> {
    let (rules, roster, replicas) = (pool.rules(state.nodes()), pool.roster(), pool.policy().replicas);
    let object = pool.records().get(*slots.first()?)?;
    if placement.provisional {
        return None;
    }
    if !rules.is_readable(placement) {
        let remedy = "Bring one back. If the object is gone for good, release it.";
        return Some(stuck(format!("a holder of {} to come back", quote(object.name)), remedy));
    }
    if object.record.is_some_and(|record| lacks_source(rules, placement, record)) {
        return Some(stuck(format!("a node that has {}", quote(object.name)), NO_SOURCE_REMEDY));
    }
    if let Some(node) = state.nodes().at(awaited_inventory(rules, placement)).next() {
        let what = format!("node {} to say what it holds", quote(node.id()));
        return Some(if node.is_live() { Wait { what, remedy: None } } else { stuck(what, "Bring it back.") });
    }
    if roster.domain_count() < replicas && !placement.is_copying() {
        return Some(stuck(format!("a node in another failure domain of pool {}", quote(pool.name())), "Add one."));
    }
    let planned = planned(rules, placement);
    let mut needed: Nodes = planned.iter().copied().filter(|&node| !placement.is_held_by(node)).collect();
    if planned.len() < rules.wanted(placement.copyset) {
        // Any node that may join would do, unless none of them takes data.
        let mut joiners = roster.iter().map(|(node, _)| node).filter(|&node| pool.topology().admits(&planned, node));
        let first = joiners.next();
        needed.extend(first.filter(|&first| {
            !joiners.chain([first]).any(|node| state.nodes().get(node).is_some_and(Node::can_receive))
        }));
    } else if needed.is_empty() && droppable(rules, placement).is_empty() {
        needed = planned;
    }
    if let Some(node) = state.nodes().at(needed).find(|node| !node.can_receive()) {
        return Some(wait_for(pool, node));
    }
    if let Some(target) = state.nodes().at(placement.incoming()).find(|target| !target.is_monitored()) {
        let what = format!("a copy by node {}, which has never connected", quote(target.id()));
        return Some(stuck(what, "Start it. If you have no storage node of your own, `copyset agent` is one."));
    }
    let record = object.record.filter(|record| record.failures > 0)?;
    let what = format!("the move of {}, which failed with {}", quote(object.name), quote(&record.last_error));
    Some(stuck(what, "Look at the logs of the nodes that `copyset moves list` names."))
}

fn wait_for(pool: &Pool, node: &Node) -> Wait {
    let id = quote(node.id());
    if node.can_store() {
        return stuck(format!("node {id} to stop failing its copies"), "Look at its log, or drain it too.");
    }
    if !node.record.nearly_full {
        return stuck(format!("node {id} to be back"), "Bring it back, or end its maintenance.");
    }
    let place = match spec::limits(pool.spec()).find_map(|(key, _)| Some((key, node.label(key)?))) {
        Some((key, value)) => format!("in {} {}", key.escape_debug(), value.escape_debug()),
        None => format!("in pool {}", quote(pool.name())),
    };
    stuck(format!("room {place}: {id} is nearly full"), "Free some space or add a node there.")
}
