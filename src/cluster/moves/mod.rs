//! Moves: the copies that bring objects from their holders to their copysets.
//!
//! [`need`] says what one object needs next. The [`Scheduler`] queues those that need something, over all pools,
//! and has the [`executor`] take each step. [`reports`] takes in how the copies ended.

mod drops;
mod executor;
mod need;
mod queue;
mod rate_limiter;
mod rebalance;
mod reports;
mod scheduler;
mod stalls;
mod targets;
mod timers;

pub use self::{
    drops::{expect_unknown_replicas, recall_drops},
    need::droppable,
    reports::report_lost,
    scheduler::Scheduler,
};
