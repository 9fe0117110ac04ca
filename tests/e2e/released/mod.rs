//! Today's daemon with what the last release left behind: its nodes, its stores and its daemons.
//!
//! `.ci/released.sh` builds that release's programs, and names them in `RELEASED_COPYSET` and `RELEASED_STORAGE_NODE`.

mod nodes;
mod rolling_upgrade;
mod stores;

use crate::support::{Daemon, released_program};

fn released_daemon(flags: &[&str]) -> Daemon {
    Daemon::try_start_binary(&released_program("RELEASED_COPYSET"), flags)
        .unwrap_or_else(|log| panic!("the released daemon did not start: {log}"))
}
