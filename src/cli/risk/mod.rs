//! `copyset risk`.

pub(super) mod figures;
pub(super) mod file;
pub(super) mod holdings;
mod report;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use rand::SeedableRng;

use super::output::{self, Api};
use super::plot::{Axis, Chart, Series};
use super::{Exit, Globals, pool, words};
use crate::layout::Rng;
use crate::proto::{Erasure, GetRiskRequest, GetRiskResponse, ListPoolsRequest};
use crate::risk::{self, CurvePoint};
use file::PlacementFile;

/// The longest that the daemon searches.
const MAX_LIVE_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The pool to judge
    #[arg(long, default_value = "default", conflicts_with = "placement")]
    pool: String,
    /// Judge a file instead, without a daemon: CSV, or what the tools of Ceph, Kafka, Elasticsearch or HDFS print
    #[arg(long, value_name = "FILE")]
    placement: Option<PathBuf>,
    /// The file's nodes with their labels and availabilities, as for `node add`
    #[arg(long, value_name = "FILE", requires = "placement")]
    inventory: Option<PathBuf>,
    /// The label that names a node's failure domain [default: the pool's outermost, or for an inventory zone]
    #[arg(long, value_name = "LABEL")]
    failure_domain: Option<String>,
    /// Nodes that fail together [default: a Combo pool's projection, or 1% and at least the replicas]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u32).range(1..))]
    failures: Option<u32>,
    /// Failed replicas that disable an object [default: a Combo pool's figure, M+1 shards, or all]
    #[arg(long, value_name = "S", value_parser = clap::value_parser!(u32).range(1..))]
    fatal: Option<u32>,
    /// The file's objects are stripes of this erasure code, such as 8+3
    #[arg(long, value_name = "K+M", value_parser = words::erasure, requires = "placement")]
    erasure: Option<Erasure>,
    /// Whole failure domains that fail together [default: 1]
    #[arg(long, value_name = "D", value_parser = clap::value_parser!(u32).range(1..))]
    domain_failures: Option<u32>,
    /// Also judge the failure of exactly these nodes
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    if_down: Vec<String>,
    /// How long to search. More time narrows the answers
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = time_limit)]
    time_limit: Duration,
    /// Draw the chance of a loss against the number of failures, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    if args.placement.is_some() && args.failure_domain.is_some() && args.inventory.is_none() {
        return Err(Exit::Usage.because("--failure-domain needs the nodes' labels: give --inventory"));
    }
    let request = args.request();
    let spinner = output::spinner("Measuring");
    let (title, (risk, curve)) = match &args.placement {
        Some(path) => {
            let file =
                PlacementFile::read(path, args.inventory.as_deref(), args.failure_domain.as_deref(), args.erasure)?;
            (path.display().to_string(), judge_file(&args, &file, &request)?)
        }
        None => (format!("Pool {}", args.pool), judge_pool(&args, request, globals)?),
    };
    drop(spinner);
    if args.domain_failures.is_some() && risk.domains.is_none() {
        let remedy = "label the nodes, and for a file give --inventory";
        return Err(
            Exit::Usage.because(format!("--domain-failures needs failure domains and there are none: {remedy}"))
        );
    }
    if globals.json {
        output::json(&Api(&risk))?;
    } else {
        let erasure = match args.placement {
            Some(_) => args.erasure,
            None => {
                pool::find(globals.call(ListPoolsRequest {})?.pools, &args.pool)?.spec.and_then(|spec| spec.erasure)
            }
        };
        report::print(&title, if erasure.is_some() { "shard" } else { "replica" }, &risk);
    }
    args.plot.map_or(Ok(()), |path| chart(&title, &curve).save(&path))
}

impl Args {
    fn request(&self) -> GetRiskRequest {
        let names = self.if_down.iter().map(|name| name.trim()).filter(|name| !name.is_empty());
        GetRiskRequest {
            pool: self.pool.clone(),
            failed_nodes: self.failures.unwrap_or(0),
            fatal_replicas: self.fatal.or(self.erasure.map(|code| code.parity_shards + 1)).unwrap_or(0),
            if_down: names.map(str::to_owned).collect(),
            failed_domains: self.domain_failures.unwrap_or(0),
            domain_label: self.failure_domain.clone().unwrap_or_default(),
            time_limit_ms: self.time_limit.as_millis().try_into().unwrap_or(u32::MAX),
        }
    }
}

/// The measures, and the curve if it is to be plotted.
type Judgement = (GetRiskResponse, Vec<CurvePoint>);

fn judge_file(args: &Args, file: &PlacementFile, request: &GetRiskRequest) -> anyhow::Result<Judgement> {
    let rng = &mut Rng::seed_from_u64(0);
    let mut risk = risk::assess(&file.subject, request, &clock(args.time_limit), rng).map_err(|error| {
        let exit = if matches!(error, risk::Error::UnknownNode(_)) { Exit::NotFound } else { Exit::Usage };
        exit.because(error.to_string())
    })?;
    risk.warnings.clone_from(&file.warnings);
    let fatal = risk.fatal_replicas as usize;
    if let Some(given) = &mut risk.if_down {
        given.examples = file.disabled_objects(&given.nodes, fatal)?;
    }
    let curve = args.plot.as_ref().map(|_| risk::loss_curve(&file.subject, fatal, &clock(args.time_limit), rng));
    Ok((risk, curve.unwrap_or_default()))
}

fn judge_pool(args: &Args, request: GetRiskRequest, globals: &Globals) -> anyhow::Result<Judgement> {
    if args.time_limit > MAX_LIVE_TIME {
        return Err(Exit::Usage.because("the daemon searches for 60s at most: lower --time-limit"));
    }
    let risk = globals.call(request.clone())?;
    let counts = args.plot.as_ref().map(|_| risk::curve_failures(risk.nodes as usize, risk.fatal_replicas as usize));
    let point = |failed_nodes: usize| {
        let time_limit_ms = request.time_limit_ms.div_ceil(4);
        let request = GetRiskRequest { failed_nodes: failed_nodes as u32, time_limit_ms, ..request.clone() };
        let answer = globals.call(request)?;
        Ok(CurvePoint { failed_nodes, ours: answer.loss_probability, random: answer.random_loss_probability })
    };
    Ok((risk, counts.into_iter().flatten().map(point).collect::<anyhow::Result<_>>()?))
}

fn chart(title: &str, curve: &[CurvePoint]) -> Chart {
    let line =
        |chance: fn(&CurvePoint) -> f64| curve.iter().map(move |point| (point.failed_nodes as f64, chance(point)));
    Chart {
        title: "The chance that random failures disable any object".into(),
        x: Axis::linear("Nodes that fail together"),
        y: Axis::log("Probability"),
        series: vec![Series::new(title, line(|point| point.ours)), Series::new("Random", line(|point| point.random))],
    }
}

pub(super) fn time_limit(text: &str) -> Result<Duration, String> {
    let limit = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if limit < Duration::from_millis(1) { Err("give at least 1ms".into()) } else { Ok(limit) }
}

/// Gives the fraction of a time limit, counted from now, that is used.
pub(super) fn clock(limit: Duration) -> impl Fn() -> f64 {
    let start = Instant::now();
    move || start.elapsed().div_duration_f64(limit)
}
