//! The invariant checker. It shares no logic with the planners or the scheduler: it
//! reads the stored records and the nodes' labels, and returns every violation.
//!
//! It covers what one state can show. The simulation checks the invariants that are about histories.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use crate::{
    cluster::{
        error::quote,
        state::{Absence, Claim, Holder, Node, ObjectView, Pool, Standing, State, Tally},
    },
    layout::{CopysetId, NodeIx},
    model::digest,
};

#[derive(Clone, Debug, PartialEq, serde::Serialize, thiserror::Error)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Violation {
    #[error("copyset {copyset} of pool {} has two nodes in one failure domain", quote(.pool))]
    CopysetSharesDomain { pool: String, copyset: u64 },
    #[error("copyset {copyset} of pool {} has a node that is not an active node of the pool", quote(.pool))]
    CopysetHasOutsider { pool: String, copyset: u64 },
    #[error("copyset {copyset} of pool {} has {nodes} nodes where {wanted} are wanted", quote(.pool))]
    CopysetSize { pool: String, copyset: u64, nodes: usize, wanted: usize },
    #[error("object {} of pool {} has too many replicas in one failure domain and no move to come", quote(.object), quote(.pool))]
    ObjectSharesDomain { pool: String, object: String },
    #[error("object {} of pool {} cannot be found by its name", quote(.object), quote(.pool))]
    ObjectUnreachable { pool: String, object: String },
    #[error("object {} of pool {} has a replica on a storage that its node does not remember", quote(.object), quote(.pool))]
    UnknownStorage { pool: String, object: String },
    #[error("object {} of pool {} has two copies of one shard under way, or two at rest", quote(.object), quote(.pool))]
    ShardPosition { pool: String, object: String },
    #[error("move id {id} is used twice, or is beyond the last one given out")]
    MoveId { id: u64 },
    #[error("{what} is reported as {reported} and is {actual}")]
    Miscounted { what: String, reported: u64, actual: u64 },
}

fn miscount(what: impl FnOnce() -> String, reported: u64, actual: u64) -> Option<Violation> {
    (reported != actual).then(|| Violation::Miscounted { what: what(), reported, actual })
}

pub fn check(state: &State) -> Vec<Violation> {
    let (mut violations, mut tallies, mut move_ids) = (Vec::new(), BTreeMap::new(), BTreeSet::new());
    for pool in state.pools() {
        if !state.layout_lags(pool.index()) {
            check_copysets(state, pool, &mut violations);
        }
        check_counts(state, pool, &mut violations);
        for object in pool.records().iter_from(0) {
            check_object(state, pool, object, &mut violations);
            tally(pool, object, &mut tallies);
            let id = object.record.map(|record| record.id).filter(|&id| id > 0);
            let reused = id.filter(|&id| !move_ids.insert(id) || id > state.record().last_move_id);
            violations.extend(reused.map(|id| Violation::MoveId { id }));
        }
    }
    for node in state.nodes().iter() {
        let (reported, actual) = (state.nodes().tally(node.index()), tallies.remove(&node.index()).unwrap_or_default());
        let what = |kind: &str| format!("the {kind} count of {}", quote(node.id()));
        violations.extend(miscount(|| what("replica"), reported.replicas, actual.replicas));
        violations.extend(miscount(|| what("assigned"), reported.assigned, actual.assigned));
        violations.extend(miscount(|| what("recorded"), reported.recorded, actual.recorded));
        violations.extend(miscount(|| what("missing"), reported.missing, actual.missing));
        let digest = || format!("a digest of {}", quote(node.id()));
        violations.extend(miscount(digest, reported.digest_of_names, actual.digest_of_names));
        violations.extend(miscount(digest, reported.digest_of_generations, actual.digest_of_generations));
        violations.extend(miscount(|| what("incoming"), reported.incoming, actual.incoming));
    }
    violations
}

fn is_stored(holder: &&Holder) -> bool {
    !matches!(holder.standing, Standing::Missing(_))
}

/// The nodes whose current storage has the object.
fn holders<'a>(state: &'a State, object: ObjectView<'a>) -> impl Iterator<Item = &'a Node> {
    object.placement.holders.iter().filter(is_stored).filter_map(|holder| state.nodes().get(holder.node))
}

/// The replicas, or the different shards, that are up to date and on holders that pass the test.
fn held(state: &State, pool: &Pool, object: ObjectView<'_>, test: fn(&Node) -> bool) -> usize {
    let current =
        object.placement.holders.iter().filter(is_stored).filter(|holder| holder.standing != Standing::Behind);
    let passing = current.filter(|holder| state.nodes().get(holder.node).is_some_and(test));
    if pool.spec().erasure.is_some() { passing.map(|holder| holder.position).unique().count() } else { passing.count() }
}

