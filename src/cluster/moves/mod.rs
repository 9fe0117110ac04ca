//! Moves: the copies that bring objects from where they are to where they should be.
//!
//! [`need`] says what one object needs next. The [`Scheduler`] queues those that need something, over all pools, and
//! has the [`executor`] take each step. [`repair`] picks the targets of missing replicas, and [`rebalance`] has the
//! balancer plan every other move. [`reports`] takes in how the copies ended.

mod drops;
mod estimates;
mod executor;
mod flows;
mod format_1;
mod need;
mod node_sets;
mod primaries;
mod queue;
mod rebalance;
mod rehearsal;
mod repair;
mod reports;
mod scheduler;
pub mod selection;
mod sources;
mod stalls;
mod targets;
mod throttle;
mod timers;
mod tuning;

pub use self::{
    drops::{expect_unknown_replicas, recall_drops},
    estimates::Work,
    format_1::complete_old_moves,
    need::{awaited_inventory, droppable, planned},
    rehearsal::Fork,
    reports::report_lost,
    scheduler::{Mode, Scheduler},
};
