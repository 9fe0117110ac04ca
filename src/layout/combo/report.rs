//! Tells what a plan guarantees, and what it had to give up.

use super::Portion;
use super::active::ActivePlan;
use super::allocate::{Supply, allocate};
use super::packing::Packing;
use super::topology::{Room, TopologyCache};
use crate::layout::{Allocation, AllocationLayer, NodeIx, Table};

/// Load should be within this part of even, on nodes that hold at least so many replicas.
const EVEN: f64 = 0.05;
const EVEN_FROM: f64 = 100.0;

pub fn is_uneven(topology: &TopologyCache, load: impl Fn(NodeIx) -> u64) -> bool {
    topology.unevenness(EVEN_FROM, load) > EVEN
}

impl ActivePlan {
    /// The worst case once the planned objects are placed, or now if that is worse.
    pub fn bound(&self) -> u64 {
        self.plan.goal.threat.bound(self.packings.iter().map(portion))
    }

    /// Whether the nodes are the plan's, and the blocks within its numbers.
    pub fn is_as_planned(&self) -> bool {
        let holds = |packing: &Packing| {
            packing.stats.blocks <= packing.portion.objects && portion(packing).lambda <= packing.portion.lambda
        };
        self.is_current() && self.packings.iter().all(holds)
    }

    pub fn allocation(&self, table: &Table) -> Allocation {
        let layer = |packing: &Packing| {
            let Portion { size, lambda, objects } = portion(packing);
            let design = packing.block_iterator.as_ref().map(|block_iterator| block_iterator.design.to_string());
            AllocationLayer { overlap: size - 1, lambda, objects, design: design.unwrap_or("greedy search".into()) }
        };
        let notes =
            [self.drift(table), self.overflow(table), self.cost_of_roster(), self.imbalance(table), self.estimate()];
        let layers = self.packings.iter().map(layer).collect();
        Allocation { layers, bound: self.bound(), notes: notes.into_iter().flatten().collect() }
    }

    fn drift(&self, table: &Table) -> Option<String> {
        let (needed, found) = (self.topology.replicas, self.topology.domains.len());
        if found < needed {
            return Some(format!(
                "{needed} failure domains are needed and {found} are there. Until more join, objects are short of \
                 replicas and the bound does not hold."
            ));
        }
        let cause = match () {
            () if self.is_as_planned() => return None,
            () if !self.is_current() => "Nodes have changed since the plan was made, and it was repaired locally",
            () => "The objects have outgrown the plan",
        };
        let objects = self.plan.goal.objects.max(table.objects());
        let (bound, best) = (self.bound(), self.ideal_bound(objects, |size| self.topology.room(size)));
        Some(match bound.saturating_sub(best) {
            0 => format!("{cause}. A fresh plan would do no better."),
            gap => format!(
                "{cause}. A fresh plan could lower the bound by up to {gap}, to {best}; `copyset pool replan \
                 --dry-run` tells by how much and at what cost."
            ),
        })
    }

    fn overflow(&self, table: &Table) -> Option<String> {
        let (objects, projected) = (table.objects(), self.plan.goal.objects);
        (objects > projected).then(|| {
            format!(
                "The pool has {objects} objects, more than the {projected} projected. The plan was extended; \
                 raise the projection."
            )
        })
    }

    fn cost_of_roster(&self) -> Option<String> {
        let topology = &self.topology;
        let causes = match (topology.domains.len() < topology.nodes.len(), !topology.equal_weights) {
            _ if topology.domains.len() < topology.replicas => return None,
            (true, true) => "failure domains and with equal weights",
            (true, false) => "failure domains",
            (false, true) => "unequal weights",
            (false, false) => return None,
        };
        let plain = |size| Room::plain(topology.nodes.len(), topology.replicas, size);
        let free = self.ideal_bound(self.planned_objects(), plain);
        let bound = self.ideal_bound(self.planned_objects(), |size| topology.room(size));
        (free < bound)
            .then(|| format!("Without {causes}, the best bound in theory would be {free} instead of {bound}."))
    }

    fn imbalance(&self, table: &Table) -> Option<String> {
        let now = self.topology.unevenness(EVEN_FROM, |node| table.load(node));
        if self.plan.uneven && (now > EVEN || self.has_design_blocks_left()) {
            Some("Load can be more than 5% from even, because an even load would cost the bound.".into())
        } else {
            let percent = now * 100.0;
            (now > EVEN).then(|| {
                format!("A node is {percent:.0}% from its share. Rebalancing stops where it would cost the bound.")
            })
        }
    }

    fn estimate(&self) -> Option<String> {
        let is_open = self.packings.iter().any(|packing| !packing.is_full());
        (self.plan.estimated && is_open).then(|| "The lambdas are estimates until all the objects are placed.".into())
    }

    /// The bound if perfect packings existed, which no plan beats by more than rounding.
    fn ideal_bound(&self, objects: u64, room: impl Fn(usize) -> Room) -> u64 {
        let threat = self.plan.goal.threat;
        let ideal = Ideal((1..=threat.fatal_replicas).map(|size| room(size).ideal).collect());
        threat.bound(allocate(threat, objects, &ideal))
    }
}

/// A packing's portion with its measured numbers, or the planned ones while they are yet to be reached.
fn portion(packing: &Packing) -> Portion {
    let planned = if packing.is_full() { 1 } else { packing.portion.lambda };
    let lambda = planned.max(packing.stats.counter().peak().into());
    Portion { lambda, objects: packing.portion.objects.max(packing.stats.blocks), ..packing.portion }
}

struct Ideal(Vec<f64>);

impl Supply for Ideal {
    fn blocks(&self, size: usize, lambda: u64) -> u64 {
        (self.0[size - 1] * lambda as f64) as u64
    }

    fn most_per_lambda(&self, size: usize) -> f64 {
        self.0[size - 1]
    }
}
