//! The cluster: nodes, pools, objects, moves and liveness. Pure.
//!
//! | Module | Job |
//! |---|---|
//! | [`views`] | Listings, status and exposure. They only read. |
//! | [`commands`] | What callers ask for. They check, decide and emit events. |
//! | [`moves`] | The state of each copy, and one queue over all pools. |
//! | [`planning`] | Each pool's layout, its failure domains, and what a change will cost. |
//! | [`state`] | What is stored, and the events that change it. |
//!
//! Imports point down that list. [`Cluster`] owns the parts and hands each call to one of them. The events gather
//! until [`Cluster::take_commit`], and the caller makes them durable before it lets anyone hear of them.

mod commands;
mod context;
mod error;
mod facade;
mod moves;
mod planning;
mod queries;
mod spec;
mod state;
#[cfg(test)]
mod tests;
mod views;

pub use self::{
    commands::proposal::{Accepted, Order},
    context::{Context, Millis, SLICE, Settings},
    error::{Error, ErrorKind},
    facade::{Cluster, Task},
    planning::{
        forecast::Forecast,
        labels::{Spellings, label_warnings_by_pool},
    },
    spec::{MAX_FINDINGS, MAX_NODES, RESPONSE_BYTES, default_scatter_width, default_shard_quorum, limits, redundancy},
    state::{Commit, Frozen, LogEntry, NodeChange, Notice, PlacementNotice, Progress},
    views::{check, exposure::PlacementSnapshot, holdings::Holdings},
};
