//! The limits on what callers declare, and the defaults that fill it in.

use std::collections::BTreeMap;

use super::error::{Error, quote};
use crate::{
    layout::{MAX_REPLICAS, Policy, Strategy},
    model::{MAX_WIDTH, Redundancy},
    proto::{self, Affinity, ElasticStrategy, Erasure, NodeSpec, PoolSpec, TuningAlgorithm, pool_spec},
};

pub const DEFAULT_POOL: &str = "default";
/// The failure domain of the pool that a new cluster has.
pub const DEFAULT_DOMAIN: &str = "zone";
pub const MAX_NODES: u32 = 100_000;
pub const MAX_POOLS: u32 = 1_000;
/// Objects in one request.
pub const MAX_BATCH: usize = 10_000;
/// Replicas in one report of an inventory. Each may change an object, and so many take a few milliseconds.
pub const MAX_FINDINGS: usize = 1_000;
/// A page or stream response stops growing here, which keeps it under 1 MiB.
pub const RESPONSE_BYTES: usize = 768 << 10;

const MAX_NAME: usize = 253;
const MAX_OBJECT: usize = 1_024;
const MAX_LABELS: usize = 64;
/// A Kubernetes label key at its longest.
const MAX_LABEL: usize = 317;
const MAX_SCATTER_WIDTH: u32 = 1_000;
const DEFAULT_SCATTER_WIDTH: u32 = 10;
/// The copysets that a node of an erasure-coded pool is in by default: as many as with three replicas.
const STRIPES_OF_A_NODE: u32 = 5;
const MAX_PROJECTED_OBJECTS: u64 = 1_000_000_000;
const MAX_RULES: usize = 8;
/// One exbibyte.
pub const MAX_SIZE: u64 = 1 << 60;
const TOLERANCES: std::ops::RangeInclusive<f64> = 0.001..=0.5;
pub const WEIGHTS: std::ops::RangeInclusive<f64> = 1e-6..=1e18;
const NINES: std::ops::RangeInclusive<f64> = 0.0..=12.0;

fn length(field: &'static str, text: &str, least: usize, most: usize) -> Result<(), Error> {
    if (least..=most).contains(&text.len()) {
        return Ok(());
    }
    Err(Error::invalid(field, format!("must be {least} to {most} bytes long, and is {}", text.len())))
}

fn within<T: PartialOrd + std::fmt::Debug>(
    field: &'static str,
    value: T,
    range: std::ops::RangeInclusive<T>,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(field, format!("must be from {:?} to {:?}, and is {value:?}", range.start(), range.end())))
}

fn or_default<T: Default + PartialEq>(value: &mut T, default: T) {
    if *value == T::default() {
        *value = default;
    }
}

pub fn object_name(name: &str) -> Result<(), Error> {
    length("object", name, 1, MAX_OBJECT)
}

pub fn affinity_key(key: &str) -> Result<(), Error> {
    length("affinity_key", key, 0, MAX_OBJECT)
}

pub fn node_id(id: &str) -> Result<(), Error> {
    length("node_id", id, 1, MAX_NAME)
}

pub fn storage_id(id: &str) -> Result<(), Error> {
    length("storage_id", id, 0, MAX_NAME)
}

pub fn cluster_id(id: &str) -> Result<(), Error> {
    length("cluster_id", id, 0, MAX_NAME)
}

/// Generations count microseconds, so a real one is far below this, and counting on from it cannot overflow.
pub fn generation(generation: u64) -> Result<(), Error> {
    within("generation", generation, 0..=1 << 60)
}

pub fn batch(field: &'static str, len: usize) -> Result<(), Error> {
    entries(field, len, MAX_BATCH)
}

pub fn entries(field: &'static str, len: usize, most: usize) -> Result<(), Error> {
    if len <= most {
        return Ok(());
    }
    Err(Error::invalid(field, format!("has {len} entries; send at most {most} in a call")))
}

fn labels(field: &'static str, labels: &BTreeMap<String, String>) -> Result<(), Error> {
    if labels.len() > MAX_LABELS {
        return Err(Error::invalid(field, format!("has {} entries; keep at most {MAX_LABELS}", labels.len())));
    }
    labels.iter().try_for_each(|(key, value)| {
        length("a label key", key, 1, MAX_LABEL)?;
        length("a label value", value, 0, MAX_LABEL)
    })
}

