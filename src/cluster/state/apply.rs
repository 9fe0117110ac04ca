//! Turns events into state. An event is checked first, and one that does not fit changes nothing.

use std::{collections::BTreeMap, num::NonZeroU64, sync::Arc};

use itertools::Itertools;

use super::{
    data::State,
    drops::PendingDrop,
    members::{self, Members},
    nodes::{Directory, Node},
    notice::{Notice, PlacementNotice, Route},
    pool::Pool,
    records::ObjectId,
    validate::{Corrupt, MAX_COUNTER, ensure, known_node, object_state},
};
use crate::{
    cluster::spec,
    layout::{CopysetId, Edit, NodeIx},
    model::MAX_WIDTH,
    proto::PoolSpec,
    shared::Shared,
    stored::{
        ClusterRecord, CopysetSet, DomainsSet, DropPending, MemoSet, NodeRecord, ObjectAdded, ObjectChanged,
        ObjectReleased, PoolRecord, SizesSet, event::Kind,
    },
};

/// Where to put what watchers are to hear. `None` while a snapshot loads, which is news to no one.
pub type Notices<'a> = Option<&'a mut Vec<Notice>>;

pub fn apply(state: &mut State, event: &Kind, notices: Notices<'_>) -> Result<(), Corrupt> {
    // Otherwise a damaged store could pass for a new one, and be founded again.
    ensure(!state.record.id.is_empty() || matches!(event, Kind::ClusterSet(_)), "comes before its cluster")?;
    match event {
        Kind::ObjectAdded(added) => add_object(state, added, notices)?,
        Kind::ObjectChanged(changed) => change_object(state, changed, notices)?,
        Kind::ObjectReleased(released) => release_object(state, released, notices)?,
        Kind::CopysetSet(set) => set_copyset(state, set)?,
        Kind::MemoSet(set) => {
            pool_at(&mut state.pools, set.pool)?
                .table
                .apply(&Edit::PlannerState { key: set.key, values: set.words.clone() });
        }
        Kind::NodeSet(record) => set_node(state, record, notices)?,
        Kind::NodeRemoved(index) => remove_node(state, *index, notices)?,
        Kind::PoolSet(record) => set_pool(state, record)?,
        Kind::PoolDeleted(index) => {
            let pool = pool_at(&mut state.pools, *index)?;
            ensure(pool.table.objects() == 0, "deletes a pool that has objects")?;
            state.pools_by_name.remove(&pool.spec.name);
            state.pools.remove(index);
            state.nodes.hanging_pools.remove(index);
            state.epoch += 1;
        }
        Kind::ClusterSet(record) => set_cluster(state, record, notices)?,
        Kind::TimelineStarted(timeline) => {
            ensure((state.history.timeline() + 1..MAX_COUNTER).contains(&timeline.id), "has an impossible timeline")?;
            state.record.last_generation = state.record.last_generation.max(timeline.id);
            state.history.start(*timeline);
        }
        Kind::ReleaseRemembered(release) => state.history.remember(*release),
        Kind::Audited(entry) => state.trail.push((**entry).clone()),
        Kind::Departed(name) => state.trail.remember_departed(name),
        &Kind::DropPending(DropPending { node, pool, slot, revision }) => {
            state
                .drops
                .push(known_node(node, &state.nodes)?, PendingDrop { revision, object: ObjectId { pool, slot } });
        }
        Kind::SizesSet(set) => set_sizes(state, set)?,
        Kind::DomainsSet(set) => set_domains(state, set)?,
        Kind::DropsExpired(expired) => state.drops.expire(NodeIx(expired.node), expired.revision),
    }
    Ok(())
}

/// The event that makes an edit to a pool's layout.
pub fn edit_event(pool: u32, edit: Edit) -> Kind {
    match edit {
        Edit::Set { id, nodes, replicas } => {
            let nodes = nodes.iter().map(|node| node.0).collect();
            Kind::CopysetSet(CopysetSet { pool, id: id.0, nodes, replicas: replicas.into() })
        }
        Edit::PlannerState { key, values: words } => Kind::MemoSet(MemoSet { pool, key, words }),
    }
}

