//! Layouts: the copysets that a pool's strategy wants now. Pure.
//!
//! A layout is intent. It knows how many objects belong to each copyset, and
//! nothing of where their replicas really are.
//!
//! The [`Table`] is all that is stored. A [`Planner`] reads it and answers with
//! [`Edit`]s, which the caller logs and applies before it asks again. What a
//! planner keeps besides is a cache that it can rebuild from the table.

pub mod assign;
mod backlog;
mod change;
pub mod combo;
pub mod elastic;
pub mod partition;
mod planner;
mod policy;
pub mod random;
mod table;
pub mod tuning;

pub use change::Change;
pub use planner::*;
pub use table::{Copyset, CopysetId, Edit, Table};

pub use self::policy::{MAX_REPLICAS, NodeSets, Policy, Rng, Strategy};
pub use crate::model::{DomainIx, Member, NodeIx, NodeMap, Nodes, Roster};

/// What each strategy does for a policy.
impl Policy {
    /// The layer of the plan that a copyset is in, for a strategy that has layers.
    pub fn layer_of(self, table: &Table, copyset: CopysetId) -> Option<u8> {
        self.projection().map(|_| combo::layer_of(table, copyset))
    }

    /// Lays a pool out under this policy. `view.table` may hold the copysets of an earlier one: the edits keep, rewrite
    /// or retire each. Its planner state is this strategy's or absent. This may take seconds.
    pub fn plan(self, view: View<'_>, rng: &mut Rng) -> Result<(Box<dyn Planner>, Vec<Edit>), Refusal> {
        match self.strategy {
            Strategy::Elastic { .. } => Ok(assign::plan::<elastic::Elastic>(self, view, rng)),
            Strategy::Combo { .. } => combo::plan(self, view, rng),
            Strategy::Partition => Ok(partition::plan(self, view, rng)),
            Strategy::Random => Ok(random::plan(self, view, rng)),
        }
    }

    /// Rebuilds the planner of a stored layout.
    pub fn restore(self, view: View<'_>) -> Result<Box<dyn Planner>, BadPlannerState> {
        match self.strategy {
            Strategy::Elastic { .. } => assign::restore::<elastic::Elastic>(self, view),
            Strategy::Combo { .. } => combo::restore(self, view),
            Strategy::Partition => partition::restore(self, view),
            Strategy::Random => random::restore(self, view),
        }
    }
}
