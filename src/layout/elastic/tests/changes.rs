//! Each kind of change, on a pool small enough to follow.

use itertools::Itertools;

use super::pool::{Effect, PLAIN, Pool, policy, zones};
use crate::layout::{Change, NodeIx, Role};

fn plain(nodes: usize) -> Pool {
    Pool::new(policy(3, 10), &vec![PLAIN; nodes], 1)
}

fn census(pool: &Pool) -> [usize; 3] {
    [Role::Elementary, Role::Supplementary, Role::Extra].map(|role| pool.with_role(role).len())
}

#[test]
fn a_join_opens_a_group_and_the_next_replaces_a_supplementary_node() {
    let mut pool = plain(63);
    assert_eq!((census(&pool), pool.table.open_count()), ([63, 0, 0], 105));
    assert_eq!(pool.join(&[PLAIN]), Effect { opened: 5, planner_states: 1, ..Effect::default() });
    assert_eq!(census(&pool), [43, 20, 1]);
    let effect = pool.join(&[PLAIN]);
    assert_eq!((census(&pool), effect.opened + effect.rewritten), ([44, 19, 2], 5));
}

#[test]
fn an_extra_node_is_replaced_by_an_elementary_one() {
    let mut pool = plain(70);
    let effect = pool.leave(&pool.with_role(Role::Extra)[..1]);
    assert_eq!((census(&pool), effect.rewritten + effect.retired), ([48, 15, 6], 5));
}

#[test]
fn an_elementary_node_is_replaced_by_an_extra_one_whose_copysets_may_retire() {
    let mut pool = plain(65);
    let leaver = pool.with_role(Role::Elementary)[0];
    let (seat, extras) = (pool.seats_of(leaver)[0], pool.with_role(Role::Extra));
    let effect = pool.leave(&[leaver]);
    assert_eq!((census(&pool), effect.rewritten, effect.retired), ([43, 20, 1], 5, 4));
    assert!(extras.iter().any(|&node| pool.seats_of(node).contains(&seat)));
}

#[test]
fn a_supplementary_node_is_replaced_in_two_steps_or_by_a_successor() {
    let mut pool = plain(70);
    let (leaver, successor) = (pool.with_role(Role::Supplementary)[0], NodeIx(70));
    let (seats, copysets) = (pool.seats_of(leaver), pool.table.copysets_of(leaver).len());
    let mut two_steps = pool.clone();
    two_steps.leave(&[leaver]);
    assert_eq!(census(&two_steps), [48, 15, 6]);

    let change = Change { successor: Some((leaver, successor)), ..Change::default() };
    let effect = pool.change(&[(leaver, None), (successor, Some(PLAIN))], change);
    assert_eq!(effect, Effect { rewritten: copysets, copies: copysets, planner_states: 2, ..Effect::default() });
    assert_eq!(pool.seats_of(successor), seats);
}

#[test]
fn a_dismissed_groups_ids_are_reused_only_once_its_objects_have_left() {
    let mut pool = plain(64);
    let id = pool.table.copysets_of(NodeIx(63))[0];
    pool.table.add_object(id);
    let effect = pool.leave(&pool.with_role(Role::Elementary)[..1]);
    assert_eq!((census(&pool), effect.retired, pool.table.objects_in_retired()), ([63, 0, 0], 5, 1));

    let mut emptied = pool.clone();
    pool.join(&[PLAIN]);
    assert_eq!((pool.groups()[3].id, pool.table.objects_in_retired()), (4, 1));
    emptied.table.remove_object(id);
    emptied.join(&[PLAIN]);
    assert_eq!(emptied.groups()[3].id, 3);
}

#[test]
fn a_leave_with_no_extra_node_makes_its_own_group_incomplete() {
    let mut pool = plain(63);
    assert_eq!(pool.leave(&[NodeIx(5)]), Effect { rewritten: 5, copies: 5, planner_states: 1, ..Effect::default() });
    assert_eq!(census(&pool), [41, 1, 20]);
}

#[test]
fn supplementary_nodes_repeat_no_pair_when_a_group_opens() {
    for nodes in [21, 42, 210] {
        let mut pool = plain(nodes);
        pool.join(&[PLAIN]);
        let pairs = pool.copysets().into_values().flat_map(|nodes| nodes.into_iter().sorted().combinations(2));
        assert_eq!(pairs.duplicates().count(), 0, "{nodes} nodes");
    }
}

