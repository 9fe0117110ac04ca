mod exhaustive;

use std::{ops::Range, time::Duration};

use std::cell::Cell;

use itertools::Itertools;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::generate::FailureRates;
use super::rules::Rules;
use super::search::Search;
use super::*;
use crate::layout::Rng;
use exhaustive::Exhaustive;

const SEEDS: u64 = 400;
const PAPER_COSTS: Costs = Costs { usage: 1.0, creation: 5.0, teardown: 0.0 };
const EXACT: Effort<'static> =
    Effort { gap: 0.0, curve: false, time_left: &|| Duration::from_secs(100_000), progress: &|_, _| {} };

#[derive(Debug)]
struct Case {
    faultload: Faultload,
    workload: Vec<Access>,
    costs: Costs,
    consistency: Consistency,
}

impl Case {
    fn problem(&self, goal: Goal) -> Problem<'_> {
        let Self { faultload, workload, costs, consistency } = self;
        Problem { faultload, workload, costs: *costs, consistency: *consistency, goal, interval: MINUTE }
    }

    /// Small enough for exhaustive search.
    fn random(seed: u64) -> Self {
        let rng = &mut Rng::seed_from_u64(seed);
        let (sites, minutes) = (rng.random_range(2..=4), rng.random_range(2..=6));
        let fault = |rng: &mut Rng| {
            let start = rng.random_range(0..minutes);
            let locations = (0..sites).filter(|_| rng.random_bool(0.4)).collect_vec();
            let clients = (0..sites).filter(|site| locations.contains(site) != rng.random_bool(0.08)).collect();
            Fault { during: start * MINUTE..(start + rng.random_range(1..=3)) * MINUTE, locations, clients }
        };
        let faults = (0..rng.random_range(2..=6)).map(|_| fault(rng)).collect();
        let access = |index: usize| Access {
            at: rng.random_range(0..minutes * 4) * MINUTE / 4,
            client: rng.random_range(0..sites as u32),
            count: if index == 0 { 2 } else { 1 },
            is_write: index < 4 && rng.random_bool(0.9),
        };
        let workload = (0..7).map(access).collect();
        let mut price = |prices: &[f64]| *prices.choose(rng).unwrap();
        let costs = Costs {
            usage: price(&[0.0, 1.0, 1.0, 3.0]),
            creation: price(&[0.0, 0.5, 5.0]),
            teardown: price(&[0.0, 0.0, 2.0]),
        };
        let mut bound = |bounds: &[u64]| bounds.choose(rng).copied().filter(|_| rng.random_bool(0.6));
        let tact = Consistency {
            order_error: bound(&[0, 1, 1, 2]),
            numerical_error: bound(&[0, 1, 2, 3]),
            staleness: bound(&[0, MINUTE / 2, MINUTE, 2 * MINUTE]),
        };
        let order_only = Consistency { order_error: Some(1), ..Consistency::NONE };
        let levels = [Consistency::NONE, Consistency::SERIALIZABLE, Consistency::LINEARIZABLE, order_only];
        let consistency = levels.get(seed as usize % 8).copied().unwrap_or(tact);
        Self {
            faultload: Faultload { locations: sites, clients: sites, duration: minutes * MINUTE, faults },
            workload,
            costs,
            consistency,
        }
    }

    fn generated(sites: usize, minutes: u64, consistency: Consistency) -> Self {
        let rng = &mut Rng::seed_from_u64(1);
        let faultload = generate::faultload(sites, minutes * MINUTE, FailureRates::ONE_PERCENT, rng).unwrap();
        let workload = generate::workload(sites as u32, minutes * MINUTE, 3.0, 0.1, rng).unwrap();
        Self { faultload, workload, costs: PAPER_COSTS, consistency }
    }

    /// Each minute, the sites cut off together. Then accesses as (minute, site, reads, writes).
    fn scripted(sites: usize, cuts: &[&[usize]], accesses: &[(u64, u32, u32, u32)], consistency: Consistency) -> Self {
        let fault = |(minute, cut): (u64, &&[usize])| Fault {
            during: minute * MINUTE..(minute + 1) * MINUTE,
            locations: cut.to_vec(),
            clients: cut.to_vec(),
        };
        let both = |&(minute, client, reads, writes): &(u64, u32, u32, u32)| {
            [(reads, false), (writes, true)].map(|(count, is_write)| Access {
                at: minute * MINUTE,
                client,
                count,
                is_write,
            })
        };
        let (duration, faults) = (cuts.len() as u64 * MINUTE, (0..).zip(cuts).map(fault).collect());
        let faultload = Faultload { locations: sites, clients: sites, duration, faults };
        Self { faultload, workload: accesses.iter().flat_map(both).collect(), costs: PAPER_COSTS, consistency }
    }
}

