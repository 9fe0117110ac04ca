//! The rules for one change of a placement. They use only the API's messages, and share no logic with the daemon.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::machines::Position;
use crate::proto::{Node, NodeHealth, NodeState, Placement, PoolSpec};

pub type Nodes = BTreeMap<String, Node>;

/// The nodes whose replicas the daemon counts.
pub fn confirmed(placement: &Placement) -> impl Iterator<Item = &String> {
    placement.nodes.iter().filter(|id| !placement.unconfirmed.contains(id))
}

pub fn is_confirmed(placement: &Placement, id: &str) -> bool {
    confirmed(placement).any(|holder| holder == id)
}

/// The position that the daemon takes a counted holder to have.
pub fn position(placement: &Placement, id: &str) -> Position {
    let shard =
        placement.shards.iter().find(|shard| shard.node == id || shard.other_nodes.iter().any(|other| other == id));
    assert_eq!(shard.is_some(), !placement.shards.is_empty(), "{id} has no position in {placement:?}");
    shard.map_or(0, |shard| shard.position)
}

/// What some of the counted holders amount to: so many replicas, or so many different shards.
pub fn parts<'a>(placement: &Placement, holders: impl Iterator<Item = &'a String>) -> usize {
    if placement.shards.is_empty() {
        holders.count()
    } else {
        holders.map(|id| position(placement, id)).unique().count()
    }
}

pub fn is_readable_from<'a>(placement: &Placement, holders: impl Iterator<Item = &'a String>) -> bool {
    parts(placement, holders) >= placement.data_shards.max(1) as usize
}

/// A node that a placement does not name deletes its replica.
pub fn names(placement: &Placement, id: &str) -> bool {
    placement.nodes.iter().chain(&placement.incoming).any(|named| named == id)
}

pub fn label<'a>(node: &'a Node, key: &str) -> Option<&'a String> {
    node.spec.as_ref().expect("a listed node has a spec").labels.get(key)
}

/// Whether a node has the labels that a pool asks for.
pub fn is_selected(node: &Node, pool: &PoolSpec) -> bool {
    pool.node_selector.iter().all(|(key, value)| label(node, key) == Some(value))
}

/// Whether a pool's rules allow a node beside the others. A node without a label shares it with no other.
pub fn admits(others: &[&Node], node: &Node, pool: &PoolSpec) -> bool {
    let mut limits = pool.at_most.iter().map(|(key, &limit)| (key, limit)).chain([(&pool.failure_domain, 1)]);
    limits.all(|(key, limit)| {
        let own = label(node, key);
        others.iter().filter(|other| own.is_some() && label(other, key) == own).count() < limit as usize
    })
}

/// The most of these nodes that a pool's rules allow together.
///
/// Taking them as they come finds the most, because each host here lies within one zone.
pub fn spread<'a>(nodes: impl IntoIterator<Item = &'a Node>, pool: &PoolSpec) -> usize {
    let mut taken = Vec::new();
    for node in nodes {
        if admits(&taken, node, pool) {
            taken.push(node);
        }
    }
    taken.len()
}

/// One change of an object that still exists, with what else is known of its commit.
pub struct Transition<'a> {
    pub before: &'a Placement,
    pub after: &'a Placement,
    pub nodes_before: &'a Nodes,
    pub nodes_after: &'a Nodes,
    /// Nodes that told the daemon, in this commit, of another disk or of the loss of this replica.
    pub reported_loss: &'a [&'a str],
    /// The pool, and the replicas that the object should have. Absent if the commit changed nodes or pools,
    /// since it is then unclear which labels and policy the daemon went by.
    pub policy: Option<(&'a PoolSpec, usize)>,
}

impl Transition<'_> {
    pub fn check(&self) {
        let Self { before, after, .. } = self;
        for id in confirmed(before).filter(|id| !is_confirmed(after, id) && !self.is_written_off(id)) {
            assert!(
                !after.unconfirmed.contains(id) || self.is_replaced_by_claims(id),
                "{id} stopped counting though its disk has not changed: {before:?} became {after:?}"
            );
            assert!(
                after.incoming.is_empty() || !self.stayed_live(id),
                "{id} was dropped before all incoming nodes reported: {before:?} became {after:?}"
            );
        }
        for id in confirmed(before).filter(|id| is_confirmed(after, id) && !self.is_written_off(id)) {
            if before.claimed.contains(id) || after.claimed.contains(id) {
                continue;
            }
            assert_eq!(position(before, id), position(after, id), "{id} changed position: {before:?} became {after:?}");
        }
        let told = after.shards.iter().map(|shard| &shard.incoming).filter(|id| !id.is_empty());
        assert!(after.shards.is_empty() || told.sorted().eq(after.incoming.iter().sorted()), "no position: {after:?}");
        for id in before.nodes.iter().filter(|id| !names(after, id) && self.nodes_after.contains_key(*id)) {
            assert!(
                self.can_do_without(id),
                "{id} was told to delete a replica that the object needs: {before:?} became {after:?}"
            );
        }
    }

    /// An import is believed about a node that sends no inventories, which stays named until the claims are settled.
    fn is_replaced_by_claims(&self, id: &str) -> bool {
        let is_believed = self.nodes_before.get(id).is_some_and(|node| !node.sends_inventories);
        is_believed
            && confirmed(self.after).filter_map(|id| self.nodes_after.get(id)).any(|node| node.sends_inventories)
    }

    fn is_written_off(&self, id: &str) -> bool {
        self.reported_loss.contains(&id) || !self.nodes_after.contains_key(id)
    }

    fn stayed_live(&self, id: &str) -> bool {
        let is_live = |node: &Node| node.health() != NodeHealth::Down && node.state() != NodeState::Out;
        [self.nodes_before, self.nodes_after].iter().all(|nodes| nodes.get(id).is_some_and(is_live))
    }

    /// Enough holders to read the object must remain. Unless the replica was reported lost, they must also span as many
    /// domains as the live ones did before, up to the number that the object should have. A shard must have another
    /// holder. A stripe that is lost already may give up a leaving node whose very shard another has copied.
    fn can_do_without(&self, id: &str) -> bool {
        if !is_readable_from(self.after, confirmed(self.after)) {
            let mut node = [self.nodes_before, self.nodes_after].into_iter().filter_map(|nodes| nodes.get(id));
            let is_leaving = node.any(|node| node.state() != NodeState::Active);
            let is_heir = |other: &String| position(self.after, other) == position(self.before, id);
            let has_heir = || confirmed(self.after).filter(|other| !self.after.claimed.contains(other)).any(is_heir);
            return !self.after.shards.is_empty() && is_leaving && is_confirmed(self.before, id) && has_heir();
        }
        if !self.after.shards.is_empty() {
            let has_heir = || !self.after.shards[position(self.before, id) as usize].node.is_empty();
            return !is_confirmed(self.before, id) || self.is_written_off(id) || has_heir();
        }
        let Some((pool, wanted)) = self.policy.filter(|_| !self.is_written_off(id)) else { return true };
        let node = |id: &String| self.nodes_after.get(id);
        let counted_before = confirmed(self.before).filter(|id| self.stayed_live(id) && !self.is_written_off(id));
        spread(confirmed(self.after).filter_map(node), pool)
            >= wanted.min(spread(counted_before.filter_map(node), pool))
    }
}
