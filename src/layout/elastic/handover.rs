//! Passes seats from one node to another: to a successor, to a node that returns, or in a swap.

use itertools::Itertools;

use super::blocks::Blocks;
use super::seats::{Occupant, Seat, Seats, State};
use crate::layout::{Change, CopysetId, NodeIx, Roster};

pub fn occupant(roster: &Roster, node: NodeIx) -> Option<Occupant> {
    roster.get(node).map(|member| Occupant { node, domain: member.domain })
}

/// Unseats the nodes that left or changed domain. Then the latter, and a
/// successor, get those of the seats that suit them.
pub fn unseat(seats: &mut Seats, roster: &Roster, change: &Change) {
    let successor_of = |node| change.successor.filter(|&(old, _)| old == node).map_or(node, |(_, new)| new);
    let moved =
        change.altered.iter().filter(|(node, old)| roster.get(*node).is_none_or(|new| new.domain != old.domain));
    let mut claims = Vec::new();
    for &(node, old) in change.left.iter().chain(moved) {
        let successor = occupant(roster, successor_of(node));
        let vacancy = State::Vacant(Some(old.domain).filter(|&domain| !roster.nodes_in(domain).is_empty()));
        for seat in seats.held_by(node) {
            let was = seats.set(seat, vacancy);
            claims.extend(successor.map(|successor| (seat, successor.domain, was.handed_to(successor))));
        }
    }
    for (seat, domain, state) in claims {
        if seats.suits(seat, domain) {
            seats.set(seat, state);
        }
    }
}

/// Gives a returning node up to `quota` of the seats whose copysets it still
/// has data of. Returns the owners that it displaced.
pub fn give_back(seats: &mut Seats, blocks: &Blocks, who: Occupant, held: &[CopysetId], quota: usize) -> Vec<NodeIx> {
    let mut displaced = Vec::new();
    for seat in likely_seats(seats, blocks, who, held) {
        if seats.owned_by(who.node).count() < quota
            && !seats.sits_in(seat.group, who.node)
            && let State::Owner(other) = seats.set(seat, State::Owner(who))
        {
            displaced.push(other.node);
        }
    }
    displaced
}

/// The suitable seats that are in most of these copysets, the likeliest first.
fn likely_seats(seats: &Seats, blocks: &Blocks, who: Occupant, held: &[CopysetId]) -> Vec<Seat> {
    let slots = held.iter().map(|&id| blocks.locate(id)).filter(|&(group, _)| !seats.states(group).is_empty());
    let named = slots.flat_map(|(group, slot)| seats.pattern.seats_of(slot).map(move |index| Seat { group, index }));
    // An owner with no other seat, in just one of the copysets, is more likely a neighbour than the replacement.
    let settled = |seat| matches!(seats.get(seat), State::Owner(other) if seats.lent_count(other.node) == 0);
    let plausible = |&(count, seat): &(usize, Seat)| (count > 1 || !settled(seat)) && seats.suits(seat, who.domain);
    let counted = named.sorted().dedup_with_count().filter(plausible);
    counted.sorted_by_key(|&(count, _)| std::cmp::Reverse(count)).map(|(_, seat)| seat).collect()
}

/// Exchanges all seats of two nodes. Changes nothing if one does not suit.
pub fn exchange(seats: &mut Seats, a: Occupant, b: Occupant) -> bool {
    let successors =
        [(a, b), (b, a)].map(|(from, to)| seats.held_by(from.node).into_iter().map(move |seat| (seat, to)));
    let claims =
        successors.into_iter().flatten().map(|(seat, successor)| (seat, successor, seats.vacate(seat))).collect_vec();
    let done = claims.iter().all(|&(seat, successor, was)| {
        let suits = seats.suits(seat, successor.domain);
        seats.set(seat, was.handed_to(successor));
        suits
    });
    if !done {
        for (seat, _, was) in claims {
            seats.set(seat, was);
        }
    }
    done
}
