//! Works out which node is at fault when copies fail or do not end.
//!
//! A copy has a target, sources and a pool, and any of them may be the cause. So a party is blamed only once the copies
//! that it had no part in show that the others work.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use crate::{
    cluster::{
        context::{Millis, Settings, millis},
        state::{ObjectId, Places, State, StateMachine},
    },
    model::{NodeIx, Nodes},
};

/// A node is blamed once the copies of this many different objects have failed through it in a row.
const FAILED_OBJECTS: usize = 3;
/// The failed copies that are remembered for one target.
const FAILURES_KEPT: usize = 16;
/// A source that has been blamed is read from last, so it cannot clear itself. It gets a new start after this long.
const BLAMED_SOURCE_MS: Millis = 600_000;
/// A node is stalled once it has finished nothing for this many times as long as other nodes' slowest copies take.
const PATIENCE: u64 = 10;
/// Each finished copy lets the memory of a slower one fade by one part in so many.
const FADING: u64 = 16;

/// A copy that has just failed or been finished.
pub struct EndedCopy {
    pub object: ObjectId,
    pub target: NodeIx,
    pub sources: Nodes,
    /// The time since it was issued.
    pub took: Millis,
}

/// How a pool's copies have been going.
#[derive(Clone, Copy, Default)]
struct Pace {
    last_finished_at: Millis,
    /// About the longest that one has lately taken.
    slowest: Millis,
}

/// Only that a target fails its copies is stored, in its record. After a restart the evidence is gathered afresh.
#[derive(Default)]
pub struct Suspects {
    settings: Settings,
    /// By target, the copies that have failed since its last good one.
    failures: BTreeMap<NodeIx, Vec<EndedCopy>>,
    /// By source, the objects that a target could not read from it, although that target works.
    unread: BTreeMap<NodeIx, BTreeSet<ObjectId>>,
    /// Each with the time at which it was blamed.
    blamed_sources: BTreeMap<NodeIx, Millis>,
    /// Pools whose copies have failed on a node that works for others, and have worked on none since.
    blamed_pools: BTreeSet<u32>,
    /// For each node with copies under way, when one last began, ended or got further.
    last_activity: BTreeMap<NodeIx, Millis>,
    paces: BTreeMap<u32, Pace>,
    /// The stalled nodes on which a pool's copies hang while they end on other nodes.
    stalled_alone: BTreeSet<NodeIx>,
}

impl Suspects {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    pub fn blamed_sources(&self) -> impl Iterator<Item = NodeIx> {
        self.blamed_sources.keys().copied()
    }

    pub fn stalled_alone(&self) -> &BTreeSet<NodeIx> {
        &self.stalled_alone
    }

    /// Whether a copy to a node has gone unreported since its last good one.
    pub fn has_let_time_out(&self, target: NodeIx) -> bool {
        self.failures_of(target).any(|copy| copy.took >= millis(self.settings.move_timeout))
    }

    pub fn has_failed_in(&self, target: NodeIx, pool: u32) -> bool {
        self.failures_of(target).any(|copy| copy.object.pool == pool)
    }

    /// How much speaks against a target reading from a source.
    pub fn failures_between(&self, source: NodeIx, target: NodeIx) -> usize {
        if self.blamed_sources.contains_key(&source) {
            return usize::MAX;
        }
        self.failures_of(target).filter(|copy| copy.sources.contains(&source)).count()
    }

    fn failures_of(&self, target: NodeIx) -> impl Iterator<Item = &EndedCopy> + Clone {
        self.failures.get(&target).into_iter().flatten()
    }

    /// `may_blame_target` is false if the object itself may be the cause. `had_choice` says whether the copy could have
    /// read from other sources.
    pub fn note_failure(
        &mut self,
        machine: &mut StateMachine,
        copy: EndedCopy,
        may_blame_target: bool,
        had_choice: bool,
        now: Millis,
    ) {
        let (target, object, sources) = (copy.target, copy.object, copy.sources.clone());
        let failures = self.failures.entry(target).or_default();
        if failures.len() == FAILURES_KEPT {
            failures.remove(0);
        }
        failures.push(copy);
        if !may_blame_target || self.blamed_pools.contains(&object.pool) {
            return;
        }
        let failed_objects: BTreeSet<_> = self.failures_of(target).map(|copy| copy.object).collect();
        let is_in_all = |source: &NodeIx| self.failures_of(target).all(|copy| copy.sources.contains(source));
        let common: Nodes = sources.iter().copied().filter(is_in_all).collect();
        if let [source] = common[..]
            && !had_choice
            && self.failures.keys().any(|&other| other != target && self.failures_between(source, other) > 0)
        {
            // No other source can clear this target, and others cannot read from this one either.
            self.note_unread(source, object, now);
        } else if failed_objects.len() >= FAILED_OBJECTS && (common.is_empty() || !had_choice) {
            let indispensable = is_indispensable(machine, target);
            machine.edit_node(target, |record| {
                record.failing_copies = true;
                record.indispensable = indispensable;
            });
        }
    }

