//! Takes a pool's stored table to that of its new plan, a slice at a time.
//!
//! The planner works on the new table from the start. A copyset that it gives to an object is stored at once, ahead
//! of its turn, so no assignment has to wait and none lands on the old layout.

use itertools::Itertools;

use crate::{
    cluster::state::{Budget, Progress},
    layout::{Choice, CopysetId, Edit, Policy, Table},
};

/// Finding that so many entries are stored as planned takes one unit of a budget.
const LOOKS_PER_UNIT: usize = 8;

#[derive(Clone)]
pub struct Transition {
    planned: Table,
    policy: Policy,
    /// The entries before this one are stored as planned.
    next: Entry,
}

/// What a table stores, in the order in which a transition goes through it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Entry {
    Copyset(CopysetId),
    PlannerState(u32),
}

fn entries_from(table: &Table, first: Entry) -> impl Iterator<Item = Entry> {
    let (first_id, first_key) = match first {
        Entry::Copyset(id) => (Some(id), 0),
        Entry::PlannerState(key) => (None, key),
    };
    let copysets = first_id.into_iter().flat_map(|id| table.ids_from(id)).map(Entry::Copyset);
    copysets.chain(table.planner_states_from(first_key).map(|(key, _)| Entry::PlannerState(key)))
}

impl Transition {
    pub fn new(stored: &Table, mut planned: Table, policy: Policy) -> Self {
        // Copysets that were made during the planning will be retired, and their ids are not free.
        stored.ids_from(planned.next_id()).for_each(|id| planned.add_object(id));
        Self { planned, policy, next: Entry::Copyset(CopysetId(0)) }
    }

    pub fn planned(&self) -> &Table {
        &self.planned
    }

    /// The next edits.
    pub fn advance(&mut self, stored: &Table, budget: &mut Budget) -> (Vec<Edit>, Progress) {
        let mut edits = Vec::new();
        let entries = entries_from(stored, self.next).merge(entries_from(&self.planned, self.next)).dedup();
        for (looks, entry) in (1..).zip(entries) {
            if budget.is_spent() {
                self.next = entry;
                return (edits, Progress::Unfinished);
            }
            if let Some(edit) = self.edit_for(stored, entry) {
                edits.push(edit);
                budget.spend(Budget::COPYSET);
            } else if looks % LOOKS_PER_UNIT == 0 {
                budget.spend(1);
            }
        }
        (edits, Progress::Done)
    }

    /// Takes in the planner's choice for an object, and gives the edits that the stored table needs for it.
    pub fn assign(&mut self, stored: &Table, choice: &Choice) -> Vec<Edit> {
        choice.edits.iter().for_each(|edit| self.planned.apply(edit));
        self.planned.add_object(choice.copyset);
        let edited = choice.edits.iter().map(|edit| match *edit {
            Edit::Set { id, .. } => Entry::Copyset(id),
            Edit::PlannerState { key, .. } => Entry::PlannerState(key),
        });
        let entries = edited.chain([Entry::Copyset(choice.copyset)]).sorted().dedup();
        entries.filter_map(|entry| self.edit_for(stored, entry)).collect()
    }

    fn edit_for(&self, stored: &Table, entry: Entry) -> Option<Edit> {
        match entry {
            Entry::Copyset(id) => self.copyset_edit(stored, id),
            Entry::PlannerState(key) => {
                let values = self.planned.planner_state(key);
                (stored.planner_state(key) != values).then(|| Edit::PlannerState { key, values: values.to_vec() })
            }
        }
    }

    /// A copyset that was made for objects with fewer replicas loses that mark under a policy without such objects, or
    /// those that join it would inherit it.
    fn copyset_edit(&self, stored: &Table, id: CopysetId) -> Option<Edit> {
        let Some(new) = self.planned.get(id).filter(|copyset| copyset.is_open()) else {
            return (!stored.nodes(id).is_empty()).then(|| Edit::retire(id));
        };
        let replicas = if self.policy.allows_fewer_replicas() { new.replicas } else { 0 };
        let is_stored = stored.get(id).is_some_and(|old| old.nodes == new.nodes && old.replicas == replicas);
        (!is_stored).then(|| Edit::Set { id, nodes: new.nodes.clone(), replicas })
    }
}
