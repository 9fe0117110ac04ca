//! `copyset status`.

use itertools::Itertools;

use super::{
    Exit, Globals, moves,
    output::{self, Api, count, number, safe, say},
    pool, words,
};
use crate::proto::{GetStatusRequest, GetStatusResponse, NodeCounts, Problem, Severity};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Exit with 3 if there is a warning or anything worse
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let status = globals.call(GetStatusRequest {})?;
    if globals.json {
        output::json(&Api(&status))?;
    } else {
        print(&status);
    }
    match status.problems.iter().filter(|problem| problem.severity() >= Severity::Warning).count() {
        serious @ 1.. if args.check => {
            Err(Exit::Refused.because(format!("the cluster has {}", count(serious as u64, "problem"))))
        }
        _ => Ok(()),
    }
}

fn print(status: &GetStatusResponse) {
    say!(
        "Cluster  {}, revision {}, layout version {}",
        safe(&status.cluster_id),
        status.revision,
        status.layout_version
    );
    say!("Daemon   {}, version {}", safe(&status.leader), safe(&status.version));
    say!("Nodes    {}", nodes(&status.nodes.unwrap_or_default()));
    say!(
        "Moves    {} under way; {}",
        number(status.moves),
        moves::describe(&status.move_settings.clone().unwrap_or_default())
    );
    if let Some(seconds @ 1..) = status.pools.iter().map(|pool| pool.repair_seconds_left).max() {
        say!("Repair   about {} left", words::time_left(seconds));
    }
    if status.drain_seconds_left > 0 {
        say!("Drain    about {} left", words::time_left(status.drain_seconds_left));
    }
    say!();
    pool::print_table(&status.pools);
    say!();
    for problem in &status.problems {
        print_problem(problem);
    }
    moves::print_waiting(&status.waiting);
    let needs_action = status.waiting.iter().any(|waiting| !waiting.remedy.is_empty());
    if status.problems.is_empty() && !needs_action {
        let is_at_rest = status.settled && status.waiting.is_empty();
        say!("{}", if is_at_rest { "All is well." } else { "All is well. Data is still being evened out." });
    }
}

fn nodes(counts: &NodeCounts) -> String {
    let list = |kinds: &[(u32, &str)]| {
        kinds
            .iter()
            .filter(|(nodes, _)| *nodes > 0)
            .map(|(n, kind)| format!("{} {kind}", number((*n).into())))
            .join(", ")
    };
    let NodeCounts { active, draining, drained, out, down, in_maintenance, nearly_full, failing_copies, .. } = *counts;
    let states = list(&[(active, "active"), (draining, "draining"), (drained, "drained"), (out, "out")]);
    let conditions = list(&[
        (down, "down"),
        (in_maintenance, "in maintenance"),
        (nearly_full, "nearly full"),
        (failing_copies, "failing copies"),
    ]);
    match (states.is_empty(), conditions.is_empty()) {
        (true, _) => "none".into(),
        (false, true) => states,
        (false, false) => format!("{states}; of these {conditions}"),
    }
}

fn print_problem(problem: &Problem) {
    say!(
        "{:<9}{}",
        words::variant(problem.severity().as_str_name(), "SEVERITY_").to_uppercase(),
        safe(&problem.summary)
    );
    if !problem.remedy.is_empty() {
        say!("{:<9}{}", "", safe(&problem.remedy));
    }
}
