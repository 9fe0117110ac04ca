//! Changes that the daemon works out on a copy of the cluster, and carries out in slices.

use itertools::Itertools;

use super::bench::{Bench, strings};
use crate::{
    cluster::{Error, Order, Progress, Settings},
    proto::{pool_spec::Strategy, *},
};

/// So small that these clusters lag as large ones do under the daemon's own.
const SLICE: usize = 16;

fn sliced(mut bench: Bench) -> Bench {
    bench.cluster = bench.reloaded();
    bench.cluster.take_charge(Settings { slice: SLICE, ..Settings::default() }, "", 2, bench.now).unwrap();
    bench
}

fn drain(id: &str) -> Order {
    Order::Drain(DrainNodesRequest { node_ids: strings(&[id]), options: None })
}

fn copysets(bench: &Bench, pool: &str) -> Vec<Copyset> {
    let request = ListCopysetsRequest { pool: pool.into(), page_size: 10_000, ..Default::default() };
    bench.cluster.list_copysets(&request).unwrap().copysets
}

fn copysets_with(bench: &Bench, pool: &str, id: &str) -> usize {
    copysets(bench, pool).iter().filter(|copyset| copyset.nodes.iter().any(|node| node == id)).count()
}

fn members(bench: &Bench, pool: &str) -> Vec<Vec<String>> {
    copysets(bench, pool).into_iter().map(|copyset| copyset.nodes).collect()
}

#[test]
fn a_change_that_is_planned_on_a_copy_gives_the_same_layout_and_keeps_what_was_assigned_meanwhile() {
    let (mut at_once, mut bench) = (Bench::new(&[7, 6, 5], 100), sliced(Bench::new(&[7, 6, 5], 100)));
    at_once.take_over(at_once.reloaded());
    at_once.drain("a1");

    let revision = bench.cluster.revision();
    let proposal = bench.cluster.fork().propose(&drain("a1")).unwrap();
    assert_eq!(bench.cluster.revision(), revision);
    bench.fill("", 200);
    bench.cluster.accept(proposal, bench.context()).unwrap();

    assert_eq!(members(&bench, ""), members(&at_once, ""));
    assert_eq!((bench.pool("default").objects, bench.cluster.check()), (200, vec![]));
}

#[test]
fn a_burst_of_changes_has_one_search_called_off_and_the_next_follows_its_end() {
    let mut bench = Bench::new(&[7, 6, 5], 100);
    let searches_after = |bench: &mut Bench, millis| {
        bench.now += millis;
        while bench.cluster.tick(bench.now) == Progress::Unfinished {}
        bench.cluster.take_tasks()
    };
    bench.drain("a1");
    let mut first = searches_after(&mut bench, 1);
    assert_eq!(first.len(), 1);
    for id in ["a2", "b1", "b2", "c1"] {
        bench.drain(id);
        assert_eq!(searches_after(&mut bench, 20).len(), 0);
        if let Some(search) = first.pop() {
            bench.cluster.finish_task(search.run(), bench.now);
        }
    }
    assert_eq!(searches_after(&mut bench, 50).len(), 1);
}

#[test]
fn a_proposal_for_an_older_layout_is_not_accepted() {
    let mut bench = sliced(Bench::new(&[7, 6, 5], 100));
    let proposal = bench.cluster.propose(&drain("a1")).unwrap();
    bench.drain("b1");
    let revision = bench.cluster.revision();
    assert_eq!(bench.cluster.accept(proposal, bench.context()).err(), Some(Error::NotYet));
    assert_eq!(bench.cluster.revision(), revision);
}

#[test]
fn a_proposal_undoes_nothing_that_has_happened_since_it_was_made() {
    let mut bench = Bench::new(&[4, 4, 4], 0);
    let removal = Order::Remove(RemoveNodesRequest { node_ids: strings(&["b1"]), ..Default::default() });
    let [drain, removal] = [drain("a1"), removal].map(|order| bench.cluster.propose(&order).unwrap());
    bench.fill("", 40);
    assert!(matches!(bench.cluster.accept(removal, bench.context()), Err(Error::NodeNotEmpty { .. })));
    bench.run(25, &["a1", "c1"]);
    bench.cluster.accept(drain, bench.context()).unwrap();
    assert_eq!(bench.node("a1"), (NodeHealth::Down, NodeState::Draining));

    let out = Order::MarkOut(MarkOutRequest { node_ids: strings(&["c1"]), options: None });
    let proposal = bench.cluster.propose(&out).unwrap();
    bench.heartbeat("c1", "");
    assert_eq!(bench.cluster.accept(proposal, bench.context()).err(), Some(Error::NotYet));
}

