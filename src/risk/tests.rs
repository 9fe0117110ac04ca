//! Every measure against brute force, and against the papers' own figures.

use itertools::Itertools;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::chance::{Tally, choose};
use super::search::Witness;
use super::*;
use crate::layout::Rng;
use crate::proto::{GetRiskRequest, ProbabilityMethod};

type Sets = Vec<(Vec<u32>, u64, usize)>;

const NEVER: &dyn Fn() -> bool = &|| false;
const NO_CLOCK: &dyn Fn() -> f64 = &|| 0.0;

pub fn draw(nodes: usize, size: usize, rng: &mut Rng) -> Vec<u32> {
    (0..nodes as u32).collect_vec().partial_shuffle(rng, size).0.to_vec()
}

/// Sets of mixed sizes, weights and fatal counts. One case in four has repeated nodes, as domains do.
fn tangle(nodes: usize, rng: &mut Rng) -> Sets {
    let (repeats, least_fatal) = (rng.random_ratio(1, 4), rng.random_range(1..=3));
    let set = |rng: &mut Rng| {
        let size = rng.random_range(1..=nodes.min(5));
        let members =
            if repeats { (0..size).flat_map(|_| draw(nodes, 1, rng)).collect() } else { draw(nodes, size, rng) };
        (members, rng.random_range(1..6), rng.random_range(least_fatal.min(size)..=size))
    };
    (0..rng.random_range(0..25)).map(|_| set(rng)).collect()
}

fn disabled(sets: &Sets, failed: &[u32]) -> u64 {
    let hit = |nodes: &[u32]| nodes.iter().filter(|node| failed.contains(node)).count();
    sets.iter().filter(|(nodes, _, fatal)| hit(nodes) >= *fatal).map(|(_, objects, _)| objects).sum()
}

/// The worst case and the chance of a loss.
fn brute_force(nodes: usize, sets: &Sets, failures: usize) -> (u64, f64) {
    let losses = (0..nodes as u32).combinations(failures).map(|failed| disabled(sets, &failed)).collect_vec();
    let fatal = losses.iter().filter(|&&loss| loss > 0).count();
    (*losses.iter().max().unwrap(), fatal as f64 / losses.len() as f64)
}

/// A clock whose time is up after so many looks.
pub fn clock(looks: u32) -> impl Fn() -> f64 {
    let ticks = std::cell::Cell::new(0.0);
    move || ticks.replace(ticks.get() + 1.0) / (f64::from(looks) + 0.5)
}

pub fn assert_close(got: f64, wanted: f64, tolerance: f64) {
    assert!((got - wanted).abs() <= tolerance * wanted, "{got:e} is not {wanted:e}");
}

fn subject(nodes: usize, replicas: usize, sets: impl IntoIterator<Item = Vec<u32>>) -> Subject {
    let node = |index| SubjectNode { name: format!("n{index}"), ..SubjectNode::default() };
    let held = |nodes: Vec<u32>| Held { nodes: nodes.into(), objects: 1, wanted: replicas as u8 };
    Subject { nodes: (0..nodes).map(node).collect(), sets: sets.into_iter().map(held).collect(), replicas }
}

#[test]
fn small_clusters_agree_with_brute_force() {
    for seed in 0..400 {
        let rng = &mut Rng::seed_from_u64(seed);
        let nodes = rng.random_range(1..=11);
        let (sets, failures) = (tangle(nodes, rng), rng.random_range(0..=nodes));
        let exposure = Exposure::new(nodes, sets.clone());
        let (truth, chance) = brute_force(nodes, &sets, failures);

        assert!(bound(&exposure, failures, NEVER) >= truth, "seed {seed}");
        assert!(layers::split_bound(&exposure, failures, u64::MAX, NEVER) >= truth, "seed {seed}");
        let worst = worst_case(&exposure, failures, u64::MAX, NO_CLOCK, rng);
        assert_eq!((worst.found.objects, worst.bound), (truth, truth), "seed {seed}");
        assert_eq!((worst.found.nodes.len(), disabled(&sets, &worst.found.nodes)), (failures, truth), "seed {seed}");

        let mut unaided = Witness::default();
        assert!(branch::prove(&exposure, failures, u64::MAX, &mut unaided, NEVER));
        assert_eq!(unaided.objects, truth, "seed {seed}");

        let loss = loss::timed_loss_probability(&exposure, failures, NO_CLOCK, rng);
        assert_eq!(loss.method, ProbabilityMethod::Exact, "seed {seed}");
        assert_close(loss.value, chance, 1e-9);
    }
}

