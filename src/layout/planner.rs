//! What every strategy answers, and the types of the questions and answers.

use super::{Change, CopysetId, Edit, NodeIx, Policy, Rng, Roster, Table};
use crate::model::Fullness;

/// What a planner decides from.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub roster: &'a Roster,
    pub table: &'a Table,
}

/// The decisions of one strategy for one pool.
///
/// Unless there is a [`Self::backlog`], no open copyset has a node outside the roster or two from one domain, and it
/// is short of nodes only while the roster is short of domains.
pub trait Planner: Send + Sync {
    /// A copy to try a change on.
    fn fork(&self) -> Box<dyn Planner>;

    /// Follows a change of nodes, which the roster already shows. It cannot
    /// refuse, because nodes die without asking.
    fn reseat(&mut self, view: View<'_>, change: &Change, rng: &mut Rng) -> Vec<Edit>;

    /// About how many microseconds [`Self::reseat`] would take for so many changed nodes. It is zero for a strategy
    /// that keeps to [`Change::limit`].
    fn reseat_micros(&self, _view: View<'_>, _changed: usize) -> usize {
        0
    }

    /// How many copysets [`Self::reseat`] has yet to look at.
    fn backlog(&self) -> usize {
        0
    }

    /// Chooses a full copyset of accepting nodes for one object. The caller
    /// applies the edits and counts the object in.
    fn place(&mut self, view: View<'_>, request: &PlacementRequest<'_>, rng: &mut Rng) -> Result<Choice, Refusal>;

    /// Whether `taker` may have the place of `giver` in a copyset, in a strategy whose copysets are a packing.
    fn may_substitute(&self, _view: View<'_>, _id: CopysetId, _giver: NodeIx, _taker: NodeIx) -> bool {
        false
    }

    /// A copyset with these nodes for one object of the copyset `id`, and the edits that make it.
    /// `None` if the strategy has none and makes none.
    fn adopt(&mut self, _view: View<'_>, _id: CopysetId, _nodes: &[NodeIx]) -> Option<(CopysetId, Vec<Edit>)> {
        None
    }

    /// Changes the copysets so that they can be loaded evenly. This may read the whole pool, and after a few
    /// calls it gives nothing until nodes change.
    fn mend(&mut self, _view: View<'_>, _rng: &mut Rng) -> Vec<Edit> {
        Vec::new()
    }

    /// Retires the copysets that have more objects than the strategy allows.
    fn retire_crowded(&mut self, _view: View<'_>) -> Vec<Edit> {
        Vec::new()
    }

    /// Looks, with bounded work, for one swap that makes the weakest objects more available.
    fn tune(&mut self, _view: View<'_>, _goal: &TuningGoal<'_>, _rng: &mut Rng) -> Option<Vec<Edit>> {
        None
    }

    /// Whether [`Policy::plan`] must run before an object can be placed.
    fn needs_plan(&self, _view: View<'_>) -> bool {
        false
    }

    /// Up to `limit` groups whose id is at least `first`, in order of id.
    fn groups(&self, _first: u32, _limit: usize) -> Vec<Group> {
        Vec::new()
    }

    /// The allocation, for a strategy that has one.
    fn allocation(&self, _view: View<'_>) -> Option<Allocation> {
        None
    }
}

/// A strategy whose copysets are a fixed pattern over seats. Which of them an
/// object gets is left to [`super::assign`].
pub trait Seating: Clone + Send + Sync + 'static {
    /// Seats the whole roster. See [`Policy::plan`].
    fn plan(policy: Policy, view: View<'_>, rng: &mut Rng) -> (Self, Vec<Edit>);

    /// See [`Policy::restore`].
    fn restore(policy: Policy, view: View<'_>) -> Result<Self, BadPlannerState>;

    /// See [`Planner::reseat`].
    fn reseat(&mut self, view: View<'_>, change: &Change, rng: &mut Rng) -> Vec<Edit>;

    /// See [`Planner::reseat_micros`].
    fn reseat_micros(&self, view: View<'_>, _changed: usize) -> usize {
        5 * view.roster.len()
    }

    /// See [`Planner::mend`].
    fn mend(&mut self, _view: View<'_>, _rng: &mut Rng) -> Vec<Edit> {
        Vec::new()
    }

    /// Exchanges all seats of two nodes, unless that would break a rule or the balance.
    fn swap(&mut self, view: View<'_>, a: NodeIx, b: NodeIx) -> Option<Vec<Edit>>;

    /// See [`Planner::groups`].
    fn groups(&self, first: u32, limit: usize) -> Vec<Group>;
}

/// What is known of an object that needs a copyset.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlacementRequest<'a> {
    /// To be in the copyset, if it is a member that accepts data.
    pub preferred: Option<NodeIx>,
    /// Fewer replicas than the pool's, in a partition pool. Zero means the pool's.
    pub replicas: u8,
    /// Where an existing object is, so that few replicas need copying. Empty for a new one.
    pub holders: &'a [NodeIx],
    /// Where its *affinity peers* are, which are the objects with the same affinity key: copysets, some perhaps
    /// retired, and how many such objects each has.
    pub affinity_peers: &'a [(CopysetId, u32)],
    /// Keep away from the affinity peers instead of joining them.
    pub spread: bool,
    /// How full the nodes really are. Without it, each is taken to hold what its copysets say.
    pub fullness: Option<Fullness<'a>>,
}

/// Where an object belongs.
#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    pub copyset: CopysetId,
    /// Makes the copyset, in a strategy that makes them as objects come.
    pub edits: Vec<Edit>,
}

/// What a swap for availability must achieve.
pub struct TuningGoal<'a> {
    pub algorithm: TuningAlgorithm,
    /// The least gain worth the copying, in nines.
    pub min_gain: f64,
    /// The most replicas that it may copy.
    pub budget: u64,
    /// A node's availability in nines.
    pub nines: &'a dyn Fn(NodeIx) -> f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TuningAlgorithm {
    MinMax,
    MinRand,
    RandRand,
}

/// Nodes that form copysets only with each other.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub id: u32,
    pub complete: bool,
    /// `None` is a seat that no node suits.
    pub seats: Vec<Option<(NodeIx, Role)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Elementary,
    Extra,
    Supplementary,
}

/// How a Combo plan shares the projected objects among packings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Allocation {
    pub layers: Vec<AllocationLayer>,
    /// The worst case once the projected objects are placed as planned.
    pub bound: u64,
    /// What the plan had to give up, in plain words.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AllocationLayer {
    pub overlap: usize,
    pub lambda: u64,
    pub objects: u64,
    pub design: String,
}

/// Why a strategy cannot do what was asked.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("{needed} failure domains are needed and {found} are there")]
    TooFewDomains { needed: usize, found: usize },
    #[error("every copyset has a node that is down or nearly full")]
    NoRoom,
    #[error("the pool has no plan yet")]
    NeedsPlan,
    /// Names the limit and the remedy.
    #[error("{0}")]
    Impossible(String),
}

/// Stored planner state that its strategy cannot have written.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("entry {key} of a layout's planner state is not valid: {why}")]
pub struct BadPlannerState {
    pub key: u32,
    pub why: &'static str,
}
