//! The flags that set a pool's policy.

use clap::{ValueEnum, value_parser};
use itertools::Itertools;

use crate::{
    cli::{Exit, words},
    cluster,
    proto::{
        self, ComboStrategy, ElasticStrategy, Erasure, PartitionStrategy, PoolSpec, RandomStrategy, TuningAlgorithm,
        pool_spec,
    },
};

const DEFAULT_REPLICAS: u32 = 3;

#[derive(Debug, clap::Args)]
pub struct Policy {
    /// How copysets are formed [default: elastic, or what the other flags imply]
    #[arg(long)]
    strategy: Option<Strategy>,
    /// Replicas of each object [default: 3]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    replicas: Option<u32>,
    /// Store each object as K data and M parity shards, such as 8+3. The flags that count replicas then count shards
    #[arg(long, value_name = "K+M", value_parser = words::erasure, conflicts_with = "replicas")]
    erasure: Option<Erasure>,
    /// No two replicas of an object share a value of this label [default: zone]
    #[arg(long, value_name = "LABEL")]
    failure_domain: Option<String>,
    /// Have no such rule
    #[arg(long, conflicts_with = "failure_domain")]
    no_failure_domain: bool,
    /// The most replicas of an object that share a value of each label, such as zone=2,host=1. It replaces the
    /// failure domain, unless --failure-domain is given too
    #[arg(long, value_name = "LABEL=REPLICAS", value_delimiter = ',', value_parser = limit, conflicts_with = "no_failure_domain")]
    at_most: Vec<(String, u32)>,
    /// While too few domains take data, place new objects with this few replicas and complete them later.
    /// 0 refuses them [default: 0]
    #[arg(long, value_name = "REPLICAS")]
    min_replicas: Option<u32>,
    /// Keep the nodes that lack a failure domain's label out of the pool
    #[arg(long, conflicts_with = "no_failure_domain")]
    strict_domains: bool,
    /// Take each such node as a domain of its own [default]
    #[arg(long, conflicts_with = "strict_domains")]
    no_strict_domains: bool,
    /// Use only the nodes that have all of these labels
    #[arg(long, value_name = "KEY=VALUE", value_delimiter = ',', value_parser = words::label)]
    node_selector: Vec<(String, String)>,
    /// Use every node
    #[arg(long, conflicts_with = "node_selector")]
    no_node_selector: bool,
    /// Live replicas that maintenance must leave an object [default: a majority, K+1 shards, or what --fatal implies]
    #[arg(long, value_name = "REPLICAS")]
    quorum: Option<u32>,
    /// Where objects that share an affinity key go [default: concentrate]
    #[arg(long)]
    affinity: Option<Affinity>,

    /// How far a node's load may be from its share [default: 5%]
    #[arg(long, value_name = "PERCENT", value_parser = words::percentage, help_heading = "Balance")]
    tolerance: Option<f64>,
    /// Node sets that may hold data beyond the layout's copysets, which saves copies and time in repairs. `auto` is a
    /// tenth more, and at least enough for two repairs [default: auto]
    #[arg(long, value_name = "SETS", value_parser = slack, help_heading = "Balance")]
    slack: Option<Slack>,

    /// Distinct peers that share each node's data [default: 10, or the peers of five stripes]
    #[arg(long, value_name = "PEERS", value_parser = value_parser!(u32).range(1..), help_heading = "Elastic pools")]
    scatter_width: Option<u32>,

    /// Objects to plan for (b)
    #[arg(long, help_heading = "Combo pools")]
    objects: Option<u64>,
    /// Simultaneous node failures to plan for (k)
    #[arg(long, help_heading = "Combo pools")]
    failures: Option<u32>,
    /// Failed replicas that disable an object (s) [default: all of them]
    #[arg(long, value_name = "REPLICAS", help_heading = "Combo pools")]
    fatal: Option<u32>,