/// `None` for zero, which means that the size is not known.
pub fn size(bytes: u64) -> Result<Option<u64>, Error> {
    within("size_bytes", bytes, 0..=MAX_SIZE)?;
    Ok((bytes > 0).then_some(bytes))
}

/// Each label that limits a pool's replicas, with the most that may share a value of it.
pub fn limits(pool: &PoolSpec) -> impl Iterator<Item = (&str, usize)> {
    let domain = Some(pool.failure_domain.as_str()).filter(|label| !label.is_empty());
    let others = pool.at_most.iter().filter(move |(label, _)| Some(label.as_str()) != domain);
    domain.map(|label| (label, 1)).into_iter().chain(others.map(|(label, &limit)| (label.as_str(), limit as usize)))
}

/// Whether a pool's layout needs domains that its nodes' labels do not give by themselves.
pub fn has_nested_rules(pool: &PoolSpec) -> bool {
    limits(pool).enumerate().any(|(at, (_, limit))| at > 0 || limit > 1)
}

fn rules(pool: &PoolSpec) -> Result<(), Error> {
    within("the number of labels in at_most", pool.at_most.len(), 0..=MAX_RULES)?;
    for (label, &limit) in &pool.at_most {
        length("a label of at_most", label, 1, MAX_LABEL)?;
        within("a limit of at_most", limit, 1..=MAX_WIDTH as u32)?;
        if *label == pool.failure_domain && limit > 1 {
            let problem = format!(
                "allows {limit} replicas for each {}, and as the failure domain that allows 1; leave one out",
                quote(label)
            );
            return Err(Error::invalid("at_most", problem));
        }
    }
    if pool.strict_domains && limits(pool).next().is_none() {
        return Err(Error::invalid("strict_domains", "needs a failure domain; name its label"));
    }
    Ok(())
}

/// Whether a node has every label that a pool's selector asks for.
pub fn selects(pool: &PoolSpec, node: &NodeSpec) -> bool {
    pool.node_selector.iter().all(|(key, value)| node.labels.get(key) == Some(value))
}

/// Checks a node and fills in its defaults.
pub fn node(spec: &NodeSpec) -> Result<NodeSpec, Error> {
    length("a node id", &spec.id, 1, MAX_NAME)?;
    let mut spec = spec.clone();
    or_default(&mut spec.weight, 1.0);
    let checked = length("address", &spec.address, 0, MAX_OBJECT)
        .and_then(|()| labels("labels", &spec.labels))
        .and_then(|()| within("weight", spec.weight, WEIGHTS))
        .and_then(|()| within("availability_nines", spec.availability_nines, NINES));
    match checked {
        Err(Error::Invalid { field, problem }) => {
            Err(Error::invalid(field, format!("of node {} {problem}", quote(&spec.id))))
        }
        other => other.map(|()| spec),
    }
}

/// Checks a pool, fills in its defaults, and gives the policy of its layout.
pub fn pool(spec: &PoolSpec) -> Result<(PoolSpec, Policy), Error> {
    let mut spec = spec.clone();
    or_default(&mut spec.name, DEFAULT_POOL.to_owned());
    length("a pool name", &spec.name, 1, MAX_NAME)?;
    spec.replicas = width(&spec)?;
    let redundancy = redundancy(&spec);
    readable_count("quorum", spec.quorum, redundancy)?;
    length("failure_domain", &spec.failure_domain, 0, MAX_LABEL)?;
    rules(&spec)?;
    readable_count("min_replicas", spec.min_replicas, redundancy)?;
    if spec.tolerance != 0.0 {
        within("tolerance", spec.tolerance, TOLERANCES)?;
    }
    labels("node_selector", &spec.node_selector)?;
    Affinity::try_from(spec.affinity).map_err(|_| Error::invalid("affinity", "must be concentrate or spread"))?;
    spec.tuning = spec.tuning.map(tuning).transpose()?.flatten();
    let declared = spec.strategy.get_or_insert(pool_spec::Strategy::Elastic(ElasticStrategy::default()));
    let strategy = strategy(declared, redundancy)?;
    let policy = Policy { replicas: redundancy.width(), strategy, is_coded: redundancy.has_positions() };
    Ok((spec, policy))
}