/// The replicas or shards that it takes to read an object.
fn needed(pool: &Pool) -> usize {
    pool.spec().erasure.map_or(1, |code| code.data_shards as usize)
}

/// Whether more of these nodes share a value of some label than the pool allows.
fn breaks_rule<'a>(pool: &Pool, nodes: impl Iterator<Item = &'a Node>) -> bool {
    let (spec, nodes) = (pool.spec(), nodes.collect::<Vec<_>>());
    let mut limits = spec.at_most.iter().map(|(key, &limit)| (key, limit as usize)).chain([(&spec.failure_domain, 1)]);
    limits.any(|(key, limit)| {
        nodes.iter().filter_map(|node| node.spec.labels.get(key)).counts().values().any(|&count| count > limit)
    })
}

/// How many of these nodes a pool's rules allow in one copyset, up to the pool's replicas.
///
/// Taking the nodes as they come finds the most when the labels nest. When they do not it may find fewer, but never
/// more than are possible.
fn allowed_together<'a>(pool: &Pool, nodes: impl Iterator<Item = &'a Node>) -> usize {
    let mut taken = Vec::new();
    for node in nodes {
        if taken.len() == pool.spec().replicas as usize {
            break;
        }
        taken.push(node);
        if breaks_rule(pool, taken.iter().copied()) {
            taken.pop();
        }
    }
    taken.len()
}

/// Whether the nodes with one value of a label all have one value of another. A node without a label has its own value.
fn lies_within(nodes: &[&Node], inner: &str, outer: &str) -> bool {
    let values = nodes.iter().filter_map(|node| Some((node.label(inner)?, node.label(outer).ok_or(node.id()))));
    values.into_group_map().values().all(|outer_values| outer_values.iter().all_equal())
}

fn wanted(pool: &Pool, id: CopysetId) -> usize {
    let asked = pool.table().get(id).map_or(0, |copyset| u32::from(copyset.replicas));
    let fewer = pool.policy().allows_fewer_replicas() && asked > 0;
    (if fewer { asked.min(pool.spec().replicas) } else { pool.spec().replicas }) as usize
}

/// Judges by the nodes' labels and the pool's rules alone. The domains that a planner has stored for nested rules are
/// not read, since they may be what is wrong.
fn check_copysets(state: &State, pool: &Pool, violations: &mut Vec<Violation>) {
    let spec = pool.spec();
    let keys = || spec.at_most.keys().chain([&spec.failure_domain]).filter(|key| !key.is_empty());
    let belongs = |node: &Node| {
        let selected = spec.node_selector.iter().all(|(key, value)| node.spec.labels.get(key) == Some(value));
        let labelled = !spec.strict_domains || keys().all(|key| node.spec.labels.contains_key(key));
        selected && labelled && !node.record.draining && !node.record.out
    };
    let allowed = allowed_together(pool, state.nodes().iter().filter(|node| belongs(node)));
    // With a host in two zones, say, no layout keeps every rule. A copyset that breaks one then takes no object, and
    // the check of each object shows that.
    let members = state.nodes().iter().filter(|node| belongs(node)).collect_vec();
    let labels_nest =
        keys().array_combinations().all(|[a, b]| lies_within(&members, a, b) || lies_within(&members, b, a));
    for (id, set) in pool.table().open() {
        let (name, copyset) = (|| spec.name.clone(), u64::from(id.0) + 1);
        let members = || state.nodes().at(set.nodes.iter().copied());
        if (labels_nest && breaks_rule(pool, members())) || !set.nodes.iter().all_unique() {
            violations.push(Violation::CopysetSharesDomain { pool: name(), copyset });
        }
        if !members().all(belongs) {
            violations.push(Violation::CopysetHasOutsider { pool: name(), copyset });
        }
        let (nodes, wanted) = (set.nodes.len(), wanted(pool, id));
        if nodes > wanted || nodes < wanted.min(allowed) {
            violations.push(Violation::CopysetSize { pool: name(), copyset, nodes, wanted });
        }
    }
}

