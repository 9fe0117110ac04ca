//! The cluster through its own methods, with default settings and time passed in.

mod bench;
mod compound_faults;
mod disks;
mod erasure;
mod first_writes;
mod history;
mod inventories;
mod liveness;
mod load;
mod moves;
mod properties;
mod slices;
mod storage;
