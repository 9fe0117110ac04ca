//! How safe an object is, and where it is to end up.

use itertools::Itertools;

use super::{
    holders::{Holder, Standing},
    nodes::{Directory, Node},
    placement::PlacementState,
};
use crate::{
    cluster::spec,
    layout::{CopysetId, NodeSets, Policy, Table},
    model::{NodeIx, Nodes, Redundancy, Roster, Topology},
    proto::{MoveReason, PoolSpec},
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Health {
    /// It has a move under way or still to come.
    pub misplaced: bool,
    /// A holder may not stay, and the balancer has to say where the object goes.
    pub must_move: bool,
    /// It is, or will be, on a node set that is not its copyset. That counts against its pool's slack.
    pub on_handoff: bool,
    /// It has fewer live holders than it should.
    pub degraded: bool,
    /// It has too few even if those that are only down come back.
    pub short: bool,
    /// It has no live replica, or too few live shards to be read.
    pub unavailable: bool,
    /// It could not be read even if the holders that are only down came back.
    pub lost: bool,
    /// It has a move's record, even if no copy is under way.
    pub has_move: bool,
}

impl Health {
    /// In one byte, since a random or Combo pool has one for each object.
    pub(super) fn pack(self) -> u8 {
        let Self { misplaced, must_move, on_handoff, degraded, short, unavailable, lost, has_move } = self;
        let flags = [misplaced, must_move, on_handoff, degraded, short, unavailable, lost, has_move];
        flags.into_iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(flag))
    }

    pub(super) fn unpack(bits: u8) -> Self {
        let [misplaced, must_move, on_handoff, degraded, short, unavailable, lost, has_move] =
            std::array::from_fn(|bit| bits >> bit & 1 == 1);
        Self { misplaced, must_move, on_handoff, degraded, short, unavailable, lost, has_move }
    }

    /// It is whole, and nothing is to be done for it.
    pub fn is_at_rest(self) -> bool {
        Self { on_handoff: false, ..self } == Self::default()
    }
}

/// Whether two lists have the same nodes.
pub fn same_nodes(these: &[NodeIx], those: &[NodeIx]) -> bool {
    these.len() == those.len() && these.iter().all(|node| those.contains(node))
}

/// What the objects of one pool are judged by.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    /// The pool's index.
    pub pool: u32,
    /// The replicas that the pool had before it was given more, or zero.
    pub widened_from: usize,
    pub spec: &'a PoolSpec,
    pub policy: Policy,
    pub redundancy: Redundancy,
    pub roster: &'a Roster,
    pub topology: &'a Topology,
    pub table: &'a Table,
    pub nodes: &'a Directory,
}

