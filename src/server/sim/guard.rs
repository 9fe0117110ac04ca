//! Which nodes the mass-failure guard may hold, judged without the daemon's own logic.
//!
//! Where the rules leave a doubt, a node may be held. So a node that may not be held is one that every correct daemon
//! gives up by itself.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::{
    machines::Machines,
    transitions::{Nodes, is_selected, label, spread},
    world::World,
};
use crate::proto::{Node, NodeHealth, NodeState, PoolSpec};

/// One new disk is routine. From this many on, they count as nodes that are down.
const NEW_DISKS_THAT_COUNT: usize = 2;

#[derive(Debug)]
pub struct Guard {
    pub may_hold: BTreeSet<String>,
    /// The other nodes that the daemon lists as down, and has not given up yet.
    pub must_go_out: BTreeSet<String>,
}

impl Guard {
    pub fn of(world: &World) -> Self {
        let machines = world.machines.lock();
        let auditor = world.auditor.lock();
        let mut nodes = auditor.list_nodes();
        // The cluster no longer relies on a node that is out or drained.
        nodes.retain(|_, node| matches!(node.state(), NodeState::Active | NodeState::Draining));
        let failed = failed_nodes(&nodes, &machines);

        let mut may_hold = BTreeSet::new();
        for pool in auditor.pools.values() {
            let members = Members::of(pool, &nodes, &failed);
            for &(id, node) in &members.failed {
                if members.is_whole_zone_down(node) || members.is_mass_failure() || !members.survivors_suffice() {
                    may_hold.insert(id.clone());
                }
            }
        }
        let mut must_go_out = BTreeSet::new();
        for (id, node) in &nodes {
            if node.health() == NodeHealth::Down && !may_hold.contains(id) {
                must_go_out.insert(id.clone());
            }
        }
        Self { may_hold, must_go_out }
    }
}

/// The nodes that are down, or that count as down because of a new disk.
fn failed_nodes<'a>(nodes: &'a Nodes, machines: &Machines) -> BTreeSet<&'a String> {
    let mut failed = BTreeSet::new();
    let mut with_new_disk = Vec::new();
    for (id, node) in nodes {
        if !machines[id].is_reachable() || machines[id].wrong_disk.is_some() || node.health() == NodeHealth::Down {
            failed.insert(id);
        }
        // A disk that has lost most of its replicas is taken for a new one, so any loss that is not rebuilt counts.
        if node.unconfirmed_replicas > 0 {
            with_new_disk.push(id);
        }
    }
    if with_new_disk.len() >= NEW_DISKS_THAT_COUNT {
        failed.extend(with_new_disk);
    }
    failed
}

/// The nodes of one pool.
struct Members<'a> {
    pool: &'a PoolSpec,
    failed: Vec<(&'a String, &'a Node)>,
    /// Without those that are draining, which take no replicas.
    survivors: Vec<&'a Node>,
}

impl<'a> Members<'a> {
    fn of(pool: &'a PoolSpec, nodes: &'a Nodes, failed: &BTreeSet<&String>) -> Self {
        let mut members = Self { pool, failed: Vec::new(), survivors: Vec::new() };
        for (id, node) in nodes.iter().filter(|(_, node)| is_selected(node, pool)) {
            if failed.contains(id) {
                members.failed.push((id, node));
            } else if node.state() == NodeState::Active {
                members.survivors.push(node);
            }
        }
        members
    }

    /// The simulation's nodes have zones and hosts, and no racks.
    fn is_whole_zone_down(&self, node: &Node) -> bool {
        let zone = label(node, "zone");
        zone.is_some() && self.survivors.iter().all(|survivor| label(survivor, "zone") != zone)
    }

    /// Whether over a quarter have failed, on more than one host.
    fn is_mass_failure(&self) -> bool {
        // A node without the label is a host of its own.
        let is_one_host = self.failed.iter().map(|&(id, node)| label(node, "host").unwrap_or(id)).all_equal();
        !is_one_host && self.failed.len() * 4 > self.failed.len() + self.survivors.len()
    }

    /// Whether the pool could place whole objects without the nodes that have failed.
    fn survivors_suffice(&self) -> bool {
        spread(self.survivors.iter().copied(), self.pool) >= self.pool.replicas as usize
    }
}
