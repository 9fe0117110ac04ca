//! The daemon: gRPC services, the commit loop and the watch hub.
//!
//! A call locks the cluster, decides, and unlocks. It answers once the commit
//! loop has made the revision that it saw durable, so calls that come together
//! share one sync, and no one hears of a change that a crash could undo.

mod admin;
mod auth;
mod caller;
mod commit;
mod daemon;
mod errors;
mod front;
mod grpc;
mod ha;
mod http;
mod hub;
mod incident_log;
mod inventory;
mod leader;
mod limits;
mod methods;
mod placement;
mod planning;
mod replica;
mod run;
#[cfg(test)]
mod sim;
mod standalone;
mod status;
mod tasks;
mod waiting;
mod watch;
mod watchers;

use std::time::Duration;

pub use auth::Auth;
pub use caller::Caller;
pub use daemon::Security;
pub use front::Front;
pub use ha::Authorities;
pub use leader::{Clock, End, Leader, new_cluster_id};
pub use limits::Limits;
pub use replica::Replica;
pub use run::{Config, Listening, run};

/// How long open calls get to finish when the daemon stops.
const GRACE: Duration = Duration::from_secs(3);

/// What a daemon serves with, whichever store it has.
#[derive(Clone, Debug)]
pub struct Settings {
    pub cluster: crate::cluster::Settings,
    /// The memory for changes that watchers can resume from.
    pub history_bytes: usize,
    /// The least that the log grows by between two snapshots.
    pub snapshot_bytes: usize,
    /// The watch streams allowed beyond one for each node.
    pub extra_watchers: usize,
    /// How long a commit may take before the daemon stops being ready.
    pub stall_after: Duration,
    /// The URL at which clients reach this daemon.
    pub advertise: String,
    /// With these the status page shows durability. The bytes are needed only for a pool whose objects have no sizes.
    pub assumptions: Option<crate::risk::durability::Assumptions>,
    pub node_bytes: Option<f64>,
    /// For the random choices of the planners. Without one, each start draws its own.
    pub seed: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cluster: crate::cluster::Settings::default(),
            history_bytes: 32 << 20,
            snapshot_bytes: 16 << 20,
            extra_watchers: 20_000,
            stall_after: Duration::from_secs(2),
            advertise: String::new(),
            assumptions: None,
            node_bytes: None,
            seed: None,
        }
    }
}
