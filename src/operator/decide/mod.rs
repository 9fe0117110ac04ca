//! Every decision, as a function of what was read. Nothing here does I/O or reads a clock.

pub mod eviction;
#[cfg(test)]
mod fixtures;
pub mod members;
pub mod node_set;
pub mod pool;
#[cfg(test)]
mod races;
pub mod rollout;
pub mod size;

/// The first few of a list, for a message.
pub fn some_names(names: &[String]) -> String {
    match names.split_at(names.len().min(10)) {
        (all, []) => all.join(", "),
        (first, rest) => format!("{} and {} more", first.join(", "), rest.len()),
    }
}