fn check_object(state: &State, pool: &Pool, object: ObjectView<'_>, violations: &mut Vec<Violation>) {
    let mut report = |violation: fn(String, String) -> Violation| {
        violations.push(violation(pool.spec().name.clone(), object.name.to_owned()));
    };
    if pool.find(object.name).map(|found| found.slot) != Some(object.slot) {
        report(|pool, object| Violation::ObjectUnreachable { pool, object });
    }
    let health = pool.cohorts().health(object.cohort);
    if !health.misplaced && !health.lost && !object.placement.provisional && breaks_rule(pool, holders(state, object)) {
        report(|pool, object| Violation::ObjectSharesDomain { pool, object });
    }
    let is_coded = pool.spec().erasure.is_some();
    let copies = object.record.iter().flat_map(|record| &record.copies);
    let stored = object.placement.holders.iter().filter(is_stored);
    let is_repeated = is_coded && !stored.map(|holder| holder.position).all_unique();
    let is_contested = is_coded && !copies.filter_map(|copy| copy.stage.issued_position()).all_unique();
    if is_contested || (is_repeated && !health.misplaced && !health.lost) {
        report(|pool, object| Violation::ShardPosition { pool, object });
    }
    let remembers = |node: &Node, number: u8| {
        let switching = node.record.disk_switch.iter().flat_map(|switch| [switch.returning, switch.evicted]);
        node.record.former_storages.iter().map(|former| former.number).chain(switching).contains(&u32::from(number))
    };
    let is_dangling = object.placement.holders.iter().any(|holder| match holder.standing {
        Standing::Missing(Absence::FormerStorage(number)) => {
            !state.nodes().get(holder.node).is_some_and(|node| remembers(node, number))
        }
        _ => false,
    });
    if is_dangling {
        report(|pool, object| Violation::UnknownStorage { pool, object });
    }
}

fn tally(pool: &Pool, object: ObjectView<'_>, tallies: &mut BTreeMap<NodeIx, Tally>) {
    if object.placement.provisional {
        return;
    }
    let name_hash = digest::name_hash(pool.name(), object.name);
    for node in object.placement.holders.iter().map(|holder| holder.node).unique() {
        let tally = tallies.entry(node).or_default();
        let Some(holder) = object.placement.holders.iter().filter(is_stored).find(|holder| holder.node == node) else {
            tally.missing += 1;
            continue;
        };
        tally.replicas += 1;
        tally.assigned += u64::from(holder.standing == Standing::Claimed(Claim::Assignment));
        tally.recorded += u64::from(holder.standing == Standing::Claimed(Claim::Record));
        tally.digest_of_names = tally.digest_of_names.wrapping_add(name_hash);
        let term = digest::term(name_hash, object.generation, holder.position.into());
        tally.digest_of_generations = tally.digest_of_generations.wrapping_add(term);
    }
    for copy in object.record.iter().flat_map(|record| &record.copies).filter(|copy| copy.stage.is_issued()) {
        tallies.entry(copy.node).or_default().incoming += 1;
    }
}

fn check_counts(state: &State, pool: &Pool, violations: &mut Vec<Violation>) {
    let (mut by_copyset, mut degraded, mut lost) = (BTreeMap::<CopysetId, u64>::new(), 0, 0);
    for object in pool.records().iter_from(0) {
        let copyset = object.placement.copyset;
        *by_copyset.entry(copyset).or_default() += 1;
        if object.placement.provisional {
            continue;
        }
        degraded += u64::from(held(state, pool, object, |node| !node.record.down) < wanted(pool, copyset));
        lost += u64::from(held(state, pool, object, |node| !(node.record.down && node.record.out)) < needed(pool));
    }
    let mut loads = BTreeMap::<NodeIx, (u64, u128)>::new();
    for object in pool.records().iter_from(0) {
        let planned = object.record.iter().flat_map(|record| &record.destination).copied();
        let is_at_rest = planned.clone().next().is_none();
        for node in planned.chain(holders(state, object).map(Node::index).filter(|_| is_at_rest)) {
            let (replicas, bytes) = loads.entry(node).or_default();
            (*replicas, *bytes) =
                (*replicas + 1, *bytes + u128::from(object.size.unwrap_or(0).div_ceil(needed(pool) as u64)));
        }
    }
    for node in state.nodes().iter() {
        let (reported, (replicas, bytes)) =
            (pool.load().of(node.index()), loads.remove(&node.index()).unwrap_or_default());
        let what = |kind: &str| format!("the {kind} of {} in pool {}", quote(node.id()), quote(pool.name()));
        violations.extend(miscount(|| what("load"), reported.replicas, replicas));
        violations.extend(miscount(|| what("bytes"), reported.bytes as u64, bytes as u64));
    }
    let (totals, of_pool) = (pool.cohorts().totals(), |what: &str| format!("{what} of pool {}", quote(pool.name())));
    violations.extend(miscount(|| of_pool("the object count"), pool.table().objects(), by_copyset.values().sum()));
    violations.extend(miscount(|| of_pool("the degraded count"), totals.degraded, degraded));
    violations.extend(miscount(|| of_pool("the lost count"), totals.lost, lost));
    violations.extend(by_copyset.into_iter().filter_map(|(id, actual)| {
        let reported = pool.table().get(id).map_or(0, |copyset| copyset.objects.into());
        miscount(|| of_pool(&format!("the object count of copyset {}", u64::from(id.0) + 1)), reported, actual)
    }));
}