fn close(a: f64, b: f64) -> bool {
    (a - b).abs() < 1e-6
}

/// What chance seldom finds: two sides merge, and then read with more writes out of order than they may apply.
fn readers_out_of_order() -> [Case; 2] {
    [(Some(2), None), (None, Some(2 * MINUTE))].map(|(numerical_error, staleness)| {
        let consistency = Consistency { order_error: Some(1), numerical_error, staleness };
        let accesses = [(0, 1, 0, 1), (0, 2, 0, 1), (1, 0, 0, 2), (2, 1, 4, 0)];
        let mut case = Case::scripted(3, &[&[0], &[0], &[0]], &accesses, consistency);
        case.faultload.faults.push(Fault { during: 0..MINUTE, locations: vec![1], clients: vec![1] });
        case
    })
}

/// Calls `check` with goals that meet and miss each case's outcomes, and the outcome that is best for each.
fn against_exhaustive_search(
    seeds: Range<u64>,
    check: impl Fn(&Problem<'_>, Result<(f64, u64), u64>, &Exhaustive<'_>),
) {
    for case in seeds.map(Case::random).chain(readers_out_of_order()) {
        println!("{case:?}");
        let any = case.problem(Goal::Availability(0.0));
        let intervals = Evolution::new(&any).unwrap().intervals.iter().map(|it| it.during.clone()).collect();
        let exhaustive = Exhaustive::new(&any, intervals);
        let outcomes = exhaustive.outcomes();
        let fewest = outcomes.iter().map(|outcome| outcome.1).min().unwrap();
        for allowed in fewest.saturating_sub(1)..(fewest + 3).min(8) {
            let best = outcomes.iter().filter(|outcome| outcome.1 <= allowed).min_by(|a, b| a.0.total_cmp(&b.0));
            check(
                &case.problem(Goal::Availability(1.0 - allowed as f64 / 8.0)),
                best.copied().ok_or(fewest),
                &exhaustive,
            );
            for budget in best.iter().flat_map(|best| [best.0, best.0 - 0.1]) {
                if let Some(&best) = outcomes.iter().filter(|it| it.0 <= budget + 1e-9).min_by_key(|it| it.1) {
                    check(&case.problem(Goal::Budget(budget)), Ok(best), &exhaustive);
                }
            }
        }
    }
}

fn assert_honest(problem: &Problem<'_>, answer: &Answer, best: (f64, u64), exhaustive: &Exhaustive<'_>) {
    let (cost, rejected) = exhaustive.judge(&answer.schedule);
    assert!(close(cost, answer.cost) && rejected <= answer.rejected, "{answer:?} is really {cost}, {rejected}");
    assert!(answer.lower_bound <= best.0 + 1e-6 && answer.fewest_rejected <= best.1, "{answer:?} against {best:?}");
    match problem.goal {
        Goal::Availability(target) => assert!(1.0 - answer.rejected as f64 / 8.0 >= target),
        Goal::Budget(budget) => assert!(answer.cost <= budget + 1e-6),
    }
}