    /// Background swaps that even out availability on unequal nodes [default: off]
    #[arg(long, value_name = "ALGORITHM", help_heading = "Tuning")]
    tuning: Option<Tuning>,
    /// Replicas that swaps may copy in an hour [default: 1000]
    #[arg(long, value_name = "REPLICAS", value_parser = value_parser!(u32).range(1..), help_heading = "Tuning")]
    tuning_moves_per_hour: Option<u32>,
    /// The least that a swap must gain [default: 0.1]
    #[arg(long, value_name = "NINES", value_parser = words::positive, help_heading = "Tuning")]
    tuning_min_gain: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Strategy {
    /// Few copysets under churn, so that correlated failures rarely lose anything
    Elastic,
    /// Bounded overlap, so that the worst choice of failed nodes disables few objects
    Combo,
    /// Disjoint copysets, for operations that need all of their objects
    Partition,
    /// Load-balanced random copysets, for operations that can do without many of their objects
    Random,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Affinity {
    Concentrate,
    Spread,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Tuning {
    Off,
    MinMax,
    MinRand,
    RandRand,
}

/// `None` leaves it to the daemon.
#[derive(Clone, Copy, Debug)]
struct Slack(Option<u32>);

fn slack(text: &str) -> Result<Slack, &'static str> {
    if text == "auto" {
        Ok(Slack(None))
    } else {
        text.parse().map(|sets| Slack(Some(sets))).or(Err("write a number of node sets, or auto"))
    }
}

pub fn limit(text: &str) -> Result<(String, u32), &'static str> {
    let limit = words::label(text)
        .ok()
        .and_then(|(label, limit)| Some((label, limit.parse().ok().filter(|&limit| limit > 0)?)));
    limit.ok_or("write a label and a number of replicas, such as zone=2")
}

impl Policy {
    /// Lays the flags that were given over a policy.
    pub fn apply(&self, old: PoolSpec) -> anyhow::Result<PoolSpec> {
        let mut new = old.clone();
        new.replicas = self.replicas.unwrap_or(old.replicas);
        if self.replicas.is_some() || self.erasure.is_some() {
            new.erasure = self.erasure;
            new.replicas = self.erasure.map_or(new.replicas, |code| code.data_shards + code.parity_shards);
        }
        if let Some(label) = self.at_most.iter().map(|(label, _)| label).duplicates().next() {
            return Err(Exit::Usage.because(format!("--at-most has {label:?} twice: give each label one limit")));
        }
        // The flags give all of the rules together, so none is left over from before.
        if self.no_failure_domain || self.failure_domain.is_some() || !self.at_most.is_empty() {
            new.failure_domain = self.failure_domain.clone().unwrap_or_default();
            new.at_most = self.at_most.iter().cloned().collect();
        }
        new.min_replicas = self.min_replicas.unwrap_or(old.min_replicas);
        new.tolerance = self.tolerance.unwrap_or(old.tolerance);
        new.slack = self.slack.map_or(old.slack, |slack| slack.0);
        new.strict_domains =
            self.strict_domains || (old.strict_domains && !self.no_strict_domains && !self.no_failure_domain);
        if self.no_node_selector || !self.node_selector.is_empty() {
            new.node_selector = self.node_selector.iter().cloned().collect();
        }
        match self.affinity {
            Some(Affinity::Concentrate) => new.set_affinity(proto::Affinity::Concentrate),
            Some(Affinity::Spread) => new.set_affinity(proto::Affinity::Spread),
            None => {}
        }
        new.strategy = Some(self.strategy(&old)?);
        new.tuning = self.tuning(old.tuning)?;
        // The daemon fills defaults in. A quorum that was the default must follow the figures that it came from.
        new.quorum = self.quorum.unwrap_or(if old.quorum == default_quorum(&old) { 0 } else { old.quorum });
        Ok(new)
    }

