//! How many node sets may hold a pool's data beyond its layout's copysets.

use crate::layout::View;

/// The targets that one node's data needs, if none is to pass its share by more than a twentieth.
const TARGETS_OF_A_REPAIR: usize = 24;

/// A tenth of the layout's copysets, and at least enough for two nodes' repairs.
pub fn default_slack(view: View<'_>, replicas: usize) -> usize {
    let (copysets, nodes) = (view.table.open_count(), view.roster.len().max(1));
    let copysets_of_a_node = (copysets * replicas).div_ceil(nodes);
    // Each copyset that goes to a target makes a node set, and a small pool has few targets.
    let one_repair = copysets_of_a_node + (copysets_of_a_node * (nodes / replicas)).min(TARGETS_OF_A_REPAIR);
    (copysets / 10).max(2 * one_repair)
}
