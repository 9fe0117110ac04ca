//! The least that replication can cost at a given availability, and the dual, after Yu and Vahdat's
//! "Minimal Replication Cost for Availability".
//!
//! 1. [`Evolution`] cuts time into intervals and follows the network's partitions through them.
//! 2. `rules` turns a consistency level into limits on writes, for each serialization order that `orders` keeps.
//! 3. `split` cuts the faultload into pieces, and `program` states each as an integer program.
//! 4. `search` shares one budget of rejections among the pieces by putting one price on a rejection.
//! 5. `admission` and `placement` make a schedule of the solver's advice, and trust none of it.

mod admission;
mod answer;
mod bits;
mod bounds;
mod evolution;
pub mod generate;
mod load;
mod orders;
mod piece;
mod placement;
mod plan;
mod problem;
mod program;
mod rules;
mod search;
mod split;
#[cfg(test)]
mod tests;

pub use self::answer::{Answer, CurvePoint, Ending, Replica, Size};
pub use self::problem::{Consistency, Costs, Effort, Error, Goal, Problem};
use evolution::Evolution;
pub use load::{Access, Fault, Faultload, MAX_LOCATIONS, MINUTE, Millis};

pub fn solve(problem: &Problem<'_>, effort: Effort<'_>) -> Result<Answer, Error> {
    let graph = Evolution::new(problem)?;
    search::Search::new(&graph, problem.goal, effort)?.run()
}
