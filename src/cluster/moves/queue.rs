//! A queue of work over all pools, which keeps the reason why each piece cannot go on.
//!
//! The most urgent goes first, and among equals the pools take turns. Work that has been refused waits in a line for
//! that reason, and costs nothing until the reason ends.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::need::Urgency;
use crate::{
    cluster::state::{Claimant, HangingPools, Places, Purpose, Refusal, State},
    layout::NodeIx,
};

/// The entries that get another look in one call, after a change that may help all of them.
const WOKEN_AT_ONCE: usize = 2_000;

/// A piece of work: a cohort, or a flow of the balancer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    pub pool: u32,
    pub item: u32,
}

/// Why a move does not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wait {
    /// Its target refuses it.
    Target(NodeIx, Refusal),
    /// Its source has no place for one more copy that reads from so many nodes.
    Source(NodeIx, usize),
    /// Its target is to lose replicas before it gains more.
    Departures(NodeIx),
    /// This node has yet to say that it has its replica.
    Inventory(NodeIx),
    /// There is no way on with the nodes as they are.
    Nodes,
    /// The rest hold for all work of one kind in a pool, which then stays where it is in the queue.
    MirrorOnly,
    Paused,
    CatchingUp,
    Guard,
    Window,
    Throttle,
    /// The balancer does not plan until repairs have shown where the load will be.
    Repairs,
}

impl Wait {
    /// Whether it is only for a place, which the end of some copy will free.
    pub fn ends_soon(self) -> bool {
        matches!(self, Self::Target(_, Refusal::Busy) | Self::Source(..))
    }
}

/// Work of one pool and urgency that waits for one thing.
#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    pub pool: u32,
    pub urgency: Urgency,
    pub wait: Wait,
    /// One of the cohorts that wait, if they are known.
    pub cohort: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    urgency: Urgency,
    pool: u32,
    /// Within a pool the first to come is the first to go.
    arrival: u64,
    item: u32,
}

impl Entry {
    fn ticket(self) -> Ticket {
        Ticket { pool: self.pool, item: self.item }
    }

    fn claimant(self) -> Claimant {
        Claimant { is_repair: self.urgency.is_repair(), pool: self.pool }
    }
}

/// The entries that are ready, or that wait for the same thing.
#[derive(Default)]
struct Line {
    entries: BTreeSet<Entry>,
    /// The pool whose turn it is.
    next_pool: u32,
    /// How many entries are still to be woken, whatever places there are.
    to_wake: usize,
}

impl Line {
    fn first_from(&self, urgency: Urgency, pool: u32) -> Option<Entry> {
        self.entries.range(Entry { urgency, pool, arrival: 0, item: 0 }..).next().copied()
    }

    /// The first entry of each urgency and pool, from these on.
    fn heads_from(&self, urgency: Urgency, pool: u32) -> impl Iterator<Item = Entry> {
        std::iter::successors(self.first_from(urgency, pool), |last| self.first_from(last.urgency, last.pool + 1))
    }

    /// The first entry of each pool with this urgency, starting with the pool whose turn it is.
    fn heads_in_turn(&self, urgency: Urgency) -> impl Iterator<Item = Entry> {
        let heads = move |pool| self.heads_from(urgency, pool).take_while(move |entry| entry.urgency == urgency);
        heads(self.next_pool).chain(heads(0).take_while(|entry| entry.pool < self.next_pool))
    }

    /// Of the most urgent entries, one of the pool that has the fewest places already. Pools whose copies hang come last.
    fn next(&self, places_of: impl Fn(Claimant) -> usize, hanging: &HangingPools) -> Option<Entry> {
        let is_sound = |entry: &Entry| !hanging.contains(&entry.pool);
        let sound = self.heads_from(Urgency::Cleanup, 0).find(is_sound);
        let urgency = sound.or(self.entries.first().copied())?.urgency;
        let heads = self.heads_in_turn(urgency).filter(|entry| sound.is_none() || is_sound(entry));
        let compared = heads.take_while_inclusive(|entry| places_of(entry.claimant()) > 0);
        compared.min_by_key(|entry| places_of(entry.claimant()))
    }

    fn take(&mut self, entry: Entry) {
        self.next_pool = entry.pool + 1;
        self.entries.remove(&entry);
    }

    /// Takes out as many entries as there are places for, so that the pools share those fairly.
    fn take_for(&mut self, places: &Places, limit: usize, hanging: &HangingPools, woken: &mut Vec<Entry>) {
        let mut granted = BTreeMap::<Claimant, usize>::new();
        for nth in 0.. {
            let places_of = |claimant| places.taken_by(claimant) + granted.get(&claimant).unwrap_or(&0);
            let has_place = |entry: &Entry| nth < places.open_to(entry.claimant(), limit, hanging);
            let Some(entry) = self.next(places_of, hanging).filter(has_place) else { return };
            *granted.entry(entry.claimant()).or_default() += 1;
            self.take(entry);
            woken.push(entry);
        }
    }
}

