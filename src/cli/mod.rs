//! Commands and their output.

mod adopt;
mod advise;
mod agent;
mod audit;
mod availability;
mod backup;
mod change;
mod demo;
mod drive;
mod durability;
mod etcd;
mod exit;
mod files;
mod globals;
mod logging;
mod min_cost;
mod moves;
mod node;
mod objects;
mod operator;
mod output;
mod plan;
mod plot;
mod pool;
mod restore;
mod risk;
mod serve;
mod settings;
mod signals;
mod simulate;
mod status;
mod verify;
mod watch;
mod words;

use std::{env, process::ExitCode};

use clap::{CommandFactory, FromArgMatches, Parser};

use exit::Exit;
use globals::Globals;

/// A placement control plane.
#[derive(Debug, Parser)]
#[command(name = "copyset", version)]
struct Cli {
    #[command(flatten)]
    globals: Globals,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Run the daemon
    Serve(serve::Args),
    /// Run a storage node that keeps files, or one that calls a program of yours
    Agent(agent::Args),
    /// Run a small cluster on this machine, and take it through joins, drains and a failure
    Demo(demo::Args),
    /// Sum up the cluster, and say what is wrong and what to do about it
    Status(status::Args),
    /// Add, drain, stop and remove storage nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Create, change and inspect pools
    #[command(subcommand)]
    Pool(pool::Command),
    /// Choose the nodes for objects
    Assign(objects::Assign),
    /// Say where objects are
    Locate(objects::Locate),
    /// Forget objects, and have their holders delete them
    Release(objects::Objects),
    /// Print placement decisions as they are made
    Watch(watch::Args),
    /// List, pause and throttle the moves of data
    #[command(subcommand)]
    Moves(moves::Command),
    /// Say who changed what
    Audit(audit::Args),
    /// Measure a pool's or a placement file's exposure to failures
    Risk(risk::Args),
    /// Give the repair time and the yearly chance of a loss, and the best scatter width
    Durability(durability::Args),
    /// Find a safer placement near the one in a file, and write the commands that lead there and back
    Advise(advise::Args),
    /// Mirror a Ceph or Kafka cluster into the daemon, and carry out its moves
    #[command(subcommand)]
    Drive(drive::Command),
    /// Plan a Combo placement, without a daemon
    Plan(plan::Args),
    /// Simulate layouts under churn, without a daemon
    Simulate(simulate::Args),
    /// Give the chance that an operation on many objects fails
    Availability(availability::Args),
    /// Find the least replication cost for an availability target
    MinCost(min_cost::Args),
    /// Save a consistent copy of a running daemon's state
    Backup(backup::Args),
    /// Make a new store from a backup
    Restore(restore::Args),
    /// After a restore, let the nodes follow this cluster and delete what it does not list
    Adopt(change::Change),
    /// Check a store or a backup against the invariants
    Verify(verify::Args),
    /// Run the Kubernetes sidecar
    Operator(operator::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { globals, command } = match parse() {
        Ok(cli) => cli,
        Err(code) => return code,
    };
    match run(command, &globals).and_then(|()| output::finish()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => exit::report(&error, globals.json),
    }
}

/// Fails with the code to exit with once it has printed the help or a complaint.
fn parse() -> Result<Cli, ExitCode> {
    let command = settings::document(Cli::command());
    let settings::Expanded { arguments, origins } =
        settings::expand(&command, env::args_os().collect()).map_err(|error| {
            exit::report(&Exit::Usage.because(format!("{error:#}")), env::args_os().any(|a| a == "--json"))
        })?;
    let matches = globals::hide_unused(command).try_get_matches_from(arguments);
    matches.and_then(|matches| Cli::from_arg_matches(&matches)).map_err(|error| {
        let _ = error.print();
        let complaint = error.to_string();
        let named = |flag: &str| complaint.contains(&format!("'{flag} ")) || complaint.contains(&format!("'{flag}'"));
        for (flag, origin) in origins.iter().filter(|(flag, _)| error.use_stderr() && named(flag)) {
            output::note(format_args!("note: {flag} was set by {origin}"));
        }
        if error.use_stderr() { ExitCode::from(Exit::Usage as u8) } else { ExitCode::SUCCESS }
    })
}

fn run(command: Command, globals: &Globals) -> anyhow::Result<()> {
    match command {
        Command::Serve(args) => serve::run(args, globals),
        Command::Agent(args) => agent::run(args, globals),
        Command::Demo(args) => demo::run(args, globals),
        Command::Status(args) => status::run(args, globals),
        Command::Node(command) => node::run(command, globals),
        Command::Pool(command) => pool::run(command, globals),
        Command::Assign(args) => objects::assign(args, globals),
        Command::Locate(args) => objects::locate(args, globals),
        Command::Release(args) => objects::release(args, globals),
        Command::Watch(args) => watch::run(args, globals),
        Command::Moves(command) => moves::run(command, globals),
        Command::Audit(args) => audit::run(args, globals),
        Command::Adopt(change) => adopt::run(change, globals),
        Command::Completions { shell } => completions(shell, globals),
        Command::Risk(args) => risk::run(args, globals),
        Command::Durability(args) => durability::run(args, globals),
        Command::Advise(args) => advise::run(args, globals),
        Command::Drive(command) => drive::run(command, globals),
        Command::Plan(args) => plan::run(args, globals),
        Command::Simulate(args) => simulate::run(args, globals),
        Command::Availability(args) => availability::run(args, globals),
        Command::MinCost(args) => min_cost::run(args, globals),
        Command::Backup(args) => backup::run(args, globals),
        Command::Restore(args) => restore::run(args, globals),
        Command::Verify(args) => verify::run(args, globals),
        Command::Operator(args) => operator::run(args, globals),
    }
}

fn completions(shell: clap_complete::Shell, globals: &Globals) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "copyset", &mut script);
    let script = String::from_utf8(script)?;
    if globals.json {
        return output::json(&serde_json::json!({"shell": shell.to_string(), "script": script}));
    }
    output::line(&script);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_options_clash() {
        Cli::command().debug_assert();
    }

    /// What is wrong with each `copyset` command in some shell text.
    fn mistakes(text: &str) -> Vec<(String, clap::error::ErrorKind)> {
        let text = text.replace("\\\n", " ");
        let lines = text.lines().filter_map(|line| line.trim_start_matches("$ ").split(" #").next());
        let commands = lines.flat_map(|line| line.split(['|', '&', ';', '<', '>', '(', ')'])).map(str::trim);
        let mistake = |command: &str| {
            let words =
                command.split_whitespace().filter(|word| *word != "...").map(|word| word.trim_matches(['\'', '"']));
            Some((command.to_owned(), Cli::try_parse_from(words).err().filter(clap::Error::use_stderr)?.kind()))
        };
        commands.filter(|command| command.starts_with("copyset ")).filter_map(mistake).collect()
    }

    #[test]
    fn every_command_in_the_manual_is_accepted() {
        use clap::error::ErrorKind::{InvalidSubcommand, UnknownArgument};

        assert_eq!(mistakes("$ ls | copyset risk \\\n --no-such-flag").len(), 1);
        let pages = std::fs::read_dir("docs").unwrap().map(|entry| entry.unwrap().path());
        for page in pages.filter(|path| path.extension() == Some("md".as_ref())).chain(["README.md".into()]) {
            let text = std::fs::read_to_string(&page).unwrap();
            for (nth, part) in text.split("```").enumerate() {
                let found = if nth % 2 == 1 {
                    mistakes(part)
                } else {
                    // In prose a command may lack its arguments, or have placeholders for them.
                    let spans = part.split('`').skip(1).step_by(2).filter(|span| !span.contains("COMMAND"));
                    let found = spans.flat_map(|span| mistakes(&span.replace('\n', " ")));
                    found.filter(|(_, kind)| matches!(kind, UnknownArgument | InvalidSubcommand)).collect()
                };
                assert_eq!(found, [], "{}", page.display());
            }
        }
    }
}
