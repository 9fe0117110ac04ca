//! Every node's load and band at one moment: over all pools, and in each.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::gauge::Gauge;
use crate::model::{Band, DomainIx, JITTER, Load, NodeIx, NodeMap, Roster, Shares, Targets};

/// With sizes, a search aims this far into the band, so that sizes which go on changing do not set it off again at
/// once.
const AIM_WITH_SIZES: f64 = 0.7;

/// What a survey needs to know of a pool.
#[derive(Clone, Copy)]
pub struct PoolView<'a> {
    pub index: u32,
    /// The same for pools with the same members, domains and replicas.
    pub class: u64,
    pub replicas: usize,
    /// How far a node's load may be from its share, as a fraction of the share.
    pub tolerance: f64,
    pub roster: &'a Roster,
    pub load: &'a Load,
}

impl PoolView<'_> {
    /// All of its replicas, in units of `size`. One without a size counts as the pool's mean.
    fn weight(&self, size: Option<f64>) -> f64 {
        self.load.total().replicas as f64 * self.mean_weight(size)
    }

    fn mean_weight(&self, size: Option<f64>) -> f64 {
        self.load.total().mean_size().zip(size).map_or(1.0, |(mean, size)| mean / size)
    }

    fn load_of(&self, node: NodeIx, size: Option<f64>) -> f64 {
        self.load.of(node).in_units_of(self.load.total().mean_size()) * self.mean_weight(size)
    }
}

/// One pool of each class, with the weight and the objects of all of them.
fn classes<'a>(pools: &[PoolView<'a>], size: Option<f64>) -> impl Iterator<Item = (PoolView<'a>, f64, f64)> {
    let mut classes = BTreeMap::new();
    for pool in pools {
        let (_, weight, primaries) = classes.entry(pool.class).or_insert((*pool, 0.0, 0.0));
        *weight += pool.weight(size);
        *primaries += pool.load.total().primaries as f64;
    }
    classes.into_values()
}

