//! `copyset node ok-to-stop` and `copyset node maintenance`.

use std::time::Duration;

use super::Targets;
use crate::{
    cli::{
        Exit, Globals,
        output::{self, Api, Table, count, number, safe, say},
        words::{self, names},
    },
    proto::{CheckStopRequest, CheckStopResponse, EndMaintenanceRequest, StartMaintenanceRequest},
};

#[derive(Debug, clap::Args)]
#[command(after_help = "Exits with 0 for yes and 3 for no. The answer reserves nothing: `node maintenance` does.")]
pub struct Check {
    /// The nodes' ids
    #[arg(value_name = "NODE", required = true)]
    ids: Vec<String>,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Exits with 3 if the stop is not safe now. Repeating the command renews the grant.")]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// How long the grant lasts, at most 7 days
    #[arg(long = "for", value_name = "DURATION", default_value = "30m", value_parser = seconds)]
    seconds: u32,
    /// End the grant early, once the node has been down and is back
    #[arg(long)]
    until_back: bool,
    /// End the grant now
    #[arg(long, conflicts_with_all = ["seconds", "until_back"])]
    end: bool,
}

fn seconds(text: &str) -> Result<u32, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if duration < Duration::from_secs(1) {
        return Err("the least is 1s".into());
    }
    Ok(duration.as_secs().try_into().unwrap_or(u32::MAX))
}

pub fn check(Check { ids }: Check, globals: &Globals) -> anyhow::Result<()> {
    let answer = globals.call(CheckStopRequest { node_ids: ids.clone() })?;
    match (globals.json, answer.ok) {
        (true, _) => output::json(&Api(&answer))?,
        (false, true) => say!("Yes: every object keeps its quorum without {}.", names(&ids)),
        (false, false) => print_blocking(&answer),
    }
    answer
        .warnings
        .iter()
        .filter(|_| !globals.json)
        .for_each(|warning| output::note(format_args!("warning: {}", safe(warning))));
    if answer.ok {
        return Ok(());
    }
    let remedy = match answer.waiting_for_nodes.as_slice() {
        [] => "stop fewer nodes at once, wait for repairs, or drain first".to_owned(),
        others => format!("wait for {} to return", names(others)),
    };
    let objects = count(answer.blocking_objects, "object");
    Err(Exit::Refused.because(format!("stopping {} would leave {objects} below quorum: {remedy}", names(&ids))))
}

fn print_blocking(answer: &CheckStopResponse) {
    const SHOWN: usize = 20;
    let mut table = Table::new(["POOL", "OBJECT"]);
    answer.examples.iter().take(SHOWN).for_each(|name| table.row([&name.pool, &name.object]));
    table.print();
    if let more @ 1.. = answer.blocking_objects.saturating_sub(answer.examples.len().min(SHOWN) as u64) {
        say!("and {} more", number(more));
    }
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let Args { targets: Targets { ids, change }, seconds: duration_seconds, until_back, end } = args;
    let (node_ids, options) = (ids.clone(), change.options());
    if end {
        let response = globals.call(EndMaintenanceRequest { node_ids, options })?;
        let verb = change.tense("Ended", "Would end");
        return change.report(globals, &response, None, || say!("{verb} the maintenance of {}.", names(&ids)));
    }
    let response = globals.call(StartMaintenanceRequest { node_ids, options, duration_seconds, until_back })?;
    change.report(globals, &response, None, || {
        let verb = change.tense("Granted: you may stop", "Would grant a stop of");
        say!("{verb} {} until {}.", names(&ids), words::time(response.until_unix_ms));
    })
}
