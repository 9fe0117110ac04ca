//! The cluster through its own methods, with default settings and time passed in.

mod bench;
mod compound_faults;
mod disks;
mod erasure;
mod first_writes;
mod guard;
mod history;
mod inventories;
mod liveness;
mod load;
mod moves;
mod newcomers;
mod places;
mod properties;
mod settings;
mod slices;
mod storage;
