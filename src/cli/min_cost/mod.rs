//! `copyset min-cost`.

mod flags;
mod report;
mod scenario;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::{Globals, output};
use crate::study::min_cost::{self, Consistency, Costs, Effort, Goal, Millis, Problem};
use flags::Level;
use report::Report;

const GOAL: &str = "Goal";
const CONSISTENCY: &str = "Consistency";
const COSTS: &str = "Costs";
const SEARCH: &str = "Search";

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("goal").required(true).args(["availability", "budget"]))]
#[command(after_help = "Without files, both loads are generated. Try: copyset min-cost --availability 99.9%")]
pub struct Args {
    /// Find the least cost of accepting this share of the accesses, such as 99.9%
    #[arg(long, value_name = "SHARE", value_parser = flags::share, help_heading = GOAL)]
    availability: Option<f64>,
    /// Find the best availability at this cost
    #[arg(long, value_name = "COST", value_parser = flags::amount, help_heading = GOAL)]
    budget: Option<f64>,

    /// What a replica must have seen to accept an access [default: none]
    #[arg(long, value_name = "LEVEL", ignore_case = true, help_heading = CONSISTENCY)]
    #[arg(conflicts_with_all = ["order_error", "numerical_error", "staleness"])]
    consistency: Option<Level>,
    /// The most writes that it may have applied out of order
    #[arg(long, value_name = "WRITES", help_heading = CONSISTENCY)]
    order_error: Option<u64>,
    /// The most writes that it may be missing
    #[arg(long, value_name = "WRITES", help_heading = CONSISTENCY)]
    numerical_error: Option<u64>,
    /// How old a write that it is missing may be, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = flags::duration, help_heading = CONSISTENCY)]
    staleness: Option<Millis>,

    /// Of keeping one replica for one minute
    #[arg(long, value_name = "COST", default_value_t = 1.0, value_parser = flags::cost, help_heading = COSTS)]
    usage_cost: f64,
    /// Of creating a replica
    #[arg(long, value_name = "COST", default_value_t = 5.0, value_parser = flags::cost, help_heading = COSTS)]
    creation_cost: f64,
    /// Of tearing a replica down
    #[arg(long, value_name = "COST", default_value_t = 0.0, value_parser = flags::cost, help_heading = COSTS)]
    teardown_cost: f64,

    #[command(flatten)]
    sources: scenario::Sources,

    /// While clients are apart, decide anew this often
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = flags::period, help_heading = SEARCH)]
    interval: Millis,
    /// Stop once the cost is proved to be this close to the least
    #[arg(long, value_name = "SHARE", default_value = "3%", value_parser = flags::share, help_heading = SEARCH)]
    gap: f64,
    /// Stop after this long, with the bounds that are proved by then
    #[arg(long, value_name = "DURATION", default_value = "50s", value_parser = flags::period, help_heading = SEARCH)]
    time_limit: Millis,

    /// Write the whole schedule as CSV, a row for each replica
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    schedule: Option<PathBuf>,
    /// Draw the cost of every availability as SVG
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    plot: Option<PathBuf>,
}

impl Args {
    fn consistency(&self) -> Consistency {
        let Self { order_error, numerical_error, staleness, .. } = *self;
        self.consistency.map_or(Consistency { order_error, numerical_error, staleness }, Level::bounds)
    }

    fn goal(&self) -> Goal {
        self.budget.map_or(Goal::Availability(self.availability.unwrap_or(1.0)), Goal::Budget)
    }
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let scenario = args.sources.load(globals)?;
    let problem = Problem {
        faultload: &scenario.faultload,
        workload: &scenario.workload,
        costs: Costs { usage: args.usage_cost, creation: args.creation_cost, teardown: args.teardown_cost },
        consistency: args.consistency(),
        goal: args.goal(),
        interval: args.interval,
    };
    let answer = solve(&problem, &args).or_else(|error| report::refuse(&error, globals.json))?;
    let report = Report::new(&scenario, &answer);
    if globals.json {
        output::json(&report)?;
    } else {
        report.print(&problem);
    }
    args.schedule.as_deref().map_or(Ok(()), |path| report.save_schedule(path))?;
    args.plot.as_deref().map_or(Ok(()), |path| report.chart(problem.consistency).save(path))
}

fn solve(problem: &Problem<'_>, args: &Args) -> Result<min_cost::Answer, min_cost::Error> {
    let (started, limit) = (Instant::now(), Duration::from_millis(args.time_limit));
    let bar = output::progress("Solving sub-faultloads", 1);
    let progress = |done: usize, all: usize| {
        bar.set_length(all as u64);
        bar.set_position(done as u64);
    };
    let time_left = || limit.saturating_sub(started.elapsed());
    min_cost::solve(
        problem,
        Effort { gap: args.gap, curve: args.plot.is_some(), time_left: &time_left, progress: &progress },
    )
}
