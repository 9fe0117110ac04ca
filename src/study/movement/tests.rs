use super::*;
use crate::proto::{ElasticStrategy, PartitionStrategy, RandomStrategy, pool_spec::Strategy};

const ELASTIC: Strategy = Strategy::Elastic(ElasticStrategy { scatter_width: 10 });

fn setup(strategy: Strategy) -> Setup {
    let pool = PoolSpec { replicas: 3, failure_domain: "zone".into(), strategy: Some(strategy), ..PoolSpec::default() };
    Setup { pool, nodes: 60, zones: 3, objects: 2_000, trials: 3, seed: 1 }
}

fn measure(study: &Study, event: Event) -> Outcome {
    let outcome = study.measure(event, &|| ()).unwrap();
    assert!(outcome.least_load > 0.9499 && outcome.most_load < 1.0501, "{outcome:?}");
    for trial in &outcome.trials {
        assert!(trial.previewed.abs_diff(trial.copied) * 100 <= 15 * trial.copied, "{event:?}: {trial:?}");
    }
    outcome
}

#[test]
fn one_node_costs_little_more_than_what_it_holds() {
    for strategy in [ELASTIC, Strategy::Partition(PartitionStrategy {}), Strategy::Random(RandomStrategy {})] {
        let study = Study::new(setup(strategy)).unwrap();
        for event in [Event::OneJoins, Event::OneLeaves, Event::OneDies, Event::OneIsReplaced] {
            let outcome = measure(&study, event);
            // A joining node may stop at 95% of its share.
            assert!((0.95..=1.15).contains(&outcome.ratio), "{strategy:?}: {outcome:?}");
            // A join lowers the shares of the others, which copies nothing to them.
            assert!(
                outcome.peak_load < 1.0501 || matches!(event, Event::OneJoins | Event::OneIsReplaced),
                "{strategy:?}: {outcome:?}"
            );
        }
    }
}

#[test]
fn a_repair_keeps_its_sources_busy() {
    let outcome = measure(&Study::new(setup(ELASTIC)).unwrap(), Event::OneDies);
    assert!(outcome.trials.iter().all(|trial| (5..=16).contains(&trial.repair_rounds)), "{outcome:?}");
}

#[test]
fn every_node_dies_once_and_none_takes_long_to_repair() {
    let outcome = Study::new(setup(ELASTIC)).unwrap().measure_every_death(&|| ()).unwrap();
    assert!(outcome.trials.iter().map(|trial| trial.nodes[0]).eq(0..60));
    assert!(outcome.trials.iter().all(|trial| trial.repair_rounds <= 16), "{outcome:?}");
}

#[test]
fn a_pool_grows_to_its_size_before_it_is_measured() {
    let study = Study::grown(setup(ELASTIC), 57).unwrap();
    assert!(study.fleet.node(&node_id(59)).unwrap().replicas >= 95);
    for first_nodes in [2, 61] {
        assert_eq!(Study::grown(setup(ELASTIC), first_nodes).err(), Some(Error::CannotGrow { least: 3, most: 60 }));
    }
}

#[test]
fn without_slack_all_data_ends_on_the_layout() {
    let mut setup = setup(ELASTIC);
    setup.pool.slack = Some(0);
    let study = Study::new(setup).unwrap();
    let outcome = measure(&study, Event::OneDies);
    assert!(outcome.trials.iter().all(|trial| trial.node_sets <= study.node_sets() + 5), "{outcome:?}");
}

#[test]
fn a_tenth_of_the_nodes_come_and_go_within_bounds() {
    let study = Study::new(setup(ELASTIC)).unwrap();
    for (event, most) in [(Event::TenthJoins, 1.3), (Event::TenthLeaves, 2.3), (Event::TenthLeavesOneByOne, 2.5)] {
        let outcome = measure(&study, event);
        assert!(outcome.ratio <= most, "{outcome:?}");
    }
}

#[test]
fn sizes_that_cannot_be_measured_are_refused() {
    let (base, error) = (|| setup(ELASTIC), |setup| Study::new(setup).err());
    assert_eq!(error(Setup { zones: 2, ..base() }), Some(Error::TooFewZones { replicas: 3, zones: 2 }));
    assert_eq!(error(Setup { nodes: 5, ..base() }), Some(Error::TooFewNodes { needed: 6 }));
    assert_eq!(error(Setup { objects: 1, ..base() }), Some(Error::TooFewObjects { needed: 60 }));
}
