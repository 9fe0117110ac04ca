//! Takes one object a step further: withdraws copies, picks targets, issues copies or drops holders.

use super::{
    need::{self, Urgency},
    queue::Blocker,
    repair::{Repair, room},
    sources,
    stalls::Stalls,
    throttle::Throttle,
    timers::Timers,
};
use crate::{
    cluster::{
        context::Millis,
        planning::planners::Planners,
        state::{
            Absence, CopyStage, CopyStatus, Node, ObjectEdit, ObjectId, ObjectView, Purpose, Rules, Standing,
            StateMachine, TargetCopy,
        },
    },
    layout::{CopysetId, PlacementRequest},
    model::{NodeIx, Nodes},
    proto::MoveReason,
};

/// Drops the holders that the object can do without, and ends its move if that is all. A new holder that would be
/// dropped at once is left for a later step, so that watchers first hear that it is there.
pub fn finish(rules: Rules<'_>, edit: &mut ObjectEdit, new_holder: Option<NodeIx>) {
    let dropped = need::droppable(rules, &edit.placement());
    if new_holder.is_some_and(|node| dropped.contains(&node)) {
        return;
    }
    edit.holders.retain(|holder| !dropped.contains(&holder.node));
    edit.primary = edit.primary.filter(|primary| !dropped.contains(primary)).or(new_holder);
    let placement = edit.placement();
    if rules.is_readable(&placement) && !placement.destination().is_empty() {
        edit.set_destination(&need::destination_to_keep(rules, &placement));
    }
}

/// What is needed to take steps, at one moment.
pub struct Executor<'a> {
    pub machine: &'a mut StateMachine,
    pub planners: &'a mut Planners,
    pub timers: &'a mut Timers,
    pub throttle: &'a mut Throttle,
    pub stalls: &'a Stalls,
    pub now: Millis,
}

