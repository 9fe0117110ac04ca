//! The phases of a change, in the order that `docs/elastic.md` lists them.

use itertools::Itertools;

use super::admit::{Queue, find_seat};
use super::draft::EditedTable;
use super::handover::{self, occupant};
use super::seats::State;
use super::slots::Slots;
use super::{Elastic, MENDS, bridges, compact, guests, planner_state, relief};
use crate::layout::{Change, NodeIx, Rng, Roster, View};

/// A change mends the pool if that means reading no more than this many members of
/// copysets for each node in it. A seat counts as at least five: narrow patterns are slow to fit.
const PLACES_PER_NODE: usize = 3600;

impl Elastic {
    /// Unseats the nodes that left, and gives successors and returning nodes their seats. Returns the nodes that may
    /// now own too few seats or too many.
    pub(super) fn hand_over(&mut self, roster: &Roster, change: &Change) -> Vec<NodeIx> {
        handover::unseat(&mut self.seats, roster, change);
        let mut unsettled =
            change.joined.iter().chain(change.altered.iter().map(|(node, _)| node)).copied().collect_vec();
        for (node, held) in &change.returning {
            let Some((who, member)) = occupant(roster, *node).zip(roster.get(*node)) else { continue };
            let quota = self.scale.seats(member.weight);
            unsettled.extend(handover::give_back(&mut self.seats, &self.blocks, who, held, quota));
        }
        unsettled.into_iter().sorted_unstable().dedup().collect()
    }

    /// Gives these nodes the seats that their weights earn, then fills or dismisses the groups.
    pub(super) fn settle(&mut self, view: View<'_>, arrivals: Vec<NodeIx>, rng: &mut Rng) {
        let (roster, columns) = (view.roster, self.seats.pattern.columns);
        let old = self.scale;
        self.scale = self.weights.scale(old, self.seats.pattern, roster.len());
        let nodes = if self.scale == old { arrivals.clone() } else { roster.iter().map(|(node, _)| node).collect() };
        for &node in &nodes {
            self.give_up_surplus(roster, node);
        }
        // A join alone frees no seat, so no group could be dismissed, and trying would only cost time.
        let freed = self.seats.touched().next().is_some() || self.domains < columns;
        // A pool that has just lost its domain rule may have more groups than it needs now.
        let loose = roster.domain_count() == roster.len()
            && self.weights.are_equal()
            && self.seats.incomplete().nth(1).is_some();
        self.admit(view, &nodes, rng);

        let compacts = (freed || loose) && (roster.domain_count() >= columns || roster.len() == 0);
        if compacts {
            compact::dismiss(&mut self.seats);
            compact::fill_vacancies(&mut self.seats);
            if roster.domain_count() == roster.len() {
                compact::gather(&mut self.seats);
            }
        }
        self.invite_guests(view, rng);
        if compacts {
            compact::dismiss(&mut self.seats);
        }
        relief::relieve(&mut self.seats, roster, &arrivals, rng);
    }

    fn give_up_surplus(&mut self, roster: &Roster, node: NodeIx) {
        let Some((who, member)) = occupant(roster, node).zip(roster.get(node)) else { return };
        let fullest_first = self.seats.owned_by(node).sorted_by_key(|seat| self.seats.fill(seat.group)).rev();
        for seat in fullest_first.skip(self.scale.seats(member.weight)) {
            self.seats.set(seat, State::Guest(who));
        }
    }

    fn admit(&mut self, view: View<'_>, nodes: &[NodeIx], rng: &mut Rng) {
        let mut queue = Queue::default();
        for (who, member) in nodes.iter().filter_map(|&node| occupant(view.roster, node).zip(view.roster.get(node))) {
            let quota = self.scale.seats(member.weight);
            for owned in self.seats.owned_by(who.node).count()..quota {
                let Some(seat) = find_seat(&self.seats, who) else {
                    queue.push(who, quota - owned, member.weight / quota as f64, rng);
                    break;
                };
                self.seats.set(seat, State::Owner(who));
            }
        }
        for states in queue.form_groups(self.seats.pattern, rng) {
            self.seats.open(self.blocks.take(view.table), states);
        }
    }

    fn invite_guests(&mut self, view: View<'_>, rng: &mut Rng) {
        // Vacancies in untouched groups wait for a new domain.
        let groups = if view.roster.domain_count() > self.domains {
            self.seats.vacancies().map(|seat| seat.group).sorted_unstable().dedup().collect_vec()
        } else {
            self.seats
                .touched()
                .filter(|&group| self.seats.states(group).iter().any(|state| state.is_vacant()))
                .collect()
        };
        for group in groups {
            guests::invite(&mut self.seats, view, group, rng);
        }
    }

