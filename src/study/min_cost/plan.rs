//! A solution for one piece of the problem.

use super::evolution::Evolution;
use super::placement::{self, Lease};
use std::ops::Range;

/// A consistent choice of accesses and replicas for a window.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// For each batch of the window.
    pub accepted: Vec<u64>,
    pub leases: Vec<Lease>,
    pub cost: f64,
    /// Without the stranded accesses.
    pub rejected: u64,
}

impl Plan {
    pub(super) fn new(graph: &Evolution, window: &Range<usize>, accepted: Vec<u64>, leases: Vec<Lease>) -> Self {
        let rejected = graph.submitted(window) - accepted.iter().sum::<u64>();
        Self { cost: placement::cost(graph, window, &leases), rejected, accepted, leases }
    }

    pub fn at(&self, price: f64) -> f64 {
        self.cost + price * self.rejected as f64
    }

    /// Joins a list, cheapest first, of plans of which none beats another in both cost and rejections.
    pub fn enter(self, front: &mut Vec<Self>) {
        if !front.iter().any(|known| known.cost <= self.cost && known.rejected <= self.rejected) {
            front.retain(|known| known.cost < self.cost || known.rejected < self.rejected);
            front.insert(front.partition_point(|known| known.cost < self.cost), self);
        }
    }
}
