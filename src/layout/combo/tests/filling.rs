//! Objects come and go on nodes that stay.

use super::*;

#[test]
fn every_shape_fills_within_its_planned_bound() {
    for replicas in 1..=MAX_REPLICAS {
        for (fatal, extra) in (1..=replicas).cartesian_product([0, 1, 3, 11]) {
            let nodes = (replicas + extra) as u32;
            let mut pool = Pool::new(roster(nodes, nodes), combo(replicas, fatal, fatal + 1, 150));
            let planned = pool.allocation().bound;
            pool.fill(150);
            pool.check();
            assert!(pool.allocation().bound <= planned, "{nodes} nodes, {:?}", pool.policy);
        }
    }
}

#[test]
fn the_papers_case_loses_sixteen() {
    let pool = Pool::filled(roster(31, 31), combo(3, 3, 5, 4800));
    pool.check();
    let Allocation { layers, bound, .. } = pool.allocation();
    assert_eq!(layers.iter().map(|layer| (layer.overlap, layer.lambda)).collect_vec(), [(2, 1), (1, 2)]);
    assert_eq!(bound, 16);
}

#[test]
fn every_prefix_is_even_from_a_hundred_replicas() {
    let cases = [
        (roster(31, 31), combo(3, 2, 3, 2480)),
        (roster(30, 3), combo(3, 3, 4, 2000)),
        (roster(23, 7), combo(4, 2, 3, 1200)),
        (roster(65, 65), combo(5, 3, 4, 4300)),
        (weighted(20, 20, |node| f64::from(1 + node % 3)), combo(3, 2, 3, 2500)),
        (weighted(14, 3, |node| f64::from(1 + node % 2)), combo(3, 3, 3, 2000)),
    ];
    for (roster, policy) in cases {
        let mut pool = Pool::new(roster, policy);
        while (pool.objects.len() as u64) < Goal::of(policy).unwrap().objects {
            pool.fill(10);
            let is_loaded = pool.roster.iter().all(|(node, _)| pool.share(node.0) >= 100.0);
            assert!(!is_loaded || pool.unevenness() <= 0.05, "{policy:?} at {}", pool.objects.len());
        }
        pool.check();
        assert_eq!(pool.settle(), 0, "{policy:?}");
    }
}

#[test]
fn where_even_load_would_cost_the_bound_the_plan_says_so() {
    let mut pool = Pool::new(roster(71, 71), combo(5, 3, 5, 4800));
    assert!(pool.has_note("an even load would cost the bound"));
    pool.fill(4800);
    assert!(pool.allocation().bound < 20 && pool.unevenness() > 0.05);
    assert!(pool.has_note("an even load would cost the bound"));
}

#[test]
fn spare_nodes_add_as_many_blocks_as_a_chunk_of_their_own_would() {
    // The best chunks are S(3,5,65) with S(3,5,17), S(2,5,25) with S(2,5,5), and S(2,4,40) with S(2,4,13).
    for (nodes, replicas, size, in_chunks) in [(82, 5, 3, 4368 + 68), (30, 5, 2, 30 + 1), (53, 4, 2, 130 + 13)] {
        let pool = Pool::filled(roster(nodes, nodes), combo(replicas, size, size, in_chunks));
        pool.check();
        assert_eq!(pool.allocation().bound, 1, "{nodes} nodes");
    }
}

#[test]
fn three_zones_are_packed_perfectly_and_their_cost_is_told() {
    let pool = Pool::filled(roster(30, 3), combo(3, 2, 2, 500));
    pool.check();
    assert_eq!(pool.allocation().bound, 5);
    assert!(pool.has_note("Without failure domains, the best bound in theory would be 4 instead of 5"));
}

#[test]
fn a_restart_in_mid_fill_keeps_the_bound() {
    for policy in [combo(3, 2, 3, 620), combo(3, 3, 5, 4800), combo(4, 2, 4, 600)] {
        let mut pool = Pool::new(roster(31, 31), policy);
        let planned = pool.allocation();
        for _ in 0..4 {
            pool.fill(Goal::of(policy).unwrap().objects / 4);
            pool.restart();
        }
        pool.check();
        assert_eq!(pool.allocation(), planned);
    }
}

#[test]
fn freed_blocks_are_used_again() {
    let mut pool = Pool::filled(roster(13, 13), combo(3, 2, 3, 520));
    let planned = pool.allocation();
    for _ in 0..20 {
        (0..100).for_each(|_| pool.release_any());
        (0..100).for_each(|_| assert_eq!(pool.place(&PlacementRequest::default()).unwrap().edits, []));
    }
    assert_eq!(pool.allocation(), planned);
}

