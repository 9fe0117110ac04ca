//! `copyset moves`.

use itertools::Itertools;

use super::{
    Globals,
    change::Change,
    output::{self, Api, Table, number, safe, say},
    words::{self, cell},
};
use crate::proto::{
    ConfigureMovesRequest, CopyState, ListMovesRequest, ListMovesResponse, Move, MoveReason, MoveSettings, Waiting,
};

/// What `--window` takes for no window. The API takes an empty text, which is awkward to type in a shell.
const ANY_TIME: &str = "any";

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List the moves under way, and what the others wait for
    List {
        /// Only those of this pool
        #[arg(long)]
        pool: Option<String>,
    },
    /// Start no more moves, repairs included. Those under way go on, unless --cancel is given
    Pause {
        /// Also withdraw the planned copies that are under way. Repairs that are under way go on
        #[arg(long)]
        cancel: bool,
        #[command(flatten)]
        change: Change,
    },
    /// Start moves again
    Resume(Change),
    /// Limit how fast data moves, and when. What is not given stays as it is
    #[command(group = clap::ArgGroup::new("limit").required(true).multiple(true))]
    Throttle {
        /// Copies under way to one node at most
        #[arg(long, value_name = "COPIES", group = "limit")]
        per_node: Option<u32>,
        /// Copies that read from one node at once, at most. 0 means as many as --per-node
        #[arg(long, value_name = "COPIES", group = "limit")]
        per_source: Option<u32>,
        /// Moves started in a second at most, repairs apart. 0 lifts the limit
        #[arg(long, value_name = "MOVES", group = "limit")]
        per_second: Option<u32>,
        /// Bytes whose copies start in a second at most, such as 200MiB, repairs apart. 0 lifts the limit
        #[arg(long, value_name = "SIZE", group = "limit", value_parser = words::size)]
        bytes_per_second: Option<u64>,
        /// When moves may start each day, repairs apart: 22:00-06:00 in UTC, or "22:00-06:00 Europe/Berlin".
        /// `any` lifts the limit
        #[arg(long, value_name = "FROM-TO", group = "limit")]
        window: Option<String>,
        #[command(flatten)]
        change: Change,
    },
}

pub fn run(command: Command, globals: &Globals) -> anyhow::Result<()> {
    let unchanged = ConfigureMovesRequest::default();
    let (request, change) = match command {
        Command::List { pool } => return list(pool.unwrap_or_default(), globals),
        Command::Pause { cancel, change } => {
            (ConfigureMovesRequest { paused: Some(true), cancel, ..unchanged }, change)
        }
        Command::Resume(change) => (ConfigureMovesRequest { paused: Some(false), ..unchanged }, change),
        Command::Throttle { per_node, per_source, per_second, bytes_per_second, window, change } => {
            let window =
                window.map(|text| if text.trim().eq_ignore_ascii_case(ANY_TIME) { String::new() } else { text });
            (ConfigureMovesRequest { per_node, per_source, per_second, bytes_per_second, window, ..unchanged }, change)
        }
    };
    let cancels = request.cancel;
    let response = globals.call(ConfigureMovesRequest { options: change.options(), ..request })?;
    let settings = describe(&response.settings.clone().unwrap_or_default());
    change.report(globals, &response, None, || {
        say!("Moves {} {settings}.", change.tense("are now", "would be"));
        if cancels {
            let copies = response.cancelled_copies;
            let noun = if copies == 1 { "copy" } else { "copies" };
            say!("{} {} planned {noun}.", change.tense("Withdrew", "Would withdraw"), number(copies));
        }
    })
}

pub fn describe(settings: &MoveSettings) -> String {
    let state = match (settings.paused, settings.cancelled) {
        (false, _) => "running",
        (true, false) => "paused",
        (true, true) => "paused and cancelled",
    };
    let per_node = number(settings.per_node.into());
    let per_source = if settings.per_source == 0 { per_node.clone() } else { number(settings.per_source.into()) };
    let mut parts = vec![format!("{state}, at most {per_node} to a node and {per_source} from a source at once")];
    if settings.per_second > 0 {
        parts.push(format!("{} a second", number(settings.per_second.into())));
    }
    if settings.bytes_per_second > 0 {
        parts.push(format!("{} a second", words::bytes(settings.bytes_per_second)));
    }
    if !settings.window.is_empty() {
        parts.push(format!("planned ones only in the window {}", safe(&settings.window)));
    }
    parts.join(", ")
}

/// Says what each kind of move waits for, and what can be done about it. Pools that wait for the same share a line.
pub fn print_waiting(waiting: &[Waiting]) {
    let is_same = |a: &Waiting, b: &Waiting| a.reason == b.reason && a.waits_for == b.waits_for;
    for first in waiting.iter().unique_by(|entry| (entry.reason, &entry.waits_for)) {
        let pools: Vec<_> = waiting.iter().filter(|entry| is_same(entry, first)).map(|entry| &entry.pool).collect();
        let noun = if pools.len() == 1 { "pool" } else { "pools" };
        let work = work(first.reason());
        say!("{:<9}{work} in {noun} {} waits for {}", "WAITING", words::names(pools), safe(&first.waits_for));
        if !first.remedy.is_empty() {
            say!("{:<9}{}", "", safe(&first.remedy));
        }
    }
}

/// The moves that have one reason, as the subject of a sentence.
fn work(reason: MoveReason) -> &'static str {
    match reason {
        MoveReason::Repair => "a repair",
        MoveReason::Drain => "a drain",
        MoveReason::Evacuation => "an evacuation",
        MoveReason::Rebalance => "rebalancing",
        MoveReason::Trial => "a trial copy",
        MoveReason::AddReplica => "adding replicas",
        MoveReason::Unspecified => "a move",
    }
}

fn list(pool: String, globals: &Globals) -> anyhow::Result<()> {
    let listing = all_pages(pool, globals)?;
    if globals.json {
        return output::json(&Api(&listing));
    }
    let has_moves = !listing.moves.is_empty();
    print_moves(listing.moves);
    if has_moves && !listing.waiting.is_empty() {
        say!();
    }
    print_waiting(&listing.waiting);
    Ok(())
}

/// The first page, which alone says what waits, with the moves of every page.
fn all_pages(pool: String, globals: &Globals) -> anyhow::Result<ListMovesResponse> {
    let mut listing = globals.call(ListMovesRequest { pool: pool.clone(), ..Default::default() })?;
    let page_token = std::mem::take(&mut listing.next_page_token);
    if !page_token.is_empty() {
        listing.moves.extend(globals.list(ListMovesRequest { pool, page_token, ..Default::default() })?);
    }
    Ok(listing)
}

fn print_moves(moves: Vec<Move>) {
    let mut table = Table::new([
        "POOL",
        "OBJECT",
        "REASON",
        "HOLDERS",
        "INCOMING",
        "WAITING",
        ">AGE",
        ">FAILURES",
        "LAST-ERROR",
        "WAITS-FOR",
    ]);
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
            cell(under_way.waits_for),
        ]);
    }
    table.print_or("No move is under way.");
}
