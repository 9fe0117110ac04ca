//! The bounds on copysets, scatter width and the cost of a change.

use itertools::Itertools;
use rand::RngExt;
use rand::seq::SliceRandom;

use super::pool::{Effect, PLAIN, Pool, Spec, policy, zones};
use crate::layout::elastic::pattern::Pattern;
use crate::layout::{Change, NodeIx, Role};

fn some_nodes(pool: &mut Pool, count: usize) -> Vec<NodeIx> {
    let mut nodes = pool.nodes();
    nodes.shuffle(&mut pool.rng);
    nodes.truncate(count);
    nodes
}

#[test]
fn without_domains_the_papers_bounds_hold_after_every_step() {
    for (replicas, width) in [(3, 10), (3, 6), (3, 2), (3, 15), (2, 5), (4, 10), (5, 8), (1, 10)] {
        let pattern = Pattern::new(replicas, width);
        let (group, rows) = (pattern.seats(), pattern.rows);
        let mut pool = Pool::new(policy(replicas, width), &vec![PLAIN; 3 * group], 1);
        for step in 0..800 {
            let (size, groups) = (pool.roster.len(), pool.groups().len());
            let joins = size == 2 * group || (size < 6 * group && pool.rng.random_bool([0.7, 0.3][step / 100 % 2]));
            let count = if step % 37 == 0 { pool.rng.random_range(1..=2 * group) } else { 1 };
            let leavers = some_nodes(&mut pool, count.min(size - 2 * group));
            let effect = if joins { pool.join(&vec![PLAIN; count]) } else { pool.leave(&leavers) };
            let context = format!("{pattern:?}, step {step}, {size} nodes: {effect:?}");
            if count == 1 && pool.groups().len() == groups {
                assert!(effect.rewritten + effect.opened <= if joins { rows } else { 2 * rows }, "{context}");
                assert!(effect.planner_states <= 3 && (!joins || effect.retired == 0), "{context}");
            }
            assert!(pool.table.open_count() <= pattern.slots() * pool.roster.len().div_ceil(group), "{context}");
            assert!(replicas == 1 || pool.nodes().iter().all(|&node| pool.scatter_width(node) >= width), "{context}");
            let roles = pool.roles();
            assert_eq!(
                roles.values().filter(|&&role| role == Role::Extra).count(),
                pool.roster.len() % group,
                "{context}"
            );
            let complete = pool.groups().iter().filter(|group| group.complete).map(|group| group.id).collect_vec();
            for (id, copyset) in pool.table.open() {
                let has = |role| copyset.nodes.iter().any(|node| roles[node] == role);
                assert!(has(Role::Extra) || complete.contains(&(id.0 / pattern.slots() as u32)), "{context}");
            }
            if step % 10 == 0 && rows >= 5 {
                pool.mend();
            }
            if step % 50 == 0 {
                pool.restart();
            }
        }
    }
}

#[test]
fn with_three_zones_the_largest_sets_the_bound() {
    for seed in 0..3 {
        let mut pool = Pool::new(policy(3, 10), &zones(&[20, 20, 20]), seed);
        for step in 0..800 {
            let zone = pool.rng.random_range(0..3);
            let members = pool.nodes().into_iter().filter(|&node| pool.roster.get(node).unwrap().domain.0 == zone);
            let mut members = members.collect_vec();
            members.shuffle(&mut pool.rng);
            let count = if step % 29 == 0 { pool.rng.random_range(1..10) } else { 1 };
            let joins = members.len() < 14 + count || (members.len() < 50 && pool.rng.random_bool(0.5));
            let groups = pool.groups().len();
            let effect = if joins { pool.join(&vec![(Some(zone), 1.0); count]) } else { pool.leave(&members[..count]) };
            if count == 1 && joins && pool.groups().len() == groups {
                let seats = 7 * groups / (members.len() + 1);
                assert!(effect.rewritten + effect.opened <= 5 * seats, "{effect:?}");
            }
            let largest = pool.roster.domains().next().unwrap().1 as usize;
            assert_eq!(pool.groups().len(), largest.div_ceil(7), "seed {seed}, step {step}");
            assert!(pool.table.open_count() <= 35 * largest.div_ceil(7));
            assert!(pool.nodes().iter().all(|&node| pool.scatter_width(node) >= 10), "seed {seed}, step {step}");
            if step % 10 == 0 {
                pool.mend();
            }
            if step % 50 == 0 {
                pool.restart();
            }
        }
    }
}

