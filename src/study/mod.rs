//! Simulations and offline planners. Pure.

pub mod advice;
pub mod cascades;
mod fleet;
pub mod hill_climbing;
pub mod min_cost;
pub mod movement;
pub mod plan;
pub mod simulate;
