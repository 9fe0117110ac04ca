//! The only way to change the state: by events, which wait here until they are made durable.

use std::ops::Deref;

use super::{
    admission::Observed,
    apply::{apply, edit_event},
    budget::{Budget, Progress},
    cohorts::CohortIx,
    data::State,
    drops::{PendingDrop, RecallCursor},
    edit::ObjectEdit,
    holders::Holder,
    log_entry::{LogEntry, NodeChange},
    nodes::Node,
    notice::Notice,
    placement::PlacementState,
    pool::Pool,
    records::ObjectId,
    validate::{Corrupt, MAX_COUNTER, ensure},
};
use crate::{
    cluster::{
        context::{Context, SLICE},
        error::clip,
    },
    layout::{CopysetId, Edit, NodeIx, Nodes},
    proto::{AuditEntry, NodeState},
    shared::Shared,
    stored::{
        ClusterRecord, DomainsSet, DropPending, Event, Events, NodeRecord, ObjectAdded, ObjectChanged, ObjectReleased,
        event::Kind,
    },
};

/// The events of a replay whose memory is fetched together.
const PREFETCHED: usize = 64;

/// Events to store as one, and what to tell watchers and the operator once they are stored.
pub struct Commit {
    pub events: Events,
    pub notices: Vec<Notice>,
    pub log: Vec<LogEntry>,
}

/// A [`State`], with the events that have been applied to it and are not yet durable.
pub struct StateMachine {
    state: State,
    events: Vec<Event>,
    notices: Vec<Notice>,
    log: Vec<LogEntry>,
    /// The budget of each step of a tick.
    slice: usize,
    /// What is left of the one slice that all calls between two ticks share.
    allowance: Budget,
    /// Set while the orders to delete are being looked through for any that must be taken back.
    pub recall: Option<RecallCursor>,
    is_fork: bool,
}

impl Default for StateMachine {
    fn default() -> Self {
        Self {
            state: State::default(),
            events: Vec::new(),
            notices: Vec::new(),
            log: Vec::new(),
            slice: SLICE,
            allowance: Budget::new(SLICE),
            recall: None,
            is_fork: false,
        }
    }
}

/// A point in the pending events to go back to.
#[derive(Clone, Copy)]
pub struct Savepoint {
    events: usize,
    notices: usize,
    last_generation: u64,
}

impl Deref for StateMachine {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

fn kind(event: &Event) -> Result<&Kind, Corrupt> {
    event.kind.as_ref().ok_or(Corrupt("is of an unknown kind"))
}

impl StateMachine {
    /// An empty one that replays faster, and is of no other use until [`Self::finish_loading`].
    pub fn loading() -> Self {
        Self { state: State { is_loading: true, ..State::default() }, ..Self::default() }
    }

    pub fn finish_loading(&mut self) -> Result<(), Corrupt> {
        self.state.is_loading = false;
        ensure(self.state.pools.values_mut().all(|pool| pool.enter_names()), "adds an object twice")
    }

    /// Replays a commit, and adds to `notices` what watchers are to hear of it.
    pub fn replay_commit(&mut self, commit: &Events, mut notices: Option<&mut Vec<Notice>>) -> Result<(), Corrupt> {
        ensure(self.state.revision + commit.events.len() as u64 == commit.revision, "is out of sequence")?;
        for events in commit.events.chunks(PREFETCHED) {
            self.prefetch(events);
            for event in events {
                self.state.revision += 1;
                apply(&mut self.state, kind(event)?, notices.as_deref_mut())?;
            }
        }
        self.judge_all();
        Ok(())
    }

    /// Replays the next part of a snapshot.
    pub fn replay_snapshot(&mut self, part: &Events) -> Result<(), Corrupt> {
        ensure(part.revision < MAX_COUNTER, "has an impossible revision")?;
        self.state.revision = part.revision;
        for events in part.events.chunks(PREFETCHED) {
            self.prefetch(events);
            events.iter().try_for_each(|event| apply(&mut self.state, kind(event)?, None))?;
        }
        self.judge_all();
        Ok(())
    }

