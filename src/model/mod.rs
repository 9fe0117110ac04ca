//! The questions that every strategy and the balancer share: what makes an object whole, which nodes may hold it
//! together, how much each should hold, and how much it does. Pure.

pub mod digest;
mod load;
mod nodes;
mod redundancy;
mod roster;
mod shares;
mod topology;

pub use self::{
    load::{Fullness, Load, Targets},
    nodes::{NodeIx, NodeMap, Nodes},
    redundancy::{MAX_WIDTH, Redundancy},
    roster::{DomainIx, Member, Roster},
    shares::{Band, JITTER, Shares, TOLERANCE},
    topology::Topology,
};