/// Where an entry is.
#[derive(Clone, Copy)]
struct Position {
    entry: Entry,
    /// What it waits for, or for a ready one, what it last waited for.
    wait: Option<Wait>,
    is_ready: bool,
}

#[derive(Default)]
pub struct Queue {
    ready: Line,
    waiting: BTreeMap<Wait, Line>,
    index: FxHashMap<Ticket, Position>,
    arrivals: u64,
}

impl Queue {
    pub fn has_ready(&self) -> bool {
        !self.ready.entries.is_empty()
    }

    /// Puts work at the back of what is ready, or with no urgency takes it out.
    pub fn set(&mut self, ticket: Ticket, urgency: Option<Urgency>) {
        self.remove(ticket);
        if let Some(urgency) = urgency {
            self.arrivals += 1;
            let entry = Entry { urgency, pool: ticket.pool, arrival: self.arrivals, item: ticket.item };
            self.ready.entries.insert(entry);
            self.index.insert(ticket, Position { entry, wait: None, is_ready: true });
        }
    }

    /// Has work wait. Returns whether that is for another reason than the last time.
    pub fn refuse(&mut self, ticket: Ticket, wait: Wait) -> bool {
        let Some(last) = self.remove(ticket) else { return false };
        self.waiting.entry(wait).or_default().entries.insert(last.entry);
        self.index.insert(ticket, Position { wait: Some(wait), is_ready: false, ..last });
        last.wait != Some(wait)
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Position> {
        let position = self.index.remove(&ticket)?;
        let line = match position.wait {
            Some(wait) if !position.is_ready => self.waiting.get_mut(&wait)?,
            _ => &mut self.ready,
        };
        line.entries.remove(&position.entry);
        Some(position)
    }

    /// The urgencies of the work that is ready, the highest first.
    pub fn ready_urgencies(&self) -> impl Iterator<Item = Urgency> {
        let first = self.ready.entries.first().map(|entry| entry.urgency);
        std::iter::successors(first, |&last| Some(self.ready.first_from(last, u32::MAX)?.urgency))
    }

    /// The pools that have ready work of an urgency, starting with the one whose turn it is.
    pub fn ready_pools(&self, urgency: Urgency) -> impl Iterator<Item = u32> {
        self.ready.heads_in_turn(urgency).map(|entry| entry.pool)
    }

    /// A pool's next ready work of an urgency. The caller then sets it again, or refuses it.
    pub fn take_turn(&mut self, urgency: Urgency, pool: u32) -> Option<Ticket> {
        let entry = self.ready.first_from(urgency, pool).filter(|next| (next.urgency, next.pool) == (urgency, pool))?;
        self.ready.next_pool = pool + 1;
        Some(entry.ticket())
    }

    /// How urgent some work is, and what it waits for unless it is ready.
    pub fn find(&self, ticket: Ticket) -> Option<(Urgency, Option<Wait>)> {
        let position = self.index.get(&ticket)?;
        Some((position.entry.urgency, position.wait.filter(|_| !position.is_ready)))
    }

    pub fn has_waiters(&self, wait: Wait) -> bool {
        self.waiting.get(&wait).is_some_and(|line| !line.entries.is_empty())
    }

    /// One waiter for each reason, urgency and pool. `gate` says what holds back work that is ready.
    pub fn waiters(&self, gate: impl Fn(u32, Urgency) -> Result<(), Wait> + Copy) -> impl Iterator<Item = Waiter> {
        let waiting = self.waiting.iter().map(|(&wait, line)| (Some(wait), line));
        [(None, &self.ready)].into_iter().chain(waiting).flat_map(move |(wait, line)| {
            line.heads_from(Urgency::Cleanup, 0).filter_map(move |Entry { urgency, pool, item, .. }| {
                let wait = gate(pool, urgency).err().or(wait)?;
                Some(Waiter { pool, urgency, wait, cohort: Some(item) })
            })
        })
    }

    /// Marks all work whose reason passes the test. The next calls of [`Self::wake`] make it ready.
    pub fn reconsider(&mut self, test: impl Fn(Wait) -> bool) {
        for (_, line) in self.waiting.iter_mut().filter(|(wait, _)| test(**wait)) {
            line.to_wake = line.entries.len();
        }
    }

    /// Marks the next work of each line, if it passes the test.
    pub fn wake_one(&mut self, hanging: &HangingPools, test: impl Fn(Wait, u32) -> bool) {
        for (&wait, line) in &mut self.waiting {
            if line.next(|_| 0, hanging).is_some_and(|entry| test(wait, entry.item)) {
                line.to_wake = line.to_wake.max(1);
            }
        }
    }

    /// Whether some marked work is still to be made ready.
    pub fn is_reconsidering(&self) -> bool {
        self.waiting.values().any(|line| line.to_wake > 0)
    }

    /// Makes as much work ready as there are places for, and a slice of what is marked. Returns the lines looked at.
    pub fn wake(&mut self, state: &State) -> usize {
        let mut woken = Vec::new();
        let mut slice = WOKEN_AT_ONCE;
        let hanging = state.nodes().hanging_pools();
        // A line that this empties stays until the next call, so that its pools keep their turns if they come back.
        self.waiting.retain(|_, line| !line.entries.is_empty());
        for (&wait, line) in &mut self.waiting {
            match wait {
                Wait::Target(node, refusal) if refusal != Refusal::TooSmall => {
                    let places = state.nodes().incoming().of(node);
                    let Some(next) = line.next(|claimant| places.taken_by(claimant), hanging) else { continue };
                    match state.admit(node, 0, Purpose::Move(next.claimant())) {
                        Ok(()) => line.take_for(places, state.places_per_target(), hanging, &mut woken),
                        Err(now) if now != refusal => line.to_wake = line.entries.len(),
                        Err(_) => {}
                    }
                }
                Wait::Source(node, sources) => {
                    line.take_for(
                        state.nodes().outgoing().of(node),
                        state.places_per_source(sources),
                        hanging,
                        &mut woken,
                    );
                }
                _ => {}
            }
            line.to_wake = line.to_wake.min(line.entries.len());
            while slice > 0
                && line.to_wake > 0
                && let Some(entry) = line.next(|_| 0, hanging)
            {
                line.take(entry);
                woken.push(entry);
                line.to_wake -= 1;
                slice -= 1;
            }
        }
        for entry in woken {
            self.ready.entries.insert(entry);
            self.index.entry(entry.ticket()).and_modify(|position| position.is_ready = true);
        }
        self.waiting.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const URGENCIES: [Urgency; 4] =
        [Urgency::Repair { spare: 0 }, Urgency::Repair { spare: 1 }, Urgency::Drain, Urgency::Evacuation];

    fn take_all_ready(queue: &mut Queue) -> Vec<(Ticket, Urgency)> {
        let next = || {
            let urgency = queue.ready_urgencies().next()?;
            let pool = queue.ready_pools(urgency).next()?;
            let ticket = queue.take_turn(urgency, pool)?;
            queue.set(ticket, None);
            Some((ticket, urgency))
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_pool_with_one_cohort_does_not_wait_behind_another_pools_thousands() {
        let mut queue = Queue::default();
        for ticket in (0..3_000).map(|item| Ticket { pool: 0, item }).chain([Ticket { pool: 1, item: 0 }]) {
            queue.set(ticket, Some(Urgency::Drain));
            queue.refuse(ticket, Wait::Nodes);
        }
        let next_pool = |_| {
            let mut woken = Vec::new();
            queue.waiting.get_mut(&Wait::Nodes).unwrap().take_for(
                &Places::default(),
                1,
                &HangingPools::new(),
                &mut woken,
            );
            woken[0].pool
        };
        assert_eq!([(); 4].map(next_pool), [0, 1, 0, 0]);
    }

    proptest! {
        #[test]
        fn all_work_comes_out_once_and_the_most_urgent_first(
            steps in prop::collection::vec((0..3_u32, 0..6_u32, 0..5_usize, prop::option::of(0..3_u32)), 0..60),
        ) {
            let (mut queue, mut model) = (Queue::default(), BTreeMap::new());
            for (pool, item, urgency, awaited) in steps {
                let (ticket, urgency) = (Ticket { pool, item }, URGENCIES.get(urgency).copied());
                queue.set(ticket, urgency);
                if let Some(node) = awaited { queue.refuse(ticket, Wait::Inventory(NodeIx(node))); }
                model.insert(ticket, urgency.map(|urgency| (urgency, awaited.is_some())));
            }
            for waits in [false, true] {
                let mut taken = take_all_ready(&mut queue);
                prop_assert!(taken.is_sorted_by_key(|(_, urgency)| *urgency));
                taken.sort();
                let due = model.iter().filter_map(|(&id, entry)| Some((id, entry.filter(|entry| entry.1 == waits)?.0)));
                prop_assert_eq!(taken, due.collect::<Vec<_>>());
                queue.reconsider(|_| true);
                queue.wake(&State::default());
            }
        }
    }
}
