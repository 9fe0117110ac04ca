//! Letting the nodes follow a cluster that was restored or rolled back.
//!
//! The inventories do the work: each corrects the cluster's records as it comes, before the adoption or after it. Until
//! a node has sent one, its replicas are only claimed, so no other is dropped on their strength.

use itertools::Itertools;

use super::inventory::Inventories;
use crate::{
    cluster::{
        context::Context,
        error::{Error, counted, some_names},
        state::{Absence, Node, ObjectId, Standing, State, StateMachine},
    },
    proto::{AdoptNodesResponse, ChangeOptions, Impact},
};

pub fn adopt(
    machine: &mut StateMachine,
    inventories: &Inventories,
    options: ChangeOptions,
    context: Context<'_>,
) -> Result<(AdoptNodesResponse, Impact), Error> {
    machine.check_version(options)?;
    let former_cluster_ids = machine.record().former_ids.clone();
    if former_cluster_ids.is_empty() {
        return Err(Error::NotRestored);
    }
    let just_added = machine.nodes().iter().filter(|node| inventories.awaits_added(node) && !node.is_gone());
    let awaited_nodes = awaited_nodes(machine).chain(just_added);
    let awaited_nodes: Vec<_> = awaited_nodes.map(|node| node.id().to_owned()).unique().collect();
    let unknown_nodes: Vec<_> = inventories.strangers(machine).map(str::to_owned).collect();
    let has_heard_all = awaited_nodes.is_empty() && unknown_nodes.is_empty();
    let forgotten = if has_heard_all { on_no_disk(machine) } else { Vec::new() };
    let has_reported = |node: &&Node| node.record.sends_inventories && !machine.nodes().is_unverified(node);
    let response = AdoptNodesResponse {
        inventoried_nodes: machine.nodes().iter().filter(has_reported).count() as u32,
        recovered_objects: inventories.recovered_objects(),
        forgotten_objects: forgotten.len() as u64,
        former_cluster_ids,
        awaited_nodes,
        unknown_nodes,
        impact: None,
    };
    let impact = Impact {
        layout_version: machine.layout_version(),
        warnings: warnings(machine, inventories),
        ..Impact::default()
    };
    if !forgotten.is_empty() {
        let names = forgotten.iter().filter_map(|&id| Some(machine.object(id)?.1.name));
        let detail = format!("{}: {}", counted(forgotten.len() as u64, "object"), some_names(names));
        for id in forgotten {
            machine.release_object(id);
        }
        machine.audit(context, "forgot what is on no disk", &detail);
    }
    if machine.awaits_adoption() {
        machine.edit_record(|record| {
            record.adopted = true;
            // The former cluster may have gone on giving out generations until now.
            record.last_generation = record.last_generation.max(context.now.saturating_mul(1_000));
            record.adopted_generation = record.last_generation;
        });
        machine.audit(context, "adopt", &response.former_cluster_ids.join(", "));
    }
    Ok((response, impact))
}

/// The nodes that may yet say what they hold.
pub fn awaited_nodes(state: &State) -> impl Iterator<Item = &Node> {
    state.nodes().iter().filter(|node| state.nodes().is_unverified(node) && !node.is_gone())
}

/// The objects whose every holder has looked for them in vain. No node is told to delete anything that it has when they
/// are forgotten, and a disk that turns up later with one brings it back.
fn on_no_disk(state: &State) -> Vec<ObjectId> {
    let mut objects = Vec::new();
    for pool in state.pools() {
        for (placement, slots) in pool.groups(pool.cohorts().lost()) {
            let not_found = Standing::Missing(Absence::NotFound);
            if placement.holders.is_empty() || placement.holders.iter().any(|holder| holder.standing != not_found) {
                continue;
            }
            // An object from after the adoption cannot have been released in the lost history.
            let is_older = |generation| state.awaits_adoption() || generation <= state.record().adopted_generation;
            let older = slots.iter().filter_map(|&slot| pool.records().get(slot));
            objects.extend(older.filter(|object| is_older(object.generation)).map(|object| pool.id_of(object.slot)));
        }
    }
    objects
}

fn warnings(state: &State, inventories: &Inventories) -> Vec<String> {
    let mut warnings = Vec::new();
    let is_believed = |node: &&Node| !node.record.sends_inventories && !node.record.storage_id.is_empty();
    let believed: Vec<_> = state.nodes().iter().filter(is_believed).map(Node::id).collect();
    if !believed.is_empty() {
        warnings.push(format!(
            "{} sent no inventory, and may be unable to: {}. Such a node deletes every replica that is not listed for \
             it, which is not counted here; upgrade it, or first list what it holds with `copyset pool import --overwrite`",
            if believed.len() == 1 { "this node has" } else { "these nodes have" },
            some_names(believed),
        ));
    }
    let unknown: u64 = state.nodes().iter().map(|node| inventories.unknown_replicas(node)).sum();
    if unknown > 0 {
        warnings.push(format!(
            "the nodes keep {} that this cluster cannot take; if they are of a pool that was made since the backup, \
             create it again",
            counted(unknown, "replica"),
        ));
    }
    warnings
}
