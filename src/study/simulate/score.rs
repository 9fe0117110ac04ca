//! What is measured of a scheme at one moment.

use itertools::Itertools;
use serde::Serialize;

use super::estimate::Score;
use super::{Shape, random};
use crate::layout::{NodeIx, NodeMap, Nodes, Rng};
use crate::risk::{self, Exposure};

/// The three schemes on the same nodes.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Comparison {
    pub nodes: usize,
    pub failed_nodes: usize,
    pub least_copysets: u64,
    pub elastic: Score,
    pub copyset_replication: Score,
    pub random: Score,
}

/// How many nodes fail, and how hard to look at what that does.
#[derive(Clone, Copy)]
pub struct Failure {
    pub percent: f64,
    /// The work that one probability may take.
    pub steps: u64,
}

impl Failure {
    fn among(self, nodes: usize) -> usize {
        (nodes as f64 * self.percent / 100.0).round() as usize
    }

    pub fn score(self, nodes: usize, copysets: &[&[NodeIx]], rng: &mut Rng) -> Score {
        // Leavers leave gaps in the numbering, and failures must fall on nodes that exist.
        let (mut numbers, mut count) = (NodeMap::<Option<u32>>::default(), 0..);
        let mut number = |&node: &NodeIx| *numbers[node].get_or_insert_with(|| count.next().unwrap_or_default());
        let sets = distinct(copysets.iter().copied());
        let numbered = sets.iter().map(|set| (set.iter().map(&mut number).collect_vec(), 1, set.len()));
        let exposure = Exposure::new(nodes, numbered);
        let loss = risk::loss_probability(&exposure, self.among(nodes), &risk::steps(self.steps), rng);
        Score {
            copysets: sets.len() as u64,
            loss_probability: loss.value,
            loss_probability_low: loss.low,
            loss_probability_high: loss.high,
        }
    }

    pub fn compare(self, shape: Shape, nodes: usize, [elastic, cidon]: [&[&[NodeIx]]; 2], rng: &mut Rng) -> Comparison {
        Comparison {
            nodes,
            failed_nodes: self.among(nodes),
            least_copysets: shape.least_copysets(nodes),
            elastic: self.score(nodes, elastic, rng),
            copyset_replication: self.score(nodes, cidon, rng),
            random: random::score(shape, nodes, self.among(nodes), rng),
        }
    }
}

pub fn distinct<'a>(copysets: impl Iterator<Item = &'a [NodeIx]>) -> Vec<Nodes> {
    let sorted = |copyset: &[NodeIx]| {
        let mut nodes = Nodes::from(copyset);
        nodes.sort_unstable();
        nodes
    };
    copysets.map(sorted).sorted_unstable().dedup().collect()
}
