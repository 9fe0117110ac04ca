//! Where the objects of an operation are.

use super::super::Exposure;

/// The objects that an operation asks for, on nodes that may fail.
pub struct Operation {
    /// Every set's fatal count is its size.
    pub(super) exposure: Exposure,
    /// Whether some object has no holder at all.
    pub(super) has_lost: bool,
    pub(super) node_chance: f64,
}
