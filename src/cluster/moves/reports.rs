//! How copies end: by a node's report, or by the lack of one.

use super::{
    executor::finish,
    suspects::{EndedCopy, Suspects},
    timers::Timers,
};
use crate::{
    cluster::{
        context::Millis,
        error::{Error, clip, quote},
        spec,
        state::{
            Absence, CopyStage, Holder, LogEntry, MoveId, Node, ObjectEdit, ObjectId, PlacementState, Reliance, Rules,
            Standing, StateMachine, TargetCopy,
        },
    },
    layout::NodeIx,
    proto::{MoveReport, ReportLostReplicasRequest, ReportMovesRequest, ReportMovesResponse},
};

/// A move gives up on a target after this many failures, or after one timeout.
const FAILURES_TO_GIVE_UP: u32 = 2;

#[derive(Clone, Copy)]
enum Failure<'a> {
    Reported(&'a str),
    /// The node has reported that its sources do not have the object.
    SourceMissing(&'a str),
    TimedOut,
}

/// What is needed to record the end of a copy, at one moment.
pub struct Recorder<'a> {
    pub machine: &'a mut StateMachine,
    pub timers: &'a mut Timers,
    pub suspects: &'a mut Suspects,
    pub now: Millis,
}

impl Recorder<'_> {
    pub fn report(&mut self, request: &ReportMovesRequest) -> Result<ReportMovesResponse, Error> {
        spec::batch("reports", request.reports.len())?;
        let node = self.machine.nodes().named(&request.node_id)?.index();
        request.reports.iter().try_for_each(|report| self.check_position(node, report))?;
        let superseded = request.reports.iter().filter(|report| !self.take_report(node, report));
        let superseded_move_ids = superseded.map(|report| report.move_id).collect();
        Ok(ReportMovesResponse { revision: self.machine.revision(), superseded_move_ids })
    }

    /// A node that knows nothing of shards copies whichever one its first source has, and reports success.
    fn check_position(&self, node: NodeIx, report: &MoveReport) -> Result<(), Error> {
        let pool = self.machine.pool_named(&report.pool).ok().filter(|pool| pool.redundancy().has_positions());
        let Some(object) = pool.and_then(|pool| pool.find(&report.object)) else { return Ok(()) };
        let ordered = object.placement.position_of(node).filter(|_| object.move_id() == report.move_id);
        let problem = match (report.position, ordered) {
            (None, _) => {
                "is missing, and the pool is erasure coded; upgrade the node to one that knows shards".to_owned()
            }
            (Some(reported), Some(ordered)) if reported != u32::from(ordered) => {
                format!("is {reported}, and the node was to get shard {ordered}; report the one that `shards` gives it")
            }
            _ => return Ok(()),
        };
        Err(Error::invalid("position", format!("in the report on {} {problem}", quote(object.name))))
    }

    /// False if the copy is no longer wanted.
    fn take_report(&mut self, node: NodeIx, report: &MoveReport) -> bool {
        let Ok(pool) = self.machine.pool_named(&report.pool) else { return false };
        let Some(object) = pool.find(&report.object) else { return false };
        if object.move_id() != report.move_id || object.placement.incoming().all(|incoming| incoming != node) {
            // A repeat of the report that made it a holder must not read as an order to give up.
            let was_issued = report.move_id <= self.machine.record().last_move_id;
            let held = object.placement.position_of(node).filter(|_| object.placement.is_held_by(node));
            let is_it = |held: u8| !object.redundancy.has_positions() || report.position == Some(held.into());
            return report.error.is_empty() && was_issued && held.is_some_and(is_it);
        }
        let id = pool.id_of(object.slot);
        match report.error.as_str() {
            "" => self.complete(id, node),
            error if report.source_missing => self.fail(id, node, Failure::SourceMissing(error)),
            error => self.fail(id, node, Failure::Reported(error)),
        }
        self.timers.arm(self.machine, id);
        true
    }

    fn complete(&mut self, id: ObjectId, node: NodeIx) {
        let Some((pool, object)) = self.machine.object(id) else { return };
        let (rules, mut edit) = (pool.rules(self.machine.nodes()), ObjectEdit::from(object));
        let Some(copy) = edit.copy_mut(node) else { return };
        let Some(position) = copy.stage.issued_position() else { return };
        let ended = EndedCopy {
            object: id,
            target: node,
            sources: copy.sources.clone(),
            took: self.now.saturating_sub(copy.since),
        };
        copy.stage = CopyStage::Done;
        edit.set_holder(Holder { node, standing: Standing::InSync, position });
        finish(rules, &mut edit, Some(node));
        self.machine.put_object(id, edit);
        self.suspects.note_success(self.machine, &ended, self.now);
    }

    /// Only this copy fails. The others of its move go on.
    fn fail(&mut self, id: ObjectId, node: NodeIx, failure: Failure<'_>) {
        let Some(((pool, object), target)) = self.machine.object(id).zip(self.machine.nodes().get(node)) else {
            return;
        };
        let mut edit = ObjectEdit::from(object);
        let Some(record) = &mut edit.record else { return };
        let error = match failure {
            Failure::Reported(error) | Failure::SourceMissing(error) => clip(error, 512).to_owned(),
            Failure::TimedOut => "no report came in time".to_owned(),
        };
        let timed_out = matches!(failure, Failure::TimedOut);
        let source_missing = matches!(failure, Failure::SourceMissing(_));
        // The object or its sources may be at fault. And silence says nothing of a node that is not known to be up.
        let fails_elsewhere = record.copies.iter().any(|copy| copy.node != node && copy.failures > 0);
        let rules = pool.rules(self.machine.nodes());
        let has_source = !source_missing && rules.has_known_sources(object.placement);
        let had_choice = has_other_sources(rules, object.placement, node);
        let is_up = target.is_monitored() && target.is_live();
        let blames_target = !fails_elsewhere && (is_up || !timed_out);

        record.source_missing = source_missing;
        record.failures = record.failures.saturating_add(1);
        record.timeouts = record.timeouts.saturating_add(timed_out.into());
        record.last_error.clone_from(&error);
        if object.placement.incoming().eq([node]) {
            record.since = self.now;
        }
        let entry = LogEntry::CopyFailed {
            node: target.id().to_owned(),
            pool: pool.name().to_string(),
            object: object.name.to_owned(),
            move_id: record.id,
            failures: record.failures,
            error: error.clone(),
        };
        let Some(copy) = edit.copy_mut(node) else { return };
        let ended = EndedCopy {
            object: id,
            target: node,
            sources: copy.sources.clone(),
            took: self.now.saturating_sub(copy.since),
        };
        copy.stage = CopyStage::Failed { under: MoveId::Present };
        copy.since = self.now;
        copy.failures = copy.failures.saturating_add(1);
        copy.last_error = error;
        if timed_out || (copy.failures >= FAILURES_TO_GIVE_UP && !source_missing) {
            copy.reliance = Reliance::GivenUp;
        }
        self.machine.put_object(id, edit);
        self.machine.log(entry);
        if timed_out {
            self.machine.set_hanging(id.pool, true);
        }
        if has_source {
            self.suspects.note_failure(self.machine, ended, blames_target, had_choice, self.now);
        }
    }

    /// Times out the object's copies that went unreported, and ends the backoffs that are over.
    pub fn expire(&mut self, id: ObjectId) {
        let due = self.machine.object(id).and_then(|(pool, object)| {
            let record = object.record?;
            let is_due = |copy: &&_| self.timers.due(id, record, copy).is_some_and(|due| due <= self.now);
            let rules = pool.rules(self.machine.nodes());
            // A shard of a stripe that cannot be read may still be copied as it is.
            let has_source = |copy: &TargetCopy| {
                let mut holders = object.placement.readable_holders();
                rules.is_readable(object.placement)
                    || holders.any(|holder| {
                        Some(holder.position) == copy.stage.issued_position()
                            && rules.nodes.get(holder.node).is_some_and(Node::is_live)
                    })
            };
            let due = record.copies.iter().filter(is_due).map(|copy| (copy.node, copy.stage, has_source(copy)));
            Some(due.collect::<Vec<_>>())
        });
        let mut postponed = false;
        for (node, stage, has_source) in due.unwrap_or_default() {
            match stage {
                CopyStage::Issued { .. } if has_source => self.fail(id, node, Failure::TimedOut),
                // With no live holder, a copy that is made and not yet reported may be the last one. It stays, and
                // gives up its sources so that other rebuilds need not wait for them.
                CopyStage::Issued { .. } => {
                    self.machine.edit_object(id, |edit| release_sources(edit, node));
                    postponed = true;
                }
                _ => _ = self.machine.edit_object(id, |edit| end_backoff(edit, node)),
            }
        }
        if postponed { self.timers.postpone(id, self.now) } else { self.timers.arm(self.machine, id) }
    }
}

