//! What each difference between a disk and the records means for its object.

use std::collections::BTreeSet;

use super::schedule::WRITE_SPREAD_MS;
use crate::{
    cluster::{
        commands::{
            first_write::Ages,
            import::{add_existing, nearest_copyset},
            transaction::check_object_limit,
        },
        context::Settings,
        planning::planners::Planners,
        spec,
        state::{
            Absence, Claim, Holder, LogEntry, ObjectEdit, ObjectId, ObjectView, Pool, Standing, State, StateMachine,
            same_nodes,
        },
    },
    layout::{CopysetId, PlacementRequest},
    model::{NodeIx, Nodes, digest},
    proto::{StoredReplica, UnknownReplicas},
    stored::{DropPending, event::Kind},
};

/// What the node is to do with a replica that it has found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// Its object names the node.
    Named,
    Unwanted,
    /// The cluster cannot tell that it is of no use, so the node keeps it.
    Unknown,
}

/// What a report's findings come to, beyond their objects.
#[derive(Default)]
pub struct Outcome {
    /// Replicas that counted, and are gone.
    pub lost: u64,
    /// Objects that the cluster did not have.
    pub recovered: u64,
    /// Some replica is missing whose first write may still be on its way.
    pub has_doubts: bool,
    /// The other nodes that those writes went to.
    pub witnesses: BTreeSet<NodeIx>,
}

/// Whether a replica comes from a history that the cluster has lost. That can show even though no checkpoint says so,
/// since a node may take a write and stop before it has saved one.
pub fn proves_rollback(state: &State, replica: &StoredReplica) -> bool {
    let object = state.pool_named(&replica.pool).ok().and_then(|pool| pool.find(&replica.object));
    // An object without a generation has been imported, and its replicas may bear another cluster's.
    let is_explained = object.is_some_and(|object| object.generation == 0 || object.generation >= replica.generation);
    is_valid(replica) && !is_explained && !state.awaits_adoption() && state.never_issued(replica.generation)
}

fn is_valid(replica: &StoredReplica) -> bool {
    spec::object_name(&replica.object).is_ok() && spec::generation(replica.generation).is_ok()
}

/// Judges the findings of one node.
pub struct Judge<'a> {
    machine: &'a mut StateMachine,
    planners: &'a mut Planners,
    settings: &'a Settings,
    ages: &'a Ages,
    node: NodeIx,
    policy: UnknownReplicas,
    /// The highest generation that an object has taken from a replica.
    adopted_generation: u64,
    outcome: Outcome,
}

impl<'a> Judge<'a> {
    pub fn new(
        machine: &'a mut StateMachine,
        planners: &'a mut Planners,
        settings: &'a Settings,
        ages: &'a Ages,
        node: NodeIx,
        policy: UnknownReplicas,
    ) -> Self {
        Self { machine, planners, settings, ages, node, policy, adopted_generation: 0, outcome: Outcome::default() }
    }

    pub fn finish(self) -> Outcome {
        if self.adopted_generation > self.machine.record().adopted_generation {
            self.machine.edit_record(|record| record.adopted_generation = self.adopted_generation);
        }
        self.outcome
    }

    fn is_adopting(&self) -> bool {
        self.policy == UnknownReplicas::Adopt
    }

    /// Whether a replica may come from the history that the cluster has lost, and so outranks the records.
    fn is_adoptable(&self, generation: u64) -> bool {
        let is_from_before = self.machine.awaits_adoption() || generation <= self.machine.record().adopted_generation;
        self.is_adopting() && (is_from_before || self.machine.never_issued(generation))
    }

    /// The verdict on a replica that the cluster has no use for.
    fn leftover(&self) -> Verdict {
        if self.policy == UnknownReplicas::Unspecified { Verdict::Unknown } else { Verdict::Unwanted }
    }

    /// `copied` are the objects that the node has copied since it may have listed its disk.
    pub fn found(&mut self, replica: &StoredReplica, copied: &BTreeSet<ObjectId>) -> Verdict {
        if !is_valid(replica) {
            return Verdict::Unknown;
        }
        let Ok(pool) = self.machine.pool_named(&replica.pool) else {
            let was_deleted = self.machine.trail().has_departed(&format!("pool/{}", replica.pool));
            return if was_deleted && !self.is_adopting() { self.leftover() } else { Verdict::Unknown };
        };
        let Some(object) = pool.find(&replica.object) else {
            return self.found_without_object(pool.index(), replica);
        };
        let id = pool.id_of(object.slot);
        if copied.contains(&id) {
            return Verdict::Named;
        }
        let is_same_object = replica.generation == 0 || replica.generation >= object.generation;
        if replica.generation > object.generation {
            if !self.take_newer(id, replica) {
                return Verdict::Unknown;
            }
        } else if is_same_object {
            self.count_if_of_use(id, replica);
        } else {
            // It is what is left of an earlier object of that name.
            self.lose(id);
        }
        let is_named = self.machine.object(id).is_some_and(|(_, object)| object.placement.names(self.node));
        if is_named {
            return Verdict::Named;
        }
        if self.leftover() == Verdict::Unwanted && is_same_object {
            // As with any order to delete, this one is taken back if the object comes into danger.
            let order =
                DropPending { node: self.node.0, pool: id.pool, slot: id.slot, revision: self.machine.revision() };
            self.machine.emit(Kind::DropPending(order));
        }
        self.leftover()
    }

