//! Even load over all pools, with few copies and few node sets. Pure.
//!
//! A [`Survey`] says how far each node is from its share. If the [`Trigger`] finds that worth acting on, a
//! [`Snapshot`] is taken of the node sets that hold data, and a [`Search`] works out the [`Flow`]s that would mend it.
//! The same search plans drains, and gives a preview its cost. `docs/balance.md` describes the phases.

mod gauge;
pub mod model;
mod ranking;
mod search;
mod shifts;
mod slack;
mod snapshot;
mod survey;
#[cfg(test)]
mod testing;
#[cfg(test)]
pub mod tests;
mod trial;
mod trigger;

pub use self::{
    search::{Plan, Search},
    slack::default_slack,
    snapshot::{Batch, Mobility, Snapshot},
    survey::{PoolView, Survey, targets},
    trial::Flow,
    trigger::{Backlog, Stuck, Trigger},
};
