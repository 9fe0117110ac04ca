//! What an object needs next, from its placement state alone. Nothing here changes anything.

use crate::{
    cluster::state::{
        Claim, CopyStage, CopyStatus, Holder, Node, PlacementState, Purpose, Rules, Standing, same_nodes,
    },
    model::{NodeIx, Nodes},
    proto::MoveReason,
};

/// Why an object needs the scheduler, the most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Its move is no longer wanted as it stands. Withdrawing a copy makes room for others.
    Cleanup,
    Repair {
        /// The further failures that it would survive.
        spare: u8,
    },
    Drain,
    /// Its pool has been given more replicas.
    AddReplica,
    Evacuation,
    Rebalance,
}

impl Urgency {
    pub fn reason(self) -> MoveReason {
        match self {
            Self::Repair { .. } => MoveReason::Repair,
            Self::Drain => MoveReason::Drain,
            Self::AddReplica => MoveReason::AddReplica,
            Self::Cleanup | Self::Evacuation => MoveReason::Evacuation,
            Self::Rebalance => MoveReason::Rebalance,
        }
    }

    /// That of a move which has begun for this reason.
    pub fn of(reason: MoveReason) -> Self {
        match reason {
            MoveReason::Repair => Self::Repair { spare: 0 },
            MoveReason::Drain => Self::Drain,
            MoveReason::AddReplica => Self::AddReplica,
            MoveReason::Evacuation | MoveReason::Unspecified => Self::Evacuation,
            MoveReason::Rebalance | MoveReason::Trial => Self::Rebalance,
        }
    }

    pub fn is_repair(self) -> bool {
        matches!(self, Self::Repair { .. })
    }
}

/// `None` if nothing can be done for the object until something else changes, or if it is for the balancer to move.
pub fn urgency(rules: Rules<'_>, placement: &PlacementState) -> Option<Urgency> {
    let needs_copyset =
        rules.follows_layout(placement) && rules.is_retired(placement.copyset) && !placement.is_copying();
    if !rules.is_readable(placement) {
        if shard_to_hand_over(rules, placement).is_some() || !droppable(rules, placement).is_empty() {
            return Some(Urgency::Drain);
        }
        // There is no source, and an unreported copy may be the last one. The object
        // still leaves a retired copyset, on paper, so that the copyset can be forgotten.
        return needs_copyset.then(|| priority(rules, placement));
    }
    if has_leftovers(rules, placement) {
        return Some(Urgency::Cleanup);
    }
    let planned = planned(rules, placement);
    let can_act = needs_copyset
        || has_become_repair(rules, placement)
        || !startable(placement, &planned).is_empty()
        || (rules.is_short(placement) && planned.len() < rules.wanted(placement.copyset))
        || !spare_holders(rules, placement).is_empty()
        || rules.needs_own_copyset(placement);
    can_act.then(|| priority(rules, placement))
}

/// How pressing the object's next step is.
pub fn priority(rules: Rules<'_>, placement: &PlacementState) -> Urgency {
    let is_short = rules.is_short(placement);
    if is_short && !rules.only_lacks_added_replicas(placement) {
        Urgency::Repair { spare: rules.live(placement).saturating_sub(rules.redundancy.needed()) as u8 }
    } else if has_leaver(rules, placement) {
        Urgency::Drain
    } else if is_short {
        Urgency::AddReplica
    } else if placement.moving.as_ref().is_some_and(|moving| moving.reason == MoveReason::Rebalance) {
        Urgency::Rebalance
    } else {
        Urgency::Evacuation
    }
}