    pub fn missing(&mut self, replica: &StoredReplica, copied: &BTreeSet<ObjectId>) {
        let Ok(pool) = self.machine.pool_named(&replica.pool) else { return };
        // The name may have been released and assigned again since it was listed.
        let Some(object) = pool.find(&replica.object).filter(|object| object.generation == replica.generation) else {
            return;
        };
        let id = pool.id_of(object.slot);
        if !copied.contains(&id) {
            self.lose(id);
        }
    }

    fn found_without_object(&mut self, index: u32, replica: &StoredReplica) -> Verdict {
        let Some(pool) = self.machine.pool(index) else { return Verdict::Unknown };
        let name_hash = digest::name_hash(pool.name(), &replica.object);
        if !self.is_adoptable(replica.generation) || self.machine.history().has_released(name_hash, replica.generation)
        {
            return self.leftover();
        }
        if check_object_limit(self.machine, self.settings).is_err() {
            return Verdict::Unknown;
        }
        let holder = self.holder(position(pool, replica, None));
        let retired = pool.table().next_id();
        let copyset = self.copyset_for(index, &[self.node]).unwrap_or(retired);
        let edit = ObjectEdit { generation: replica.generation, ..ObjectEdit::at(copyset, [holder][..].into()) };
        add_existing(self.machine, index, &replica.object, 0, edit);
        self.adopted_generation = self.adopted_generation.max(replica.generation);
        self.outcome.recovered += 1;
        Verdict::Named
    }

    /// The node as a holder of what it has found. A shard of an unknown position cannot count.
    fn holder(&self, position: Option<u8>) -> Holder {
        match position {
            Some(position) => Holder { node: self.node, standing: Standing::InSync, position },
            None => Holder::unknown(self.node),
        }
    }

    /// The copyset that is nearest to some holders.
    fn copyset_for(&mut self, pool: u32, holders: &[NodeIx]) -> Option<CopysetId> {
        let wish = PlacementRequest { holders, ..PlacementRequest::default() };
        let chosen = self.planners.choose(self.machine, pool, wish, 0).ok().map(|(copyset, _)| copyset);
        chosen.or_else(|| nearest_copyset(self.machine, pool, holders))
    }

    /// Has an object take the generation of a replica that is newer than its own. False if there is no ground for that.
    fn take_newer(&mut self, id: ObjectId, replica: &StoredReplica) -> bool {
        let Some((pool, object)) = self.machine.object(id) else { return false };
        let held = object.placement.stored_holders().find(|holder| holder.node == self.node);
        // An import gives no generation, so an imported object takes that of the replicas which it was said to have.
        let is_imported =
            held.is_some_and(|held| object.generation == 0 || held.standing == Standing::Claimed(Claim::Record));
        if !is_imported && !self.is_adoptable(replica.generation) {
            return false;
        }
        let mut holder = self.holder(position(pool, replica, held));
        if held.is_some_and(|held| held.standing == Standing::Behind) {
            holder.standing = Standing::Behind;
        }
        let is_same_object = object.generation == 0 && !self.is_adopting();
        let mut edit = ObjectEdit { generation: replica.generation, ..object.into() };
        edit.provisional = false;
        // A copy that is under way may be of another generation, and so may what the others are known to have.
        edit.record = None;
        for other in &mut edit.holders {
            if !is_same_object && other.standing != Standing::Claimed(Claim::Record) {
                other.standing = Standing::Missing(Absence::Unknown);
                self.outcome.witnesses.insert(other.node);
            } else if other.standing == Standing::InSync {
                other.standing = self.machine.nodes().standing_of_claim(other.node, Claim::Record);
            }
        }
        edit.set_holder(holder);
        self.machine.put_object(id, edit);
        self.adopted_generation = self.adopted_generation.max(replica.generation);
        true
    }

