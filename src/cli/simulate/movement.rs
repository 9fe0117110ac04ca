//! `copyset simulate movement`: what joins, drains and deaths of nodes cost, in copies and in time.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{ValueEnum, value_parser};
use itertools::Itertools;
use serde::Serialize;

use crate::cli::output::{self, Table, number, say};
use crate::cli::plot::{Axis, Chart, Series};
use crate::cli::{Exit, Globals, words};
use crate::layout::MAX_REPLICAS;
use crate::proto::{ElasticStrategy, Erasure, PartitionStrategy, PoolSpec, RandomStrategy, pool_spec::Strategy};
use crate::study::movement::{Error, Event, Outcome, Setup, Study, Trial};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How the pool is laid out
    #[arg(long, value_enum, default_value_t = Kind::Elastic)]
    strategy: Kind,
    /// Nodes of equal weight before each change
    #[arg(long, default_value_t = 999, value_parser = value_parser!(u32).range(2..=90_000))]
    nodes: u32,
    /// Failure domains, which take the nodes in turn
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=45_000))]
    zones: u32,
    /// Objects in the pool
    #[arg(long, default_value_t = 32_768, value_parser = value_parser!(u64).range(1..=10_000_000))]
    objects: u64,
    /// Replicas of each object
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=MAX_REPLICAS as i64))]
    replicas: u8,
    /// Stripes of K data and M parity shards in place of replicas, such as 8+3
    #[arg(long, value_name = "K+M", value_parser = words::erasure, conflicts_with = "replicas")]
    erasure: Option<Erasure>,
    /// The scatter width of an elastic pool [default: as for a pool]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1_000))]
    scatter_width: Option<u32>,
    /// Node sets that may hold data beyond the layout's copysets [default: as for a pool]
    #[arg(long, value_name = "SETS")]
    slack: Option<u32>,
    /// How far a node's load may be from its share [default: 5%]
    #[arg(long, value_name = "PERCENT", value_parser = words::percentage)]
    tolerance: Option<f64>,
    /// Try only these changes
    #[arg(long, value_name = "CHANGE,...", value_delimiter = ',')]
    only: Vec<Event>,
    /// Trials of a change of one node; a change of many gets a tenth as many, or one by one a fiftieth
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u32).range(1..=10_000))]
    trials: u32,
    /// Have each node die in turn, and try no other change
    #[arg(long, conflicts_with_all = ["only", "trials"])]
    every_death: bool,
    /// Fill the pool while it has this many nodes, and add the others one by one [default: all at once]
    #[arg(long, value_name = "NODES")]
    grow_from: Option<u32>,
    /// The same seed gives the same figures
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Write the starting placement as CSV, which `copyset risk --placement` reads
    #[arg(long, value_name = "FILE")]
    save_placement: Option<PathBuf>,
    /// Draw the spread of the trials as an SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Elastic,
    Partition,
    Random,
}

