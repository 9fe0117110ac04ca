//! Lends each seat that has no owner to a guest, which is a node that owns a seat elsewhere (the paper's scenario 1).

use std::cmp::Reverse;

use itertools::Itertools;
use rand::RngExt;
use rustc_hash::{FxHashMap, FxHashSet};

use super::handover::occupant;
use super::quota::coarse;
use super::seats::{Occupant, Seat, Seats, State};
use crate::layout::{DomainIx, NodeIx, Rng, Roster, View};

/// Candidates drawn from the pool, and again from its heaviest domains. A fixed
/// number keeps the cost of a change the same in a pool of any size.
const DRAWS: usize = 24;
/// The heaviest suitable domains that are drawn from.
const DOMAINS: usize = 3;
/// Equally loaded candidates whose overlap is measured.
const FINALISTS: usize = 12;

/// Fills a group's vacancies. Some stay only if the pool has too few domains.
pub fn invite(seats: &mut Seats, view: View<'_>, group: u32, rng: &mut Rng) {
    let pattern = seats.pattern;
    // An empty column chooses first, before the others have claimed every domain.
    for column in 0..pattern.columns {
        if seats.column(group, column).iter().all(|state| state.is_vacant()) {
            let first = Seat { group, index: pattern.column(column).start };
            if !seat_guest(seats, view, first, rng) {
                split_into(seats, group, column);
            }
        }
    }
    let vacant = seats.states(group).iter().positions(|state| state.is_vacant()).map(|index| Seat { group, index });
    let in_use = |seat| seats.neighbours(seat).any(State::is_owned);
    for seat in vacant.sorted_by_cached_key(|&seat| (!in_use(seat), seat.index % pattern.depth)) {
        if !seat_guest(seats, view, seat, rng) {
            seats.set(seat, State::Vacant(None));
        }
    }
}

/// Moves the smallest domain that shares a column with another into an empty column.
fn split_into(seats: &mut Seats, group: u32, empty: usize) {
    let pattern = seats.pattern;
    let tally = |column| {
        let sitting = seats.column(group, column).iter().filter_map(|state| state.domain());
        sitting.sorted().dedup_with_count().map(|(count, domain)| (count, column, domain)).collect_vec()
    };
    let shared = (0..pattern.columns).map(tally).filter(|domains| domains.len() > 1);
    let Some((_, column, domain)) = shared.flatten().min() else { return };
    for (from, to) in pattern.column(column).zip(pattern.column(empty)) {
        if seats.states(group)[from].domain() == Some(domain) {
            let state = seats.set(Seat { group, index: from }, State::Vacant(None));
            seats.set(Seat { group, index: to }, state);
        }
    }
}

fn seat_guest(seats: &mut Seats, view: View<'_>, seat: Seat, rng: &mut Rng) -> bool {
    choose(seats, view, seat, rng).map(|who| seats.set(seat, State::Guest(who))).is_some()
}

/// The suitable node with the least load, and then the least overlap.
fn choose(seats: &Seats, view: View<'_>, seat: Seat, rng: &mut Rng) -> Option<Occupant> {
    let roster = view.roster;
    let own_column = seats.pattern.column(seats.pattern.column_of(seat.index));
    let states = seats.states(seat.group);
    let elsewhere = states[..own_column.start].iter().chain(&states[own_column.end..]);
    let barred: FxHashSet<_> = elsewhere.filter_map(|state| state.domain()).collect();
    let mut present = FxHashMap::<_, usize>::default();
    states[own_column].iter().filter_map(|state| state.node()).for_each(|node| *present.entry(node).or_default() += 1);

    let drawn =
        candidates(seats, roster, &|domain| !barred.contains(&domain), &|node| !present.contains_key(&node), rng);
    let idlest = drawn.into_iter().min_set_by_key(|who| (present.get(&who.node), Reverse(spare(seats, roster, *who))));
    let stands_in = |node| seats.lent_count(node) == 0 && view.table.copysets_of(node).len() > seats.pattern.rows;
    let finalists = idlest.into_iter().unique_by(|who| who.node);
    let finalists =
        finalists.sorted_by_cached_key(|who| (stands_in(who.node), Reverse(sole_seats_at_home(seats, who.node))));
    let neighbours = neighbours(seats, seat);
    finalists.take(FINALISTS).min_by_key(|who| {
        let partners = seats.owned_by(who.node).flat_map(|home| seats.neighbours(home)).filter_map(State::node);
        let repeats = partners.filter_map(|partner| neighbours.get(&partner));
        (stands_in(who.node), repeats.fold((0, 0), |(open, all), &is_open| (open + usize::from(is_open), all + 1)))
    })
}