#[test]
fn answers_stay_honest_wherever_they_are_stopped() {
    let mut inexact = 0;
    for seed in 0..12 {
        let rng = &mut Rng::seed_from_u64(seed);
        let sets: Sets = (0..150).map(|_| (draw(32, 5, rng), rng.random_range(1..4), 3 + seed as usize % 2)).collect();
        let exposure = Exposure::new(32, sets.clone());
        let truth = worst_case(&exposure, 4, u64::MAX, NO_CLOCK, rng).bound;
        for looks in [0, 4, 12, 40] {
            let worst = worst_case(&exposure, 4, u64::MAX, &clock(looks), rng);
            assert!(worst.found.objects <= truth && truth <= worst.bound, "seed {seed}");
            assert_eq!(disabled(&sets, &worst.found.nodes), worst.found.objects);
            inexact += usize::from(worst.found.objects < worst.bound);
        }
    }
    assert!(inexact > 0, "nothing was stopped early");
}

#[test]
fn sampled_ranges_hold_the_exact_value() {
    let mut sampled = 0;
    for seed in 0..24 {
        let rng = &mut Rng::seed_from_u64(seed);
        let members = |rng: &mut Rng| draw(22, 5, rng).iter().map(|node| node - node % (1 + seed as u32 % 2)).collect();
        let sets: Sets = (0..20).map(|_| (members(rng), 1, rng.random_range(4..=5))).collect();
        let (exposure, failed) = (Exposure::new(22, sets), 6 + seed as usize % 4);
        let exact = loss::timed_loss_probability(&exposure, failed, NO_CLOCK, rng);
        let hurried = loss::Estimate::new(&exposure, failed).sample(&steps(400_000), rng);
        assert_eq!(exact.method, ProbabilityMethod::Exact);
        assert!(hurried.low <= exact.value && exact.value <= hurried.high, "seed {seed}: {hurried:?} {exact:?}");
        sampled += usize::from(hurried.method == ProbabilityMethod::Sampled);
    }
    assert!(sampled >= 20, "only {sampled} were sampled");
}

#[test]
fn a_chance_of_one_in_a_billion_keeps_its_precision() {
    let rng = &mut Rng::seed_from_u64(1);
    let nodes = 100_000;
    let ring = (0..nodes).map(|first| ((0..3).map(move |step| (first + step) % nodes), 1, 3));
    // A run of three and any fourth node. A run of four is counted twice that way.
    let truth = f64::from(nodes) * f64::from(nodes - 4) / choose(nodes as usize, 4);
    let loss = loss_probability(&Exposure::new(nodes as usize, ring), 4, &steps(1_000_000), rng);
    assert!(loss.low <= truth && truth <= loss.high && truth < 3e-9, "{loss:?} {truth:e}");
    assert_close(loss.low, loss.high, 0.001);

    let partition = (0..3000).map(|group| (3 * group..3 * group + 3, 1, 3));
    let loss = loss_probability(&Exposure::new(9000, partition), 5, NEVER, rng);
    assert_eq!(loss.method, ProbabilityMethod::Exact);
    assert_close(loss.value, 3000.0 * choose(8997, 2) / choose(9000, 5), 1e-9);
}

#[test]
fn an_interval_covers_a_mean_that_no_sample_showed() {
    let mut tally = Tally::default();
    (0..1000).for_each(|_| tally.add(0.0));
    let (low, high) = tally.interval();
    assert_eq!(low, 0.0);
    assert_close((1.0 - high).powi(1000), 0.0025, 1e-6);
}

