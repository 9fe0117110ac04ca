//! `copyset advise`.

mod problem;
mod report;
mod script;

use std::path::PathBuf;

use clap::value_parser;
use itertools::Itertools;

use self::{problem::Case, report::Report, script::Format};
use super::{Exit, Globals, files, output, pool::policy, words};
use crate::{proto::Erasure, study::advice::Advice};

/// The table has a row for each such part of the data.
const ROW_STEP: f64 = 0.05;
/// A plan that leaves more of the risk than this is not worth its copies.
const WORTHWHILE: f64 = 0.9;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where the data is now, as `risk` reads it, or standard input with -
    #[arg(long, value_name = "FILE")]
    placement: PathBuf,
    /// The nodes with their labels and weights, as for `node add`
    #[arg(long, value_name = "FILE")]
    inventory: PathBuf,
    /// Copy at most this part of the stored bytes [default: as much as it takes]
    #[arg(long, value_name = "PERCENT", value_parser = part)]
    max_move: Option<f64>,
    /// Write the plan here, and the way back beside it
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write the way back here instead
    #[arg(long, value_name = "FILE", requires = "out")]
    undo: Option<PathBuf>,
    /// What to write [default: the commands of the store that the placement is from, or csv]
    #[arg(long, requires = "out")]
    format: Option<Format>,
    /// Draw the chance of a loss against the data moved, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Nodes that fail together [default: 1%, and at least the replicas]
    #[arg(long, value_name = "K", value_parser = value_parser!(u32).range(1..))]
    failures: Option<u32>,
    #[command(flatten)]
    rules: Rules,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The new placement")]
struct Rules {
    /// Distinct peers that share each node's data [default: 10, or the peers of five stripes]
    #[arg(long, value_name = "PEERS", value_parser = value_parser!(u32).range(1..=1_000))]
    scatter_width: Option<u32>,
    /// No two replicas of an object share a value of this label [default: every rule that the placement obeys now]
    #[arg(long, value_name = "LABEL")]
    failure_domain: Option<String>,
    /// The most replicas of an object that share a value of each label, such as zone=2,host=1
    #[arg(long, value_name = "LABEL=REPLICAS", value_delimiter = ',', value_parser = policy::limit)]
    at_most: Vec<(String, u32)>,
    /// Use only the nodes that have these labels [default: the class and root that all holders have]
    #[arg(long, value_name = "KEY=VALUE", value_delimiter = ',', value_parser = words::label)]
    node_selector: Vec<(String, String)>,
    /// The objects are stripes of this erasure code, such as 8+3
    #[arg(long, value_name = "K+M", value_parser = words::erasure)]
    erasure: Option<Erasure>,
}

fn part(text: &str) -> Result<f64, String> {
    if text.trim() == "100%" { Ok(1.0) } else { words::percentage(text) }
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let case = Case::new(files::placement(&args.placement)?, files::inventory(&args.inventory)?, &args.rules)?;
    let target = args.out.as_ref().map(|out| script::Target::new(out, args.undo.as_deref(), args.format, &case));
    let target = target.transpose()?;
    let (nodes, widest) = (case.problem.nodes.len(), case.problem.objects.iter().map(|item| item.holders.len()).max());
    let failures = args.failures.map_or((nodes / 100).max(widest.unwrap_or(1)), |failures| failures as usize);
    if failures > nodes {
        return Err(Exit::Usage.because(format!("there are only {nodes} nodes: lower --failures")));
    }

    let spinner = output::spinner("Fitting a layout to the data");
    let advice = Advice::new(&case.problem).map_err(|error| {
        Exit::Refused.because(format!("the nodes cannot meet the rules ({}): {error}", case.rules()))
    })?;
    let end = advice.point(f64::INFINITY, failures);
    let rows = (0..).map(|row| f64::from(row) * ROW_STEP).take_while(|&moved| moved < end.moved);
    let mut curve = rows.map(|moved| advice.point(moved, failures)).chain([end]).collect_vec();
    let chosen = match args.max_move {
        Some(most) => advice.point(most, failures),
        None if end.loss_probability > WORTHWHILE * curve[0].loss_probability => curve[0],
        None => end,
    };
    curve.push(chosen);
    curve.sort_by_key(|point| point.steps);
    curve.dedup_by_key(|point| point.steps);
    drop(spinner);

    let moves = advice.moves(&chosen).collect_vec();
    let target = target.filter(|_| !moves.is_empty());
    target.iter().try_for_each(|target| target.write(&case, &moves))?;
    let report = Report::new(&case, failures, curve, chosen, &moves, target);
    if globals.json {
        output::json(&report)?
    } else {
        report.print()
    }
    args.plot.map_or(Ok(()), |path| report.chart().save(&path))
}
