//! Which of a group's slots are open copysets, and with which members.

use std::cmp::Reverse;

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::blocks::Blocks;
use super::draft::EditedTable;
use super::is_safe;
use super::pattern::Pattern;
use super::seats::State;
use crate::layout::{CopysetId, NodeIx, Nodes, Roster};

/// One group's copysets.
pub struct Slots<'a> {
    pub pattern: Pattern,
    pub roster: &'a Roster,
    pub blocks: &'a Blocks,
    pub group: u32,
    /// Empty once the group is dismissed.
    pub states: &'a [State],
    /// The seats when the copysets were last written. Empty if they never were.
    pub before: &'a [State],
}

impl Slots<'_> {
    /// Brings the copysets in line with the seats.
    pub fn write(&self, draft: &mut EditedTable<'_>) {
        let before = self.before;
        if self.states.is_empty() {
            self.blocks.ids(self.group).for_each(|id| draft.retire(id));
        } else if is_crowded(self.states) && (before != self.states) {
            self.write_crowded(draft);
        } else if before.is_empty() || (is_crowded(before) && before != self.states) {
            (0..self.pattern.slots()).for_each(|slot| self.write_slot(slot, self.owners(slot) > 0, draft));
        } else {
            let changed = (0..before.len()).filter(|&seat| before[seat] != self.states[seat]);
            for slot in changed.flat_map(|seat| self.pattern.slots_of(seat)) {
                self.write_slot(slot, self.owners(slot) > 0, draft);
            }
        }
    }

    /// Where nodes sit twice, a slot that brings no two nodes together for the
    /// first time would add to the chance of loss and nothing to scatter width.
    fn write_crowded(&self, draft: &mut EditedTable<'_>) {
        let all = 0..self.pattern.slots();
        let is_open = |slot| !draft.table.nodes(self.id(slot)).is_empty();
        let owned = all.clone().filter(|&slot| self.owners(slot) > 0);
        let mut wanted = self.novel(owned.sorted_by_cached_key(|&slot| (Reverse(self.owners(slot)), !is_open(slot))));
        // Once more in an order that ignores the table, so that writing again changes nothing.
        wanted.sort_by_cached_key(|&slot| (Reverse(self.owners(slot)), slot));
        let wanted: FxHashSet<_> = self.novel(wanted.into_iter()).into_iter().collect();
        // While domains are too few, the objects of a retired copyset would have nowhere to go.
        let short = self.states.iter().any(|state| state.is_vacant());
        for (slot, open) in all.map(|slot| (slot, wanted.contains(&slot) || (short && is_open(slot)))).collect_vec() {
            self.write_slot(slot, open, draft);
        }
    }

    /// The slots that have a node or a pair that no earlier one has.
    fn novel(&self, slots: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut met = FxHashSet::<(NodeIx, NodeIx)>::default();
        let adds_pair = |&slot: &usize| {
            let (nodes, known) = (self.members(slot), met.len());
            met.extend(
                (0..nodes.len())
                    .flat_map(|last| (0..=last).map(move |first| (first, last)))
                    .map(|(a, b)| (nodes[a], nodes[b])),
            );
            met.len() > known
        };
        slots.filter(adds_pair).collect()
    }

    pub fn write_slot(&self, slot: usize, open: bool, draft: &mut EditedTable<'_>) {
        let nodes = if open { self.with_stand_ins(slot, draft.nodes(self.id(slot))) } else { Nodes::new() };
        draft.set(self.id(slot), nodes);
    }

    /// A slot's occupants, except where one of its `old` members may go on standing in for a guest.
    fn with_stand_ins(&self, slot: usize, old: &[NodeIx]) -> Nodes {
        let seated = self.members(slot);
        if old.len() != self.pattern.columns || seated.len() != old.len() || seated[..] == *old {
            return seated;
        }
        // A seat's stand-ins outlast a guest that leaves the pool, but not one that is made to yield its seat.
        let is_still_lent = |seat: usize| match self.before.get(seat) {
            Some(&was @ State::Guest(guest)) => was == self.states[seat] || self.roster.get(guest.node).is_none(),
            _ => false,
        };
        let stays = |seat: usize, node| {
            matches!(self.states[seat], State::Guest(_))
                && is_still_lent(seat)
                && self.roster.get(node).is_some()
                && self.states.iter().all(|state| state.node() != Some(node))
        };
        let places = itertools::izip!(self.pattern.seats_of(slot), old, &seated);
        let kept: Nodes = places.map(|(seat, &old, &occupant)| if stays(seat, old) { old } else { occupant }).collect();
        if is_safe(self.roster, &kept) { kept } else { seated }
    }

    fn id(&self, slot: usize) -> CopysetId {
        self.blocks.id(self.group, slot)
    }

    fn owners(&self, slot: usize) -> usize {
        self.pattern.seats_of(slot).filter(|&seat| self.states[seat].is_owned()).count()
    }

    fn members(&self, slot: usize) -> Nodes {
        self.pattern.seats_of(slot).filter_map(|seat| self.states[seat].node()).collect()
    }
}

/// Whether the group has fewer nodes than seats.
pub fn is_crowded(states: &[State]) -> bool {
    states.iter().filter_map(|state| state.node()).sorted_unstable().dedup().count() < states.len()
}
