//! Nodes and settings change under a pool that has objects.

use super::*;

#[test]
fn planning_again_changes_nothing() {
    for (nodes, domains, policy) in
        [(31, 31, combo(3, 3, 5, 4800)), (13, 13, combo(3, 2, 3, 260)), (12, 4, combo(3, 2, 3, 300))]
    {
        let mut pool = Pool::new(roster(nodes, domains), policy);
        for round in 0..4 {
            pool.fill(Goal::of(policy).unwrap().objects / 2);
            if round == 2 {
                pool.set(0, None);
            }
            pool.replan(policy);
            let (_, edits) = policy.plan(pool.view(), &mut Rng::seed_from_u64(round)).unwrap();
            assert_eq!(edits, [], "{policy:?} in round {round}");
        }
    }
}

#[test]
fn raising_the_projection_moves_nothing_unless_that_improves_the_bound() {
    for (nodes, before, after) in
        [(13, (2, 130), 1300), (20, (2, 300), 1000), (20, (3, 50), 3000), (31, (3, 4800), 9600)]
    {
        let mut pool = Pool::filled(roster(nodes, nodes), combo(3, before.0, 5, before.1));
        let (old_table, policy) = (pool.table.clone(), combo(3, before.0, 5, after));
        let mut carried_on =
            Pool { planner: pool.planner.fork(), table: old_table, ..Pool::new(roster(nodes, nodes), pool.policy) };
        carried_on.fill(after - before.1);

        let copied = pool.replan(policy);
        let planned = pool.allocation().bound;
        assert!(copied == 0 || planned < carried_on.allocation().bound, "{policy:?}");
        assert!(planned <= Pool::new(roster(nodes, nodes), policy).allocation().bound);
        pool.fill(after - before.1);
        pool.check();
        assert!(pool.allocation().bound <= planned, "{policy:?}");
    }
}

#[test]
fn new_settings_keep_the_objects_that_have_room() {
    let mut pool = Pool::filled(roster(20, 20), combo(3, 2, 4, 600));
    let distinct = pool.table.open().map(|(_, copyset)| copyset.nodes.iter().sorted().collect_vec()).unique().count();
    let before = pool.table.clone();
    let copied = pool.replan(combo(3, 3, 3, 600));
    pool.check();
    assert_eq!(pool.allocation().bound, 1);
    let kept = pool.table.open().filter(|(id, copyset)| copyset.nodes[..] == *before.nodes(*id)).count();
    assert!(distinct < 600 && kept == distinct && copied < 2 * (600 - kept as u64), "{kept} of {distinct}, {copied}");

    let copied = pool.replan(combo(4, 3, 4, 600));
    pool.check();
    assert!((600..1000).contains(&copied), "{copied} of 2400");
    pool.replan(combo(2, 2, 4, 600));
    pool.check();
}

#[test]
fn another_strategys_objects_stay_where_they_can() {
    for (strategy, most) in [(Strategy::Random, 250), (Strategy::Partition, 1900)] {
        let mut pool = Pool::new(roster(24, 24), Policy::replicated(3, strategy));
        pool.fill(1000);
        let planner_states =
            pool.table.planner_states().map(|(key, _)| Edit::PlannerState { key, values: Vec::new() }).collect_vec();
        pool.apply(&planner_states);
        let copied = pool.replan(combo(3, 3, 3, 1000));
        pool.check();
        assert!(pool.table.objects_in_retired() == 0 && pool.allocation().bound == 1 && pool.unevenness() <= 0.05);
        assert!(copied < most, "{strategy:?} copied {copied} of 3000");
    }
}

#[test]
fn one_nodes_change_moves_at_most_twice_its_share() {
    for (nodes, domains, policy) in
        [(31, 31, combo(3, 2, 3, 1550)), (18, 3, combo(3, 3, 4, 900)), (24, 8, combo(5, 3, 4, 700))]
    {
        let mut pool = Pool::filled(roster(nodes, domains), policy);
        for round in 0..3 {
            let share = pool.share(round);
            let copied = pool.set(round, None) + pool.settle();
            assert!(copied as f64 <= 2.0 * share, "{policy:?}: a leave copied {copied}");
            assert!(pool.unevenness() <= 0.05, "{policy:?}");
            let copied = pool.set(nodes + round, member(round, 1.0)) + pool.settle();
            assert!(copied as f64 <= 2.0 * pool.share(nodes + round), "{policy:?}: a join copied {copied}");
            assert!(pool.unevenness() <= 0.05, "{policy:?}");
            pool.check();
        }
    }
}

#[test]
fn replanning_closes_the_gap_that_repairs_leave() {
    let policy = combo(3, 2, 3, 310);
    let mut pool = Pool::filled(roster(31, 31), policy);
    assert_eq!(pool.allocation().bound, 6);
    pool.set(0, None);
    pool.set(31, member(31, 1.0));
    assert!(pool.allocation().bound > 6 && pool.has_note("could lower the bound"));
    assert!(pool.replan(policy) > 0);
    pool.check();
    assert_eq!((pool.allocation().bound, pool.allocation().notes.len()), (6, 0));
}

