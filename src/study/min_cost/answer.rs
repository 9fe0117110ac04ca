//! What is found.

use super::load::Millis;
use std::ops::Range;

#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    /// No system reaches the target (with a budget: the schedule's availability) for less.
    pub lower_bound: f64,
    /// What the schedule costs.
    pub cost: f64,
    pub accesses: u64,
    /// What the schedule rejects.
    pub rejected: u64,
    /// No system rejects fewer: within the budget if there is one, or else at any cost.
    pub fewest_rejected: u64,
    pub ending: Ending,
    /// In order of time.
    pub schedule: Vec<Replica>,
    /// By rising availability. Empty unless it was asked for.
    pub curve: Vec<CurvePoint>,
    pub size: Size,
}

/// Why the search ended. The bounds hold in every case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    WithinGap,
    TimeLimit,
    /// Closing the gap would take larger programs than the solver can handle.
    SolverLimit,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replica {
    pub location: usize,
    pub during: Range<Millis>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CurvePoint {
    pub rejected: u64,
    pub lower_bound: f64,
    pub cost: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size {
    pub intervals: usize,
    /// In the split that gave the bound.
    pub sub_faultloads: usize,
    /// The most locations that any of those kept apart.
    pub distinct_locations: usize,
}
