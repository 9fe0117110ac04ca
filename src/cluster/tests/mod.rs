//! The cluster through its own methods, with default settings and time passed in.

mod bench;
mod compound_faults;
mod erasure;
mod liveness;
mod load;
mod moves;
mod properties;
mod slices;
mod storage;
