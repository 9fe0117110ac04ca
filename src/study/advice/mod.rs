//! Finds a placement with few copysets near one with many. `docs/advise.md` has the method.

mod assign;
mod fit;
mod layout;
mod moves;
mod order;
#[cfg(test)]
mod tests;

use itertools::Itertools;
use rand::SeedableRng;
use serde::Serialize;

use self::layout::Layout;
pub use self::layout::{Item, Problem};
pub use self::moves::Move;
use self::moves::{arrivals, cost};
use crate::{
    cluster,
    layout::Rng,
    model::{NodeIx, NodeMap, Nodes},
    risk::{self, Exposure},
};

/// The work that each point of the curve may take.
const WORK_FOR_A_POINT: u64 = 20_000_000;

/// Every move that leads to the new placement, the most useful first.
pub struct Advice<'a> {
    problem: &'a Problem,
    /// Each empties one set of nodes, so a plan may end after any of them.
    steps: Vec<Vec<Move>>,
    /// The bytes that each node should hold.
    shares: NodeMap<f64>,
}

/// The placement after some of the steps.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Point {
    #[serde(skip)]
    pub steps: usize,
    /// The part of all stored bytes that is copied.
    pub moved: f64,
    pub objects_moved: usize,
    pub replicas_copied: usize,
    pub copysets: usize,
    pub loss_probability: f64,
    /// The fullest node, over its share.
    pub fullest: f64,
}

impl<'a> Advice<'a> {
    /// Fails if the nodes cannot meet the rules.
    pub fn new(problem: &'a Problem) -> Result<Self, cluster::Error> {
        let rng = &mut Rng::seed_from_u64(1);
        let (mut moves, mut shares, mut firsts) = (Vec::new(), NodeMap::<f64>::default(), NodeMap::<i64>::default());
        problem.objects.iter().filter_map(|item| item.holders.first()).for_each(|&node| firsts[node] += 1);
        let whole = (0..problem.objects.len()).filter(|&object| problem.objects[object].is_whole);
        let by_width = whole.into_group_map_by(|&object| problem.objects[object].holders.len());
        for (width, objects) in by_width.into_iter().sorted() {
            let items = objects.iter().map(|&object| &problem.objects[object]).collect_vec();
            let mut layout = Layout::elastic(problem, width)?;
            fit::to_the_data(&mut layout, &items, rng);
            let bytes = items.iter().map(|item| item.size * width as f64).sum::<f64>();
            layout.parts.iter().for_each(|(node, part)| shares[node] += part * bytes);
            for ((object, item), copyset) in objects.into_iter().zip(&items).zip(assign::evenly(&layout, &items)) {
                let to = in_place(item, &layout.copysets[copyset], &mut firsts);
                moves.extend((to != item.holders).then_some(Move { object, to }));
            }
        }
        Ok(Self { problem, steps: order::most_useful_first(&problem.objects, moves, &shares), shares })
    }

    /// The moves up to a point.
    pub fn moves(&self, point: &Point) -> impl Iterator<Item = &Move> {
        self.steps[..point.steps].iter().flatten()
    }

    /// The furthest point that copies at most this part of the bytes, judged by `failures` nodes failing together.
    pub fn point(&self, most_moved: f64, failures: usize) -> Point {
        let items = &self.problem.objects;
        let stored = items.iter().map(|item| item.size * item.holders.len() as f64).sum::<f64>();
        let costs = self.steps.iter().map(|step| step.iter().map(|one| cost(&items[one.object], &one.to)).sum::<f64>());
        let totals = costs.scan(0.0, |total, cost| Some(*total + cost).inspect(|&sum| *total = sum));
        let totals = totals.take_while(|&total| total <= most_moved * stored).collect_vec();
        let moves = self.steps[..totals.len()].iter().flatten().collect_vec();

        let mut holders = items.iter().map(|item| &item.holders).collect_vec();
        for one in &moves {
            holders[one.object] = &one.to;
        }
        let mut load = NodeMap::<f64>::default();
        for (item, nodes) in items.iter().zip(&holders).filter(|(item, _)| item.is_whole) {
            nodes.iter().for_each(|&node| load[node] += item.size);
        }
        let needed = self.problem.pool.erasure.map_or(1, |code| code.data_shards as usize);
        let readable = holders.iter().filter(|nodes| nodes.len() >= needed);
        let sets = readable.map(|nodes| (nodes.iter().map(|node| node.0), 1, nodes.len() + 1 - needed));
        let (exposure, rng) = (Exposure::new(self.problem.nodes.len(), sets), &mut Rng::seed_from_u64(0));
        let over_shares = self.shares.iter().filter(|(_, share)| **share > 0.0).map(|(node, share)| load[node] / share);
        Point {
            steps: totals.len(),
            moved: totals.last().map_or(0.0, |total| total / stored),
            objects_moved: moves.len(),
            replicas_copied: moves.iter().map(|one| arrivals(&items[one.object], &one.to).count()).sum(),
            copysets: exposure.set_count(),
            loss_probability: risk::loss_probability(&exposure, failures, &risk::steps(WORK_FOR_A_POINT), rng).value,
            fullest: over_shares.fold(0.0, f64::max),
        }
    }
}

/// The copyset's nodes in the object's own order. If the first place is free, the newcomer that has the fewest gets it.
fn in_place(item: &Item, copyset: &[NodeIx], firsts: &mut NodeMap<i64>) -> Nodes {
    let mut newcomers = arrivals(item, copyset).sorted_by_key(|&node| firsts[node]);
    let keep_or_replace = |&node| if copyset.contains(&node) { node } else { newcomers.next().unwrap_or(node) };
    let to: Nodes = item.holders.iter().map(keep_or_replace).collect();
    firsts[item.holders[0]] -= 1;
    firsts[to[0]] += 1;
    to
}
