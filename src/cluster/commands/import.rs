//! Adopting objects where another system put them.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::{
    assign::COMPARED,
    sizes, storage,
    transaction::{all_or_nothing, check_object_limit},
};
use crate::{
    cluster::{
        context::{Context, Settings},
        error::{Error, quote},
        moves::recall_drops,
        planning::planners::Planners,
        spec,
        state::{Holder, Holders, ObjectEdit, ObjectId, PlacementState, Pool, State, StateMachine, StorageRef},
    },
    layout::{CopysetId, MAX_REPLICAS, NodeIx, NodeSets, Nodes, PlacementRequest},
    model::MAX_WIDTH,
    proto::{Impact, ImportPlacementsRequest, ImportedObject, ObjectSize, UpdateSizesRequest},
    stored::{ObjectAdded, event::Kind},
};

/// How many objects an import has added or corrected, and how many it has passed over.
#[derive(Debug)]
pub struct Imported {
    pub imported: u64,
    pub already_known: u64,
}

/// What an import comes to, apart from the objects that it has added.
#[derive(Default)]
struct Outcome {
    added: u64,
    known: u64,
    /// The sizes that the request gives for known objects.
    sizes: Vec<ObjectSize>,
    /// Known objects whose holders the request corrects.
    corrections: Vec<(ObjectId, Holders)>,
    /// The nodes that the request is believed about.
    holders: BTreeSet<NodeIx>,
}

pub fn import(
    machine: &mut StateMachine,
    planners: &mut Planners,
    settings: &Settings,
    request: &ImportPlacementsRequest,
    context: Context<'_>,
) -> Result<(Imported, Impact), Error> {
    machine.check_version(request.options.unwrap_or_default())?;
    spec::batch("objects", request.objects.len())?;
    let pool = machine.pool_named(&request.pool)?;
    let (name, copysets_before) = (pool.name().clone(), pool.table().open_count() as u64);
    let outcome = all_or_nothing(machine, |machine| {
        let mut outcome = Outcome::default();
        request.objects.iter().try_for_each(|object| outcome.take(machine, planners, settings, request, object))?;
        Ok(outcome)
    })?;

    outcome.holders.iter().for_each(|&node| storage::note_import(machine, node));
    let imported = outcome.added + outcome.corrections.len() as u64;
    for (id, holders) in &outcome.corrections {
        machine.edit_object(*id, |edit| correct(edit, holders));
    }
    sizes::update(
        machine,
        &UpdateSizesRequest { pool: request.pool.clone(), objects: outcome.sizes, per_node: false },
    )?;
    if imported > 0 {
        recall_drops(machine);
        machine.audit(context, "pool import", &format!("{imported} objects into {}", quote(&name)));
    }
    let impact = Impact {
        layout_version: machine.layout_version(),
        copysets_before,
        copysets_after: machine.pool_named(&name)?.table().open_count() as u64,
        ..Impact::default()
    };
    Ok((Imported { imported, already_known: outcome.known }, impact))
}

fn is_on_former_storage(holder: &Holder) -> bool {
    matches!(holder.storage, StorageRef::Former(_))
}

/// Whether an import of these holders has nothing to correct.
fn agrees(placement: &PlacementState, holders: &[Holder]) -> bool {
    placement.confirmed_holders().eq(holders.iter().sorted()) && !placement.holders.iter().any(is_on_former_storage)
}

/// The request speaks of the disks that nodes have now, so a node that may have the object on a former one stays
/// named. That replica will not count again: what is known of it may come from a backup, and be as out of date as
/// what the request corrects.
fn correct(edit: &mut ObjectEdit, holders: &[Holder]) {
    edit.holders.retain(|holder| is_on_former_storage(holder));
    edit.holders.iter_mut().for_each(|holder| holder.storage = StorageRef::Unknown);
    edit.holders.extend(holders.iter().copied());
    (edit.primary, edit.record) = (holders.first().map(|holder| holder.node), None);
}

