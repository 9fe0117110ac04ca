//! Reads the parts of an event. Stored bytes are not trusted, so each part is checked against the state.

use super::{
    copies::{CopyRole, CopyStage, MoveId, ObjectMove, Reliance, TargetCopy},
    holders::{Absence, Claim, Holder, Holders, Standing},
    nodes::Directory,
    placement::PlacementState,
    pool::{ObjectState, Pool},
};
use crate::{
    cluster::spec,
    layout::{CopysetId, NodeIx},
    proto::CopyState,
    stored::{CopyRecord, HolderStanding, MoveRecord, UnconfirmedHolder, Whereabouts},
};

/// Far beyond any real count, and far enough from the end of `u64` that counting on cannot overflow.
pub const MAX_COUNTER: u64 = 1 << 62;

/// An event that the daemon cannot have written.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("an event {0}")]
pub struct Corrupt(pub(super) &'static str);

pub fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Corrupt> {
    if holds { Ok(()) } else { Err(Corrupt(otherwise)) }
}

pub fn known_node(index: u32, nodes: &Directory) -> Result<NodeIx, Corrupt> {
    nodes.get(NodeIx(index)).map(|_| NodeIx(index)).ok_or(Corrupt("names an unknown node"))
}

fn byte(number: u32) -> Result<u8, Corrupt> {
    u8::try_from(number).map_err(|_| Corrupt("has an impossible position or storage number"))
}

/// An object with no `whereabouts` is on the nodes of its copyset.
pub fn object_state(
    pool: &Pool,
    nodes: &Directory,
    (copyset, primary): (u32, u32),
    whereabouts: Option<&Whereabouts>,
) -> Result<ObjectState, Corrupt> {
    let (copyset, redundancy) = (CopysetId(copyset), pool.redundancy());
    let record =
        whereabouts.and_then(|stored| stored.r#move.as_ref()).map(|record| object_move(record, nodes)).transpose()?;
    let placement = match whereabouts {
        None => PlacementState::at(copyset, pool.table().nodes(copyset), primary as usize, redundancy),
        Some(stored) => PlacementState {
            copyset,
            holders: holders(stored, nodes)?[..].into(),
            moving: record.as_ref().map(ObjectMove::status),
            provisional: stored.provisional,
        },
    };
    ensure(placement.incoming().all(|node| !placement.is_held_by(node)), "has a holder copy its own replica")?;
    ensure(!placement.provisional || record.is_none(), "moves a provisional object")?;
    let positions = placement.holders.iter().map(|holder| holder.position);
    let mut positions = positions.chain(placement.copies().iter().filter_map(|copy| copy.stage.issued_position()));
    let end = if redundancy.has_positions() { redundancy.width() } else { 1 };
    ensure(positions.all(|position| usize::from(position) < end), "has a position that its pool lacks")?;
    let primary = u8::try_from(primary).ok().filter(|&at| at == 0 || usize::from(at) < placement.stored().count());
    Ok(ObjectState { primary: primary.ok_or(Corrupt("has a primary that is no holder"))?, placement, record })
}

fn holders(stored: &Whereabouts, nodes: &Directory) -> Result<Holders, Corrupt> {
    ensure(stored.incoming.is_empty(), "has a field of an older format")?;
    ensure(stored.holders.is_sorted_by(|a, b| a < b), "names a node twice")?;
    let mut holders = Holders::new();
    for (at, &node) in stored.holders.iter().enumerate() {
        let position = byte(stored.positions.get(at).copied().unwrap_or(0))?;
        let standing = match HolderStanding::try_from(stored.standings.get(at).copied().unwrap_or(0)) {
            Ok(HolderStanding::Unspecified) => Standing::InSync,
            Ok(HolderStanding::Assigned) => Standing::Claimed(Claim::Assignment),
            Ok(HolderStanding::Recorded) => Standing::Claimed(Claim::Record),
            Ok(HolderStanding::Behind) => Standing::Behind,
            Err(_) => return Err(Corrupt("has a holder in an unknown standing")),
        };
        holders.push(Holder { node: known_node(node, nodes)?, standing, position });
    }
    for &UnconfirmedHolder { node, position, storage_number, damaged, not_found } in &stored.unconfirmed {
        let absence = match byte(storage_number)? {
            _ if damaged => Absence::Damaged,
            _ if not_found => Absence::NotFound,
            0 => Absence::Unknown,
            number => Absence::FormerStorage(number),
        };
        let standing = Standing::Missing(absence);
        holders.push(Holder { node: known_node(node, nodes)?, standing, position: byte(position)? });
    }
    holders.sort_unstable();
    Ok(holders)
}

fn object_move(record: &MoveRecord, nodes: &Directory) -> Result<ObjectMove, Corrupt> {
    ensure(record.id < MAX_COUNTER, "has an impossible move id")?;
    ensure(record.copies.is_sorted_by(|a, b| a.node < b.node), "names a node twice")?;
    ensure(record.destination.is_sorted_by(|a, b| a < b), "names a node twice")?;
    Ok(ObjectMove {
        id: record.id,
        reason: record.reason(),
        since: record.since_unix_ms,
        failures: record.failures,
        timeouts: record.timeouts,
        last_error: record.last_error.clone(),
        source_missing: record.source_missing,
        copies: record.copies.iter().map(|copy| target_copy(copy, nodes)).collect::<Result<_, _>>()?,
        destination: record.destination.iter().map(|&node| known_node(node, nodes)).collect::<Result<_, _>>()?,
    })
}

fn target_copy(copy: &CopyRecord, nodes: &Directory) -> Result<TargetCopy, Corrupt> {
    ensure(copy.sources.iter().all(|&source| source < spec::MAX_NODES), "names an unknown node")?;
    let stage = match copy.state() {
        CopyState::Unspecified => return Err(Corrupt("has a copy in an unknown state")),
        CopyState::Waiting if copy.used_move_id => CopyStage::AwaitingNewId,
        CopyState::Waiting => CopyStage::Ready,
        CopyState::Issued => {
            let role = if copy.trial { CopyRole::Trial } else { CopyRole::Move };
            CopyStage::Issued { position: byte(copy.position)?, role }
        }
        CopyState::Failed if copy.used_move_id => CopyStage::Failed { under: MoveId::Present },
        CopyState::Failed => CopyStage::Failed { under: MoveId::Earlier },
        CopyState::Done => CopyStage::Done,
    };
    Ok(TargetCopy {
        node: known_node(copy.node, nodes)?,
        stage,
        reliance: if copy.given_up { Reliance::GivenUp } else { Reliance::CountedOn },
        since: copy.since_unix_ms,
        failures: copy.failures,
        last_error: copy.last_error.clone(),
        sources: copy.sources.iter().copied().map(NodeIx).collect(),
    })
}
