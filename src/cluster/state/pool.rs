//! One pool: its policy, its layout and its objects, with the indexes that tie them together.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    affinity::AffinityGroups,
    cohorts::{CohortIx, Cohorts},
    health::Rules,
    nodes::Directory,
    objects::{Index, Object, Slot},
    placement::PlacementState,
    records::{ObjectId, ObjectView, Records},
};
use crate::{
    layout::{CopysetId, NodeIx, Policy, Roster, Table, View},
    proto::PoolSpec,
    stored::MoveRecord,
};

pub struct Pool {
    index: u32,
    name: Arc<String>,
    pub(super) spec: PoolSpec,
    pub(super) policy: Policy,
    pub(super) roster: Roster,
    pub(super) table: Table,
    records: Records,
    pub(super) cohorts: Cohorts,
    /// The objects whose move has failed at least once.
    failing: BTreeSet<Slot>,
    /// The objects that have a copy under way.
    copying: u64,
    names: Index,
    affinity_groups: AffinityGroups,
}

/// All that changes about an object.
pub struct ObjectState {
    pub placement: PlacementState,
    pub primary: u8,
    pub record: Option<MoveRecord>,
}

/// The members of a pool with this spec.
pub fn roster_for(spec: &PoolSpec, nodes: &Directory) -> Roster {
    let mut roster = Roster::default();
    for node in nodes.iter() {
        roster.set(node.index(), node.member_of(spec));
    }
    roster
}

impl Pool {
    /// A pool with no layout and no objects.
    pub fn new(index: u32, spec: PoolSpec, policy: Policy, nodes: &Directory) -> Self {
        Self {
            index,
            name: Arc::new(spec.name.clone()),
            roster: roster_for(&spec, nodes),
            spec,
            policy,
            table: Table::default(),
            records: Records::default(),
            cohorts: Cohorts::default(),
            failing: BTreeSet::new(),
            copying: 0,
            names: Index::default(),
            affinity_groups: AffinityGroups::default(),
        }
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
        &self.roster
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
        View { roster: &self.roster, table: &self.table }
    }

    pub fn rules<'a>(&'a self, nodes: &'a Directory) -> Rules<'a> {
        Rules { spec: &self.spec, policy: self.policy, roster: &self.roster, table: &self.table, nodes }
    }

    pub fn id_of(&self, slot: Slot) -> ObjectId {
        ObjectId { pool: self.index, slot }
    }

    pub fn find(&self, name: &str) -> Option<ObjectView<'_>> {
        self.records.get(self.names.find(&self.records.slab, name)?)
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

    /// Where the objects with this affinity hash are.
    pub fn affinity_group(&self, affinity: u32) -> &[(CopysetId, u32)] {
        self.affinity_groups.get(affinity)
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

    /// The cohorts whose placement names any of these nodes, each once.
    pub fn groups_naming(
        &self,
        nodes: impl IntoIterator<Item = NodeIx>,
    ) -> impl Iterator<Item = (&PlacementState, &[Slot])> {
        let cohorts: BTreeSet<_> = nodes.into_iter().flat_map(|node| self.cohorts_naming(node)).collect();
        self.groups(cohorts.into_iter())
    }

    /// Judges cohorts again after their nodes or their copyset changed.
    pub(super) fn rejudge(&mut self, cohorts: Vec<CohortIx>, nodes: &Directory) {
        for cohort in cohorts {
            if let Some(health) = self.placement(cohort).map(|placement| self.rules(nodes).health(placement)) {
                self.cohorts.set_health(cohort, health);
            }
        }
    }

    pub(super) fn rejudge_all(&mut self, nodes: &Directory) {
        self.rejudge(self.records.placements().map(|(cohort, _)| cohort).collect(), nodes);
    }

    /// The slot is free and the name is new.
    pub(super) fn add_object(
        &mut self,
        slot: Slot,
        name: &str,
        affinity: u32,
        state: ObjectState,
        nodes: &mut Directory,
    ) {
        self.names.insert(&mut self.records.slab, slot, name, Object::new(affinity));
        self.attach(slot, state, nodes);
    }

    pub(super) fn remove_object(&mut self, slot: Slot, nodes: &mut Directory) {
        if let Some(copyset) = self.detach(slot, nodes) {
            self.table.remove_object(copyset);
        }
        self.names.remove(&mut self.records.slab, slot);
    }

    pub(super) fn change_object(&mut self, slot: Slot, state: ObjectState, nodes: &mut Directory) {
        let old = self.detach(slot, nodes);
        // In before out, or a retired copyset would be forgotten in between.
        self.attach(slot, state, nodes);
        if let Some(copyset) = old {
            self.table.remove_object(copyset);
        }
    }

    /// Gives a placement state to an object that has none.
    fn attach(&mut self, slot: Slot, ObjectState { placement, primary, record }: ObjectState, nodes: &mut Directory) {
        self.table.add_object(placement.copyset);
        let rules = Rules { spec: &self.spec, policy: self.policy, roster: &self.roster, table: &self.table, nodes };
        let judge = || rules.health(&placement);
        let (cohort, position) = self.cohorts.join(&mut self.records.placements, &placement, slot, judge);
        let Some(object) = self.records.slab.get_mut(slot) else { return };
        (object.cohort, object.position, object.primary) = (cohort, position, primary);
        let affinity = object.affinity;
        self.count(&placement, affinity, 1, nodes);
        if let Some(record) = record {
            self.failing.extend((record.failures > 0).then_some(slot));
            self.records.moves.insert(slot, Arc::new(record));
        }
    }

    /// Takes an object from its cohort, and returns the copyset that still counts it.
    fn detach(&mut self, slot: Slot, nodes: &mut Directory) -> Option<CopysetId> {
        let object = *self.records.slab.get(slot)?.1;
        let placement = self.placement(object.cohort)?.clone();
        let moved = self.cohorts.leave(&mut self.records.placements, object.cohort, object.position);
        if let Some(moved) = moved.and_then(|moved| self.records.slab.get_mut(moved)) {
            moved.position = object.position;
        }
        self.count(&placement, object.affinity, -1, nodes);
        if placement.copies.is_some() {
            self.records.moves.remove(slot);
            self.failing.remove(&slot);
        }
        Some(placement.copyset)
    }

    fn count(&mut self, placement: &PlacementState, affinity: u32, sign: i64, nodes: &mut Directory) {
        let add = |total: &mut u64| *total = total.wrapping_add_signed(sign);
        placement.confirmed().for_each(|node| add(&mut nodes.tallies[node].replicas));
        placement.unconfirmed().for_each(|node| add(&mut nodes.tallies[node].unconfirmed));
        placement.incoming().for_each(|node| add(&mut nodes.tallies[node].incoming));
        if placement.is_copying() {
            add(&mut self.copying);
        }
        self.affinity_groups.count(affinity, placement.copyset, sign);
    }
}