/// In a stripe that cannot be read, a shard on a draining node that is to be copied as it is. It cannot be rebuilt, and
/// the stripe may yet need it if other holders return.
pub fn shard_to_hand_over(rules: Rules<'_>, placement: &PlacementState) -> Option<Holder> {
    let is_busy = placement.copies().iter().any(|copy| copy.stage != CopyStage::Ready);
    if !rules.redundancy.has_positions() || is_busy || placement.provisional {
        return None;
    }
    let is_leaving =
        |holder: &&Holder| rules.nodes.get(holder.node).is_some_and(|node| node.record.draining && node.is_live());
    placement.readable_holders().filter(is_leaving).find(|holder| !rules.has_handed_over(placement, holder)).copied()
}

/// Whether a move that was planned for another reason now makes up for a lost replica. Nothing may then displace it.
pub fn has_become_repair(rules: Rules<'_>, placement: &PlacementState) -> bool {
    let is_planned = placement.moving.as_ref().is_some_and(|moving| moving.reason != MoveReason::Repair);
    let is_copying = placement.copies().iter().any(|copy| copy.stage.is_issued() && !copy.stage.is_trial());
    is_planned && is_copying && priority(rules, placement).is_repair()
}

fn has_leaver(rules: Rules<'_>, placement: &PlacementState) -> bool {
    placement.holders.iter().any(|holder| rules.roster.get(holder.node).is_none())
}

/// Whether a copy to the node may be issued now, room apart.
pub fn is_startable(placement: &PlacementState, node: NodeIx) -> bool {
    let is_free = placement.copy_to(node).is_none_or(|copy| copy.stage == CopyStage::Ready);
    is_free && !placement.is_held_by(node)
}

pub fn startable(placement: &PlacementState, nodes: &[NodeIx]) -> Nodes {
    nodes.iter().copied().filter(|&node| is_startable(placement, node)).collect()
}

/// The nodes that the object is to end up on, as far as that is known. The object is readable.
pub fn planned(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    let repair = rules.is_short(placement);
    let has_destination = !placement.destination().is_empty() && (repair || !is_pointless(rules, placement));
    let intended = if has_destination { placement.destination().into() } else { rules.place_without_move(placement) };
    if !repair {
        return intended;
    }
    // A repair counts on its remaining holders, and on the targets that it has no reason to doubt.
    let (remaining, mut nodes) = (rules.remaining(placement), Nodes::new());
    let reliable =
        intended.into_iter().filter(|&node| remaining.contains(&node) || is_reliable(rules, placement, node));
    rules.extend(placement, &mut nodes, reliable);
    loop {
        // The only holder of a shard stays in spite of the topology, so a target that clashes with it has to give way.
        let kept = without_replaced_holders(rules, placement, rules.keepers(placement, &nodes));
        let clashes = |target: &NodeIx| {
            let others: Nodes = kept.iter().copied().filter(|other| other != target).collect();
            !remaining.contains(target) && !rules.topology.admits(&others, *target)
        };
        let Some(at) = nodes.iter().position(clashes) else { return kept };
        nodes.remove(at);
    }
}

/// Each target of a move that has yet to be given a position will take the shard of a holder that the move leaves out.
fn without_replaced_holders(rules: Rules<'_>, placement: &PlacementState, mut nodes: Nodes) -> Nodes {
    let destination = placement.destination();
    let is_open = |node: &NodeIx| destination.contains(node) && placement.position_of(*node).is_none();
    let targets: Nodes =
        nodes.iter().copied().filter(|node| rules.redundancy.has_positions() && is_open(node)).collect();
    for target in targets {
        let replaced = replaced_leaver(rules, placement, &nodes, target);
        nodes.retain(|node| Some(*node) != replaced);
    }
    nodes
}

/// Of some holders of a stripe, the one whose shard a target takes. It is one that the move leaves out, and whose shard
/// no other target has. Best is one that the topology would not allow beside the target.
pub fn replaced_leaver(
    rules: Rules<'_>,
    placement: &PlacementState,
    holders: &[NodeIx],
    target: NodeIx,
) -> Option<NodeIx> {
    let destination = placement.destination();
    let is_taken = |position| destination.iter().any(|&node| placement.position_of(node) == position);
    let leavers =
        holders.iter().copied().filter(|&node| placement.is_held_by(node) && !is_taken(placement.position_of(node)));
    leavers.min_by_key(|&leaver| (rules.topology.admits(&[leaver], target), placement.position_of(leaver)))
}

