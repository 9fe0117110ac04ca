//! Adding many objects as one step.

use crate::cluster::{
    context::Settings,
    error::Error,
    state::{State, StateMachine},
};

pub fn check_object_limit(state: &State, settings: &Settings) -> Result<(), Error> {
    if state.object_count() < settings.max_objects {
        return Ok(());
    }
    let remedy = "release some, or start the daemon with a higher --max-objects";
    Err(Error::LimitReached { what: "objects", limit: settings.max_objects, remedy })
}

/// Runs a command that only adds objects. If it fails, none stays.
pub fn all_or_nothing<T>(
    machine: &mut StateMachine,
    add: impl FnOnce(&mut StateMachine) -> Result<T, Error>,
) -> Result<T, Error> {
    let savepoint = machine.savepoint();
    add(machine).inspect_err(|_| machine.undo_additions(savepoint))
}
