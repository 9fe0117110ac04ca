//! Properties of the seating over seeded random histories.

mod changes;
mod evenness;
mod pool;
mod promises;
mod sources;
mod storage;