#[test]
fn equals_exhaustive_search() {
    against_exhaustive_search(0..SEEDS, |problem, best, exhaustive| match (solve(problem, EXACT), best) {
        (Ok(answer), Ok(best)) => {
            assert_honest(problem, &answer, best, exhaustive);
            assert_eq!(answer.ending, Ending::WithinGap, "{:?} {answer:?} against {best:?}", problem.goal);
            match problem.goal {
                Goal::Availability(_) => assert!(close(answer.lower_bound, best.0) && close(answer.cost, best.0)),
                Goal::Budget(_) => assert_eq!((answer.fewest_rejected, answer.rejected), (best.1, best.1)),
            }
        }
        (answer, best) => {
            let fewest = best.expect_err(&format!("{answer:?}"));
            assert_eq!(answer, Err(Error::Unreachable { accesses: 8, fewest, found: fewest }));
        }
    });
}

fn assert_brackets(
    problem: &Problem<'_>,
    answer: Result<Answer, Error>,
    best: Result<(f64, u64), u64>,
    exhaustive: &Exhaustive<'_>,
) {
    let least = exhaustive.outcomes().iter().map(|outcome| outcome.1).min().unwrap();
    match answer {
        Ok(answer) => assert_honest(problem, &answer, best.unwrap(), exhaustive),
        Err(Error::Unreachable { fewest, found, .. }) => assert!(best.is_err() && (fewest..=found).contains(&least)),
        Err(Error::Undecided { fewest, found, .. }) => assert!((fewest..=found).contains(&least)),
        Err(other) => panic!("{other}"),
    }
}

#[test]
fn the_finest_splits_bracket_exhaustive_search() {
    against_exhaustive_search(SEEDS..SEEDS * 3 / 2, |problem, best, exhaustive| {
        let graph = Evolution::new(problem).unwrap();
        for size in [0, 1] {
            let mut search = Search::new(&graph, problem.goal, EXACT).unwrap();
            search.round(size);
            assert_brackets(problem, search.answer(), best, exhaustive);
        }
    });
}

#[test]
fn bounds_hold_wherever_time_runs_out() {
    let looks_allowed = Cell::new(0);
    against_exhaustive_search(2 * SEEDS..SEEDS * 5 / 2, |problem, best, exhaustive| {
        let looks = Cell::new(looks_allowed.replace((looks_allowed.get() + 1) % 23));
        let time_left = || Duration::from_secs(looks.replace(looks.get().max(1) - 1) * 1000);
        assert_brackets(problem, solve(problem, Effort { time_left: &time_left, ..EXACT }), best, exhaustive);
    });
}

/// Figure 1, with client X at A and client Y at C, and then at A.
fn papers_example(consistency: Consistency) -> Case {
    Case::scripted(3, &[&[], &[2], &[1, 2]], &[(0, 0, 1, 1), (1, 0, 0, 2), (1, 2, 1, 1), (2, 0, 1, 0)], consistency)
}

#[test]
fn the_papers_example_needs_a_second_replica_or_rejections() {
    let answer = solve(&papers_example(Consistency::NONE).problem(Goal::Availability(1.0)), EXACT).unwrap();
    let schedule =
        [Replica { location: 0, during: 0..3 * MINUTE }, Replica { location: 2, during: MINUTE..2 * MINUTE }];
    assert_eq!((answer.cost, answer.schedule), (14.0, schedule.to_vec()));
    for (consistency, fewest) in [(Consistency::SERIALIZABLE, 1), (Consistency::LINEARIZABLE, 2)] {
        let refusal = solve(&papers_example(consistency).problem(Goal::Availability(1.0)), EXACT);
        assert_eq!(refusal, Err(Error::Unreachable { accesses: 7, fewest, found: fewest }));
    }
}

#[test]
fn two_of_the_examples_24_orders_are_left() {
    let case = papers_example(Consistency { order_error: Some(1), ..Consistency::NONE });
    let graph = Evolution::new(&case.problem(Goal::Availability(1.0))).unwrap();
    let steps = Rules::new(&graph, &graph.all()).unwrap().steps;
    let mut orders = vec![0; steps.len() + 1];
    orders[0] = 1;
    for step in &steps {
        orders[step.to] += orders[step.from];
    }
    assert_eq!(orders[steps.last().unwrap().to], 2);
}

