//! What is stored, and the events that change it.
//!
//! Code outside this module reads a [`State`] and cannot write to it. It changes the state by handing events to the
//! [`StateMachine`], which applies a new event and a replayed one in the same way.

mod affinity;
mod apply;
mod audit;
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
mod nodes;
mod notice;
mod objects;
mod placement;
mod pool;
mod records;
mod snapshot;
mod validate;

pub use self::{
    cohorts::CohortIx,
    copies::{CopyStage, CopyStatus, MoveId, ObjectMove, Purpose, Reliance, TargetCopy},
    data::{Deletions, Lineage, State},
    drops::PendingDrop,
    edit::ObjectEdit,
    health::{Rules, same_nodes},
    holders::{Absence, Claim, Holder, Holders, Standing},
    located::Located,
    log_entry::{LogEntry, NodeChange},
    machine::{Commit, StateMachine},
    nodes::{Addresses, Directory, Node, NodeTable, Tally},
    notice::{Notice, PlacementNotice, Route},
    objects::Slot,
    placement::PlacementState,
    pool::{Pool, SharedPool, roster_for},
    records::{ObjectId, ObjectView, Records},
    snapshot::Frozen,
    validate::Corrupt,
};
