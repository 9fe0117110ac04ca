//! Whether each node's objects are spread over enough sources for a quick repair.

use itertools::Itertools;

use super::pool::{Pool, Spec, policy};
use crate::layout::assign::Balanced;
use crate::layout::elastic::Elastic;
use crate::layout::{NodeIx, PlacementRequest, Planner, View};
use crate::model::Shares;

/// About a hundred replicas for each node, which ten sources send in ten rounds at best.
const OBJECTS_PER_NODE: usize = 33;

/// Nodes of equal weight that go to the zones in turn. With no zones, each is a domain of its own.
fn nodes_in_turn(nodes: u32, zones: u32) -> Vec<Spec> {
    (0..nodes).map(|node| (node.checked_rem(zones), 1.0)).collect()
}

fn fill(pool: &mut Pool) {
    let mut planner = Balanced::<Elastic>::restore(pool.policy, pool.view()).unwrap();
    for _ in 0..OBJECTS_PER_NODE * pool.roster.len() {
        let view = View { roster: &pool.roster, table: &pool.table };
        let choice = planner.place(view, &PlacementRequest::default(), &mut pool.rng).unwrap();
        pool.table.add_object(choice.copyset);
    }
}

/// The fewest rounds in which a node's objects can be read, if each peer sends one in a round. Any set of its copysets
/// can only be read from their own members, so the set with the most objects for each member decides.
fn least_rounds(pool: &Pool, node: NodeIx) -> usize {
    let copysets = pool.table.copysets_of(node).iter().filter_map(|&id| pool.table.get(id));
    let mut rounds = 0;
    for some in copysets.powerset().skip(1) {
        let objects: usize = some.iter().map(|copyset| copyset.objects as usize).sum();
        let members = some.iter().flat_map(|copyset| &copyset.nodes).unique().count();
        rounds = rounds.max(objects.div_ceil(members - 1));
    }
    rounds
}

fn assert_quick_and_even(pool: &Pool) {
    let shares = Shares::new(&pool.roster, pool.policy.replicas);
    let context = format!("{} nodes in {} domains", pool.roster.len(), pool.roster.domain_count());
    for (node, member) in pool.roster.iter() {
        let rounds = least_rounds(pool, node);
        assert!(rounds <= 12, "{context}: {node:?} needs {rounds} rounds");
        let load = pool.table.load(node) as f64 / (shares.of(member) * pool.table.objects() as f64);
        assert!((0.95..=1.05).contains(&load), "{context}: {node:?} has {load} of its share");
    }
}

#[test]
fn every_node_can_be_read_in_twelve_rounds_however_full_the_incomplete_group_is() {
    let one_group_more = (106..=126).map(|nodes| (nodes, 3));
    let others = [(60, 3), (100, 3), (301, 3), (500, 3), (999, 3), (1001, 3), (500, 0), (100, 4), (301, 5)];
    for (nodes, zones) in one_group_more.chain(others) {
        let mut pool = Pool::new(policy(3, 10), &nodes_in_turn(nodes, zones), 1);
        fill(&mut pool);
        assert_quick_and_even(&pool);
    }
}

#[test]
fn every_node_of_a_pool_that_grew_one_by_one_can_be_read_in_twelve_rounds() {
    let mut pool = Pool::new(policy(3, 10), &[], 1);
    for spec in nodes_in_turn(231, 3) {
        pool.join(&[spec]);
        if pool.roster.len() > 210 {
            let mut filled = pool.clone();
            fill(&mut filled);
            assert_quick_and_even(&filled);
        }
    }
}