#[derive(Serialize)]
struct Report {
    strategy: Kind,
    nodes: u32,
    zones: u32,
    objects: u64,
    replicas: u32,
    /// Those that hold data before any change.
    node_sets: usize,
    events: Vec<Outcome>,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let Args { strategy, nodes, zones, objects, trials, seed, .. } = args;
    let replicas = args.pool().replicas;
    let spinner = output::spinner("Filling the pool");
    let setup = Setup { pool: args.pool(), nodes, zones, objects, trials, seed };
    let study = Study::grown(setup, args.grow_from.unwrap_or(nodes));
    let study = study.map_err(|error| Exit::Usage.because(error.to_string()))?;
    drop(spinner);
    if let Some(path) = &args.save_placement {
        save_placement(&study, path).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let events = measure(&study, &args)?;
    let report = Report { strategy, nodes, zones, objects, replicas, node_sets: study.node_sets(), events };
    if globals.json {
        output::json(&report)?;
    } else {
        print(&report);
    }
    args.plot.map_or(Ok(()), |path| chart(&report.events).save(&path))
}

fn measure(study: &Study, args: &Args) -> Result<Vec<Outcome>, Error> {
    if args.every_death {
        let progress = output::progress("Trying each node's death", args.nodes.into());
        return Ok(vec![study.measure_every_death(&|| progress.inc(1))?]);
    }
    let events = if args.only.is_empty() { Event::value_variants() } else { &args.only };
    let progress = output::progress("Trying changes", events.iter().map(|&event| u64::from(study.trials(event))).sum());
    events.iter().map(|&event| study.measure(event, &|| progress.inc(1))).collect()
}

impl Args {
    fn pool(&self) -> PoolSpec {
        let strategy = match self.strategy {
            Kind::Elastic => Strategy::Elastic(ElasticStrategy { scatter_width: self.scatter_width.unwrap_or(0) }),
            Kind::Partition => Strategy::Partition(PartitionStrategy {}),
            Kind::Random => Strategy::Random(RandomStrategy {}),
        };
        PoolSpec {
            replicas: self.erasure.map_or(self.replicas.into(), |code| code.data_shards + code.parity_shards),
            erasure: self.erasure,
            failure_domain: "zone".into(),
            slack: self.slack,
            tolerance: self.tolerance.unwrap_or(0.0),
            strategy: Some(strategy),
            ..PoolSpec::default()
        }
    }
}

fn save_placement(study: &Study, path: &Path) -> anyhow::Result<()> {
    let mut file = csv::Writer::from_path(path)?;
    for placement in study.placements()? {
        file.write_record([placement.object.clone()].into_iter().chain(words::positions(&placement)))?;
    }
    Ok(file.flush()?)
}

fn describe(event: Event) -> &'static str {
    match event {
        Event::OneJoins => "one node joins",
        Event::OneLeaves => "one node leaves",
        Event::TenthJoins => "a tenth join",
        Event::TenthLeaves => "a random tenth leave",
        Event::LastTenthLeaves => "the last tenth leave",
        Event::OneDies => "one node dies",
        Event::OneIsReplaced => "a dead node is replaced",
        Event::TenthLeavesOneByOne => "a tenth leave one by one",
    }
}

fn print(Report { events, node_sets, .. }: &Report) {
    say!("Replicas copied, over the least possible:");
    let mut table =
        Table::new(["CHANGE", ">TRIALS", ">REPAIR", ">REBALANCE", ">TOTAL", ">NODE SETS", ">LOAD/SHARE AFTER"]);
    for outcome in events {
        let most_sets = outcome.trials.iter().map(|trial| trial.node_sets).max().unwrap_or(0);
        table.row([
            describe(outcome.event).to_owned(),
            outcome.trials.len().to_string(),
            format!("{:.2}", outcome.repair_ratio),
            format!("{:.2}", outcome.ratio - outcome.repair_ratio),
            format!("{:.2}", outcome.ratio),
            format!("{:+.1}%", 100.0 * (most_sets as f64 / *node_sets as f64 - 1.0)),
            format!("{:.1}% to {:.1}%", outcome.least_load * 100.0, outcome.most_load * 100.0),
        ]);
    }
    table.print();
    say!(
        "\n{} node sets hold data at the start. The column gives the most that any trial added.",
        number(*node_sets as u64)
    );
    if let Some(deaths) = events.iter().find(|outcome| outcome.event == Event::OneDies) {
        print_rounds(&deaths.trials);
    }
}

fn print_rounds(deaths: &[Trial]) {
    let deaths = deaths.iter().sorted_by_key(|trial| trial.repair_rounds).collect_vec();
    let [quickest, median, slowest] = [0, deaths.len() / 2, deaths.len() - 1].map(|rank| deaths[rank]);
    say!(
        "A dead node's objects are whole after {} to {} rounds. In a round each node sends one replica or shard and receives one.",
        quickest.repair_rounds,
        slowest.repair_rounds
    );
    say!("The median is {}, and node {} takes longest.", median.repair_rounds, slowest.nodes[0]);
}

fn chart(events: &[Outcome]) -> Chart {
    let series = events.iter().map(|outcome| {
        let mut ratios: Vec<_> =
            outcome.trials.iter().map(|trial| trial.copied as f64 / trial.least_possible).collect();
        ratios.sort_by(f64::total_cmp);
        let percentile = |rank: usize| 100.0 * (rank as f64 + 0.5) / ratios.len() as f64;
        Series::new(describe(outcome.event), ratios.iter().enumerate().map(|(rank, &ratio)| (percentile(rank), ratio)))
    });
    Chart {
        title: "Replicas copied after a change of nodes".into(),
        x: Axis::linear("Trials (percentile)"),
        y: Axis::linear("Copied / least possible"),
        series: series.collect(),
    }
}
