//! What is wrong with the cluster and what to do about it, in plain words.

use std::collections::BTreeMap;

use super::{drains, waits};
use crate::{
    cluster::{
        commands::{
            adoption,
            guard::{self, Guard},
            inventory::Inventories,
            liveness::Monitor,
        },
        error::{Error, counted, quote, some_names},
        moves::{Scheduler, selection},
        planning::labels::LabelWarning,
        state::{Node, Pool, State},
    },
    proto::{NodeState, Problem, Severity},
};

/// How many drains, failing moves and warnings about labels are named one by one.
const NAMED: usize = 10;

fn problem(severity: Severity, code: &str, summary: String, remedy: &str) -> Problem {
    Problem { severity: severity.into(), code: code.to_owned(), summary, remedy: remedy.to_owned() }
}

/// What is doubtful about how the nodes are described.
pub struct Warnings {
    /// By pool name.
    pub labels: BTreeMap<String, Vec<LabelWarning>>,
    pub addresses: Vec<LabelWarning>,
}

/// The worst first.
pub fn all(
    state: &State,
    monitor: &Monitor,
    inventories: &Inventories,
    scheduler: &Scheduler,
    warnings: &Warnings,
) -> Vec<Problem> {
    let mut problems = of_cluster(state, monitor.guard());
    problems.extend(of_nodes(state).chain(of_copies(state, scheduler)).chain(of_disks(state)));
    problems.extend(of_rivals(state, monitor).chain(of_drains(state, scheduler)));
    problems.extend(of_inventories(state, inventories));
    problems.extend(state.pools().flat_map(of_pool).take(200));
    let remedy =
        "Bring back the nodes that are down, full or under maintenance, or use `copyset pool update --min-replicas`.";
    let starved = selection::starved_pools(state, |_| false, "must").into_iter().take(NAMED);
    problems.extend(starved.map(|summary| problem(Severity::Warning, "NEW_OBJECTS_REFUSED", summary, remedy)));
    let of_warning =
        |code, warning: &LabelWarning| problem(Severity::Warning, code, warning.summary.clone(), &warning.remedy);
    problems.extend(warnings.labels.values().flatten().take(NAMED).map(|warning| of_warning("DOMAIN_LABELS", warning)));
    problems.extend(warnings.addresses.iter().map(|warning| of_warning("DUPLICATE_ADDRESS", warning)));
    problems.extend(of_moves(state));
    problems.sort_by_key(|problem| std::cmp::Reverse(problem.severity));
    problems
}

fn of_cluster(state: &State, guard: &Guard) -> Vec<Problem> {
    let holds = guard.holds.iter().take(NAMED).map(|hold| {
        let remedy = match hold.any_emptied {
            true => "Check that their disks are mounted. If the data is gone for good, run `copyset node out --held`.",
            false => "Look for a network or power fault. If they are gone for good, run `copyset node out --held`.",
        };
        problem(Severity::Critical, "MASS_FAILURE", format!("{hold}, so the guard keeps them from going out"), remedy)
    });
    let adoption = state.awaits_adoption().then(|| {
        let cause = match state.record().rolled_back {
            true => "the daemon's store is an older copy, which lacks changes that its nodes have seen",
            false => "this cluster was restored from a backup",
        };
        let summary = format!("{cause}. The nodes keep all their data, and do not follow it yet");
        let remedy = "If there is a newer store, serve that one. Otherwise add the nodes and pools that are missing, \
                      and run `copyset adopt`, which recovers the objects from the nodes' disks.";
        problem(Severity::Critical, "AWAITING_ADOPTION", summary, remedy)
    });
    let paused = state.move_settings().paused.then(|| {
        let summary = "moves are paused, repairs too".to_owned();
        problem(Severity::Warning, "MOVES_PAUSED", summary, "Run `copyset moves resume`.")
    });
    holds.chain(adoption).chain(paused).collect()
}

/// A condition that some nodes may be in.
struct Condition {
    severity: Severity,
    code: &'static str,
    applies: fn(&Node) -> bool,
    words: &'static str,
    remedy: &'static str,
}

