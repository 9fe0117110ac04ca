//! Keeps the groups few, by moving owners into vacancies (the paper's scenario 2) and by dismissing groups.
//!
//! A group is *thin* if few of its seats have an owner.

use std::cmp::Reverse;

use itertools::Itertools;

use super::admit::find_seat;
use super::seats::{Occupant, Offer, Seat, Seats, State};

/// The thinnest groups that are tried for dismissal.
const TRIED: usize = 3;

/// Dismisses thin groups for as long as all their owners find seats in the others.
pub fn dismiss(seats: &mut Seats) {
    while seats.free_count() >= seats.pattern.seats() {
        let thinnest = seats.incomplete().take(TRIED).collect_vec();
        if !thinnest.into_iter().any(|group| try_dismiss(seats, group)) {
            return;
        }
    }
}

fn try_dismiss(seats: &mut Seats, group: u32) -> bool {
    let mut undo = Vec::new();
    // Most tries fail, so the owners least likely to find a seat go first.
    let has_offer = |who: Occupant| seats.offering(Offer::Lent(who.domain)).any(|other| other != group);
    for (_, who) in owners(seats, group).sorted_by_cached_key(|&(_, who)| has_offer(who)) {
        let Some(seat) = find_seat(seats, who) else {
            for (seat, was) in undo {
                seats.set(seat, was);
            }
            return false;
        };
        undo.push((seat, seats.set(seat, State::Owner(who))));
    }
    seats.dismiss(group);
    true
}

/// Fills vacancies with owners from the thinnest group, who stay on in it as guests.
pub fn fill_vacancies(seats: &mut Seats) {
    let Some(thinnest) = seats.incomplete().next() else { return };
    for seat in seats.vacancies().filter(|seat| seat.group != thinnest).collect_vec() {
        promote(seats, thinnest, seat);
    }
}

/// Completes every group but the thinnest. Without domains any node suits any seat, so this costs least.
pub fn gather(seats: &mut Seats) {
    let ends = |seats: &Seats| seats.incomplete().next().zip(seats.incomplete().next_back());
    while let Some((thinnest, fullest)) = ends(seats) {
        let free = seats.states(fullest).iter().positions(|state| !state.is_owned()).collect_vec();
        if thinnest == fullest
            || !free.into_iter().all(|index| promote(seats, thinnest, Seat { group: fullest, index }))
        {
            return;
        }
    }
}

/// Makes an owner in the group `from` the owner of a free seat, and a guest where it was.
fn promote(seats: &mut Seats, from: u32, to: Seat) -> bool {
    let pattern = seats.pattern;
    let sizes = (0..pattern.columns).map(|column| seats.owners_in(from, column)).collect_vec();
    let is_there = |who: Occupant| seats.get(to).node() == Some(who.node);
    let suits = |who: Occupant| is_there(who) || (seats.suits(to, who.domain) && !seats.sits_in(to.group, who.node));
    let mut ranked = owners(seats, from).sorted_by_key(|&(seat, who)| {
        (!is_there(who), Reverse(sizes[pattern.column_of(seat.index)]), seats.lent_count(who.node), Reverse(seat))
    });
    let Some((old, who)) = ranked.find(|&(_, who)| suits(who)) else { return false };
    seats.set(old, State::Guest(who));
    seats.set(to, State::Owner(who));
    true
}

fn owners(seats: &Seats, group: u32) -> impl Iterator<Item = (Seat, Occupant)> {
    seats.states(group).iter().enumerate().filter_map(move |(index, state)| match *state {
        State::Owner(who) => Some((Seat { group, index }, who)),
        _ => None,
    })
}
