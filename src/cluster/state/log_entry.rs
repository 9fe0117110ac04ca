//! What the operator's log is to say of a commit, once it is durable.

use crate::{proto::AuditEntry, stored::NodeRecord};

#[derive(Clone, Debug, PartialEq)]
pub enum LogEntry {
    Node {
        node: String,
        change: NodeChange,
    },
    CopyFailed {
        node: String,
        pool: String,
        object: String,
        move_id: u64,
        failures: u32,
        error: String,
    },
    ReplicaLost {
        node: String,
        pool: String,
        object: String,
    },
    /// An object has lost its last live holder, so a node that was told to delete it is told to keep it.
    DropRecalled {
        node: String,
        pool: String,
        object: String,
    },
    Released {
        actor: String,
        objects: u64,
    },
    /// An administrator's change, or a decision of the daemon's that the audit trail has too.
    Audit(AuditEntry),
}

/// A change of a node's state or health.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeChange {
    Added,
    Removed,
    FirstHeartbeat,
    Down,
    Up,
    Out,
    Back,
    Draining,
    DrainCancelled,
    Drained,
    Full,
    NoLongerFull,
    Flapping,
    Steady,
    MaintenanceStarted,
    MaintenanceEnded,
    FailingCopies,
    CopiesWork,
    DiskReplaced,
    DiskReturned,
    /// It has another disk than a restored backup says, and is taken to hold what is listed for it.
    DiskAdopted,
}

impl NodeChange {
    /// The changes that show in a node's flags. Whoever decides one of the others reports it.
    pub(super) fn between(old: &NodeRecord, new: &NodeRecord) -> impl Iterator<Item = Self> {
        type Flag = fn(&NodeRecord) -> bool;
        let flags: [(Flag, Self, Option<Self>); 8] = [
            (|node| node.monitored_since_unix_ms > 0, Self::FirstHeartbeat, None),
            (|node| node.down, Self::Down, Some(Self::Up)),
            (|node| node.out, Self::Out, Some(Self::Back)),
            (|node| node.draining, Self::Draining, Some(Self::DrainCancelled)),
            (|node| node.nearly_full, Self::Full, Some(Self::NoLongerFull)),
            (|node| node.damped, Self::Flapping, Some(Self::Steady)),
            (|node| node.maintenance.is_some(), Self::MaintenanceStarted, Some(Self::MaintenanceEnded)),
            (|node| node.failing_copies, Self::FailingCopies, Some(Self::CopiesWork)),
        ];
        let changed = flags.into_iter().filter(|(flag, ..)| flag(old) != flag(new));
        changed.filter_map(|(flag, raised, cleared)| if flag(new) { Some(raised) } else { cleared })
    }
}
