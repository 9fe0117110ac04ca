//! ElasticCopyset: groups of seats under a fixed pattern of copysets.
//!
//! A *seat* is a position in a group. Every node *owns* one, or several if it is heavy. A seat without an owner is lent
//! to a *guest*, and a copyset is open while it has an owner. In the paper's words the owners in an incomplete group
//! are Extra, and its guests Supplementary. `docs/elastic.md` has the rules.

mod admit;
mod blocks;
mod bridges;
mod compact;
mod draft;
mod guests;
mod handover;
mod load;
mod mend;
mod pattern;
mod planner_state;
mod quota;
mod relief;
mod reseat;
mod scatter;
mod seats;
mod slots;
mod spread;
mod stand_ins;
#[cfg(test)]
mod tests;

use itertools::{EitherOrBoth, Itertools};

use self::blocks::Blocks;
use self::bridges::Bridges;
use self::draft::EditedTable;
use self::handover::occupant;
use self::pattern::Pattern;
use self::planner_state::Stored;
use self::quota::{Scale, Weights};
use self::seats::{Seats, State};
use super::assign::Ceiling;
use super::{
    BadPlannerState, Change, CopysetId, Edit, Group, NodeIx, Nodes, Policy, Rng, Roster, Seating, Strategy, View,
};
use crate::model::Shares;

/// Two nodes may change places if their shares differ by no more than this fraction.
const SAME_SHARE: f64 = 0.01;

/// A mend does bounded work, so a large pool may need several.
const MENDS: usize = 8;

#[derive(Clone, Debug)]
pub struct Elastic {
    scatter_width: usize,
    /// See [`Policy::is_coded`].
    is_coded: bool,
    /// How much one copyset should hold, if the policy sets a limit.
    ceiling: Option<Ceiling>,
    seats: Seats,
    blocks: Blocks,
    bridges: Bridges,
    scale: Scale,
    weights: Weights,
    /// How many domains the roster had after the last change.
    domains: usize,
    /// Calls of [`Seating::mend`] that may still do work before the next change.
    mends_left: usize,
}

impl Seating for Elastic {
    /// Keeps whatever seats the table has that are still valid.
    fn plan(policy: Policy, view: View<'_>, rng: &mut Rng) -> (Self, Vec<Edit>) {
        let (mut elastic, unsettled) = match Self::restore(policy, view) {
            Ok(elastic) => (elastic, Vec::new()),
            Err(_) => (Self::load(policy, view).0, view.roster.iter().map(|(node, _)| node).collect()),
        };
        let mut draft = EditedTable::new(view.table);
        for (key, _) in
            view.table.planner_states().filter(|&(key, _)| key != planner_state::HEADER && !elastic.uses(key - 1))
        {
            draft.planner_state(key, Vec::new());
        }
        view.table
            .open()
            .filter(|&(id, _)| !elastic.uses(elastic.blocks.locate(id).0))
            .for_each(|(id, _)| draft.retire(id));
        elastic.settle(view, unsettled, rng);
        elastic.write_groups(view.roster, &Change::default(), &mut draft);
        elastic.spread_guests(view.roster, &Change::default(), &mut draft, rng);
        elastic.repair_bridges(view.roster, None, &mut draft, rng);
        if !draft.is_unchanged() {
            elastic.review(view.roster, view.roster.len(), &mut draft);
        }
        (elastic, draft.into_edits())
    }

    fn restore(policy: Policy, view: View<'_>) -> Result<Self, BadPlannerState> {
        let (mut elastic, fault) = Self::load(policy, view);
        elastic.seats.take_touched();
        fault.map_or_else(|| elastic.check(view), Err)?;
        Ok(elastic)
    }

    fn reseat(&mut self, view: View<'_>, change: &Change, rng: &mut Rng) -> Vec<Edit> {
        if change.is_empty() {
            return Vec::new();
        }
        let mut draft = EditedTable::new(view.table);
        self.weights.follow(view.roster, change);
        let unsettled = self.hand_over(view.roster, change);
        self.settle(view, unsettled, rng);
        self.write_groups(view.roster, change, &mut draft);
        self.spread_guests(view.roster, change, &mut draft, rng);
        self.repair_bridges(view.roster, Some(change), &mut draft, rng);
        self.review(view.roster, change.joined.len() + change.left.len() + change.altered.len(), &mut draft);
        self.domains = view.roster.domain_count();
        draft.into_edits()
    }

    fn reseat_micros(&self, view: View<'_>, changed: usize) -> usize {
        let pattern = self.seats.pattern;
        let reviewed = if self.is_worth_reviewing(changed) { view.roster.len() + changed } else { 0 };
        (10 * changed * pattern.columns + reviewed) * pattern.rows * pattern.columns
    }

