//! Which storage a node has.
//!
//! A heartbeat with another storage id may mean a new disk, or one that is not mounted. The daemon cannot tell which,
//! so the replicas on the old storage stop counting and are not forgotten. Their objects go on naming the node, which
//! therefore deletes none of them if the old storage returns.

use super::disk_switch;
use crate::{
    cluster::{
        context::{Context, Millis},
        error::{Error, quote},
        spec,
        state::{
            Absence, Budget, Holder, Lineage, Node, NodeChange, ObjectId, PlacementState, Progress, Standing, State,
            StateMachine,
        },
    },
    layout::NodeIx,
    proto::DiskIdentity,
    stored::{DiskSwitch, FormerStorage, NodeRecord},
};

/// The former storages that are remembered for one node.
const FORMER_STORAGES: usize = 4;
/// How long a replica on a former storage is remembered beside the node's new replica of the same object.
const REVIEW_AFTER_MS: Millis = 7 * 24 * 3_600_000;

/// Whether a node's storage id comes from a restored backup, and so may be out of date.
fn is_from_backup(state: &State, node: &Node) -> bool {
    (node.record.restores_seen as usize) < state.record().former_ids.len()
}

/// An import says what a node holds now, whichever storage the backup has for it.
pub fn note_import(machine: &mut StateMachine, index: NodeIx) {
    let unverified = machine.nodes().get(index).filter(|node| is_from_backup(machine, node) && !node.record.imported);
    if let Some(node) = unverified.map(|node| node.with(|record| record.imported = true)) {
        machine.put_node(&node);
    }
}

/// Refuses a storage that is another node's. Taken for a new disk, it would be emptied of that node's replicas.
fn check_owner(state: &State, node: &Node, storage_id: &str) -> Result<(), Error> {
    match state.nodes().owner_of_storage(storage_id) {
        Some(owner) if owner.index() != node.index() && storage_id != node.record.storage_id => {
            Err(Error::WrongDisk { node: quote(node.id()), owner: quote(owner.id()) })
        }
        _ => Ok(()),
    }
}

/// Refuses a node that may not copy or delete on this cluster's word.
pub fn check_follower(state: &State, disk: &DiskIdentity) -> Result<(), Error> {
    let lineage = state.recognise(&disk.cluster_id, disk.seen)?;
    if state.awaits_adoption() {
        return Err(state.not_adopted());
    }
    let has_disk = state
        .nodes()
        .find(&disk.node_id)
        .is_some_and(|node| node.record.storage_id == disk.storage_id && node.record.disk_switch.is_none());
    if has_disk && lineage == Lineage::Own { Ok(()) } else { Err(Error::NotFollowing(quote(&disk.node_id))) }
}

/// Takes in which disk a node has, once its cluster id has been checked. A caller that names no storage, such as a
/// sidecar, says nothing of the node's disk or of its inventories.
///
/// It fails with [`Error::NotYet`] while the node's objects are being told of another disk, which it may have begun.
pub fn introduce(
    machine: &mut StateMachine,
    disk: &DiskIdentity,
    sends_inventories: bool,
    now: Millis,
) -> Result<NodeIx, Error> {
    spec::storage_id(&disk.storage_id)?;
    let node = machine.nodes().named(&disk.node_id)?;
    check_owner(machine, node, &disk.storage_id)?;
    let index = node.index();
    if disk.storage_id.is_empty() {
        return Ok(index);
    }
    if node.record.disk_switch.is_some() {
        return Err(Error::NotYet);
    }
    if node.record.sends_inventories != sends_inventories {
        let node = node.with(|record| {
            record.sends_inventories = sends_inventories;
            record.inventoried_in = 0;
        });
        machine.put_node(&node);
    }
    if identify(machine, index, disk, now) {
        _ = machine.within_allowance(disk_switch::advance);
    }
    if machine.nodes().changing_disks().contains(&index) { Err(Error::NotYet) } else { Ok(index) }
}

