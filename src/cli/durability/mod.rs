//! `copyset durability`.

mod hardware;
mod report;

use std::{path::PathBuf, time::Duration};

use clap::value_parser;
use rand::SeedableRng;

pub use self::hardware::Hardware;
use self::report::Report;
use super::{
    Exit, Globals, output, pool,
    risk::{clock, file::PlacementFile},
    words,
};
use crate::{
    cluster,
    layout::{MAX_REPLICAS, Rng},
    model::Redundancy,
    proto::{
        ElasticStrategy, Erasure, GetRiskRequest, GetRiskResponse, ListPoolsRequest, PoolSpec, pool_spec::Strategy,
    },
    risk::{self, durability::Shape},
    study::{cascades, movement},
};

/// Without `--objects`, a node holds this many replicas or shards: Ceph's advice for its placement groups.
const OBJECTS_OF_A_NODE: u64 = 100;
const TIME_LIMIT: Duration = Duration::from_secs(1);
const SIZES: &str = "Without a placement";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The pool to judge
    #[arg(long, default_value = "default", conflicts_with_all = ["placement", "nodes", "erasure"])]
    pool: String,
    /// Judge a file instead, without a daemon, as `risk` reads it
    #[arg(long, value_name = "FILE", conflicts_with = "nodes")]
    placement: Option<PathBuf>,
    /// The file's nodes with their labels, as for `node add`
    #[arg(long, value_name = "FILE", requires = "placement")]
    inventory: Option<PathBuf>,
    /// The label that names a node's failure domain [default: zone]
    #[arg(long, value_name = "LABEL", requires = "inventory")]
    failure_domain: Option<String>,
    /// The objects are stripes of K data and M parity shards, such as 8+3
    #[arg(long, value_name = "K+M", value_parser = words::erasure)]
    erasure: Option<Erasure>,
    /// From a node's failure to the start of its repair
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = humantime::parse_duration)]
    out_after: Duration,
    /// Draw the yearly chance of a loss against the scatter width, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    hardware: Hardware,

    /// Judge an elastic pool of so many nodes, without a daemon
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000), help_heading = SIZES)]
    nodes: Option<u32>,
    /// Its failure domains [default: one for each node]
    #[arg(long, requires = "nodes", value_parser = value_parser!(u32).range(1..), help_heading = SIZES)]
    zones: Option<u32>,
    /// Replicas of each object [default: 3]
    #[arg(long, requires = "nodes", conflicts_with = "erasure", help_heading = SIZES)]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_REPLICAS as i64))]
    replicas: Option<u32>,
    /// Its objects [default: 100 replicas or shards for each node]
    #[arg(long, requires = "nodes", value_parser = value_parser!(u64).range(1..), help_heading = SIZES)]
    objects: Option<u64>,
    /// Its scatter width [default: as for a pool]
    #[arg(long, value_name = "PEERS", requires = "nodes", help_heading = SIZES)]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000))]
    scatter_width: Option<u32>,
    /// Check the model instead: play so many failures through the daemon's own repairs, while other nodes fail often
    #[arg(long, value_name = "TRIALS", requires_all = ["nodes", "zones"], conflicts_with = "plot", help_heading = SIZES)]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    simulate: Option<u32>,
}

/// What is to be judged.
struct Subject {
    title: String,
    shape: Shape,
    /// What the objects' sizes amount to on each node, if they have sizes.
    node_bytes: Option<f64>,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    if let Some((trials, nodes)) = args.simulate.zip(args.nodes) {
        return simulate(&args, nodes, trials, globals);
    }
    let assumptions = args.hardware.assumptions(args.out_after).ok_or_else(|| {
        Exit::Usage.because("say how nodes repair and fail, such as: --repair-bandwidth 100MB --failure-rate 2%")
    })?;
    let subject = match (&args.placement, args.nodes) {
        (Some(path), _) => of_file(&args, path)?,
        (None, Some(nodes)) => of_sizes(&args, nodes)?,
        (None, None) if args.erasure.is_some() => {
            return Err(Exit::Usage.because("--erasure needs --nodes or --placement"));
        }
        (None, None) => of_pool(&args.pool, globals)?,
    };
    let node_bytes = args.hardware.node_bytes.or(subject.node_bytes).ok_or_else(|| {
        Exit::Usage.because("the objects have no sizes: say what each node stores, such as --node-bytes 8TB")
    })?;
    let report = Report::new(&subject.shape, node_bytes, assumptions);
    if globals.json {
        output::json(&report)?;
    } else {
        report.print(&subject.title, subject.shape.redundancy);
    }
    args.plot.map_or(Ok(()), |path| report.chart().save(&path))
}