impl Outcome {
    fn take(
        &mut self,
        machine: &mut StateMachine,
        planners: &mut Planners,
        settings: &Settings,
        request: &ImportPlacementsRequest,
        object: &ImportedObject,
    ) -> Result<(), Error> {
        let pool = machine.pool_named(&request.pool)?;
        let holders = holders_of(machine, pool, object)?;
        let nodes: Nodes = holders.iter().map(|holder| holder.node).collect();
        let (ObjectId { pool: index, slot }, known) = (pool.id_of(pool.free_slot()), pool.find(&object.object));
        self.holders.extend(nodes.iter().filter(|_| known.is_none() || request.overwrite));
        if known.is_some() && request.overwrite && object.size_bytes > 0 {
            self.sizes.push(ObjectSize { object: object.object.clone(), size_bytes: object.size_bytes });
        }
        match known {
            Some(known) if request.overwrite && !agrees(known.placement, &holders) => {
                self.corrections.push((pool.id_of(known.slot), holders));
            }
            Some(_) => self.known += 1,
            None => {
                check_object_limit(machine, settings)?;
                let wish = PlacementRequest { holders: &nodes, ..PlacementRequest::default() };
                let copyset = match planners.choose(machine, index, wish, 0) {
                    Ok((copyset, _)) => copyset,
                    Err(error @ Error::NoRoom(_)) => nearest_copyset(machine, index, &nodes).ok_or(error)?,
                    Err(error) => return Err(error),
                };
                let mut edit = ObjectEdit::at(copyset, holders);
                edit.primary = machine.best_primary(&edit.placement(), edit.primary);
                let (name, size_bytes, (whereabouts, primary)) =
                    (object.object.clone(), object.size_bytes, edit.into_stored());
                let (copyset, whereabouts) = (copyset.0, Some(whereabouts));
                machine.emit(Kind::ObjectAdded(ObjectAdded {
                    pool: index,
                    slot,
                    name,
                    copyset,
                    primary,
                    affinity: 0,
                    whereabouts,
                    size_bytes,
                }));
                self.added += 1;
            }
        }
        Ok(())
    }
}

/// A copyset for an object that exists already, when none takes new ones. It need not have room: nothing is written.
fn nearest_copyset(state: &State, pool: u32, holders: &[NodeIx]) -> Option<CopysetId> {
    let pool = state.pool(pool)?;
    let (table, rules) = (pool.table(), pool.rules(state.nodes()));
    if pool.policy().node_sets() != NodeSets::Pattern {
        // A retired one, until the object can be given its own.
        return Some(table.next_id());
    }
    let is_full_width = |id: &CopysetId| rules.wanted(*id) == pool.policy().replicas;
    let of_holders = holders.iter().flat_map(|&node| table.copysets_of(node).iter().copied().take(COMPARED));
    let shared = |id: &CopysetId| table.nodes(*id).iter().filter(|node| holders.contains(node)).count();
    of_holders.filter(is_full_width).max_by_key(shared).or_else(|| table.open().map(|(id, _)| id).find(is_full_width))
}

/// The primary first.
fn holders_of(state: &State, pool: &Pool, object: &ImportedObject) -> Result<Holders, Error> {
    spec::object_name(&object.object)?;
    spec::size(object.size_bytes)?;
    let invalid =
        |field, problem: &str| Error::invalid(field, format!("of object {} {problem}", quote(&object.object)));
    let (redundancy, has_positions) = (pool.redundancy(), pool.redundancy().has_positions());
    if has_positions && !object.nodes.is_empty() {
        return Err(invalid("nodes", "say nothing of positions, and the pool is erasure coded; give `shards`"));
    }
    if !has_positions && !object.shards.is_empty() {
        return Err(invalid("shards", "need an erasure-coded pool; give `nodes`"));
    }
    if object.shards.iter().any(|shard| shard.position as usize >= redundancy.width()) {
        return Err(invalid("shards", &format!("must have positions from 0 to {}", redundancy.width() - 1)));
    }
    let replicas = object.nodes.iter().map(|id| (id, 0));
    let shards = object.shards.iter().flat_map(|shard| {
        let holders = [&shard.node].into_iter().filter(|id| !id.is_empty()).chain(&shard.other_nodes);
        holders.map(|id| (id, shard.position as u8))
    });
    let (field, most) = if has_positions { ("shards", 2 * MAX_WIDTH) } else { ("nodes", MAX_REPLICAS) };
    let listed = replicas.chain(shards).take(most + 1).collect_vec();
    if !(1..=most).contains(&listed.len()) || !listed.iter().map(|(id, _)| id).all_unique() {
        return Err(invalid(field, &format!("must be 1 to {most} different nodes")));
    }
    let holder = |(id, position): (&String, u8)| {
        Ok(Holder { node: state.nodes().named(id)?.index(), storage: StorageRef::Current, position })
    };
    listed.into_iter().map(holder).collect()
}