/// A target that a repair has given up on is not, even while it is being tried again.
fn is_reliable(rules: Rules<'_>, placement: &PlacementState, target: NodeIx) -> bool {
    let will_come = placement.copy_to(target).is_none_or(|copy| match copy.stage {
        CopyStage::Ready | CopyStage::Issued { .. } | CopyStage::Failed { .. } => !copy.is_given_up(),
        CopyStage::AwaitingNewId | CopyStage::Done => false,
    });
    will_come && rules.roster.get(target).is_some() && rules.nodes.get(target).is_some_and(Node::takes_copies)
}

/// Whether the destination of a move that is no repair should be given up. Such a move waits for a target that is
/// away for a while, and not for room or a cure.
fn is_pointless(rules: Rules<'_>, placement: &PlacementState) -> bool {
    let Some(moving) = &placement.moving else { return false };
    let destination = &moving.destination[..];
    if rules.count(destination.iter().copied(), Node::is_gone) > 0 {
        return true;
    }
    // Labels or rules have changed since it was planned. Of shards, the only holder of one stays all the same.
    if !rules.redundancy.has_positions() && !rules.topology.allows(destination) {
        return true;
    }
    if rules.follows_layout(placement) {
        return !same_nodes(destination, rules.table.nodes(placement.copyset));
    }
    // A repair found too few targets, and a copy that it did not count on has made the object whole.
    if rules.has_room_beside(placement, destination) {
        return true;
    }
    let targets = || rules.nodes.at(destination.iter().copied().filter(|&node| !placement.is_held_by(node)));
    let is_cancelled = match moving.reason {
        MoveReason::Repair | MoveReason::AddReplica => {
            rules.settled_holders(placement).len() == rules.wanted(placement.copyset)
        }
        MoveReason::Drain => !has_leaver(rules, placement),
        _ => false,
    };
    let is_unfit = !rules.topology.allows(destination)
        || destination.iter().any(|&node| rules.roster.get(node).is_none())
        || targets().any(|node| node.record.nearly_full || node.record.failing_copies);
    targets().next().is_some() && (is_cancelled || is_unfit)
}

/// What the move's record should have as its destination. Nothing, once that is reached or given up.
pub fn destination_to_keep(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    let repair = rules.is_short(placement);
    if placement.destination().is_empty() || (!repair && is_pointless(rules, placement)) {
        return Nodes::new();
    }
    let planned = planned(rules, placement);
    let is_reached = !placement.is_copying() && planned.iter().all(|&node| placement.is_held_by(node));
    let is_trimmed = || {
        let kept = rules.keepers(placement, &planned);
        placement.holders.iter().all(|holder| kept.contains(&holder.node))
    };
    if is_reached && (repair || is_trimmed()) { Nodes::new() } else { planned }
}

/// The targets of issued copies that should be withdrawn. The object is readable.
pub fn unwanted_copies(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    if !placement.is_copying() {
        return Nodes::new();
    }
    let planned = planned(rules, placement);
    // Nothing counts on these two kinds, and they may work all the same.
    let is_extra = |copy: &CopyStatus| copy.stage.is_trial() || (copy.is_given_up() && rules.is_short(placement));
    let is_wanted = |target: &Node| match placement.copy_to(target.index()).is_some_and(is_extra) {
        true => target.admit(Purpose::Trial).is_ok() && rules.roster.get(target.index()).is_some(),
        false => planned.contains(&target.index()) && !target.record.nearly_full,
    };
    rules.nodes.at(placement.incoming()).filter(|target| !is_wanted(target)).map(Node::index).collect()
}

