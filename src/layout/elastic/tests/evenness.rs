//! Whether the copysets let every node come near its share, and have the widest scatter that fits.

use itertools::Itertools;
use rand::RngExt;

use super::pool::{Effect, PLAIN, Pool, Spec, policy, zones};
use super::promises::random_change;
use crate::layout::{NodeIx, NodeMap};
use crate::model::Shares;

/// Looks for loads within 5% of every share by iterative scaling, which shares nothing with the seating's own fit.
fn can_be_even(pool: &Pool) -> bool {
    let shares = Shares::new(&pool.roster, pool.policy.replicas);
    let copysets = pool.copysets().into_values().collect_vec();
    let mut objects = vec![1.0; copysets.len()];
    (0..20_000).any(|_| {
        let total: f64 = objects.iter().sum();
        let mut fullness = NodeMap::<f64>::default();
        copysets.iter().zip(&objects).for_each(|(nodes, count)| nodes.iter().for_each(|&node| fullness[node] += count));
        pool.roster.iter().for_each(|(node, member)| fullness[node] /= total * shares.of(member));
        for (nodes, count) in copysets.iter().zip(&mut objects) {
            *count *= nodes.iter().map(|&node| fullness[node].recip()).sum::<f64>() / nodes.len() as f64;
        }
        pool.roster.iter().all(|(node, _)| (fullness[node] - 1.0).abs() < 0.05)
    })
}

/// Mends as the rebalancer would, and demands that even load is then possible.
fn assert_even(pool: &mut Pool, context: &str) {
    while pool.mend() != Effect::default() {}
    assert!(can_be_even(pool), "{context}: {} nodes", pool.roster.len());
}

#[test]
fn a_small_pool_is_even_and_wide_at_every_size_with_no_mending() {
    for (replicas, width, largest) in [(3, 10, 42), (3, 2, 17), (2, 10, 30), (5, 10, 35), (16, 10, 40), (3, 1000, 9)] {
        let mut pool = Pool::new(policy(replicas, width), &vec![PLAIN; replicas], 1);
        for step in 0..2 * (largest - replicas) {
            let leaver = pool.any_node();
            let _ = if step < largest - replicas { pool.join(&[PLAIN]) } else { pool.leave(&[leaver]) };
            let size = pool.roster.len();
            assert!(can_be_even(&pool), "{size} nodes, {replicas} replicas");
            assert!(pool.nodes().iter().all(|&node| pool.scatter_width(node) >= width.min(size - 1)), "{size} nodes");
            assert!(pool.copysets().into_values().map(|nodes| nodes.into_iter().sorted().collect_vec()).all_unique());
        }
    }
}

#[test]
fn uneven_zones_and_racks_are_even_as_planned() {
    let shapes: [&[usize]; 9] = [
        &[1, 1, 5],
        &[2, 2, 2],
        &[3, 4, 5],
        &[14, 14, 21],
        &[10, 20, 30],
        &[378, 333, 333],
        &[5; 4],
        &[50, 3, 3, 3],
        &[9; 12],
    ];
    for sizes in shapes {
        assert!(can_be_even(&Pool::new(policy(3, 10), &zones(sizes), 1)), "{sizes:?}");
    }
    assert_eq!(Pool::new(policy(3, 10), &zones(&[1, 1, 5]), 1).table.open_count(), 5);
}

#[test]
fn a_newcomer_to_a_small_zone_or_a_new_rack_takes_its_part_of_the_seats() {
    for zone in [0, 3] {
        let mut pool = Pool::new(policy(3, 10), &zones(&[2, 140, 140]), 1);
        pool.join(&[(Some(zone), 1.0)]);
        assert_eq!(pool.seats_of(NodeIx(282)).len(), 140 / 3);
        assert_even(&mut pool, "after the join");
    }
}

#[test]
fn even_load_stays_possible_through_any_history() {
    let kinds: [fn(&mut Pool) -> Spec; 7] = [
        |_| PLAIN,
        |pool| (Some(pool.rng.random_range(0..3)), 1.0),
        |pool| (Some([0, 1, 1, 2, 2, 2][pool.rng.random_range(0..6)]), 1.0),
        |pool| (Some(pool.rng.random_range(0..4)), 1.0),
        |pool| (None, [4e12, 8e12, 16e12][pool.rng.random_range(0..3)]),
        |pool| (Some(pool.rng.random_range(0..3)), pool.rng.random_range(1.0..3.0)),
        |pool| (Some(pool.rng.random_range(0..12)), pool.rng.random_range(0.5..20.0)),
    ];
    for ((seed, draw), limit) in (0..).zip(kinds).cartesian_product([24, 200]) {
        let mut pool = Pool::new(policy(3, 10), &[], seed);
        let first = (0..limit / 2).map(|_| draw(&mut pool)).collect_vec();
        pool.join(&first);
        for step in 0..40 {
            random_change(&mut pool, limit, &draw);
            if pool.roster.domain_count() >= 3 {
                assert_even(&mut pool, &format!("seed {seed}, step {step}"));
            }
        }
    }
}

#[test]
fn a_thousand_nodes_in_three_zones_have_close_to_the_fewest_copysets() {
    let planned = Pool::new(policy(3, 10), &zones(&[333; 3]), 1);
    let mut grown = Pool::new(policy(3, 10), &[], 1);
    for node in 0..999 {
        grown.join(&[(Some(node % 3), 1.0)]);
    }
    for pool in [planned, grown] {
        assert!(pool.table.open_count() <= 1680, "{} against 1,665", pool.table.open_count());
        assert!(can_be_even(&pool));
    }
}