    fn mend(&mut self, view: View<'_>, _: &mut Rng) -> Vec<Edit> {
        let mut draft = EditedTable::new(view.table);
        if self.mends_left > 0 && view.roster.domain_count() >= self.seats.pattern.columns {
            self.mend_fully(view.roster, &mut draft);
            self.mends_left = if draft.is_unchanged() { 0 } else { self.mends_left - 1 };
        }
        draft.into_edits()
    }

    fn swap(&mut self, view: View<'_>, a: NodeIx, b: NodeIx) -> Option<Vec<Edit>> {
        let shares = Shares::new(view.roster, self.seats.pattern.columns);
        let ratio = shares.of(view.roster.get(a)?) / shares.of(view.roster.get(b)?);
        let same_seats = self.seats.owned_by(a).count() == self.seats.owned_by(b).count();
        if a == b || !same_seats || (ratio - 1.0).abs() > SAME_SHARE {
            return None;
        }
        let mut draft = EditedTable::new(view.table);
        let other = |&node: &NodeIx| {
            if node == a {
                b
            } else if node == b {
                a
            } else {
                node
            }
        };
        let ids = view.table.copysets_of(a).iter().chain(view.table.copysets_of(b));
        let swapped: Vec<(_, Nodes)> = ids.map(|&id| (id, view.table.nodes(id).iter().map(other).collect())).collect();
        let allowed = swapped.iter().all(|(_, nodes)| is_safe(view.roster, nodes))
            && handover::exchange(&mut self.seats, occupant(view.roster, a)?, occupant(view.roster, b)?);
        for group in self.seats.take_touched().into_keys() {
            draft.planner_state(planner_state::key(group), planner_state::group(self.seats.states(group)));
        }
        for (id, nodes) in swapped {
            draft.set(id, nodes);
        }
        allowed.then(|| draft.into_edits())
    }

    fn groups(&self, first: u32, limit: usize) -> Vec<Group> {
        self.seats.describe(first, limit)
    }
}

impl Elastic {
    /// Reads what is valid in the planner state, with the first thing that is not. Every group counts as touched.
    fn load(policy: Policy, view: View<'_>) -> (Self, Option<BadPlannerState>) {
        let scatter_width = if let Strategy::Elastic { scatter_width } = policy.strategy { scatter_width } else { 1 };
        let pattern = Pattern::new(policy.replicas, scatter_width);
        let Stored { scale, groups, bridge_blocks, fault } = Stored::read(pattern, view);
        let blocks = Blocks::new(pattern.slots(), view.table, &groups.keys().chain(&bridge_blocks).copied().collect());
        let mut seats = Seats::new(pattern);
        for (group, states) in groups {
            seats.open(group, states);
        }
        let (bridges, weights) = (Bridges { blocks: bridge_blocks }, Weights::new(view.roster));
        let domains = view.roster.domain_count();
        (
            Self {
                scatter_width,
                is_coded: policy.is_coded,
                ceiling: Ceiling::of(policy),
                seats,
                blocks,
                bridges,
                scale,
                weights,
                domains,
                mends_left: MENDS,
            },
            fault,
        )
    }

    fn uses(&self, block: u32) -> bool {
        !self.seats.states(block).is_empty() || self.bridges.blocks.contains(&block)
    }

    /// Whether the seats, the roster and the copysets agree.
    fn check(&self, view: View<'_>) -> Result<(), BadPlannerState> {
        if view.roster.iter().any(|(node, _)| self.seats.owned_by(node).next().is_none()) {
            return Err(BadPlannerState { key: planner_state::HEADER, why: "a node of the pool has no seat" });
        }
        match view.table.open().find(|&(id, copyset)| !self.explains(view.roster, id, &copyset.nodes)) {
            Some((id, _)) => Err(BadPlannerState {
                key: planner_state::key(self.blocks.locate(id).0.min(u32::MAX - 1)),
                why: "a copyset does not match its seats",
            }),
            None => Ok(()),
        }
    }

    fn explains(&self, roster: &Roster, id: CopysetId, nodes: &[NodeIx]) -> bool {
        let ((block, slot), pattern) = (self.blocks.locate(id), self.seats.pattern);
        let states = self.seats.states(block);
        let seated = pattern.seats_of(slot).filter_map(|seat| states.get(seat)).filter(|state| !state.is_vacant());
        // A stand-in may have a guest's place.
        let agree = |pair: EitherOrBoth<&State, &NodeIx>| {
            pair.both().is_some_and(|(state, &node)| !state.is_owned() || state.node() == Some(node))
        };
        nodes.len() == pattern.columns.min(roster.domain_count())
            && is_safe(roster, nodes)
            && (self.bridges.blocks.contains(&block) || seated.zip_longest(nodes).all(agree))
    }
}

/// Whether the nodes are members, each in a domain of its own.
fn is_safe(roster: &Roster, nodes: &[NodeIx]) -> bool {
    let domains = nodes.iter().filter_map(|&node| roster.get(node)).map(|member| member.domain);
    domains.sorted_unstable().dedup().count() == nodes.len()
}
