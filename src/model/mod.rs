//! The questions that every strategy and the balancer share: which nodes may hold an object together, how much each
//! should hold, and how much it does. Pure.

mod load;
mod nodes;
mod roster;
mod shares;
mod topology;

pub use self::{
    load::{Fullness, Load, Targets},
    nodes::{NodeIx, NodeMap, Nodes},
    roster::{DomainIx, Member, Roster},
    shares::{Band, JITTER, Shares, TOLERANCE},
    topology::Topology,
};
