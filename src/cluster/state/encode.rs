//! The stored form of an object's holders and move. [`validate`](super::validate) reads it back.

use super::{
    copies::{CopyStage, MoveId, ObjectMove, Reliance, TargetCopy},
    holders::{Absence, Claim, Holder, Standing},
    placement::PlacementState,
};
use crate::stored::{CopyRecord, HolderStanding, MoveRecord, UnconfirmedHolder, Whereabouts};

pub fn whereabouts(placement: &PlacementState, record: Option<&ObjectMove>) -> Box<Whereabouts> {
    let mut stored = Box::new(Whereabouts {
        r#move: record.map(move_record),
        provisional: placement.provisional,
        ..Whereabouts::default()
    });
    let has_positions = placement.holders.iter().any(|holder| holder.position > 0);
    let has_standings = placement.stored_holders().any(|holder| holder.standing != Standing::InSync);
    for holder in placement.holders.iter() {
        let standing = match holder.standing {
            Standing::InSync => HolderStanding::Unspecified,
            Standing::Claimed(Claim::Assignment) => HolderStanding::Assigned,
            Standing::Claimed(Claim::Record) => HolderStanding::Recorded,
            Standing::Behind => HolderStanding::Behind,
            Standing::Missing(absence) => {
                stored.unconfirmed.push(missing_holder(holder, absence));
                continue;
            }
        };
        stored.holders.push(holder.node.0);
        if has_positions {
            stored.positions.push(holder.position.into());
        }
        if has_standings {
            stored.standings.push(standing.into());
        }
    }
    stored
}

fn missing_holder(holder: &Holder, absence: Absence) -> UnconfirmedHolder {
    let unknown = UnconfirmedHolder { node: holder.node.0, position: holder.position.into(), ..Default::default() };
    match absence {
        Absence::FormerStorage(number) => UnconfirmedHolder { storage_number: number.into(), ..unknown },
        Absence::NotFound => UnconfirmedHolder { not_found: true, ..unknown },
        Absence::Unknown => unknown,
        Absence::Damaged => UnconfirmedHolder { damaged: true, ..unknown },
    }
}

fn move_record(record: &ObjectMove) -> MoveRecord {
    MoveRecord {
        id: record.id,
        reason: record.reason.into(),
        since_unix_ms: record.since,
        failures: record.failures,
        last_error: record.last_error.clone(),
        timeouts: record.timeouts,
        copies: record.copies.iter().map(copy_record).collect(),
        destination: record.destination.iter().map(|node| node.0).collect(),
        source_missing: record.source_missing,
    }
}

fn copy_record(copy: &TargetCopy) -> CopyRecord {
    CopyRecord {
        node: copy.node.0,
        position: copy.stage.issued_position().unwrap_or(0).into(),
        state: copy.stage.state().into(),
        since_unix_ms: copy.since,
        failures: copy.failures,
        last_error: copy.last_error.clone(),
        used_move_id: !matches!(copy.stage, CopyStage::Ready | CopyStage::Failed { under: MoveId::Earlier }),
        given_up: copy.reliance == Reliance::GivenUp,
        trial: copy.stage.is_trial(),
        sources: copy.sources.iter().map(|source| source.0).collect(),
    }
}
