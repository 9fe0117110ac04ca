//! Who sits where, with the indexes that let a change avoid looking at every group.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::pattern::Pattern;
use crate::layout::{DomainIx, Group, NodeIx, NodeMap, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seat {
    /// The group's block of copyset ids.
    pub group: u32,
    pub index: usize,
}

impl Seat {
    const FIRST: Self = Self { group: 0, index: 0 };
    const LAST: Self = Self { group: u32::MAX, index: usize::MAX };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Occupant {
    pub node: NodeIx,
    pub domain: DomainIx,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// With the domain of its last occupant. Another node of that domain is likely to suit it.
    Vacant(Option<DomainIx>),
    /// A node that has its own seat elsewhere, and yields this one to any that needs it.
    Guest(Occupant),
    Owner(Occupant),
}

impl State {
    pub fn occupant(self) -> Option<Occupant> {
        match self {
            Self::Vacant(_) => None,
            Self::Guest(occupant) | Self::Owner(occupant) => Some(occupant),
        }
    }

    pub fn node(self) -> Option<NodeIx> {
        self.occupant().map(|occupant| occupant.node)
    }

    pub fn domain(self) -> Option<DomainIx> {
        self.occupant().map(|occupant| occupant.domain)
    }

    pub fn is_owned(self) -> bool {
        matches!(self, Self::Owner(_))
    }

    pub fn is_vacant(self) -> bool {
        matches!(self, Self::Vacant(_))
    }

    /// The same state, as owner or as guest, for another occupant.
    pub fn handed_to(self, occupant: Occupant) -> Self {
        if self.is_owned() { Self::Owner(occupant) } else { Self::Guest(occupant) }
    }
}

/// A key by which groups are indexed: which kind of free seat they have, and which domain it suits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Offer {
    Vacant(Option<DomainIx>),
    Lent(DomainIx),
}

/// Orders groups from the thinnest to the fullest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fill {
    pub owners: usize,
    pub vacancies: usize,
    pub group: u32,
}

/// The groups that were written to, as they were before. A new group was empty.
pub type Touched = BTreeMap<u32, Vec<State>>;

/// Within a group, a domain keeps to one column. Callers see to that, by [`Seats::suits`].
#[derive(Clone, Debug)]
pub struct Seats {
    pub pattern: Pattern,
    groups: BTreeMap<u32, (Fill, Vec<State>)>,
    incomplete: BTreeSet<Fill>,
    owners: BTreeSet<NodeIx>,
    /// In order.
    owned: NodeMap<SmallVec<[Seat; 1]>>,
    lent: BTreeSet<(NodeIx, Seat)>,
    lent_count: NodeMap<usize>,
    offers: BTreeSet<(Offer, Seat)>,
    touched: Touched,
}

