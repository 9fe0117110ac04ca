//! What nodes report about their replicas, and what becomes of moves that fail.

use super::{
    Cluster, Context, Millis, Settings,
    error::{Error, clip},
    objects::Slot,
    pool::Pool,
    records::ObjectDraft,
    spec,
};
use crate::{
    layout::NodeIx,
    proto::{
        ConfigureMovesRequest, MoveReport, MoveSettings, ReportLostReplicasRequest, ReportMovesRequest,
        ReportMovesResponse,
    },
    stored::MoveRecord,
};

const FIRST_RETRY_MS: Millis = 1_000;
const LONGEST_RETRY_MS: Millis = 300_000;
const MAX_PER_NODE: u32 = 10_000;

fn doubled(first: Millis, times: u32) -> Millis {
    first.saturating_mul(1 << times.min(10))
}

/// When a move under way times out, or a failed one is tried again. Both
/// double with each failure, so an object that is merely large gets there in the end.
pub(super) fn due(record: &MoveRecord, under_way: bool, settings: &Settings) -> Millis {
    let wait = if under_way {
        doubled(settings.move_timeout.as_millis() as Millis, record.failures)
    } else {
        doubled(FIRST_RETRY_MS, record.failures.saturating_sub(1)).min(LONGEST_RETRY_MS)
    };
    record.since_unix_ms.saturating_add(wait)
}

impl Pool {
    /// Sets the timers after a start, so that the daemon's downtime counts against no move.
    pub(super) fn reset_timers(&mut self, now: Millis, settings: &Settings) {
        let objects = self.records.moves.iter().filter_map(|(slot, _)| self.records.get(slot));
        let timers = objects.filter_map(|object| {
            let record = MoveRecord { since_unix_ms: now, ..object.record?.clone() };
            Some((object.slot, due(&record, !object.site.incoming.is_empty(), settings)))
        });
        for (slot, due) in timers.collect::<Vec<_>>() {
            self.timers.set(slot, due);
        }
    }
}

impl Cluster {
    pub fn report_moves(&mut self, request: &ReportMovesRequest, now: Millis) -> Result<ReportMovesResponse, Error> {
        spec::batch("reports", request.reports.len())?;
        let node = self.nodes.named(&request.node_id)?.index();
        let superseded = request.reports.iter().filter(|report| !self.take_report(node, report, now));
        let superseded_move_ids = superseded.map(|report| report.move_id).collect();
        Ok(ReportMovesResponse { revision: self.revision, superseded_move_ids })
    }

    /// False if the move is no longer wanted.
    fn take_report(&mut self, node: NodeIx, report: &MoveReport, now: Millis) -> bool {
        let Ok(pool) = self.pool_named(&report.pool) else { return false };
        let Some(object) = pool.find(&report.object) else { return false };
        if object.move_id() != report.move_id || !object.site.incoming.contains(&node) {
            // A repeat of the report that made it a holder must not read as an order to give up.
            return report.error.is_empty()
                && object.site.holders.contains(&node)
                && report.move_id <= self.record.last_move_id;
        }
        let (index, slot) = (pool.index, object.slot);
        if !report.error.is_empty() {
            self.fail_move(index, slot, Some((node, &report.error)), now);
            return true;
        }
        let mut draft = object.to_draft();
        draft.incoming.retain(|other| *other != node);
        draft.holders.push(node);
        if draft.incoming.is_empty() {
            draft.record = None;
            // If the copyset has changed and wants no part of this move, the reconciler sorts the holders out.
            let kept = pool.rules(&self.nodes).trimmed(draft.copyset, &draft.holders);
            if let Some(kept) = kept.filter(|kept| kept.contains(&node)) {
                draft.primary = draft.primary.filter(|primary| kept.contains(primary)).or(Some(node));
                draft.holders = kept;
            }
        }
        self.emit_object(index, slot, draft);
        true
    }

