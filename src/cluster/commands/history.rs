//! Timelines, restores and rollbacks: how a cluster learns that its nodes have seen more than it has.

use crate::{
    cluster::{
        context::{Context, Millis},
        error::{Error, quote},
        state::{Lineage, StateMachine},
    },
    proto::DiskIdentity,
    stored::{ClusterRecord, Timeline, event::Kind},
};

/// How far a restored cluster skips ahead in revisions and move ids, so that it repeats none that its former self gave
/// out after the backup.
const RESTORE_GAP: u64 = 1 << 40;
/// Each is in the cluster's record, which is stored whole with every change of nodes.
const MAX_FORMER_IDS: usize = 1_000;

/// Starts the timeline of a daemon that takes charge.
///
/// Its id is the time in microseconds, and its generations count on from there. So neither repeats what a lost history
/// gave out. If the clock is behind, `random` still tells apart two daemons that start from the same store.
pub fn start_timeline(machine: &mut StateMachine, random: u64, now: Millis) {
    let generation_before = machine.record().last_generation;
    let by_clock = now.saturating_mul(1_000).saturating_add(random % 1_000);
    let id = if by_clock > generation_before { by_clock } else { generation_before + 1 + random % (1 << 20) };
    machine.emit(Kind::TimelineStarted(Timeline { id, revision_before: machine.revision(), generation_before }));
}

/// Gives the contents of a backup a new cluster id. Only a snapshot can store the outcome.
pub fn restore(machine: &mut StateMachine, random: u64, context: Context<'_>) {
    let detail = format!("from cluster {} at revision {}", machine.record().id, machine.revision());
    let new_id = machine.successor_id(random);
    machine.skip_revisions(RESTORE_GAP);
    machine.edit_record(|record| {
        turn_nodes_away(record, new_id);
        record.rolled_back = false;
    });
    machine.audit(context, "restore", &detail);
    machine.take_commit();
}

/// If a node has seen a change that this cluster lacks, treats the cluster as a restored one from now on.
pub fn notice_rollback(machine: &mut StateMachine, disk: &DiskIdentity, now: Millis) -> Result<(), Error> {
    if machine.lineage(&disk.cluster_id, disk.seen)? != Lineage::Lost {
        return Ok(());
    }
    if machine.record().former_ids.len() >= MAX_FORMER_IDS {
        let remedy = "check which daemon this node belongs to";
        return Err(Error::LimitReached { what: "restores", limit: MAX_FORMER_IDS as u64, remedy });
    }
    let is_own_id = disk.cluster_id == machine.record().id;
    if is_own_id || !machine.awaits_adoption() {
        declare_rollback(
            machine,
            &format!("node {} has seen changes that this store lacks", quote(&disk.node_id)),
            now,
        );
    }
    if !is_own_id {
        // The node has followed another restore of this cluster.
        machine.edit_record(|record| record.former_ids.push(disk.cluster_id.clone()));
    }
    Ok(())
}

pub fn declare_rollback(machine: &mut StateMachine, evidence: &str, now: Millis) {
    let new_id = machine.successor_id(machine.history().timeline().wrapping_add(machine.revision()));
    machine.edit_record(|record| {
        turn_nodes_away(record, new_id);
        record.rolled_back = true;
    });
    machine.audit(Context::daemon(now), "rollback noticed", evidence);
}

/// Under another id, the cluster is a stranger to every node until it adopts them.
fn turn_nodes_away(record: &mut ClusterRecord, new_id: String) {
    let former = std::mem::replace(&mut record.id, new_id);
    record.former_ids.push(former);
    record.adopted = false;
    record.last_move_id = record.last_move_id.saturating_add(RESTORE_GAP);
}
