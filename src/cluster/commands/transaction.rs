//! Adding many objects as one step, or only to see where they would go.

use std::collections::BTreeMap;

use crate::cluster::{
    context::Settings,
    error::Error,
    planners::Planners,
    state::{State, StateMachine},
};

pub fn check_object_limit(state: &State, settings: &Settings) -> Result<(), Error> {
    if state.object_count() < settings.max_objects {
        return Ok(());
    }
    let remedy = "release some, or start the daemon with a higher --max-objects";
    Err(Error::LimitReached { what: "objects", limit: settings.max_objects, remedy })
}

/// Runs a command that only adds objects to the named pools. If it fails, none stays. A dry run leaves no trace.
pub fn add_objects<'a, T>(
    machine: &mut StateMachine,
    planners: &mut Planners,
    pools: impl Iterator<Item = &'a str>,
    dry_run: bool,
    add: impl FnOnce(&mut StateMachine, &mut Planners) -> Result<T, Error>,
) -> Result<T, Error> {
    let savepoint = machine.savepoint();
    if !dry_run {
        return add(machine, planners).inspect_err(|_| machine.undo_additions(savepoint));
    }
    let (mut tables, mut forks) = (BTreeMap::new(), Planners::with_rng(planners.rng.clone()));
    for pool in pools.filter_map(|name| machine.pool_named(name).ok()) {
        tables.entry(pool.index()).or_insert_with(|| {
            planners.get(pool.index()).into_iter().for_each(|planner| forks.insert(pool.index(), planner.fork()));
            pool.table().clone()
        });
    }
    let outcome = add(machine, &mut forks);
    machine.undo_all(savepoint, tables);
    outcome
}