    /// For a replica whose generation is the object's, or is not known.
    fn count_if_of_use(&mut self, id: ObjectId, replica: &StoredReplica) {
        let Some((pool, object)) = self.machine.object(id) else { return };
        let placement = object.placement;
        let is_adopted = self.is_adoptable(object.generation);
        // A write or a copy that is under way will be reported. One from the lost history may have ended long ago.
        let is_under_way = placement.provisional || placement.incoming().any(|node| node == self.node);
        let old = placement.holder(self.node);
        if is_under_way && !is_adopted {
            // The copy may fail because its sources lack the object, and this replica must outlast that.
            if !placement.provisional && old.is_none() && is_in_need(self.machine, pool, object) {
                self.machine.edit_object(id, |edit| edit.holders.push(Holder::unknown(self.node)));
            }
            return;
        }
        let is_sure = is_adopted || replica.generation != 0;
        let is_named = old.is_some();
        let counts = match old.map(|holder| holder.standing) {
            Some(Standing::Behind | Standing::Missing(Absence::Damaged)) => return,
            Some(Standing::InSync | Standing::Claimed(_) | Standing::Missing(Absence::NotFound)) => true,
            _ if is_sure => is_named || is_adopted || is_in_need(self.machine, pool, object),
            // Without a generation, this may be what is left of an earlier object of the same name. So it is
            // rebuilt if it can be.
            _ if !is_named && matches!(self.policy, UnknownReplicas::Unspecified | UnknownReplicas::Discard) => return,
            _ => pool.rules(self.machine.nodes()).is_lost(placement),
        };
        let mut edit = ObjectEdit::from(object);
        match position(pool, replica, old).filter(|_| counts) {
            Some(position) => {
                edit.withdraw(self.node);
                edit.set_holder(self.holder(Some(position)));
                edit.provisional = false;
            }
            None if !is_named && (counts || is_in_need(self.machine, pool, object)) => {
                edit.holders.push(Holder::unknown(self.node));
            }
            None => return,
        }
        if placement.provisional && !edit.provisional {
            // The lost history may have committed it. Only the backup says that the other nodes have it.
            for other in edit.holders.iter_mut().filter(|other| other.node != self.node && other.standing.is_stored()) {
                other.standing = self.machine.nodes().standing_of_claim(other.node, Claim::Record);
            }
        }
        let holders: Nodes = edit.placement().stored().collect();
        let is_whole = holders.len() == pool.rules(self.machine.nodes()).wanted(edit.copyset);
        if is_adopted && !is_named && is_whole && !same_nodes(&holders, pool.table().nodes(edit.copyset)) {
            // Its copyset was chosen when fewer of its holders were known.
            edit.copyset = self.copyset_for(id.pool, &holders).unwrap_or(edit.copyset);
        }
        self.machine.put_object(id, edit);
    }

    /// Stops counting the node's replica of an object, unless its first write may still be on its way.
    fn lose(&mut self, id: ObjectId) {
        let Some((pool, object)) = self.machine.object(id) else { return };
        let Some(node) = self.machine.nodes().get(self.node) else { return };
        let Some(&held) = object.placement.stored_holders().find(|holder| holder.node == self.node) else { return };
        if object.placement.provisional {
            return;
        }
        // Until its first inventory, a node was believed to have what was assigned to it.
        let is_unreported = match held.standing {
            Standing::InSync => node.record.inventoried_in == 0,
            other => other == Standing::Claimed(Claim::Assignment),
        };
        // The writers of a lost history have all finished or failed by now.
        let is_assigned_here =
            !self.is_adoptable(object.generation) || object.generation > self.machine.history().timeline();
        if is_unreported && is_assigned_here && self.ages.may_be_in_flight(object.generation) {
            let others = object.placement.stored_holders().filter(|holder| holder.node != self.node);
            let has_reached_others = others.clone().any(|other| self.machine.nodes().standing(other).is_known());
            let others: Nodes = others.map(|other| other.node).collect();
            let has_had_time = self.ages.of(object.generation) >= WRITE_SPREAD_MS;
            if held.standing == Standing::InSync || !has_reached_others || !has_had_time {
                self.outcome.has_doubts = true;
                if !has_reached_others {
                    self.outcome.witnesses.extend(others);
                }
                let claimed = Holder { standing: Standing::Claimed(Claim::Assignment), ..held };
                self.machine.edit_object(id, |edit| edit.set_holder(claimed));
                return;
            }
        }
        let entry = LogEntry::ReplicaLost {
            node: node.id().to_owned(),
            pool: pool.name().to_string(),
            object: object.name.to_owned(),
        };
        // A replica that was behind must not count if it turns up again.
        let absence = if held.standing == Standing::Behind { Absence::Damaged } else { Absence::NotFound };
        self.machine.edit_object(id, |edit| edit.set_holder(Holder { standing: Standing::Missing(absence), ..held }));
        self.machine.log(entry);
        self.outcome.lost += 1;
    }
}

/// Which shard a replica is: as the node says, or else as the records had it. A whole replica has position 0.
fn position(pool: &Pool, replica: &StoredReplica, recorded: Option<&Holder>) -> Option<u8> {
    if !pool.redundancy().has_positions() {
        return Some(0);
    }
    match replica.position {
        Some(position) => u8::try_from(position).ok().filter(|&at| usize::from(at) < pool.redundancy().width()),
        None => recorded
            .filter(|holder| holder.standing != Standing::Missing(Absence::Unknown))
            .map(|holder| holder.position),
    }
}

/// Whether an object lacks a replica, cannot be read, or is whole only by a record that may be out of date.
fn is_in_need(state: &State, pool: &Pool, object: ObjectView<'_>) -> bool {
    let rules = pool.rules(state.nodes());
    let reliable = rules.count_by(object.placement, Standing::counts_toward_quorum, |node| !node.is_gone());
    reliable < rules.wanted(object.placement.copyset) || !rules.is_readable(object.placement)
}
