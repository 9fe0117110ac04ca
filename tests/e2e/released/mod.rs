//! Today's daemon with what the last release left behind: its nodes, its stores and its daemons.
//!
//! `.ci/released.sh` builds that release's programs, and names them in `RELEASED_COPYSET` and `RELEASED_STORAGE_NODE`.
//! `FORMAT_1_COPYSET` is the release before it, whose stores must still open.

mod agents;
mod nodes;
mod rolling_upgrade;
mod stores;

use std::path::PathBuf;

use crate::support::{Daemon, released_program};

/// A release, by the format of its stores.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Release {
    Format1,
    Format2,
}

const LAST_RELEASE: Release = Release::Format2;

impl Release {
    fn program(self) -> PathBuf {
        match self {
            Self::Format1 => released_program("FORMAT_1_COPYSET"),
            Self::Format2 => released_program("RELEASED_COPYSET"),
        }
    }

    fn daemon(self, flags: &[&str]) -> Daemon {
        Daemon::try_start_binary(&self.program(), flags)
            .unwrap_or_else(|log| panic!("the daemon of {self:?} did not start: {log}"))
    }

    /// What its daemon says of a store that today's has written to.
    fn refusal(self) -> &'static str {
        match self {
            Self::Format1 => "format 3, and this copyset reads up to format 1; run a newer copyset",
            Self::Format2 => "format 3, and this copyset reads up to format 2; run a newer copyset",
        }
    }
}

fn released_daemon(flags: &[&str]) -> Daemon {
    LAST_RELEASE.daemon(flags)
}
