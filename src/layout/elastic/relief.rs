//! Second seats for a newcomer whose share is more than its own seats can carry.
//!
//! The nodes of a small zone sit in many groups each. One that joins them has to
//! take its part of those seats, or most objects could never reach it.

use std::cmp::Reverse;

use itertools::Itertools;
use rand::RngExt;

use super::handover::occupant;
use super::seats::{Occupant, Offer, Seat, Seats, State};
use crate::layout::{DomainIx, NodeIx, Rng, Roster};
use crate::model::Shares;

/// Groups drawn for each seat that is taken.
const DRAWS: usize = 6;

/// Each of these nodes takes seats from guests that have more than their part, until it has its own.
pub fn relieve(seats: &mut Seats, roster: &Roster, nodes: &[NodeIx], rng: &mut Rng) {
    let domains = nodes.iter().filter_map(|&node| occupant(roster, node)).map(|who| who.domain);
    for (arrivals, domain) in domains.sorted_unstable().dedup_with_count() {
        if roster.nodes_in(domain).len() < seats.pattern.depth + arrivals {
            let groups = seats.offering(Offer::Lent(domain)).collect_vec();
            for group in groups {
                uncrowd(seats, roster, group, domain);
            }
        }
    }
    let shares = Shares::new(roster, seats.pattern.columns);
    let column = (seats.group_count() * seats.pattern.depth) as f64;
    // Rounding must not make a whole number of seats one fewer.
    let part = |node| roster.get(node).map_or(0, |member| (shares.of(member) * column + 1e-6) as usize);
    for who in nodes.iter().filter_map(|&node| occupant(roster, node)) {
        for _ in seats.count(who.node)..part(who.node) {
            let Some(seat) = find_surplus(seats, who, &part, rng) else { break };
            seats.set(seat, State::Guest(who));
        }
    }
}

/// Where a domain was too small to fill its column, its nodes sat twice. Those seats go to nodes that are not there
/// yet.
fn uncrowd(seats: &mut Seats, roster: &Roster, group: u32, domain: DomainIx) {
    let mut held = seats.states(group).iter().filter_map(|state| state.node()).counts();
    let absent = roster.nodes_in(domain).iter().copied().filter(|node| !held.contains_key(node));
    let mut absent = absent.take(seats.pattern.depth).collect_vec();
    for seat in (0..seats.pattern.seats()).map(|index| Seat { group, index }) {
        if let State::Guest(guest) = seats.get(seat)
            && let Some(count) = held.get_mut(&guest.node).filter(|count| guest.domain == domain && **count > 1)
            && let Some(node) = absent.pop()
        {
            *count -= 1;
            seats.set(seat, State::Guest(Occupant { node, domain }));
        }
    }
}

/// A suitable seat of the guest that is furthest over its part, where `who` sits least.
fn find_surplus(seats: &Seats, who: Occupant, part: &dyn Fn(NodeIx) -> usize, rng: &mut Rng) -> Option<Seat> {
    let last = seats.groups_from(0).next_back()?;
    let drawn = (0..DRAWS).filter_map(|_| seats.groups_from(rng.random_range(0..=last)).next());
    let offers = drawn.chain(seats.incomplete().next()).unique().flat_map(|group| {
        let column = seats.column_of(group, who.domain);
        let held = seats.states(group).iter().filter_map(|state| state.node()).counts();
        let own = held.get(&who.node).copied().unwrap_or(0);
        seats.states(group).iter().enumerate().filter_map(move |(index, state)| {
            let State::Guest(guest) = state else { return None };
            let surplus = seats.count(guest.node).saturating_sub(part(guest.node));
            let suits = column.is_none_or(|column| column == seats.pattern.column_of(index));
            // The group must not end up with fewer nodes, or its owners lose partners.
            let spreads = own == 0 || held[&guest.node] > 1;
            (surplus > 0 && suits && spreads).then_some((own, Reverse(surplus), Seat { group, index }))
        })
    });
    offers.min().map(|(_, _, seat)| seat)
}
