//! Readers of the files that people have: inventories, placements, faultloads, and what Ceph's tools print.

pub mod ceph;
pub mod escape;
pub mod faultload;
pub mod inventory;
pub mod placement;
pub mod text;
pub mod values;