fn of_pool(name: &str, globals: &Globals) -> anyhow::Result<Subject> {
    let pool = pool::find(globals.call(ListPoolsRequest {})?.pools, name)?;
    let redundancy = cluster::redundancy(&pool.spec.unwrap_or_default());
    let request =
        GetRiskRequest { pool: name.to_owned(), time_limit_ms: TIME_LIMIT.as_millis() as u32, ..Default::default() };
    measured(format!("Pool {name}"), &globals.call(request)?, redundancy, (pool.bytes > 0).then_some(pool.bytes as f64))
}

fn of_file(args: &Args, path: &std::path::Path) -> anyhow::Result<Subject> {
    let file = PlacementFile::read(path, args.inventory.as_deref(), args.failure_domain.as_deref(), args.erasure)?;
    let spec =
        PoolSpec { replicas: file.subject.usual_replicas().max(1) as u32, erasure: args.erasure, ..Default::default() };
    let redundancy = cluster::redundancy(&spec);
    let request =
        GetRiskRequest { fatal_replicas: args.erasure.map_or(0, |code| code.parity_shards + 1), ..Default::default() };
    let risk = risk::assess(&file.subject, &request, &clock(TIME_LIMIT), &mut Rng::seed_from_u64(0))?;
    let stored = risk.objects as f64 * redundancy.width() as f64 / redundancy.needed() as f64;
    measured(path.display().to_string(), &risk, redundancy, file.mean_size.map(|size| size * stored))
}

fn measured(
    title: String,
    risk: &GetRiskResponse,
    redundancy: Redundancy,
    bytes: Option<f64>,
) -> anyhow::Result<Subject> {
    let shape = Shape::measured(risk, redundancy).ok_or_else(|| {
        Exit::Refused.because("there is no whole object to judge: assign some, or describe the pool with --nodes")
    })?;
    Ok(Subject { title, node_bytes: bytes.map(|bytes| bytes / risk.sharing_sets[0]), shape })
}

impl Args {
    /// The pool that `--nodes` describes, its scatter width and its objects.
    fn sizes(&self, nodes: u32) -> (PoolSpec, u32, u64) {
        let replicas = self.erasure.map_or(self.replicas.unwrap_or(3), |code| code.data_shards + code.parity_shards);
        let mut pool =
            PoolSpec { replicas, erasure: self.erasure, failure_domain: "zone".into(), ..Default::default() };
        let scatter_width = self.scatter_width.unwrap_or(cluster::default_scatter_width(cluster::redundancy(&pool)));
        pool.strategy = Some(Strategy::Elastic(ElasticStrategy { scatter_width }));
        let objects = self.objects.unwrap_or(u64::from(nodes) * OBJECTS_OF_A_NODE / u64::from(replicas));
        (pool, scatter_width, objects)
    }
}

fn of_sizes(args: &Args, nodes: u32) -> anyhow::Result<Subject> {
    let (pool, scatter_width, objects) = args.sizes(nodes);
    let redundancy = cluster::redundancy(&pool);
    if nodes < pool.replicas {
        return Err(Exit::Usage.because(format!("each object needs {} nodes: raise --nodes", pool.replicas)));
    }
    let shape = Shape::new(nodes as usize, args.zones.unwrap_or(nodes) as usize, redundancy, objects);
    let title = format!("An elastic pool at scatter width {scatter_width}");
    Ok(Subject { title, shape: shape.elastic(scatter_width as usize), node_bytes: None })
}

fn simulate(args: &Args, nodes: u32, trials: u32, globals: &Globals) -> anyhow::Result<()> {
    let (pool, _, objects) = args.sizes(nodes);
    if pool.replicas < 2 || objects > 10_000_000 {
        return Err(Exit::Usage.because("--simulate needs at least 2 replicas, and at most 10,000,000 objects"));
    }
    let setup = movement::Setup { pool, nodes, zones: args.zones.unwrap_or(nodes), objects, trials, seed: 1 };
    let study = movement::Study::new(setup).map_err(|error| Exit::Usage.because(error.to_string()))?;
    let progress = output::progress("Playing failures", trials.into());
    let comparison = cascades::compare(&study, &|| progress.inc(1))?;
    drop(progress);
    if globals.json {
        return output::json(&comparison);
    }
    report::print_comparison(&comparison);
    Ok(())
}
