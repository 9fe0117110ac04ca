//! The one queue of the cohorts that need a step, over all pools.
//!
//! The most urgent go first. Among equals the pools take turns, so that one pool's backlog holds up no other pool.
//! A cohort that cannot go on waits apart, by what it waits for, and costs nothing until that changes.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use super::need::Urgency;
use crate::{cluster::state::CohortIx, layout::NodeIx};

const WOKEN_AT_ONCE: usize = 2_000;

/// A cohort among those of all pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CohortId {
    pub pool: u32,
    pub cohort: CohortIx,
}

/// What a cohort waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Blocker {
    /// Room for one more copy on this node.
    Node(NodeIx),
    /// Room on this node for one more rebuild that reads so many shards.
    Source(NodeIx, usize),
    /// This node's word that it has its replica.
    Inventory(NodeIx),
    /// Any change of nodes or pools.
    Layout,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    urgency: Urgency,
    pool: u32,
    /// Within a pool the first to come is the first to go.
    arrival: u64,
    cohort: CohortIx,
}

/// The entries that are ready, or that wait for the same thing.
#[derive(Default)]
struct Line {
    entries: BTreeSet<Entry>,
    /// The pool whose turn it is.
    next_pool: u32,
    /// How many entries are still to be woken, whatever room there is.
    to_wake: usize,
}

impl Line {
    fn peek(&self) -> Option<Entry> {
        let first = *self.entries.first()?;
        let in_turn = self.entries.range(Entry { pool: self.next_pool, arrival: 0, cohort: 0, ..first }..).next();
        Some(in_turn.copied().filter(|entry| entry.urgency == first.urgency).unwrap_or(first))
    }

    fn pop(&mut self) -> Option<Entry> {
        let entry = self.peek()?;
        self.next_pool = entry.pool + 1;
        self.entries.take(&entry)
    }
}

#[derive(Default)]
pub struct Queue {
    ready: Line,
    blocked: BTreeMap<Blocker, Line>,
    index: FxHashMap<CohortId, (Entry, Option<Blocker>)>,
    arrivals: u64,
}

impl Queue {
    /// Puts a cohort at the back of the ready ones, or with no urgency takes it out.
    pub fn set(&mut self, id: CohortId, urgency: Option<Urgency>) {
        self.remove(id);
        if let Some(urgency) = urgency {
            self.arrivals += 1;
            self.insert(Entry { urgency, pool: id.pool, arrival: self.arrivals, cohort: id.cohort }, None);
        }
    }

    /// The urgency of the ready cohort whose turn it is.
    pub fn next_urgency(&self) -> Option<Urgency> {
        self.ready.peek().map(|entry| entry.urgency)
    }

    /// The ready cohort whose turn it is. The caller then sets it again, or blocks it.
    pub fn take_turn(&mut self) -> Option<(CohortId, Urgency)> {
        let entry = self.ready.peek()?;
        self.ready.next_pool = entry.pool + 1;
        Some((CohortId { pool: entry.pool, cohort: entry.cohort }, entry.urgency))
    }

    /// Whether some cohort waits for something that passes the test.
    pub fn waits_for(&self, test: impl Fn(Blocker) -> bool) -> bool {
        self.blocked.iter().any(|(&blocker, line)| !line.entries.is_empty() && test(blocker))
    }

    pub fn has_waiters(&self, blocker: Blocker) -> bool {
        self.blocked.get(&blocker).is_some_and(|line| !line.entries.is_empty())
    }

    pub fn block(&mut self, id: CohortId, blocker: Blocker) {
        if let Some(entry) = self.remove(id) {
            self.insert(entry, Some(blocker));
        }
    }

    /// The nodes whose room some cohort waits for.
    pub fn awaited_nodes(&self) -> impl Iterator<Item = NodeIx> {
        let in_use = self.blocked.iter().filter(|(_, line)| !line.entries.is_empty());
        in_use.filter_map(|(blocker, _)| if let Blocker::Node(node) = *blocker { Some(node) } else { None })
    }

