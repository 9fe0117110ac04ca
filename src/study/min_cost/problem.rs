//! What is asked.

use super::load::{Access, Faultload, MINUTE, Millis};
use std::time::Duration;

pub struct Problem<'a> {
    pub faultload: &'a Faultload,
    /// In any order, each before the faultload's end.
    pub workload: &'a [Access],
    pub costs: Costs,
    pub consistency: Consistency,
    pub goal: Goal,
    /// While the network is split, replicas and decisions can change at least this often. Not zero.
    pub interval: Millis,
}

/// All finite and not negative.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Costs {
    /// Of one replica for one minute.
    pub usage: f64,
    pub creation: f64,
    pub teardown: f64,
}

impl Costs {
    pub(super) fn of_keeping(&self, time: Millis) -> f64 {
        self.usage * time as f64 / MINUTE as f64
    }

    /// What a replica costs besides its usage, unless it lasts to the very end.
    pub(super) fn turnover(&self) -> f64 {
        self.creation + self.teardown
    }
}

/// The TACT bounds that a replica must be within to accept an access. `None` bounds nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Consistency {
    /// Writes applied out of the serialization order.
    pub order_error: Option<u64>,
    /// Writes accepted anywhere and not applied here.
    pub numerical_error: Option<u64>,
    /// The age of the oldest such write.
    pub staleness: Option<Millis>,
}

impl Consistency {
    pub const NONE: Self = Self { order_error: None, numerical_error: None, staleness: None };
    pub const SERIALIZABLE: Self = Self { order_error: Some(0), ..Self::NONE };
    pub const LINEARIZABLE: Self = Self { numerical_error: Some(0), ..Self::SERIALIZABLE };

    /// Whether all accepted writes lie on one path of the evolution graph (Lemma 1), and so have one order.
    pub(super) fn has_one_primary(&self) -> bool {
        [self.order_error, self.numerical_error, self.staleness].contains(&Some(0))
    }

    pub(super) fn binds_reads(&self) -> bool {
        self.numerical_error.or(self.staleness).is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    /// The least cost of accepting this share of the accesses, from 0 to 1.
    Availability(f64),
    /// The best availability at this cost.
    Budget(f64),
}

/// How hard to try.
#[derive(Clone, Copy)]
pub struct Effort<'a> {
    /// Stop once the cost is proved to be within this share of the least.
    pub gap: f64,
    /// Also trace the cost over all availabilities.
    pub curve: bool,
    /// A stop signal would not do: the solver has to be told beforehand how long it may run.
    pub time_left: &'a dyn Fn() -> Duration,
    /// Told how many sub-faultloads of how many are solved, in each pass over them.
    pub progress: &'a dyn Fn(usize, usize),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("the workload has no accesses")]
    NoAccesses,
    #[error("the faultload has too many intervals for its {machines} machines")]
    TooLarge { machines: usize },
    /// Every system rejects `fewest` accesses, more than the target allows. A schedule rejects `found`.
    #[error("every schedule rejects at least {fewest} of {accesses} accesses")]
    Unreachable { accesses: u64, fewest: u64, found: u64 },
    /// The search ended with the target between what it proved and what it found.
    #[error("the best schedule rejects {fewest} to {found} of {accesses} accesses")]
    Undecided { accesses: u64, fewest: u64, found: u64 },
    #[error("one replica throughout costs {least}")]
    BudgetTooSmall { least: f64 },
}
