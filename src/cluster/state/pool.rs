//! One pool: its policy, its layout and its objects, with the indexes that tie them together.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::BuildHasher,
    hint::black_box,
    num::NonZeroU64,
    sync::Arc,
};

use rustc_hash::FxBuildHasher;

use super::{
    affinity::AffinityGroups,
    budget::{Budget, Progress},
    cohorts::{CohortIx, Cohorts},
    copies::ObjectMove,
    health::Rules,
    holders::{Claim, Standing},
    members::Members,
    nodes::Directory,
    objects::{Index, Object, Slot},
    placement::PlacementState,
    places::{Claimant, Traffic, Transfer},
    records::{ObjectId, ObjectView, Records},
};
use crate::{
    balance,
    cluster::spec,
    layout::{CopysetId, NodeSets, Policy, Table, View},
    model::{Load, NodeIx, NodeMap, Redundancy, Roster, TOLERANCE, Topology, digest},
    proto::{MoveReason, PoolSpec},
    shared::Shared,
    sorted_set::SortedSet,
    stored::{ObjectAdded, PoolRecord},
};

/// Each large part is shared by itself, so that a write to one part after a copy of the state copies no other.
#[derive(Clone)]
pub struct Pool {
    index: u32,
    name: Arc<String>,
    pub(super) spec: Shared<PoolSpec>,
    pub(super) policy: Policy,
    pub(super) members: Shared<Members>,
    /// Each member's domain in the layout, in a pool with nested rules.
    pub(super) domains: Arc<NodeMap<u32>>,
    pub(super) table: Shared<Table>,
    load: Shared<Load>,
    records: Shared<Records>,
    pub(super) cohorts: Shared<Cohorts>,
    /// The objects whose move has failed at least once.
    failing: Shared<BTreeSet<Slot>>,
    /// The provisional objects, each with its generation, and so the oldest first.
    provisional: SortedSet<(u64, Slot)>,
    /// The objects that have a copy under way.
    copying: u64,
    pub(super) names: Shared<Index>,
    affinity_groups: Arc<AffinityGroups>,
    /// The replicas that it had before it was given more. Zero once every object has them.
    pub(super) widened_from: usize,
    /// The cohorts whose health may be out of date: those of a node, or with `None` all, from some index on.
    unjudged: BTreeMap<Option<NodeIx>, CohortIx>,
    /// So may that of these, whose copyset has been edited.
    on_edited_copysets: Vec<CohortIx>,
}

/// All that changes about an object.
pub struct ObjectState {
    pub placement: PlacementState,
    pub primary: u8,
    pub record: Option<ObjectMove>,
}

impl Pool {
    /// A pool with no layout and no objects.
    pub(super) fn new(index: u32, spec: PoolSpec, policy: Policy, members: Shared<Members>) -> Self {
        Self {
            index,
            name: Arc::new(spec.name.clone()),
            records: Shared::new(Records::new(spec::redundancy(&spec))),
            spec: Shared::new(spec),
            policy,
            members,
            domains: Arc::default(),
            table: Shared::default(),
            load: Shared::default(),
            cohorts: Shared::default(),
            failing: Shared::default(),
            provisional: SortedSet::default(),
            copying: 0,
            names: Shared::default(),
            affinity_groups: Arc::default(),
            widened_from: 0,
            unjudged: BTreeMap::new(),
            on_edited_copysets: Vec::new(),
        }
    }

    pub(super) fn set_spec(&mut self, spec: PoolSpec, policy: Policy, members: Shared<Members>) {
        self.members = members;
        self.records.redundancy = spec::redundancy(&spec);
        self.spec = Shared::new(spec);
        self.policy = policy;
        self.unjudged = [(None, 0)].into();
    }

    /// The failure domains that one object can be spread over.
    pub(super) fn usable_domains(&self) -> usize {
        self.roster().domain_count().min(self.policy.replicas)
    }

