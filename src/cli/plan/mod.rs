//! `copyset plan`.

mod report;

use std::{
    ops::ControlFlow,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::Context;

use super::{Exit, Globals, output, risk::time_limit};
use crate::layout::Refusal;
use crate::study::plan::{MAX_PLACED, Placement, Plan, Question};
use report::{Comparison, Measured, Report};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Storage nodes, all of the same weight
    #[arg(long, value_name = "N")]
    nodes: usize,
    /// Replicas of each object, 1 to 5
    #[arg(long, value_name = "R", default_value_t = 3)]
    replicas: usize,
    /// Failed replicas that disable an object [default: all]
    #[arg(long, value_name = "S")]
    fatal: Option<usize>,
    /// Nodes that fail together
    #[arg(long, value_name = "K")]
    failures: usize,
    /// Objects to place
    #[arg(long, value_name = "B")]
    objects: u64,
    /// Split the nodes into this many failure domains: n0 into the first, n1 into the second, and so on
    #[arg(long, value_name = "D")]
    domains: Option<usize>,
    /// Also search for the worst failures, here and in a load-balanced random placement
    #[arg(long)]
    compare: bool,
    /// Write the placement as CSV, a row for each object: its name, then its nodes
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// The same seed gives the same placement
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Stop placing and measuring after this long, and report what is known by then [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = time_limit)]
    time_limit: Option<Duration>,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let Args { nodes, domains, replicas, failures, objects, seed, .. } = args;
    let fatal_replicas = args.fatal.unwrap_or(replicas);
    let question = Question { nodes, domains, replicas, fatal_replicas, failures, objects, seed };
    if objects > MAX_PLACED && (args.compare || args.csv.is_some()) {
        let limit = format!("--csv and --compare place at most {MAX_PLACED} objects, not {objects}");
        return Err(Exit::Usage.because(limit));
    }
    let started = Instant::now();
    let is_late = || args.time_limit.is_some_and(|limit| started.elapsed() >= limit);
    let spinner = output::spinner("Planning");
    let mut plan = Plan::new(question).map_err(refused)?;
    let mut report = Report::new(question, &mut plan);
    drop(spinner);
    if objects <= MAX_PLACED {
        report.placed = measure(&plan, &args, &is_late)?;
        report.out_of_time = is_late();
    }
    if globals.json {
        return output::json(&report);
    }
    report.print();
    Ok(())
}

/// `None` if time runs out before the objects are placed.
fn measure(plan: &Plan, args: &Args, is_late: &dyn Fn() -> bool) -> anyhow::Result<Option<Measured>> {
    let bar = output::progress("Placing", args.objects * (1 + u64::from(args.compare)));
    let placed = || {
        bar.inc(1);
        if is_late() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let Some(placement) = plan.place(&placed).map_err(refused)? else {
        anyhow::ensure!(
            args.csv.is_none(),
            "time ran out before all objects were placed, so no CSV was written; raise --time-limit"
        );
        return Ok(None);
    };
    let random = if args.compare { plan.place_at_random(&placed).map_err(refused)? } else { None };
    drop(bar);
    if let Some(path) = &args.csv {
        write_csv(path, &placement, args.replicas).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let _spinner = output::spinner("Measuring");
    let (proven_bound, (least_load, most_load)) = (placement.proven_bound(is_late), placement.load());
    let compare = |random: Placement| Comparison {
        combo: placement.worst_found(proven_bound, is_late),
        random: random.worst_found(u64::MAX, is_late),
    };
    Ok(Some(Measured { proven_bound, least_load, most_load, worst_found: random.map(compare) }))
}

fn write_csv(path: &Path, placement: &Placement, replicas: usize) -> csv::Result<()> {
    let mut writer = csv::Writer::from_path(path)?;
    writer.write_field("object")?;
    writer.write_record((1..=replicas).map(|replica| format!("node{replica}")))?;
    for (object, nodes) in placement.objects().enumerate() {
        writer.write_field(format!("o{object}"))?;
        writer.write_record(nodes.iter().map(|node| format!("n{}", node.0)))?;
    }
    Ok(writer.flush()?)
}

fn refused(refusal: Refusal) -> anyhow::Error {
    Exit::Usage.because(refusal.to_string())
}
