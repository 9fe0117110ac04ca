//! Moves: the copies that bring objects from where they are to where they should be.
//!
//! [`need`] says what one object needs next, and [`rebalance`] has the balancer plan the moves that leave a choice.
//! Both kinds of work wait in a [`queue`], which keeps the reason for each wait. The [`Scheduler`] takes what the
//! [`gates`] let through to the [`executor`], and [`reports`] takes in how the copies ended.

mod called_off;
mod estimates;
mod executor;
mod flows;
mod format_1;
mod gates;
mod need;
mod primaries;
mod queue;
mod rebalance;
mod repair;
mod reports;
mod scheduler;
pub mod selection;
mod sources;
mod suspects;
mod timers;
mod trials;
mod tuning;
mod window;

pub use self::{
    called_off::{planned_copies_under_way, withdraw_called_off},
    estimates::Work,
    format_1::complete_old_moves,
    need::{Urgency, awaited_inventory, droppable, planned},
    queue::{Wait, Waiter},
    rebalance::Errand,
    reports::report_lost,
    scheduler::{Mode, Scheduler},
    window::Window,
};
