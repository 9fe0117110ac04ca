//! Whether a node takes data. Assignment, repairs, the balancer and trials all ask here.

use super::places::{Claimant, HangingPools, Places};
use crate::stored::NodeRecord;

/// What a node is asked to take data for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    NewObject,
    /// A copy of a repair or of a planned move.
    Move(Claimant),
    /// A copy that shows whether a failing node works again.
    Trial,
}

/// Why a node takes no data now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusal {
    Down,
    InMaintenance,
    /// It has never sent a heartbeat, while other nodes do.
    NotStarted,
    /// It has another disk, and its objects are still being told so.
    ChangingDisk,
    NearlyFull,
    /// The replica is larger than all the room that its disk has left.
    TooSmall,
    /// It has been down too often of late.
    Flapping,
    FailingCopies,
    /// Its copies have taken far longer than they should, and none has ended.
    Stalled,
    /// It has all the copies under way that it may.
    Busy,
}

/// What the daemon has seen of a node, beyond its record. None of it is stored.
#[derive(Clone, Copy, Debug, Default)]
pub struct Observed {
    /// As of its last heartbeat, if that gave a capacity.
    pub free_bytes: Option<u64>,
    pub is_stalled: bool,
}

/// All that decides whether one node takes data.
pub struct Target<'a> {
    pub record: &'a NodeRecord,
    pub observed: Observed,
    /// The copies to it, and how many it may have at once.
    pub places: &'a Places,
    pub limit: usize,
    pub hanging_pools: &'a HangingPools,
}

impl Target<'_> {
    /// Whether it may be given a replica of so many bytes now.
    pub fn admit(&self, bytes: u64, purpose: Purpose) -> Result<(), Refusal> {
        let Self { record, observed, places, limit, hanging_pools } = *self;
        admit_by_record(record, purpose)?;
        if observed.free_bytes.is_some_and(|free| bytes > free) {
            return Err(Refusal::TooSmall);
        }
        let has_place = match purpose {
            Purpose::NewObject => true,
            Purpose::Trial => places.taken() == 0,
            // It may be only one pool's copies that hang, so a pool that has none on a stalled node may try one.
            Purpose::Move(claimant) if observed.is_stalled && places.taken_by(claimant) > 0 => false,
            Purpose::Move(claimant) => places.open_to(claimant, limit, hanging_pools) > 0,
        };
        match (has_place, observed.is_stalled) {
            (true, _) => Ok(()),
            (false, true) => Err(Refusal::Stalled),
            (false, false) => Err(Refusal::Busy),
        }
    }
}

/// The part of [`Target::admit`] that follows from the node's record, and so lasts until that changes.
pub fn admit_by_record(record: &NodeRecord, purpose: Purpose) -> Result<(), Refusal> {
    let tolerates_failures = match purpose {
        Purpose::NewObject => record.indispensable,
        Purpose::Move(_) => false,
        Purpose::Trial => true,
    };
    if record.down {
        Err(Refusal::Down)
    } else if record.maintenance.is_some() {
        Err(Refusal::InMaintenance)
    } else if record.not_started_since_unix_ms != 0 {
        Err(Refusal::NotStarted)
    } else if record.disk_switch.is_some() {
        Err(Refusal::ChangingDisk)
    } else if record.nearly_full {
        Err(Refusal::NearlyFull)
    } else if record.damped && purpose == Purpose::NewObject {
        Err(Refusal::Flapping)
    } else if record.failing_copies && !tolerates_failures {
        Err(Refusal::FailingCopies)
    } else {
        Ok(())
    }
}
