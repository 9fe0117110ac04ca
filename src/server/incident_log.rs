//! Logs what happens to nodes and copies, and what administrators change, so that an incident can be read afterwards.
//!
//! Each line has the field `event`. A burst of one event is summed up, so that it drowns out no other.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::cluster::{LogEntry, Millis, NodeChange};

/// The lines that one kind of event gets within a window.
const LINES: usize = 20;
const WINDOW_MS: Millis = 10_000;
/// The nodes or actors that a summary names.
const NAMED: usize = 20;
const RELEASED: &str = "objects_released";

/// Logs at the warning level or at the information level.
macro_rules! log {
    ($warns:expr, $($fields:tt)*) => {
        if $warns { tracing::warn!($($fields)*) } else { tracing::info!($($fields)*) }
    };
}

/// One kind of event since its window opened.
struct Burst {
    since: Millis,
    warns: bool,
    lines: usize,
    /// How many were not logged, by node or actor. Those past [`NAMED`] are under the empty name.
    suppressed: BTreeMap<String, u64>,
}

#[derive(Default)]
pub struct IncidentLog {
    /// By event, and for the audit trail by action too.
    bursts: BTreeMap<(&'static str, String), Burst>,
}

impl IncidentLog {
    /// Logs the entries of a commit that is durable.
    pub fn write(&mut self, entries: Vec<LogEntry>, revision: u64, now: Millis) {
        self.sum_up(now);
        for entry in entries {
            let (event, warns, message) = describe(&entry);
            let (action, subject) = match &entry {
                LogEntry::Audit(entry) => (entry.action.clone(), &entry.actor),
                LogEntry::Released { actor, .. } => (String::new(), actor),
                LogEntry::Node { node, .. }
                | LogEntry::CopyFailed { node, .. }
                | LogEntry::ReplicaLost { node, .. }
                | LogEntry::DropRecalled { node, .. } => (String::new(), node),
            };
            let new = || Burst { since: now, warns, lines: 0, suppressed: BTreeMap::new() };
            let burst = self.bursts.entry((event, action)).or_insert_with(new);
            // Releases are everyday traffic, so they are only ever summed up.
            let released = if let LogEntry::Released { objects, .. } = entry { Some(objects) } else { None };
            if released.is_none() && burst.lines < LINES {
                burst.lines += 1;
                write_line(&entry, (event, warns, message), revision);
            } else {
                let named = burst.suppressed.len() < NAMED || burst.suppressed.contains_key(subject);
                *burst.suppressed.entry(if named { subject.clone() } else { String::new() }).or_default() +=
                    released.unwrap_or(1);
            }
        }
    }

    /// Closes the windows that are over.
    pub fn sum_up(&mut self, now: Millis) {
        let over = self.bursts.extract_if(.., |_, burst| now.saturating_sub(burst.since) >= WINDOW_MS);
        for ((event, action), burst) in over.filter(|(_, burst)| !burst.suppressed.is_empty()) {
            let suppressed: u64 = burst.suppressed.values().sum();
            let named = burst.suppressed.iter().filter(|(name, _)| !name.is_empty());
            let from = named.map(|(name, count)| format!("{name}: {count}")).join(", ");
            if event == RELEASED {
                tracing::info!(event, objects = suppressed, from, "objects were released");
                continue;
            }
            let action = Some(action).filter(|action| !action.is_empty());
            log!(
                burst.warns,
                event,
                action,
                suppressed,
                from,
                "{suppressed} more of this event were not logged singly"
            );
        }
    }
}

impl Drop for IncidentLog {
    fn drop(&mut self) {
        self.sum_up(Millis::MAX);
    }
}

/// Users' text goes only into fields, which both log formats escape.
fn write_line(entry: &LogEntry, (event, warns, message): (&str, bool, &str), revision: u64) {
    match entry {
        LogEntry::Node { node, .. } => log!(warns, event, node, revision, "{message}"),
        LogEntry::CopyFailed { node, pool, object, move_id, failures, error } => {
            log!(warns, event, node, pool, object, move_id, failures, error, revision, "{message}");
        }
        LogEntry::ReplicaLost { node, pool, object } | LogEntry::DropRecalled { node, pool, object } => {
            log!(warns, event, node, pool, object, revision, "{message}");
        }
        LogEntry::Released { .. } => {}
        LogEntry::Audit(entry) => {
            log!(
                warns,
                event,
                actor = entry.actor,
                action = entry.action,
                detail = entry.detail,
                revision,
                "{message}"
            );
        }
    }
}

/// The event's name, whether it is a warning, and what it means.
fn describe(entry: &LogEntry) -> (&'static str, bool, &'static str) {
    let change = match entry {
        LogEntry::Node { change, .. } => change,
        LogEntry::CopyFailed { .. } => return ("copy_failed", true, "a copy failed"),
        LogEntry::ReplicaLost { .. } => return ("replica_lost", true, "a node has lost a replica"),
        LogEntry::DropRecalled { .. } => {
            return ("drop_recalled", true, "an object has no live holder, so a node is told to keep its old replica");
        }
        LogEntry::Released { .. } => return (RELEASED, false, ""),
        LogEntry::Audit(entry) => return ("audit", entry.action == "mass failure", "the cluster was changed"),
    };
    match change {
        NodeChange::Added => ("node_added", false, "node is added"),
        NodeChange::Removed => ("node_removed", false, "node is removed"),
        NodeChange::FirstHeartbeat => ("node_monitored", false, "node has sent its first heartbeat"),
        NodeChange::Down => ("node_down", true, "node is down"),
        NodeChange::Up => ("node_up", false, "node is up"),
        NodeChange::Out => ("node_out", true, "node is out, and its replicas are rebuilt"),
        NodeChange::Back => ("node_back", false, "node is back in the layouts"),
        NodeChange::Draining => ("node_draining", false, "node is draining"),
        NodeChange::DrainCancelled => ("node_drain_cancelled", false, "node is no longer draining"),
        NodeChange::Drained => ("node_drained", false, "node is drained"),
        NodeChange::Full => ("node_full", true, "node is nearly full"),
        NodeChange::NoLongerFull => ("node_has_room", false, "node has room again"),
        NodeChange::Flapping => ("node_flapping", true, "node is flapping"),
        NodeChange::Steady => ("node_steady", false, "node has stopped flapping"),
        NodeChange::MaintenanceStarted => ("node_maintenance_started", false, "node is under maintenance"),
        NodeChange::MaintenanceEnded => ("node_maintenance_ended", false, "node is no longer under maintenance"),
        NodeChange::FailingCopies => ("node_failing_copies", true, "node fails its copies, and gets only trial copies"),
        NodeChange::CopiesWork => ("node_copies_work", false, "node gets copies again"),
        NodeChange::DiskReplaced => ("node_disk_replaced", true, "node has a new disk, so its replicas do not count"),
        NodeChange::DiskReturned => {
            ("node_disk_returned", false, "node has an earlier disk again, whose replicas count")
        }
        NodeChange::DiskAdopted => {
            ("node_disk_adopted", true, "node has another disk than in the backup, and is believed")
        }
    }
}