    /// Has the cohorts of some nodes judged again, or all if the pool has other [`Self::usable_domains`] than before.
    pub(super) fn note_changed_nodes(&mut self, changed: &[NodeIx], usable_domains_before: usize) {
        if self.usable_domains() == usable_domains_before {
            let with_cohorts = changed.iter().filter(|&&node| self.refers_to(node));
            let marks: Vec<_> = with_cohorts.map(|&node| (Some(node), 0)).collect();
            self.unjudged.extend(marks);
        } else {
            self.unjudged = [(None, 0)].into();
        }
    }

    /// Whether some object has the node as a holder, or as the target of a copy in any state.
    pub fn refers_to(&self, node: NodeIx) -> bool {
        self.cohorts.of_node(node).next().is_some()
    }

    /// Those objects.
    pub fn slots_referring_to(&self, node: NodeIx) -> impl Iterator<Item = Slot> {
        self.cohorts.of_node(node).flat_map(|cohort| self.cohorts.slots(cohort)).copied()
    }

    pub fn to_record(&self) -> PoolRecord {
        PoolRecord { index: self.index, spec: Some(self.spec().clone()), widened_from: self.widened_from as u32 }
    }

    pub(super) fn follow_copyset(&mut self, id: CopysetId) {
        self.on_edited_copysets.extend(self.cohorts.of_copyset(id));
    }

    pub fn redundancy(&self) -> Redundancy {
        self.records.redundancy
    }

    pub fn topology(&self) -> &Topology {
        &self.members.topology
    }

    pub fn has_stored_domains(&self) -> bool {
        spec::has_nested_rules(&self.spec)
    }

    pub fn stored_domains(&self) -> &NodeMap<u32> {
        &self.domains
    }

    /// The same for pools that have the same members, domains and replicas.
    pub fn class(&self) -> u64 {
        let PoolSpec { replicas, failure_domain, at_most, node_selector, strict_domains, .. } = self.spec();
        // Stored domains depend on a pool's history.
        let own = self.has_stored_domains().then_some(self.index);
        FxBuildHasher.hash_one((replicas, failure_domain, at_most, node_selector, strict_domains, own))
    }

    pub fn load(&self) -> &Load {
        &self.load
    }

    pub fn tolerance(&self) -> f64 {
        if self.spec.tolerance > 0.0 { self.spec.tolerance } else { TOLERANCE }
    }

    /// Whether it has been given more replicas, and some object may still lack them.
    pub fn is_widening(&self) -> bool {
        self.widened_from > 0
    }

    /// How many node sets may hold data beyond the layout's copysets.
    pub fn slack(&self) -> usize {
        match (self.policy.node_sets(), self.spec.slack) {
            (NodeSets::Pattern, None) => balance::default_slack(self.view(), self.policy.replicas),
            (NodeSets::Pattern, Some(slack)) => slack as usize,
            _ => 0,
        }
    }

    /// What each holder stores. Zero in a pool without sizes.
    pub fn size_or_mean(&self, object: ObjectView<'_>) -> f64 {
        object.stored_size().map(|size| size as f64).or(self.load.total().mean_size()).unwrap_or(0.0)
    }

    pub fn index(&self) -> u32 {
        self.index
    }

    pub fn name(&self) -> &Arc<String> {
        &self.name
    }

    pub fn spec(&self) -> &PoolSpec {
        &self.spec
    }

    pub fn policy(&self) -> Policy {
        self.policy
    }

    pub fn roster(&self) -> &Roster {
        &self.members.roster
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn records(&self) -> &Records {
        &self.records
    }

    pub fn cohorts(&self) -> &Cohorts {
        &self.cohorts
    }

    pub fn view(&self) -> View<'_> {
        View { roster: self.roster(), table: &self.table }
    }

    pub fn rules<'a>(&'a self, nodes: &'a Directory) -> Rules<'a> {
        Rules {
            pool: self.index,
            spec: &self.spec,
            policy: self.policy,
            widened_from: self.widened_from,
            redundancy: self.records.redundancy,
            roster: self.roster(),
            topology: self.topology(),
            table: &self.table,
            nodes,
        }
    }

    pub fn id_of(&self, slot: Slot) -> ObjectId {
        ObjectId { pool: self.index, slot }
    }