    /// Most of a large store is runs of objects that are added to one pool.
    fn prefetch(&self, events: &[Event]) {
        let added = events.iter().filter_map(|event| match &event.kind {
            Some(Kind::ObjectAdded(added)) => Some(added),
            _ => None,
        });
        if let Some(pool) = added.clone().next().and_then(|first| self.state.pool(first.pool)) {
            pool.prefetch(&added.map(|added| CopysetId(added.copyset)).collect::<Vec<_>>(), &self.state.nodes);
        }
    }

    /// A copy to try something on. It shares most of its memory with this one until either writes.
    pub fn fork(&self) -> Self {
        let Self { slice, allowance, recall, .. } = *self;
        Self { state: self.state.clone(), slice, allowance, recall, is_fork: true, ..Self::default() }
    }

    /// The units of a budget that the next write to a pool costs, beyond the write itself. After a copy of the state has
    /// been taken, the first has to clone the pool's lists by node. No call waits for a fork, and a forecast must not
    /// depend on which other copies exist, so there it is free.
    pub fn cloning_cost(&self, pool: u32) -> usize {
        let is_shared = |pool: &&Shared<Pool>| pool.is_shared() || pool.table.is_shared() || pool.cohorts.is_shared();
        self.state
            .pools
            .get(&pool)
            .filter(|pool| !self.is_fork && is_shared(pool))
            .map_or(0, |pool| pool.roster().len() / Budget::CLONED_NODES_PER_UNIT)
    }

    /// The units that the next change of one of a pool's objects costs.
    pub fn object_cost(&self, pool: u32) -> usize {
        Budget::OBJECT * self.pool(pool).map_or(1, Pool::unit_cost) + self.cloning_cost(pool)
    }

    /// For a forecast's copy, which no node will ever send an inventory.
    pub fn believe_claims(&mut self) {
        self.state.nodes.believes_claims = true;
    }

    /// For a copy on which moves are planned: a node that is to get none counts as one that takes no data.
    pub fn close_node(&mut self, index: NodeIx) {
        let Some(node) = self.state.nodes.get(index) else { return };
        self.put_node(&node.with(|record| record.damped = true));
    }

    pub fn observe(&mut self, node: NodeIx, edit: impl FnOnce(&mut Observed)) {
        edit(&mut self.state.nodes.observed[node]);
    }

    pub fn set_hanging(&mut self, pool: u32, is_hanging: bool) {
        if is_hanging {
            self.state.nodes.hanging_pools.insert(pool);
        } else {
            self.state.nodes.hanging_pools.remove(&pool);
        }
    }

    pub fn set_slice(&mut self, units: usize) {
        self.slice = units;
        self.renew_allowance();
    }

    /// The budget for one step of a tick.
    pub fn slice(&self) -> Budget {
        Budget::new(self.slice)
    }

    pub fn renew_allowance(&mut self) {
        self.allowance = self.slice();
    }

    /// Lets a call do work that would otherwise wait for the next tick, so that a small change is whole when its call
    /// returns. However many calls there are, they do one slice of it between two ticks.
    pub fn within_allowance(&mut self, work: impl FnOnce(&mut Self, &mut Budget) -> Progress) -> Progress {
        if self.allowance.is_spent() {
            return Progress::Unfinished;
        }
        let mut allowance = std::mem::take(&mut self.allowance);
        let progress = work(self, &mut allowance);
        self.allowance = allowance;
        progress
    }

    /// Has each object that cannot be read name the nodes that were lately told to delete it, so that they keep it.
    /// Every command that can make an object unreadable calls this, and the backlogs do the work.
    pub fn recall_drops(&mut self) {
        match &mut self.recall {
            Some(cursor) => cursor.must_repeat = true,
            None => self.recall = self.state.drops.iter().next().map(|_| RecallCursor::START),
        }
    }