impl Rules<'_> {
    /// The replicas that the objects of a copyset asked for. Zero means the pool's.
    pub fn asked(&self, copyset: CopysetId) -> u8 {
        let asked = self.table.get(copyset).map_or(0, |copyset| copyset.replicas);
        if self.policy.allows_fewer_replicas() && usize::from(asked) < self.policy.replicas { asked } else { 0 }
    }

    pub fn wanted(&self, copyset: CopysetId) -> usize {
        match self.asked(copyset) {
            0 => self.policy.replicas,
            asked => usize::from(asked),
        }
    }

    pub fn quorum(&self, copyset: CopysetId) -> usize {
        let wanted = self.wanted(copyset);
        match (self.spec.quorum as usize, self.spec.erasure) {
            (0, Some(code)) if self.policy.projection().is_none() => spec::default_shard_quorum(code) as usize,
            (0, _) => self.policy.default_quorum(wanted),
            (quorum, _) => quorum.min(wanted),
        }
    }

    pub fn count(&self, nodes: impl IntoIterator<Item = NodeIx>, test: impl Fn(&Node) -> bool) -> usize {
        self.nodes.at(nodes).filter(|node| test(node)).count()
    }

    /// The replicas, or the different shards, whose standing and whose node pass the tests.
    pub fn count_by(
        &self,
        placement: &PlacementState,
        standing: fn(Standing) -> bool,
        test: impl Fn(&Node) -> bool,
    ) -> usize {
        let passes =
            |holder: &&Holder| standing(self.nodes.standing(holder)) && self.nodes.get(holder.node).is_some_and(&test);
        self.redundancy.count(placement.holders.iter().filter(passes).map(|holder| holder.position))
    }

    /// The readable replicas, or the different shards, on nodes that pass the test.
    pub fn count_held(&self, placement: &PlacementState, test: impl Fn(&Node) -> bool) -> usize {
        let passing = placement.readable_holders().filter(|holder| self.nodes.get(holder.node).is_some_and(&test));
        self.redundancy.count(passing.map(|holder| holder.position))
    }

    /// Whether enough live nodes have reported the object for a copy of it to be possible.
    pub fn has_known_sources(&self, placement: &PlacementState) -> bool {
        self.count_by(placement, Standing::is_known, Node::is_live) >= self.redundancy.needed()
    }

    /// Whether the object could not be read even if the holders that are only down came back.
    pub fn is_lost(&self, placement: &PlacementState) -> bool {
        self.count_held(placement, |node| !node.is_gone()) < self.redundancy.needed()
    }

    /// The replicas or shards that can be read.
    pub fn live(&self, placement: &PlacementState) -> usize {
        self.count_held(placement, Node::is_live)
    }

    /// Whether the object can be read, and so has the sources for any copy.
    pub fn is_readable(&self, placement: &PlacementState) -> bool {
        self.live(placement) >= self.redundancy.needed()
    }

    /// Whether the object no longer counts on a node to come back, and so rebuilds the replica that it has there.
    ///
    /// That is so once the node is out. A node that is only down is written off sooner by an object on its last copy,
    /// unless the mass-failure guard or a maintenance grant covers it.
    pub fn is_written_off(&self, placement: &PlacementState, node: &Node) -> bool {
        if node.is_live() || node.is_gone() {
            return node.is_gone();
        }
        if node.record.maintenance.is_some() || node.is_held_for(self.pool) || !self.is_readable(placement) {
            return false;
        }
        let live = self.live(placement);
        let is_on_last_copy = live == self.redundancy.needed() && live + 2 <= self.wanted(placement.copyset);
        // Such a repair goes on after its first copy, although the object then has two.
        let is_being_replaced = placement.moving.as_ref().is_some_and(|moving| {
            let destination = &moving.destination;
            moving.reason == MoveReason::Repair && !destination.is_empty() && !destination.contains(&node.index())
        });
        is_on_last_copy || is_being_replaced || node.record.held.as_ref().is_some_and(|held| held.overdue)
    }

    /// Whether a holder is draining, and a node that stays has reported the same shard.
    pub fn has_handed_over(&self, placement: &PlacementState, leaver: &Holder) -> bool {
        let is_successor = |other: &Holder| {
            other.position == leaver.position
                && self.nodes.standing(other).is_known()
                && self.roster.get(other.node).is_some()
                && self.nodes.get(other.node).is_some_and(Node::is_live)
        };
        self.redundancy.has_positions()
            && self.nodes.get(leaver.node).is_some_and(|node| node.record.draining)
            && placement.stored_holders().any(is_successor)
    }

    /// Whether all that the object lacks is the further replicas that its pool has been given.
    pub fn only_lacks_added_replicas(&self, placement: &PlacementState) -> bool {
        let remaining = self.remaining(placement).len();
        self.widened_from > 0 && remaining >= self.widened_from && remaining == placement.holders.len()
    }

    /// The holders that store it and have not been given up, in order. Of those with the same shard, only the best.
    pub fn remaining(&self, placement: &PlacementState) -> Nodes {
        let is_left =
            |holder: &&Holder| self.nodes.get(holder.node).is_some_and(|node| !self.is_written_off(placement, node));
        let holders = placement.stored_holders().filter(is_left);
        let all: Nodes = holders.clone().map(|holder| holder.node).collect();
        if self.redundancy.count(holders.clone().map(|holder| holder.position)) == all.len() {
            return all;
        }
        let drawbacks = |holder: &&Holder| {
            let others = holders.clone().filter(|other| other.position != holder.position).map(|other| other.node);
            (
                !holder.standing.is_readable(),
                !placement.destination().contains(&holder.node),
                !self.nodes.get(holder.node).is_some_and(Node::is_live),
                self.roster.get(holder.node).is_none(),
                !self.topology.admits(&others.collect::<Nodes>(), holder.node),
                !self.table.nodes(placement.copyset).contains(&holder.node),
            )
        };
        let best = |position| holders.clone().filter(|other| other.position == position).min_by_key(drawbacks);
        holders.clone().filter(|&holder| best(holder.position) == Some(holder)).map(|holder| holder.node).collect()
    }

    /// Adds each candidate in turn that the topology admits and whose shard none of the nodes has, until they are
    /// enough.
    pub fn extend(&self, placement: &PlacementState, nodes: &mut Nodes, candidates: impl IntoIterator<Item = NodeIx>) {
        let wanted = self.wanted(placement.copyset);
        for node in candidates {
            if !self.repeats_shard(placement, nodes, node) {
                self.topology.extend(nodes, [node], wanted);
            }
        }
    }

    /// Whether one of the others holds the shard that a node holds or is copying, or is copying it.
    fn repeats_shard(&self, placement: &PlacementState, others: &[NodeIx], node: NodeIx) -> bool {
        let position = self.redundancy.has_positions().then(|| placement.position_of(node)).flatten();
        position.is_some() && others.iter().any(|&other| placement.position_of(other) == position)
    }

    /// It is short of replicas, even if every holder that is only down comes back.
    pub fn is_short(&self, placement: &PlacementState) -> bool {
        self.remaining(placement).len() < self.wanted(placement.copyset)
    }

    pub fn is_retired(&self, copyset: CopysetId) -> bool {
        self.table.nodes(copyset).is_empty()
    }

    /// Whether the object belongs on its copyset and nowhere else. In other pools data may lag behind the layout.
    pub fn follows_layout(&self, placement: &PlacementState) -> bool {
        self.policy.node_sets() == NodeSets::Packing && self.topology.allows(self.table.nodes(placement.copyset))
    }

    /// The remaining holders, the most worth keeping first: those that are not behind, then live ones, then
    /// members of the copyset.
    fn by_worth(&self, placement: &PlacementState) -> Nodes {
        let (members, mut holders) = (self.table.nodes(placement.copyset), self.remaining(placement));
        let is_behind = |node| placement.holder(node).is_some_and(|holder| holder.standing == Standing::Behind);
        holders.sort_by_key(|&node| {
            (is_behind(node), !self.nodes.get(node).is_some_and(Node::is_live), !members.contains(&node))
        });
        holders
    }

    /// The holders that could stay for good: members of the pool, as many as the topology allows together.
    pub fn settled_holders(&self, placement: &PlacementState) -> Nodes {
        let in_pool = self.by_worth(placement).into_iter().filter(|&node| self.roster.get(node).is_some());
        let mut settled = Nodes::new();
        self.topology.extend(&mut settled, in_pool, self.wanted(placement.copyset));
        settled
    }

    /// Whether the pool has a failure domain for one more replica than these.
    pub fn has_room_beside(&self, placement: &PlacementState, settled: &[NodeIx]) -> bool {
        settled.len() < self.wanted(placement.copyset).min(self.roster.domain_count())
    }

    /// Where the object would be if it had no move.
    pub fn place_without_move(&self, placement: &PlacementState) -> Nodes {
        if self.follows_layout(placement) {
            self.table.nodes(placement.copyset).into()
        } else {
            self.settled_holders(placement)
        }
    }

    /// The holders that stay once the object is on these nodes. If those are too few, others stay as the topology
    /// allows. The only holder of a shard stays even where it does not.
    pub fn keepers(&self, placement: &PlacementState, destination: &[NodeIx]) -> Nodes {
        let (mut kept, wanted) = (Nodes::from_slice(destination), self.wanted(placement.copyset));
        if kept.len() < wanted {
            self.extend(placement, &mut kept, self.by_worth(placement));
        }
        if kept.len() < wanted && self.redundancy.has_positions() {
            for node in self.by_worth(placement) {
                if kept.len() < wanted && !self.repeats_shard(placement, &kept, node) {
                    kept.push(node);
                }
            }
        }
        kept
    }

    /// Whether it has a holder that may not stay, and there is a choice to make about where it goes instead.
    pub fn must_move(&self, placement: &PlacementState) -> bool {
        if self.follows_layout(placement) {
            return false;
        }
        let (settled, wanted) = (self.settled_holders(placement), self.wanted(placement.copyset));
        let is_home =
            self.policy.node_sets() == NodeSets::Pattern && same_nodes(&settled, self.table.nodes(placement.copyset));
        let has_choice = self.has_room_beside(placement, &settled) || (settled.len() == wanted && !is_home);
        self.remaining(placement).len() > settled.len() && has_choice
    }

    /// Whether it is whole on nodes that its strategy would make a copyset of, and its own copyset has others.
    pub fn needs_own_copyset(&self, placement: &PlacementState) -> bool {
        let is_whole_elsewhere = || {
            let settled = self.settled_holders(placement);
            let members = settled.iter().filter_map(|&node| self.roster.get(node));
            let fits_layout = settled.len() == self.policy.replicas && members.map(|member| member.domain).all_unique();
            fits_layout
                && placement.named().len() == settled.len()
                && !same_nodes(&settled, self.table.nodes(placement.copyset))
        };
        self.policy.node_sets() == NodeSets::Any && placement.destination().is_empty() && is_whole_elsewhere()
    }

    pub fn health(&self, placement: &PlacementState) -> Health {
        if placement.provisional {
            return Health::default();
        }
        let (live, remaining, wanted) =
            (self.live(placement), self.remaining(placement), self.wanted(placement.copyset));
        let without_move = self.place_without_move(placement);
        let is_moving = placement.is_copying() || !placement.destination().is_empty();
        let lacks_replicas = match self.follows_layout(placement) {
            true => without_move.is_empty() || without_move.iter().any(|&node| !placement.is_held_by(node)),
            false => self.has_room_beside(placement, &without_move),
        };
        let has_surplus = || {
            let kept = self.keepers(placement, &without_move);
            placement.holders.iter().any(|holder| !kept.contains(&holder.node))
        };
        let is_crowded = || self.redundancy.has_positions() && !self.topology.allows(&remaining);
        let positions = || placement.stored_holders().map(|holder| holder.position);
        let repeats_shard = || self.redundancy.count(positions()) < positions().count();
        let is_out_of_place =
            || lacks_replicas || has_surplus() || is_crowded() || repeats_shard() || self.needs_own_copyset(placement);
        let readable = live >= self.redundancy.needed();
        let lost = !readable && self.is_lost(placement);
        let misplaced = is_moving || (!lost && is_out_of_place());
        let is_off_layout = || !same_nodes(&placement.counted(), self.table.nodes(placement.copyset));
        Health {
            misplaced,
            must_move: misplaced && !is_moving && readable && self.must_move(placement),
            on_handoff: self.policy.node_sets() == NodeSets::Pattern
                && readable
                && (is_moving || !misplaced)
                && is_off_layout(),
            degraded: live < wanted,
            short: !lost && remaining.len() < wanted,
            unavailable: !readable,
            lost,
            has_move: placement.moving.is_some(),
        }
    }
}