impl Seats {
    pub fn new(pattern: Pattern) -> Self {
        Self {
            pattern,
            groups: BTreeMap::new(),
            incomplete: BTreeSet::new(),
            owners: BTreeSet::new(),
            owned: NodeMap::default(),
            lent: BTreeSet::new(),
            lent_count: NodeMap::default(),
            offers: BTreeSet::new(),
            touched: Touched::new(),
        }
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    pub fn groups_from(&self, first: u32) -> impl DoubleEndedIterator<Item = u32> {
        self.groups.range(first..).map(|(&group, _)| group)
    }

    /// Empty for a block that is not a group.
    pub fn states(&self, group: u32) -> &[State] {
        self.groups.get(&group).map_or(&[], |(_, states)| states)
    }

    pub fn column(&self, group: u32, column: usize) -> &[State] {
        &self.states(group)[self.pattern.column(column)]
    }

    pub fn owners_in(&self, group: u32, column: usize) -> usize {
        self.column(group, column).iter().filter(|state| state.is_owned()).count()
    }

    pub fn get(&self, seat: Seat) -> State {
        self.states(seat.group)[seat.index]
    }

    pub fn fill(&self, group: u32) -> Fill {
        self.groups[&group].0
    }

    /// The groups with a seat that has no owner, the thinnest first.
    pub fn incomplete(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.incomplete.iter().map(|fill| fill.group)
    }

    /// The seats that have no owner.
    pub fn free_count(&self) -> usize {
        self.offers.len()
    }

    pub fn owned_by(&self, node: NodeIx) -> impl Iterator<Item = Seat> {
        self.owned[node].iter().copied()
    }

    pub fn lent_to(&self, node: NodeIx) -> impl Iterator<Item = Seat> {
        self.lent.range((node, Seat::FIRST)..=(node, Seat::LAST)).map(|&(_, seat)| seat)
    }

    pub fn lent_count(&self, node: NodeIx) -> usize {
        self.lent_count[node]
    }

    /// A node's seats of both kinds.
    pub fn count(&self, node: NodeIx) -> usize {
        self.owned_by(node).count() + self.lent_count(node)
    }

    pub fn held_by(&self, node: NodeIx) -> Vec<Seat> {
        self.owned_by(node).chain(self.lent_to(node)).collect()
    }

    /// The owners in order of index, from `first` on.
    pub fn owners_from(&self, first: NodeIx) -> impl DoubleEndedIterator<Item = NodeIx> {
        self.owners.range(first..).copied()
    }

    /// The groups that have such a free seat, each once.
    pub fn offering(&self, offer: Offer) -> impl Iterator<Item = u32> {
        let from = move |group| {
            let mut rest = self.offers.range((offer, Seat { group, index: 0 })..=(offer, Seat::LAST));
            rest.next().map(|(_, seat)| seat.group)
        };
        std::iter::successors(from(0), move |group| from(group + 1))
    }

    pub fn vacancies(&self) -> impl Iterator<Item = Seat> {
        self.offers.iter().take_while(|(offer, _)| matches!(offer, Offer::Vacant(_))).map(|&(_, seat)| seat)
    }

    /// The column that a domain keeps to, if it is in the group.
    pub fn column_of(&self, group: u32, domain: DomainIx) -> Option<usize> {
        let index = self.states(group).iter().position(|state| state.domain() == Some(domain));
        index.map(|index| self.pattern.column_of(index))
    }

    pub fn suits(&self, seat: Seat, domain: DomainIx) -> bool {
        self.column_of(seat.group, domain).is_none_or(|column| column == self.pattern.column_of(seat.index))
    }

    pub fn sits_in(&self, group: u32, node: NodeIx) -> bool {
        self.states(group).iter().any(|state| state.node() == Some(node))
    }

    pub fn owns_in(&self, group: u32, node: NodeIx) -> bool {
        self.owned_by(node).any(|seat| seat.group == group)
    }

    pub fn neighbours(&self, seat: Seat) -> impl Iterator<Item = State> {
        let states = self.states(seat.group);
        self.pattern.neighbours(seat.index).map(|index| states[index])
    }

    /// Returns what was there.
    pub fn set(&mut self, seat: Seat, state: State) -> State {
        let (fill, states) = self.groups.get_mut(&seat.group).expect("a seat is in a group");
        self.touched.entry(seat.group).or_insert_with(|| states.clone());
        let old = std::mem::replace(&mut states[seat.index], state);
        self.incomplete.remove(fill);
        fill.owners = fill.owners + usize::from(state.is_owned()) - usize::from(old.is_owned());
        fill.vacancies = fill.vacancies + usize::from(state.is_vacant()) - usize::from(old.is_vacant());
        if fill.owners < states.len() {
            self.incomplete.insert(*fill);
        }
        self.unindex(seat, old);
        self.index(seat, state);
        old
    }

    pub fn vacate(&mut self, seat: Seat) -> State {
        self.set(seat, State::Vacant(self.get(seat).domain()))
    }

    pub fn open(&mut self, group: u32, states: Vec<State>) {
        let count = |test: fn(State) -> bool| states.iter().filter(|&&state| test(state)).count();
        let fill = Fill { owners: count(State::is_owned), vacancies: count(State::is_vacant), group };
        if fill.owners < states.len() {
            self.incomplete.insert(fill);
        }
        for (index, &state) in states.iter().enumerate() {
            self.index(Seat { group, index }, state);
        }
        self.touched.entry(group).or_default();
        self.groups.insert(group, (fill, states));
    }

    pub fn dismiss(&mut self, group: u32) {
        let Some((fill, states)) = self.groups.remove(&group) else { return };
        self.incomplete.remove(&fill);
        for (index, &state) in states.iter().enumerate() {
            self.unindex(Seat { group, index }, state);
        }
        self.touched.entry(group).or_insert(states);
    }

    /// The groups written to so far, some perhaps dismissed.
    pub fn touched(&self) -> impl Iterator<Item = u32> {
        self.touched.keys().copied()
    }

    pub fn take_touched(&mut self) -> Touched {
        std::mem::take(&mut self.touched)
    }

    pub fn describe(&self, first: u32, limit: usize) -> Vec<Group> {
        let describe = |(&id, (_, states)): (&u32, &(Fill, Vec<State>))| Group {
            id,
            complete: self.is_complete(id),
            seats: states.iter().map(|state| state.node().map(|node| (node, self.role(node)))).collect(),
        };
        self.groups.range(first..).take(limit).map(describe).collect()
    }

    fn is_complete(&self, group: u32) -> bool {
        self.fill(group).owners == self.pattern.seats()
    }

    fn role(&self, node: NodeIx) -> Role {
        if !self.owned_by(node).any(|seat| self.is_complete(seat.group)) {
            Role::Extra
        } else if self.lent_count(node) == 0 && self.owned_by(node).all(|seat| self.is_complete(seat.group)) {
            Role::Elementary
        } else {
            Role::Supplementary
        }
    }

    fn index(&mut self, seat: Seat, state: State) {
        match state {
            State::Vacant(domain) => self.offers.insert((Offer::Vacant(domain), seat)),
            State::Owner(occupant) => {
                self.owned[occupant.node].push(seat);
                self.owned[occupant.node].sort_unstable();
                self.owners.insert(occupant.node)
            }
            State::Guest(occupant) => {
                self.lent_count[occupant.node] += 1;
                self.lent.insert((occupant.node, seat));
                self.offers.insert((Offer::Lent(occupant.domain), seat))
            }
        };
    }

    fn unindex(&mut self, seat: Seat, state: State) {
        match state {
            State::Vacant(domain) => self.offers.remove(&(Offer::Vacant(domain), seat)),
            State::Owner(occupant) => {
                self.owned[occupant.node].retain(|own| *own != seat);
                self.owned[occupant.node].is_empty() && self.owners.remove(&occupant.node)
            }
            State::Guest(occupant) => {
                self.lent_count[occupant.node] -= 1;
                self.lent.remove(&(occupant.node, seat));
                self.offers.remove(&(Offer::Lent(occupant.domain), seat))
            }
        };
    }
}
