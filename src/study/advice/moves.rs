//! One item's move, and what it costs.

use super::layout::Item;
use crate::model::{NodeIx, Nodes};

#[derive(Clone, Debug)]
pub struct Move {
    /// A place in [`Problem::objects`].
    pub object: usize,
    /// A node that stays keeps its place in the list.
    pub to: Nodes,
}

/// The bytes that take an object to some nodes.
pub(super) fn cost(item: &Item, to: &[NodeIx]) -> f64 {
    item.size * arrivals(item, to).count() as f64
}

pub(super) fn arrivals<'a>(item: &'a Item, to: &'a [NodeIx]) -> impl Iterator<Item = NodeIx> + 'a {
    to.iter().copied().filter(|node| !item.holders.contains(node))
}