    /// Writes the copysets and planner state of the groups that were touched.
    pub(super) fn write_groups(&mut self, roster: &Roster, change: &Change, draft: &mut EditedTable<'_>) {
        draft.planner_state(planner_state::HEADER, planner_state::header(self.seats.pattern, self.scale));
        let mut moved = change.left.iter().chain(&change.altered).map(|&(node, _)| node).collect_vec();
        for (group, before) in self.seats.take_touched() {
            let states = self.seats.states(group);
            Slots { before: &before, ..self.slots(roster, group) }.write(draft);
            draft.planner_state(planner_state::key(group), planner_state::group(states));
            moved.extend(
                states
                    .iter()
                    .zip(&before)
                    .filter(|(new, old)| new.node() != old.node())
                    .filter_map(|(new, _)| new.node()),
            );
            if states.is_empty() {
                self.blocks.release(group);
            }
        }
        // A node that went, changed or got a seat may be a stand-in in copysets whose seats are as they were.
        for &id in moved.into_iter().sorted_unstable().dedup().flat_map(|node| draft.table.copysets_of(node)) {
            let (group, slot) = self.blocks.locate(id);
            if !self.seats.states(group).is_empty() && !draft.nodes(id).is_empty() {
                self.slots(roster, group).write_slot(slot, true, draft);
            }
        }
    }

    fn slots<'a>(&'a self, roster: &'a Roster, group: u32) -> Slots<'a> {
        let states = self.seats.states(group);
        Slots { pattern: self.seats.pattern, roster, blocks: &self.blocks, group, states, before: states }
    }

    /// Replaces the members of bridges that a change made unfit.
    pub(super) fn repair_bridges(
        &mut self,
        roster: &Roster,
        change: Option<&Change>,
        draft: &mut EditedTable<'_>,
        rng: &mut Rng,
    ) {
        let refills = self.domains < self.seats.pattern.columns.min(roster.domain_count());
        let affected = match change {
            Some(change) if !refills => {
                let nodes = change.left.iter().chain(&change.altered);
                nodes
                    .flat_map(|&(node, _)| self.bridges.of(&self.blocks, draft, node))
                    .sorted_unstable()
                    .dedup()
                    .collect()
            }
            _ => self.bridges.open(&self.blocks, draft),
        };
        let successor = change.and_then(|change| change.successor);
        let successor_of = |&node: &NodeIx| successor.filter(|&(old, _)| old == node).map_or(node, |(_, new)| new);
        for id in affected {
            let nodes = bridges::repair(&self.seats, roster, draft.nodes(id).iter().map(successor_of), rng);
            draft.set(id, nodes);
        }
    }

    /// Mends the pool at once where that is cheap for a change of `changed`
    /// nodes, and breaks no promise about it. The rest waits until the rebalancer asks.
    pub(super) fn review(&mut self, roster: &Roster, changed: usize, draft: &mut EditedTable<'_>) {
        let pattern = self.seats.pattern;
        self.mends_left = MENDS;
        if roster.domain_count() < pattern.columns {
            return;
        }
        let room = self.room_for_bridges(roster, draft);
        if !self.is_worth_reviewing(changed) {
            return;
        }
        if !self.is_regular(roster) {
            // A ceiling would call for more bridges, and stand-ins do much of their work with no further copyset.
            if self.ceiling.is_some() && changed >= pattern.seats() {
                self.choose_stand_ins(roster, draft);
            }
            return self.choose_bridges(roster, draft, room);
        }
        if !self.bridges.blocks.is_empty() {
            self.choose_bridges(roster, draft, 0);
        }
        if changed >= pattern.seats() {
            self.choose_stand_ins(roster, draft);
        }
    }

    /// A review reads the whole pool, so a small change to a large pool gets none.
    pub(super) fn is_worth_reviewing(&self, changed: usize) -> bool {
        let (groups, pattern) = (self.seats.group_count(), self.seats.pattern);
        groups <= 2 || groups * pattern.seats() * pattern.rows.max(5) <= changed * PLACES_PER_NODE
    }

    /// Does all that it can for even load, within the promised number of copysets.
    pub(super) fn mend_fully(&mut self, roster: &Roster, draft: &mut EditedTable<'_>) {
        if !(self.is_regular(roster) && self.choose_stand_ins(roster, draft)) {
            let room = self.room_for_bridges(roster, draft);
            self.choose_bridges(roster, draft, room);
        }
    }

    /// Whether the pool is one for which the number of copysets is promised.
    fn is_regular(&self, roster: &Roster) -> bool {
        let pattern = self.seats.pattern;
        let regular_domains = [roster.len(), pattern.columns].contains(&roster.domain_count());
        regular_domains && self.weights.are_equal() && roster.len() >= 2 * pattern.seats()
    }

    /// How many more bridges keep the promised number of copysets. Retires any that are too many.
    fn room_for_bridges(&self, roster: &Roster, draft: &mut EditedTable<'_>) -> usize {
        if !self.is_regular(roster) || self.is_coded {
            return usize::MAX;
        }
        let (most, open) = (self.seats.group_count() * self.seats.pattern.slots(), draft.open_count());
        if open > most {
            let objects = |&id: &_| draft.table.get(id).map_or(0, |copyset| copyset.objects);
            let emptiest = self.bridges.open(&self.blocks, draft).into_iter().sorted_by_key(objects);
            emptiest.take(open - most).for_each(|id| draft.retire(id));
        }
        most.saturating_sub(open)
    }
}
