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
        planning::planners::Planners,
        spec,
        state::{
            Absence, Claim, Holder, Holders, ObjectEdit, ObjectId, ObjectView, Pool, Standing, State, StateMachine,
        },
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
    /// Known objects whose holders the request corrects, each as it is to be.
    corrections: Vec<(ObjectId, ObjectEdit)>,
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
    let deleted_before = machine.deletions().replicas;
    for (id, edit) in outcome.corrections {
        machine.put_object(id, edit);
    }
    sizes::update(
        machine,
        &UpdateSizesRequest { pool: request.pool.clone(), objects: outcome.sizes, per_node: false },
    )?;
    if imported > 0 {
        machine.recall_drops();
        machine.audit(context, "pool import", &format!("{imported} objects into {}", quote(&name)));
    }
    let impact = Impact {
        layout_version: machine.layout_version(),
        copysets_before,
        copysets_after: machine.pool_named(&name)?.table().open_count() as u64,
        replicas_to_delete: machine.deletions().replicas - deleted_before,
        ..Impact::default()
    };
    Ok((Imported { imported, already_known: outcome.known }, impact))
}

/// What an object becomes if these are its holders. `None` if that changes nothing.
///
/// A list may be out of date, so it takes nothing from a node that can say for itself what it holds. Such a node is asked
/// wherever the list and the records disagree. Of any other node the list is believed.
fn corrected(state: &State, object: ObjectView<'_>, listed: &[Holder]) -> Option<ObjectEdit> {
    let will_report = |node| state.nodes().standing_of_claim(node, Claim::Record).is_claimed();
    let has_claims = listed.iter().any(|holder| will_report(holder.node));
    let mut holders = Holders::new();
    for &old in object.placement.holders.iter() {
        let entry = listed.iter().find(|new| new.node == old.node);
        let standing = match old.standing {
            Standing::InSync | Standing::Claimed(Claim::Assignment) if will_report(old.node) => match entry {
                Some(new) if new.standing == Standing::Behind => continue,
                Some(new) if new.position == old.position => old.standing,
                // A node may be unable to tell positions, and the list is then better than a backup.
                Some(_) if state.awaits_adoption() => continue,
                _ => Standing::Claimed(Claim::Record),
            },
            Standing::Claimed(_) | Standing::Behind if entry.is_some() => continue,
            _ if will_report(old.node) => old.standing,
            // The list speaks of the disks that nodes have now, so a node that may have the object on a former one
            // stays named. That replica will not count again: what is known of it may be as out of date as the rest.
            Standing::Missing(Absence::FormerStorage(_)) => Standing::Missing(Absence::Unknown),
            // It stays named until the claims that are to replace it have turned out true.
            _ if has_claims && entry.is_none() => Standing::Missing(Absence::Unknown),
            _ => continue,
        };
        holders.push(Holder { standing, ..old });
    }
    for &new in listed {
        if !holders.iter().any(|kept| kept.node == new.node && kept.standing.is_stored()) {
            holders.push(new);
        }
    }
    let mut edit = ObjectEdit { holders, ..object.into() };
    let placement = edit.placement();
    let had_former = object.placement.holders.iter().any(|holder| holder.standing.is_on_former_storage());
    let is_same = if had_former {
        placement.holders == object.placement.holders
    } else {
        placement.stored_holders().eq(object.placement.stored_holders())
    };
    if is_same {
        return None;
    }
    Some(ObjectEdit { primary: listed.first().map(|holder| holder.node), record: None, ..edit })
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
        let index = pool.index();
        let known = pool.find(&object.object);
        self.holders.extend(nodes.iter().filter(|_| known.is_none() || request.overwrite));
        if known.is_some() && request.overwrite && object.size_bytes > 0 {
            self.sizes.push(ObjectSize { object: object.object.clone(), size_bytes: object.size_bytes });
        }
        let Some(known) = known else {
            check_object_limit(machine, settings)?;
            let wish = PlacementRequest { holders: &nodes, ..PlacementRequest::default() };
            let copyset = match planners.choose(machine, index, wish, 0) {
                Ok((copyset, _)) => copyset,
                Err(error @ Error::NoRoom(_)) => nearest_copyset(machine, index, &nodes).ok_or(error)?,
                Err(error) => return Err(error),
            };
            add_existing(machine, index, &object.object, object.size_bytes, ObjectEdit::at(copyset, holders));
            self.added += 1;
            return Ok(());
        };
        // An object that is being written is its writer's to finish.
        let may_correct = request.overwrite && !known.placement.provisional;
        match may_correct.then(|| corrected(machine, known, &holders)).flatten() {
            Some(edit) => self.corrections.push((pool.id_of(known.slot), edit)),
            None => self.known += 1,
        }
        Ok(())
    }
}

/// Records an object that is on its holders already. The pool has none of that name.
pub(super) fn add_existing(machine: &mut StateMachine, pool: u32, name: &str, size_bytes: u64, mut edit: ObjectEdit) {
    let Some(slot) = machine.pool(pool).map(Pool::free_slot) else { return };
    edit.primary = machine.best_primary(&edit.placement(), edit.primary);
    let mut added = ObjectAdded {
        pool,
        slot,
        name: name.to_owned(),
        copyset: edit.copyset.0,
        size_bytes,
        generation: edit.generation,
        ..ObjectAdded::default()
    };
    let (whereabouts, primary) = edit.into_stored();
    added.whereabouts = Some(whereabouts);
    added.primary = primary;
    machine.emit(Kind::ObjectAdded(added));
}

/// A copyset for an object that exists already, when none takes new ones. It need not have room: nothing is written.
pub(super) fn nearest_copyset(state: &State, pool: u32, holders: &[NodeIx]) -> Option<CopysetId> {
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
    if object.behind.len() > listed.len()
        || object.behind.iter().any(|id| listed.iter().all(|(listed, _)| *listed != id))
    {
        return Err(invalid("behind", "must be among its holders"));
    }
    let holder = |(id, position): (&String, u8)| {
        let node = state.nodes().named(id)?.index();
        let claimed = state.nodes().standing_of_claim(node, Claim::Record);
        Ok(Holder { node, standing: if object.behind.contains(id) { Standing::Behind } else { claimed }, position })
    };
    listed.into_iter().map(holder).collect()
}