/// Whether a target could have read from other nodes than those that it was given.
fn has_other_sources(rules: Rules<'_>, placement: &PlacementState, target: NodeIx) -> bool {
    let live = placement.readable_holders().filter(|holder| rules.nodes.get(holder.node).is_some_and(Node::is_live));
    match live.clone().filter(|holder| Some(holder.position) == placement.position_of(target)).count() {
        0 => live.count() > rules.redundancy.needed(),
        holders => holders > 1,
    }
}

fn release_sources(edit: &mut ObjectEdit, node: NodeIx) {
    if let Some(copy) = edit.copy_mut(node) {
        copy.sources.clear();
    }
}

fn end_backoff(edit: &mut ObjectEdit, node: NodeIx) {
    if let Some(copy) = edit.copy_mut(node) {
        copy.end_backoff();
    }
}

/// Stops counting replicas that their node says are lost or corrupt.
pub fn report_lost(machine: &mut StateMachine, request: &ReportLostReplicasRequest) -> Result<(), Error> {
    let node = machine.nodes().named(&request.node_id)?.index();
    for id in machine.objects_named(&request.pool, &request.objects, |object| object.placement.is_held_by(node))? {
        let Some((pool, object)) = machine.object(id) else { continue };
        if object.placement.provisional {
            // Its commit would count the replica, so the writer has to start again.
            machine.release_object(id);
            continue;
        }
        let is_source = |other: &Node| other.index() != node && other.is_live();
        let has_source =
            pool.rules(machine.nodes()).count_held(object.placement, is_source) >= object.redundancy.needed();
        let (pool, object) = (pool.name().to_string(), object.name.to_owned());
        machine.edit_object(id, |edit| {
            let Some(at) = edit.holders.iter().position(|holder| holder.node == node && holder.standing.is_stored())
            else {
                return;
            };
            // A damaged replica is no source for a repair, and is better than none.
            if has_source {
                _ = edit.holders.remove(at)
            } else {
                edit.holders[at].standing = Standing::Missing(Absence::Damaged)
            }
        });
        machine.log(LogEntry::ReplicaLost { node: request.node_id.clone(), pool, object });
    }
    machine.recall_drops();
    Ok(())
}
