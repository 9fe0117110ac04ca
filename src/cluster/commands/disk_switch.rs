//! Tells a node's objects that it has another disk, a slice at a time.
//!
//! The node's record says how far that has got, so a restart goes on from there. Until the end the node takes no data,
//! no replica is dropped on the strength of its own, and its heartbeat is not answered.

use itertools::Itertools;

use crate::{
    cluster::state::{Absence, Budget, Claim, Holder, Holders, ObjectId, Pool, Progress, Slot, Standing, StateMachine},
    model::NodeIx,
    stored::DiskSwitch,
};

pub fn advance(machine: &mut StateMachine, budget: &mut Budget) -> Progress {
    while let Some(&node) = machine.nodes().changing_disks().first() {
        if budget.is_spent() {
            return Progress::Unfinished;
        }
        advance_node(machine, node, budget);
    }
    Progress::Done
}

fn advance_node(machine: &mut StateMachine, node: NodeIx, budget: &mut Budget) {
    let Some(switch) = machine.nodes().get(node).and_then(|node| node.record.disk_switch) else { return };
    let mut objects = Vec::new();
    let mut rest = None;
    for pool in machine.pools().filter(|pool| pool.index() >= switch.next_pool && pool.refers_to(node)) {
        let cost = Budget::OBJECT * pool.unit_cost();
        let count = budget.allows(cost).min(pool.table().objects() as usize);
        let first = if pool.index() == switch.next_pool { switch.next_slot } else { 0 };
        let mut slots = first_slots(pool, node, first, count + 1);
        if slots.len() > count {
            rest = slots.pop().map(|next_slot| DiskSwitch { next_pool: pool.index(), next_slot, ..switch });
        }
        budget.spend(slots.len() * cost + machine.cloning_cost(pool.index()));
        objects.extend(slots.into_iter().map(|slot| pool.id_of(slot)));
        if rest.is_some() {
            break;
        }
    }
    for id in objects {
        switch_object(machine, id, node, &switch);
    }
    machine.edit_node(node, |record| record.disk_switch = rest);
    machine.recall_drops();
}

/// The first `count` objects from a slot on that refer to a node, in order.
fn first_slots(pool: &Pool, node: NodeIx, first: Slot, count: usize) -> Vec<Slot> {
    // Where the node has more objects than this, a walk through the pool finds them sooner than sifting them all.
    let many = (pool.records().end() * count as u64).isqrt() as usize;
    if pool.slots_referring_to(node).nth(many).is_none() {
        return pool.slots_referring_to(node).filter(|&slot| slot >= first).k_smallest(count).collect();
    }
    let referring = pool.records().iter_from(first).filter(|object| object.placement.referenced().contains(&node));
    referring.map(|object| object.slot).take(count).collect()
}

fn switch_object(machine: &mut StateMachine, id: ObjectId, node: NodeIx, switch: &DiskSwitch) {
    if machine.object(id).is_some_and(|(_, object)| object.placement.provisional) {
        // Its write may have gone to either storage, so the writer has to start again.
        machine.release_object(id);
        return;
    }
    let returned = machine.nodes().standing_of_claim(node, Claim::Record);
    machine.edit_object(id, |edit| {
        let mut switched = Holders::new();
        for &holder in &edit.holders {
            if holder.node != node || (switch.carried_over && holder.standing.is_stored()) {
                switched.push(holder);
            }
            if holder.node == node {
                switched.push(Holder { standing: next_standing(holder.standing, switch, returned), ..holder });
            }
        }
        edit.holders = switched;
        // A report that is still on its way would be about the other storage.
        edit.withdraw(node);
    });
}

/// `returned` is the standing of a replica on a storage that the node has again.
fn next_standing(standing: Standing, switch: &DiskSwitch, returned: Standing) -> Standing {
    match standing {
        Standing::InSync | Standing::Claimed(_) => match switch.leaving {
            0 => Standing::Missing(Absence::Unknown),
            number => Standing::Missing(Absence::FormerStorage(number as u8)),
        },
        // It would be no less out of date if its storage returned.
        Standing::Behind => Standing::Missing(Absence::Damaged),
        Standing::Missing(Absence::FormerStorage(number)) if u32::from(number) == switch.returning => returned,
        Standing::Missing(Absence::FormerStorage(number)) if u32::from(number) == switch.evicted => {
            Standing::Missing(Absence::Unknown)
        }
        Standing::Missing(Absence::NotFound) => Standing::Missing(Absence::Unknown),
        Standing::Missing(_) => standing,
    }
}