/// Returns whether the storage has changed.
fn identify(machine: &mut StateMachine, index: NodeIx, request: &DiskIdentity, now: Millis) -> bool {
    let id = request.storage_id.as_str();
    let Some(node) = machine.nodes().get(index) else { return false };
    let from_backup = is_from_backup(machine, node);
    if id == node.record.storage_id && !from_backup {
        return false;
    }
    let mut new = node.with(|record| {
        record.storage_id = id.to_owned();
        (record.restores_seen, record.imported) = (machine.record().former_ids.len() as u32, false);
    });
    let has_followed = !request.cluster_id.is_empty();
    if id == node.record.storage_id || node.record.storage_id.is_empty() {
        // A restored cluster may have no record of the earlier life of a node that was removed and is added again.
        // If its inventory is to be adopted, that says what it has, and no lost object needs to name it on a guess.
        let will_be_adopted = node.record.sends_inventories && request.cluster_id != machine.record().id;
        let contents_unknown = has_followed && node.record.storage_id.is_empty() && !will_be_adopted;
        machine.put_node(&new);
        if contents_unknown {
            machine.expect_unknown_replicas(index);
        }
        return false;
    }
    // A disk that was replaced after the backup has been refilled since. Adopting the nodes says that the cluster's
    // picture is true of them as they are now, so it is the backup's storage id that is wrong, and not its replicas.
    let from_former_cluster = has_followed && request.cluster_id != machine.record().id;
    let carried_over = from_backup && (from_former_cluster || node.record.imported);
    let formers = &mut new.record.former_storages;
    let returning = formers.iter().position(|former| former.id == id).map(|at| formers.remove(at).number as u8);
    let evicted = make_room(machine, index, formers);
    let number = (1..=u8::MAX).find(|&number| formers.iter().all(|former| former.number != u32::from(number)));
    // A disk that has followed no cluster may only stand in for the backup's, which then still has the replicas.
    // Any other may have taken copies since the restore, which the backup's disk must not be credited with.
    let leaving = number.filter(|_| !(from_backup && has_followed));
    formers.extend(leaving.map(|number| FormerStorage {
        number: number.into(),
        id: node.record.storage_id.clone(),
        review_unix_ms: now.saturating_add(REVIEW_AFTER_MS),
    }));
    new.record.storage_replaced = !carried_over && returning.is_none();
    new.record.disk_switch = Some(DiskSwitch {
        leaving: leaving.map_or(0, u32::from),
        returning: returning.map_or(0, u32::from),
        evicted: evicted.map_or(0, u32::from),
        carried_over,
        ..DiskSwitch::default()
    });
    machine.put_node(&new);

    // A used disk may hold anything if the cluster has no record of it, or only a backup's word that it is empty.
    let is_empty = |number: u8| replicas_on(machine, index, number) == 0;
    let contents_unknown =
        has_followed && !carried_over && returning.is_none_or(|number| from_former_cluster && is_empty(number));
    if contents_unknown {
        machine.expect_unknown_replicas(index);
    }
    let (change, action, what) = match (carried_over, returning) {
        (true, _) => (NodeChange::DiskAdopted, "node disk adopted", "another storage id than in the backup"),
        (false, Some(_)) => (NodeChange::DiskReturned, "node disk back", "an earlier storage id again"),
        (false, None) => (NodeChange::DiskReplaced, "node wiped", "a new storage id"),
    };
    machine.log_node(index, change);
    machine.audit(Context::daemon(now), action, &format!("{} has {what}", quote(new.id())));
    true
}

/// How many objects have a replica on one of a node's former storages.
fn replicas_on(state: &State, node: NodeIx, number: u8) -> usize {
    let is_it =
        |holder: &Holder| holder.node == node && holder.standing == Standing::Missing(Absence::FormerStorage(number));
    let groups = state.pools().flat_map(|pool| pool.groups(pool.cohorts().of_node(node)));
    groups.filter(|(placement, _)| placement.holders.iter().any(is_it)).map(|(_, slots)| slots.len()).sum()
}

/// If the list is full, forgets the storage with the fewest replicas, and of those the oldest. Returns its number.
fn make_room(state: &State, node: NodeIx, formers: &mut Vec<FormerStorage>) -> Option<u8> {
    if formers.len() < FORMER_STORAGES {
        return None;
    }
    let emptiest = (0..formers.len()).min_by_key(|&at| replicas_on(state, node, formers[at].number as u8))?;
    Some(formers.remove(emptiest).number as u8)
}

/// Whether [`review`] has something to do for a node.
pub fn needs_review(state: &State, node: &Node, now: Millis) -> bool {
    let rebuilt = node.record.storage_replaced && state.nodes().tally(node.index()).missing == 0;
    let is_due = node.record.former_storages.iter().any(|former| former.review_unix_ms <= now);
    (rebuilt || is_due) && node.record.disk_switch.is_none()
}

/// Notes that a replaced disk has been rebuilt, and forgets the former storages that no object has a use for. A
/// storage stays due if the budget runs out.
pub fn review(machine: &mut StateMachine, index: NodeIx, now: Millis, budget: &mut Budget) {
    let Some(mut node) = machine.nodes().get(index).map(|node| node.with(|_| ())) else { return };
    let NodeRecord { former_storages, storage_replaced, .. } = &mut node.record;
    *storage_replaced &= machine.nodes().tally(index).missing > 0;
    former_storages.retain_mut(|former| {
        if former.review_unix_ms > now {
            return true;
        }
        let old = Standing::Missing(Absence::FormerStorage(former.number as u8));
        let count = budget.allows(Budget::OBJECT);
        let recopied: Vec<_> = recopied_objects(machine, index, old).take(count).collect();
        let progress = machine.edit_objects(&recopied, budget, |edit| {
            edit.holders.retain(|holder| (holder.node, holder.standing) != (index, old));
        });
        if progress == Progress::Unfinished || recopied.len() == count {
            return true;
        }
        former.review_unix_ms = now.saturating_add(REVIEW_AFTER_MS);
        replicas_on(machine, index, former.number as u8) > 0
    });
    machine.edit_node(index, |record| *record = node.record);
}

/// The objects that a node has reported, and also has in an `old` standing.
fn recopied_objects(state: &State, node: NodeIx, old: Standing) -> impl Iterator<Item = ObjectId> {
    let is_recopied = move |placement: &PlacementState| {
        let has = |standing| placement.holders.iter().any(|holder| holder.node == node && holder.standing == standing);
        has(Standing::InSync) && has(old)
    };
    state.pools().flat_map(move |pool| {
        let groups = pool.groups(pool.cohorts().of_node(node)).filter(move |(placement, _)| is_recopied(placement));
        groups.flat_map(|(_, slots)| slots).map(|&slot| pool.id_of(slot))
    })
}
