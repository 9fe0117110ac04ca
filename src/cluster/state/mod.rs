//! What is stored, and the events that change it.
//!
//! Code outside this module reads a [`State`] and cannot write to it. It changes the state by handing events to the
//! [`StateMachine`], which applies a new event and a replayed one in the same way.

mod admission;
mod affinity;
mod apply;
mod audit;
mod budget;
mod cohorts;
mod copies;
mod data;
mod drops;
mod edit;
mod encode;
mod health;
mod history;
mod holders;
mod located;
mod log_entry;
mod machine;
mod members;
mod nodes;
mod notice;
mod objects;
mod placement;
mod places;
mod pool;
mod records;
mod snapshot;
mod validate;

pub use self::{
    admission::{Purpose, Refusal},
    budget::{Budget, Progress},
    cohorts::CohortIx,
    copies::{CopyRole, CopyStage, CopyStatus, MoveId, ObjectMove, Reliance, TargetCopy},
    data::{Deletions, Lineage, State},
    drops::{PendingDrop, RecallCursor},
    edit::ObjectEdit,
    health::{Rules, same_nodes},
    holders::{Absence, Claim, Holder, Holders, Standing},
    located::Located,
    log_entry::{LogEntry, NodeChange},
    machine::{Commit, StateMachine},
    members::Members,
    nodes::{Addresses, Directory, LEVELS, Node, NodeTable, Tally},
    notice::{Notice, PlacementNotice, Route},
    objects::Slot,
    placement::PlacementState,
    places::{Claimant, HangingPools, Places, Transfer},
    pool::Pool,
    records::{ObjectId, ObjectView, Records},
    snapshot::Frozen,
    validate::Corrupt,
};
