//! What callers ask for. A command checks its request, decides, and emits events. One that fails changes nothing.

pub mod adoption;
pub mod assign;
mod disks;
pub mod guard;
pub mod import;
pub mod liveness;
pub mod maintenance;
pub mod membership;
pub mod move_settings;
pub mod pools;
mod reseat;
pub mod sizes;
mod storage;
mod transaction;
