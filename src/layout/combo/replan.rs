//! Brings a table under a new plan, in the cheapest way that reaches the plan's bound.
//!
//! There are three: carry on with the blocks as they are; keep those that the
//! new lambdas have room for and mend the others; or take the fresh blocks and
//! give each object the one most like its own.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::active::ActivePlan;
use super::counter::{Key, subsets};
use super::design::Catalogue;
use super::draft::EditedBlocks;
use super::packing::Packing;
use super::planner_state::{self, StoredPlan};
use super::request::BlockRequest;
use super::survey::{CapacitySurvey, predict_lambdas};
use super::topology::TopologyCache;
use super::{Goal, MAX_REPLICAS, report};
use crate::layout::{CopysetId, Edit, Nodes, Table, View};

/// An object's copyset, with its nodes and its layer under a plan.
struct AssignedBlock {
    id: CopysetId,
    nodes: Nodes,
    layer: usize,
}

/// A plan, and the copysets that stay open under it.
struct Outcome {
    active: ActivePlan,
    assigned: Vec<AssignedBlock>,
}

pub fn replan(goal: Goal, survey: &mut CapacitySurvey, view: View<'_>) -> (Option<ActivePlan>, Vec<Edit>) {
    let (table, topology) = (view.table, survey.topology.clone());
    let is_short = topology.block_len() < goal.replicas;
    let old = old_plan(goal, &topology, table);
    if let Some(old) = old.as_ref().filter(|old| is_short || (old.plan.goal == goal && old.is_as_planned())) {
        let active = ActivePlan { plan: StoredPlan { goal, ..old.plan.clone() }, ..old.clone() };
        let edits = active.plan.edit(table).into_iter().collect();
        return (Some(active), edits);
    }
    if is_short {
        return (None, clear(table));
    }

    let objects = goal.objects.max(table.objects());
    let scheme = survey.best(goal.threat.failures, objects);
    let layers = scheme.layers.iter().map(|layer| (layer.portion, layer.is_designed)).collect();
    let (made_for, estimated, uneven) = (Some(topology.fingerprint), scheme.estimated, scheme.uneven);
    let fresh = ActivePlan::new(
        StoredPlan {
            goal,
            seed: survey.seed,
            catalogue: Catalogue::WithStoredSystems,
            made_for,
            estimated,
            uneven,
            layers,
        },
        topology,
    );
    let singles = table.open().filter(|(_, copyset)| copyset.objects == 1);
    let singles =
        singles.map(|(id, copyset)| AssignedBlock { id, nodes: copyset.nodes.clone(), layer: 0 }).collect_vec();

    let reaches = |outcome: Outcome| {
        Some(outcome.with_predicted_lambdas()).filter(|it| it.active.bound() <= scheme.bound(goal.threat))
    };
    let kept = (!singles.is_empty()).then(|| {
        let carried = old.and_then(|old| carry_on(old, &fresh, table)).and_then(reaches);
        carried.or_else(|| reaches(mend(fresh.clone(), &singles, view)))
    });
    let outcome = kept.flatten().unwrap_or_else(|| start_afresh(fresh, &singles));
    let edits = outcome.edits(table);
    (Some(outcome.active), edits)
}

/// The edits that leave a table with no open copyset and no planner state.
pub fn clear(table: &Table) -> Vec<Edit> {
    let planner_states = table.planner_states().map(|(key, _)| Edit::PlannerState { key, values: Vec::new() });
    table.open().map(|(id, _)| Edit::retire(id)).chain(planner_states).collect()
}

/// The table's plan, if its layers make sense for the goal and its blocks for the nodes.
fn old_plan(goal: Goal, topology: &Arc<TopologyCache>, table: &Table) -> Option<ActivePlan> {
    let plan = StoredPlan::read(table).ok()??;
    let is_sound = |nodes: &Nodes| nodes.len() == topology.block_len() && topology.is_block(nodes);
    let applies = plan.goal.replicas == goal.replicas
        && plan.layers.iter().all(|(portion, _)| portion.size <= goal.threat.fatal_replicas)
        && table.open().all(|(_, copyset)| copyset.objects <= 1 && is_sound(&copyset.nodes));
    applies.then(|| ActivePlan::restore(plan, topology.clone(), table).ok())?
}

/// Every block stays, and the first layer takes all that are to come.
fn carry_on(old: ActivePlan, fresh: &ActivePlan, table: &Table) -> Option<Outcome> {
    let (topology, objects) = (&fresh.topology, fresh.planned_objects());
    // Blocks that ignore the weights have a lower bound than any that respect them.
    let ignores_weights = !topology.equal_weights && report::is_uneven(topology, |node| table.load(node));
    if ignores_weights && old.plan.goal.objects == fresh.plan.goal.objects {
        return None;
    }
    let keeps_unused = table.open_count() as u64 + table.objects_in_retired() <= objects;
    let kept = table.open().filter(|(_, copyset)| keeps_unused || copyset.objects > 0);
    let kept_block = |id| AssignedBlock { id, nodes: table.nodes(id).into(), layer: old.layer_of(table, id) };
    let assigned = kept.map(|(id, _)| kept_block(id)).collect_vec();

    let mut layers = old.plan.layers.clone();
    let counts = assigned.iter().counts_by(|kept_block| kept_block.layer);
    for (layer, (portion, _)) in layers.iter_mut().enumerate() {
        portion.objects = counts.get(&layer).map_or(1, |&count| count as u64);
    }
    layers.truncate(counts.keys().max().map_or(1, |last| last + 1));
    let others: u64 = layers[1..].iter().map(|(portion, _)| portion.objects).sum();
    layers[0].0.objects = objects.saturating_sub(others).max(1);
    let like_fresh = fresh.plan.layers.iter().find(|(portion, _)| portion.size == layers[0].0.size);
    layers[0].0.lambda = like_fresh.map_or(layers[0].0.lambda, |(portion, _)| portion.lambda);

    let mut active =
        ActivePlan::new(StoredPlan { layers, uneven: old.plan.uneven, ..fresh.plan.clone() }, topology.clone());
    for kept_block in &assigned {
        active.packings[kept_block.layer].add(&kept_block.nodes);
    }
    Some(Outcome { active, assigned })
}

