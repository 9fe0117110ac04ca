//! What must hold of an inventory: it finds what is gone, and takes nothing for lost that is not.

use super::{
    auditor::Subject,
    machines::{Lack, ObjectId},
    transitions::{is_confirmed, names, position},
    world::World,
};
use crate::{cluster::Millis, proto::*};

/// The latest inventory of one boot of a node.
#[derive(Default)]
pub struct Inventory {
    /// When the disk was listed for its digest.
    pub listed_at: Millis,
    pub policy: UnknownReplicas,
    /// The last request for which nothing differed.
    pub matched: Option<StartInventoryRequest>,
    has_sent_heartbeat: bool,
}

impl Inventory {
    pub fn begin(&mut self, request: &StartInventoryRequest, listed_at: Millis) {
        self.listed_at = listed_at;
        self.policy = request.unknown_replicas();
        self.matched = None;
    }

    pub fn has_matched(&self, request: &StartInventoryRequest) -> bool {
        self.matched.as_ref() == Some(request)
    }

    /// True for the first answered heartbeat.
    pub fn introduce(&mut self) -> bool {
        !std::mem::replace(&mut self.has_sent_heartbeat, true)
    }
}

/// Once an inventory is complete, the daemon counts nothing that had vanished before it.
pub fn check_complete(world: &World, id: &str, listed_at: Millis) {
    world.context.note("inventories", 1);
    world.ledger.lock().note_inventory(id, listed_at, world.context.now());
    let (mut machines, auditor) = (world.machines.lock(), world.auditor.lock());
    let Some(machine) = machines.get_mut(id) else { return };
    let is_known = |_: &ObjectId, lack: &mut Lack| matches!(*lack, Lack::Vanished(since) if since < listed_at);
    let found_out: Vec<_> = machine.disk_mut().unreported_losses.extract_if(.., is_known).collect();
    for (object, _) in found_out {
        let Some(tracked) = auditor.beliefs.objects.get(&object) else { continue };
        let placement = &tracked.placement;
        if !is_confirmed(placement, id) || placement.claimed.iter().any(|claimed| claimed == id) {
            continue;
        }
        if machine.disk().position_of(object, placement.generation) == Some(position(placement, id)) {
            continue;
        }
        // The daemon cannot tell a replica that vanished before any inventory from a write that is on its way.
        let may_be_unwritten = placement.provisional || machine.never_listed.contains(&object);
        assert!(may_be_unwritten || auditor.only_data, "an inventory of {id} has missed that it lacks {placement:?}");
        machine.disk_mut().unreported_losses.insert(object, Lack::Unwritten);
    }
    let mut never_listed = std::mem::take(&mut machine.never_listed);
    never_listed.retain(|object| {
        machine.disk().unreported_losses.contains_key(object) || !machine.last_listing.contains(object)
    });
    machine.never_listed = never_listed;
}

/// The objects that a report may rightly stop the node from counting for, or give another position.
pub fn differences(world: &World, request: &ReportInventoryRequest) -> Vec<ObjectId> {
    let auditor = world.auditor.lock();
    let differs = |replica: &&StoredReplica| {
        let object = ObjectId::parse(&replica.object);
        let Some(tracked) = auditor.beliefs.objects.get(&object) else { return true };
        // Another node's report, which is not durable yet, may have given the object a later generation.
        let is_in_doubt = auditor.reports.iter().any(|report| report.subject == Subject::Differs(object));
        let placement = &tracked.placement;
        let is_other_shard = !is_confirmed(placement, &request.node_id)
            || replica.position.is_some_and(|found| found != position(placement, &request.node_id));
        is_other_shard || (replica.generation != 0 && (replica.generation != placement.generation || is_in_doubt))
    };
    let differing = request.missing.iter().chain(request.found.iter().filter(differs));
    differing.map(|replica| ObjectId::parse(&replica.object)).collect()
}

/// Those of a report's missing replicas that count, and that have landed since the listing or are about to.
pub fn not_really_missing(world: &World, request: &ReportInventoryRequest) -> Vec<ObjectId> {
    let (machines, auditor, ledger) = (world.machines.lock(), world.auditor.lock(), world.ledger.lock());
    let mut objects = Vec::new();
    for replica in &request.missing {
        let object = ObjectId::parse(&replica.object);
        let placement = auditor.beliefs.objects.get(&object).map(|tracked| &tracked.placement);
        let counts = placement.is_some_and(|placement| {
            let mut doubted = placement.unconfirmed.iter().chain(&placement.claimed);
            placement.generation == replica.generation && doubted.all(|id| *id != request.node_id)
        });
        let has_landed = machines[&request.node_id].disk().position_of(object, replica.generation).is_some();
        if counts && (has_landed || ledger.being_written.contains(&object)) {
            objects.push(object);
        }
    }
    objects
}

pub fn check_still_counted(world: &World, id: &str, objects: &[ObjectId]) {
    world.context.note("inventories that raced with a write or a copy", usize::from(!objects.is_empty()));
    let auditor = world.auditor.lock();
    for tracked in objects.iter().filter_map(|object| auditor.beliefs.objects.get(object)) {
        let placement = &tracked.placement;
        assert!(!placement.unconfirmed.iter().any(|node| node == id), "a false loss on {id}: {placement:?}");
    }
}

/// What a node that sends no inventories concludes from a snapshot.
pub fn sweep(world: &World, request: &ReportInventoryRequest, policy: UnknownReplicas) -> ReportInventoryResponse {
    let auditor = world.auditor.lock();
    let mut response = ReportInventoryResponse { ticket: 1, ..Default::default() };
    for (at, replica) in (0..).zip(&request.found) {
        let tracked = auditor.beliefs.objects.get(&ObjectId::parse(&replica.object));
        match policy {
            _ if tracked.is_some_and(|tracked| names(&tracked.placement, &request.node_id)) => {}
            UnknownReplicas::Unspecified => response.unknown += 1,
            _ => response.unwanted.push(at),
        }
    }
    response
}
