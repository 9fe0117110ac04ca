//! `copyset advise`.

mod problem;
mod report;
mod script;

use std::path::PathBuf;

use clap::value_parser;
use itertools::Itertools;

use self::problem::Rules;
use self::{problem::Case, report::Report, script::Format};
use super::{Exit, Globals, files, output, words};
use crate::study::advice::Advice;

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