fn pool_at(pools: &mut BTreeMap<u32, Shared<Pool>>, index: u32) -> Result<&mut Pool, Corrupt> {
    pools.get_mut(&index).map(|pool| &mut **pool).ok_or(Corrupt("names an unknown pool"))
}

fn announce(notices: Notices<'_>, revision: u64, object: &str, route: impl FnOnce() -> Route) {
    if let Some(notices) = notices {
        notices.push(Notice::Placement(PlacementNotice { revision, object: object.into(), route: route() }));
    }
}

fn set_cluster(state: &mut State, record: &ClusterRecord, notices: Notices<'_>) -> Result<(), Corrupt> {
    let highest = record.last_move_id.max(record.last_generation).max(record.adopted_generation);
    ensure(!record.id.is_empty() && highest < MAX_COUNTER, "describes no valid cluster")?;
    if !state.record.id.is_empty() && state.record.id != record.id {
        // The lost history may have used the released names again.
        state.history.forget_releases();
        if let Some(notices) = notices {
            notices.push(Notice::NewCluster { revision: state.revision });
        }
    }
    state.nodes.restores = record.former_ids.len() as u32;
    state.record = record.clone();
    Ok(())
}

fn add_object(state: &mut State, added: &ObjectAdded, notices: Notices<'_>) -> Result<(), Corrupt> {
    let pool = pool_at(&mut state.pools, added.pool)?;
    ensure(spec::object_name(&added.name).is_ok(), "has an impossible object name")?;
    let is_new = pool.records().get(added.slot).is_none() && pool.find(&added.name).is_none();
    ensure(is_new, "adds an object twice")?;
    ensure(added.generation < MAX_COUNTER, "has an impossible generation")?;
    let new = object_state(pool, &state.nodes, (added.copyset, added.primary), added.whereabouts.as_deref())?;
    state.record.last_move_id = state.record.last_move_id.max(new.record.as_ref().map_or(0, |record| record.id));
    state.record.last_generation = state.record.last_generation.max(added.generation);
    pool.add_object(added, new, &mut state.nodes);
    if !state.is_loading {
        pool.names.enter(added.slot, &added.name);
    }
    state.objects += 1;
    state.name_bytes += added.name.len();
    if notices.is_some()
        && let Some(object) = pool.records().get(added.slot)
    {
        announce(notices, state.revision, object.name, || Route::new(pool.name(), object, state.nodes.all()));
    }
    Ok(())
}

fn change_object(state: &mut State, changed: &ObjectChanged, notices: Notices<'_>) -> Result<(), Corrupt> {
    let pool = pool_at(&mut state.pools, changed.pool)?;
    let old = pool.records().get(changed.slot).ok_or(Corrupt("names an unknown object"))?;
    ensure(changed.generation < MAX_COUNTER, "has an impossible generation")?;
    let generation = old.generation.max(changed.generation);
    let before = Route::new(pool.name(), old, state.nodes.all());
    let new = object_state(pool, &state.nodes, (changed.copyset, changed.primary), changed.whereabouts.as_deref())?;
    state.record.last_move_id = state.record.last_move_id.max(new.record.as_ref().map_or(0, |record| record.id));
    state.record.last_generation = state.record.last_generation.max(generation);
    pool.change_object(changed.slot, generation, new, &mut state.nodes);

    let Some(object) = pool.records().get(changed.slot) else { return Ok(()) };
    let after = Route::new(pool.name(), object, state.nodes.all());
    if after != before {
        let route = after.replacing(&before);
        // Only heartbeats can show that a node has had the time to delete, so where no node sends any, drops would
        // never expire. Among nodes that do, one that has sent none yet may still turn up with its replicas.
        let sends_heartbeats = |_: &&Node| state.nodes.at(route.concerns()).any(Node::is_monitored);
        // An object that cannot be read drops a holder only when its shard has been copied as it is. To take that order
        // back would undo the drain that it is part of.
        let is_readable = pool.rules(&state.nodes).is_readable(object.placement);
        for node in state.nodes.at(route.dropped()).filter(|node| is_readable && sends_heartbeats(node)) {
            state.drops.push(node.index(), PendingDrop { revision: state.revision, object: pool.id_of(object.slot) });
        }
        announce(notices, state.revision, object.name, || route);
    }
    Ok(())
}