    /// For a node that may have any object, such as one that was removed and comes back with its disk. It is about to
    /// delete whatever is not listed for it, and that order can be taken back like any other.
    pub fn expect_unknown_replicas(&mut self, node: NodeIx) {
        let ObjectId { pool, slot } = PendingDrop::ANY_OBJECT;
        self.emit(Kind::DropPending(DropPending { node: node.0, pool, slot, revision: self.revision }));
        self.recall_drops();
    }

    /// Brings the health of a pool's cohorts up to date.
    pub fn judge(&mut self, pool: u32, budget: &mut Budget) -> Progress {
        let unjudged = self.state.pools.get_mut(&pool).filter(|pool| !pool.is_judged());
        unjudged.map_or(Progress::Done, |pool| pool.judge(&self.state.nodes, budget))
    }

    /// For a replay, or a copy that no caller waits for.
    pub fn judge_all(&mut self) {
        for pool in self.state.pools.values_mut().filter(|pool| !pool.is_judged()) {
            _ = pool.judge(&self.state.nodes, &mut Budget::unlimited());
        }
    }

    /// Leaves a gap in the revisions. Only a snapshot can store the state after that.
    pub fn skip_revisions(&mut self, count: u64) {
        self.state.revision = self.state.revision.saturating_add(count);
    }

    /// The events that wait for [`Self::take_commit`].
    pub fn pending_events(&self) -> usize {
        self.events.len()
    }

    /// All that has been decided since the last call.
    pub fn take_commit(&mut self) -> Option<Commit> {
        if self.events.is_empty() {
            return None;
        }
        let events = Events { revision: self.state.revision, events: std::mem::take(&mut self.events) };
        Some(Commit { events, notices: std::mem::take(&mut self.notices), log: std::mem::take(&mut self.log) })
    }

    /// Applies a decision and queues it for the log.
    ///
    /// A decision that would not replay is a fault in the command, whose other decisions may depend on it. So this
    /// panics, and the daemon drops all that is not yet stored and reads its log again.
    pub fn emit(&mut self, kind: Kind) {
        self.state.revision += 1;
        if let Err(fault) = apply(&mut self.state, &kind, Some(&mut self.notices)) {
            panic!("a decision would not replay: {fault}");
        }
        self.events.push(Event { kind: Some(kind) });
    }

    pub fn log(&mut self, entry: LogEntry) {
        self.log.push(entry);
    }

    pub fn log_node(&mut self, node: NodeIx, change: NodeChange) {
        let entry = self.state.nodes.get(node).map(|node| LogEntry::Node { node: node.id().to_owned(), change });
        self.log.extend(entry);
    }

    pub fn audit(&mut self, context: Context<'_>, action: &str, detail: &str) {
        let entry = AuditEntry {
            revision: self.state.revision + 1,
            time_unix_ms: context.now,
            actor: clip(context.actor, 253).to_owned(),
            action: action.to_owned(),
            detail: clip(detail, 2_048).to_owned(),
        };
        self.log.push(LogEntry::Audit(entry.clone()));
        self.emit(Kind::Audited(Box::new(entry)));
    }

    pub fn edit_record(&mut self, edit: impl FnOnce(&mut ClusterRecord)) {
        let mut record = Box::new(self.state.record.clone());
        edit(&mut record);
        self.emit(Kind::ClusterSet(record));
    }

    pub fn bump_layout_version(&mut self) {
        self.edit_record(|record| record.layout_version = record.layout_version.wrapping_add(1));
    }

    pub fn edit_layout(&mut self, pool: u32, edits: Vec<Edit>) {
        for edit in edits {
            self.emit(edit_event(pool, edit));
        }
    }

    pub fn set_domains(&mut self, pool: u32, domains: &[(NodeIx, u32)]) {
        let (nodes, domains): (Vec<_>, _) = domains.iter().map(|&(node, domain)| (node.0, domain)).unzip();
        if !nodes.is_empty() {
            self.emit(Kind::DomainsSet(Box::new(DomainsSet { pool, nodes, domains })));
        }
    }