    fn strategy(&self, old: &PoolSpec) -> anyhow::Result<pool_spec::Strategy> {
        use pool_spec::Strategy::{Combo, Elastic, Partition, Random};
        let combo_flags = self.objects.is_some() || self.failures.is_some() || self.fatal.is_some();
        let kind = self.strategy.unwrap_or(match old.strategy {
            None if combo_flags => Strategy::Combo,
            None | Some(Elastic(_)) => Strategy::Elastic,
            Some(Combo(_)) => Strategy::Combo,
            Some(Partition(_)) => Strategy::Partition,
            Some(Random(_)) => Strategy::Random,
        });
        if combo_flags && kind != Strategy::Combo {
            return Err(Exit::Usage.because("--objects, --failures and --fatal need --strategy combo"));
        }
        if self.scatter_width.is_some() && kind != Strategy::Elastic {
            return Err(Exit::Usage.because("--scatter-width needs --strategy elastic"));
        }
        Ok(match (kind, old.strategy) {
            (Strategy::Elastic, Some(Elastic(elastic))) if self.scatter_width.is_none() => {
                // A scatter width that was the default follows a new erasure code.
                let was_default = elastic.scatter_width == cluster::default_scatter_width(cluster::redundancy(old));
                let is_recoded = self.erasure.is_some() || (self.replicas.is_some() && old.erasure.is_some());
                Elastic(if was_default && is_recoded { ElasticStrategy::default() } else { elastic })
            }
            (Strategy::Elastic, _) => Elastic(ElasticStrategy { scatter_width: self.scatter_width.unwrap_or(0) }),
            (Strategy::Combo, Some(Combo(combo))) => {
                Combo(self.combo(Some(combo), cluster::redundancy(old).fatal() as u32)?)
            }
            (Strategy::Combo, _) => Combo(self.combo(None, 0)?),
            (Strategy::Partition, _) => Partition(PartitionStrategy {}),
            (Strategy::Random, _) => Random(RandomStrategy {}),
        })
    }

    fn combo(&self, old: Option<ComboStrategy>, old_fatal: u32) -> anyhow::Result<ComboStrategy> {
        let objects = self.objects.or(old.map(|old| old.projected_objects));
        let failures = self.failures.or(old.map(|old| old.projected_failures));
        let (projected_objects, projected_failures) = objects.zip(failures).ok_or_else(|| {
            Exit::Usage.because("a Combo pool needs --objects and --failures: try figures with `copyset plan`")
        })?;
        // If all replicas were fatal, they still are with another number of replicas.
        let fatal = self.fatal.or(old.map(|old| old.fatal_replicas).filter(|&fatal| fatal != old_fatal));
        Ok(ComboStrategy { fatal_replicas: fatal.unwrap_or(0), projected_objects, projected_failures })
    }

    fn tuning(&self, old: Option<proto::Tuning>) -> anyhow::Result<Option<proto::Tuning>> {
        let old = old.unwrap_or_default();
        let algorithm = match self.tuning {
            None => old.algorithm(),
            Some(Tuning::Off) => TuningAlgorithm::Unspecified,
            Some(Tuning::MinMax) => TuningAlgorithm::MinMax,
            Some(Tuning::MinRand) => TuningAlgorithm::MinRand,
            Some(Tuning::RandRand) => TuningAlgorithm::RandRand,
        };
        match (algorithm, self.tuning_moves_per_hour, self.tuning_min_gain) {
            (TuningAlgorithm::Unspecified, None, None) => Ok(None),
            (TuningAlgorithm::Unspecified, ..) => Err(Exit::Usage.because("tuning is off: turn it on with --tuning")),
            (_, moves, gain) => Ok(Some(proto::Tuning {
                algorithm: algorithm.into(),
                moves_per_hour: moves.unwrap_or(old.moves_per_hour),
                min_gain_nines: gain.unwrap_or(old.min_gain_nines),
            })),
        }
    }
}

pub fn default_quorum(spec: &PoolSpec) -> u32 {
    let replicas = if spec.replicas == 0 { DEFAULT_REPLICAS } else { spec.replicas };
    match spec.strategy {
        Some(pool_spec::Strategy::Combo(ComboStrategy { fatal_replicas: 0, .. })) => 1,
        Some(pool_spec::Strategy::Combo(combo)) => replicas.saturating_sub(combo.fatal_replicas) + 1,
        _ => spec.erasure.map_or(replicas / 2 + 1, cluster::default_shard_quorum),
    }
}
