//! The placements that a watch stream's snapshot lists. Taking them is quick, and reading them needs no lock.

use std::sync::Arc;

use crate::{
    cluster::{
        spec::RESPONSE_BYTES,
        state::{Addresses, NodeTable, Records, Route, Slot, State},
    },
    layout::NodeIx,
    proto::Placement,
};

/// The placements that name one node, or all of them, to be read a response at a time.
pub struct Holdings {
    pub revision: u64,
    nodes: NodeTable,
    pools: Vec<(Arc<String>, Records, Remaining)>,
}

enum Remaining {
    From(Slot),
    These(Vec<Slot>),
}

impl Holdings {
    pub fn of(state: &State, node: Option<NodeIx>) -> Self {
        let pools = state.pools().rev().filter_map(|pool| {
            let remaining = match node {
                None => Remaining::From(0),
                Some(node) => {
                    let slots = pool.cohorts_naming(node).flat_map(|cohort| pool.cohorts().slots(cohort));
                    Remaining::These(Some(slots.copied().collect::<Vec<_>>()).filter(|slots| !slots.is_empty())?)
                }
            };
            Some((pool.name().clone(), pool.records().clone(), remaining))
        });
        Self { revision: state.revision(), nodes: state.nodes().all().clone(), pools: pools.collect() }
    }

    pub fn is_exhausted(&self) -> bool {
        self.pools.is_empty()
    }

    pub fn next_part(&mut self) -> (Vec<Placement>, Addresses) {
        let (mut placements, mut addresses, mut bytes) = (Vec::new(), Addresses::new(), 0);
        while bytes < RESPONSE_BYTES / 4
            && let Some((name, records, remaining)) = self.pools.last_mut()
        {
            let object = match remaining {
                Remaining::These(slots) => slots.pop().and_then(|slot| records.get(slot)),
                Remaining::From(first) => records.iter_from(*first).next(),
            };
            let Some(object) = object else {
                self.pools.pop();
                continue;
            };
            bytes += Route::new(name, object, &self.nodes).enter(object.name, &mut placements, &mut addresses);
            if let Remaining::From(first) = remaining {
                *first = object.slot.saturating_add(1);
            }
        }
        (placements, addresses)
    }
}