#[test]
fn a_zone_that_grows_to_a_columns_size_gives_every_node_its_scatter_width() {
    for seed in 0..10 {
        let mut pool = Pool::new(policy(3, 10), &zones(&[1, 60, 45]), seed);
        for size in 2..12 {
            pool.join(&[(Some(0), 1.0)]);
            let least = pool.nodes().iter().map(|&node| pool.scatter_width(node)).min().unwrap();
            assert!(size < 7 || least >= 10, "seed {seed}: {least} with {size} nodes in the zone");
        }
    }
}

/// One change of any kind, with what `draw` gives for new and altered nodes.
pub fn random_change(pool: &mut Pool, limit: usize, draw: &dyn Fn(&mut Pool) -> Spec) -> Effect {
    let size = pool.roster.len();
    let count = if pool.rng.random_bool(0.1) { pool.rng.random_range(1..=limit / 2) } else { 1 };
    let (old, new) = (some_nodes(pool, count), pool.unused_nodes().take(count).collect_vec());
    let mut set = |nodes: &[NodeIx]| nodes.iter().map(|&node| (node, Some(draw(pool)))).collect_vec();
    let (altered, joined, left) = (set(&old), set(&new), old.iter().map(|&node| (node, None)).collect_vec());
    let held = pool.copysets().into_keys().filter(|_| pool.rng.random_bool(0.1)).collect();
    match pool.rng.random_range(0..10) {
        0 => pool.change(&altered, Change::default()),
        1 if size > 0 => {
            pool.change(&[left, joined].concat(), Change { successor: Some((old[0], new[0])), ..Change::default() })
        }
        2 => pool.change(&joined, Change { returning: vec![(new[0], held)], ..Change::default() }),
        _ if pool.rng.random_range(0..limit) >= size => pool.change(&joined, Change::default()),
        _ => pool.change(&left, Change::default()),
    }
}

#[test]
fn any_history_keeps_the_domain_rule_and_replans_to_nothing() {
    let shapes = [(3, 10, 8), (3, 10, 90), (3, 2, 30), (1, 10, 8), (2, 3, 20), (4, 9, 50), (7, 12, 30), (16, 10, 40)];
    for (seed, ((replicas, width, limit), spare_zones)) in (0..).zip(shapes.into_iter().cartesian_product([0, 1, 9])) {
        let draw = |pool: &mut Pool| {
            let zone = pool.rng.random_range(0..replicas as u32 + spare_zones);
            let weight =
                [1.0, 1.0, 1.3, 2.0, 4.0, 1e-6, 1e18][pool.rng.random_range(0..[1, 5, 7][seed as usize % 4 % 3])];
            (Some(zone).filter(|&zone| zone < 8), weight)
        };
        let mut pool = Pool::new(policy(replicas, width), &[], seed);
        for step in 0..120 {
            random_change(&mut pool, limit, &draw);
            assert_eq!(pool.change(&[], Change::default()), Effect::default());
            match step % 10 {
                0 => pool.restart(),
                1 => drop(pool.mend()),
                2 => assert_eq!(pool.replan(pool.policy), Effect::default(), "seed {seed}, step {step}"),
                3 if pool.roster.len() > 0 => {
                    let (a, b) = (pool.any_node(), pool.any_node());
                    pool.swap(a, b);
                    pool.restart();
                }
                _ => {}
            }
        }
        pool.leave(&pool.nodes());
        assert_eq!((pool.table.open_count(), pool.groups().len()), (0, 0));
    }
}
