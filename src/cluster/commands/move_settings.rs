//! Pausing and throttling moves.

use crate::{
    cluster::{context::Context, error::Error, state::StateMachine},
    proto::{ConfigureMovesRequest, MoveSettings},
};

pub const DEFAULTS: MoveSettings = MoveSettings { paused: false, per_node: 4, per_second: 0, bytes_per_second: 0 };
const MAX_PER_NODE: u32 = 10_000;

pub fn configure(
    machine: &mut StateMachine,
    request: &ConfigureMovesRequest,
    context: Context<'_>,
) -> Result<MoveSettings, Error> {
    let options = request.options.unwrap_or_default();
    machine.check_version(options)?;
    let old = machine.move_settings();
    let new = MoveSettings {
        paused: request.paused.unwrap_or(old.paused),
        per_node: request.per_node.unwrap_or(old.per_node),
        per_second: request.per_second.unwrap_or(old.per_second),
        bytes_per_second: request.bytes_per_second.unwrap_or(old.bytes_per_second),
    };
    if !(1..=MAX_PER_NODE).contains(&new.per_node) {
        let problem = format!("must be from 1 to {MAX_PER_NODE}; to start no moves, pause them");
        return Err(Error::invalid("per_node", problem));
    }
    if new != old && !options.dry_run {
        machine.edit_record(|record| record.moves = Some(new));
        let state = if new.paused { "paused" } else { "running" };
        let rate = if new.per_second == 0 { "any number".to_owned() } else { new.per_second.to_string() };
        let bytes = if new.bytes_per_second == 0 {
            String::new()
        } else {
            format!(", {} bytes a second", new.bytes_per_second)
        };
        machine.audit(context, "moves", &format!("{state}, {} a node, {rate} a second{bytes}", new.per_node));
    }
    Ok(new)
}
