//! Reads the parts of an event. Stored bytes are not trusted, so each part is checked against the state.

use super::{
    holders::{Holder, Holders, StorageRef},
    nodes::Directory,
    placement::{MoveStatus, PlacementState},
    pool::{ObjectState, Pool},
};
use crate::{
    cluster::spec,
    layout::{CopysetId, NodeIx},
    proto::CopyState,
    stored::{MoveRecord, UnconfirmedHolder, Whereabouts},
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
    let record = whereabouts.and_then(|stored| stored.r#move.clone());
    let placement = match whereabouts {
        None => PlacementState::at(copyset, pool.table().nodes(copyset), primary as usize, redundancy),
        Some(stored) => PlacementState {
            copyset,
            holders: holders(stored, nodes)?[..].into(),
            moving: record.as_ref().map(MoveStatus::of),
        },
    };
    if let Some(record) = &record {
        check_move(record, nodes)?;
        ensure(placement.incoming().all(|node| !placement.is_held_by(node)), "has a holder copy its own replica")?;
    }
    let positions = placement.holders.iter().map(|holder| holder.position);
    let mut positions = positions.chain(placement.copies().iter().map(|copy| copy.position));
    let end = if redundancy.has_positions() { redundancy.width() } else { 1 };
    ensure(positions.all(|position| usize::from(position) < end), "has a position that its pool lacks")?;
    let primary = u8::try_from(primary).ok().filter(|&at| at == 0 || usize::from(at) < placement.confirmed().count());
    Ok(ObjectState { primary: primary.ok_or(Corrupt("has a primary that is no holder"))?, placement, record })
}

fn holders(stored: &Whereabouts, nodes: &Directory) -> Result<Holders, Corrupt> {
    ensure(stored.incoming.is_empty(), "has a field of an older format")?;
    ensure(stored.holders.is_sorted_by(|a, b| a < b), "names a node twice")?;
    let mut holders = Holders::new();
    for (at, &node) in stored.holders.iter().enumerate() {
        let position = byte(stored.positions.get(at).copied().unwrap_or(0))?;
        holders.push(Holder { node: known_node(node, nodes)?, storage: StorageRef::Current, position });
    }
    for &UnconfirmedHolder { node, position, storage_number, damaged } in &stored.unconfirmed {
        let storage = match (byte(storage_number)?, damaged) {
            (_, true) => StorageRef::Damaged,
            (0, false) => StorageRef::Unknown,
            (number, false) => StorageRef::Former(number),
        };
        holders.push(Holder { node: known_node(node, nodes)?, storage, position: byte(position)? });
    }
    holders.sort_unstable();
    Ok(holders)
}

fn check_move(record: &MoveRecord, nodes: &Directory) -> Result<(), Corrupt> {
    ensure(record.id < MAX_COUNTER, "has an impossible move id")?;
    ensure(record.copies.is_sorted_by(|a, b| a.node < b.node), "names a node twice")?;
    ensure(record.destination.is_sorted_by(|a, b| a < b), "names a node twice")?;
    record.destination.iter().try_for_each(|&node| known_node(node, nodes).map(drop))?;
    record.copies.iter().try_for_each(|copy| {
        ensure(copy.state() != CopyState::Unspecified, "has a copy in an unknown state")?;
        byte(copy.position)?;
        ensure(copy.sources.iter().all(|&source| source < spec::MAX_NODES), "names an unknown node")?;
        known_node(copy.node, nodes).map(drop)
    })
}