#[test]
fn the_bound_is_never_weaker_than_counting_shared_subsets() {
    for seed in 0..60 {
        let rng = &mut Rng::seed_from_u64(seed);
        let replicas = rng.random_range(2..=5);
        let fatal = rng.random_range(1..=replicas);
        let failures = rng.random_range(fatal..=7);
        let sets = (0..200).map(|_| draw(20, replicas, rng).into_iter().sorted().collect_vec()).collect_vec();
        let ours = bound(&Exposure::new(20, sets.iter().map(|set| (set.clone(), 1, fatal))), failures, NEVER);
        for size in 1..=fatal {
            let lambda = sets.iter().flat_map(|set| set.iter().combinations(size)).counts().into_values().max();
            let lemma = lambda.unwrap() as f64 * choose(failures, size) / choose(fatal, size);
            assert!(ours <= lemma as u64, "seed {seed}, subsets of {size}: {ours} > {lemma}");
        }
    }
}

#[test]
fn the_papers_two_layers_lose_16_without_a_hint() {
    // The lines of the projective space over GF(2) are a Steiner triple system on 31 points.
    let lines =
        (1..32_u32).array_combinations().filter(|[a, b, c]| a ^ b == *c).map(|line| line.map(|point| point - 1));
    let lines = lines.map(Vec::from).collect_vec();
    let sets = (0..31).combinations(3).chain(lines.into_iter().cycle()).take(4800);
    assert_eq!(bound(&Exposure::new(31, sets.map(|set| (set, 1, 3))), 5, NEVER), 16);
}

#[test]
fn layers_are_found_where_fewer_than_all_replicas_are_fatal() {
    // The planes of the affine space over GF(2) have each triple of 32 points once.
    let planes = (0..32_u32).array_combinations().filter(|[a, b, c, d]| a ^ b ^ c == *d).map(Vec::from);
    let disjoint = (0..8).map(|block| (4 * block..4 * block + 4).collect_vec());
    let exposure = Exposure::new(32, planes.chain(disjoint.cycle().take(24)).map(|set| (set, 1, 3)));
    // Lemma 3 for Simple(2, 1) with Simple(0, 3), at five failures.
    let (lemma, plain) = (10 + 5, bound(&exposure, 5, NEVER));
    let split = layers::split_bound(&exposure, 5, plain, NEVER);
    let found = search(&exposure, 5, u64::MAX, &steps(500_000), &mut Rng::seed_from_u64(0)).objects;
    assert!(found <= split && split <= lemma && lemma < plain, "{found} {split} {plain}");
}

#[test]
fn any_hint_gives_a_sound_bound() {
    for seed in 0..20 {
        let rng = &mut Rng::seed_from_u64(seed);
        let sets = (0..300).map(|_| draw(14, 4, rng)).collect_vec();
        let truth = brute_force(14, &sets.iter().map(|set| (set.clone(), 1, 3)).collect(), 3).0;
        let layers = (0..300).map(|_| rng.random_range(0..3)).collect_vec();
        let request = GetRiskRequest { failed_nodes: 3, fatal_replicas: 3, ..GetRiskRequest::default() };
        let risk = assess_layered(&subject(14, 4, sets), &layers, &request, &|| 1.0, rng).unwrap();
        assert!(risk.worst_case_found <= truth && truth <= risk.worst_case_bound, "seed {seed}");
    }
}

#[test]
fn random_placement_loses_what_the_papers_formula_predicts() {
    let cells = [(31, 2, 2, 2, 600, 5), (31, 2, 2, 2, 4800, 21), (257, 5, 5, 8, 38_400, 3), (9, 3, 3, 3, 1, 1)];
    let edges =
        [(9, 3, 3, 2, 50, 0), (9, 3, 3, 9, 50, 50), (9, 3, 1, 7, 50, 50), (9, 3, 3, 3, 0, 0), (0, 3, 3, 0, 0, 0)];
    for (nodes, replicas, fatal_replicas, failures, objects, lost) in cells.into_iter().chain(edges) {
        assert_eq!(RandomPlacement { nodes, replicas, fatal_replicas, objects }.worst_case(failures), lost);
    }
    let two = RandomPlacement { nodes: 5, replicas: 3, fatal_replicas: 3, objects: 2 };
    assert_close(two.loss_probability(3), 0.19, 1e-12);
}

