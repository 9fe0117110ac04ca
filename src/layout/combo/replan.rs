//! Brings a table under a new plan, in the cheapest way that reaches the plan's bound.
//!
//! There are three: carry on with the blocks as they are; keep those that the
//! new lambdas have room for and mend the others; or take the fresh blocks and
//! give each object the one most like its own.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::design::Catalogue;
use super::draft::Draft;
use super::ledger::{Key, subsets};
use super::live::Live;
use super::memo::{self, Recipe};
use super::packing::{Packing, Request};
use super::survey::{Survey, foresee};
use super::terrain::Terrain;
use super::{Goal, MAX_REPLICAS, report};
use crate::layout::{CopysetId, Edit, Nodes, Table, View};

/// An object's copyset, with its nodes and its layer under a plan.
struct Seat {
    id: CopysetId,
    nodes: Nodes,
    layer: usize,
}

/// A plan, and the copysets that stay open under it.
struct Outcome {
    live: Live,
    seats: Vec<Seat>,
}

pub fn replan(goal: Goal, survey: &mut Survey, view: View<'_>) -> (Option<Live>, Vec<Edit>) {
    let (table, terrain) = (view.table, survey.terrain.clone());
    let is_short = terrain.block_len() < goal.replicas;
    let old = old_plan(goal, &terrain, table);
    if let Some(old) = old.as_ref().filter(|old| is_short || (old.recipe.goal == goal && old.is_as_planned())) {
        let live = Live { recipe: Recipe { goal, ..old.recipe.clone() }, ..old.clone() };
        let edits = live.recipe.edit(table).into_iter().collect();
        return (Some(live), edits);
    }
    if is_short {
        return (None, clear(table));
    }

    let objects = goal.objects.max(table.objects());
    let scheme = survey.best(goal.threat.failures, objects);
    let layers = scheme.layers.iter().map(|layer| (layer.portion, layer.is_designed)).collect();
    let (made_for, estimated, uneven) = (Some(terrain.fingerprint), scheme.estimated, scheme.uneven);
    let fresh = Live::new(
        Recipe {
            goal,
            seed: survey.seed,
            catalogue: Catalogue::WithStoredSystems,
            made_for,
            estimated,
            uneven,
            layers,
        },
        terrain,
    );
    let singles = table.open().filter(|(_, copyset)| copyset.objects == 1);
    let singles = singles.map(|(id, copyset)| Seat { id, nodes: copyset.nodes.clone(), layer: 0 }).collect_vec();

    let reaches = |outcome: Outcome| Some(outcome.foreseen()).filter(|it| it.live.bound() <= scheme.bound(goal.threat));
    let kept = (!singles.is_empty()).then(|| {
        let carried = old.and_then(|old| carry_on(old, &fresh, table)).and_then(reaches);
        carried.or_else(|| reaches(mend(fresh.clone(), &singles, view)))
    });
    let outcome = kept.flatten().unwrap_or_else(|| start_afresh(fresh, &singles));
    let edits = outcome.edits(table);
    (Some(outcome.live), edits)
}

/// The edits that leave a table with no open copyset and no memo.
pub fn clear(table: &Table) -> Vec<Edit> {
    let memos = table.memos().map(|(key, _)| Edit::Memo { key, words: Vec::new() });
    table.open().map(|(id, _)| Edit::retire(id)).chain(memos).collect()
}

/// The table's plan, if its layers make sense for the goal and its blocks for the nodes.
fn old_plan(goal: Goal, terrain: &Arc<Terrain>, table: &Table) -> Option<Live> {
    let recipe = Recipe::read(table).ok()??;
    let is_sound = |nodes: &Nodes| nodes.len() == terrain.block_len() && terrain.is_block(nodes);
    let applies = recipe.goal.replicas == goal.replicas
        && recipe.layers.iter().all(|(portion, _)| portion.size <= goal.threat.fatal_replicas)
        && table.open().all(|(_, copyset)| copyset.objects <= 1 && is_sound(&copyset.nodes));
    applies.then(|| Live::restore(recipe, terrain.clone(), table).ok())?
}

