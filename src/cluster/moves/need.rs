//! What an object needs next, from its placement state alone. Nothing here changes anything.

use crate::{
    cluster::state::{CopyStatus, Node, PlacementState, Rules},
    layout::{NodeIx, Nodes},
    proto::{CopyState, MoveReason},
};

/// Why an object needs the scheduler, the most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Its move has a copy that is no longer wanted. Withdrawing that makes room for others.
    Cleanup,
    Repair {
        live: u8,
    },
    Drain,
    Evacuation,
}

impl Urgency {
    pub fn reason(self) -> MoveReason {
        match self {
            Self::Repair { .. } => MoveReason::Repair,
            Self::Drain => MoveReason::Drain,
            Self::Cleanup | Self::Evacuation => MoveReason::Evacuation,
        }
    }
}

/// `None` if nothing can be done for the object until something else changes.
pub fn urgency(rules: Rules<'_>, placement: &PlacementState) -> Option<Urgency> {
    let must_leave_copyset = rules.is_retired(placement.copyset) && !placement.is_copying();
    if rules.live(placement) == 0 {
        // There is no source, and an unreported copy may be the last one. The object
        // still leaves a retired copyset, on paper, so that the copyset can be forgotten.
        return must_leave_copyset.then(|| priority(rules, placement));
    }
    if has_leftovers(rules, placement) {
        return Some(Urgency::Cleanup);
    }
    let can_act = must_leave_copyset
        || !startable_members(rules, placement).is_empty()
        || needs_substitute(rules, placement)
        || !droppable(rules, placement).is_empty();
    can_act.then(|| priority(rules, placement))
}

/// How pressing it is to bring the object to its copyset.
pub fn priority(rules: Rules<'_>, placement: &PlacementState) -> Urgency {
    if needs_repair(rules, placement) {
        Urgency::Repair { live: rules.live(placement) as u8 }
    } else if placement.holders.iter().any(|holder| rules.roster.get(holder.node).is_none()) {
        Urgency::Drain
    } else {
        Urgency::Evacuation
    }
}

/// It is short of replicas, even if every holder that is only down comes back.
pub fn needs_repair(rules: Rules<'_>, placement: &PlacementState) -> bool {
    rules.remaining(placement).len() < rules.wanted(placement.copyset)
}

/// Whether a copy to the node may be issued now, room apart.
pub fn is_startable(placement: &PlacementState, node: NodeIx) -> bool {
    placement.copy_to(node).is_none_or(|copy| copy.state == CopyState::Waiting && !copy.used_move_id)
}

pub fn has_given_up(placement: &PlacementState, node: NodeIx) -> bool {
    placement.copy_to(node).is_some_and(|copy| copy.given_up)
}

/// The members of its copyset that lack it, and have no copy under way or in backoff.
pub fn startable_members(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    let mut members = rules.missing(placement);
    members.retain(|node| is_startable(placement, *node));
    members
}

/// The nodes that a repair can count on: the remaining holders, and the healthy targets that it has or will have.
/// A target that it has given up on is not among them, even while it is being tried again.
pub fn expected_holders(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    let will_finish =
        |copy: &&CopyStatus| !copy.given_up && matches!(copy.state, CopyState::Issued | CopyState::Failed);
    let under_way = placement.copies().iter().filter(will_finish).map(|copy| copy.node);
    let to_come = startable_members(rules, placement).into_iter().filter(|&node| !has_given_up(placement, node));
    let healthy = rules.nodes.at(under_way.chain(to_come)).filter(|node| node.can_receive());
    rules.remaining(placement).into_iter().chain(healthy.map(Node::index)).collect()
}

/// Whether a repair needs a target outside its copyset, because the members cannot make the object whole.
pub fn needs_substitute(rules: Rules<'_>, placement: &PlacementState) -> bool {
    needs_repair(rules, placement) && !would_be_whole(rules, placement, &expected_holders(rules, placement))
}

pub fn would_be_whole(rules: Rules<'_>, placement: &PlacementState, holders: &[NodeIx]) -> bool {
    count_domains(rules, holders) >= rules.wanted(placement.copyset)
}

fn count_domains(rules: Rules<'_>, nodes: &[NodeIx]) -> usize {
    let is_first = |(at, node): &(usize, &Node)| rules.may_join(node, &nodes[..*at]);
    rules.nodes.at(nodes.iter().copied()).enumerate().filter(is_first).count()
}

/// The targets of issued copies that should be withdrawn. The object has a live holder.
pub fn unwanted_copies(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    if !placement.is_copying() {
        return Nodes::new();
    }
    let (members, remaining) = (rules.table.nodes(placement.copyset), rules.remaining(placement));
    let (wanted, repair) = (rules.wanted(placement.copyset), needs_repair(rules, placement));
    let is_wanted = |target: &Node| {
        let in_pool = rules.roster.get(target.index()).is_some();
        if placement.copy_to(target.index()).is_some_and(|copy| copy.trial) {
            in_pool && target.can_store()
        } else if members.contains(&target.index()) {
            // Only a repair is in too much of a hurry to wait for a target that is away for a while.
            if repair { target.can_receive() } else { !target.record.nearly_full }
        } else {
            let adds_a_domain = count_domains(rules, &remaining) < wanted && rules.may_join(target, &remaining);
            in_pool && target.can_receive() && adds_a_domain
        }
    };
    rules.nodes.at(placement.incoming()).filter(|target| !is_wanted(target)).map(Node::index).collect()
}

/// The targets of copies that have failed, and that the object no longer has a use for.
pub fn obsolete_failures(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    if placement.copies.is_none() || placement.is_copying() {
        return Nodes::new();
    }
    // A repair remembers whom it has tried.
    let (missing, repair) = (rules.missing(placement), needs_repair(rules, placement));
    let is_of_use = |node: NodeIx| missing.contains(&node) || (repair && rules.roster.get(node).is_some());
    placement.copies().iter().map(|copy| copy.node).filter(|&node| !is_of_use(node)).collect()
}

fn has_leftovers(rules: Rules<'_>, placement: &PlacementState) -> bool {
    let Some(copies) = &placement.copies else { return false };
    copies.is_empty()
        || !unwanted_copies(rules, placement).is_empty()
        || !obsolete_failures(rules, placement).is_empty()
}

/// The holders that the object can do without now, and should.
///
/// None goes while a copy is under way. A live one goes only once every member of the copyset has the object, and
/// not while that would take it below its quorum. An unconfirmed one goes only if the object is whole without it.
pub fn droppable(rules: Rules<'_>, placement: &PlacementState) -> Nodes {
    if placement.is_copying() || rules.live(placement) == 0 {
        return Nodes::new();
    }
    let members = rules.table.nodes(placement.copyset);
    let others = placement.named().into_iter().filter(|node| !members.contains(node));
    if members.is_empty() || !rules.missing(placement).is_empty() {
        // Substitutes may have made it whole, and then those who are no use to it need not wait for the members.
        let (whole, remaining) = (rules.live(placement) >= rules.wanted(placement.copyset), rules.remaining(placement));
        return others.filter(|node| whole && !remaining.contains(node)).collect();
    }
    let kept = rules.keepers(placement);
    let count = |test: fn(&Node) -> bool| rules.count(kept.iter().copied(), test);
    let least_serving = rules.quorum(placement.copyset).min(rules.count(placement.confirmed(), Node::is_serving));
    let safe = count(Node::is_serving) >= least_serving && count(Node::is_live) > 0;
    let whole = count(Node::is_live) == kept.len();
    others.filter(|&node| safe && !kept.contains(&node) && (whole || placement.is_held_by(node))).collect()
}
