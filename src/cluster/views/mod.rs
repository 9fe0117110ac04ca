//! Answers about the cluster. Nothing here changes it.

pub mod check;
pub mod drains;
pub mod exposure;
pub mod holdings;
pub mod listing;
mod page;
mod problems;
pub mod status;
mod waits;