/// The targets of copies that have failed, and that the object no longer has a use for.
pub fn obsolete_failures(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    if placement.copies().is_empty() || placement.is_copying() {
        return Nodes::new();
    }
    // A repair remembers whom it has tried, as long as the pool has a failure domain for it.
    let repair = rules.is_short(placement) && rules.has_room_beside(placement, &rules.settled_holders(placement));
    let planned = planned(rules, placement);
    // A move that has taken a detour remembers whom it gave up on, so that its timeout goes on doubling.
    let goes_on = placement.destination().iter().any(|node| planned.contains(node) && !placement.is_held_by(*node));
    let is_of_use = |copy: &CopyStatus| {
        let is_remembered = (repair || (goes_on && copy.is_given_up())) && rules.roster.get(copy.node).is_some();
        !placement.is_held_by(copy.node) && (planned.contains(&copy.node) || is_remembered)
    };
    placement.copies().iter().filter(|copy| !is_of_use(copy)).map(|copy| copy.node).collect()
}

fn has_leftovers(rules: Rules<'_>, placement: &PlacementState) -> bool {
    let Some(moving) = &placement.moving else { return false };
    (moving.copies.is_empty() && moving.destination.is_empty())
        || !same_nodes(&destination_to_keep(rules, placement), &moving.destination)
        || !unwanted_copies(rules, placement).is_empty()
        || !obsolete_failures(rules, placement).is_empty()
}

/// The holders that the object can do without now, and should: the spare ones, once enough others are known to exist.
pub fn droppable(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    if placement.is_copying() {
        return Nodes::new();
    }
    if !rules.is_readable(placement) {
        let relieved = placement.stored_holders().filter(|holder| rules.has_handed_over(placement, holder));
        return relieved.map(|holder| holder.node).collect();
    }
    let spare = spare_holders(rules, placement);
    if unproven_keepers(rules, placement, &spare).is_empty() { spare } else { Nodes::new() }
}

/// A node that has to report its replica before the object's spare holders may go.
pub fn awaited_inventory(rules: Rules<'_>, placement: &PlacementState) -> Option<NodeIx> {
    let unproven = unproven_keepers(rules, placement, &spare_holders(rules, placement));
    let claimed = unproven.into_iter().filter(|&node| placement.readable().any(|holder| holder == node));
    rules.nodes.at(claimed).min_by_key(|node| !node.is_live()).map(Node::index)
}

/// The holders that would stay if these went, and that cannot be relied on for that.
///
/// As a rule, every holder that stays must have reported its replica. The end of a move is the exception: there each
/// holder that goes has been replaced by a reported copy, so it need not wait for a writer's claim or for a holder that
/// is behind. It still waits for a record's claim, since the move itself may rest on that record.
fn unproven_keepers(rules: Rules<'_>, placement: &PlacementState, going: &[NodeIx]) -> Nodes {
    if going.is_empty() {
        return Nodes::new();
    }
    let is_gone = |node| rules.nodes.get(node).is_none_or(|node| rules.is_written_off(placement, node));
    let staying = placement.stored_holders().filter(|holder| !going.contains(&holder.node) && !is_gone(holder.node));
    let known = staying.clone().filter(|holder| rules.nodes.standing(holder).is_known());
    let has_successors = if rules.redundancy.has_positions() {
        going.iter().all(|&node| known.clone().any(|holder| placement.position_of(node) == Some(holder.position)))
    } else {
        known.count() >= going.len()
    };
    let ends_move = has_successors && !placement.destination().is_empty();
    let is_unproven = |standing: Standing| match standing {
        Standing::Claimed(Claim::Assignment) | Standing::Behind => !ends_move,
        other => !other.is_known(),
    };
    staying.filter(|holder| is_unproven(rules.nodes.standing(holder))).map(|holder| holder.node).collect()
}

