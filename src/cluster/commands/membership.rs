//! Adding, draining and removing nodes.

use hashbrown::HashSet;

use super::reseat::Update;
use crate::{
    cluster::{
        context::Context,
        error::{Error, quote, some_names},
        moves::{expect_unknown_replicas, recall_drops},
        planning::{
            labels::{LabelCheck, Spellings},
            planners::Planners,
        },
        spec,
        state::{Node, Standing, State, StateMachine},
    },
    layout::NodeIx,
    proto::{AddNodesRequest, ChangeOptions, Impact, RemoveNodesRequest},
    stored::NodeRecord,
};

pub fn add(
    machine: &mut StateMachine,
    planners: &mut Planners,
    request: &AddNodesRequest,
    context: Context<'_>,
) -> Result<(Option<LabelCheck>, Impact), Error> {
    machine.check_version(request.options.unwrap_or_default())?;
    // No placement may have one id for two nodes.
    let is_declared = |node: &Node| request.nodes.iter().any(|declared| declared.id == node.id());
    while machine.nodes().at(machine.nodes().removed().iter().copied()).any(is_declared) {
        planners.catch_up(machine, false);
    }
    let mut update = Update::setting(declared_nodes(machine, request)?);
    let mut detail = some_names(update.set.iter().map(Node::id));
    if !request.replace_node_id.is_empty() {
        replace(machine, request, &mut update)?;
        detail = format!("{detail} in place of {}", quote(&request.replace_node_id));
    }
    let is_rejoining = |node: &&Node| machine.nodes().get(node.index()).is_none() && was_removed(machine, node.id());
    let rejoining: Vec<_> = update.set.iter().filter(is_rejoining).map(Node::index).collect();
    let checks_labels = update.set.iter().any(|node| LabelCheck::is_called_for(machine, node));
    let impact = update.apply(machine, planners, context, ("node add", &detail))?;
    if !rejoining.is_empty() {
        expect_unknown_replicas(machine, &rejoining);
    }
    Ok((checks_labels.then(|| LabelCheck::of(machine)), impact))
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
pub fn set_draining(
    machine: &mut StateMachine,
    planners: &mut Planners,
    ids: &[String],
    draining: bool,
    options: ChangeOptions,
    context: Context<'_>,
) -> Result<Impact, Error> {
    machine.check_version(options)?;
    let nodes = machine.nodes().all_named(ids)?.into_iter().filter(|node| node.record.draining != draining);
    let update = Update::setting(nodes.map(|node| node.with(|record| record.draining = draining)).collect());
    let detail = some_names(update.set.iter().map(Node::id));
    update.apply(machine, planners, context, (if draining { "node drain" } else { "node undrain" }, &detail))
}

pub fn remove(
    machine: &mut StateMachine,
    planners: &mut Planners,
    request: &RemoveNodesRequest,
    context: Context<'_>,
) -> Result<Impact, Error> {
    machine.check_version(request.options.unwrap_or_default())?;
    let is_repeat = |id: &String| machine.nodes().find(id).is_none() && was_removed(machine, id);
    let ids: Vec<_> = request.node_ids.iter().filter(|id| !is_repeat(id)).cloned().collect();
    let nodes =
        if ids.is_empty() && !request.node_ids.is_empty() { Vec::new() } else { machine.nodes().all_named(&ids)? };
    let remove: Vec<_> = nodes.iter().map(|node| node.index()).collect();

    if let Some(node) = nodes.iter().find(|node| !request.force && !machine.nodes().holds_nothing(node.index())) {
        let tally = machine.nodes().tally(node.index());
        let replicas = tally.replicas + tally.missing.max(tally.incoming);
        return Err(Error::NodeNotEmpty { node: quote(node.id()), replicas });
    }
    let endangered = left_without_live_holder(machine, &remove);
    if let Some((objects, example)) = endangered.clone().filter(|_| !request.accept_data_loss) {
        return Err(Error::WouldLoseData { objects, example });
    }
    let action = if request.force { "node remove --force" } else { "node remove" };
    let detail = some_names(nodes.iter().map(|node| node.id()));
    let update = Update { remove, forced: request.force, ..Update::default() };
    let mut impact = update.apply(machine, planners, context, (action, &detail))?;
    if endangered.is_some() {
        recall_drops(machine);
    }
    Planners::forget_slice(machine);
    let warning = |(objects, example)| {
        format!("{objects} objects lose their last live replica, or a shard that they need, such as {example}")
    };
    impact.warnings.extend(endangered.map(warning));
    Ok(impact)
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
