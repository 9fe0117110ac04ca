//! Changes a layout so that nodes which share much data share a copyset.
//!
//! Two copysets exchange a member, by simulated annealing. That keeps the number of copysets, and of each node's.

use itertools::Itertools;
use rand::{RngExt, seq::IndexedRandom};
use rustc_hash::FxHashMap;

use super::layout::{Item, Layout};
use crate::{
    layout::Rng,
    model::{NodeIx, NodeMap, Nodes},
};

const TRIES_FOR_A_SEAT: usize = 1_500;
/// Bounds the time for the largest clusters: the tries, times the width of a copyset.
const MOST_WORK: usize = 60_000_000;
/// At the start and at the end, in the mean bytes of a pair that has any in common.
const TEMPERATURES: [f64; 2] = [0.4, 0.08];
/// Two nodes may be exchanged if their shares for each of their copysets differ by at most this factor.
const ALIKE: f64 = 1.1;

#[derive(Clone, Copy, Default)]
struct Pair {
    /// Of the objects that are on both nodes.
    bytes: f32,
    copysets: u32,
}

#[derive(Default)]
struct Pairs(FxHashMap<(NodeIx, NodeIx), Pair>);

impl Pairs {
    fn get(&self, a: NodeIx, b: NodeIx) -> Pair {
        self.0.get(&(a.min(b), a.max(b))).copied().unwrap_or_default()
    }

    fn entry(&mut self, a: NodeIx, b: NodeIx) -> &mut Pair {
        self.0.entry((a.min(b), a.max(b))).or_default()
    }
}

/// One half of an exchange.
struct Replacement {
    copyset: usize,
    staying: Nodes,
    leaver: NodeIx,
    newcomer: NodeIx,
}

pub fn to_the_data(layout: &mut Layout, items: &[&Item], rng: &mut Rng) {
    let (mut pairs, mut held) = (Pairs::default(), NodeMap::<Vec<&Item>>::default());
    for item in items {
        item.holders.iter().for_each(|&node| held[node].push(item));
        item.holders.iter().array_combinations().for_each(|[&a, &b]| pairs.entry(a, b).bytes += item.size as f32);
    }
    let mean = pairs.0.values().map(|pair| f64::from(pair.bytes)).sum::<f64>() / pairs.0.len().max(1) as f64;
    for [&a, &b] in layout.copysets.iter().flat_map(|nodes| nodes.iter().array_combinations()) {
        pairs.entry(a, b).copysets += 1;
    }
    let width = layout.copysets.first().map_or(1, |nodes| nodes.len());
    let (tries, [hot, cold]) =
        ((layout.copysets.len() * width * TRIES_FOR_A_SEAT).min(MOST_WORK / width), TEMPERATURES);
    for done in 0..tries {
        let Some(exchange) = propose(layout, &held, rng) else { continue };
        let (mut gain, mut repeats) = (0.0, 0);
        for Replacement { staying, leaver, newcomer, .. } in &exchange {
            for &node in staying {
                let (old, new) = (pairs.get(node, *leaver), pairs.get(node, *newcomer));
                gain += f64::from(new.bytes - old.bytes);
                repeats += i32::from(new.copysets > 0) - i32::from(old.copysets > 1);
            }
        }
        let temperature = mean * (hot + (cold - hot) * done as f64 / tries as f64);
        // A pair that is in two copysets narrows the scatter width of both nodes.
        if repeats <= 0 && gain > temperature * rng.random::<f64>().ln() {
            for half in exchange {
                half.apply(layout, &mut pairs);
            }
        }
    }
}

/// Brings into a copyset some node that has an object in common with one of its members.
fn propose(layout: &Layout, held: &NodeMap<Vec<&Item>>, rng: &mut Rng) -> Option<[Replacement; 2]> {
    let first = rng.random_range(0..layout.copysets.len());
    let members = &layout.copysets[first];
    let anchor = rng.random_range(0..members.len());
    let newcomer = *held[members[anchor]].choose(rng)?.holders.choose(rng).filter(|node| !members.contains(node))?;
    let second = *layout.copysets_of[newcomer].choose(rng)?;
    let replace = |copyset: usize, leaver: NodeIx, newcomer: NodeIx| {
        let staying: Nodes = layout.copysets[copyset].iter().copied().filter(|&node| node != leaver).collect();
        layout.topology.admits(&staying, newcomer).then_some(Replacement { copyset, staying, leaver, newcomer })
    };
    let mut others = members.iter().cycle().skip(anchor + 1).take(members.len() - 1);
    let half = others.find_map(|&leaver| replace(first, leaver, newcomer))?;
    let part_of_a_copyset = |node: NodeIx| layout.parts[node] / layout.copysets_of[node].len() as f64;
    let ratio = part_of_a_copyset(newcomer) / part_of_a_copyset(half.leaver);
    let other_half = replace(second, newcomer, half.leaver).filter(|_| ratio.max(ratio.recip()) <= ALIKE)?;
    Some([half, other_half])
}

impl Replacement {
    fn apply(self, layout: &mut Layout, pairs: &mut Pairs) {
        let Self { copyset, mut staying, leaver, newcomer } = self;
        for &node in &staying {
            pairs.entry(node, leaver).copysets -= 1;
            pairs.entry(node, newcomer).copysets += 1;
        }
        staying.push(newcomer);
        layout.copysets[copyset] = staying;
        layout.copysets_of[leaver].retain(|&other| other != copyset);
        layout.copysets_of[newcomer].push(copyset);
    }
}
