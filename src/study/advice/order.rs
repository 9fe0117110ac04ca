//! Orders the moves so that a plan which is cut short has removed the most risk for its bytes, and overfills no node.
//!
//! Risk goes with the number of node sets that hold data. So the objects of one set move together, and a copyset that
//! has no data yet is first used by several sets at once.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::{Move, arrivals, cost, layout::Item};
use crate::model::{NodeIx, NodeMap, Nodes, TOLERANCE};

struct Step {
    moves: Vec<Move>,
    bytes: f64,
    /// The node sets that it removes, for each byte.
    worth: f64,
}

fn set_of(nodes: &[NodeIx]) -> Nodes {
    nodes.iter().copied().sorted().collect()
}

pub fn most_useful_first(items: &[Item], moves: Vec<Move>, shares: &NodeMap<f64>) -> Vec<Vec<Move>> {
    let moving: FxHashSet<_> = moves.iter().map(|one| one.object).collect();
    let staying = items.iter().enumerate().filter(|(object, _)| !moving.contains(object));
    let in_use: FxHashSet<_> = staying.map(|(_, item)| set_of(&item.holders)).collect();
    let mut by_source = BTreeMap::<_, Vec<_>>::new();
    for one in moves {
        by_source.entry(set_of(&items[one.object].holders)).or_default().push(one);
    }

    let mut by_target = BTreeMap::<_, Vec<_>>::new();
    for (source, moves) in by_source {
        let bytes = moves.iter().map(|one| cost(&items[one.object], &one.to)).sum::<f64>();
        let worth = f64::from(!in_use.contains(&source)) / bytes;
        by_target.entry(set_of(&moves[0].to)).or_default().push(Step { moves, bytes, worth });
    }
    for (target, steps) in &mut by_target {
        steps.sort_by(|a, b| b.worth.total_cmp(&a.worth));
        if !in_use.contains(target) {
            share_the_opening(steps);
        }
    }
    let steps = by_target.into_values().flatten().sorted_by(|a, b| b.worth.total_cmp(&a.worth));
    within_shares(items, steps.map(|step| step.moves).collect(), shares)
}

/// The first step to an empty copyset only trades one set for another, so it is worth no more than the best run of
/// steps that it begins.
fn share_the_opening(steps: &mut [Step]) {
    let (mut bytes, mut best) = (0.0, 0.0_f64);
    for (gained, step) in steps.iter().enumerate() {
        bytes += step.bytes;
        best = best.max(gained as f64 / bytes);
    }
    for step in steps.iter_mut() {
        step.worth = step.worth.min(best);
    }
}

/// Holds a step back while it would take a node past its share, or past what it began with.
fn within_shares(items: &[Item], mut steps: Vec<Vec<Move>>, shares: &NodeMap<f64>) -> Vec<Vec<Move>> {
    let mut room = NodeMap::<f64>::default();
    shares.iter().for_each(|(node, share)| room[node] = share * (1.0 + TOLERANCE));
    for item in items.iter().filter(|item| item.is_whole) {
        item.holders.iter().for_each(|&node| room[node] -= item.size);
    }
    room.values_mut().for_each(|room| *room = room.max(0.0));

    let (mut ready, mut held_back): (BTreeSet<_>, BTreeSet<_>) = ((0..steps.len()).collect(), BTreeSet::new());
    let (mut waiting_for, mut ordered) = (NodeMap::<Vec<usize>>::default(), Vec::new());
    // When all that are left wait for each other, the best one goes regardless.
    while let Some((at, is_forced)) =
        ready.pop_first().map(|at| (at, false)).or_else(|| Some((held_back.pop_first()?, true)))
    {
        let gained = steps[at]
            .iter()
            .flat_map(|one| arrivals(&items[one.object], &one.to).map(|node| (node, items[one.object].size)));
        let gained = gained.into_grouping_map().sum();
        let full = gained.iter().filter(|&(&node, &bytes)| bytes > room[node]).map(|(&node, _)| node).min();
        if let Some(node) = full.filter(|_| !is_forced) {
            held_back.insert(at);
            waiting_for[node].push(at);
            continue;
        }
        for (node, bytes) in gained {
            room[node] -= bytes;
        }
        for Move { object, to } in &steps[at] {
            for &node in items[*object].holders.iter().filter(|node| !to.contains(node)) {
                room[node] += items[*object].size;
                if room[node] > 0.0 {
                    ready.extend(waiting_for[node].drain(..).filter(|at| held_back.remove(at)));
                }
            }
        }
        ordered.push(std::mem::take(&mut steps[at]));
    }
    ordered
}
