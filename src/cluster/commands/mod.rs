//! What callers ask for. A command checks its request, decides, and emits events. One that fails changes nothing.

pub mod adoption;
pub mod assign;
pub mod backlog;
mod disk_switch;
mod disks;
pub mod first_write;
pub mod guard;
pub mod history;
pub mod import;
pub mod inventory;
pub mod liveness;
pub mod maintenance;
pub mod membership;
pub mod move_settings;
pub mod pools;
pub mod proposal;
mod recall;
pub mod rehearsal;
pub mod release;
mod reseat;
pub mod rivals;
pub mod sizes;
pub mod storage;
mod transaction;
