//! Where every object would be after the shifts tried so far, and what that would do to the nodes.
//!
//! Each object keeps the place where it started. So however often a search shifts one, it is copied once, straight to
//! its final place.

use std::sync::Arc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{
    gauge::Gauge,
    snapshot::{Batch, Contents, Members, Mobility, Snapshot},
    survey::Survey,
};
use crate::{
    layout::{CopysetId, NodeSets},
    model::{Band, NodeIx, NodeMap, Nodes},
};

/// How much a node's load in one pool counts, beside its load over all pools.
const POOL_PART: f64 = 0.2;

pub type SetIx = usize;

/// Objects that go from one node set to another.
#[derive(Clone, Debug, PartialEq)]
pub struct Flow {
    pub pool: u32,
    pub batch: Batch,
    /// Both sorted. If they are the same, the objects only change their copyset on paper.
    pub from: Nodes,
    pub to: Nodes,
    /// The layout's copyset that has the nodes `to`, if there is one.
    pub copyset: Option<CopysetId>,
    /// The objects could not stay where they were.
    pub forced: bool,
}

impl Flow {
    /// The nodes that copy each object.
    pub fn arrivals(&self) -> impl Iterator<Item = NodeIx> {
        only(&self.to, &self.from)
    }
}

/// The nodes of `these` that are not among `those`.
pub fn only<'a>(these: &'a [NodeIx], those: &'a [NodeIx]) -> impl Iterator<Item = NodeIx> + 'a {
    these.iter().copied().filter(|node| !those.contains(node))
}

/// A batch, or the part of one that is in some node set.
#[derive(Clone, Copy, Debug)]
pub struct Lot {
    pub batch: Batch,
    pub origin: SetIx,
}

#[derive(Debug)]
pub struct NodeSet {
    /// Its place in [`TrialPlacement::pools`].
    pub pool: usize,
    pub nodes: Nodes,
    pub wanted: usize,
    /// Set if the layout has it.
    pub copyset: Option<CopysetId>,
    /// A lot that has been emptied stays, so that the others keep their places.
    pub lots: Vec<Lot>,
    /// With those that cannot be moved.
    pub objects: u64,
    pub fixed: u64,
    /// The most that it can hold in a packing, where each object takes a copyset.
    pub capacity: u64,
    /// A set whose objects must leave is to be emptied, and takes no objects.
    pub mobility: Mobility,
    /// All of its nodes are members, and the topology allows them together. Otherwise it takes no objects, even if
    /// those that it has cannot leave now.
    pub is_allowed: bool,
}

impl NodeSet {
    pub fn is_closing(&self) -> bool {
        self.mobility == Mobility::MustLeave
    }

    /// Whether it counts against the slack.
    pub fn is_handoff(&self) -> bool {
        self.copyset.is_none() && self.objects > 0 && !self.is_closing()
    }

    pub fn movable(&self) -> impl Iterator<Item = (usize, &Lot)> {
        self.lots.iter().enumerate().filter(|(_, lot)| lot.batch.objects > 0)
    }
}

pub struct TrialPool {
    pub index: u32,
    pub node_sets: NodeSets,
    pub members: Arc<Members>,
    pub slack: usize,
    /// How many of its sets are handoffs.
    pub handoffs: usize,
    pub sets: Vec<SetIx>,
    gauges: Option<NodeMap<Gauge>>,
    by_nodes: FxHashMap<(Nodes, u8), SetIx>,
    by_node: FxHashMap<NodeIx, Vec<SetIx>>,
}

impl TrialPool {
    pub fn sets_of(&self, node: NodeIx) -> &[SetIx] {
        self.by_node.get(&node).map_or(&[], Vec::as_slice)
    }

    pub fn find(&self, nodes: &Nodes, wanted: usize) -> Option<SetIx> {
        self.by_nodes.get(&(nodes.clone(), wanted as u8)).copied()
    }

    /// Whether one more node set outside the layout may hold data.
    pub fn has_slack(&self) -> bool {
        self.node_sets != NodeSets::Pattern || self.handoffs < self.slack
    }
}

/// Some objects of one lot that go to another node set.
#[derive(Clone, Copy, Debug)]
pub struct Shift {
    pub from: SetIx,
    pub lot: usize,
    pub to: SetIx,
    pub objects: u32,
}

pub struct TrialPlacement {
    pub pools: Vec<TrialPool>,
    pub sets: Vec<NodeSet>,
    /// Over all pools.
    gauges: NodeMap<Gauge>,
}