    /// If this takes the node into or out of a pool, the caller edits that pool's layout next.
    pub fn put_node(&mut self, node: &Node) {
        let changes: Vec<_> = match self.state.nodes.get(node.index()) {
            Some(old) => NodeChange::between(&old.record, &node.record).collect(),
            None => vec![NodeChange::Added],
        };
        self.emit(Kind::NodeSet(Box::new(node.to_record())));
        for &change in &changes {
            self.log_node(node.index(), change);
        }
        if changes.contains(&NodeChange::Draining) {
            self.log_if_drained(node.index());
        }
    }

    /// Changes a node's record as `edit` does, if that changes anything.
    pub fn edit_node(&mut self, index: NodeIx, edit: impl FnOnce(&mut NodeRecord)) {
        let Some(old) = self.state.nodes.get(index) else { return };
        let new = old.with(edit);
        if new.record != old.record {
            self.put_node(&new);
        }
    }

    /// Makes a node unknown to every caller and to itself, and writes off its replicas. The caller edits the layouts
    /// next, and the backlogs do the rest.
    pub fn remove_node(&mut self, index: NodeIx) {
        let Some(node) = self.state.nodes.get(index) else { return };
        let (name, record) = (format!("node/{}", node.id()), node.to_record());
        let record = NodeRecord { removed: true, draining: true, down: true, out: true, ..record };
        self.log_node(index, NodeChange::Removed);
        self.emit(Kind::NodeSet(Box::new(record)));
        self.emit(Kind::Departed(name));
    }

    pub fn release_object(&mut self, id: ObjectId) {
        let Some((_, object)) = self.state.object(id) else { return };
        let named = if object.placement.provisional { Nodes::new() } else { object.placement.named() };
        self.emit(Kind::ObjectReleased(ObjectReleased { pool: id.pool, slot: id.slot }));
        named.into_iter().for_each(|node| self.log_if_drained(node));
    }

    /// Changes an object as `edit` does. Returns whether that changed anything.
    pub fn edit_object(&mut self, id: ObjectId, edit: impl FnOnce(&mut ObjectEdit)) -> bool {
        let Some(mut next) = self.state.object(id).map(|(_, object)| ObjectEdit::from(object)) else { return false };
        edit(&mut next);
        self.put_object(id, next)
    }

    /// The same for many objects, as far as the budget goes.
    pub fn edit_objects(&mut self, ids: &[ObjectId], budget: &mut Budget, edit: impl Fn(&mut ObjectEdit)) -> Progress {
        for &id in ids {
            if budget.is_spent() {
                return Progress::Unfinished;
            }
            budget.spend(self.object_cost(id.pool));
            self.edit_object(id, &edit);
        }
        Progress::Done
    }

    /// Gives an object its next state. Returns whether that differs from the last.
    ///
    /// A node deletes what no longer names it. So whatever the caller has decided, an object that is left
    /// unreadable goes on naming every node that it named, unless that is a draining one whose very shard another has
    /// reported. And its primary is a fit one, if it has such a holder.
    pub fn put_object(&mut self, id: ObjectId, mut next: ObjectEdit) -> bool {
        let Some((pool, object)) = self.state.object(id) else { return false };
        let mut placement = next.placement();
        let mut leaving = object.placement.named();
        leaving.retain(|node| !placement.names(*node));
        let rules = pool.rules(&self.state.nodes);
        if !leaving.is_empty() && !rules.is_readable(&placement) {
            let is_relieved = |node: &NodeIx| {
                let old = object.placement.holder(*node).filter(|_| object.placement.is_held_by(*node));
                old.is_some_and(|old| rules.has_handed_over(&placement, old))
            };
            let kept;
            (leaving, kept) = leaving.into_iter().partition::<Nodes, _>(is_relieved);
            next.holders.extend(kept.into_iter().map(Holder::unknown));
            placement = next.placement();
        }
        next.primary = self.best_primary(&placement, next.primary);
        let is_same_object = next.generation == object.generation && next.record.as_ref() == object.record;
        if is_same_object && placement == *object.placement && next.primary == object.primary_node() {
            return false;
        }
        let had_replica =
            |node: &&NodeIx| object.placement.holder(**node).is_some_and(|holder| !holder.standing.is_emptied());
        let deleted = leaving.iter().filter(had_replica).count();
        self.state.deletions.bytes += deleted as f64 * pool.size_or_mean(object);
        self.state.deletions.replicas += deleted as u64;
        self.emit_object(id, next);
        leaving.into_iter().for_each(|node| self.log_if_drained(node));
        true
    }

