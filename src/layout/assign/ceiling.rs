//! The most that one copyset should hold, so that no repair takes much longer than the others.
//!
//! The objects of a dead node are read from the other members of their copysets. So its repair lasts as long as its
//! fullest copyset takes, however many peers it has in the others.

use crate::layout::{NodeIx, Policy, Strategy, Table};

/// A copyset may hold this multiple of an even part of a member's load. A repair takes longer by the same factor, and
/// with less headroom the nodes next to an incomplete group could not reach their shares.
const HEADROOM: f64 = 1.15;

#[derive(Clone, Copy, Debug)]
pub struct Ceiling {
    copysets_per_seat: usize,
}

impl Ceiling {
    /// `None` for a pool that promises no scatter width, and for one whose seats are in so few copysets that even load
    /// needs all the freedom that they give.
    pub fn of(policy: Policy) -> Option<Self> {
        let Strategy::Elastic { scatter_width } = policy.strategy else { return None };
        if policy.is_coded || policy.replicas < 2 {
            return None;
        }
        let copysets_per_seat = scatter_width.div_ceil(policy.replicas - 1);
        (copysets_per_seat > policy.replicas).then_some(Self { copysets_per_seat })
    }

    /// How much a node with this load, and in so many copysets, would allow in one of them. A copyset's ceiling is the
    /// most that any member allows.
    ///
    /// Only whole seats count. The few further copysets of a stand-in or a bridge are there to even out load, and may
    /// stay nearly empty.
    #[inline]
    pub fn allowed_by(self, load: f64, copysets: usize) -> f64 {
        let seats = (copysets / self.copysets_per_seat).max(1);
        let counted = copysets.clamp(1, seats * self.copysets_per_seat);
        HEADROOM * load / counted as f64
    }

    /// The objects that a copyset of these nodes may hold at their present loads.
    #[inline]
    pub fn objects(self, table: &Table, members: &[NodeIx]) -> f64 {
        let allowed = |&node: &NodeIx| self.allowed_by(table.load(node) as f64, table.copysets_of(node).len());
        members.iter().map(allowed).fold(0.0, f64::max)
    }
}
