//! Adding, draining and removing nodes, and taking them out and back.

use hashbrown::HashSet;

use super::reseat::{Cause, NodePlan, Update};
use crate::{
    cluster::{
        context::{Context, Millis},
        error::{Error, quote, some_names},
        planning::{
            labels::{LabelCheck, Spellings},
            planners::Planners,
        },
        spec,
        state::{Node, Standing, State, StateMachine},
    },
    layout::NodeIx,
    proto::{AddNodesRequest, Impact, RemoveNodesRequest},
    stored::NodeRecord,
};

pub fn add(state: &State, request: &AddNodesRequest) -> Result<Update, Error> {
    // No placement may have one id for two nodes.
    let is_declared = |node: &Node| request.nodes.iter().any(|declared| declared.id == node.id());
    if state.nodes().at(state.nodes().removed().iter().copied()).any(is_declared) {
        return Err(Error::NotYet);
    }
    let mut update = Update::setting(Cause::Add, declared_nodes(state, request)?);
    if !request.replace_node_id.is_empty() {
        replace(state, request, &mut update)?;
        update.detail = format!("{} in place of {}", update.detail, quote(&request.replace_node_id));
    }
    Ok(update)
}

/// Stores a planned change of nodes, unless what heartbeats or assignments have done since then forbids it. Also gives
/// the check of labels that the change calls for.
pub fn store(
    machine: &mut StateMachine,
    planners: &mut Planners,
    mut plan: NodePlan,
    context: Context<'_>,
) -> Result<(Impact, Option<LabelCheck>), Error> {
    check_health(machine, &plan.update)?;
    let loss = check_removal(machine, &plan.update)?;
    let cause = plan.update.cause.clone();
    let checks_labels =
        cause == Cause::Add && plan.update.set.iter().any(|node| LabelCheck::is_called_for(machine, node));
    let is_rejoining = |node: &&Node| machine.nodes().get(node.index()).is_none() && was_removed(machine, node.id());
    let rejoining: Vec<_> = plan.update.set.iter().filter(is_rejoining).map(Node::index).collect();
    await_first_heartbeats(machine, &mut plan.update, context.now);

    let mut impact = plan.store(machine, planners, context);
    for node in rejoining {
        machine.expect_unknown_replicas(node);
    }
    if let Some(warning) = loss {
        machine.recall_drops();
        impact.warnings.push(warning);
    }
    if let Cause::MarkOut { new_disks } = cause
        && !new_disks.is_empty()
    {
        for &node in &new_disks {
            machine.edit_node(node, |record| record.storage_replaced = false);
        }
        let names = some_names(machine.nodes().at(new_disks).map(Node::id));
        machine.audit(context, "new disks accepted", &names);
    }
    Ok((impact, checks_labels.then(|| LabelCheck::of(machine))))
}

/// Refuses to take out a node that has been heard from since the change was planned, or to bring back a silent one.
fn check_health(state: &State, update: &Update) -> Result<(), Error> {
    for node in state.nodes().at(update.set.iter().map(Node::index)) {
        let is_as_planned = match update.cause {
            Cause::MarkOut { .. } | Cause::Silence if node.is_live() => false,
            Cause::Silence => node.record.maintenance.is_none() && node.record.held.is_none(),
            Cause::Return => node.is_live() && !node.record.damped,
            _ => true,
        };
        if !is_as_planned {
            return Err(Error::NotYet);
        }
    }
    Ok(())
}

/// Where other nodes send heartbeats, a new one gets no data before its first.
fn await_first_heartbeats(state: &State, update: &mut Update, now: Millis) {
    let is_new = |node: &&mut Node| state.nodes().get(node.index()).is_none();
    let mut newcomers = update.set.iter_mut().filter(is_new).peekable();
    if newcomers.peek().is_some() && state.nodes().have_heartbeats() {
        for node in newcomers {
            node.record.not_started_since_unix_ms = now.max(1);
        }
    }
}

fn was_removed(state: &State, id: &str) -> bool {
    state.trail().has_departed(&format!("node/{id}"))
}