    /// Marks all cohorts whose blocker passes the test. The next calls of [`Self::wake`] make them ready.
    pub fn unblock(&mut self, test: impl Fn(Blocker) -> bool) {
        for (_, line) in self.blocked.iter_mut().filter(|(blocker, _)| test(**blocker)) {
            line.to_wake = line.entries.len();
        }
    }

    /// For each blocker, makes as many of its cohorts ready as `room` says. So it does with a slice of the marked ones.
    pub fn wake(&mut self, room: impl Fn(Blocker) -> usize) {
        let (mut woken, mut slice) = (Vec::new(), WOKEN_AT_ONCE);
        // A line that this empties stays until the next call, so that its pools keep their turns if they come back.
        self.blocked.retain(|&blocker, line| {
            let (in_use, marked) = (!line.entries.is_empty(), line.to_wake.min(slice));
            (line.to_wake, slice) = (line.to_wake - marked, slice - marked);
            woken.extend((0..room(blocker).max(marked)).map_while(|_| line.pop()));
            in_use
        });
        for entry in woken {
            self.insert(entry, None);
        }
    }

    fn insert(&mut self, entry: Entry, blocker: Option<Blocker>) {
        self.index.insert(CohortId { pool: entry.pool, cohort: entry.cohort }, (entry, blocker));
        self.line(blocker).entries.insert(entry);
    }

    fn remove(&mut self, id: CohortId) -> Option<Entry> {
        let (entry, blocker) = self.index.remove(&id)?;
        self.line(blocker).entries.take(&entry)
    }

    fn line(&mut self, blocker: Option<Blocker>) -> &mut Line {
        blocker.map_or(&mut self.ready, |blocker| self.blocked.entry(blocker).or_default())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const URGENCIES: [Urgency; 4] =
        [Urgency::Repair { spare: 0 }, Urgency::Repair { spare: 1 }, Urgency::Drain, Urgency::Evacuation];

    fn drain(queue: &mut Queue) -> Vec<(CohortId, Urgency)> {
        std::iter::from_fn(|| queue.take_turn().inspect(|(id, _)| queue.set(*id, None))).collect()
    }

    #[test]
    fn a_pool_with_one_cohort_does_not_wait_behind_another_pools_thousands() {
        let (mut queue, busy) = (Queue::default(), Blocker::Node(NodeIx(7)));
        let ids = (0..3_000).map(|cohort| CohortId { pool: 0, cohort }).chain([CohortId { pool: 1, cohort: 0 }]);
        for id in ids {
            queue.set(id, Some(Urgency::Drain));
            queue.block(id, busy);
        }
        let next_pool = |_| {
            queue.wake(|_| 1);
            drain(&mut queue)[0].0.pool
        };
        assert_eq!([(); 4].map(next_pool), [0, 1, 0, 0]);
    }

    proptest! {
        #[test]
        fn each_cohort_comes_out_once_and_the_most_urgent_first(
            steps in prop::collection::vec((0..3_u32, 0..6_u32, 0..5_usize, prop::option::of(0..3_u32)), 0..60),
        ) {
            let (mut queue, mut model) = (Queue::default(), BTreeMap::new());
            for (pool, cohort, urgency, blocker) in steps {
                let (id, urgency) = (CohortId { pool, cohort }, URGENCIES.get(urgency).copied());
                queue.set(id, urgency);
                if let Some(node) = blocker { queue.block(id, Blocker::Node(NodeIx(node))); }
                model.insert(id, urgency.map(|urgency| (urgency, blocker.is_some())));
            }
            for blocked in [false, true] {
                let mut taken = drain(&mut queue);
                prop_assert!(taken.is_sorted_by_key(|(_, urgency)| *urgency));
                taken.sort();
                let due = model.iter().filter_map(|(&id, entry)| Some((id, entry.filter(|entry| entry.1 == blocked)?.0)));
                prop_assert_eq!(taken, due.collect::<Vec<_>>());
                queue.wake(|_| usize::MAX);
            }
        }
    }
}
