//! How a scheme fares against one failure.

use serde::Serialize;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Score {
    /// Distinct sets of nodes.
    pub copysets: u64,
    /// The chance that the failed nodes, drawn at random, include a whole copyset.
    pub loss_probability: f64,
    /// The ends of its 99% range.
    pub loss_probability_low: f64,
    pub loss_probability_high: f64,
}