impl TrialPlacement {
    /// It has room for the pools' sets and as many more, since growing that list would take longer than a slice.
    pub fn new(survey: &Survey, pools: &[Snapshot]) -> Self {
        let sets = Vec::with_capacity(2 * pools.iter().map(|pool| pool.sets.len()).sum::<usize>());
        Self { pools: Vec::new(), sets, gauges: survey.overall.clone() }
    }

    /// Starts on another pool. Its sets follow.
    pub fn open_pool(&mut self, snapshot: &Snapshot, survey: &Survey) {
        self.pools.push(TrialPool {
            index: snapshot.index,
            node_sets: snapshot.node_sets,
            members: snapshot.members.clone(),
            slack: snapshot.slack,
            handoffs: 0,
            sets: Vec::new(),
            gauges: survey.by_pool.get(&snapshot.index).cloned(),
            by_nodes: FxHashMap::with_capacity_and_hasher(snapshot.sets.len(), FxBuildHasher),
            by_node: FxHashMap::with_capacity_and_hasher(
                snapshot.sets.len().min(snapshot.members.roster.len()),
                FxBuildHasher,
            ),
        });
    }

    /// Adds a set to the last pool.
    pub fn add_set(&mut self, (nodes, wanted): (Nodes, u8), mut contents: Contents) {
        let pool = self.pools.len() - 1;
        let origin = self.set_for(pool, nodes, wanted.into());
        contents.batches.sort_by(|a, b| a.weight.total_cmp(&b.weight).then(a.home.cmp(&b.home)));
        let set = &mut self.sets[origin];
        set.lots = contents.batches.iter().map(|&batch| Lot { batch, origin }).collect();
        set.objects = contents.fixed + contents.batches.iter().map(|batch| u64::from(batch.objects)).sum::<u64>();
        (set.copyset, set.fixed) = (contents.copyset, contents.fixed);
        set.capacity = set.objects + contents.copysets;
        set.mobility = contents.mobility.unwrap_or(Mobility::Free);
        self.pools[pool].handoffs += usize::from(set.is_handoff());
    }

    /// Finds the set of these sorted nodes, or makes it, empty.
    pub fn set_for(&mut self, pool: usize, nodes: Nodes, wanted: usize) -> SetIx {
        let (trial, new) = (&mut self.pools[pool], self.sets.len());
        let index = *trial.by_nodes.entry((nodes.clone(), wanted as u8)).or_insert(new);
        if index == new {
            trial.sets.push(new);
            nodes.iter().for_each(|&node| trial.by_node.entry(node).or_default().push(new));
            let (copyset, lots, mobility) = (None, Vec::new(), Mobility::Free);
            let Members { roster, topology, .. } = &*trial.members;
            let is_allowed = nodes.iter().all(|&node| roster.get(node).is_some()) && topology.allows(&nodes);
            let (objects, fixed, capacity) = (0, 0, 0);
            self.sets.push(NodeSet {
                pool,
                nodes,
                wanted,
                copyset,
                lots,
                objects,
                fixed,
                capacity,
                mobility,
                is_allowed,
            });
        }
        index
    }

    /// Lowers the bands to what they will be once objects with too many replicas have lost them.
    pub fn discount_surplus(&mut self) {
        let lower = |gauges: &mut NodeMap<Gauge>, surplus: f64| {
            let factor = 1.0 - surplus / gauges.iter().map(|(_, gauge)| gauge.band.share).sum::<f64>();
            for Gauge { band, .. } in gauges.values_mut().filter(|_| surplus > 0.0 && factor > 0.0) {
                *band = Band { share: band.share * factor, low: band.low * factor, high: band.high * factor };
            }
        };
        let weight =
            |set: &NodeSet| set.movable().map(|(_, lot)| lot.batch.weight * f64::from(lot.batch.objects)).sum::<f64>();
        let mut total = 0.0;
        for pool in &mut self.pools {
            let sets = pool.sets.iter().map(|&set| &self.sets[set]).filter(|set| set.nodes.len() > set.wanted);
            let surplus = sets.map(|set| weight(set) * (set.nodes.len() - set.wanted) as f64).sum();
            pool.gauges.iter_mut().for_each(|gauges| lower(gauges, surplus));
            total += surplus;
        }
        lower(&mut self.gauges, total);
    }

    /// Marks a handoff to be emptied.
    pub fn close(&mut self, index: SetIx) {
        let set = &mut self.sets[index];
        self.pools[set.pool].handoffs -= usize::from(set.is_handoff());
        set.mobility = Mobility::MustLeave;
    }

    /// Over all pools.
    pub fn gauge(&self, node: NodeIx) -> &Gauge {
        &self.gauges[node]
    }

