//! Changes that the daemon plans in jobs and carries out in slices.

use itertools::Itertools;

use super::bench::{Bench, strings};
use crate::{
    cluster::{Error, Job, Settings},
    proto::{pool_spec::Strategy, *},
};

const SLICE: usize = 16;

fn sliced(mut bench: Bench) -> Bench {
    bench.cluster = bench.reloaded();
    bench.cluster.take_charge(Settings { slice: Some(SLICE), ..Settings::default() }, "", 2, bench.now).unwrap();
    bench
}

fn try_drain(bench: &mut Bench, id: &str) -> Result<(), Error> {
    bench.cluster.set_draining(&strings(&[id]), true, ChangeOptions::default(), bench.context()).map(drop)
}

fn copysets(bench: &Bench, pool: &str) -> Vec<Copyset> {
    let request = ListCopysetsRequest { pool: pool.into(), page_size: 10_000, ..Default::default() };
    bench.cluster.list_copysets(&request).unwrap().copysets
}

fn copysets_with(bench: &Bench, pool: &str, id: &str) -> usize {
    copysets(bench, pool).iter().filter(|copyset| copyset.nodes.iter().any(|node| node == id)).count()
}

#[test]
fn a_change_that_is_planned_in_a_job_gives_the_same_layout_and_keeps_what_was_assigned_meanwhile() {
    let (mut at_once, mut bench) = (Bench::new(&[7, 6, 5], 100), sliced(Bench::new(&[7, 6, 5], 100)));
    at_once.take_over(at_once.reloaded());
    at_once.drain("a1");

    let revision = bench.cluster.revision();
    assert_eq!(try_drain(&mut bench, "a1"), Err(Error::NeedsJobs));
    assert_eq!(bench.cluster.revision(), revision);
    let jobs = bench.cluster.take_jobs();
    bench.fill("", 200);
    bench.cluster.deliver(jobs.into_iter().map(Job::run).collect());
    try_drain(&mut bench, "a1").unwrap();

    let nodes = |bench| copysets(bench, "").into_iter().map(|copyset| copyset.nodes).collect::<Vec<_>>();
    assert_eq!(nodes(&bench), nodes(&at_once));
    assert_eq!((bench.pool("default").objects, bench.cluster.check()), (200, vec![]));
}

#[test]
fn an_answer_to_another_question_or_for_an_older_layout_is_not_used() {
    let mut bench = sliced(Bench::new(&[7, 6, 5], 100));
    assert_eq!(try_drain(&mut bench, "a1"), Err(Error::NeedsJobs));
    let jobs = bench.cluster.take_jobs();
    bench.cluster.deliver(jobs.into_iter().map(Job::run).collect());
    assert_eq!(try_drain(&mut bench, "b1"), Err(Error::NeedsJobs));

    let jobs = bench.cluster.take_jobs();
    bench.create_pool(PoolSpec {
        name: "other".into(),
        strategy: Some(Strategy::Random(RandomStrategy {})),
        ..Default::default()
    });
    bench.cluster.deliver(jobs.into_iter().map(Job::run).collect());
    assert_eq!(try_drain(&mut bench, "b1"), Err(Error::NeedsJobs));
}

#[test]
fn a_change_whose_jobs_keep_failing_is_in_the_end_planned_at_once() {
    let mut bench = sliced(Bench::new(&[7, 6, 5], 100));
    let rounds = (0..10).position(|_| {
        bench.cluster.take_jobs();
        bench.cluster.deliver(Vec::new());
        try_drain(&mut bench, "a1").is_ok()
    });
    assert_eq!((rounds, copysets_with(&bench, "", "a1")), (Some(3), 0));
}

/// A pool "own" of this strategy with 400 objects, on a daemon that works in slices.
fn with_own_pool(strategy: Strategy) -> Bench {
    let mut bench = Bench::new(&[4, 4, 4], 0);
    bench.cluster.delete_pool("default", ChangeOptions::default(), bench.context()).unwrap();
    let (name, failure_domain) = ("own".into(), "zone".into());
    bench.create_pool(PoolSpec { name, failure_domain, strategy: Some(strategy), ..Default::default() });
    bench.fill("own", 400);
    sliced(bench)
}

