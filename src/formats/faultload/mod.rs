//! The faults and the accesses that `min-cost` is given.

pub mod cells;
pub mod faults;
pub mod workload;
