//! Draws nodes at random, roughly by weight, in constant time.

use rand::Rng as _;

use crate::layout::{NodeIx, Rng};

/// The golden ratio's fraction, whose multiples spread evenly.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Tickets for nodes: one each, and more for those heavier than the mean.
///
/// Tickets are never taken out, which keeps a node change constant in time. The
/// caller passes over nodes that no longer qualify, and refills an urn that is stale.
#[derive(Clone, Debug, Default)]
pub struct Urn {
    tickets: Vec<NodeIx>,
    /// The weight that earns a ticket.
    unit: f64,
    /// The changes that it can still follow before it is stale.
    patience: usize,
}

impl Urn {
    pub fn new(nodes: impl Iterator<Item = (NodeIx, f64)>) -> Self {
        let nodes: Vec<_> = nodes.collect();
        let unit = nodes.iter().map(|&(_, weight)| weight).sum::<f64>() / nodes.len().max(1) as f64;
        let mut urn =
            Self { tickets: nodes.iter().map(|&(node, _)| node).collect(), unit, patience: nodes.len() / 4 + 1 };
        for (node, weight) in nodes {
            urn.scatter(node, urn.tickets_for(weight) - 1);
        }
        urn
    }

    fn tickets_for(&self, weight: f64) -> usize {
        ((weight / self.unit + 0.5) as usize).max(1)
    }

    /// Adds tickets far apart, so that a sweep comes to the node at even intervals.
    fn scatter(&mut self, node: NodeIx, tickets: usize) {
        for _ in 0..tickets {
            let end = self.tickets.len();
            self.tickets.push(node);
            self.tickets.swap(scaled((end as u64).wrapping_mul(GOLDEN), end), end);
        }
    }

    pub fn add(&mut self, node: NodeIx, weight: f64) {
        let tickets = self.tickets_for(weight);
        self.patience = self.patience.saturating_sub(tickets);
        if !self.is_stale() {
            self.tickets.push(node);
            self.scatter(node, tickets - 1);
        }
    }

    /// Notes that the tickets of a node of this weight are now blanks.
    pub fn void(&mut self, weight: f64) {
        self.patience = self.patience.saturating_sub(self.tickets_for(weight));
    }

    pub fn is_stale(&self) -> bool {
        self.patience == 0
    }

    pub fn draw(&self, rng: &mut Rng) -> Option<NodeIx> {
        self.tickets.get(self.anywhere(rng)).copied()
    }

    /// A random position for [`Self::next`].
    pub fn anywhere(&self, rng: &mut Rng) -> usize {
        below(self.tickets.len(), rng)
    }

    /// The ticket at `hand`, which moves on, and round at the end.
    pub fn next(&self, hand: &mut usize) -> Option<NodeIx> {
        let at = if *hand < self.tickets.len() { *hand } else { 0 };
        *hand = at + 1;
        self.tickets.get(at).copied()
    }

    /// Every ticket once, from a random one on.
    pub fn all(&self, rng: &mut Rng) -> impl Iterator<Item = NodeIx> + use<'_> {
        rotated(&self.tickets, rng)
    }
}

/// The items from a random one on, and round to the one before it.
pub fn rotated<'a, T: Copy>(items: &'a [T], rng: &mut Rng) -> impl Iterator<Item = T> + use<'a, T> {
    let (head, tail) = items.split_at(below(items.len(), rng));
    tail.iter().chain(head).copied()
}

/// A random number below `bound`, or zero if there is none.
fn below(bound: usize, rng: &mut Rng) -> usize {
    scaled(rng.next_u64(), bound)
}

/// A fraction of 2^64, as that fraction of `bound`.
fn scaled(fraction: u64, bound: usize) -> usize {
    ((u128::from(fraction) * bound as u128) >> 64) as usize
}
