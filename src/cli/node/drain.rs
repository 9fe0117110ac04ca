//! `copyset node drain`.

use std::{
    collections::HashSet,
    thread,
    time::{Duration, Instant},
};

use itertools::Itertools;

use super::{Targets, list};
use crate::{
    cli::{
        Exit, Globals,
        output::{self, Api, safe, say, shell_word},
        words::names,
    },
    client,
    proto::{DrainNodesRequest, GetStatusRequest, Node, NodeState, Problem},
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const OBSTACLE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Wait until the nodes hold nothing. Interrupting the wait does not stop the drain
    #[arg(long)]
    wait: bool,
    /// Give up waiting after this long, and exit with 7
    #[arg(long, value_name = "DURATION", requires = "wait", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

pub fn run(Args { targets: Targets { ids, change }, wait, timeout }: Args, globals: &Globals) -> anyhow::Result<()> {
    let response = globals.call(DrainNodesRequest { node_ids: ids.clone(), options: change.options() })?;
    if globals.json {
        if wait && !change.dry_run {
            wait_until_drained(&ids, timeout, globals)?;
        }
        return output::json(&Api(&response));
    }
    change.report(globals, &response, response.impact.as_ref(), || {
        say!("{} {}.", change.tense("Draining", "Would drain"), names(&ids));
    })?;
    let words = ids.iter().map(|id| shell_word(id)).join(" ");
    match (change.dry_run, wait) {
        (true, _) => {}
        (false, false) => say!("\nTo follow the drain:\n  copyset node drain --wait {words}"),
        (false, true) => {
            wait_until_drained(&ids, timeout, globals)?;
            say!("\nDrained. To finish:\n  copyset node remove {words}");
        }
    }
    Ok(())
}

/// Outlasts a restart or a failover of the daemon, as the drain does.
fn wait_until_drained(ids: &[String], timeout: Option<Duration>, globals: &Globals) -> anyhow::Result<()> {
    let (started, bar) = (Instant::now(), output::progress("Draining", 0));
    let (mut told, mut last_look) = (HashSet::new(), started);
    loop {
        let waiting_for = match list::get(ids, globals) {
            Ok(nodes) => {
                let Some((left, waiting_for)) = remaining(ids, &nodes)? else { return Ok(()) };
                let total = bar.length().unwrap_or(0).max(left);
                bar.set_length(total);
                bar.set_position(total - left);
                waiting_for
            }
            Err(error) if is_unavailable(&error) => error.to_string(),
            Err(error) => return Err(error),
        };
        if last_look.elapsed() >= OBSTACLE_INTERVAL {
            last_look = Instant::now();
            for obstacle in obstacles(&waiting_for, globals).filter(|obstacle| told.insert(obstacle.remedy.clone())) {
                bar.suspend(|| output::note(format_args!("warning: {}. {}", safe(&obstacle.summary), obstacle.remedy)));
            }
        }
        if timeout.is_some_and(|timeout| started.elapsed() >= timeout) {
            return Err(
                Exit::TimedOut.because(format!("gave up waiting, and the drain goes on: {}", safe(&waiting_for)))
            );
        }
        bar.set_message(safe(&waiting_for).into_owned());
        thread::sleep(POLL_INTERVAL);
    }
}

/// The daemon's problems that are about what the drain waits for. They have the remedy.
fn obstacles(waiting_for: &str, globals: &Globals) -> impl Iterator<Item = Problem> {
    let what = waiting_for.split_once(" waits for ").map_or(waiting_for, |(_, what)| what);
    let problems = globals.call(GetStatusRequest {}).map(|status| status.problems).unwrap_or_default();
    problems.into_iter().filter(move |problem| problem.code == "DRAIN_BLOCKED" && problem.summary.ends_with(what))
}

fn is_unavailable(error: &anyhow::Error) -> bool {
    error.downcast_ref::<client::Error>().is_some_and(|error| error.code() == tonic::Code::Unavailable)
}

/// The replicas left and what the fullest node waits for, or nothing once all are drained.
fn remaining(ids: &[String], nodes: &[Node]) -> anyhow::Result<Option<(u64, String)>> {
    let unfinished = || ids.iter().zip(nodes).filter(|(_, node)| node.state() != NodeState::Drained);
    if let Some((id, _)) = unfinished().find(|(_, node)| node.state() == NodeState::Active) {
        return Err(Exit::Refused.because(format!("the drain of {} was cancelled: see `copyset audit`", safe(id))));
    }
    let left = unfinished().map(|(_, node)| node.replicas).sum();
    let fullest = unfinished().max_by_key(|(_, node)| node.replicas);
    Ok(fullest.map(|(id, node)| (left, format!("{id} waits for {}", node.waiting_for))))
}
