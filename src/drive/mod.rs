//! Drivers for stores that have no node of ours. They use only the public API. `docs/drivers.md` has the rules.

pub mod ceph;
mod decide;
mod heartbeats;
pub mod kafka;
mod mirror;
mod run;
mod store;

pub use run::{Driver, Settings};
pub use store::Store;
