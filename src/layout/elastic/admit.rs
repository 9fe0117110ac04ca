//! Gives a seat to each node that lacks one: a free seat in a group (the paper's scenario 0), or one in a new group.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use itertools::Itertools;
use rand::RngExt;

use super::pattern::Pattern;
use super::quota::coarse;
use super::seats::{Occupant, Offer, Seat, Seats, State};
use crate::layout::{DomainIx, NodeIx, Rng};

/// Groups of each kind, and seats of a column, that are compared.
const TRIED: usize = 8;

/// A free seat that suits a node, outside the groups in which it has one of its own.
pub fn find_seat(seats: &Seats, who: Occupant) -> Option<Seat> {
    if let Some(seat) = seats.lent_to(who.node).find(|seat| !seats.owns_in(seat.group, who.node)) {
        return Some(seat);
    }
    let offers = [Offer::Vacant(Some(who.domain)), Offer::Vacant(None), Offer::Lent(who.domain)];
    let offering = offers.into_iter().flat_map(|offer| seats.offering(offer).take(TRIED));
    let groups = offering.chain(seats.incomplete().rev().take(TRIED)).sorted_unstable().dedup();
    let best = groups.filter(|&group| !seats.owns_in(group, who.node)).flat_map(|group| openings(seats, group, who));
    let Opening { group, column, .. } = best.min()?;
    let free = seats.pattern.column(column).map(|index| Seat { group, index });
    let free = free.filter(|&seat| !seats.get(seat).is_owned()).sorted_by_key(|&seat| !seats.get(seat).is_vacant());
    // A seat next to other owners is better: its copysets are open already, and guests take less of its load.
    free.take(TRIED).min_by_key(|&seat| {
        (!seats.get(seat).is_vacant(), Reverse(seats.neighbours(seat).filter(|state| state.is_owned()).count()))
    })
}

/// A column with a free seat. The fields are in order of importance, and the least value is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Opening {
    displaces_guest: bool,
    /// The fullest group is filled first, so that the group with the fewest owners stays easy to dismiss.
    group_owners: Reverse<usize>,
    /// Every column carries the same load, so they should have as many owners.
    column_owners: usize,
    group: u32,
    column: usize,
}

fn openings(seats: &Seats, group: u32, who: Occupant) -> impl Iterator<Item = Opening> {
    let columns = seats.column_of(group, who.domain).map_or(0..seats.pattern.columns, |column| column..column + 1);
    let opening = move |column| Opening {
        displaces_guest: !seats.column(group, column).iter().any(|state| state.is_vacant()),
        group_owners: Reverse(seats.fill(group).owners),
        column_owners: seats.owners_in(group, column),
        group,
        column,
    };
    columns.map(opening).filter(|opening| opening.column_owners < seats.pattern.depth)
}

/// A node that waits for seats in new groups. The fields are in order of importance, and the greatest value goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Waiting {
    seats: usize,
    /// Nodes of like weight make a group whose columns match.
    weight_per_seat: u64,
    /// A tie-breaker. It is drawn again for each seat but the node's last, so that the node gets different neighbours.
    tie_breaker: u32,
    node: Reverse<NodeIx>,
}

/// The waiting nodes of one domain.
#[derive(Default)]
struct Line {
    nodes: BinaryHeap<Waiting>,
    seats: usize,
}

/// The nodes that found no free seat, and from which new groups are formed.
#[derive(Default)]
pub struct Queue {
    lines: BTreeMap<DomainIx, Line>,
}

impl Queue {
    pub fn push(&mut self, who: Occupant, seats: usize, weight_per_seat: f64, rng: &mut Rng) {
        let waiting =
            Waiting { seats, weight_per_seat: coarse(weight_per_seat), tie_breaker: 0, node: Reverse(who.node) };
        self.enter(who.domain, waiting, rng);
    }

    fn enter(&mut self, domain: DomainIx, waiting: Waiting, rng: &mut Rng) {
        let line = self.lines.entry(domain).or_default();
        line.seats += waiting.seats;
        line.nodes.push(Waiting { tie_breaker: if waiting.seats > 1 { rng.random() } else { 0 }, ..waiting });
    }

    /// The seats of the new groups. Each column takes from the domain with the most waiting nodes that no other column
    /// uses, so that the domains run out together and few groups are incomplete.
    pub fn form_groups(mut self, pattern: Pattern, rng: &mut Rng) -> Vec<Vec<State>> {
        let mut longest: BinaryHeap<_> = self.lines.keys().filter_map(|&domain| self.rank(domain)).collect();
        let mut groups = Vec::new();
        while !longest.is_empty() {
            let mut states = vec![State::Vacant(None); pattern.seats()];
            let mut sources = vec![None; pattern.columns];
            let mut dealt = Vec::new();
            for (position, column) in (0..pattern.depth).cartesian_product(0..pattern.columns) {
                let next = sources[column].and_then(|domain| self.pop(domain)).or_else(|| self.pop(longest.pop()?.2));
                let Some((domain, waiting)) = next else { continue };
                sources[column] = Some(domain);
                states[pattern.column(column).start + position] =
                    State::Owner(Occupant { node: waiting.node.0, domain });
                dealt.push((domain, Waiting { seats: waiting.seats - 1, ..waiting }));
            }
            for &(domain, waiting) in dealt.iter().filter(|(_, waiting)| waiting.seats > 0) {
                self.enter(domain, waiting, rng);
            }
            longest.extend(dealt.iter().map(|&(domain, _)| domain).unique().filter_map(|domain| self.rank(domain)));
            groups.push(states);
        }
        groups
    }

    fn rank(&self, domain: DomainIx) -> Option<(usize, Waiting, DomainIx)> {
        let line = self.lines.get(&domain)?;
        Some((line.seats, *line.nodes.peek()?, domain))
    }

    fn pop(&mut self, domain: DomainIx) -> Option<(DomainIx, Waiting)> {
        let line = self.lines.get_mut(&domain)?;
        let waiting = line.nodes.pop()?;
        line.seats -= waiting.seats;
        Some((domain, waiting))
    }
}