fn release_object(state: &mut State, released: &ObjectReleased, notices: Notices<'_>) -> Result<(), Corrupt> {
    let pool = pool_at(&mut state.pools, released.pool)?;
    let old = pool.records().get(released.slot).ok_or(Corrupt("names an unknown object"))?;
    announce(notices, state.revision, old.name, || Route::new(pool.name(), old, state.nodes.all()).released());
    state.name_bytes -= old.name.len();
    pool.remove_object(released.slot, &mut state.nodes);
    state.objects -= 1;
    Ok(())
}

fn set_sizes(state: &mut State, set: &SizesSet) -> Result<(), Corrupt> {
    let pool = pool_at(&mut state.pools, set.pool)?;
    let sizes: Vec<_> = set.sizes.iter().filter_map(|&size| NonZeroU64::new(size)).collect();
    ensure(sizes.len() == set.slots.len(), "lacks a size")?;
    ensure(set.slots.iter().all(|&slot| pool.records().get(slot).is_some()), "names an unknown object")?;
    set.slots.iter().zip(sizes).for_each(|(&slot, size)| pool.resize_object(slot, size, &mut state.nodes));
    state.resizes += 1;
    Ok(())
}

fn set_domains(state: &mut State, set: &DomainsSet) -> Result<(), Corrupt> {
    let pool = pool_at(&mut state.pools, set.pool)?;
    let nodes: Vec<_> = set.nodes.iter().map(|&node| known_node(node, &state.nodes)).try_collect()?;
    ensure(
        nodes.len() == set.domains.len() && set.domains.iter().all(|&domain| domain < 1 << 31),
        "lacks a valid domain",
    )?;
    nodes.iter().zip(&set.domains).for_each(|(&node, &domain)| Arc::make_mut(&mut pool.domains)[node] = domain);
    let usable_domains = pool.usable_domains();
    for &node in &nodes {
        pool.members.follow(&pool.spec, &pool.domains, node, state.nodes.get(node));
    }
    pool.note_changed_nodes(&nodes, usable_domains);
    state.epoch += 1;
    Ok(())
}

fn set_copyset(state: &mut State, set: &CopysetSet) -> Result<(), Corrupt> {
    let pool = pool_at(&mut state.pools, set.pool)?;
    ensure(set.nodes.len().max(set.replicas as usize) <= MAX_WIDTH, "has too large a copyset")?;
    ensure(set.nodes.iter().array_combinations().all(|[a, b]| a != b), "names a node twice")?;
    let nodes = set.nodes.iter().map(|&node| known_node(node, &state.nodes)).try_collect()?;
    let id = CopysetId(set.id);
    pool.table.apply(&Edit::Set { id, nodes, replicas: set.replicas as u8 });
    pool.follow_copyset(id);
    Ok(())
}

fn set_node(state: &mut State, record: &NodeRecord, notices: Notices<'_>) -> Result<(), Corrupt> {
    let index = NodeIx(record.index);
    let spec = record.spec.as_ref().and_then(|spec| spec::node(spec).ok()).filter(|_| index.0 < spec::MAX_NODES);
    let spec = spec.ok_or(Corrupt("describes no valid node"))?;
    let same = state.nodes.find(&spec.id).map(Node::index) == state.nodes.get(index).map(Node::index);
    ensure(same, "gives a node another's index")?;
    ensure(!record.removed || (record.down && record.out && record.draining), "keeps a removed node in service")?;
    let node = Arc::new(Node::new(spec, NodeRecord { spec: None, ..record.clone() }));
    let old = state.nodes.insert(node.clone());
    let is_new = old.is_none();
    if let Some(notices) = notices.filter(|_| is_new || record.removed) {
        notices.push(Notice::Index { revision: state.revision, node: index });
    }
    if old.is_none_or(|old| old.differs_for_pools(&node)) {
        follow_node(&mut state.pools, index, &state.nodes);
    }
    state.epoch += 1;
    Ok(())
}

