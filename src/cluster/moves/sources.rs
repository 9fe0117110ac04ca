//! What a copy is of, and where it reads from.
//!
//! A replica or a shard is copied from one of its holders. A shard that has no live holder is rebuilt from as many
//! others as it takes to read the object, so one rebuild keeps that many sources busy.

use itertools::Itertools;

use crate::{
    cluster::state::{Holder, Node, PlacementState, Rules, State},
    model::{NodeIx, Nodes},
};

/// The position that a target gets: one that no other node of the move's destination has.
pub fn position_for(rules: Rules<'_>, placement: &PlacementState, target: NodeIx, is_extra: bool) -> u8 {
    if !rules.redundancy.has_positions() {
        return 0;
    }
    let (remaining, destination) = (rules.remaining(placement), placement.destination());
    let is_at = |nodes: &[NodeIx], position| nodes.iter().any(|&node| placement.position_of(node) == Some(position));
    let is_under_way = |position| placement.copies().iter().any(|copy| copy.stage.issued_position() == Some(position));
    let had = |node: NodeIx, position| {
        let is_it = |holder: &Holder| (holder.node, holder.position) == (node, position);
        placement.holders.iter().any(|holder| is_it(holder) && holder.standing.is_emptied())
    };
    // Where the destination has no room for every shard, those that exist move before any that is missing is rebuilt.
    let leavers = remaining.iter().copied().filter(|node| !destination.contains(node));
    let successor_of = |position| {
        let leaver = leavers.clone().find(|&node| placement.position_of(node) == Some(position))?;
        (!is_extra && destination.len() < rules.redundancy.width()).then(|| rules.topology.admits(&[leaver], target))
    };
    let drawbacks = |&position: &u8| {
        (
            // A trial, or another try on a target that has been given up on, displaces no other copy.
            is_extra && is_under_way(position),
            is_at(destination, position),
            // Best is the shard of a leaver that may not be beside the target.
            successor_of(position).map_or(2, u8::from),
            is_at(&remaining, position),
            is_under_way(position),
            // If the node's former disk returns, it then has the shard that it is known to have.
            !had(target, position),
            destination.iter().any(|&other| had(other, position)),
        )
    };
    (0..rules.redundancy.width() as u8).min_by_key(drawbacks).unwrap_or(0)
}

/// The least busy holders that a copy of a position can read from. `seed` varies the choice among equals.
pub fn choose(rules: Rules<'_>, placement: &PlacementState, position: u8, seed: u32) -> Nodes {
    let live = placement.readable_holders().filter_map(|holder| Some((holder, rules.nodes.get(holder.node)?)));
    let live = live.filter(|(_, node)| node.is_live());
    let busy = |(holder, node): &(&Holder, &Node)| {
        let is_doubtful = !rules.nodes.standing(holder).counts_toward_quorum();
        (is_doubtful, !node.is_serving(), rules.nodes.outgoing(node.index()).all, node.index().0 ^ seed)
    };
    if let Some((holder, _)) = live.clone().filter(|(holder, _)| holder.position == position).min_by_key(busy) {
        return [holder.node].into_iter().collect();
    }
    let different = live.sorted_by_key(busy).unique_by(|(holder, _)| holder.position);
    different.take(rules.redundancy.needed()).map(|(holder, _)| holder.node).collect()
}

/// The further rebuilds that may read from a node now, if each reads `reads` shards. A source sends as many shards at
/// once as a target receives.
pub fn room_to_send(state: &State, node: NodeIx, reads: usize) -> usize {
    let limit = u64::from(state.move_settings().per_node) * reads as u64;
    limit.saturating_sub(state.nodes().outgoing(node).for_rebuilds) as usize
}

/// A source that keeps any rebuild of the object from starting, because too few others have room.
pub fn bottleneck(state: &State, rules: Rules<'_>, placement: &PlacementState) -> Option<NodeIx> {
    let needed = rules.redundancy.needed();
    let has_room = |node: &Node| room_to_send(state, node.index(), needed) > 0;
    if needed == 1 || rules.count_held(placement, |node| node.is_live() && has_room(node)) >= needed {
        return None;
    }
    rules.nodes.at(placement.readable()).find(|node| node.is_live() && !has_room(node)).map(Node::index)
}
