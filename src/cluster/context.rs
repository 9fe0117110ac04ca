//! What a command is told from outside: the time, the caller and the daemon's settings.

use std::time::Duration;

/// Milliseconds since the Unix epoch.
pub type Millis = u64;

pub fn millis(duration: Duration) -> Millis {
    duration.as_millis().try_into().unwrap_or(Millis::MAX)
}

/// The usual [`Settings::slice`]: a few milliseconds' work.
pub const SLICE: usize = 4_000;

/// What the daemon was started with. None of it is stored.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub down_after: Duration,
    pub out_after: Duration,
    /// How long a first try at a copy may go unreported.
    pub move_timeout: Duration,
    /// How long the first write of an object may take.
    pub write_timeout: Duration,
    /// The time between two inventories of a node that nothing else calls for.
    pub inventory_every: Duration,
    /// The share of its capacity at which a node is nearly full.
    pub full_at: f64,
    pub max_objects: u64,
    /// Only in a cluster with up to this many objects can a caller have the whole cost of a change worked out as it is
    /// made. In a larger one that takes a dry run.
    pub forecast_objects: u64,
    /// The work that one step may do under the lock, in cohorts. It leaves the rest to later ticks.
    pub slice: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            down_after: Duration::from_secs(20),
            out_after: Duration::from_secs(600),
            move_timeout: Duration::from_secs(600),
            write_timeout: Duration::from_secs(600),
            inventory_every: Duration::from_secs(3_600),
            full_at: 0.9,
            max_objects: 100_000_000,
            forecast_objects: 50_000,
            slice: SLICE,
        }
    }
}

/// Who asks for a change, and when.
#[derive(Clone, Copy, Debug)]
pub struct Context<'a> {
    pub now: Millis,
    pub actor: &'a str,
}

impl Context<'_> {
    /// For the daemon's own decisions.
    pub fn daemon(now: Millis) -> Self {
        Self { now, actor: "copyset" }
    }
}