impl Executor<'_> {
    /// Whether the administrator's settings let a move start. Repairs are not throttled.
    pub fn may_start(&mut self, reason: MoveReason) -> bool {
        let settings = self.machine.move_settings();
        !settings.paused && (reason == MoveReason::Repair || self.throttle.allows(settings, self.now))
    }

    /// Takes the step that the object's urgency calls for. If the object stays as it is, says what it waits for.
    pub fn step(&mut self, id: ObjectId, urgency: Urgency) -> Result<(), Blocker> {
        let (pool, object) = self.machine.object(id).ok_or(Blocker::Layout)?;
        let (rules, mut edit) = (pool.rules(self.machine.nodes()), ObjectEdit::from(object));
        if urgency == Urgency::Cleanup {
            need::unwanted_copies(rules, object.placement).into_iter().for_each(|node| edit.withdraw(node));
            let obsolete = need::obsolete_failures(rules, object.placement);
            if let Some(record) = &mut edit.record {
                record.copies.retain(|copy| !obsolete.contains(&copy.node));
            }
            edit.set_destination(&need::destination_to_keep(rules, object.placement));
            return self.put(id, edit).then_some(()).ok_or(Blocker::Layout);
        }
        if rules.needs_own_copyset(object.placement) {
            let holders = rules.remaining(object.placement);
            edit.copyset = self.planners.adopt(self.machine, id, &holders).ok_or(Blocker::Layout)?;
            self.put(id, edit);
            return Ok(());
        }
        if let Some(copyset) = self.better_copyset(id, urgency.reason()) {
            edit.copyset = copyset;
            edit.set_destination(&[]);
        }
        self.advance(id, edit, urgency.reason())
    }

    /// For an object that follows its layout: another copyset, if its own is retired or has a member that it should
    /// not wait for. A repair waits for no unhealthy node. A drain waits for one that is away, and not for room or a
    /// cure.
    fn better_copyset(&mut self, id: ObjectId, reason: MoveReason) -> Option<CopysetId> {
        let (pool, object) = self.machine.object(id)?;
        let (rules, holders): (_, Nodes) = (pool.rules(self.machine.nodes()), object.placement.stored().collect());
        let will_not_do = |node: &Node| match reason {
            MoveReason::Repair => !node.can_receive(),
            MoveReason::Drain => node.record.nearly_full || node.record.failing_copies,
            _ => false,
        };
        let has_obstacle = |rules: Rules<'_>, copyset| {
            let targets = rules.table.nodes(copyset).iter().copied().filter(|node| !holders.contains(node));
            rules.count(targets, will_not_do) > 0
        };
        let (own, affinity) = (object.placement.copyset, object.affinity);
        let retired = rules.is_retired(own);
        if !rules.follows_layout(object.placement)
            || object.placement.is_copying()
            || !(retired || has_obstacle(rules, own))
        {
            return None;
        }
        let remaining = rules.remaining(object.placement);
        let wish = PlacementRequest { holders: &remaining, ..PlacementRequest::default() };
        let (other, _) = self.planners.choose(self.machine, id.pool, wish, affinity).ok()?;
        (retired || !has_obstacle(self.machine.pool(id.pool)?.rules(self.machine.nodes()), other)).then_some(other)
    }

    /// Issues the copies that the object is ready for, as far as their targets have room.
    fn advance(&mut self, id: ObjectId, mut edit: ObjectEdit, reason: MoveReason) -> Result<(), Blocker> {
        self.planners.refresh_targets(self.machine, id.pool);
        let (pool, object) = self.machine.object(id).ok_or(Blocker::Layout)?;
        let rules = pool.rules(self.machine.nodes());
        finish(rules, &mut edit, None);
        let placement = edit.placement();
        if rules.redundancy.has_positions() && placement.stored().count() < object.placement.stored().count() {
            // A node that drops one shard may get another, and should first hear that it has lost the one.
            return self.put(id, edit).then_some(()).ok_or(Blocker::Layout);
        }
        let mut planned = if rules.is_readable(&placement) { need::planned(rules, &placement) } else { Nodes::new() };
        if !planned.is_empty() && rules.is_short(&placement) {
            if let Some(source) = sources::bottleneck(self.machine, rules, &placement) {
                let blocker = Blocker::Source(source, rules.redundancy.needed());
                return self.put(id, edit).then_some(()).ok_or(blocker);
            }
            let (object, gauges) =
                (ObjectView { placement: &placement, ..object }, self.planners.gauges(self.machine, pool));
            let repair = Repair { state: self.machine, pool, object, gauges };
            planned.retain(|node| !(need::is_startable(&placement, *node) && self.is_stuck(*node)));
            while planned.len() < rules.wanted(placement.copyset)
                && let Some(target) = repair
                    .next_target(&planned, &|node| !self.stalls.contains(node))
                    .or_else(|| repair.next_target(&planned, &|node| !self.is_stuck(node)))
                    .or_else(|| repair.next_target(&planned, &|_| true))
            {
                planned.push(target);
            }
        }
        let targets = need::startable(&placement, &planned).into_iter();
        let (free, busy): (Nodes, Nodes) = targets.partition(|&node| room(self.machine, node) > 0);
        // A healthy node will have room again soon, and an unhealthy one may never.
        let awaited = rules.nodes.at(busy).min_by_key(|node| (!node.can_receive(), self.is_stuck(node.index())));
        let blocker = match awaited {
            Some(node) => Blocker::Node(node.index()),
            None => need::awaited_inventory(rules, &placement).map_or(Blocker::Layout, Blocker::Inventory),
        };
        if !free.is_empty() {
            // A later try of a planned move keeps the reason that it was planned for.
            let planned_for =
                placement.moving.as_ref().filter(|moving| !moving.destination.is_empty()).map(|moving| moving.reason);
            let reason = planned_for
                .filter(|&earlier| reason != MoveReason::Repair && earlier != MoveReason::Trial)
                .unwrap_or(reason);
            edit.set_destination(&planned);
            free.into_iter().for_each(|node| self.issue(id, &mut edit, node, reason));
        }
        self.put(id, edit).then_some(()).ok_or(blocker)
    }

    /// Whether a node has no room, and shows no sign of making any.
    fn is_stuck(&self, node: NodeIx) -> bool {
        self.stalls.contains(node) && room(self.machine, node) == 0
    }

    /// Starts a move that the balancer has planned. Each target has room.
    pub fn send(&mut self, id: ObjectId, copyset: CopysetId, destination: &[NodeIx], reason: MoveReason) {
        let Some((pool, object)) = self.machine.object(id) else { return };
        let (mut edit, targets) =
            (ObjectEdit { copyset, ..object.into() }, need::startable(object.placement, destination));
        edit.set_destination(destination);
        if let Some(record) = &mut edit.record {
            record.reason = reason;
        }
        if targets.is_empty() {
            finish(pool.rules(self.machine.nodes()), &mut edit, None);
        }
        targets.into_iter().for_each(|node| self.issue(id, &mut edit, node, reason));
        self.put(id, edit);
    }

    /// Tells a node to copy the object. The move gets a new id unless another copy of it is under way.
    pub fn issue(&mut self, id: ObjectId, edit: &mut ObjectEdit, node: NodeIx, reason: MoveReason) {
        edit.holders.retain(|holder| holder.standing != Standing::Missing(Absence::Damaged));
        let Some(rules) = self.machine.pool(id.pool).map(|pool| pool.rules(self.machine.nodes())) else { return };
        let placement = edit.placement();
        let is_extra = reason == MoveReason::Trial || placement.copy_to(node).is_some_and(CopyStatus::is_given_up);
        let position = sources::position_for(rules, &placement, node, is_extra);
        let sources = sources::choose(rules, &placement, position, id.slot);
        if rules.redundancy.has_positions() {
            // A position has one incoming node at a time. Any other is one that nothing counts on.
            let rivals = placement.incoming().filter(|&other| placement.position_of(other) == Some(position));
            rivals.for_each(|other| edit.withdraw(other));
        }

        let record = edit.record.get_or_insert_default();
        let is_new = !record.is_copying();
        if is_new {
            record.id = self.machine.record().last_move_id + 1;
            record.since = self.now;
        }
        if is_new || reason == MoveReason::Repair {
            record.reason = reason;
        }
        if record.copies.iter().all(|copy| copy.node != node) {
            record.copies.push(TargetCopy::ready(node));
        }
        if let Some(copy) = edit.copy_mut(node) {
            let purpose = if reason == MoveReason::Trial { Purpose::Trial } else { Purpose::Move };
            copy.stage = CopyStage::Issued { position, purpose };
            copy.since = self.now;
            copy.sources = sources;
        }
        if reason != MoveReason::Repair {
            let bytes = self.machine.object(id).map_or(0.0, |(pool, object)| pool.size_or_mean(object));
            self.throttle.spend(self.machine.move_settings(), is_new, bytes);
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
