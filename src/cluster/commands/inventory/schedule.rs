//! When each node is next asked for an inventory.

use crate::{
    cluster::context::{Millis, Settings, millis},
    model::{NodeIx, NodeMap},
};

/// How long a write that has reached one of its nodes gets to reach the others, before those count as lacking it.
pub const WRITE_SPREAD_MS: Millis = 5_000;

#[derive(Clone, Copy, Default)]
struct Entry {
    /// `None` until the node's first inventory with this daemon.
    due: Option<Millis>,
    /// Its inventories in a row that could not judge some replica yet. A busy node always has a write on its way, so
    /// the wait for the next look doubles with each.
    doubtful_in_a_row: u32,
}

#[derive(Clone, Default)]
pub struct Schedule {
    interval: Millis,
    /// It runs only while the daemon does.
    clock: Millis,
    entries: NodeMap<Entry>,
}

impl Schedule {
    pub fn new(settings: &Settings) -> Self {
        Self { interval: millis(settings.inventory_every), ..Self::default() }
    }

    pub fn set_clock(&mut self, clock: Millis) {
        self.clock = clock;
    }

    pub fn is_due(&self, node: NodeIx) -> bool {
        self.clock >= self.due(node)
    }

    /// After a restart of the daemon, the nodes' turns are spread evenly over one interval.
    fn due(&self, node: NodeIx) -> Millis {
        let turn = (f64::from(node.0 + 1) * std::f64::consts::GOLDEN_RATIO).fract();
        self.entries[node].due.unwrap_or((self.interval as f64 * turn) as Millis)
    }

    pub fn ask(&mut self, node: NodeIx) {
        self.ask_within(node, 0);
    }

    /// Asks a node whether it has a new object that another lacks.
    pub fn ask_as_witness(&mut self, node: NodeIx) {
        self.ask_within(node, self.backoff(node) - WRITE_SPREAD_MS);
    }

    /// An inventory that begins now answers every request so far.
    pub fn begin(&mut self, node: NodeIx) {
        self.entries[node].due = Some(self.clock.saturating_add(self.interval));
    }

    pub fn end_without_doubts(&mut self, node: NodeIx) {
        self.entries[node].doubtful_in_a_row = 0;
    }

    pub fn end_with_doubts(&mut self, node: NodeIx) {
        self.ask_within(node, self.backoff(node));
        self.entries[node].doubtful_in_a_row = self.entries[node].doubtful_in_a_row.saturating_add(1);
    }

    fn backoff(&self, node: NodeIx) -> Millis {
        WRITE_SPREAD_MS << self.entries[node].doubtful_in_a_row.min(20)
    }

    fn ask_within(&mut self, node: NodeIx, wait: Millis) {
        self.entries[node].due = Some(self.due(node).min(self.clock + wait));
    }
}
