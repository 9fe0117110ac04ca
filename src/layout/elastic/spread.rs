//! Gives a guest's new places, beyond its first, to stand-ins.
//!
//! What a guest holds is missing from its own group, whose columns must all carry the same load. So a guest can fill
//! about one copyset before its own group is uneven. If it were in five, they would stay nearly empty, and the owners
//! beside it would crowd their objects into the few copysets that have no guest, which are then slow to repair.
//!
//! Only places that the change fills anyway are given away, so this rewrites no further copyset and moves no data.

use rustc_hash::FxHashSet;

use super::Elastic;
use super::draft::EditedTable;
use super::guests::candidates;
use super::seats::{Occupant, Seat, State};
use crate::layout::{Change, CopysetId, NodeIx, Nodes, Rng, Roster};

/// With fewer groups, all guests and stand-ins would come from the same one, and there is nothing to spread.
const LEAST_GROUPS: usize = 3;
/// The free nodes that are compared for one place. Comparing more makes load no more even.
const FINALISTS: usize = 8;

impl Elastic {
    pub(super) fn spread_guests(&self, roster: &Roster, change: &Change, draft: &mut EditedTable<'_>, rng: &mut Rng) {
        // Where weights differ, a guest is chosen for the weight that it has to spare, and should keep its places.
        if self.ceiling.is_none() || !self.weights.are_equal() || self.seats.group_count() < LEAST_GROUPS {
            return;
        }
        let successor = change.successor.map(|(_, new)| new);
        let mut chosen = FxHashSet::default();
        for id in draft.edited() {
            let (group, slot) = self.blocks.locate(id);
            if draft.nodes(id).len() < self.seats.pattern.columns {
                continue;
            }
            for (column, index) in self.seats.pattern.seats_of(slot).enumerate() {
                let Some(&State::Guest(guest)) = self.seats.states(group).get(index) else { continue };
                let seat = Seat { group, index };
                let is_new = draft.nodes(id)[column] == guest.node && !draft.table.nodes(id).contains(&guest.node);
                if !is_new || successor == Some(guest.node) || !self.has_other_place(draft, seat, guest, id) {
                    continue;
                }
                let Some(stand_in) = self.find_stand_in(roster, draft, id, guest, &chosen, rng) else { continue };
                let mut members = Nodes::from(draft.nodes(id));
                members[column] = stand_in;
                draft.set(id, members);
                chosen.insert(stand_in);
            }
        }
    }

    /// Whether the guest is in another of its seat's copysets than `id`.
    fn has_other_place(&self, draft: &EditedTable<'_>, seat: Seat, guest: Occupant, id: CopysetId) -> bool {
        let mut ids = self.seats.pattern.slots_of(seat.index).map(|slot| self.blocks.id(seat.group, slot));
        ids.any(|other| other != id && draft.nodes(other).contains(&guest.node))
    }

    /// A node that suits the guest's place in a copyset, and that is neither a guest nor a stand-in yet.
    fn find_stand_in(
        &self,
        roster: &Roster,
        draft: &EditedTable<'_>,
        id: CopysetId,
        guest: Occupant,
        chosen: &FxHashSet<NodeIx>,
        rng: &mut Rng,
    ) -> Option<NodeIx> {
        let (group, _) = self.blocks.locate(id);
        let has_no_domains = roster.domain_count() == roster.len();
        let suits = |domain| has_no_domains || domain == guest.domain;
        let is_away = |node: NodeIx| {
            let stands_in = chosen.contains(&node) || draft.table.copysets_of(node).len() > self.seats.pattern.rows;
            stands_in || self.seats.lent_count(node) > 0
        };
        let is_free = |&node: &NodeIx| {
            !is_away(node) && !self.seats.owns_in(group, node) && !self.repeats_pair(draft.nodes(id), guest.node, node)
        };
        let drawn = candidates(&self.seats, roster, &suits, &|_| false, rng);
        let finalists = drawn.into_iter().map(|who| who.node).filter(is_free).take(FINALISTS);
        finalists.min_by_key(|&node| self.column_lead(node, &is_away))
    }

    /// How far the column of a node's own seat is ahead of the others there, in nodes that also serve another group.
    /// A group stays even if each of its columns has as many of those.
    fn column_lead(&self, node: NodeIx, is_away: &dyn Fn(NodeIx) -> bool) -> isize {
        let Some(own) = self.seats.owned_by(node).next() else { return 0 };
        let count_away = |states: &[State]| {
            states.iter().filter_map(|state| state.node()).filter(|&node| is_away(node)).count() as isize
        };
        let in_column = count_away(self.seats.column(own.group, self.seats.pattern.column_of(own.index)));
        let in_group = count_away(self.seats.states(own.group));
        in_column * self.seats.pattern.columns as isize - in_group
    }
}
