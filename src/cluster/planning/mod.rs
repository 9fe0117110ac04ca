//! Planning: each pool's layout, the failure domains that it rests on, and what a change of it will cost.

pub mod domains;
pub mod forecast;
pub mod gauges;
pub mod impact;
pub mod jobs;
pub mod labels;
pub mod planners;
pub mod transition;