#[test]
fn the_layouts_of_many_pools_follow_a_change_one_by_one_also_across_a_restart() {
    let pools = ["p0", "p1", "p2", "p3"];
    for next in ["nothing", "restart", "new objects"] {
        let mut bench = Bench::new(&[7, 6, 5], 0);
        for (nth, name) in pools.into_iter().enumerate() {
            let strategy = (nth == 3).then_some(Strategy::Partition(PartitionStrategy {}));
            bench.create_pool(PoolSpec {
                name: name.into(),
                failure_domain: "zone".into(),
                strategy,
                ..Default::default()
            });
            bench.fill(name, 60);
        }
        let mut bench = sliced(bench);
        let before = members(&bench, "p2");
        bench.drain("a1");
        assert!(bench.cluster.is_finishing_change() && copysets_with(&bench, "p2", "a1") > 0);
        assert_eq!(bench.cluster.check(), []);
        match next {
            "restart" => bench = sliced(bench),
            "new objects" => {
                bench.fill("p2", 90);
                assert!(bench.placements("p2")[60..].iter().all(|placement| !placement.nodes.contains(&"a1".into())));
            }
            _ => {}
        }
        bench.run(60, &[]);
        assert!(pools.iter().all(|pool| copysets_with(&bench, pool, "a1") == 0), "{next}");
        let kept = members(&bench, "p2").iter().filter(|nodes| before.contains(nodes)).count();
        assert!(2 * kept > before.len(), "{next}: only {kept} of {} copysets are as they were", before.len());
        assert_eq!(bench.describe("a1").state(), NodeState::Drained);
    }
}

#[test]
fn one_pools_backlog_holds_up_no_other_pools_repair() {
    let mut bench = with_own_pool(Strategy::Random(RandomStrategy {}));
    bench.create_pool(PoolSpec { name: "small".into(), failure_domain: "zone".into(), ..Default::default() });
    bench.fill("small", 4);
    bench.run(1, &[]);
    let holder = bench.placements("small")[0].nodes[0].clone();
    let removal = RemoveNodesRequest { node_ids: vec![holder], force: true, ..Default::default() };
    bench.order(Order::Remove(removal)).unwrap();
    while bench.pool("small").moves == 0 {
        assert_eq!(bench.cluster.tick(bench.now), Progress::Unfinished);
    }
    assert!(bench.cluster.is_finishing_change() && bench.pool("own").moves == 0);
}

#[test]
fn a_new_disk_is_recorded_in_slices_also_across_a_restart_and_its_heartbeat_waits_for_that() {
    for restarts in [false, true] {
        let mut bench = with_own_pool(Strategy::Elastic(ElasticStrategy::default()));
        bench.configure(ConfigureMovesRequest { paused: Some(true), ..Default::default() });
        let held = bench.describe("a1").replicas;
        for (disk, replicas) in [("new", 0), ("first", held)] {
            let heartbeat = HeartbeatRequest { node_id: "a1".into(), storage_id: disk.into(), ..Default::default() };
            bench.pass(0);
            assert_eq!(bench.cluster.heartbeat(&heartbeat, bench.now), Err(Error::NotYet));
            assert!((1..held).contains(&bench.describe("a1").replicas));
            if restarts {
                bench = sliced(bench);
            }
            bench.pass(0);
            bench.cluster.heartbeat(&heartbeat, bench.now).unwrap();
            assert_eq!((bench.describe("a1").replicas, bench.cluster.check()), (replicas, vec![]));
        }
    }
}

#[test]
fn a_slice_of_a_new_disk_reaches_fewer_pools_while_a_copy_of_the_state_makes_each_be_cloned() {
    let replicas_left = |has_copy: bool| {
        let mut bench = Bench::new(&[4, 4, 4], 0);
        for name in (0..8).map(|number| format!("p{number}")) {
            bench.create_pool(PoolSpec { name: name.clone(), failure_domain: "zone".into(), ..Default::default() });
            bench.fill(&name, 4);
        }
        let mut bench = sliced(bench);
        bench.configure(ConfigureMovesRequest { paused: Some(true), ..Default::default() });
        bench.pass(0);
        let _copy = has_copy.then(|| bench.cluster.fork());
        let heartbeat = HeartbeatRequest { node_id: "a1".into(), storage_id: "new".into(), ..Default::default() };
        assert_eq!(bench.cluster.heartbeat(&heartbeat, bench.now), Err(Error::NotYet));
        bench.describe("a1").replicas
    };
    assert!(replicas_left(true) > replicas_left(false));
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
        bench.order(Order::Remove(request.clone())).unwrap();
        bench.ids.retain(|id| id != "a1");
        assert!(naming(&bench) > 50 && bench.cluster.is_finishing_change(), "{next}");
        assert!(matches!(bench.cluster.watched_node("a1"), Err(Error::UnknownNode(_))));
        assert_eq!((bench.cluster.node_count(), bench.cluster.check()), (11, vec![]));
        bench.order(Order::Remove(request.clone())).expect("the call can be repeated");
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
        let order = Order::UpdatePool(UpdatePoolRequest { pool: Some(spec), ..Default::default() });
        let proposal = bench.cluster.propose(&order).unwrap();
        bench.fill("own", 410);
        bench.cluster.accept(proposal, bench.context()).unwrap();
        bench.fill("own", 430);
        assert!(bench.cluster.is_finishing_change() && bench.cluster.check().is_empty());
        let newest = bench.placements("own").split_off(410);
        match next {
            "restart" => bench = sliced(bench),
            "drain" => {
                bench.drain("a1");
                bench.pass(0);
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
