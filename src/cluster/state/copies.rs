//! A move, and the state of each of its copies.

use smallvec::SmallVec;

use crate::{
    cluster::context::Millis,
    model::{NodeIx, Nodes},
    proto::{CopyState, MoveReason},
};

/// How far a copy has got.
///
/// No node is issued a copy twice under one move id, because a late report of the first try would pass for the
/// second's. A move gets a new id once none of its copies is issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CopyStage {
    /// It is issued as soon as its node has room.
    Ready,
    /// It has been tried under the move's present id, and waits for the next.
    AwaitingNewId,
    /// The node has been told to make this shard, or with position 0 a replica.
    Issued { position: u8, role: CopyRole },
    /// It waits out a backoff.
    Failed { under: MoveId },
    /// The node has reported the replica. Other copies of the move are still under way.
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CopyRole {
    Move,
    /// To find out whether a node that has been failing its copies works again.
    Trial,
}

/// Which id of its move a copy was last issued under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MoveId {
    Present,
    Earlier,
}

/// Whether a repair still expects a target to get its replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reliance {
    CountedOn,
    /// It has failed so often that the repair looks for another target. It may still be tried again.
    GivenUp,
}

impl CopyStage {
    /// The shard that the node has been told to make, if it has been told.
    pub fn issued_position(self) -> Option<u8> {
        match self {
            Self::Issued { position, .. } => Some(position),
            _ => None,
        }
    }

    pub fn is_issued(self) -> bool {
        matches!(self, Self::Issued { .. })
    }

    pub fn is_trial(self) -> bool {
        matches!(self, Self::Issued { role: CopyRole::Trial, .. })
    }

    /// As the API and the store name it.
    pub fn state(self) -> CopyState {
        match self {
            Self::Ready | Self::AwaitingNewId => CopyState::Waiting,
            Self::Issued { .. } => CopyState::Issued,
            Self::Failed { .. } => CopyState::Failed,
            Self::Done => CopyState::Done,
        }
    }
}

/// One target's part in a move.
#[derive(Clone, Debug, PartialEq)]
pub struct TargetCopy {
    pub node: NodeIx,
    pub stage: CopyStage,
    pub reliance: Reliance,
    /// When it was issued, or when it failed.
    pub since: Millis,
    pub failures: u32,
    pub last_error: String,
    /// While it is issued, the holders that it should read from: one for a copy, and several for a rebuilt shard.
    pub sources: Nodes,
}

impl TargetCopy {
    pub fn ready(node: NodeIx) -> Self {
        Self {
            node,
            stage: CopyStage::Ready,
            reliance: Reliance::CountedOn,
            since: 0,
            failures: 0,
            last_error: String::new(),
            sources: Nodes::new(),
        }
    }

    pub fn end_backoff(&mut self) {
        match self.stage {
            CopyStage::Failed { under: MoveId::Present } => self.stage = CopyStage::AwaitingNewId,
            CopyStage::Failed { under: MoveId::Earlier } => self.stage = CopyStage::Ready,
            _ => {}
        }
    }
}

/// The step from an object's holders to its destination.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ObjectMove {
    /// Changes when a copy is issued while no other is.
    pub id: u64,
    pub reason: MoveReason,
    /// When it started, or for one that waits, when it failed.
    pub since: Millis,
    /// Over all of its copies, and how many of those failures were timeouts.
    pub failures: u32,
    pub timeouts: u32,
    pub last_error: String,
    /// The last failure was that the sources did not have the object.
    pub source_missing: bool,
    /// In order of node. A copy that waits for its first turn has no entry.
    pub copies: Vec<TargetCopy>,
    /// The nodes that the object is to end up on, in order. A repair may not have chosen them all yet. Empty once it is
    /// reached or given up.
    pub destination: Nodes,
}

impl ObjectMove {
    pub fn is_copying(&self) -> bool {
        self.copies.iter().any(|copy| copy.stage.is_issued())
    }

    /// Gives equal moves one form, and forgets what no longer says anything.
    pub(super) fn normalise(&mut self) {
        self.copies.sort_unstable_by_key(|copy| copy.node);
        for copy in &mut self.copies {
            if !copy.stage.is_issued() {
                copy.sources.clear();
            }
        }
        if self.is_copying() {
            return;
        }
        // The next copy starts a move with a new id, so only failures are worth remembering.
        self.copies.retain(|copy| copy.stage != CopyStage::Done && copy.failures > 0);
        for copy in &mut self.copies {
            copy.stage = match copy.stage {
                CopyStage::Failed { .. } => CopyStage::Failed { under: MoveId::Earlier },
                _ => CopyStage::Ready,
            };
        }
    }

    pub(super) fn status(&self) -> Box<MoveStatus> {
        let status = |copy: &TargetCopy| CopyStatus { node: copy.node, stage: copy.stage, reliance: copy.reliance };
        Box::new(MoveStatus {
            reason: self.reason,
            destination: self.destination.clone(),
            copies: self.copies.iter().map(status).collect(),
        })
    }
}

/// A [`TargetCopy`] without its times and errors, which do not decide its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CopyStatus {
    pub node: NodeIx,
    pub stage: CopyStage,
    pub reliance: Reliance,
}

impl CopyStatus {
    pub fn is_given_up(&self) -> bool {
        self.reliance == Reliance::GivenUp
    }
}

/// The same for an [`ObjectMove`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct MoveStatus {
    pub reason: MoveReason,
    pub destination: Nodes,
    pub copies: SmallVec<[CopyStatus; 2]>,
}