/// Every block stays, and the first layer takes all that are to come.
fn carry_on(old: Live, fresh: &Live, table: &Table) -> Option<Outcome> {
    let (terrain, objects) = (&fresh.terrain, fresh.planned_objects());
    // Blocks that ignore the weights have a lower bound than any that respect them.
    let ignores_weights = !terrain.equal_weights && report::is_uneven(terrain, |node| table.load(node));
    if ignores_weights && old.recipe.goal.objects == fresh.recipe.goal.objects {
        return None;
    }
    let keeps_unused = table.open_count() as u64 + table.homeless() <= objects;
    let kept = table.open().filter(|(_, copyset)| keeps_unused || copyset.objects > 0);
    let seat = |id| Seat { id, nodes: table.nodes(id).into(), layer: old.layer_of(table, id) };
    let seats = kept.map(|(id, _)| seat(id)).collect_vec();

    let mut layers = old.recipe.layers.clone();
    let counts = seats.iter().counts_by(|seat| seat.layer);
    for (layer, (portion, _)) in layers.iter_mut().enumerate() {
        portion.objects = counts.get(&layer).map_or(1, |&count| count as u64);
    }
    layers.truncate(counts.keys().max().map_or(1, |last| last + 1));
    let others: u64 = layers[1..].iter().map(|(portion, _)| portion.objects).sum();
    layers[0].0.objects = objects.saturating_sub(others).max(1);
    let like_fresh = fresh.recipe.layers.iter().find(|(portion, _)| portion.size == layers[0].0.size);
    layers[0].0.lambda = like_fresh.map_or(layers[0].0.lambda, |(portion, _)| portion.lambda);

    let mut live = Live::new(Recipe { layers, uneven: old.recipe.uneven, ..fresh.recipe.clone() }, terrain.clone());
    seats.iter().for_each(|seat| live.packings[seat.layer].add(&seat.nodes));
    Some(Outcome { live, seats })
}

/// Keeps each block that a layer has room for, and as many nodes of the others as it can.
fn mend(mut live: Live, singles: &[Seat], view: View<'_>) -> Outcome {
    let terrain = live.terrain.clone();
    let mean = (live.planned_objects() * terrain.replicas as u64) as f64 / terrain.nodes.len() as f64;
    let (mut seats, mut misfits) = (Vec::new(), Vec::new());
    for Seat { id, nodes, .. } in singles {
        let load = |node| live.packings.iter().map(|packing| packing.tally.load(node)).sum::<u64>() as f64;
        let is_sound = nodes.len() == terrain.replicas
            && terrain.is_block(nodes)
            && nodes.iter().all(|&node| load(node) < terrain.share(node) * (mean * 1.03).max(mean + 2.0));
        let admits = |packing: &Packing| !packing.is_full() && packing.tally.ledger().admits(nodes, packing.ceiling());
        match is_sound.then(|| live.packings.iter().position(admits)).flatten() {
            Some(layer) => {
                live.packings[layer].add(nodes);
                seats.push(Seat { id: *id, nodes: nodes.clone(), layer });
            }
            None => misfits.push((*id, nodes)),
        }
    }
    if !misfits.is_empty() || live.packings.iter().all(|packing| packing.is_full()) {
        live.packings.iter_mut().for_each(|packing| packing.dealer = None);
        live.recipe.layers.iter_mut().for_each(|(_, designed)| *designed = false);
    }
    let accepts = |node| view.roster.accepts(node);
    for (done, &(id, near)) in misfits.iter().enumerate() {
        let (layer, coming) = (live.open_layer(), (misfits.len() - done) as u64);
        let packing = &mut live.packings[layer];
        let any = Request {
            near,
            coming: coming.min(packing.portion.objects.saturating_sub(packing.tally.blocks)),
            ..Request::ANY
        };
        let nodes = packing.next(&Request { allows: &accepts, ..any }).or_else(|| packing.next(&any));
        seats.push(Seat { id, nodes: nodes.unwrap_or_default(), layer });
    }
    Outcome { live, seats }
}

/// Makes the plan's first blocks, and pairs them with the objects: equal ones first, then by ever smaller overlaps.
fn start_afresh(mut live: Live, singles: &[Seat]) -> Outcome {
    let mut make = |_| {
        let layer = live.open_layer();
        Some((live.packings[layer].next(&Request::ANY).unwrap_or_default(), layer))
    };
    let mut blocks = singles.iter().map(&mut make).collect_vec();
    let (mut waiting, mut seats) = (singles.iter().collect_vec(), Vec::new());
    for shared in (0..=live.terrain.replicas).rev() {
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
            found.map(|(nodes, layer)| seats.push(Seat { id: old.id, nodes, layer })).is_none()
        });
    }
    Outcome { live, seats }
}

impl Outcome {
    /// With the lambdas that it will have once the rest of the objects are placed.
    fn foreseen(mut self) -> Self {
        let (lambdas, estimated) = foresee(&self.live.packings);
        lambdas.into_iter().enumerate().for_each(|(layer, lambda)| self.live.set_lambda(layer, lambda));
        self.live.recipe.estimated = estimated;
        self
    }

    fn edits(&self, table: &Table) -> Vec<Edit> {
        let mut draft = Draft::new(table);
        table.open().for_each(|(id, _)| draft.set(id, Nodes::new()));
        self.seats.iter().for_each(|seat| draft.set(seat.id, seat.nodes.clone()));
        let mut edits = draft.into_edits();
        edits.extend(memo::set_layers(table, self.seats.iter().map(|seat| (seat.id, seat.layer))));
        edits.extend(self.live.recipe.edit(table));
        edits
    }
}
