//! Whether newcomers are filled while something else is stuck.
//!
//! No figure says how much a newcomer must get, since large objects, a small slack or a Combo plan may rightly leave it
//! short. So a newcomer that is far behind its zone's nodes is only a suspect. It is a fault if the daemon then does
//! fill it, once the stuck thing is free, with objects that were never stuck.

use std::collections::BTreeMap;

use super::{
    layouts::Layouts,
    machines::{Stuck, Thing},
    progress::is_member,
    transitions::{confirmed, label},
    world::World,
};
use crate::proto::{Node, NodeState};

/// A newcomer is far behind with less than this part of what is due to it. The daemon's tolerance is much tighter.
const FILLED_PART: f64 = 0.75;
/// The balancer may leave a node this many replicas off, whatever its share.
const REPLICAS_OFF: f64 = 4.0;

#[derive(Clone, Copy, Debug, Default)]
struct Load {
    replicas: f64,
    bytes: f64,
}

impl Load {
    fn add(&mut self, other: Self, factor: f64) {
        self.replicas += other.replicas * factor;
        self.bytes += other.bytes * factor;
    }

    /// It must be behind by both measures, since the daemon evens bytes, and one large object can be most of them.
    fn is_far_behind(self, due: Self) -> bool {
        self.replicas < FILLED_PART * due.replicas
            && self.bytes < FILLED_PART * due.bytes
            && due.replicas - self.replicas > REPLICAS_OFF
    }
}

/// What each node holds of the objects that are not stuck, by node and then by pool.
struct Loads(BTreeMap<String, BTreeMap<&'static str, Load>>);

impl Loads {
    fn of(world: &World, thing: &Thing) -> Self {
        let placements = world.auditor.lock().list_placements();
        let sized = placements.values().filter(|placement| placement.size_bytes > 0).count();
        let total_size: u64 = placements.values().map(|placement| placement.size_bytes).sum();
        let mean_size = if sized > 0 { total_size as f64 / sized as f64 } else { 1.0 };
        let mut loads = Self(BTreeMap::new());
        for (&object, placement) in placements.iter().filter(|(object, _)| !thing.includes(**object)) {
            let size = if placement.size_bytes > 0 { placement.size_bytes as f64 } else { mean_size };
            let replica = Load { replicas: 1.0, bytes: size / world.profile.needed(object) as f64 };
            for id in confirmed(placement) {
                loads.0.entry(id.clone()).or_default().entry(object.pool()).or_default().add(replica, 1.0);
            }
        }
        loads
    }

    fn get(&self, id: &str, pool: &str) -> Load {
        self.0.get(id).and_then(|pools| pools.get(pool)).copied().unwrap_or_default()
    }

    fn sum(&self, id: &str, pools: &[String]) -> Load {
        let mut sum = Load::default();
        for pool in pools {
            sum.add(self.get(id, pool), 1.0);
        }
        sum
    }
}

/// A newcomer that is far behind the other nodes of its zone.
#[derive(Debug)]
pub struct Unfilled {
    pub id: String,
    /// The pools that could fill it without the stuck thing, and what it holds of them.
    pools: Vec<String>,
    load: Load,
}

/// A newcomer that is itself the stuck thing is judged over all of its pools.
pub fn unfilled_newcomers(world: &World, newcomers: &[String], thing: &Thing, layouts: &Layouts) -> Vec<Unfilled> {
    let loads = Loads::of(world, thing);
    let auditor = world.auditor.lock();
    let mut nodes = auditor.list_nodes();
    nodes.retain(|_, node| node.state() == NodeState::Active);

    let mut unfilled = Vec::new();
    for id in newcomers {
        let newcomer = &nodes[id];
        let mut pools = Vec::new();
        let mut due = Load::default();
        for pool in auditor.pools.values().filter(|pool| thing.is_node(id) || layouts.can_fill(id, pool)) {
            // Within a zone, shares follow the weights whatever the pool's rules are, or nearly so.
            let mut zone_load = Load::default();
            let mut zone_weight = 0.0;
            for (peer_id, peer) in &nodes {
                if label(peer, "zone") == label(newcomer, "zone") && is_member(peer, pool) {
                    zone_load.add(loads.get(peer_id, &pool.name), 1.0);
                    zone_weight += weight(peer);
                }
            }
            due.add(zone_load, weight(newcomer) / zone_weight);
            pools.push(pool.name.clone());
        }
        let load = loads.sum(id, &pools);
        if load.is_far_behind(due) {
            unfilled.push(Unfilled { id: id.clone(), pools, load });
        }
    }
    unfilled
}

fn weight(node: &Node) -> f64 {
    node.spec.as_ref().expect("a listed node has a spec").weight
}

/// For a cluster that has come to rest since the stuck thing was freed.
pub fn demand_no_late_filling(world: &World, unfilled: &[Unfilled], stuck: &Stuck) {
    let Stuck { thing, copies, .. } = stuck;
    let loads = Loads::of(world, thing);
    for newcomer in unfilled {
        let at_rest = loads.sum(&newcomer.id, &newcomer.pools);
        assert!(
            !newcomer.load.is_far_behind(at_rest),
            "{thing:?} ({copies:?}) held up the filling of {newcomer:?}, which got {at_rest:?} once that was freed"
        );
    }
}
