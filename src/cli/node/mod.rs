//! `copyset node`.

mod add;
mod drain;
mod list;
mod maintenance;
mod targets;

pub use self::targets::Targets;
use super::{
    Globals,
    change::Change,
    output::{count, say},
    words::names,
};
use crate::proto::{CancelDrainRequest, MarkOutRequest, RemoveNodesRequest};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Add nodes, or change the address, labels or weight of known ones
    Add(add::Args),
    /// List the nodes
    List(list::Args),
    /// Move all data off nodes
    Drain(drain::Args),
    /// Return draining or drained nodes to service
    Undrain(Targets),
    /// Forget nodes that are drained, or with --force nodes that are gone for good
    Remove(Remove),
    /// Say whether stopping nodes would take any object below its quorum
    OkToStop(maintenance::Check),
    /// Get the exclusive right to stop nodes for a while, and hold off their repair
    Maintenance(maintenance::Args),
    /// Start rebuilding the replicas of down nodes now, overriding the mass-failure guard
    Out(Out),
}

#[derive(Debug, clap::Args)]
pub struct Remove {
    #[command(flatten)]
    targets: Targets,
    /// Do not wait for a drain: rebuild their replicas from the other holders
    #[arg(long)]
    force: bool,
    /// Go on even if that leaves an object with no live holder
    #[arg(long, requires = "force")]
    accept_data_loss: bool,
}

#[derive(Debug, clap::Args)]
pub struct Out {
    /// The nodes' ids
    #[arg(value_name = "NODE", required_unless_present = "held")]
    ids: Vec<String>,
    /// Every silent node that the mass-failure guard is holding. New disks stop counting toward the guard
    #[arg(long, conflicts_with = "ids")]
    held: bool,
    #[command(flatten)]
    change: Change,
}

pub fn run(command: Command, globals: &Globals) -> anyhow::Result<()> {
    match command {
        Command::Add(args) => add::run(args, globals),
        Command::List(args) => list::run(args, globals),
        Command::Drain(args) => drain::run(args, globals),
        Command::Undrain(args) => undrain(args, globals),
        Command::Remove(args) => remove(args, globals),
        Command::OkToStop(args) => maintenance::check(args, globals),
        Command::Maintenance(args) => maintenance::run(args, globals),
        Command::Out(args) => out(args, globals),
    }
}

fn undrain(Targets { ids, change }: Targets, globals: &Globals) -> anyhow::Result<()> {
    let response = globals.call(CancelDrainRequest { node_ids: ids.clone(), options: change.options() })?;
    change.report(globals, &response, response.impact.as_ref(), || {
        say!("{} {} to service.", change.tense("Returned", "Would return"), names(ids));
    })
}

fn remove(
    Remove { targets: Targets { ids, change }, force, accept_data_loss }: Remove,
    globals: &Globals,
) -> anyhow::Result<()> {
    let request = RemoveNodesRequest { node_ids: ids.clone(), options: change.options(), force, accept_data_loss };
    let response = globals.call(request)?;
    change.report(globals, &response, response.impact.as_ref(), || {
        say!("{} {}.", change.tense("Removed", "Would remove"), names(ids));
    })
}

fn out(Out { ids, change, .. }: Out, globals: &Globals) -> anyhow::Result<()> {
    let response = globals.call(MarkOutRequest { node_ids: ids, options: change.options() })?;
    change.report(globals, &response, response.impact.as_ref(), || {
        say!("{} {} out.", change.tense("Took", "Would take"), count(response.nodes.into(), "node"));
    })
}
