//! The cluster through its own methods, with default settings and time passed in.

mod bench;
mod liveness;
mod moves;
mod properties;
mod storage;