    /// The node's gauge over all pools, and its gauge in this one if the pool has any.
    pub fn gauges_in(&self, pool: usize, node: NodeIx) -> impl Iterator<Item = &Gauge> {
        [&self.gauges[node]].into_iter().chain(self.pools[pool].gauges.as_ref().map(|gauges| &gauges[node]))
    }

    /// The cost that it adds if a node's load in a pool changes.
    #[inline]
    pub fn price(&self, pool: usize, node: NodeIx, change: f64) -> f64 {
        let in_pool = self.pools[pool].gauges.as_ref().map_or(0.0, |gauges| gauges[node].price(change));
        self.gauges[node].price(change) + POOL_PART * in_pool
    }

    /// The cost that it removes if so much goes from some nodes to others.
    #[inline]
    pub fn relief(&self, pool: usize, from: &[NodeIx], to: &[NodeIx], weight: f64) -> f64 {
        let givers = only(from, to).map(|node| self.price(pool, node, -weight));
        -givers.chain(only(to, from).map(|node| self.price(pool, node, weight))).sum::<f64>()
    }

    /// The copies that it adds, for each object, if a lot goes on from where it is to these nodes.
    #[inline]
    pub fn added_copies(&self, lot: &Lot, from: &[NodeIx], to: &[NodeIx]) -> f64 {
        let origin = &self.sets[lot.origin].nodes;
        only(to, origin).count() as f64 - only(from, origin).count() as f64
    }

    /// Makes a shift, and returns the one that would undo it.
    pub fn apply(&mut self, Shift { from, lot, to, objects }: Shift) -> Shift {
        let (pool, moved) = (self.sets[from].pool, self.sets[from].lots[lot]);
        let is_same = |other: &Lot| {
            other.origin == moved.origin && Batch { objects: moved.batch.objects, ..other.batch } == moved.batch
        };
        let there = self.sets[to].lots.iter().position(is_same).unwrap_or_else(|| {
            self.sets[to].lots.push(Lot { batch: Batch { objects: 0, ..moved.batch }, ..moved });
            self.sets[to].lots.len() - 1
        });
        for (index, lot, change) in [(from, lot, -i64::from(objects)), (to, there, i64::from(objects))] {
            let (set, trial) = (&mut self.sets[index], &mut self.pools[pool]);
            trial.handoffs -= usize::from(set.is_handoff());
            set.objects = set.objects.wrapping_add_signed(change);
            set.lots[lot].batch.objects = (i64::from(set.lots[lot].batch.objects) + change) as u32;
            trial.handoffs += usize::from(set.is_handoff());
            for gauges in [&mut self.gauges].into_iter().chain(&mut trial.gauges) {
                set.nodes.iter().for_each(|&node| gauges[node].load += change as f64 * moved.batch.weight);
            }
        }
        Shift { from: to, lot: there, to: from, objects }
    }

    /// Every gauge, with its node, and its pool unless it is over all pools.
    pub fn all_gauges(&self) -> impl Iterator<Item = (NodeIx, Option<usize>, &Gauge)> {
        let of_pools = self.pools.iter().enumerate().filter_map(|(at, pool)| Some((Some(at), pool.gauges.as_ref()?)));
        let maps = [(None, &self.gauges)].into_iter().chain(of_pools);
        maps.flat_map(|(pool, gauges)| gauges.iter().map(move |(node, gauge)| (node, pool, gauge)))
    }

    pub fn gauges_mut(&mut self) -> impl Iterator<Item = &mut Gauge> {
        let of_pools = self.pools.iter_mut().filter_map(|pool| pool.gauges.as_mut());
        [&mut self.gauges].into_iter().chain(of_pools).flat_map(NodeMap::values_mut)
    }

    /// The weighted sum of squares of how far nodes are outside their bands.
    pub fn excess(&self) -> f64 {
        let part = |pool: Option<usize>| if pool.is_some() { POOL_PART } else { 1.0 };
        self.all_gauges().map(|(_, pool, gauge)| part(pool) * gauge.excess().powi(2) / gauge.reach()).sum()
    }

    /// The flow that brings a lot to the set that it is in now.
    pub fn flow(&self, set: &NodeSet, lot: &Lot) -> Flow {
        let origin = &self.sets[lot.origin];
        Flow {
            pool: self.pools[set.pool].index,
            batch: lot.batch,
            from: origin.nodes.clone(),
            to: set.nodes.clone(),
            copyset: set.copyset,
            forced: origin.is_closing(),
        }
    }
}
