//! Takes one object a step further: withdraws copies, changes its copyset, issues copies or drops holders.

use super::{
    need::{self, Urgency},
    queue::Blocker,
    rate_limiter::RateLimiter,
    stalls::Stalls,
    timers::Timers,
};
use crate::{
    cluster::{
        context::Millis,
        planners::Planners,
        state::{Node, ObjectEdit, ObjectId, PlacementState, Rules, State, StateMachine, StorageRef},
    },
    layout::{CopysetId, NodeIx, Nodes, Wish},
    proto::{CopyState, MoveReason},
    stored::{CopyRecord, MoveRecord},
};

/// The healthy nodes that are compared for one substitute.
const CANDIDATES: usize = 8;
/// The failed targets that one repair remembers. With that many, it only goes back to them.
const MAX_TARGETS: usize = 32;

/// The further copies that a node may be given now.
pub fn room(state: &State, node: NodeIx) -> usize {
    let healthy = state.nodes().get(node).is_some_and(Node::can_receive);
    let free = u64::from(state.move_settings().per_node).saturating_sub(state.nodes().tally(node).incoming);
    if healthy { free as usize } else { 0 }
}

/// Drops the holders that [`need::droppable`] names. `heir` becomes the primary if that is among them.
pub fn drop_holders(edit: &mut ObjectEdit, dropped: &[NodeIx], heir: Option<NodeIx>) {
    edit.holders.retain(|holder| !dropped.contains(&holder.node));
    edit.primary = edit.primary.filter(|primary| !dropped.contains(primary)).or(heir);
}

/// A failed move from stored format 1 names no target. It was on its way to the members that lack the object.
fn name_failed_targets(record: &mut MoveRecord, missing: &[NodeIx]) {
    if record.copies.is_empty() {
        let failed = CopyRecord {
            state: CopyState::Failed.into(),
            since_unix_ms: record.since_unix_ms,
            failures: record.failures,
            last_error: record.last_error.clone(),
            ..CopyRecord::default()
        };
        record.copies = missing.iter().map(|node| CopyRecord { node: node.0, ..failed.clone() }).collect();
    }
}

/// What is needed to take steps, at one moment.
pub struct Executor<'a> {
    pub machine: &'a mut StateMachine,
    pub planners: &'a mut Planners,
    pub timers: &'a mut Timers,
    pub throttle: &'a mut RateLimiter,
    pub stalls: &'a Stalls,
    pub now: Millis,
}

