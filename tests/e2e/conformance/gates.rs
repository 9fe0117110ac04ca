//! Counts the steps of a node's work, and holds them up.

use std::collections::{BTreeMap, BTreeSet};

use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Heartbeat,
    /// The call that opens a stream.
    Watch,
    /// A message with placements, on its way to the node.
    Change,
    /// Such a message, if it takes an object from the node.
    OrderToDelete,
    Lookup,
    /// The daemon has answered a lookup, and the node has yet to hear it.
    LookupAnswer,
    /// A read from the peer.
    Fetch,
    Report,
    /// The daemon has taken a report, and the node has yet to hear so.
    ReportAnswer,
    StartInventory,
    ReportInventory,
}

#[derive(Default)]
pub struct Gates(watch::Sender<State>);

#[derive(Default)]
struct State {
    closed: BTreeSet<Step>,
    /// Since each gate was last closed.
    arrivals: BTreeMap<Step, usize>,
}

impl Gates {
    pub fn close(&self, step: Step) {
        self.0.send_modify(|state| {
            state.closed.insert(step);
            state.arrivals.remove(&step);
        });
    }

    pub fn open(&self, step: Step) {
        self.0.send_modify(|state| _ = state.closed.remove(&step));
    }

    pub fn arrivals(&self, step: Step) -> usize {
        self.0.borrow().arrivals.get(&step).copied().unwrap_or(0)
    }

    /// Waits while the step's gate is closed.
    pub async fn pass(&self, step: Step) {
        // In one turn with the count, or a gate that closes just now would hold up a step that it has not counted.
        let mut is_closed = false;
        self.0.send_modify(|state| {
            *state.arrivals.entry(step).or_default() += 1;
            is_closed = state.closed.contains(&step);
        });
        if is_closed {
            self.0.subscribe().wait_for(|state| !state.closed.contains(&step)).await.map(drop).unwrap();
        }
    }
}
