//! What a copy is of, and where it reads from.
//!
//! A replica or a shard is copied from one of its holders. A shard that has no live holder is rebuilt from as many
//! others as it takes to read the object, so one rebuild keeps that many sources busy.

use itertools::Itertools;

use super::{need, queue::Wait, suspects::Suspects};
use crate::{
    cluster::state::{Claimant, Holder, Node, PlacementState, Rules, State},
    model::{NodeIx, Nodes},
};

/// The position that a target gets: one that no other node of the move's destination has.
pub fn position_for(rules: Rules<'_>, placement: &PlacementState, target: NodeIx, is_extra: bool) -> u8 {
    if !rules.redundancy.has_positions() {
        return 0;
    }
    let (remaining, destination) = (rules.remaining(placement), placement.destination());
    let is_at = |nodes: &[NodeIx], position| nodes.iter().any(|&node| placement.position_of(node) == Some(position));
    let is_under_way = |position| placement.copies().iter().any(|copy| copy.stage.issued_position() == Some(position));
    let had = |node: NodeIx, position| {
        let is_it = |holder: &Holder| (holder.node, holder.position) == (node, position);
        placement.holders.iter().any(|holder| is_it(holder) && holder.standing.is_emptied())
    };
    // Where the destination has no room for every shard, those that exist move before any that is missing is rebuilt.
    let replaced = if !is_extra && destination.len() < rules.redundancy.width() {
        need::replaced_leaver(rules, placement, &remaining, target)
    } else {
        None
    };
    let drawbacks = |&position: &u8| {
        (
            // A trial, or another try on a target that has been given up on, displaces no other copy.
            is_extra && is_under_way(position),
            is_at(destination, position),
            !is_at(replaced.as_slice(), position),
            is_at(&remaining, position),
            is_under_way(position),
            // If the node's former disk returns, it then has the shard that it is known to have.
            !had(target, position),
            destination.iter().any(|&other| had(other, position)),
        )
    };
    (0..rules.redundancy.width() as u8).min_by_key(drawbacks).unwrap_or(0)
}

/// One copy's search for its sources.
pub struct Sources<'a> {
    pub state: &'a State,
    pub suspects: &'a Suspects,
    pub rules: Rules<'a>,
    pub placement: &'a PlacementState,
    pub target: &'a Node,
    pub claimant: Claimant,
    /// The sources of the copies that are being issued together with this one. They have no places yet.
    pub promised: &'a [NodeIx],
    /// Varies the choice among equals.
    pub seed: u32,
}

/// What speaks against a source so much that a copy would rather wait for a better one, the gravest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Tier {
    /// Only a record says that it has the replica.
    is_doubtful: bool,
    /// How many copies from it have lately failed, as far as that is its fault or concerns this target.
    failures: usize,
    is_in_maintenance: bool,
    /// A repair does not wait for a near source.
    is_in_other_site: bool,
}

impl Sources<'_> {
    /// The holders that a copy of a position is to read from, or the one that it waits for.
    pub fn choose(&self, position: u8) -> Result<Nodes, Wait> {
        let holders =
            self.placement.readable_holders().filter_map(|holder| Some((holder, self.state.nodes().get(holder.node)?)));
        let ranked = holders.filter(|(_, node)| node.is_live()).sorted_by_cached_key(|&(holder, node)| {
            let is_in_other_domain = self.rules.topology.admits(&[holder.node], self.target.index());
            let nearness = (node.distance_to(self.target), is_in_other_domain);
            (self.tier(holder, node), nearness, self.reads(holder.node), holder.node.0 ^ self.seed)
        });
        let (same, others): (Vec<_>, Vec<_>) = ranked.partition(|(holder, _)| holder.position == position);
        if same.is_empty() { self.for_rebuild(&others) } else { self.for_copy(&same) }
    }

    fn for_copy(&self, ranked: &[(&Holder, &Node)]) -> Result<Nodes, Wait> {
        let has_same_tier = |a: &(&Holder, &Node), b: &(&Holder, &Node)| self.tier(a.0, a.1) == self.tier(b.0, b.1);
        for tier in ranked.chunk_by(has_same_tier) {
            let mut nodes = tier.iter().map(|(holder, _)| holder.node);
            if let Some(source) = nodes.clone().find(|&node| self.has_place(node, 1)) {
                return Ok([source].into_iter().collect());
            }
            if let Some(source) = nodes.find(|&node| self.will_have_place(node)) {
                return Err(Wait::Source(source, 1));
            }
        }
        Err(ranked.first().map_or(Wait::Nodes, |(holder, _)| Wait::Source(holder.node, 1)))
    }

    fn for_rebuild(&self, ranked: &[(&Holder, &Node)]) -> Result<Nodes, Wait> {
        let needed = self.rules.redundancy.needed();
        let (free, busy): (Vec<&Holder>, Vec<_>) =
            ranked.iter().map(|&(holder, _)| holder).partition(|holder| self.has_place(holder.node, needed));
        let different = free.into_iter().unique_by(|holder| holder.position);
        let sources: Nodes = different.take(needed).map(|holder| holder.node).collect();
        if sources.len() == needed {
            return Ok(sources);
        }
        let awaited = busy.iter().min_by_key(|holder| !self.will_have_place(holder.node));
        Err(awaited.map_or(Wait::Nodes, |holder| Wait::Source(holder.node, needed)))
    }

    fn tier(&self, holder: &Holder, node: &Node) -> Tier {
        Tier {
            is_doubtful: !self.state.nodes().standing(holder).counts_toward_quorum(),
            failures: self.suspects.failures_between(holder.node, self.target.index()),
            is_in_maintenance: !node.is_serving(),
            is_in_other_site: !self.claimant.is_repair && node.is_in_other_site_than(self.target),
        }
    }

    fn promised_reads(&self, node: NodeIx) -> usize {
        self.promised.iter().filter(|&&source| source == node).count()
    }

    fn reads(&self, node: NodeIx) -> usize {
        self.state.nodes().outgoing().of(node).taken() + self.promised_reads(node)
    }

    fn has_place(&self, node: NodeIx, sources: usize) -> bool {
        let places = self.state.nodes().outgoing().of(node);
        places.open_to(self.claimant, self.state.places_per_source(sources), self.state.nodes().hanging_pools())
            > self.promised_reads(node)
    }

    /// False if every place of a busy source is taken by a copy to a stalled target.
    fn will_have_place(&self, node: NodeIx) -> bool {
        let mut transfers = self.state.nodes().outgoing().of(node).iter();
        self.promised_reads(node) > 0 || transfers.any(|(_, copy)| !self.state.nodes().observed(copy.target).is_stalled)
    }
}