    /// The wanted one, unless another holder is fitter. Among equals, the one that has the fewest for its weight.
    pub fn best_primary(&self, placement: &PlacementState, wanted: Option<NodeIx>) -> Option<NodeIx> {
        let rank = |node: &&Node| {
            let busy = self.state.load().of(node.index()).primaries as f64 / node.weight();
            // The bits of a positive float order as it does.
            (!node.is_fit_primary(), !node.is_serving(), !node.is_live(), Some(node.index()) != wanted, busy.to_bits())
        };
        let best = self.state.nodes.at(placement.eligible_primaries()).min_by_key(rank).map(Node::index);
        best.or_else(|| placement.stored().next())
    }

    /// Stores an edit just as it is. Only for one that leaves the holders alone: any other needs [`Self::put_object`].
    pub fn emit_object(&mut self, ObjectId { pool, slot }: ObjectId, edit: ObjectEdit) {
        let copyset = edit.copyset.0;
        let is_unchanged =
            self.state.object(ObjectId { pool, slot }).is_some_and(|(_, old)| old.generation == edit.generation);
        let generation = if is_unchanged { 0 } else { edit.generation };
        let (whereabouts, primary) = edit.into_stored();
        self.emit(Kind::ObjectChanged(ObjectChanged {
            pool,
            slot,
            copyset,
            primary,
            whereabouts: Some(whereabouts),
            generation,
        }));
    }

    fn log_if_drained(&mut self, index: NodeIx) {
        if self.state.nodes.get(index).is_some_and(|node| self.state.nodes.state(node) == NodeState::Drained) {
            self.log_node(index, NodeChange::Drained);
        }
    }

    /// Up to `limit` cohorts of a pool whose next step may have changed since they were last taken.
    pub fn take_changed_cohorts(&mut self, pool: u32, limit: usize) -> Vec<CohortIx> {
        let pool = self.state.pools.get_mut(&pool).filter(|pool| pool.cohorts.has_changed());
        pool.map(|pool| pool.cohorts.take_changed(limit)).unwrap_or_default()
    }

    /// Gives a pool's table a later version than a copy of it had, so that a planner which has worked on the copy
    /// trusts none of its caches.
    pub fn outdate_table(&mut self, pool: u32, copy_version: u64) {
        if let Some(pool) = self.state.pools.get_mut(&pool) {
            pool.table.outdate(copy_version);
        }
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            events: self.events.len(),
            notices: self.notices.len(),
            last_generation: self.state.record.last_generation,
        }
    }

    /// Takes back the objects that were added since a savepoint. Copysets that were made for them stay, unused.
    pub fn undo_additions(&mut self, savepoint: Savepoint) {
        self.notices.truncate(savepoint.notices);
        self.state.record.last_generation = savepoint.last_generation;
        for event in self.events.split_off(savepoint.events) {
            if let Some(Kind::ObjectAdded(ObjectAdded { pool, slot, .. })) = event.kind {
                let released = apply(&mut self.state, &Kind::ObjectReleased(ObjectReleased { pool, slot }), None);
                assert_eq!(released, Ok(()), "an object that was just added can be released");
                self.state.revision -= 1;
            } else {
                self.events.push(event);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "a decision would not replay: an event comes before its cluster")]
    fn a_decision_that_would_not_replay_stops_its_command() {
        StateMachine::default().emit(Kind::NodeRemoved(7));
    }
}
