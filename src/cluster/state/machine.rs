//! The only way to change the state: by events, which wait here until they are made durable.

use std::ops::Deref;

use super::{
    apply::{apply, edit_event},
    cohorts::CohortIx,
    data::State,
    edit::ObjectEdit,
    holders::Holder,
    log_entry::{LogEntry, NodeChange},
    nodes::Node,
    notice::Notice,
    placement::PlacementState,
    pool::SharedPool,
    records::ObjectId,
    validate::{Corrupt, MAX_COUNTER, ensure},
};
use crate::{
    cluster::{context::Context, error::clip},
    layout::{CopysetId, Edit, NodeIx, Nodes},
    proto::{AuditEntry, NodeState},
    stored::{
        ClusterRecord, DomainsSet, Event, Events, NodeRecord, ObjectAdded, ObjectChanged, ObjectReleased, event::Kind,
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
#[derive(Default)]
pub struct StateMachine {
    state: State,
    events: Vec<Event>,
    notices: Vec<Notice>,
    log: Vec<LogEntry>,
    /// The most cohorts that are judged for one commit, and how many have been. `None` is no limit.
    slice: Option<usize>,
    judged: usize,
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
        ensure(
            self.state.pools.values_mut().all(|pool| SharedPool::make_mut(pool).enter_names()),
            "adds an object twice",
        )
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
        Self { state: self.state.clone(), ..Self::default() }
    }

    /// For a forecast's copy, which no node will ever send an inventory.
    pub fn believe_claims(&mut self) {
        self.state.nodes.believes_claims = true;
    }

    /// From now on, a change of nodes or of a layout judges only so many cohorts at once, and leaves the rest to
    /// [`Self::judge_slice`].
    pub fn set_slice(&mut self, cohorts: Option<usize>) {
        self.slice = cohorts;
    }

    pub fn slice(&self) -> Option<usize> {
        self.slice
    }

    pub fn judge_slice(&mut self) {
        self.state.judge(&mut self.slice.unwrap_or(usize::MAX));
    }

    pub fn judge_all(&mut self) {
        let mut unlimited = usize::MAX;
        self.state.judge(&mut unlimited);
    }

    fn judge_within_commit(&mut self) {
        let allowed = self.slice.map_or(usize::MAX, |slice| slice.saturating_sub(self.judged));
        let mut left = allowed;
        if allowed > 0 {
            self.state.judge(&mut left);
        }
        self.judged = self.judged.saturating_add(allowed - left);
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
        self.judged = 0;
        let events = Events { revision: self.state.revision, events: std::mem::take(&mut self.events) };
        Some(Commit { events, notices: std::mem::take(&mut self.notices), log: std::mem::take(&mut self.log) })
    }

    /// Applies a decision and queues it for the log.
    ///
    /// A decision that would not replay is a fault in the command, whose other decisions may depend on it. So this
    /// panics, and the daemon drops all that is not yet stored and reads its log again.
    pub fn emit(&mut self, kind: Kind) {
        self.state.revision += 1;
        let epoch = self.state.epoch;
        if let Err(fault) = apply(&mut self.state, &kind, Some(&mut self.notices)) {
            panic!("a decision would not replay: {fault}");
        }
        self.events.push(Event { kind: Some(kind) });
        if self.state.epoch != epoch {
            self.judge_within_commit();
        }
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
        if self.state.pool(pool).is_some_and(|pool| !pool.is_judged()) {
            self.judge_within_commit();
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

    /// Makes a node unknown to every caller and to itself, and writes off its replicas. The caller edits the layouts
    /// next, and [`Self::forget_removed_nodes`] does the rest.
    pub fn remove_node(&mut self, index: NodeIx) {
        let Some(node) = self.state.nodes.get(index) else { return };
        let (name, record) = (format!("node/{}", node.id()), node.to_record());
        let record = NodeRecord { removed: true, draining: true, down: true, out: true, ..record };
        self.log_node(index, NodeChange::Removed);
        self.emit(Kind::NodeSet(Box::new(record)));
        self.emit(Kind::Departed(name));
    }

    /// Takes the removed nodes off up to `limit` objects, and frees the index of each that nothing has any more.
    pub fn forget_removed_nodes(&mut self, limit: Option<usize>) {
        let mut left = limit.unwrap_or(usize::MAX);
        for node in self.state.nodes.removed().clone() {
            for id in self.state.objects_referring_to(node).take(left).collect::<Vec<_>>() {
                left -= 1;
                let Some(mut edit) = self.state.object(id).map(|(_, object)| ObjectEdit::from(object)) else {
                    continue;
                };
                if edit.provisional {
                    self.release_object(id);
                } else {
                    edit.forget(node);
                    self.emit_object(id, edit);
                }
            }
            if !self.state.uses(node) {
                self.emit(Kind::NodeRemoved(node.0));
            }
        }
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

    /// Gives an object its next state. Returns whether that differs from the last.
    ///
    /// A node deletes what no longer names it. So whatever the caller has decided, an object that is left
    /// unreadable goes on naming every node that it named. And its primary is a fit one, if it has such a holder.
    pub fn put_object(&mut self, id: ObjectId, mut next: ObjectEdit) -> bool {
        let Some((pool, object)) = self.state.object(id) else { return false };
        let mut placement = next.placement();
        let mut leaving = object.placement.named();
        leaving.retain(|node| !placement.names(*node));
        if !leaving.is_empty() && !pool.rules(&self.state.nodes).is_readable(&placement) {
            next.holders.extend(leaving.drain(..).map(Holder::unknown));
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
        pool.map(|pool| SharedPool::make_mut(pool).cohorts.take_changed(limit)).unwrap_or_default()
    }

    /// Gives a pool's roster and table later versions than copies of them had, so that a planner which has worked
    /// on the copies trusts none of its caches.
    pub fn outdate_layout(&mut self, pool: u32, roster_version: u64, table_version: u64) {
        if let Some(pool) = self.state.pools.get_mut(&pool).map(SharedPool::make_mut) {
            pool.roster.outdate(roster_version);
            pool.table.outdate(table_version);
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