#[test]
fn missing_replicas_count_as_failed_ones() {
    let subject = subject(6, 3, [vec![0, 1, 2], vec![3, 4], vec![5], vec![], vec![0, 1, 2, 3]]);
    let margins = |fatal| subject.sets.iter().map(|held| subject.margin(held, fatal)).collect_vec();
    assert_eq!((margins(3), margins(2)), (vec![3, 2, 1, 0, 4], vec![2, 1, 0, 0, 3]));

    let if_down = ["n4", "n0", "n4"].map(String::from).to_vec();
    let request = GetRiskRequest { failed_nodes: 1, fatal_replicas: 2, if_down, ..GetRiskRequest::default() };
    let risk = assess(&subject, &request, NO_CLOCK, &mut Rng::seed_from_u64(0)).unwrap();
    assert_eq!((risk.objects, risk.already_disabled, risk.copysets_in_use, risk.worst_case_bound), (5, 2, 3, 1));
    assert_close(risk.loss_probability, 2.0 / 6.0, 1e-12);
    let given = risk.if_down.unwrap();
    assert_eq!((given.nodes.join(","), given.affected_objects, given.disabled_objects), ("n4,n0".into(), 3, 1));
}

#[test]
fn domains_and_availability_come_from_the_holders() {
    let mut subject = subject(6, 3, [vec![0, 2, 4], vec![0, 1, 2], vec![0, 1, 3]]);
    for (index, node) in subject.nodes.iter_mut().enumerate() {
        node.domain = Some(["a", "b", "c"][index / 2].into());
        node.nines = Some(1.0 + index as f64);
    }
    let ask = |fatal_replicas, failed_domains| {
        let request = GetRiskRequest { fatal_replicas, failed_domains, ..GetRiskRequest::default() };
        assess(&subject, &request, NO_CLOCK, &mut Rng::seed_from_u64(0))
    };
    let risk = ask(0, 0).unwrap();
    assert_eq!(risk.domains.unwrap().worst_case_bound, 0);
    assert_close(risk.min_object_availability_nines, 6.0, 1e-12);
    assert_close(risk.effective_system_availability_nines, -f64::log10((1e-9 + 1e-6 + 1e-7) / 3.0), 1e-12);

    let majority = ask(2, 1).unwrap().domains.unwrap();
    assert_eq!((majority.worst_case_bound, majority.worst_case_domains), (2, vec!["a".into()]));
    assert_close(majority.loss_probability, 1.0 / 3.0, 1e-12);
    assert_eq!(ask(0, 4), Err(Error::TooManyDomains { asked: 4, domains: 3 }));
    assert_eq!(ask(4, 0), Err(Error::TooManyReplicas { asked: 4, replicas: 3 }));
}

#[test]
fn an_empty_pool_has_nothing_to_lose() {
    let rng = &mut Rng::seed_from_u64(0);
    for nodes in [0, 1, 5] {
        let risk = assess(&subject(nodes, 3, []), &GetRiskRequest::default(), NO_CLOCK, rng).unwrap();
        assert_eq!((risk.loss_probability, risk.random_loss_probability, risk.worst_case_bound), (0.0, 0.0, 0));
        assert!(loss_curve(&subject(nodes, 3, []), 0, NO_CLOCK, rng).iter().all(|point| point.ours == 0.0));
    }
}

#[test]
fn the_curve_rises_from_no_loss() {
    let partition = subject(30, 3, (0..300).map(|object| (0..3).map(|seat| object % 10 * 3 + seat).collect()));
    let curve = loss_curve(&partition, 0, NO_CLOCK, &mut Rng::seed_from_u64(0));
    assert_eq!(curve.iter().map(|point| point.failed_nodes).collect_vec(), (2..14).collect_vec());
    assert_close(curve[1].ours, 10.0 / 4060.0, 1e-12);
    assert!(curve.windows(2).all(|pair| pair[0].ours < pair[1].ours && pair[1].ours < pair[1].random));
}