const CONDITIONS: [Condition; 8] = [
    Condition {
        severity: Severity::Warning,
        code: "NODES_DOWN",
        applies: |node| node.record.down && !node.record.out && node.record.maintenance.is_none(),
        words: "down",
        remedy: "Bring them back. Their replicas are rebuilt once they are out, which `copyset node out` does at once.",
    },
    Condition {
        severity: Severity::Warning,
        code: "NODES_OUT",
        applies: Node::is_gone,
        words: "out",
        remedy: "Bring them back, or forget them with `copyset node remove`.",
    },
    Condition {
        severity: Severity::Warning,
        code: "NODES_NOT_STARTED",
        applies: |node| !node.has_started(),
        words: "without a heartbeat so far, and so given no data",
        remedy: "Start them, and check the id and the daemon's address that they were given. Or remove them.",
    },
    Condition {
        severity: Severity::Warning,
        code: "NODES_FLAPPING",
        applies: |node| node.record.damped && !node.record.down,
        words: "flapping",
        remedy: "Check their network. They get new objects again once they stay up.",
    },
    Condition {
        severity: Severity::Warning,
        code: "NODES_FULL",
        applies: |node| node.record.nearly_full,
        words: "nearly full",
        remedy: "Free some space, lower their weights, or add nodes.",
    },
    Condition {
        severity: Severity::Warning,
        code: "NODES_FAILING_COPIES",
        applies: |node| node.record.failing_copies && node.is_active(),
        words: "failing copies",
        remedy: "Look at their logs, or drain them. They get data again once a trial copy works.",
    },
    Condition {
        severity: Severity::Info,
        code: "NODES_SHEDDING",
        applies: |node| node.weight_factor() < 1.0 && node.is_active(),
        words: "given less data because their disks are fuller than their peers'",
        remedy: "Look for what else fills them, or make it permanent with `copyset node add ID --weight`.",
    },
    Condition {
        severity: Severity::Info,
        code: "NODES_IN_MAINTENANCE",
        applies: |node| node.record.maintenance.is_some(),
        words: "under maintenance",
        remedy: "End each grant once its node is back.",
    },
];

fn listing(nodes: &[&Node], words: &str) -> Option<String> {
    let names = some_names(nodes.iter().map(|node| node.id()));
    (!nodes.is_empty()).then(|| format!("{} {words}: {names}", counted(nodes.len() as u64, "node")))
}

fn of_nodes(state: &State) -> impl Iterator<Item = Problem> {
    CONDITIONS.iter().filter_map(|condition| {
        let applies = |node: &&Node| (condition.applies)(node) && state.nodes().state(node) != NodeState::Drained;
        let summary = listing(&state.nodes().iter().filter(applies).collect::<Vec<_>>(), condition.words)?;
        Some(problem(condition.severity, condition.code, summary, condition.remedy))
    })
}

/// The nodes on which copies hang, and those that they cannot be read from.
fn of_copies(state: &State, scheduler: &Scheduler) -> impl Iterator<Item = Problem> {
    let busy = state.nodes().incoming().iter().map(|(node, _)| node);
    // A node that is down is named for that.
    let is_stalled = |node: &&Node| node.is_live() && state.nodes().observed(node.index()).is_stalled;
    let stalled: Vec<_> = state.nodes().at(busy).filter(is_stalled).collect();
    let stalled = listing(&stalled, "with copies that have stalled").map(|summary| {
        let remedy =
            "Look at their logs and their disks. Other moves go round them, and their copies time out in the end.";
        problem(Severity::Warning, "NODES_STALLED", summary, remedy)
    });
    let sources: Vec<_> = state.nodes().at(scheduler.blamed_sources()).collect();
    let sources = listing(&sources, "that copies fail to read from").map(|summary| {
        let remedy =
            "Look at their logs, their disks and their addresses. Copies read from other holders where they can.";
        problem(Severity::Warning, "NODES_FAILING_READS", summary, remedy)
    });
    stalled.into_iter().chain(sources)
}

fn of_rivals(state: &State, monitor: &Monitor) -> impl Iterator<Item = Problem> {
    let contested = monitor.rivals().iter().filter_map(|(node, other)| Some((state.nodes().get(node)?, other)));
    contested.take(NAMED).map(|(node, other)| {
        let summary = format!(
            "two machines run as node {}: the one with storage {} has the id, and the one with storage {} is turned away",
            quote(node.id()),
            quote(&node.record.storage_id),
            quote(other),
        );
        problem(Severity::Warning, "DUPLICATE_NODE", summary, "Stop one of them, or give it an id of its own.")
    })
}

fn of_disks(state: &State) -> Option<Problem> {
    let summary =
        listing(&guard::replaced_nodes(state), "with a new or emptied disk, and without the old one's replicas")?;
    let remedy = "If the old disk is only unmounted, mount it and restart the node. Otherwise let the rebuild finish.";
    Some(problem(Severity::Warning, "DISKS_REPLACED", summary, remedy))
}

fn of_inventories(state: &State, inventories: &Inventories) -> Vec<Problem> {
    let mut problems = Vec::new();
    let nodes = state.nodes();
    let was_restored = !state.record().former_ids.is_empty();
    let mut unreported: Vec<_> =
        nodes.iter().filter(|node| nodes.claimed_replicas(node) > 0 && !node.is_gone()).collect();
    if was_restored {
        // By the records these may hold nothing, and have all that was written since the backup.
        unreported.extend(adoption::awaited_nodes(state).filter(|node| nodes.claimed_replicas(node) == 0));
    }
    if let Some(summary) = listing(&unreported, "with replicas that are only claimed until an inventory") {
        let remedy =
            "A running node sends one within seconds. Until then no other replica of those objects is dropped.";
        problems.push(problem(Severity::Info, "INVENTORIES_AWAITED", summary, remedy));
    }
    let keeping: Vec<_> = nodes.iter().filter(|node| inventories.unknown_replicas(node) > 0).collect();
    let unknown = counted(keeping.iter().map(|node| inventories.unknown_replicas(node)).sum(), "replica");
    if let Some(summary) = listing(&keeping, &format!("keeping {unknown} that this cluster does not know")) {
        let remedy = "Create their pool if it is missing, and `copyset pool import` what was there before the nodes \
                      first ran. To be rid of them, start the nodes with --delete-unknown-replicas.";
        problems.push(problem(Severity::Warning, "UNKNOWN_REPLICAS", summary, remedy));
    }
    let strangers = some_names(inventories.strangers(state));
    if !strangers.is_empty() {
        let summary =
            format!("these nodes have data from before the restore, and are not in this cluster: {strangers}");
        problems.push(problem(
            Severity::Warning,
            "UNKNOWN_NODES",
            summary,
            "Add them again with `copyset node add`, or stop them if they were removed on purpose.",
        ));
    }
    problems
}

