//! What a watch stream's snapshot or an inventory lists. Taking them is quick, and reading them needs no lock.

use std::sync::Arc;

use prost::Message;

use crate::{
    cluster::{
        spec::RESPONSE_BYTES,
        state::{Addresses, NodeTable, ObjectView, Records, Route, Slot, State},
    },
    layout::NodeIx,
    proto::{Placement, StartInventoryResponse, StoredReplica},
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
        let (mut placements, mut addresses) = (Vec::new(), Addresses::new());
        self.read_part(|pool, object, nodes| {
            Route::new(pool, object, nodes).enter(object.name, &mut placements, &mut addresses)
        });
        (placements, addresses)
    }

    /// The next replicas that a node should have on its disk.
    pub fn next_expected(&mut self, node: NodeIx) -> StartInventoryResponse {
        let mut response = StartInventoryResponse::default();
        self.read_part(|pool, object, _| {
            let holder = object.placement.stored_holders().find(|holder| holder.node == node);
            let Some(holder) = holder.filter(|_| !object.placement.provisional) else { return 0 };
            let replica = StoredReplica {
                pool: pool.to_string(),
                object: object.name.to_owned(),
                generation: object.generation,
                position: object.redundancy.has_positions().then_some(holder.position.into()),
            };
            let bytes = replica.encoded_len();
            if holder.standing.is_claimed() {
                response.claimed.push(replica)
            } else {
                response.known.push(replica)
            }
            bytes
        });
        StartInventoryResponse { last: self.is_exhausted(), ..response }
    }

    /// Hands objects to `enter`, which returns the bytes that each takes, until they fill a response.
    fn read_part(&mut self, mut enter: impl FnMut(&Arc<String>, ObjectView<'_>, &NodeTable) -> usize) {
        let mut bytes = 0;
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
            bytes += enter(name, object, &self.nodes);
            if let Remaining::From(first) = remaining {
                *first = object.slot.saturating_add(1);
            }
        }
    }
}