impl Executor<'_> {
    /// Whether the administrator's settings let a move start. Repairs are not throttled.
    pub fn may_start(&mut self, reason: MoveReason) -> bool {
        let settings = self.machine.move_settings();
        let rate = f64::from(settings.per_second);
        let throttled = rate > 0.0 && self.throttle.available(self.now, rate / 1_000.0, (rate / 4.0).max(1.0)) < 1.0;
        !settings.paused && (reason == MoveReason::Repair || !throttled)
    }

    /// Takes the step that the object's urgency calls for. If the object stays as it is, says what it waits for.
    pub fn step(&mut self, id: ObjectId, urgency: Urgency, reason: MoveReason) -> Result<(), Blocker> {
        if urgency == Urgency::Cleanup {
            return self.clean_up(id);
        }
        let (_, object) = self.machine.object(id).ok_or(Blocker::Layout)?;
        let mut edit = ObjectEdit::from(object);
        edit.copyset = self.better_copyset(id, reason).unwrap_or(edit.copyset);
        self.send(id, edit, reason)
    }

    fn clean_up(&mut self, id: ObjectId) -> Result<(), Blocker> {
        let (pool, object) = self.machine.object(id).ok_or(Blocker::Layout)?;
        let (rules, mut edit) = (pool.rules(self.machine.nodes()), ObjectEdit::from(object));
        need::unwanted_copies(rules, object.placement).into_iter().for_each(|node| edit.withdraw(node));
        let obsolete = need::obsolete_failures(rules, object.placement);
        edit.record.iter_mut().for_each(|record| record.copies.retain(|copy| !obsolete.contains(&NodeIx(copy.node))));
        edit.record.iter_mut().for_each(|record| name_failed_targets(record, &rules.missing(object.placement)));
        self.put(id, edit).then_some(()).ok_or(Blocker::Layout)
    }

    /// Another copyset, if the object's own is retired or has a member that it should not wait for.
    fn better_copyset(&mut self, id: ObjectId, reason: MoveReason) -> Option<CopysetId> {
        // A repair waits for no unhealthy node. A drain waits for one that is away, and not for room or a cure.
        let will_not_do = |node: &Node| match reason {
            MoveReason::Repair => !node.can_receive(),
            MoveReason::Drain => node.record.nearly_full || node.record.failing_copies,
            _ => false,
        };
        let (pool, object) = self.machine.object(id)?;
        let (rules, mut placement) = (pool.rules(self.machine.nodes()), object.placement.clone());
        let retired = rules.is_retired(placement.copyset);
        if placement.is_copying() || !(retired || rules.nodes.at(rules.missing(&placement)).any(will_not_do)) {
            return None;
        }
        let (holders, affinity) = (rules.remaining(&placement), object.affinity);
        let wish = Wish { holders: &holders, replicas: rules.asked(placement.copyset), ..Wish::default() };
        (placement.copyset, _) = self.planners.choose(self.machine, id.pool, wish, affinity).ok()?;
        let rules = self.machine.pool(id.pool)?.rules(self.machine.nodes());
        (retired || !rules.nodes.at(rules.missing(&placement)).any(will_not_do)).then_some(placement.copyset)
    }

    /// Sends an object toward `edit.copyset`, as far as the targets have room.
    pub fn send(&mut self, id: ObjectId, mut edit: ObjectEdit, reason: MoveReason) -> Result<(), Blocker> {
        let rules = self.machine.pool(id.pool).ok_or(Blocker::Layout)?.rules(self.machine.nodes());
        let placement = edit.placement();
        drop_holders(&mut edit, &need::droppable(rules, &placement), None);
        let targets = if rules.live(&placement) > 0 { self.targets(rules, &placement, id) } else { Nodes::new() };
        let (free, busy): (Nodes, Nodes) = targets.into_iter().partition(|&node| room(self.machine, node) > 0);
        // A healthy node will have room again soon, and an unhealthy one may never.
        let awaited = rules.nodes.at(busy).min_by_key(|node| (!node.can_receive(), self.is_stuck(node.index())));
        let blocker = awaited.map_or(Blocker::Layout, |node| Blocker::Node(node.index()));
        free.into_iter().for_each(|node| self.issue(id, &mut edit, node, reason));
        self.put(id, edit).then_some(()).ok_or(blocker)
    }

    /// The nodes that should copy the object next, whether they have room or not.
    fn targets(&self, rules: Rules<'_>, placement: &PlacementState, id: ObjectId) -> Nodes {
        let mut targets = need::startable_members(rules, placement);
        if !need::needs_repair(rules, placement) {
            return targets;
        }
        targets.retain(|node| !need::has_given_up(placement, *node));
        let mut expected = need::expected_holders(rules, placement);
        expected.retain(|node| !(targets.contains(node) && self.is_stuck(*node)));
        if !need::would_be_whole(rules, placement, &expected) {
            targets.extend(self.substitute(rules, placement, &expected, id));
        } else if targets.is_empty() {
            // The repair is in other hands. Trying these again does no harm, and is the only way to the copyset.
            targets = need::startable_members(rules, placement);
        }
        targets
    }

    /// Whether a node has no room, and shows no sign of making any.
    fn is_stuck(&self, node: NodeIx) -> bool {
        self.stalls.contains(node) && room(self.machine, node) == 0
    }

    /// A healthy node in a failure domain that none of the `expected` holders is in. The best is one that is not
    /// stuck, then one that has not failed this object, then one with room, then the emptiest.
    fn substitute(
        &self,
        rules: Rules<'_>,
        placement: &PlacementState,
        expected: &[NodeIx],
        id: ObjectId,
    ) -> Option<NodeIx> {
        let taken = |domain| rules.nodes.at(expected.iter().copied()).any(|node| node.domain(rules.spec) == domain);
        rules.roster.domains().find(|&(domain, _)| !taken(domain))?;
        let suits = |node: &&Node| {
            let index = node.index();
            let is_free = rules.roster.get(index).is_some_and(|member| !taken(member.domain));
            is_free && node.can_receive() && !placement.is_held_by(index) && need::is_startable(placement, index)
        };
        let untried = rules.nodes.iter_rotated(id.slot.wrapping_mul(0x9e37_79b9)).filter(suits);
        let untried = untried.filter(|node| placement.copy_to(node.index()).is_none());
        let untried = untried.take(if placement.copies().len() < MAX_TARGETS { CANDIDATES } else { 0 });
        // For each replica that is missing, one target that has been given up on is tried again at a time.
        let retries = placement.incoming().filter(|&node| need::has_given_up(placement, node)).count();
        let may_retry = expected.len() + retries < rules.wanted(placement.copyset) || retries == 0;
        let tried = placement.copies().iter().filter(|copy| may_retry || !copy.given_up);
        let tried = rules.nodes.at(tried.map(|copy| copy.node)).filter(suits);
        let record = self.machine.object(id).and_then(|(_, object)| object.record);
        let rank = |node: &&Node| {
            let (index, tally) = (node.index(), rules.nodes.tally(node.index()));
            let copy = record.and_then(|record| record.copies.iter().find(|copy| copy.node == index.0));
            let failures = copy.filter(|copy| copy.given_up).map_or(0, |copy| copy.failures);
            let fullness = (tally.replicas + tally.incoming) as f64 / node.spec.weight;
            // The bits of a positive float order as it does.
            (
                self.is_stuck(index),
                failures,
                room(self.machine, index) == 0,
                node.record.damped,
                fullness.to_bits(),
                index,
            )
        };
        untried.chain(tried).min_by_key(rank).map(Node::index)
    }

    /// Tells a node to copy the object. The move gets a new id unless another copy of it is under way.
    pub fn issue(&mut self, id: ObjectId, edit: &mut ObjectEdit, node: NodeIx, reason: MoveReason) {
        let record = edit.record.get_or_insert_default();
        if record.copies.iter().all(|copy| copy.state() != CopyState::Issued) {
            (record.id, record.since_unix_ms) = (self.machine.record().last_move_id + 1, self.now);
            record.set_reason(reason);
            if reason != MoveReason::Repair && self.machine.move_settings().per_second > 0 {
                self.throttle.spend(1.0);
            }
        } else if reason == MoveReason::Repair {
            record.set_reason(reason);
        }
        if record.copies.iter().all(|copy| copy.node != node.0) {
            record.copies.push(CopyRecord { node: node.0, ..CopyRecord::default() });
        }
        if let Some(copy) = edit.copy_mut(node) {
            copy.set_state(CopyState::Issued);
            (copy.since_unix_ms, copy.used_move_id, copy.trial) = (self.now, true, reason == MoveReason::Trial);
        }
        // The target copies from any holder, the primary first.
        edit.holders.retain(|holder| holder.storage != StorageRef::Damaged);
        let confirmed = edit.holders.iter().filter(|holder| holder.is_confirmed()).map(|holder| holder.node);
        let live: Nodes = self.machine.nodes().at(confirmed).filter(|node| node.is_live()).map(Node::index).collect();
        if !edit.primary.is_some_and(|primary| live.contains(&primary)) {
            edit.primary = live.get(id.slot as usize % live.len().max(1)).copied();
        }
    }

    /// Returns whether the object changed.
    pub fn put(&mut self, id: ObjectId, edit: ObjectEdit) -> bool {
        let changed = self.machine.put_object(id, edit);
        if changed {
            self.timers.arm(self.machine, id);
        }
        changed
    }
}