/// The nodes that a request adds or alters.
fn declared_nodes(state: &State, request: &AddNodesRequest) -> Result<Vec<Node>, Error> {
    if request.nodes.is_empty() {
        return Err(Error::invalid("nodes", "is empty; give at least one node"));
    }
    let mut free = state.nodes().free_indices().take_while(|&index| index < spec::MAX_NODES);
    let (mut seen, mut nodes, mut spellings) = (HashSet::new(), Vec::new(), None);
    for declared in &request.nodes {
        let mut spec = spec::node(declared)?;
        if !seen.insert(&declared.id) {
            return Err(Error::invalid("nodes", format!("names {} twice; give each node once", quote(&spec.id))));
        }
        if spec.labels.iter().any(|(key, value)| !key.is_ascii() || !value.is_ascii()) {
            spec.labels = spellings.get_or_insert_with(|| Spellings::of_state(state)).respell_labels(&spec.labels);
        }
        let record = match state.nodes().find(&spec.id) {
            Some(known) if known.spec == spec => continue,
            // A new weight is the administrator's answer to whatever the factor was making up for.
            Some(known) if known.spec.weight != spec.weight => {
                NodeRecord { weight_factor: 0.0, ..known.record.clone() }
            }
            Some(known) => known.record.clone(),
            None => {
                let (limit, remedy) = (spec::MAX_NODES.into(), "remove the nodes that are drained or out");
                let index = free.next().ok_or(Error::LimitReached { what: "nodes", limit, remedy })?;
                NodeRecord { index, restores_seen: state.record().former_ids.len() as u32, ..NodeRecord::default() }
            }
        };
        nodes.push(Node::new(spec, record));
    }
    Ok(nodes)
}

/// Has the one new node take over the seats of another, which drains.
fn replace(state: &State, request: &AddNodesRequest, update: &mut Update) -> Result<(), Error> {
    let old = state.nodes().named(&request.replace_node_id)?;
    if request.nodes.len() != 1 || request.nodes[0].id == old.id() {
        return Err(Error::invalid("replace_node_id", "needs exactly one other node to take its place"));
    }
    let new = update.set.first().filter(|new| state.nodes().get(new.index()).is_none());
    if new.is_none() && !old.record.draining {
        return Err(Error::invalid("replace_node_id", "needs a new node to take its place; otherwise drain it"));
    }
    update.successor = new.map(|new| (old.index(), new.index()));
    update.set.extend((!old.record.draining).then(|| old.with(|record| record.draining = true)));
    Ok(())
}

/// Starts or cancels drains.
pub fn set_draining(state: &State, ids: &[String], draining: bool) -> Result<Update, Error> {
    let nodes = state.nodes().all_named(ids)?.into_iter().filter(|node| node.record.draining != draining);
    let cause = if draining { Cause::Drain } else { Cause::CancelDrain };
    Ok(Update::setting(cause, nodes.map(|node| node.with(|record| record.draining = draining)).collect()))
}

pub fn remove(state: &State, request: &RemoveNodesRequest) -> Result<Update, Error> {
    let is_repeat = |id: &String| state.nodes().find(id).is_none() && was_removed(state, id);
    let ids: Vec<_> = request.node_ids.iter().filter(|id| !is_repeat(id)).cloned().collect();
    let nodes =
        if ids.is_empty() && !request.node_ids.is_empty() { Vec::new() } else { state.nodes().all_named(&ids)? };
    let update = Update {
        cause: Cause::Remove { force: request.force, accept_data_loss: request.accept_data_loss },
        set: Vec::new(),
        remove: nodes.iter().map(|node| node.index()).collect(),
        successor: None,
        detail: some_names(nodes.iter().map(|node| node.id())),
    };
    check_removal(state, &update)?;
    Ok(update)
}

/// Refuses a removal that would lose what the caller has not agreed to lose. Gives a warning of what it has.
fn check_removal(state: &State, update: &Update) -> Result<Option<String>, Error> {
    let Cause::Remove { force, accept_data_loss } = update.cause else { return Ok(None) };
    let mut nodes = state.nodes().at(update.remove.iter().copied());
    if let Some(node) = nodes.find(|node| !force && !state.nodes().holds_nothing(node.index())) {
        let tally = state.nodes().tally(node.index());
        let replicas = tally.replicas + tally.missing.max(tally.incoming);
        return Err(Error::NodeNotEmpty { node: quote(node.id()), replicas });
    }
    let Some((objects, example)) = left_without_live_holder(state, &update.remove) else { return Ok(None) };
    if !accept_data_loss {
        return Err(Error::WouldLoseData { objects, example });
    }
    Ok(Some(format!("{objects} objects lose their last live replica, or a shard that they need, such as {example}")))
}

/// How many of the objects that name these nodes cannot be read without them, and one of those objects.
/// A holder that is down may never come back, so it does not count.
fn left_without_live_holder(state: &State, sorted: &[NodeIx]) -> Option<(u64, String)> {
    let stays = |node: &Node| node.is_live() && sorted.binary_search(&node.index()).is_err();
    let (mut objects, mut example) = (0, None);
    for pool in state.pools() {
        for (placement, slots) in pool.groups_naming(sorted) {
            // A claim that rests on a record may be out of date, so it does not count either.
            let left = pool.rules(state.nodes()).count_by(placement, Standing::counts_toward_quorum, stays);
            if left < pool.redundancy().needed() && !placement.provisional {
                objects += slots.len() as u64;
                example = example.or_else(|| Some(quote(pool.records().get(*slots.first()?)?.name)));
            }
        }
    }
    Some((objects, example?))
}