#[test]
fn passing_the_projection_extends_the_plan_with_a_warning() {
    let mut pool = Pool::filled(roster(13, 13), combo(3, 2, 2, 52));
    assert_eq!((pool.allocation().bound, pool.allocation().notes.len()), (2, 0));
    pool.fill(78);
    pool.check();
    assert_eq!(pool.allocation().bound, 5);
    assert!(pool.has_note("130 objects, more than the 52 projected"));
}

#[test]
fn a_preferred_node_is_a_holder_and_nodes_that_are_down_get_nothing() {
    let mut pool = Pool::new(roster(9, 3), combo(3, 2, 2, 90));
    pool.set_accepts(4, false);
    for round in 0..200 {
        let preferred = NodeIx(round % 9);
        let choice =
            pool.place(&PlacementRequest { preferred: Some(preferred), ..PlacementRequest::default() }).unwrap();
        assert_eq!(pool.table.nodes(choice.copyset).contains(&preferred), preferred != NodeIx(4));
        if round % 2 == 1 {
            pool.release_any();
        }
    }
    pool.check();
    assert!(pool.table.open_count() <= 101);
    for node in [1, 7] {
        pool.set_accepts(node, false);
    }
    assert_eq!(pool.place(&PlacementRequest::default()), Err(Refusal::NoRoom));
}

#[test]
fn affinity_peers_join_or_avoid_each_other_within_the_bound() {
    let nodes_used = |spread| {
        let mut pool = Pool::new(roster(30, 30), combo(3, 2, 2, 1500));
        let planned = pool.allocation().bound;
        pool.fill(300);
        let mut affinity_peers = Vec::new();
        for _ in 0..3 {
            let id = pool
                .place(&PlacementRequest { affinity_peers: &affinity_peers, spread, ..PlacementRequest::default() })
                .unwrap()
                .copyset;
            affinity_peers.push((id, 1));
        }
        pool.fill(1197);
        assert!(pool.allocation().bound <= planned);
        affinity_peers.iter().flat_map(|&(id, _)| pool.table.nodes(id)).unique().count()
    };
    assert!(nodes_used(false) <= 4);
    assert_eq!(nodes_used(true), 9);
}

#[test]
fn uneven_releases_are_evened_out() {
    let mut pool = Pool::filled(roster(13, 13), combo(3, 2, 3, 1040));
    let (gone, kept) = pool.objects.iter().partition(|&&id| id.0 % 2 == 0 && pool.table.nodes(id).contains(&NodeIx(0)));
    pool.objects = kept;
    Vec::into_iter(gone).for_each(|id| pool.table.remove_object(id));
    assert!(pool.unevenness() > 0.3);
    pool.settle();
    pool.check();
    assert!(
        pool.unevenness() <= 0.05 && pool.allocation().bound == 120,
        "{} {:?}",
        pool.unevenness(),
        pool.allocation()
    );
}

#[test]
fn refusals_name_the_limit() {
    let cases = [
        (combo(6, 3, 3, 10), "1 to 5 replicas"),
        (combo(3, 4, 4, 10), "1 to 3 can be fatal"),
        (combo(3, 3, 2, 10), "plan for 3 or more"),
        (combo(3, 3, usize::MAX, 10), "at most 100000 failures"),
        (combo(3, 3, 3, 0), "1 to 1000000000 objects"),
    ];
    for (policy, values) in cases {
        assert!(Goal::of(policy).unwrap_err().to_string().contains(values), "{values}");
    }
}

#[test]
fn no_damaged_planner_state_panics() {
    let mut pool = Pool::filled(roster(9, 9), combo(3, 3, 5, 90));
    let planner_states = pool.table.planner_states().map(|(key, values)| (key, values.to_vec())).collect_vec();
    let mut refused = 0;
    for (key, values) in planner_states.iter().chain([&(1, vec![0])]) {
        for (at, value) in (0..values.len()).cartesian_product([0, 1, 2, 7, u32::MAX.into(), u64::MAX]) {
            let changed = [&values[..at], &[value], &values[at + 1..]].concat();
            for values in [changed, values[..at].to_vec()] {
                let mut table = pool.table.clone();
                table.apply(&Edit::PlannerState { key: *key, values });
                let view = View { roster: &pool.roster, table: &table };
                let Ok(mut planner) = pool.policy.restore(view).inspect_err(|_| refused += 1) else { continue };
                planner.allocation(view);
                let placed = planner.place(view, &PlacementRequest::default(), &mut pool.rng);
                assert!(matches!(placed, Ok(_) | Err(Refusal::NeedsPlan)));
            }
        }
    }
    assert!(refused > 50);
}