#[test]
fn a_heavier_node_gets_its_share_and_the_bound_tells_the_cost() {
    let mut pool = Pool::filled(roster(13, 13), combo(3, 2, 2, 780));
    assert_eq!(pool.allocation().bound, 30);
    pool.set(0, member(0, 2.0));
    pool.settle();
    pool.check();
    assert!(pool.unevenness() <= 0.05 && pool.allocation().bound > 50 && pool.has_note("unequal weights"));
}

#[test]
fn a_successor_takes_over_and_a_returning_node_gets_its_seats_back() {
    let mut pool = Pool::filled(roster(13, 13), combo(3, 2, 2, 260));
    let ids = pool.table.copysets_of(NodeIx(0)).iter().copied().sorted().collect_vec();
    let mut change = Change { successor: Some((NodeIx(0), NodeIx(13))), ..Change::default() };
    change.set(&mut pool.roster, NodeIx(0), None);
    change.set(&mut pool.roster, NodeIx(13), member(0, 1.0));
    assert_eq!((pool.reseat(&change), pool.allocation().bound), (60, 10));

    pool.set(13, None);
    let mut change = Change { returning: vec![(NodeIx(13), ids.clone())], ..Change::default() };
    change.set(&mut pool.roster, NodeIx(13), member(0, 1.0));
    pool.reseat(&change);
    assert_eq!(pool.table.copysets_of(NodeIx(13)).iter().copied().sorted().collect_vec(), ids);
    assert_eq!(pool.allocation().bound, 10);
}

#[test]
fn tuning_swaps_whole_nodes_and_keeps_the_bound() {
    let mut pool = Pool::filled(roster(24, 24), combo(3, 2, 3, 24));
    let planned = pool.allocation();
    let nines = |node: NodeIx| f64::from(node.0) / 8.0;
    let weakest = |pool: &Pool| {
        let sums = pool.table.open().map(|(_, copyset)| copyset.nodes.iter().copied().map(nines).sum());
        sums.fold(f64::INFINITY, f64::min)
    };
    let before = weakest(&pool);
    let goal =
        TuningGoal { algorithm: crate::layout::TuningAlgorithm::MinRand, min_gain: 0.01, budget: 100, nines: &nines };
    while let Some(edits) = pool.planner.tune(View { roster: &pool.roster, table: &pool.table }, &goal, &mut pool.rng) {
        pool.apply(&edits);
        pool.check();
    }
    assert!(weakest(&pool) > before + 0.5);
    assert_eq!(pool.allocation(), planned);
}

#[test]
fn objects_that_crowded_into_a_copyset_during_planning_get_their_own() {
    let mut pool = Pool::filled(roster(9, 9), combo(3, 3, 3, 30));
    pool.table.add_object(CopysetId(4));
    pool.settle();
    assert_eq!((pool.table.objects_in_retired(), pool.table.open_count()), (0, 31));
    pool.check();
}

#[test]
fn copysets_go_short_while_domains_are_too_few() {
    let policy = combo(3, 2, 2, 40);
    let mut pool = Pool::new(roster(4, 2), policy);
    assert_eq!(pool.place(&PlacementRequest::default()), Err(Refusal::TooFewDomains { needed: 3, found: 2 }));
    pool.set(4, member(2, 1.0));
    assert!(pool.planner.needs_plan(pool.view()));
    pool.fill(40);
    assert_eq!(pool.set(4, None), 0);
    pool.check();
    assert!(pool.has_note("3 failure domains are needed and 2 are there") && pool.replan(policy) == 0);
    assert_eq!(pool.set(5, member(2, 1.0)), 40);
    pool.check();
}

#[test]
fn the_rules_hold_whatever_happens() {
    for seed in 0..25 {
        let rng = &mut Rng::seed_from_u64(seed);
        let any_policy = |rng: &mut Rng| {
            let replicas = rng.random_range(1..=MAX_REPLICAS);
            let fatal = rng.random_range(1..=replicas);
            combo(replicas, fatal, fatal + rng.random_range(0..4), rng.random_range(1..120))
        };
        let domains = rng.random_range(2..12);
        let mut pool = Pool::new(roster(rng.random_range(1..14), domains), any_policy(rng));
        for _ in 0..50 {
            let node = rng.random_range(0..14);
            match rng.random_range(0..12) {
                0 | 1 => {
                    _ = pool.set(
                        node,
                        member(rng.random_range(0..domains), [1.0, 1.0, 3.0, 1e-6, 1e18][rng.random_range(..5_usize)]),
                    )
                }
                2 => _ = pool.set(node, None),
                3 => pool.set_accepts(node, rng.random()),
                4 => _ = pool.replan(if rng.random() { pool.policy } else { any_policy(rng) }),
                5 => pool.restart(),
                6 => _ = pool.settle(),
                7 => (0..pool.objects.len() / 3).for_each(|_| pool.release_any()),
                _ => (0..10).for_each(|turn| {
                    _ = pool.place(&PlacementRequest {
                        preferred: (turn == 0).then_some(NodeIx(node)),
                        ..PlacementRequest::default()
                    })
                }),
            }
            pool.check();
        }
    }
}