/// The holders that the object has no use for, if every claim is true.
///
/// None is spare while a copy is under way. A live one is spare only once the object is on every node that it is to end
/// up on, and not while it is needed for the quorum. A missing one is spare only if the object is whole without it.
fn spare_holders(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    if placement.is_copying() || !rules.is_readable(placement) {
        return Nodes::new();
    }
    let planned = planned(rules, placement);
    let surplus = surplus(rules, placement, &planned);
    if rules.redundancy.has_positions() { droppable_shards(rules, placement, &planned, &surplus) } else { surplus }
}

/// A shard goes only if another node that stays has the same one, and is no less available.
///
/// Where two nodes have the same shard and no move accounts for that, one goes at once, so that it can take another.
fn droppable_shards(rules: Rules<'_>, placement: &PlacementState, planned: &[NodeIx], surplus: &[NodeIx]) -> Nodes {
    let (remaining, is_whole) = (rules.remaining(placement), rules.live(placement) >= rules.redundancy.width());
    let has_no_plan = placement.destination().is_empty() || rules.is_short(placement);
    let can_go = |node: &&Node| {
        let Some(position) = placement.position_of(node.index()) else {
            return is_whole && surplus.contains(&node.index());
        };
        let staying = placement.readable().filter(|other| *other != node.index() && remaining.contains(other));
        let mut other_holders = rules.nodes.at(staying.filter(|&other| placement.position_of(other) == Some(position)));
        let has_other_holder = other_holders.any(|other| other.is_live() && (other.is_serving() || !node.is_serving()));
        let is_repeat = !rules.is_written_off(placement, node) && (has_no_plan || planned.contains(&node.index()));
        has_other_holder && (is_repeat || surplus.contains(&node.index()))
    };
    rules.nodes.at(placement.named()).filter(can_go).map(Node::index).collect()
}

/// The holders beyond those that the object is to end up on, as far as its count of them allows them to go.
fn surplus(rules: Rules<'_>, placement: &PlacementState, planned: &[NodeIx]) -> Nodes {
    let others = placement.named().into_iter().filter(|node| !planned.contains(node));
    let is_decided = if rules.is_short(placement) {
        !rules.has_room_beside(placement, &rules.settled_holders(placement))
    } else {
        let has_arrived = same_nodes(planned, placement.destination()) && !rules.has_room_beside(placement, planned);
        has_arrived || !rules.must_move(placement)
    };
    if planned.is_empty() || !is_decided || !planned.iter().all(|&node| placement.is_held_by(node)) {
        // If it is whole all the same, those who are no use to it need not wait.
        let whole = rules.live(placement) >= rules.wanted(placement.copyset);
        let is_of_use = |node| {
            placement.is_held_by(node)
                && !rules.nodes.get(node).is_some_and(|node| rules.is_written_off(placement, node))
        };
        return others.filter(|&node| whole && !is_of_use(node)).collect();
    }
    let kept = rules.keepers(placement, planned);
    let is_kept = |node: &Node| kept.contains(&node.index());
    let serving = |test: &dyn Fn(&Node) -> bool| rules.count_held(placement, |node| node.is_serving() && test(node));
    let least_serving = rules.quorum(placement.copyset).min(serving(&|_| true));
    let kept_live = rules.count_held(placement, |node| node.is_live() && is_kept(node));
    // A live holder does not give way to one that is down if that would leave the object on its last copy.
    let least_live = rules.live(placement).min(rules.redundancy.needed() + 1).min(kept.len());
    // A holder that has been written off, and still has its seat, would be replaced again at once.
    let keeps_written_off = rules.nodes.at(kept.iter().copied()).any(|node| rules.is_written_off(placement, node));
    let safe = serving(&is_kept) >= least_serving && kept_live >= least_live.max(1) && !keeps_written_off;
    let whole = kept_live == kept.len();
    others.filter(|&node| safe && !kept.contains(&node) && (whole || placement.is_held_by(node))).collect()
}
