use proptest::prelude::*;
use rand::{SeedableRng, seq::index::sample};

use super::*;
use crate::{
    layout::Rng,
    model::Redundancy,
    proto::GetRiskRequest,
    risk::{self, Held, Subject, SubjectNode},
};

const DISKS: Assumptions = Assumptions {
    repair_bandwidth: 1e8,
    failure_rate: 0.02,
    delay_seconds: 0.0,
    correlated_fraction: 0.01,
    correlated_per_year: 1.0,
};

#[track_caller]
fn assert_near(found: f64, expected: f64, fraction: f64) {
    assert!((found / expected - 1.0).abs() <= fraction, "{found:e} is not {expected:e}");
}

#[test]
fn a_mirror_has_the_textbook_time_to_data_loss() {
    let mirror = Shape::new(2, 2, Redundancy::Replicas(2), 1_000_000).elastic(1);
    let found = DISKS.estimate(&mirror, 8e12);
    assert_near(found.repair_seconds, 80_000.0, 1e-9);
    assert_near(found.independent, 2.0 * 0.02 * 0.02 * 80_000.0 / SECONDS_A_YEAR, 1e-3);
    // On average the second failure comes halfway through the repair.
    assert_near(found.bytes_lost / found.independent, 4e12, 1e-2);
}

#[test]
fn with_instant_copies_only_failures_within_the_delay_lose_data() {
    let triple = Shape::new(3, 3, Redundancy::Replicas(3), 100).elastic(2);
    let cascade = Cascade { shape: &triple, copy_time: 0.0, failure_rate: 1e-3, delay: 2.0 };
    assert_near(cascade.after_one_failure().chance, (1e-3_f64 * 2.0).powi(2), 1e-9);
}

#[test]
fn the_formulas_for_random_placement_match_a_real_one() {
    let (rng, redundancy) = (&mut Rng::seed_from_u64(1), Redundancy::Erasure { data: 4, parity: 2 });
    let mut draw = || sample(rng, 60, 6).into_iter().map(|node| node as u32).collect();
    let sets = (0..500).map(|_| Held { nodes: draw(), objects: 1, wanted: 6 }).collect();
    let subject = Subject { nodes: vec![SubjectNode::default(); 60], sets, replicas: 6 };
    let request = GetRiskRequest { failed_nodes: 3, fatal_replicas: 3, ..Default::default() };
    let measured = risk::assess(&subject, &request, &|| 0.0, rng).unwrap();
    let (real, formula) = (Shape::measured(&measured, redundancy).unwrap(), Shape::new(60, 60, redundancy, 500));
    (1..=3).for_each(|size| assert_near(real.sets_of(size), formula.sets_of(size), 0.03));
    assert_near(real.after_simultaneous_failures(3).chance, measured.loss_probability, 0.15);
}

#[test]
fn correlated_failures_call_for_few_copysets_and_independent_ones_for_many() {
    let shape = Shape::new(999, 3, Redundancy::Replicas(3), 1_000_000);
    let best = |assumptions: Assumptions| {
        assumptions.sweep(&shape, 8e12).into_iter().min_by(|a, b| a.1.yearly.total_cmp(&b.1.yearly)).unwrap().0
    };
    assert_eq!(best(DISKS), 2);
    assert!(best(Assumptions { correlated_per_year: 0.0, ..DISKS }) >= 100);
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(32))]
    #[test]
    fn any_sizes_give_chances_and_a_slower_repair_is_never_safer(
        (data, parity, more_nodes, domains) in (1..20_usize, 0..5_usize, 0..100_000_usize, 1..50_usize),
        (objects, scatter_width) in (1..1_u64 << 32, 1..=1_000_usize),
    ) {
        let redundancy = if data == 1 { Redundancy::Replicas(1 + parity) } else { Redundancy::Erasure { data, parity } };
        let random = Shape::new(data + parity + more_nodes, domains, redundancy, objects);
        for shape in [random.elastic(scatter_width), random] {
            let [fast, slow] = [1e9, 1e12].map(|node_bytes| DISKS.estimate(&shape, node_bytes));
            prop_assert!([slow.independent, slow.correlated, slow.yearly].iter().all(|chance| (0.0..=1.0).contains(chance)));
            prop_assert!(slow.independent >= fast.independent && slow.bytes_lost.is_finite(), "{fast:?} {slow:?}");
        }
    }
}