fn remove_node(state: &mut State, index: u32, notices: Notices<'_>) -> Result<(), Corrupt> {
    let node = known_node(index, &state.nodes)?;
    ensure(!state.uses(node), "removes a node that is in use")?;
    state.nodes.remove(node);
    state.drops.expire(node, u64::MAX);
    if let Some(notices) = notices {
        notices.push(Notice::Index { revision: state.revision, node });
    }
    follow_node(&mut state.pools, node, &state.nodes);
    for pool in state.pools.values_mut() {
        if pool.domains[node] != 0 {
            Arc::make_mut(&mut pool.domains)[node] = 0;
        }
    }
    state.epoch += 1;
    Ok(())
}

/// Has every pool take in a node as it is now, or that it is gone. Shared members are changed once.
fn follow_node(pools: &mut BTreeMap<u32, Shared<Pool>>, index: NodeIx, nodes: &Directory) {
    // The pools hand in their members first. Otherwise the change would find them shared, and copy them.
    let vacant = Shared::<Members>::default();
    let mut distinct = BTreeMap::new();
    let mut handed_in = Vec::with_capacity(pools.len());
    for pool in pools.values_mut() {
        handed_in.push((pool.members.address(), pool.usable_domains()));
        let members = std::mem::replace(&mut pool.members, vacant.clone());
        distinct.entry(members.address()).or_insert((members, pool.index()));
    }
    for (members, first) in distinct.values_mut() {
        members.follow(pools[first].spec(), pools[first].stored_domains(), index, nodes.get(index));
    }
    for (pool, (address, usable_domains)) in pools.values_mut().zip(handed_in) {
        pool.members = distinct[&address].0.clone();
        pool.note_changed_nodes(&[index], usable_domains);
    }
}

fn set_pool(state: &mut State, record: &PoolRecord) -> Result<(), Corrupt> {
    let checked = record.spec.as_ref().and_then(|spec| spec::pool(spec).ok());
    let (spec, policy) =
        checked.filter(|_| record.index < spec::MAX_POOLS).ok_or(Corrupt("describes no valid pool"))?;
    let same = state.pools_by_name.get(&spec.name).copied() == state.pool(record.index).map(Pool::index);
    ensure(same, "gives a pool another's index")?;
    ensure(record.widened_from < spec.replicas, "has fewer replicas than it was widened from")?;
    let members = members_for(state, record.index, &spec);
    if let Some(pool) = state.pools.get_mut(&record.index) {
        ensure(pool.spec.erasure == spec.erasure || pool.table.objects() == 0, "changes the code of stored objects")?;
        if *pool.spec != spec {
            pool.set_spec(spec, policy, members);
        }
    } else {
        state.pools_by_name.insert(spec.name.clone(), record.index);
        let pool = Pool::new(record.index, spec, policy, members);
        state.pools.insert(record.index, Shared::new(pool));
    }
    pool_at(&mut state.pools, record.index)?.widened_from = record.widened_from as usize;
    state.epoch += 1;
    Ok(())
}

/// Those that the pool has already or can share, if there are any. The domains of nested rules are a pool's own.
fn members_for(state: &State, index: u32, spec: &PoolSpec) -> Shared<Members> {
    let may_share = |pool: &&Pool| pool.index() == index || !spec::has_nested_rules(spec);
    if let Some(pool) = state.pools().filter(may_share).find(|pool| members::have_same_members(pool.spec(), spec)) {
        return pool.members.clone();
    }
    let domains = state.pool(index).map(|pool| pool.domains.clone()).unwrap_or_default();
    Shared::new(Members::of(spec, &domains, &state.nodes))
}
