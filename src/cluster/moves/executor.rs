//! Takes one object a step further: withdraws copies, picks targets, issues copies or drops holders.

use super::{
    gates::Gates,
    need::{self, Urgency},
    queue::Wait,
    repair::Repair,
    selection::Candidates,
    sources::{self, Sources},
    suspects::Suspects,
    timers::Timers,
};
use crate::{
    cluster::{
        context::Millis,
        planning::planners::Planners,
        state::{
            Absence, Claimant, CopyRole, CopyStage, CopyStatus, Holder, Node, ObjectEdit, ObjectId, ObjectView,
            PlacementState, Places, Pool, Purpose, Refusal, Rules, Standing, StateMachine, TargetCopy, Transfer,
        },
    },
    layout::{CopysetId, PlacementRequest},
    model::{NodeIx, Nodes},
    proto::MoveReason,
};

/// The nodes of each failure domain that are compared for a shard that is handed over as it is.
const COMPARED: usize = 16;
/// A move that has failed this often, on several targets, keeps its target. The object itself is the likely cause.
const FAILURES_TO_STOP_DETOURS: u32 = 6;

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

/// Withdraws the copies and forgets the failures that the object has no use for.
fn clean_up(rules: Rules<'_>, placement: &PlacementState, edit: &mut ObjectEdit) {
    for node in need::unwanted_copies(rules, placement) {
        edit.withdraw(node);
    }
    let obsolete = need::obsolete_failures(rules, placement);
    if let Some(record) = &mut edit.record {
        record.copies.retain(|copy| !obsolete.contains(&copy.node));
    }
    edit.set_destination(&need::destination_to_keep(rules, placement));
}

/// What is needed to take steps, at one moment.
pub struct Executor<'a> {
    pub machine: &'a mut StateMachine,
    pub planners: &'a mut Planners,
    pub timers: &'a mut Timers,
    pub gates: &'a mut Gates,
    pub suspects: &'a mut Suspects,
    pub now: Millis,
}