/// Keeps each block that a layer has room for, and as many nodes of the others as it can.
fn mend(mut active: ActivePlan, singles: &[AssignedBlock], view: View<'_>) -> Outcome {
    let topology = active.topology.clone();
    let mean = (active.planned_objects() * topology.replicas as u64) as f64 / topology.nodes.len() as f64;
    let (mut assigned, mut misfits) = (Vec::new(), Vec::new());
    for AssignedBlock { id, nodes, .. } in singles {
        let load = |node| active.packings.iter().map(|packing| packing.stats.load(node)).sum::<u64>() as f64;
        let is_sound = nodes.len() == topology.replicas
            && topology.is_block(nodes)
            && nodes.iter().all(|&node| load(node) < topology.share(node) * (mean * 1.03).max(mean + 2.0));
        let admits = |packing: &Packing| !packing.is_full() && packing.stats.counter().admits(nodes, packing.ceiling());
        match is_sound.then(|| active.packings.iter().position(admits)).flatten() {
            Some(layer) => {
                active.packings[layer].add(nodes);
                assigned.push(AssignedBlock { id: *id, nodes: nodes.clone(), layer });
            }
            None => misfits.push((*id, nodes)),
        }
    }
    if !misfits.is_empty() || active.packings.iter().all(|packing| packing.is_full()) {
        active.packings.iter_mut().for_each(|packing| packing.block_iterator = None);
        active.plan.layers.iter_mut().for_each(|(_, designed)| *designed = false);
    }
    let accepts = |node| view.roster.accepts(node);
    for (done, &(id, near)) in misfits.iter().enumerate() {
        let (layer, coming) = (active.open_layer(), (misfits.len() - done) as u64);
        let packing = &mut active.packings[layer];
        let any = BlockRequest {
            near,
            coming: coming.min(packing.portion.objects.saturating_sub(packing.stats.blocks)),
            ..BlockRequest::ANY
        };
        let nodes = packing.next(&BlockRequest { allows: &accepts, ..any }).or_else(|| packing.next(&any));
        assigned.push(AssignedBlock { id, nodes: nodes.unwrap_or_default(), layer });
    }
    Outcome { active, assigned }
}

/// Makes the plan's first blocks, and pairs them with the objects: equal ones first, then by ever smaller overlaps.
fn start_afresh(mut active: ActivePlan, singles: &[AssignedBlock]) -> Outcome {
    let mut make = |_| {
        let layer = active.open_layer();
        Some((active.packings[layer].next(&BlockRequest::ANY).unwrap_or_default(), layer))
    };
    let mut blocks = singles.iter().map(&mut make).collect_vec();
    let (mut waiting, mut assigned) = (singles.iter().collect_vec(), Vec::new());
    for shared in (0..=active.topology.replicas).rev() {
        let mut index = FxHashMap::<Key, Vec<usize>>::default();
        for (at, (nodes, _)) in blocks.iter().enumerate().filter_map(|(at, block)| Some((at, block.as_ref()?))) {
            subsets(nodes, shared).into_iter().for_each(|subset| index.entry(subset).or_default().push(at));
        }
        let mut claim = |subset| {
            let holders = index.get_mut(&subset)?;
            std::iter::from_fn(|| holders.pop()).find_map(|at| blocks[at].take())
        };
        waiting.retain(|old| {
            let found =
                subsets(&old.nodes[..old.nodes.len().min(MAX_REPLICAS)], shared).into_iter().find_map(&mut claim);
            found.map(|(nodes, layer)| assigned.push(AssignedBlock { id: old.id, nodes, layer })).is_none()
        });
    }
    Outcome { active, assigned }
}

impl Outcome {
    /// With the lambdas that it will have once the rest of the objects are placed.
    fn with_predicted_lambdas(mut self) -> Self {
        let (lambdas, estimated) = predict_lambdas(&self.active.packings);
        lambdas.into_iter().enumerate().for_each(|(layer, lambda)| self.active.set_lambda(layer, lambda));
        self.active.plan.estimated = estimated;
        self
    }

    fn edits(&self, table: &Table) -> Vec<Edit> {
        let mut draft = EditedBlocks::new(table);
        table.open().for_each(|(id, _)| draft.set(id, Nodes::new()));
        self.assigned.iter().for_each(|kept_block| draft.set(kept_block.id, kept_block.nodes.clone()));
        let mut edits = draft.into_edits();
        edits.extend(planner_state::set_layers(
            table,
            self.assigned.iter().map(|kept_block| (kept_block.id, kept_block.layer)),
        ));
        edits.extend(self.active.plan.edit(table));
        edits
    }
}
