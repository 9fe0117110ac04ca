//! Section 5 of the ElasticCopyset paper, run on the daemon's own planner beside two baselines.
//!
//! Nodes have equal weights and no failure domains, as they do there.

mod cidon;
mod estimate;
mod live;
mod random;
mod score;
mod sweep;
mod trace;

pub use estimate::Score;
pub use live::Migration;
pub use score::Comparison;
pub use sweep::{Sweep, SweepPoint};
pub use trace::{Moment, Trace};

use crate::layout::{Policy, Refusal, Strategy};

/// Copysets or objects that one simulation may hold: about a gigabyte's worth.
const MOST_ITEMS: u64 = 5_000_000;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{nodes} nodes cannot hold {replicas} replicas: give more nodes or fewer replicas")]
    TooFewNodes { nodes: usize, replicas: usize },
    #[error("this needs about {count} {what} and the limit is {MOST_ITEMS}: {remedy}")]
    TooLarge { count: u64, what: &'static str, remedy: &'static str },
    #[error("the planner refused an object: {0}")]
    Refused(#[from] Refusal),
}

/// What all three schemes are asked for.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// At least two.
    pub replicas: usize,
    pub scatter_width: usize,
}

impl Shape {
    fn policy(self) -> Policy {
        Policy::replicated(self.replicas, Strategy::Elastic { scatter_width: self.scatter_width })
    }

    fn copysets_per_node(self) -> usize {
        self.scatter_width.div_ceil(self.replicas - 1)
    }

    /// The paper's equation 3.1, in a pool too small for the scatter width with the widest that fits.
    fn least_copysets(self, nodes: usize) -> u64 {
        let widest = Self { scatter_width: self.scatter_width.min(nodes - 1), ..self };
        (widest.copysets_per_node() * nodes).div_ceil(self.replicas) as u64
    }

    /// Whether a pool can be simulated that starts with `nodes` and sees `joins` more.
    fn check(self, nodes: usize, joins: usize) -> Result<(), Error> {
        if nodes < self.replicas {
            return Err(Error::TooFewNodes { nodes, replicas: self.replicas });
        }
        let count = self.copysets_per_node() as u64 * (nodes / self.replicas + joins) as u64;
        if count > MOST_ITEMS {
            let remedy = "lower the nodes, the scatter width or the length of the run";
            return Err(Error::TooLarge { count, what: "copysets", remedy });
        }
        Ok(())
    }
}