    pub fn find(&self, name: &str) -> Option<ObjectView<'_>> {
        self.records.get(self.names.find(&self.records.slab, name)?)
    }

    /// See [`Index::enter_all`].
    pub(super) fn enter_names(&mut self) -> bool {
        self.names.enter_all(&self.records.slab, self.table.objects() as usize)
    }

    pub fn free_slot(&self) -> Slot {
        self.names.free_slot(&self.records.slab)
    }

    /// How many objects have a copy under way.
    pub fn moves_under_way(&self) -> u64 {
        self.copying
    }

    /// The objects whose move has failed at least once.
    pub fn failing(&self) -> impl Iterator<Item = ObjectView<'_>> {
        self.failing.iter().filter_map(|&slot| self.records.get(slot))
    }

    /// The generation and slot of each provisional object, the oldest first.
    pub fn provisional(&self) -> impl Iterator<Item = (u64, Slot)> {
        self.provisional.iter()
    }

    /// Where the objects with this affinity hash are.
    pub fn affinity_group(&self, affinity: u32) -> &[(CopysetId, u32)] {
        self.affinity_groups.get(affinity)
    }

    pub fn has_affinity_groups(&self) -> bool {
        !self.affinity_groups.is_empty()
    }

    pub fn placement(&self, cohort: CohortIx) -> Option<&PlacementState> {
        self.records.placements.get(cohort)
    }

    /// Some cohorts, each as its placement state and its objects.
    pub fn groups(&self, cohorts: impl Iterator<Item = CohortIx>) -> impl Iterator<Item = (&PlacementState, &[Slot])> {
        cohorts.filter_map(|cohort| Some((self.placement(cohort)?, self.cohorts.slots(cohort))))
    }

    /// The cohorts whose placement names the node.
    pub fn cohorts_naming(&self, node: NodeIx) -> impl Iterator<Item = CohortIx> {
        let names = move |cohort: &CohortIx| self.placement(*cohort).is_some_and(|placement| placement.names(node));
        self.cohorts.of_node(node).filter(names)
    }

    /// The cohorts whose placement names any of these nodes, each once. The nodes are in order.
    pub fn groups_naming(&self, sorted: &[NodeIx]) -> impl Iterator<Item = (&PlacementState, &[Slot])> {
        sorted.iter().enumerate().flat_map(move |(nth, &node)| {
            let came_earlier = move |other: &NodeIx| sorted[..nth].binary_search(other).is_ok();
            let is_new = move |placement: &PlacementState| nth == 0 || !placement.named().iter().any(came_earlier);
            self.groups(self.cohorts_naming(node)).filter(move |(placement, _)| is_new(placement))
        })
    }

    /// Judges cohorts again after their nodes or their copyset changed.
    fn rejudge(&mut self, cohorts: Vec<CohortIx>, nodes: &Directory, budget: &mut Budget) {
        budget.spend(cohorts.len() * self.unit_cost());
        for cohort in cohorts {
            if let Some(placement) = self.records.placements.get(cohort) {
                let health = self.rules(nodes).health(placement);
                self.cohorts.set_health(cohort, placement, health);
            }
        }
    }

    /// Whether every cohort's health, and so every total, is up to date.
    pub fn is_judged(&self) -> bool {
        self.unjudged.is_empty() && self.on_edited_copysets.is_empty()
    }

    /// What work on one cohort or object takes off a budget. It takes longer the more replicas there are.
    pub fn unit_cost(&self) -> usize {
        self.policy.replicas.div_ceil(4).max(1)
    }

    /// Judges the cohorts that a change of nodes, policy or layout concerns, and takes their cost off the budget.
    pub(super) fn judge(&mut self, nodes: &Directory, budget: &mut Budget) -> Progress {
        let left_over = self.on_edited_copysets.len().saturating_sub(budget.allows(self.unit_cost()));
        let cohorts = self.on_edited_copysets.split_off(left_over);
        self.rejudge(cohorts, nodes, budget);
        while !budget.is_spent()
            && let Some((node, first)) = self.unjudged.pop_first()
        {
            let most = budget.allows(self.unit_cost());
            let cohorts: Vec<_> = match node {
                Some(node) => self.cohorts.of_node_from(node, first).take(most).collect(),
                None => self.records.placements_from(first).map(|(cohort, _)| cohort).take(most).collect(),
            };
            self.unjudged.extend(cohorts.last().filter(|_| cohorts.len() == most).map(|last| (node, last + 1)));
            self.rejudge(cohorts, nodes, budget);
        }
        Progress::done_if(self.is_judged())
    }

    /// Reads what adding objects to these copysets will write to. In these short loops the processor fetches many
    /// lines of memory at once, where each addition would wait for a dozen in turn.
    pub(super) fn prefetch(&self, copysets: &[CopysetId], nodes: &Directory) {
        let cohorts: Vec<_> = copysets.iter().filter_map(|&id| self.cohorts.first_of(id)).collect();
        let members: Vec<_> = copysets.iter().map(|&id| self.table.nodes(id)).collect();
        let lists: Vec<_> = cohorts.iter().map(|&cohort| self.cohorts.slots(cohort)).collect();
        for &cohort in &cohorts {
            black_box(self.placement(cohort).map(|placement| placement.copyset));
        }
        for slots in &lists {
            black_box(slots.last().copied());
        }
        for &node in members.into_iter().flatten() {
            black_box(self.load.of(node).replicas ^ nodes.load.of(node).replicas ^ nodes.tally(node).replicas);
        }
    }

    /// The slot is free and the name is new.
    pub(super) fn add_object(&mut self, added: &ObjectAdded, state: ObjectState, nodes: &mut Directory) {
        self.names.insert(&mut self.records.slab, added.slot, &added.name, Object::new(added.affinity));
        if let Some(size) = NonZeroU64::new(added.size_bytes) {
            self.records.sizes.insert(added.slot, size);
        }
        self.attach(added.slot, added.generation, state, nodes);
    }

    pub(super) fn remove_object(&mut self, slot: Slot, nodes: &mut Directory) {
        if let Some(copyset) = self.detach(slot, nodes) {
            self.table.remove_object(copyset);
        }
        self.records.sizes.remove(slot);
        self.names.remove(&mut self.records.slab, slot);
    }

    pub(super) fn resize_object(&mut self, slot: Slot, size: NonZeroU64, nodes: &mut Directory) {
        let Some(object) = self.records.get(slot) else { return };
        let (counted, old) = (object.placement.counted(), object.stored_size());
        let new = self.redundancy().stored_size(size.get());
        self.records.sizes.insert(slot, size);
        for load in [&mut *self.load, &mut *nodes.load] {
            for &node in &counted {
                load.count(node, old, -1);
                load.count(node, Some(new), 1);
            }
        }
    }

    pub(super) fn change_object(&mut self, slot: Slot, generation: u64, state: ObjectState, nodes: &mut Directory) {
        let old = self.detach(slot, nodes);
        // In before out, or a retired copyset would be forgotten in between.
        self.attach(slot, generation, state, nodes);
        if let Some(copyset) = old {
            self.table.remove_object(copyset);
        }
    }

    /// Gives a placement state to an object that has none.
    fn attach(&mut self, slot: Slot, generation: u64, state: ObjectState, nodes: &mut Directory) {
        let ObjectState { placement, primary, record } = state;
        self.table.add_object(placement.copyset);
        let cohort = self.cohorts.find(&self.records.placements, &placement).unwrap_or_else(|| {
            let health = self.rules(nodes).health(&placement);
            self.cohorts.open(&mut self.records.placements, &placement, health)
        });
        let position = self.cohorts.join(cohort, slot);
        let Some(object) = self.records.slab.get_mut(slot) else { return };
        (object.cohort, object.position, object.primary) = (cohort, position, primary);
        object.set_generation(generation);
        let object = *object;
        if placement.provisional {
            self.provisional.insert((generation, slot));
        }
        if let Some(record) = record {
            self.failing.extend((record.failures > 0).then_some(slot));
            self.records.moves.insert(slot, Arc::new(record));
        }
        self.count(slot, object, &placement, 1, nodes);
    }

    /// Takes an object from its cohort, and returns the copyset that still counts it.
    fn detach(&mut self, slot: Slot, nodes: &mut Directory) -> Option<CopysetId> {
        let object = *self.records.slab.get(slot)?.1;
        let placement = self.placement(object.cohort)?.clone();
        let moved = self.cohorts.leave(&mut self.records.placements, object.cohort, object.position);
        if let Some(moved) = moved.and_then(|moved| self.records.slab.get_mut(moved)) {
            moved.position = object.position;
        }
        self.count(slot, object, &placement, -1, nodes);
        if placement.provisional {
            self.provisional.remove((object.generation(), slot));
        }
        if placement.moving.is_some() {
            self.records.moves.remove(slot);
            self.failing.remove(&slot);
        }
        Some(placement.copyset)
    }

    /// Counts an object into every sum, or with a negative sign out of them.
    fn count(&mut self, slot: Slot, object: Object, placement: &PlacementState, sign: i64, nodes: &mut Directory) {
        let add = |total: &mut u64| *total = total.wrapping_add_signed(sign);
        if !placement.provisional {
            self.count_replicas(slot, placement, sign, nodes);
        }
        if placement.is_copying() {
            add(&mut self.copying);
            placement.incoming().for_each(|node| add(&mut nodes.tallies[node].incoming));
            self.count_transfers(slot, sign, nodes);
        }
        let counted = placement.counted();
        let size = self.records.sizes.get(slot).map(|size| self.redundancy().stored_size(size.get()));
        let primary = placement.stored().nth(object.primary.into());
        for load in [&mut *self.load, &mut *nodes.load] {
            counted.iter().for_each(|&node| load.count(node, size, sign));
            if let Some(node) = primary {
                load.count_primary(node, sign);
            }
        }
        if object.affinity != 0 {
            Arc::make_mut(&mut self.affinity_groups).count(object.affinity, placement.copyset, sign);
        }
    }

    /// Gives an object's copies their places on the nodes, or with a negative sign frees those.
    fn count_transfers(&self, slot: Slot, sign: i64, nodes: &mut Directory) {
        let Some(record) = self.records.moves.get(slot) else { return };
        let claimant = Claimant { is_repair: record.reason == MoveReason::Repair, pool: self.index };
        let count = if sign > 0 { Traffic::enter } else { Traffic::leave };
        for copy in record.copies.iter().filter(|copy| copy.stage.is_issued()) {
            let transfer = Transfer { move_id: record.id, object: self.id_of(slot), target: copy.node };
            count(&mut nodes.incoming, copy.node, claimant, transfer);
            // Such a try is likely to hang, for up to a thousand timeouts, and would keep all others from its source.
            let is_doubtful =
                copy.stage.is_trial() || (copy.failures > 0 && record.timeouts > 0) || record.timeouts > 1;
            if !is_doubtful {
                for &source in &copy.sources {
                    count(&mut nodes.outgoing, source, claimant, transfer);
                }
            }
        }
    }

    /// Counts an object into the tallies of its holders, or with a negative sign out of them.
    fn count_replicas(&self, slot: Slot, placement: &PlacementState, sign: i64, nodes: &mut Directory) {
        let Some((name, object)) = self.records.slab.get(slot) else { return };
        let add = |total: &mut u64, amount: u64| *total = total.wrapping_add(amount.wrapping_mul(sign as u64));
        let name_hash = digest::name_hash(&self.name, name);
        for holder in placement.stored_holders() {
            let tally = &mut nodes.tallies[holder.node];
            add(&mut tally.replicas, 1);
            add(&mut tally.digest_of_names, name_hash);
            add(&mut tally.digest_of_generations, digest::term(name_hash, object.generation(), holder.position.into()));
            match holder.standing {
                Standing::Claimed(Claim::Assignment) => add(&mut tally.assigned, 1),
                Standing::Claimed(Claim::Record) => add(&mut tally.recorded, 1),
                _ => {}
            }
        }
        for node in placement.missing() {
            add(&mut nodes.tallies[node].missing, 1);
        }
    }
}