impl Executor<'_> {
    /// Takes the step that the object's urgency calls for. If the object stays as it is, says what it waits for.
    pub fn step(&mut self, id: ObjectId, urgency: Urgency) -> Result<(), Wait> {
        let (pool, object) = self.machine.object(id).ok_or(Wait::Nodes)?;
        let (rules, mut edit) = (pool.rules(self.machine.nodes()), ObjectEdit::from(object));
        if urgency == Urgency::Cleanup {
            clean_up(rules, object.placement, &mut edit);
            return self.put_or_wait(id, edit, Wait::Nodes);
        }
        if need::has_become_repair(rules, object.placement)
            && let Some(record) = &mut edit.record
        {
            record.reason = MoveReason::Repair;
            return self.put_or_wait(id, edit, Wait::Nodes);
        }
        if !rules.is_readable(object.placement)
            && let Some(leaver) = need::shard_to_hand_over(rules, object.placement)
        {
            return self.hand_over(id, edit, leaver);
        }
        if rules.needs_own_copyset(object.placement) {
            let holders = rules.remaining(object.placement);
            edit.copyset = self.planners.adopt(self.machine, id, &holders).ok_or(Wait::Nodes)?;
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
            MoveReason::Repair | MoveReason::AddReplica => !node.takes_copies(),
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

    /// Issues the copies that the object is ready for, as far as their targets and sources have places.
    fn advance(&mut self, id: ObjectId, mut edit: ObjectEdit, reason: MoveReason) -> Result<(), Wait> {
        self.planners.refresh_targets(self.machine, id.pool);
        let (pool, object) = self.machine.object(id).ok_or(Wait::Nodes)?;
        let rules = pool.rules(self.machine.nodes());
        finish(rules, &mut edit, None);
        let placement = edit.placement();
        let has_dropped = placement.stored().count() < object.placement.stored().count();
        // A node that drops one shard may get another, and should first hear that it has lost the one.
        if (has_dropped && rules.redundancy.has_positions()) || !rules.is_readable(&placement) {
            return self.put_or_wait(id, edit, Wait::Nodes);
        }
        let is_forced = matches!(reason, MoveReason::Drain | MoveReason::Evacuation);
        // A later try of a planned move keeps the reason that it was planned for.
        let planned_for = placement.moving.as_ref().filter(|moving| !moving.destination.is_empty());
        let reason = match planned_for.map(|moving| moving.reason) {
            Some(earlier) if reason != MoveReason::Repair && earlier != MoveReason::Trial => earlier,
            _ => reason,
        };
        let mut planned = need::planned(rules, &placement);
        let object = ObjectView { placement: &placement, ..object };
        let gauges = self.planners.gauges(self.machine, pool);
        let repair = Repair { state: self.machine, pool, object, gauges, claimant: claimant(id, reason) };
        if !planned.is_empty() && rules.is_short(&placement) {
            self.choose_targets(&repair, &mut planned, rules.wanted(placement.copyset));
        } else if is_forced && let Some(detour) = self.detour(&repair, &planned) {
            edit.set_destination(&detour);
            return self.put_or_wait(id, edit, Wait::Nodes);
        }
        let otherwise = need::awaited_inventory(rules, &placement).map_or(Wait::Nodes, Wait::Inventory);

        let mut moving = edit.clone();
        moving.set_destination(&planned);
        let targets = need::startable(&placement, &planned);
        let refused: Vec<_> =
            targets.iter().filter_map(|&node| self.issue(id, &mut moving, node, reason).err()).collect();
        if refused.len() < targets.len() {
            return self.put_or_wait(id, moving, otherwise);
        }
        // A busy node will have a place soon, and any other may never.
        self.put_or_wait(
            id,
            edit,
            refused.iter().find(|wait| wait.ends_soon()).or(refused.first()).copied().unwrap_or(otherwise),
        )
    }

    /// Adds targets for the missing replicas. It waits for a stalled or too small node, or tries one that has let a copy
    /// time out, only if there is no other.
    fn choose_targets(&self, repair: &Repair<'_>, planned: &mut Nodes, wanted: usize) {
        let is_stalled = |node| self.machine.nodes().observed(node).is_stalled;
        let is_hopeless = |node| matches!(repair.admit(node), Err(Refusal::Stalled | Refusal::TooSmall));
        let is_trusted = |node| {
            let has_tried = repair.object.placement.copy_to(node).is_some();
            !is_stalled(node) && !is_hopeless(node) && (has_tried || !self.suspects.has_let_time_out(node))
        };
        planned.retain(|node| !(need::is_startable(repair.object.placement, *node) && is_hopeless(*node)));
        while planned.len() < wanted
            && let Some(target) = repair
                .next_target(planned, &is_trusted)
                .or_else(|| repair.next_target(planned, &|node| !is_hopeless(node)))
                .or_else(|| repair.next_target(planned, &|_| true))
        {
            planned.push(target);
        }
    }

    /// For a move that must be made and has given up on a target: a destination with another node in its place.
    fn detour(&self, repair: &Repair<'_>, planned: &[NodeIx]) -> Option<Nodes> {
        let (rules, placement) = (repair.pool.rules(self.machine.nodes()), repair.object.placement);
        if rules.follows_layout(placement) || repair.object.record?.failures >= FAILURES_TO_STOP_DETOURS {
            return None;
        }
        let is_given_up = |node: &NodeIx| placement.copy_to(*node).is_some_and(CopyStatus::is_given_up);
        let failed = need::startable(placement, planned).into_iter().find(is_given_up)?;
        let mut detour: Nodes = planned.iter().copied().filter(|&node| node != failed).collect();
        // A replica that was to leave only to make the move tidy may stay. A shard may have been copied already.
        let holders = rules.settled_holders(placement).into_iter().filter(|_| !rules.redundancy.has_positions());
        let stayer = holders.into_iter().find(|&node| !detour.contains(&node) && rules.topology.admits(&detour, node));
        let is_untried = |node| {
            placement.copy_to(node).is_none()
                && !self.suspects.has_failed_in(node, repair.pool.index())
                && matches!(repair.admit(node), Ok(()) | Err(Refusal::Busy))
        };
        detour.push(stayer.or_else(|| repair.next_target(&detour, &is_untried))?);
        Some(detour)
    }

    /// Has a draining node's shard copied as it is, in a stripe that cannot be read.
    fn hand_over(&mut self, id: ObjectId, mut edit: ObjectEdit, leaver: Holder) -> Result<(), Wait> {
        let (pool, object) = self.machine.object(id).ok_or(Wait::Nodes)?;
        let (placement, nodes) = (object.placement, self.machine.nodes());
        // Holders that are out keep their failure domains too, since the stripe is whole again only if they return.
        let others: Nodes = placement.stored().filter(|&node| node != leaver.node).collect();
        // A copy would replace whatever a node that the stripe names may still have of it.
        let suits = |node| {
            let is_free = !placement.names(node) || (placement.copy_to(node).is_some() && !placement.is_held_by(node));
            is_free && nodes.get(node).is_some_and(Node::takes_copies)
        };
        let candidates = Candidates { pool, nodes, seed: id.slot }.sample(&others, COMPARED, &suits);
        let rank = |&node: &NodeIx| {
            (placement.copy_to(node).is_some(), nodes.observed(node).is_stalled, nodes.tally(node).incoming, node)
        };
        let target = candidates.into_iter().min_by_key(rank).ok_or(Wait::Nodes)?;
        self.issue_shard(id, &mut edit, target, leaver.position, MoveReason::Drain)?;
        self.put_or_wait(id, edit, Wait::Nodes)
    }

    /// Whether a node would take a copy of the object now.
    pub fn admit(&self, id: ObjectId, node: NodeIx, reason: MoveReason) -> Result<(), Wait> {
        let bytes = self.machine.object(id).and_then(|(_, object)| object.stored_size()).unwrap_or(0);
        let purpose = if reason == MoveReason::Trial { Purpose::Trial } else { Purpose::Move(claimant(id, reason)) };
        self.machine.admit(node, bytes, purpose).map_err(|refusal| Wait::Target(node, refusal))
    }

    /// Adds a copy to a node to an edit, unless that node or the sources refuse it. [`Self::put`] has to follow.
    pub fn issue(&mut self, id: ObjectId, edit: &mut ObjectEdit, node: NodeIx, reason: MoveReason) -> Result<(), Wait> {
        let rules = self.machine.pool(id.pool).ok_or(Wait::Nodes)?.rules(self.machine.nodes());
        let placement = edit.placement();
        let is_extra = reason == MoveReason::Trial || placement.copy_to(node).is_some_and(CopyStatus::is_given_up);
        let position = sources::position_for(rules, &placement, node, is_extra);
        self.issue_shard(id, edit, node, position, reason)
    }

    /// The move gets a new id unless another copy of it is under way.
    fn issue_shard(
        &mut self,
        id: ObjectId,
        edit: &mut ObjectEdit,
        node: NodeIx,
        position: u8,
        reason: MoveReason,
    ) -> Result<(), Wait> {
        self.admit(id, node, reason)?;
        let ((pool, object), target) =
            self.machine.object(id).zip(self.machine.nodes().get(node)).ok_or(Wait::Nodes)?;
        let (rules, placement) = (pool.rules(self.machine.nodes()), edit.placement());
        let promised: Nodes = new_copies(object, edit).flat_map(|copy| copy.sources.clone()).collect();
        let sources = Sources {
            state: self.machine,
            suspects: self.suspects,
            rules,
            placement: &placement,
            target,
            claimant: claimant(id, reason),
            promised: &promised,
            seed: id.slot,
        };
        let sources = sources.choose(position)?;

        edit.holders.retain(|holder| holder.standing != Standing::Missing(Absence::Damaged));
        if rules.redundancy.has_positions() {
            // A position has one incoming node at a time. Any other is one that nothing counts on.
            for rival in placement.incoming().filter(|&other| placement.position_of(other) == Some(position)) {
                edit.withdraw(rival);
            }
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
            let role = if reason == MoveReason::Trial { CopyRole::Trial } else { CopyRole::Move };
            copy.stage = CopyStage::Issued { position, role };
            copy.since = self.now;
            copy.sources = sources;
        }
        if reason != MoveReason::Repair {
            self.gates.spend(self.machine.move_settings(), is_new, pool.size_or_mean(object));
        }
        Ok(())
    }

    fn put_or_wait(&mut self, id: ObjectId, edit: ObjectEdit, wait: Wait) -> Result<(), Wait> {
        if self.put(id, edit) { Ok(()) } else { Err(wait) }
    }

    /// Stores an edit, and withdraws the copies that its new ones displace. Returns whether the object changed.
    pub fn put(&mut self, id: ObjectId, edit: ObjectEdit) -> bool {
        let Some((_, object)) = self.machine.object(id) else { return false };
        let started: Vec<_> = new_copies(object, &edit).map(|copy| (copy.node, copy.sources.clone())).collect();
        let claimant = claimant(id, edit.record.as_ref().map_or(MoveReason::Unspecified, |record| record.reason));
        if !self.machine.put_object(id, edit) {
            return false;
        }
        self.timers.arm(self.machine, id);
        let hanging = self.machine.nodes().hanging_pools().clone();
        let excess = |places: &Places, limit| {
            if places.taken() > limit { places.displaced_by(claimant, &hanging) } else { None }
        };
        for (target, sources) in started {
            self.suspects.note_issue(self.machine, target, self.now);
            self.displace(excess(self.machine.nodes().incoming().of(target), self.machine.places_per_target()));
            for &source in &sources {
                let limit = self.machine.places_per_source(sources.len());
                self.displace(excess(self.machine.nodes().outgoing().of(source), limit));
            }
        }
        true
    }

    /// The copy's move keeps its destination, and waits for a place again.
    fn displace(&mut self, transfer: Option<Transfer>) {
        let Some(Transfer { object: id, target, .. }) = transfer else { return };
        // A copy of an object that cannot be read may be the last.
        let has_source =
            |(pool, object): (&Pool, ObjectView<'_>)| pool.rules(self.machine.nodes()).is_readable(object.placement);
        if self.machine.object(id).is_some_and(has_source) {
            self.machine.edit_object(id, |edit| edit.withdraw(target));
            self.timers.arm(self.machine, id);
        }
    }
}

fn claimant(id: ObjectId, reason: MoveReason) -> Claimant {
    Claimant { is_repair: reason == MoveReason::Repair, pool: id.pool }
}

/// The copies that an edit issues.
fn new_copies<'a>(object: ObjectView<'a>, edit: &'a ObjectEdit) -> impl Iterator<Item = &'a TargetCopy> {
    let issued = edit.record.iter().flat_map(|record| &record.copies).filter(|copy| copy.stage.is_issued());
    issued.filter(move |copy| object.placement.incoming().all(|node| node != copy.node))
}