    pub fn note_success(&mut self, machine: &mut StateMachine, copy: &EndedCopy, now: Millis) {
        for source in &copy.sources {
            self.unread.remove(source);
            self.blamed_sources.remove(source);
        }
        // The target works, so what failed there is likely the fault of another party.
        let failures = self.failures.remove(&copy.target).unwrap_or_default();
        let (own, others): (Vec<_>, Vec<_>) =
            failures.iter().partition(|failed| failed.object.pool == copy.object.pool);
        self.blamed_pools.extend(others.iter().map(|failed| failed.object.pool));
        let is_to_blame = |source: &&NodeIx| {
            !copy.sources.contains(source) && own.iter().all(|failed| failed.sources.contains(source))
        };
        if let Ok(&source) = own.iter().take(1).flat_map(|failed| &failed.sources).filter(is_to_blame).exactly_one() {
            for failed in &own {
                self.note_unread(source, failed.object, now);
            }
        }
        self.blamed_pools.remove(&copy.object.pool);
        let pace = self.paces.entry(copy.object.pool).or_default();
        pace.last_finished_at = now;
        pace.slowest = (pace.slowest - pace.slowest / FADING).max(copy.took);
        self.note_progress(machine, copy.target, copy.object.pool, now);
        self.clear_target(machine, copy.target);
    }

    fn note_unread(&mut self, source: NodeIx, object: ObjectId, now: Millis) {
        let unread = self.unread.entry(source).or_default();
        unread.insert(object);
        if unread.len() >= FAILED_OBJECTS {
            self.unread.remove(&source);
            self.blamed_sources.insert(source, now);
        }
    }

    pub fn clear_target(&mut self, machine: &mut StateMachine, target: NodeIx) {
        self.failures.remove(&target);
        if machine.nodes().get(target).is_some_and(|node| node.record.failing_copies) {
            machine.edit_node(target, |record| {
                record.failing_copies = false;
                record.indispensable = false;
            });
        }
    }

    /// A new copy says nothing in favour of a node that is stalled already.
    pub fn note_issue(&mut self, state: &State, target: NodeIx, now: Millis) {
        if !state.nodes().observed(target).is_stalled {
            self.last_activity.insert(target, now);
        }
    }

    pub fn note_progress(&mut self, machine: &mut StateMachine, target: NodeIx, pool: u32, now: Millis) {
        machine.set_hanging(pool, false);
        self.last_activity.insert(target, now);
        self.end_stall(machine, target);
    }

    fn end_stall(&mut self, machine: &mut StateMachine, node: NodeIx) {
        self.stalled_alone.remove(&node);
        if machine.nodes().observed(node).is_stalled {
            machine.observe(node, |observed| observed.is_stalled = false);
        }
    }

    /// Finds the stalled nodes. Returns whether any is new.
    pub fn review(&mut self, machine: &mut StateMachine, now: Millis) -> bool {
        let exists = |node: &NodeIx| machine.nodes().get(*node).is_some();
        self.failures.retain(|node, _| exists(node));
        self.unread.retain(|node, _| exists(node));
        self.blamed_sources.retain(|node, since| exists(node) && now.saturating_sub(*since) < BLAMED_SOURCE_MS);
        let idle = self.last_activity.extract_if(.., |&node, _| machine.nodes().incoming().of(node).taken() == 0);
        for (node, _) in idle.collect::<Vec<_>>() {
            self.end_stall(machine, node);
        }
        for pool in machine.nodes().hanging_pools().clone() {
            let has_moves = machine.pool(pool).is_some_and(|pool| pool.records().moving_from(0).next().is_some());
            machine.set_hanging(pool, has_moves);
        }

        let mut stalled = Vec::new();
        for (node, places) in machine.nodes().incoming().iter() {
            let since = *self.last_activity.entry(node).or_insert(now);
            let waited = now.saturating_sub(since);
            if waited < millis(self.settings.down_after.min(self.settings.move_timeout))
                || !is_in_the_way(machine, places)
            {
                continue;
            }
            let mut paces = places.iter().filter_map(|(claimant, _)| self.paces.get(&claimant.pool));
            let is_alone = paces.any(|pace| pace.last_finished_at > since && waited >= PATIENCE * pace.slowest);
            if is_alone {
                self.stalled_alone.insert(node);
            }
            if (is_alone || waited >= millis(self.settings.move_timeout)) && !machine.nodes().observed(node).is_stalled
            {
                stalled.push(node);
            }
        }
        for &node in &stalled {
            machine.observe(node, |observed| observed.is_stalled = true);
        }
        !stalled.is_empty()
    }
}

/// Whether the copies to a node keep others from starting, because they fill its places or those of a source.
fn is_in_the_way(state: &State, places: &Places) -> bool {
    let is_full =
        |source: &NodeIx, sources| state.nodes().outgoing().of(*source).taken() >= state.places_per_source(sources);
    let fills_source = |(object, target): (ObjectId, NodeIx)| {
        let copies =
            state.object(object).and_then(|(_, object)| object.record).into_iter().flat_map(|record| &record.copies);
        copies
            .filter(|copy| copy.node == target)
            .any(|copy| copy.sources.iter().any(|source| is_full(source, copy.sources.len())))
    };
    places.taken() >= state.places_per_target()
        || places.iter().map(|(_, copy)| (copy.object, copy.target)).any(fills_source)
}

/// Whether some pool would have too few failure domains for a new object without this node. It then stays open to
/// new objects, because the fault may lie with the sources of its copies and refusing all writes would be worse.
pub fn is_indispensable(state: &State, node: NodeIx) -> bool {
    state.pools().filter(|pool| pool.roster().get(node).is_some()).any(|pool| {
        let (roster, needed) = (pool.roster(), pool.policy().replicas);
        let is_healthy =
            |other: &NodeIx| *other != node && state.nodes().get(*other).is_some_and(|other| other.takes_copies());
        let open = roster.domains().filter(|&(domain, _)| roster.nodes_in(domain).iter().any(is_healthy));
        open.take(needed).count() < needed
    })
}
