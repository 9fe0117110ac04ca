//! What a pool asks of Combo, and the limits on that.

use super::super::{Policy, Refusal, Strategy};
use super::allocate::Threat;

/// A block of `r` nodes has 2^`r` subsets to count, and few good packings are known for more.
pub const MAX_REPLICAS: usize = 5;

/// Each object takes a copyset id.
pub const MAX_OBJECTS: u64 = 1_000_000_000;

/// The most nodes that a cluster may have.
pub const MAX_FAILURES: usize = 100_000;

/// What a pool asks of Combo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Goal {
    pub replicas: usize,
    pub threat: Threat,
    pub objects: u64,
}

impl Goal {
    /// Refuses a policy that Combo cannot plan for on any nodes.
    pub fn of(policy: Policy) -> Result<Self, Refusal> {
        let Policy { replicas, strategy: Strategy::Combo { fatal_replicas, objects, failures }, .. } = policy else {
            return Err(Refusal::Impossible("the pool's strategy is not Combo".into()));
        };
        let why = if !(1..=MAX_REPLICAS).contains(&replicas) {
            format!(
                "Combo places 1 to {MAX_REPLICAS} replicas or shards, not {replicas}; for more, use the elastic strategy"
            )
        } else if !(1..=replicas).contains(&fatal_replicas) {
            format!("an object has {replicas} replicas, so 1 to {replicas} can be fatal, not {fatal_replicas}")
        } else if failures < fatal_replicas {
            format!(
                "it takes {fatal_replicas} failures to disable an object, so there is nothing to plan for at \
                 {failures}; plan for {fatal_replicas} or more"
            )
        } else if failures > MAX_FAILURES {
            format!("Combo plans for at most {MAX_FAILURES} failures, not {failures}")
        } else if !(1..=MAX_OBJECTS).contains(&objects) {
            format!("Combo plans for 1 to {MAX_OBJECTS} objects, not {objects}")
        } else {
            return Ok(Self { replicas, threat: Threat { fatal_replicas, failures }, objects });
        };
        Err(Refusal::Impossible(why))
    }
}