#[test]
fn rejections_are_one_budget_over_all_pieces() {
    // Held to 90% alone, the first failure would need a second replica, for a bound of 21 + 5 + 6.
    let mut cuts: Vec<&[usize]> = vec![&[]; 21];
    (cuts[1], cuts[19]) = (&[1], &[1]);
    let accesses = [(1, 0, 5, 0), (1, 1, 5, 0), (10, 0, 100, 0), (19, 0, 50, 0), (19, 1, 50, 0)];
    let case = Case::scripted(2, &cuts, &accesses, Consistency::NONE);
    let problem = case.problem(Goal::Availability(205.0 / 210.0));
    let graph = Evolution::new(&problem).unwrap();
    let mut search = Search::new(&graph, problem.goal, EXACT).unwrap();
    search.round(3);
    let answer = search.answer().unwrap();
    assert!(answer.size.sub_faultloads > 1);
    assert_eq!((answer.lower_bound, answer.cost, answer.rejected), (32.0, 32.0, 5));
}

#[test]
fn a_node_that_stays_down_does_not_stop_the_split() {
    let mut case = Case::generated(30, 600, Consistency::LINEARIZABLE);
    case.faultload.locations += 1;
    case.faultload.faults.push(Fault { during: 0..600 * MINUTE, locations: vec![30], clients: vec![] });
    let graph = Evolution::new(&case.problem(Goal::Availability(0.9))).unwrap();
    assert!(graph.intervals.iter().all(|interval| interval.partitions.len() > 1));
    assert!(split::episodes(&graph).len() > 15);
}

#[test]
fn a_generated_load_is_tight_at_every_level_and_on_its_curve() {
    let tact = Consistency { order_error: Some(3), numerical_error: Some(20), staleness: Some(2 * MINUTE) };
    for consistency in [Consistency::NONE, Consistency::SERIALIZABLE, Consistency::LINEARIZABLE, tact] {
        let case = Case::generated(100, 240, consistency);
        let effort = Effort { gap: 0.05, curve: consistency == Consistency::NONE, ..EXACT };
        let Err(Error::BudgetTooSmall { least }) = solve(&case.problem(Goal::Budget(1.0)), effort) else { panic!() };
        assert_eq!(least, 245.0);
        let dual = solve(&case.problem(Goal::Budget(275.0)), effort).unwrap();
        let target = 1.0 - dual.rejected as f64 / dual.accesses as f64;
        let answer = solve(&case.problem(Goal::Availability(target)), effort).unwrap();
        assert!(answer.lower_bound <= dual.cost && answer.cost <= 1.05 * answer.lower_bound, "{answer:?}");
        assert!(answer.size.distinct_locations < 30);
        assert_eq!(answer.curve.len() > 8, effort.curve);
        assert!(answer.curve.iter().all(|point| point.lower_bound <= point.cost));
    }
}

#[test]
fn with_free_usage_the_cost_counts_the_replicas() {
    let mut case = Case::generated(100, 360, Consistency::NONE);
    case.costs = Costs { usage: 0.0, creation: 1.0, teardown: 3.0 };
    let answer = solve(&case.problem(Goal::Availability(1.0)), EXACT).unwrap();
    assert!(answer.schedule.len() > 20);
    assert_eq!([answer.lower_bound, answer.cost], [answer.schedule.len() as f64; 2]);
}

#[test]
fn generated_paths_fail_about_as_often_as_the_paper_measured() {
    for (rates, share) in [(FailureRates::TENTH_PERCENT, 0.001), (FailureRates::THREE_PERCENT, 0.03)] {
        let duration = (60.0 / share) as u64 * 5 * MINUTE;
        let faultload = generate::faultload(100, duration, rates, &mut Rng::seed_from_u64(3)).unwrap();
        let apart = |stretch: &load::Stretch| {
            let together: usize = stretch.sides[..100].iter().counts().values().map(|size| size * size).sum();
            (1.0 - together as f64 / 1e4) * (stretch.during.end - stretch.during.start) as f64
        };
        let measured = faultload.stretches(usize::MAX).unwrap().iter().map(apart).sum::<f64>() / duration as f64;
        assert!((0.7..1.3).contains(&(measured / share)), "{measured} for {share}");
    }
}
