//! Format versions, and the steps from each to the next. See `migrations/README.md`.
//!
//! A payload is migrated as it is read, so an upgrade rewrites nothing and cannot be
//! interrupted halfway. The next snapshot stores everything in the new format.

use prost::Message;

use super::Cause;
use crate::{
    proto::CopyState,
    stored::{CopyRecord, Events, RecordKind, event::Kind},
};

/// Rewrites a payload of one format as the next format has it.
type Step = fn(RecordKind, Vec<u8>) -> Result<Vec<u8>, String>;

/// The step at index `i` leads from format `i + 1` to format `i + 2`.
const STEPS: &[Step] = &[record_each_copy, add_fields];

/// The format that this build writes.
pub const FORMAT: u32 = STEPS.len() as u32 + 1;

/// Brings a payload that was written in `format` up to [`FORMAT`].
pub fn migrate(format: u32, kind: RecordKind, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
    run(STEPS, format, kind, payload)
}

fn run(steps: &[Step], format: u32, kind: RecordKind, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
    let done = format.checked_sub(1).ok_or_else(|| Cause::Damaged("a record has no format".into()))?;
    let due = steps.get(done as usize..).ok_or(Cause::Newer { found: format, known: FORMAT })?;
    due.iter()
        .try_fold(payload, |payload, step| step(kind, payload))
        .map_err(|why| Cause::Damaged(format!("a record of format {format} does not migrate: {why}")))
}

/// Format 1 lists a move's incoming nodes, and they fail as one. Format 2 has a record for each copy.
fn record_each_copy(kind: RecordKind, payload: Vec<u8>) -> Result<Vec<u8>, String> {
    if !matches!(kind, RecordKind::Commit | RecordKind::SnapshotPart) {
        return Ok(payload);
    }
    let mut events = Events::decode(&payload[..]).map_err(|error| error.to_string())?;
    let stored = events.events.iter_mut().filter_map(|event| match event.kind.as_mut()? {
        Kind::ObjectAdded(added) => added.whereabouts.as_deref_mut(),
        Kind::ObjectChanged(changed) => changed.whereabouts.as_deref_mut(),
        _ => None,
    });
    let mut changed = false;
    for (incoming, record) in stored.filter_map(|stored| Some((&mut stored.incoming, stored.r#move.as_mut()?))) {
        let issued = CopyRecord {
            state: CopyState::Issued.into(),
            since_unix_ms: record.since_unix_ms,
            used_move_id: true,
            ..CopyRecord::default()
        };
        record.copies = incoming.drain(..).map(|node| CopyRecord { node, ..issued.clone() }).collect();
        // Every failure doubled the timeout, and the copies keep the time that they were given.
        (record.timeouts, changed) = (record.failures, true);
    }
    Ok(if changed { events.encode_to_vec() } else { payload })
}

/// Format 3 only adds fields and events. It has its own number because a daemon that ignored them would count claimed
/// replicas, and so delete real ones.
fn add_fields(_: RecordKind, payload: Vec<u8>) -> Result<Vec<u8>, String> {
    Ok(payload)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_takes_each_later_step_in_order() {
        let steps: [Step; 2] = [|_, old| Ok([&old[..], b"2"].concat()), |_, old| Ok([&old[..], b"3"].concat())];
        let from = |format| run(&steps, format, RecordKind::Commit, b"x".to_vec());
        assert_eq!(from(1).unwrap(), b"x23");
        assert_eq!(from(2).unwrap(), b"x3");
        assert_eq!(from(3).unwrap(), b"x");
        assert_eq!(from(4), Err(Cause::Newer { found: 4, known: FORMAT }));
        assert!(matches!(from(0), Err(Cause::Damaged(_))));
    }
}