fn of_drains(state: &State, scheduler: &Scheduler) -> impl Iterator<Item = Problem> {
    let waits = state.nodes().exceptional().filter_map(|node| Some((node, drains::wait_of(state, scheduler, node)?)));
    waits.take(NAMED).map(|(node, wait)| {
        let summary = format!("the drain of {} waits for {}", quote(node.id()), wait.text(state));
        match wait.remedy {
            Some(remedy) => problem(Severity::Warning, "DRAIN_BLOCKED", summary, remedy),
            None => problem(Severity::Info, "DRAINING", summary, "It goes on by itself."),
        }
    })
}

fn of_pool(pool: &Pool) -> impl Iterator<Item = Problem> {
    let (name, totals, objects) = (quote(pool.name()), pool.cohorts().totals(), pool.table().objects());
    let lost = (totals.lost > 0).then(|| {
        let slots = pool.groups(pool.cohorts().lost()).flat_map(|(_, slots)| slots).take(3);
        let examples = some_names(slots.filter_map(|&slot| Some(pool.records().get(slot)?.name)));
        let left = if pool.redundancy().has_positions() { "too few shards" } else { "no replica" };
        let summary =
            format!("pool {name} has {} with {left} left, such as {examples}", counted(totals.lost, "object"));
        let remedy = "Bring back a node or disk that held them. `copyset pool lost` lists them with the nodes that may \
                      have one; if you find it there, say so with `copyset pool import --overwrite`. If one was \
                      never written, or is gone for good, `copyset release` it.";
        problem(Severity::Critical, "OBJECTS_LOST", summary, remedy)
    });
    let degraded = (totals.degraded > totals.lost).then(|| {
        let objects = counted(totals.degraded - totals.lost, "object");
        let summary = format!("pool {name} has {objects} short of {}s", pool.redundancy().noun());
        let remedy = if pool.is_widening() {
            "They are whole once the replicas that the pool was given are copied, and any repairs end."
        } else {
            "They are whole again once their nodes are back or their repairs end."
        };
        problem(Severity::Warning, "OBJECTS_DEGRADED", summary, remedy)
    });
    let (needed, found) = (pool.policy().replicas, pool.roster().domain_count());
    let short = (found < needed).then(|| {
        let severity = if objects > 0 { Severity::Critical } else { Severity::Info };
        let summary = Error::too_few_domains(pool.spec(), needed, found, false).to_string();
        problem(severity, "TOO_FEW_DOMAINS", summary, "Run `copyset node add`. Until then the pool takes no objects.")
    });
    let outgrown = pool.policy().projection().filter(|projection| objects > projection.objects).map(|projection| {
        let summary = format!("pool {name} has {objects} objects and was planned for {}", projection.objects);
        let remedy = "Raise its projected objects with `copyset pool update`.";
        problem(Severity::Warning, "PROJECTION_PASSED", summary, remedy)
    });
    [lost, degraded, short, outgrown].into_iter().flatten()
}

fn of_moves(state: &State) -> impl Iterator<Item = Problem> {
    // Some of each pool, so that one pool's failures hide no other's.
    let per_pool = NAMED.div_ceil(state.pools().filter(|pool| pool.failing().next().is_some()).count().max(1));
    let failing = state.pools().flat_map(move |pool| pool.failing().take(per_pool).map(move |object| (pool, object)));
    failing.take(NAMED).filter_map(|(pool, object)| {
        let record = object.record?;
        let failed = record.copies.iter().filter(|copy| copy.failures > 0).map(|copy| copy.node);
        if waits::lacks_source(pool.rules(state.nodes()), object.placement, record) {
            let summary = format!(
                "{} in pool {} cannot be copied, because it has been found on none of its holders: {}",
                quote(object.name),
                quote(pool.name()),
                quote(&record.last_error),
            );
            return Some(problem(Severity::Warning, "SOURCE_MISSING", summary, waits::NO_SOURCE_REMEDY));
        }
        let summary = format!(
            "move {} of {} in pool {} to {} has failed {}: {}",
            record.id,
            quote(object.name),
            quote(pool.name()),
            some_names(state.nodes().at(failed).map(Node::id)),
            counted(record.failures.into(), "time"),
            quote(&record.last_error),
        );
        let remedy = "Look at that node's log. The move is tried again, less and less often.";
        Some(problem(Severity::Warning, "MOVE_FAILING", summary, remedy))
    })
}
