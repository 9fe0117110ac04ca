//! Making a new cluster from a backup, and letting the old one's nodes follow it.

use crate::{
    cluster::{context::Context, error::Error, state::StateMachine},
    proto::ChangeOptions,
};

/// How far a restored cluster skips ahead in revisions and move ids, so that it
/// repeats none that its former self gave out after the backup.
const RESTORE_GAP: u64 = 1 << 40;

/// Gives the contents of a backup a new cluster id. Only a snapshot can store the outcome.
pub fn restore(machine: &mut StateMachine, new_id: &str, context: Context<'_>) {
    let detail = format!("from cluster {} at revision {}", machine.record().id, machine.revision());
    machine.skip_revisions(RESTORE_GAP);
    machine.edit_record(|record| {
        let former = std::mem::replace(&mut record.id, new_id.to_owned());
        record.former_ids.push(former);
        record.adopted = false;
        record.last_move_id = record.last_move_id.saturating_add(RESTORE_GAP);
    });
    machine.audit(context, "restore", &detail);
    machine.take_commit();
}

/// Returns the clusters whose nodes may now follow this one.
pub fn adopt(machine: &mut StateMachine, options: ChangeOptions, context: Context<'_>) -> Result<Vec<String>, Error> {
    machine.check_version(options)?;
    let former_ids = machine.record().former_ids.clone();
    if former_ids.is_empty() {
        return Err(Error::NotRestored);
    }
    if machine.awaits_adoption() && !options.dry_run {
        machine.edit_record(|record| record.adopted = true);
        machine.audit(context, "adopt", &former_ids.join(", "));
    }
    Ok(former_ids)
}
