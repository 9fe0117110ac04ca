//! `copyset moves`.

use itertools::Itertools;

use super::{
    Globals,
    change::Change,
    output::{self, Api, Table, number, say},
    words::{self, cell},
};
use crate::proto::{ConfigureMovesRequest, CopyState, ListMovesRequest, ListMovesResponse, MoveSettings};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the moves under way
    List {
        /// Only those of this pool
        #[arg(long)]
        pool: Option<String>,
    },
    /// Start no more moves, repairs included. Those under way go on
    Pause(Change),
    /// Start moves again
    Resume(Change),
    /// Limit how fast data moves
    #[command(group = clap::ArgGroup::new("limit").required(true).multiple(true))]
    Throttle {
        /// Copies under way to one node at most
        #[arg(long, value_name = "COPIES", group = "limit")]
        per_node: Option<u32>,
        /// Moves started in a second at most, repairs apart. 0 lifts the limit
        #[arg(long, value_name = "MOVES", group = "limit")]
        per_second: Option<u32>,
        /// Bytes whose copies start in a second at most, such as 200MiB, repairs apart. 0 lifts the limit
        #[arg(long, value_name = "SIZE", group = "limit", value_parser = words::size)]
        bytes_per_second: Option<u64>,
        #[command(flatten)]
        change: Change,
    },
}

pub fn run(command: Command, globals: &Globals) -> anyhow::Result<()> {
    let unchanged = ConfigureMovesRequest::default();
    let (request, change) = match command {
        Command::List { pool } => return list(pool.unwrap_or_default(), globals),
        Command::Pause(change) => (ConfigureMovesRequest { paused: Some(true), ..unchanged }, change),
        Command::Resume(change) => (ConfigureMovesRequest { paused: Some(false), ..unchanged }, change),
        Command::Throttle { per_node, per_second, bytes_per_second, change } => {
            (ConfigureMovesRequest { per_node, per_second, bytes_per_second, ..unchanged }, change)
        }
    };
    let response = globals.call(ConfigureMovesRequest { options: change.options(), ..request })?;
    let settings = describe(&response.settings.clone().unwrap_or_default());
    change.report(globals, &response, None, || say!("Moves {} {settings}.", change.tense("are now", "would be")))
}

pub fn describe(settings: &MoveSettings) -> String {
    let state = if settings.paused { "paused" } else { "running" };
    let limit = format!("{state}, at most {} to a node at once", number(settings.per_node.into()));
    let moves = (settings.per_second > 0).then(|| number(settings.per_second.into()));
    let bytes = (settings.bytes_per_second > 0).then(|| words::bytes(settings.bytes_per_second));
    [limit].into_iter().chain(moves.into_iter().chain(bytes).map(|rate| format!("{rate} a second"))).join(" and ")
}

fn list(pool: String, globals: &Globals) -> anyhow::Result<()> {
    let moves = globals.list(ListMovesRequest { pool, ..Default::default() })?;
    if globals.json {
        return output::json(&Api(&ListMovesResponse { moves, ..Default::default() }));
    }
    let mut table =
        Table::new(["POOL", "OBJECT", "REASON", "HOLDERS", "INCOMING", "WAITING", ">AGE", ">FAILURES", "LAST-ERROR"]);
    for under_way in moves {
        let reason = words::variant(under_way.reason().as_str_name(), "MOVE_REASON_");
        let placement = under_way.placement.unwrap_or_default();
        let (holders, incoming) = (words::holders(&placement), words::incoming(&placement));
        let pending =
            under_way.copies.iter().filter(|copy| matches!(copy.state(), CopyState::Waiting | CopyState::Failed));
        let pending = pending.map(|copy| &copy.node_id).join(",");
        table.row([
            placement.pool,
            placement.object,
            reason,
            cell(holders),
            cell(incoming),
            cell(pending),
            words::age(under_way.started_unix_ms),
            under_way.failures.to_string(),
            cell(under_way.last_error),
        ]);
    }
    table.print_or("No move is under way.");
    Ok(())
}