/// The nodes next to a seat, each with whether the copyset that they share is open.
fn neighbours(seats: &Seats, seat: Seat) -> FxHashMap<NodeIx, bool> {
    let (pattern, states) = (seats.pattern, seats.states(seat.group));
    let members = pattern.slots_of(seat.index).flat_map(|slot| {
        let open = pattern.seats_of(slot).any(|index| states[index].is_owned());
        pattern.seats_of(slot).filter_map(move |index| Some((states[index].node()?, open)))
    });
    members.collect()
}

/// The weight that a node would have for each of its seats, if it took one more.
pub fn spare(seats: &Seats, roster: &Roster, who: Occupant) -> u64 {
    roster.get(who.node).map_or(0, |member| coarse(member.weight / (seats.count(who.node) + 1) as f64))
}

/// How many owners in the column of a node's own seat have no second seat. A node that becomes a guest takes less load
/// in its own column, and these are the nodes that can make up for that.
fn sole_seats_at_home(seats: &Seats, node: NodeIx) -> usize {
    let Some(home) = seats.owned_by(node).next() else { return 0 };
    let column = seats.column(home.group, seats.pattern.column_of(home.index));
    column.iter().filter(|state| matches!(state, State::Owner(who) if seats.lent_count(who.node) == 0)).count()
}

/// Some members in suitable domains: none only if there are none. Where one of
/// the heaviest such domains has a `preferred` node, one of those is among them.
pub fn candidates(
    seats: &Seats,
    roster: &Roster,
    suits: &dyn Fn(DomainIx) -> bool,
    preferred: &dyn Fn(NodeIx) -> bool,
    rng: &mut Rng,
) -> Vec<Occupant> {
    let domains =
        roster.domains().map(|(domain, _)| domain).filter(|&domain| suits(domain)).take(DOMAINS + 1).collect_vec();
    let mut nodes = Vec::new();
    if domains.len() > DOMAINS {
        nodes = draw(roster.len(), DRAWS, |first| seats.owners_from(first), rng);
    }
    for &domain in domains.iter().take(DOMAINS) {
        let members = roster.nodes_in(domain);
        let count = DRAWS / domains.len().min(DOMAINS);
        nodes.extend(draw(members.len(), count, |first| members.range(first..).copied(), rng));
        nodes.extend(members.iter().copied().find(|&node| preferred(node)));
    }
    nodes.into_iter().filter_map(|node| occupant(roster, node)).filter(|who| suits(who.domain)).collect()
}

/// `count` nodes of an ordered set, or all of a set that is not much larger.
fn draw<I: DoubleEndedIterator<Item = NodeIx>>(
    size: usize,
    count: usize,
    from: impl Fn(NodeIx) -> I,
    rng: &mut Rng,
) -> Vec<NodeIx> {
    if size <= 2 * count {
        return from(NodeIx(0)).collect();
    }
    let Some((first, last)) = from(NodeIx(0)).next().zip(from(NodeIx(0)).next_back()) else { return Vec::new() };
    (0..count).filter_map(|_| from(NodeIx(rng.random_range(first.0..=last.0))).next()).collect()
}
