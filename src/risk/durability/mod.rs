//! What a year of failures costs, counting the time that repairs take. `docs/durability.md` has the model.

mod cascade;
mod shape;
#[cfg(test)]
mod tests;

use serde::Serialize;

pub use self::{cascade::Cascade, shape::Shape};

const SECONDS_A_YEAR: f64 = 365.25 * 86_400.0;
/// The copysets of a node at each point of a sweep.
const SWEEP: [usize; 20] = [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 75, 100, 150, 250, 500];
const WIDEST: usize = 1_000;

/// What is assumed of the hardware.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Assumptions {
    /// What a node can send for repairs, and receive, in bytes a second.
    pub repair_bandwidth: f64,
    /// Failures of each node in a year, independent of all others.
    pub failure_rate: f64,
    /// From a node's failure to the start of its repair.
    pub delay_seconds: f64,
    /// The part of the nodes that fail for good in the same instant, and how often that happens.
    pub correlated_fraction: f64,
    pub correlated_per_year: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Durability {
    /// The mean number of nodes that a node shares data with.
    pub scatter_width: f64,
    /// The sets of just enough nodes whose failure loses data.
    pub fatal_sets: f64,
    /// From a node's failure until all of its objects are whole.
    pub repair_seconds: f64,
    /// The chance of any loss in a year: from independent failures, from correlated ones, and from either.
    pub independent: f64,
    pub correlated: f64,
    pub yearly: f64,
    /// Expected in a year, before replication or coding.
    pub bytes_lost: f64,
}

impl Assumptions {
    /// The nodes that fail together.
    pub fn correlated_nodes(&self, nodes: usize) -> usize {
        (self.correlated_fraction * nodes as f64).round() as usize
    }

    pub fn estimate(&self, shape: &Shape, node_bytes: f64) -> Durability {
        let stored_bytes = node_bytes / shape.objects_of(1);
        let cascade = Cascade {
            shape,
            copy_time: stored_bytes / self.repair_bandwidth,
            failure_rate: self.failure_rate / SECONDS_A_YEAR,
            delay: self.delay_seconds,
        };
        let (after_failure, failures) = (cascade.after_one_failure(), self.failure_rate * shape.sets_of(1));
        let together = shape.after_simultaneous_failures(self.correlated_nodes(shape.nodes));
        let events = [failures * after_failure.chance, self.correlated_per_year * together.chance];
        let objects_lost = failures * after_failure.objects + self.correlated_per_year * together.objects;
        let at_least_once = |rate: f64| -(-rate).exp_m1();
        Durability {
            scatter_width: shape.neighbours_of(1),
            fatal_sets: shape.sets_of(shape.redundancy.fatal()),
            repair_seconds: cascade.repair_time(),
            independent: at_least_once(events[0]),
            correlated: at_least_once(events[1]),
            yearly: at_least_once(events[0] + events[1]),
            bytes_lost: objects_lost * stored_bytes * shape.redundancy.needed() as f64,
        }
    }

    /// Elastic pools of the same size, each with the scatter width to ask for. The last is as wide as one can be.
    pub fn sweep(&self, shape: &Shape, node_bytes: f64) -> Vec<(usize, Durability)> {
        let peers = shape.redundancy.width() - 1;
        let widest = shape.random().neighbours_of(1).ceil().min(WIDEST as f64);
        let widths = SWEEP.iter().map(|copysets| copysets * peers);
        let widths = widths.filter(|&width| width == peers || width as f64 <= widest);
        widths.map(|width| (width, self.estimate(&shape.elastic(width), node_bytes))).collect()
    }
}

/// The chance that some failures lose anything, and the objects that they are expected to lose.
#[derive(Clone, Copy, Debug, Default)]
pub struct Loss {
    pub chance: f64,
    pub objects: f64,
}