/// The replicas or shards of a pool's objects.
fn width(spec: &PoolSpec) -> Result<u32, Error> {
    let Some(Erasure { data_shards, parity_shards }) = spec.erasure else {
        let replicas = if spec.replicas == 0 { 3 } else { spec.replicas };
        return within("replicas", replicas, 1..=MAX_REPLICAS as u32).map(|()| replicas);
    };
    let width = data_shards.saturating_add(parity_shards);
    if data_shards < 2 || parity_shards < 1 || width > MAX_WIDTH as u32 {
        let problem = format!(
            "must have at least 2 data shards, at least 1 parity shard and at most {MAX_WIDTH} in all, \
             and is {data_shards}+{parity_shards}"
        );
        return Err(Error::invalid("erasure", problem));
    }
    if ![0, width].contains(&spec.replicas) {
        let problem = format!("is {}, and the erasure code has {width} shards; leave it out", spec.replicas);
        return Err(Error::invalid("replicas", problem));
    }
    Ok(width)
}

/// Of a pool whose defaults are filled in.
pub fn redundancy(spec: &PoolSpec) -> Redundancy {
    spec.erasure.map_or(Redundancy::Replicas(spec.replicas as usize), |code| Redundancy::Erasure {
        data: code.data_shards as usize,
        parity: code.parity_shards as usize,
    })
}

/// A number of replicas or shards that is left to its default, or is enough to read an object.
fn readable_count(field: &'static str, count: u32, redundancy: Redundancy) -> Result<(), Error> {
    let least = if count == 0 || !redundancy.has_positions() { 0 } else { redundancy.needed() };
    within(field, count as usize, least..=redundancy.width())
}

/// What maintenance must leave a stripe unless its pool says otherwise: a shard to spare, if it has two.
pub fn default_shard_quorum(code: Erasure) -> u32 {
    code.data_shards + u32::from(code.parity_shards > 1)
}

pub fn default_scatter_width(redundancy: Redundancy) -> u32 {
    match redundancy {
        Redundancy::Replicas(_) => DEFAULT_SCATTER_WIDTH,
        Redundancy::Erasure { .. } => STRIPES_OF_A_NODE * (redundancy.width() as u32 - 1),
    }
}

fn strategy(declared: &mut pool_spec::Strategy, redundancy: Redundancy) -> Result<Strategy, Error> {
    Ok(match declared {
        pool_spec::Strategy::Elastic(elastic) => {
            or_default(&mut elastic.scatter_width, default_scatter_width(redundancy));
            within("scatter_width", elastic.scatter_width, 1..=MAX_SCATTER_WIDTH)?;
            Strategy::Elastic { scatter_width: elastic.scatter_width as usize }
        }
        pool_spec::Strategy::Combo(combo) => {
            or_default(&mut combo.fatal_replicas, redundancy.fatal() as u32);
            within("fatal_replicas", combo.fatal_replicas, 1..=redundancy.fatal() as u32)?;
            within("projected_objects", combo.projected_objects, 1..=MAX_PROJECTED_OBJECTS)?;
            within("projected_failures", combo.projected_failures, 1..=MAX_NODES)?;
            Strategy::Combo {
                fatal_replicas: combo.fatal_replicas as usize,
                objects: combo.projected_objects,
                failures: combo.projected_failures as usize,
            }
        }
        pool_spec::Strategy::Partition(_) => Strategy::Partition,
        pool_spec::Strategy::Random(_) => Strategy::Random,
    })
}

/// `None` for tuning that is turned off.
fn tuning(mut tuning: proto::Tuning) -> Result<Option<proto::Tuning>, Error> {
    let algorithm = TuningAlgorithm::try_from(tuning.algorithm)
        .map_err(|_| Error::invalid("tuning.algorithm", "must be MinMax, MinRand or RandRand"))?;
    or_default(&mut tuning.moves_per_hour, 1_000);
    or_default(&mut tuning.min_gain_nines, 0.1);
    within("tuning.min_gain_nines", tuning.min_gain_nines, NINES)?;
    Ok((algorithm != TuningAlgorithm::Unspecified).then_some(tuning))
}