#[test]
fn a_removed_node_is_unknown_at_once_and_is_taken_off_its_objects_in_slices() {
    let naming = |bench: &Bench| bench.placements("own").iter().filter(|it| it.nodes.contains(&"a1".into())).count();
    for next in ["nothing", "restart", "the node is added again"] {
        let mut bench = with_own_pool(Strategy::Random(RandomStrategy {}));
        let request = RemoveNodesRequest { node_ids: strings(&["a1"]), force: true, ..Default::default() };
        bench.cluster.remove_nodes(&request, bench.context()).unwrap();
        bench.ids.retain(|id| id != "a1");
        assert!(naming(&bench) > 50 && bench.cluster.is_finishing_change(), "{next}");
        assert!(matches!(bench.cluster.watched_node("a1"), Err(Error::UnknownNode(_))));
        assert_eq!((bench.cluster.node_count(), bench.cluster.check()), (11, vec![]));
        bench.cluster.remove_nodes(&request, bench.context()).expect("the call can be repeated");
        match next {
            "the node is added again" => bench.add(&strings(&["a1"])),
            "restart" => bench = sliced(bench),
            _ => bench.pass(0),
        }
        assert_eq!((naming(&bench), bench.cluster.is_finishing_change()), (0, false), "{next}");
        bench.run(60, &[]);
        assert_eq!(bench.pool("own").degraded_objects, 0);
    }
}

#[test]
fn a_new_strategy_is_stored_in_slices_while_objects_are_assigned_by_it() {
    let combo = Strategy::Combo(ComboStrategy { projected_objects: 600, projected_failures: 3, ..Default::default() });
    let (elastic, random) = (Strategy::Elastic(ElasticStrategy::default()), Strategy::Random(RandomStrategy {}));
    let changes = [(random, elastic, 3), (combo, random, 2), (random, combo, 2)];
    for ((from, to, replicas), next) in itertools::iproduct!(changes, ["nothing", "restart", "drain"]) {
        let mut bench = with_own_pool(from);
        let spec = PoolSpec { strategy: Some(to), replicas, quorum: 0, ..bench.pool("own").spec.unwrap() };
        let plan = bench.cluster.draft_update(&spec, ChangeOptions::default()).unwrap().plan().unwrap();
        bench.fill("own", 410);
        bench.cluster.adopt_plan(plan, bench.context()).unwrap();
        bench.fill("own", 430);
        assert!(bench.cluster.is_finishing_change() && bench.cluster.check().is_empty());
        let newest = bench.placements("own").split_off(410);
        match next {
            "restart" => bench = sliced(bench),
            "drain" => {
                while try_drain(&mut bench, "a1").is_err() {
                    let jobs = bench.cluster.take_jobs();
                    bench.cluster.deliver(jobs.into_iter().map(Job::run).collect());
                }
            }
            _ => {
                bench.pass(0);
                let layout = copysets(&bench, "own");
                let is_in_layout = |placement: &Placement| {
                    layout.iter().any(|copyset| copyset.nodes.iter().sorted().eq(placement.nodes.iter().sorted()))
                };
                assert!(newest.iter().all(is_in_layout), "{to:?}");
            }
        }
        assert!(!bench.cluster.is_finishing_change(), "{to:?} after {next}");
        bench
            .cluster
            .configure_moves(&ConfigureMovesRequest { per_node: Some(200), ..Default::default() }, bench.context())
            .unwrap();
        bench.run(10, &[]);
        bench.take_over(bench.reloaded());
        assert!(
            bench.placements("own").iter().all(|placement| placement.nodes.len() == replicas as usize),
            "{to:?} after {next}"
        );
    }
}

#[test]
fn a_pool_with_a_copyset_for_each_object_follows_a_drain_in_slices_also_across_a_restart() {
    let combo = Strategy::Combo(ComboStrategy { projected_objects: 600, projected_failures: 3, ..Default::default() });
    for (strategy, restarts) in itertools::iproduct!([Strategy::Random(RandomStrategy {}), combo], [false, true]) {
        let mut bench = with_own_pool(strategy);
        let before = copysets_with(&bench, "own", "a1");
        bench.drain("a1");
        assert!((before / 2..before).contains(&copysets_with(&bench, "own", "a1")));
        assert!(!bench.cluster.status().settled);
        bench.fill("own", 450);
        assert_eq!(bench.cluster.check(), []);
        if restarts {
            bench = sliced(bench);
        }
        bench.run(60, &[]);
        assert_eq!((copysets_with(&bench, "own", "a1"), bench.describe("a1").state()), (0, NodeState::Drained));
        assert!(bench.cluster.status().settled);
    }
}
