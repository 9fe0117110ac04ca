//! The results of Yu and Gibbons, and both methods against brute force.

use itertools::Itertools;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::proto::ProbabilityMethod;
use crate::risk::steps;
use crate::risk::tests::{assert_close, clock, draw};

const CHANCES: [f64; 4] = [1e-6, 0.01, 0.2, 0.5];

/// One object on each set.
fn operation(sets: &[Vec<u32>], chance: f64) -> Operation {
    let nodes = sets.iter().flatten().max().map_or(0, |&last| last as usize + 1);
    Operation::new(nodes, sets.iter().map(|set| (&set[..], 1)), chance)
}

fn exactly(sets: &[Vec<u32>], chance: f64, need: usize) -> f64 {
    let answer = operation(sets, chance).failure_probability(need as u64, &|| 0.0, &mut Rng::seed_from_u64(0));
    assert_eq!(answer.method, ProbabilityMethod::Exact);
    answer.value
}

/// Two replicas an object and two objects a node, as in section 7.2.
fn rings(sizes: &[u32]) -> Vec<Vec<u32>> {
    let mut sets = Vec::new();
    for &size in sizes {
        let first = sets.len() as u32;
        sets.extend((0..size).map(|step| vec![first + step, first + (step + 1) % size]));
    }
    sets
}

/// Every way to write `total` as a sum of ring sizes from `least` up.
fn ring_sizes(total: u32, least: u32) -> Vec<Vec<u32>> {
    let with = |size| ring_sizes(total - size, size).into_iter().map(move |rest| [vec![size], rest].concat());
    if total == 0 { vec![vec![]] } else { (least..=total).flat_map(with).collect() }
}

fn scattered(nodes: usize, objects: usize, replicas: std::ops::RangeInclusive<usize>, rng: &mut Rng) -> Vec<Vec<u32>> {
    (0..objects).map(|_| draw(nodes, rng.random_range(replicas.clone()), rng)).collect()
}

#[test]
fn two_pairs_and_a_ring_of_four_have_their_closed_forms() {
    let (alpha, beta) = (rings(&[2, 2]), rings(&[4]));
    for p in CHANCES {
        let (three_or_four, two) = (p.powi(4) + 4.0 * p.powi(3) * (1.0 - p), (p * (1.0 - p)).powi(2));
        assert_close(exactly(&alpha, p, 4), three_or_four + 2.0 * two, 1e-12);
        assert_close(exactly(&beta, p, 4), three_or_four + 4.0 * two, 1e-12);
        assert_close(exactly(&alpha, p, 3), three_or_four + 2.0 * two, 1e-12);
        assert_close(exactly(&beta, p, 3), three_or_four, 1e-12);
    }
}

#[test]
fn a_ring_of_any_size_has_its_closed_form() {
    for (p, size) in [0.01, 0.2, 0.5].into_iter().cartesian_product([2, 3, 4, 5, 12, 31, 100, 2001]) {
        let q = f64::sqrt((3.0 * p + 1.0) * (1.0 - p));
        let survival = ((1.0 - p + q) / 2.0).powi(size) + ((1.0 - p - q) / 2.0).powi(size);
        assert_close(exactly(&rings(&[size as u32]), p, size as usize), 1.0 - survival, 1e-9);
    }
}

#[test]
fn rings_of_3_are_the_worst_and_rings_of_2_the_best() {
    for (objects, p) in [6, 12, 18].into_iter().cartesian_product([0.01, 0.2, 0.5]) {
        let chance = |sizes: Vec<u32>| (exactly(&rings(&sizes), p, objects), sizes);
        let all = ring_sizes(objects as u32, 2).into_iter().map(chance);
        let (best, worst) = all.minmax_by(|a, b| a.0.total_cmp(&b.0)).into_option().unwrap();
        assert_eq!((best.1, worst.1), (vec![2; objects / 2], vec![3; objects / 3]));
    }
}

#[test]
fn only_each_groups_weakest_object_counts() {
    let degrees = [1, 1, 1, 2, 3, 3, 3, 3, 4, 4, 5, 5, 5, 5];
    let groups = || degrees.chunks(3);
    let grouped: u32 = groups().map(|group| group[0]).sum();
    for (seed, p) in (0..).zip(CHANCES) {
        let rng = &mut Rng::seed_from_u64(seed);
        let (mut sets, mut first) = (Vec::new(), 0);
        for group in groups() {
            let own = first..first + group[0];
            for &degree in group {
                let elsewhere = draw(grouped as usize + 2, 12, rng).into_iter().filter(|node| !own.contains(node));
                sets.push(own.clone().chain(elsewhere).take(degree as usize).collect());
            }
            first = own.end;
        }
        let survival: f64 = groups().map(|group| 1.0 - p.powi(group[0] as i32)).product();
        assert_close(exactly(&sets, p, degrees.len()), 1.0 - survival, 1e-9);
    }
}