/// A map by node starts this large. In a large cluster, growing one takes longer than filling it.
fn most_members(pools: &[PoolView<'_>]) -> usize {
    pools.iter().map(|pool| pool.roster.len()).max().unwrap_or(0)
}

/// A node's share of the cluster is the sum of its shares of the pools.
pub fn targets(pools: &[PoolView<'_>], cluster: &Load) -> Targets {
    let size = cluster.total().mean_size();
    let all_weight = pools.iter().map(|pool| pool.weight(size)).sum::<f64>().max(f64::MIN_POSITIVE);
    let all_primaries = cluster.total().primaries.max(1) as f64;
    let nodes = most_members(pools);
    let mut targets = Targets { load: NodeMap::with_capacity(nodes), primaries: NodeMap::with_capacity(nodes) };
    for (pool, weight, primaries) in classes(pools, size) {
        let shares = Shares::new(pool.roster, pool.replicas);
        let replicas = pool.replicas.min(pool.roster.domain_count()) as f64;
        for (node, member) in pool.roster.iter() {
            let part = shares.of(member) / replicas;
            targets.load[node] += part * weight / all_weight;
            targets.primaries[node] += part * primaries / all_primaries;
        }
    }
    targets
}

#[derive(Debug)]
pub struct Survey {
    /// The mean size of a replica, which is the unit of every load. `None` if no object has a size.
    pub unit: Option<f64>,
    pub(super) overall: NodeMap<Gauge>,
    /// By pool index, where there are several pools. One with fewer replicas than nodes has no balance of its own.
    pub(super) by_pool: BTreeMap<u32, NodeMap<Gauge>>,
    /// The load outside the nodes' tolerance.
    pub(super) excess: f64,
    /// Whether some node is further out than even assignment could have left it.
    pub far: bool,
}

impl Survey {
    /// `pools` are those that have objects. `is_up` says which nodes can be read.
    pub fn take(pools: &[PoolView<'_>], cluster: &Load, is_up: &dyn Fn(NodeIx) -> bool) -> Self {
        let unit = cluster.total().mean_size();
        let mut survey = Self { unit, overall: NodeMap::default(), by_pool: BTreeMap::new(), excess: 0.0, far: false };
        let (targets, weight) = (targets(pools, cluster), pools.iter().map(|pool| pool.weight(unit)).sum::<f64>());
        // The cluster's sums count a replica without a size as the cluster's mean, and not as its pool's.
        let is_mixed = |pool: &&PoolView<'_>| (1..pool.load.total().replicas).contains(&pool.load.total().sized);
        let mixed: Vec<_> =
            pools.iter().filter(is_mixed).map(|pool| (pool.load, pool.mean_weight(unit) - 1.0)).collect();
        let load = |node: NodeIx| {
            let corrections =
                mixed.iter().map(|(load, extra)| (load.of(node).replicas - load.of(node).sized) as f64 * extra);
            cluster.of(node).in_units_of(unit) + corrections.sum::<f64>()
        };
        let tolerance = pools.iter().map(|pool| pool.tolerance).fold(1.0, f64::min);
        let mut overall = NodeMap::with_capacity(most_members(pools));
        for (pool, ..) in classes(pools, unit) {
            let measure = |node| (targets.load[node] * weight, load(node));
            survey.gauge(&mut overall, PoolView { tolerance, ..pool }, unit.is_some(), &measure, is_up);
        }
        survey.overall = overall;
        let is_dense = |pool: &&PoolView<'_>| pools.len() > 1 && pool.load.total().replicas >= pool.roster.len() as u64;
        for pool in pools.iter().filter(is_dense) {
            let (shares, mut gauges) =
                (Shares::new(pool.roster, pool.replicas), NodeMap::with_capacity(pool.roster.len()));
            let level = pool.weight(unit) / pool.replicas.min(pool.roster.domain_count()).max(1) as f64;
            let share = |node| pool.roster.get(node).map_or(0.0, |member| shares.of(member) * level);
            let sized = pool.load.total().sized > 0;
            survey.gauge(&mut gauges, *pool, sized, &|node| (share(node), pool.load_of(node, unit)), is_up);
            survey.by_pool.insert(pool.index, gauges);
        }
        survey
    }

    /// Gives a gauge to each of the pool's members that has none. `measure` gives a node's share and its load.
    fn gauge(
        &mut self,
        gauges: &mut NodeMap<Gauge>,
        pool: PoolView<'_>,
        sized: bool,
        measure: &dyn Fn(NodeIx) -> (f64, f64),
        is_up: &dyn Fn(NodeIx) -> bool,
    ) {
        let burdens = Burdens::new(pool, measure);
        for (node, member) in pool.roster.iter() {
            if gauges[node].band.share > 0.0 {
                continue;
            }
            let (share, load) = measure(node);
            let band = |tolerance| {
                let band = if sized { Band::of_bytes(share, tolerance) } else { Band::around(share, tolerance) };
                Band { high: band.high + (share * burdens.on(member.domain)).floor(), ..band }
            };
            let mut gauge =
                Gauge { band: band(pool.tolerance), load, takes: member.accepts, gives: is_up(node), emphasis: 0.0 };
            self.excess += gauge.excess().abs();
            self.far |= gauge.is_outlier() && (load - share).abs() > jitter(pool.tolerance);
            if sized {
                gauge.band = band(pool.tolerance * AIM_WITH_SIZES);
            }
            gauges[node] = gauge;
        }
    }

    /// The most that a node should hold over all pools.
    pub fn limit(&self, node: NodeIx) -> f64 {
        self.overall[node].band.high
    }

    pub fn load(&self, node: NodeIx) -> f64 {
        self.overall[node].load
    }
}

/// The replicas by which a node may be off its share through assignment alone. A pool that asks for a tighter
/// tolerance than the usual one allows less.
pub fn jitter(tolerance: f64) -> f64 {
    JITTER * (tolerance / crate::model::TOLERANCE).min(1.0)
}

/// What nodes that take no data lack of their shares. The others have to hold that, and it is not held against them.
#[derive(Default)]
struct Burdens {
    /// As a fraction of the shares of the accepting nodes: in each domain that holds every object, and in the rest.
    domains: FxHashMap<DomainIx, f64>,
    rest: f64,
}

impl Burdens {
    fn new(pool: PoolView<'_>, measure: &dyn Fn(NodeIx) -> (f64, f64)) -> Self {
        if pool.roster.iter().all(|(_, member)| member.accepts) {
            return Self::default();
        }
        let shares = Shares::new(pool.roster, pool.replicas);
        let mut sums: FxHashMap<Option<DomainIx>, (f64, f64)> = FxHashMap::default();
        for (node, member) in pool.roster.iter() {
            let (share, load) = measure(node);
            let (lacking, accepting) = sums.entry(shares.capped().find(|&domain| domain == member.domain)).or_default();
            if member.accepts {
                *accepting += share;
            } else {
                *lacking += (share - load).max(0.0);
            }
        }
        let fraction = |(lacking, accepting): (f64, f64)| if accepting > 0.0 { lacking / accepting } else { 0.0 };
        let rest = sums.get(&None).copied().map_or(0.0, fraction);
        Self { rest, domains: sums.into_iter().filter_map(|(domain, sum)| Some((domain?, fraction(sum)))).collect() }
    }

    fn on(&self, domain: DomainIx) -> f64 {
        self.domains.get(&domain).copied().unwrap_or(self.rest)
    }
}
