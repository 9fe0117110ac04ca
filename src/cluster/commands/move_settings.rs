//! Pausing and throttling moves.

use crate::{
    cluster::{
        context::Context,
        error::Error,
        moves::{self, Window},
        state::StateMachine,
    },
    proto::{ConfigureMovesRequest, ConfigureMovesResponse, MoveSettings},
};

/// Enough to keep a disk and its link busy, and few enough that each copy ends soon.
const DEFAULT_PER_NODE: u32 = 4;
const MAX_PER_NODE: u32 = 10_000;

pub fn defaults() -> MoveSettings {
    MoveSettings { per_node: DEFAULT_PER_NODE, ..MoveSettings::default() }
}

pub fn configure(
    machine: &mut StateMachine,
    request: &ConfigureMovesRequest,
    context: Context<'_>,
) -> Result<ConfigureMovesResponse, Error> {
    let options = request.options.unwrap_or_default();
    machine.check_version(options)?;
    let old = machine.move_settings();
    let paused = request.paused.unwrap_or(old.paused);
    let window = match request.window.as_deref().map(str::trim) {
        None => old.window.clone(),
        Some("") => String::new(),
        Some(text) => Window::parse(text).map_err(|problem| Error::invalid("window", problem))?.to_string(),
    };
    let new = MoveSettings {
        paused,
        per_node: request.per_node.unwrap_or(old.per_node),
        per_second: request.per_second.unwrap_or(old.per_second),
        bytes_per_second: request.bytes_per_second.unwrap_or(old.bytes_per_second),
        per_source: request.per_source.unwrap_or(old.per_source),
        window,
        cancelled: paused && (old.cancelled || request.cancel),
    };
    if !(1..=MAX_PER_NODE).contains(&new.per_node) {
        let problem = format!("must be from 1 to {MAX_PER_NODE}; to start no moves, pause them");
        return Err(Error::invalid("per_node", problem));
    }
    if new.per_source > MAX_PER_NODE {
        let problem = format!("must be at most {MAX_PER_NODE}, or 0 for as many as per_node");
        return Err(Error::invalid("per_source", problem));
    }
    if request.cancel && !paused {
        return Err(Error::invalid("cancel", "needs moves to be paused, or they would start again at once"));
    }
    let cancelled_copies = if request.cancel { moves::planned_copies_under_way(machine).count() as u64 } else { 0 };
    if new != *old && !options.dry_run {
        machine.edit_record(|record| record.moves = Some(new.clone()));
        machine.audit(context, "moves", &describe(&new));
        _ = machine.within_allowance(moves::withdraw_called_off);
    }
    Ok(ConfigureMovesResponse { settings: Some(new), cancelled_copies })
}

/// For the audit trail.
fn describe(settings: &MoveSettings) -> String {
    let state = match (settings.paused, settings.cancelled) {
        (false, _) => "running",
        (true, false) => "paused",
        (true, true) => "paused and cancelled",
    };
    let rate = if settings.per_second == 0 { "any number".to_owned() } else { settings.per_second.to_string() };
    let mut parts = vec![format!("{state}, {} a node, {rate} a second", settings.per_node)];
    if settings.bytes_per_second > 0 {
        parts.push(format!("{} bytes a second", settings.bytes_per_second));
    }
    if settings.per_source > 0 {
        parts.push(format!("{} from a source", settings.per_source));
    }
    if !settings.window.is_empty() {
        parts.push(format!("in the window {}", settings.window));
    }
    parts.join(", ")
}