#[test]
fn the_area_under_the_availability_curve_is_constant() {
    let rng = &mut Rng::seed_from_u64(1);
    let placements = [rings(&[2; 12]), rings(&[3; 8]), rings(&[24]), scattered(14, 24, 2..=2, rng)];
    for (sets, p) in placements.iter().cartesian_product([0.05, 0.5]) {
        let area: f64 = (1..=24).map(|need| 1.0 - exactly(sets, p, need)).sum();
        assert_close(area, 24.0 * (1.0 - p * p), 1e-12);
    }
}

#[test]
fn exact_answers_agree_with_brute_force_and_lie_within_jansons_limits() {
    for seed in 0..28 {
        let rng = &mut Rng::seed_from_u64(seed);
        // The dense cases are too wide for a sweep.
        let (nodes, objects) =
            if seed % 7 == 0 { (14, 50) } else { (rng.random_range(4..11), rng.random_range(1..12)) };
        let (sets, p) = (scattered(nodes, objects, 1..=4, rng), CHANCES[seed as usize % 4]);
        let masks = sets.iter().map(|set| set.iter().map(|node| 1 << node).sum::<u32>()).collect_vec();
        let mut available = vec![0.0; objects + 1];
        for up in 0..1_u32 << nodes {
            let mass = (1.0 - p).powi(up.count_ones() as i32) * p.powi(nodes as i32 - up.count_ones() as i32);
            available[masks.iter().filter(|&mask| mask & up != 0).count()] += mass;
        }
        for need in [1, objects.div_ceil(2), objects] {
            assert_close(exactly(&sets, p, need), available[..need].iter().sum(), 1e-9);
        }
        let (Janson { low, high }, truth) = (operation(&sets, p).janson(&|| false), exactly(&sets, p, objects));
        assert!(low <= truth * (1.0 + 1e-9) && truth <= high * (1.0 + 1e-9), "seed {seed}");
    }
}

#[test]
fn jansons_limits_have_their_closed_forms_and_only_widen_at_a_stop() {
    let (size, p) = (5000.0, 0.01);
    let ring = operation(&rings(&[size as u32]), p);
    let (whole, stopped) = (ring.janson(&|| false), ring.janson(&steps(0)));
    assert_close(whole.low, 1.0 - f64::exp(-size * p * p / (1.0 + 2.0 * p)), 1e-9);
    assert_close(whole.high, 1.0 - (1.0 - p * p).powf(size), 1e-9);
    assert!(stopped.low <= whole.low * (1.0 + 1e-9) && stopped.high == whole.high);
}

#[test]
fn sampling_finds_rare_failures_and_its_range_holds_them() {
    let rng = &mut Rng::seed_from_u64(2);
    let (ring, dense, mixed) = (rings(&[300]), scattered(14, 300, 3..=3, rng), scattered(14, 30, 1..=4, rng));
    let cases = [(&ring, 1e-6, 1), (&ring, 1e-4, 2), (&ring, 1e-3, 4), (&ring, 0.2, 15), (&dense, 1e-3, 1)];
    for (sets, p, fatal) in cases.into_iter().chain([(&dense, 0.01, 100), (&mixed, 1e-4, 5), (&mixed, 0.3, 10)]) {
        let truth = exactly(sets, p, sets.len() + 1 - fatal);
        let estimate = sampled::chance_of_losing(&operation(sets, p), fatal as u64, &clock(1500), rng);
        assert!(estimate.low <= truth && truth <= estimate.high, "{p} {fatal}: {estimate:?} {truth:e}");
        assert_close(estimate.value, truth, 0.15);
        assert_close(estimate.low, truth, 0.5);
    }
}

#[test]
fn the_baselines_match_real_placements() {
    let baseline = Baseline { nodes: 6, replicas: 2, stored: 9, objects: 7, node_chance: 0.1 };
    let partition = (0..7).map(|object| vec![object / 3 * 2, object / 3 * 2 + 1]).collect_vec();
    for need in 1..=7 {
        assert_close(baseline.partition(need as u64), exactly(&partition, 0.1, need), 1e-9);
    }
    let baseline = Baseline { nodes: 4, replicas: 2, stored: 3, objects: 3, node_chance: 0.1 };
    let every_placement = (0..3).map(|_| (0..4).combinations(2)).multi_cartesian_product().collect_vec();
    for need in 1..=3 {
        let mean = every_placement.iter().map(|sets| exactly(sets, 0.1, need)).sum::<f64>() / 216.0;
        assert_close(baseline.random(need as u64), mean, 1e-9);
    }
}

#[test]
fn certain_outcomes_need_no_work() {
    let with_a_lost_object = [vec![0, 1], vec![]];
    assert_eq!([0.0, 0.5, 1.0].map(|p| exactly(&with_a_lost_object, p, 2)), [1.0; 3]);
    assert_eq!([0.0, 0.5, 1.0].map(|p| exactly(&with_a_lost_object, p, 1)), [0.0, 0.25, 1.0]);
    assert_eq!(operation(&with_a_lost_object, 0.5).janson(&|| false), Janson { low: 1.0, high: 1.0 });
}