    /// Withdraws a move that a node has reported as failed, or that has timed out, to be tried again later.
    pub(super) fn fail_move(&mut self, index: u32, slot: Slot, report: Option<(NodeIx, &str)>, now: Millis) {
        let Some(object) = self.pools.get(&index).and_then(|pool| pool.records.get(slot)) else { return };
        let mut draft = object.to_draft();
        let Some(record) = &mut draft.record else { return };
        let error = report.map_or("no report came in time", |(_, error)| clip(error, 512));
        record.failures = record.failures.saturating_add(1);
        (record.last_error, record.since_unix_ms) = (error.to_owned(), now);
        // With no live holder, a copy that is made and not yet reported may be the last one.
        let has_source = self.nodes.at(&draft.holders).any(|holder| holder.is_live());
        draft.incoming.retain(|node| !has_source && report.is_none_or(|(failed, _)| failed != *node));
        let due = due(record, !draft.incoming.is_empty(), &self.settings);
        self.emit_object(index, slot, draft);
        self.set_timer(index, slot, due);
    }

    pub(super) fn set_timer(&mut self, pool: u32, slot: Slot, due: Millis) {
        if let Some(pool) = self.pools.get_mut(&pool) {
            pool.timers.set(slot, due);
        }
    }

    pub fn report_lost(&mut self, request: &ReportLostReplicasRequest) -> Result<(), Error> {
        let node = self.nodes.named(&request.node_id)?.index();
        let (pool, slots) =
            self.known_objects(&request.pool, &request.objects, |object| object.site.holders.contains(&node))?;
        slots.into_iter().for_each(|slot| self.edit_object(pool, slot, |object| strike(object, node)));
        Ok(())
    }

    /// Strikes a node from every object that it holds or is copying.
    pub(super) fn write_off_replicas(&mut self, node: NodeIx) {
        let on_node = |pool: &Pool| {
            pool.sites_on([node]).flat_map(|(_, slots)| slots).map(|&slot| (pool.index, slot)).collect::<Vec<_>>()
        };
        for (pool, slot) in self.pools.values().flat_map(on_node).collect::<Vec<_>>() {
            self.edit_object(pool, slot, |object| strike(object, node));
        }
    }

    /// Strikes a node whose disk has changed from the objects that have another live holder. The old disk may only
    /// be unmounted, so the other objects go on naming the node: it would otherwise delete their last copies.
    pub(super) fn write_off_spare_replicas(&mut self, node: NodeIx) {
        let mut spare = Vec::new();
        for pool in self.pools.values() {
            for (site, slots) in pool.sites_on([node]) {
                if self.nodes.at(&site.holders).any(|holder| holder.index() != node && holder.is_live()) {
                    spare.extend(slots.iter().map(|&slot| (pool.index, slot)));
                }
            }
        }
        spare.into_iter().for_each(|(pool, slot)| self.edit_object(pool, slot, |object| strike(object, node)));
    }

    pub(super) fn move_settings(&self) -> MoveSettings {
        self.record.moves.unwrap_or_default()
    }

    pub fn configure_moves(
        &mut self,
        request: &ConfigureMovesRequest,
        context: Context<'_>,
    ) -> Result<MoveSettings, Error> {
        let options = request.options.unwrap_or_default();
        self.check_version(options)?;
        let old = self.move_settings();
        let new = MoveSettings {
            paused: request.paused.unwrap_or(old.paused),
            per_node: request.per_node.unwrap_or(old.per_node),
            per_second: request.per_second.unwrap_or(old.per_second),
        };
        if !(1..=MAX_PER_NODE).contains(&new.per_node) {
            return Err(Error::invalid(
                "per_node",
                format!("must be from 1 to {MAX_PER_NODE}; to start no moves, pause them"),
            ));
        }
        if new != old && !options.dry_run {
            self.edit_record(|record| record.moves = Some(new));
            let state = if new.paused { "paused" } else { "running" };
            let rate = if new.per_second == 0 { "any number".to_owned() } else { new.per_second.to_string() };
            self.audit(context, "moves", format!("{state}, {} a node, {rate} a second", new.per_node));
        }
        Ok(new)
    }
}

fn strike(object: &mut ObjectDraft, node: NodeIx) {
    object.holders.retain(|other| *other != node);
    if object.incoming[..] == [node] {
        object.withdraw();
    }
    object.incoming.retain(|other| *other != node);
}
