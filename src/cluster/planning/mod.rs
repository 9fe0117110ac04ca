//! Planning: each pool's layout, the failure domains that it rests on, and what a change of it will cost.

pub mod addresses;
pub mod domains;
pub mod forecast;
pub mod gauges;
pub mod impact;
pub mod labels;
mod node_sets;
pub mod planners;
pub mod search;
pub mod transition;