#[test]
fn copysets_stay_short_without_a_zone_and_refill_when_one_joins() {
    for sizes in [[2, 1, 1], [30, 25, 1]] {
        let mut pool = Pool::new(policy(3, 10), &zones(&sizes), 1);
        let (whole, last) = (pool.copysets(), *pool.nodes().last().unwrap());
        pool.leave(&[last]);
        pool.restart();
        for (id, nodes) in &whole {
            assert_eq!(pool.table.nodes(*id), nodes.iter().copied().filter(|&node| node != last).collect_vec());
        }
        pool.join(&[(Some(7), 1.0)]);
        assert_eq!(pool.copysets(), whole);
    }
}

#[test]
fn a_returning_node_gets_its_copysets_back() {
    for (specs, node) in [vec![PLAIN; 63], vec![PLAIN; 70], zones(&[23; 3])].iter().cartesian_product(0..63) {
        let (mut pool, node) = (Pool::new(policy(3, 10), specs, 1), NodeIx(node));
        let (held, own) = (pool.table.copysets_of(node).to_vec(), pool.seats_of(node)[0]);
        pool.leave(&[node]);
        let change = Change { returning: vec![(node, held)], ..Change::default() };
        pool.change(&[(node, Some(specs[node.0 as usize]))], change);
        assert_eq!(pool.seats_of(node)[0], own);
        assert_eq!(pool.with_role(Role::Extra).len(), specs.len() % 21);
    }
}

#[test]
fn a_heavier_node_owns_more_seats_in_any_unit() {
    for unit in [1e-5, 1.0, 4.0, 4e12] {
        let mut pool = Pool::new(policy(3, 10), &vec![(None, unit); 105], 1);
        pool.join(&[(None, 3.0 * unit), (None, unit / 10.0)]);
        let owned = |pool: &Pool, node| pool.elastic.seats.owned_by(NodeIx(node)).count();
        assert_eq!([0, 105, 106].map(|node| owned(&pool, node)), [1, 3, 1]);
        pool.change(&[(NodeIx(105), Some((None, unit))), (NodeIx(0), Some((None, 2.0 * unit)))], Change::default());
        assert_eq!([0, 105].map(|node| owned(&pool, node)), [2, 1]);
    }
}

#[test]
fn a_relabelled_node_keeps_the_seats_that_still_suit_it() {
    let mut pool = Pool::new(policy(3, 10), &zones(&[21; 3]), 1);
    let renamed = (0..21).map(|node| (NodeIx(node), Some((Some(9), 1.0)))).collect_vec();
    assert_eq!(pool.change(&renamed, Change::default()), Effect::default());
    let seats = pool.seats_of(NodeIx(0));
    pool.change(&[(NodeIx(0), Some((Some(1), 1.0)))], Change::default());
    assert!(!pool.seats_of(NodeIx(0)).contains(&seats[0]));
}

#[test]
fn a_batch_fills_fresh_groups_and_a_mass_leave_dissolves_the_emptiest() {
    let mut pool = Pool::new(policy(3, 10), &zones(&[35; 3]), 1);
    let before = pool.copysets();
    assert_eq!(pool.join(&zones(&[14; 3])), Effect { opened: 70, planner_states: 2, ..Effect::default() });
    pool.leave(&(105..147).map(NodeIx).collect_vec());
    assert_eq!(pool.copysets(), before);

    let seated = |group: usize| pool.groups()[group].seats.iter().map(|seat| seat.unwrap().0).collect_vec();
    let leavers = [&seated(1)[..18], &seated(3)[18..]].concat();
    assert_eq!(pool.leave(&leavers).retired, 35);
    assert_eq!(
        pool.groups().iter().map(|group| (group.id, group.complete)).collect_vec(),
        [0, 2, 3, 4].map(|id| (id, true))
    );
}

#[test]
fn a_swap_exchanges_seats_unless_it_breaks_a_rule_or_the_balance() {
    let mut pool = Pool::new(policy(3, 10), &[zones(&[15; 3]), vec![(Some(0), 1.2)]].concat(), 1);
    let [a, other_a, b, heavier] = [0, 10, 20, 45].map(NodeIx);
    let before = (pool.copysets(), pool.groups(), pool.seats_of(a));
    assert_eq!([b, heavier, a, NodeIx(99)].map(|other| pool.swap(a, other)), [None, None, None, None]);
    assert_eq!((pool.copysets(), pool.groups(), pool.seats_of(a)), before);
    assert!(pool.swap(a, other_a).is_some());
    assert_eq!(pool.seats_of(other_a), before.2);
    pool.restart();
}

#[test]
fn a_new_policy_replaces_the_layout() {
    let mut pool = plain(50);
    for (replicas, width) in [(3, 20), (2, 4), (1, 1), (3, 10)] {
        pool.replan(policy(replicas, width));
        assert!(replicas == 1 || pool.nodes().iter().all(|&node| pool.scatter_width(node) >= width));
        pool.restart();
    }
}
