//! How exposed a placement is. Pure.
//!
//! Every measure reads an [`Exposure`]: the distinct sets of nodes that hold
//! data. A measure that is stopped early gives a wider answer, never a wrong one.

mod assess;
mod bound;
mod branch;
mod chance;
mod counting;
pub mod durability;
mod exposure;
mod layers;
mod loss;
mod meter;
mod operation;
mod random;
mod search;
mod sharing;
mod subject;
#[cfg(test)]
mod tests;
mod worst;

pub use assess::{CurvePoint, assess, assess_layered, curve_failures, loss_curve};
pub use bound::bound;
pub use chance::Probability;
pub use exposure::Exposure;
pub use loss::loss_probability;
pub use meter::{after, portion, steps};
pub use operation::{Baseline, Janson, Operation};
pub use random::RandomPlacement;
pub use search::search;
pub use subject::{Held, Subject, SubjectNode};
pub use worst::worst_case;

/// The most nodes that may hold one object: twice its replicas in mid-move, or the widest stripe.
pub const MAX_HOLDERS: usize = crate::model::MAX_WIDTH;

/// A question that does not fit the placement.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{asked} nodes cannot fail, because there are only {nodes}; ask about {nodes} or fewer")]
    TooManyNodes { asked: usize, nodes: usize },
    #[error("{asked} failure domains cannot fail, because there are only {domains}; ask about {domains} or fewer")]
    TooManyDomains { asked: usize, domains: usize },
    #[error("{asked} failed replicas cannot be fatal to an object that has {replicas}; choose 1 to {replicas}")]
    TooManyReplicas { asked: usize, replicas: usize },
    #[error("the placement has no live node {:?}; check the name", .0.chars().take(253).collect::<String>())]
    UnknownNode(String),
}
