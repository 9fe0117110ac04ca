//! Nodes that keep others waiting for room or let a copy time out, and finish none.
//!
//! Such a node may look healthy for a long time: it is not monitored, or its room is taken by a copy whose timeout
//! has doubled many times. A repair does not wait for it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    cluster::{context::Millis, state::State},
    layout::NodeIx,
};

/// None of this is stored.
#[derive(Default)]
pub struct Stalls {
    /// How long a node may be waited for without finishing a copy.
    limit: Millis,
    awaited_since: BTreeMap<NodeIx, Millis>,
    /// Each stays here until it finishes a copy.
    stalled: BTreeSet<NodeIx>,
    /// Those that a timeout has made stalled since the last [`Self::update`].
    timed_out: Vec<NodeIx>,
}

impl Stalls {
    pub fn new(limit: Millis) -> Self {
        Self { limit, ..Self::default() }
    }

    pub fn contains(&self, node: NodeIx) -> bool {
        self.stalled.contains(&node)
    }

    pub fn note_timeout(&mut self, node: NodeIx) {
        if self.stalled.insert(node) {
            self.timed_out.push(node);
        }
    }

    pub fn note_success(&mut self, node: NodeIx) {
        self.awaited_since.remove(&node);
        self.stalled.remove(&node);
    }

    /// Takes in the nodes whose room is waited for now, and returns those that have just become stalled.
    pub fn update(&mut self, state: &State, awaited: impl Iterator<Item = NodeIx>, now: Millis) -> Vec<NodeIx> {
        self.stalled.retain(|&node| state.nodes().get(node).is_some());
        let since = |node| (node, self.awaited_since.get(&node).copied().unwrap_or(now));
        self.awaited_since = awaited.filter(|&node| !self.contains(node)).map(since).collect();
        let overdue = self.awaited_since.iter().filter(|(_, since)| now.saturating_sub(**since) >= self.limit);
        let mut overdue: Vec<_> = overdue.map(|(&node, _)| node).collect();
        self.stalled.extend(&overdue);
        overdue.append(&mut self.timed_out);
        overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_lets_a_copy_time_out_is_reported_once_so_that_its_waiters_are_woken() {
        let (mut stalls, state) = (Stalls::new(1_000), State::default());
        stalls.note_timeout(NodeIx(7));
        assert_eq!(stalls.update(&state, [].into_iter(), 0), [NodeIx(7)]);
        assert_eq!(stalls.update(&state, [].into_iter(), 1), []);
    }
}
