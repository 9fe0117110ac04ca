//! Pools that are laid out once and do not change: the paper's section 5.1.

use itertools::{Itertools, iproduct};
use rand::SeedableRng;
use serde::Serialize;

use super::cidon::CopysetReplication;
use super::live::Live;
use super::score::Failure;
use super::{Comparison, Error, Shape};
use crate::layout::{NodeIx, NodeMap, Rng};

const STEPS: u64 = 10_000_000;

/// Every combination of these values.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub replicas: usize,
    pub nodes: Vec<usize>,
    pub scatter_widths: Vec<usize>,
    pub failed_percents: Vec<f64>,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct SweepPoint {
    pub scatter_width: usize,
    pub failed_percent: f64,
    #[serde(flatten)]
    pub schemes: Comparison,
    pub elastic_scatter: Scatter,
    pub copyset_replication_scatter: Scatter,
}

/// The numbers of other nodes that nodes really share a copyset with.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Scatter {
    pub least: usize,
    pub mean: f64,
}

impl Sweep {
    pub fn points(&self) -> usize {
        self.nodes.len() * self.scatter_widths.len() * self.failed_percents.len()
    }

    /// Calls `tick` once for each point.
    pub fn run(&self, tick: &dyn Fn()) -> Result<Vec<SweepPoint>, Error> {
        let shapes = self.scatter_widths.iter().map(|&scatter_width| Shape { replicas: self.replicas, scatter_width });
        let pools = iproduct!(self.nodes.iter().copied(), shapes).collect_vec();
        pools.iter().try_for_each(|&(nodes, shape)| shape.check(nodes, 0))?;
        pools.into_iter().map(|(nodes, shape)| self.measure(nodes, shape, tick)).flatten_ok().collect()
    }

    fn measure(&self, nodes: usize, shape: Shape, tick: &dyn Fn()) -> Result<Vec<SweepPoint>, Error> {
        let mut rng = Rng::seed_from_u64(self.seed);
        let live = Live::new(shape, nodes, self.seed)?;
        let cidon = CopysetReplication::new(shape, &(0..nodes as u32).map(NodeIx).collect_vec(), &mut rng);
        let (elastic, cidon) = (live.copysets(), cidon.copysets());
        let (elastic_scatter, copyset_replication_scatter) = (scatter(nodes, &elastic), scatter(nodes, &cidon));
        let point = |&failed_percent: &f64| {
            let schemes =
                Failure { percent: failed_percent, steps: STEPS }.compare(shape, nodes, [&elastic, &cidon], &mut rng);
            tick();
            let scatter_width = shape.scatter_width;
            SweepPoint { scatter_width, failed_percent, schemes, elastic_scatter, copyset_replication_scatter }
        };
        Ok(self.failed_percents.iter().map(point).collect())
    }
}

fn scatter(nodes: usize, copysets: &[&[NodeIx]]) -> Scatter {
    let mut partners = NodeMap::<Vec<NodeIx>>::default();
    for &copyset in copysets {
        for &node in copyset {
            partners[node].extend(copyset.iter().filter(|&&other| other != node));
        }
    }
    let widths = partners.iter().map(|(_, partners)| partners.iter().sorted_unstable().dedup().count()).collect_vec();
    Scatter {
        least: widths.iter().copied().min().unwrap_or(0),
        mean: widths.iter().sum::<usize>() as f64 / nodes as f64,
    }
}
