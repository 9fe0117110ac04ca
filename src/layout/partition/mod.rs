//! The partition strategy (PTN): disjoint copysets, as far as the nodes divide evenly.
//!
//! Where they do not, the fewest nodes share a few more copysets, so that load
//! is still even. Objects that ask for fewer replicas get parts of the same copysets.

mod cover;
mod demand;
mod groups;
mod seats;
mod writer;

use self::seats::Seats;
use super::assign::{Balanced, replicas_wanted};
use super::{
    BadPlannerState, Change, Choice, Edit, Group, PlacementRequest, Planner, Policy, Refusal, Rng, TuningGoal, View,
};

pub fn plan(policy: Policy, view: View<'_>, rng: &mut Rng) -> (Box<dyn Planner>, Vec<Edit>) {
    let (planner, edits) = Balanced::plan(policy, view, rng);
    (Box::new(Partition(planner)), edits)
}

pub fn restore(policy: Policy, view: View<'_>) -> Result<Box<dyn Planner>, BadPlannerState> {
    Ok(Box::new(Partition(Balanced::restore(policy, view)?)))
}

/// Makes the copysets for a number of replicas when the first object asks for it.
#[derive(Clone)]
struct Partition(Balanced<Seats>);

impl Planner for Partition {
    fn fork(&self) -> Box<dyn Planner> {
        Box::new(self.clone())
    }

    fn reseat(&mut self, view: View<'_>, change: &Change, rng: &mut Rng) -> Vec<Edit> {
        self.0.reseat(view, change, rng)
    }

    fn reseat_micros(&self, view: View<'_>, changed: usize) -> usize {
        self.0.reseat_micros(view, changed)
    }

    fn place(&mut self, view: View<'_>, request: &PlacementRequest<'_>, rng: &mut Rng) -> Result<Choice, Refusal> {
        let seats = &self.0.seating;
        let edits = seats.offer(view, replicas_wanted(request.replicas, seats.replicas));
        if edits.is_empty() {
            return self.0.place(view, request, rng);
        }
        // This happens once for each number of replicas. A copy of the planner chooses, because after a refusal the
        // edits are not applied, and the planner must not have cached anything from them.
        let mut table = view.table.clone();
        for edit in &edits {
            table.apply(edit);
        }
        Ok(Choice { edits, ..self.0.clone().place(View { table: &table, ..view }, request, rng)? })
    }

    fn tune(&mut self, view: View<'_>, goal: &TuningGoal<'_>, rng: &mut Rng) -> Option<Vec<Edit>> {
        self.0.tune(view, goal, rng)
    }

    fn groups(&self, first: u32, limit: usize) -> Vec<Group> {
        self.0.groups(first, limit)
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;
    use crate::balance::model::{Model, member};
    use crate::balance::tests::{assert_even, assert_sound, pool};
    use crate::layout::{NodeIx, Strategy};

    fn is_disjoint(pool: &Model) -> bool {
        pool.roster.iter().all(|(node, _)| pool.table.copysets_of(node).len() == 1)
    }

    #[test]
    fn nodes_that_divide_evenly_form_disjoint_copysets_however_they_came() {
        for zones in [3, 6, 1_000] {
            let mut pool = pool(Strategy::Partition, &[], 0);
            for node in 0..90 {
                pool.change([(NodeIx(node), Some(member(node % zones, 1.0)))]);
                assert_eq!(pool.fill(30).is_ok(), node >= 2);
                assert!(pool.settle());
                assert!(node % 3 != 2 || is_disjoint(&pool), "{zones} zones, {node}");
            }
            for node in 0..60 {
                pool.change([(NodeIx(node * 7 % 90), None)]);
                assert!(pool.settle());
                assert!(node % 3 != 2 || is_disjoint(&pool), "{zones} zones, less {node}");
            }
            let groups = pool.planner.groups(0, 100);
            assert!(groups.len() == 10 && groups.iter().all(|group| group.complete && group.seats.len() == 3));
        }
    }

    #[test]
    fn other_nodes_are_loaded_evenly_with_few_more_copysets() {
        let shapes: [(&[usize], usize); 5] =
            [(&[1; 4], 4), (&[1; 31], 13), (&[1, 1, 5], 5), (&[7, 5, 5], 11), (&[101, 100, 100], 125)];
        for (zones, most) in shapes {
            let pool = pool(Strategy::Partition, zones, 20_000);
            assert_even(&pool);
            assert!(pool.table.open_count() <= most, "{zones:?}: {}", pool.table.open_count());
        }
    }

    #[test]
    fn objects_get_the_replicas_that_they_ask_for_and_keep_them() {
        let mut pool = pool(Strategy::Partition, &[4, 4, 4], 0);
        for replicas in (1..=3).cycle().take(3_000) {
            let choice = pool.place(&PlacementRequest { replicas, ..PlacementRequest::default() }).unwrap();
            assert_eq!(pool.table.nodes(choice.copyset).len(), usize::from(replicas));
        }
        assert_even(&pool);
        pool.change((20..26).map(|node| (NodeIx(node), Some(member(node % 3, 1.0)))).chain([(NodeIx(0), None)]));
        assert!(pool.settle());
        assert_sound(&pool);
        assert_even(&pool);
        let sizes =
            pool.table.open().map(|(_, copyset)| (copyset.nodes.len(), copyset.objects)).into_grouping_map().sum();
        assert_eq!([sizes[&1], sizes[&2], sizes[&3]], [1_000; 3]);
    }

    #[test]
    fn affinity_peers_with_more_replicas_include_the_nodes_of_affinity_peers_with_fewer() {
        let mut pool = pool(Strategy::Partition, &[9, 9, 9], 2_000);
        let first = pool.place(&PlacementRequest { replicas: 1, ..PlacementRequest::default() }).unwrap();
        for replicas in [2, 3] {
            let choice = pool
                .place(&PlacementRequest {
                    replicas,
                    affinity_peers: &[(first.copyset, 1)],
                    ..PlacementRequest::default()
                })
                .unwrap();
            assert!(pool.table.nodes(choice.copyset).contains(&pool.table.nodes(first.copyset)[0]));
        }
    }

    #[test]
    fn a_damaged_planner_state_is_refused() {
        let mut pool = pool(Strategy::Partition, &[1, 1, 1], 1);
        pool.apply(&[Edit::PlannerState { key: 0, values: vec![1] }]);
        assert_eq!(pool.policy.restore(pool.view()).err().map(|bad| bad.key), Some(0));
    }
}
