//! The promises of assignment and rebalancing, for each strategy that makes them.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use rand::RngExt;

use super::model::{Model, Step, member};
use crate::layout::{
    CopysetId, Edit, Member, NodeIx, PlacementRequest, Policy, Refusal, Strategy, assign::replicas_wanted,
};
use crate::model::{Band, Shares, TOLERANCE};

const ELASTIC: Strategy = Strategy::Elastic { scatter_width: 10 };
pub const STRATEGIES: [Strategy; 3] = [Strategy::Partition, Strategy::Random, ELASTIC];

/// Three replicas on equal nodes, in zones of these sizes.
pub fn pool(strategy: Strategy, zones: &[usize], objects: u64) -> Model {
    let members = (0..).zip(zones).flat_map(|(zone, &size)| std::iter::repeat_n(member(zone, 1.0), size));
    let mut model = Model::new(Policy::replicated(3, strategy), members, 1).unwrap();
    model.fill(objects).unwrap();
    model
}

pub fn assert_sound(model: &Model) {
    for (id, copyset) in model.table.open() {
        let domains: BTreeSet<_> = copyset.nodes.iter().map(|&node| model.roster.get(node).unwrap().domain).collect();
        let wanted = replicas_wanted(copyset.replicas, model.policy.replicas).min(model.roster.domain_count());
        assert_eq!((copyset.nodes.len(), domains.len()), (wanted, wanted), "{id:?} of {:?}", model.policy);
    }
}

#[track_caller]
pub fn assert_even(model: &Model) {
    let (least, most) = model.load_range();
    assert!(least > 0.9499 && most < 1.0501, "{least} to {most} with {:?}", model.policy);
}

#[track_caller]
fn assert_at_rest(model: &Model) {
    let mut restored = model.clone();
    restored.planner = model.policy.restore(model.view()).unwrap();
    for mut model in [model.clone(), restored] {
        let copies = model.copies;
        assert!(model.settle());
        assert_eq!(model.copies, copies, "{:?}", model.policy);
    }
}

fn set_accepts(model: &mut Model, node: u32, accepts: bool) {
    let was = *model.roster.get(NodeIx(node)).unwrap();
    model.roster.set(NodeIx(node), Some(Member { accepts, ..was }));
}

#[test]
fn shares_follow_weight_until_a_domain_holds_every_object() {
    let shares = |members: &[Member]| {
        let model = Model::new(Policy::replicated(2, Strategy::Random), members.to_vec(), 1).unwrap();
        members.iter().map(|member| Shares::new(&model.roster, 2).of(member)).collect_vec()
    };
    assert_eq!(shares(&[member(0, 1.0), member(1, 1.0), member(2, 0.5), member(2, 1.5)]), [0.5, 0.5, 0.25, 0.75]);
    assert_eq!(shares(&[member(0, 8.0), member(0, 8.0), member(1, 1.0), member(2, 3.0)]), [0.5, 0.5, 0.25, 0.75]);
    let extreme = shares(&[member(0, 1e18), member(1, 1e-6), member(2, 1e-6)]);
    assert!(extreme.iter().zip([1.0, 0.5, 0.5]).all(|(share, right)| (share - right).abs() < 1e-5), "{extreme:?}");
}

#[test]
fn a_band_is_five_percent_or_the_nearest_whole_objects() {
    let ends = |share| (Band::around(share, TOLERANCE).low, Band::around(share, TOLERANCE).high);
    assert_eq!(
        [ends(100.0), ends(98.4), ends(1.2), ends(0.3), ends(4.0)],
        [(95., 105.), (94., 103.), (1., 2.), (0., 1.), (4., 4.)]
    );
}

#[test]
fn assignment_alone_keeps_nodes_even() {
    for strategy in STRATEGIES {
        let mut model = pool(strategy, &[333, 333, 333], 0);
        for placed in 0..33_300 {
            model.fill(1).unwrap();
            if placed % 200 == 0 {
                assert!(model.settle());
            }
        }
        assert_even(&model);
        assert_eq!(model.copies, 0, "{strategy:?} moved data that was being assigned evenly");
    }
}

#[test]
fn assignment_follows_weights() {
    for strategy in STRATEGIES {
        let members = (0..120).map(|node| member(node % 5, [1.0, 1.0, 2.0, 3.5][node as usize % 4]));
        let mut model = Model::new(Policy::replicated(3, strategy), members, 1).unwrap();
        model.fill(12_000).unwrap();
        assert_even(&model);
    }
}

#[test]
fn a_new_node_gets_more_than_its_share_but_not_twice() {
    let shapes: [(&[usize], u32); 4] = [(&[42, 42, 42], 0), (&[5, 20, 50], 0), (&[5, 20, 50], 2), (&[9, 9, 9, 9], 3)];
    for (strategy, (zones, zone)) in STRATEGIES.into_iter().cartesian_product(shapes) {
        let mut model = pool(strategy, zones, 8_000);
        model.change([(NodeIx(500), Some(member(zone, 1.0)))]);
        let (share, before) = (Shares::new(&model.roster, 3).of(&member(zone, 1.0)), model.table.load(NodeIx(500)));
        for placed in 1..=1_500 {
            model.fill(1).unwrap();
            let got = (model.table.load(NodeIx(500)) - before) as f64;
            assert!(got <= (2.0 * share * f64::from(placed)).ceil(), "{strategy:?} {zones:?}: {got} of {placed}");
        }
        let load = model.table.load(NodeIx(500));
        assert!(
            (load - before) as f64 > share * 1_500.0 || load as f64 > share * 9_000.0,
            "{strategy:?} {zones:?} {zone} {before} {load} {share}"
        );
    }
}

#[test]
fn the_preferred_node_is_a_holder_unless_it_takes_no_data() {
    for strategy in STRATEGIES {
        let mut model = pool(strategy, &[8, 8, 8], 100);
        let request = PlacementRequest { preferred: Some(NodeIx(5)), ..PlacementRequest::default() };
        for accepts in [true, false] {
            set_accepts(&mut model, 5, accepts);
            for _ in 0..50 {
                let choice = model.place(&request).unwrap();
                assert_eq!(model.table.nodes(choice.copyset).contains(&NodeIx(5)), accepts);
            }
        }
    }
}

#[test]
fn the_last_usable_copyset_is_found_and_then_the_refusal_says_why() {
    for strategy in STRATEGIES {
        let mut model = pool(strategy, &[200, 200, 200], 10);
        let last = model.table.open().next().unwrap().1.nodes.clone();
        (0..600).filter(|&node| !last.contains(&NodeIx(node))).for_each(|node| set_accepts(&mut model, node, false));
        let choice = model.place(&PlacementRequest::default()).unwrap();
        assert!(model.table.nodes(choice.copyset).iter().all(|node| last.contains(node)));
        set_accepts(&mut model, last[0].0, false);
        assert_eq!(model.place(&PlacementRequest::default()), Err(Refusal::NoRoom));
        set_accepts(&mut model, last[0].0, true);
        assert!(model.place(&PlacementRequest::default()).is_ok());
        model.change((0..200).map(|node| (NodeIx(node), None)));
        assert_eq!(model.place(&PlacementRequest::default()), Err(Refusal::TooFewDomains { needed: 3, found: 2 }));
    }
}

#[test]
fn an_object_stays_with_its_holders_where_it_can() {
    for strategy in STRATEGIES {
        let mut model = pool(strategy, &[21, 21, 21], 6_000);
        for (_, copyset) in model.table.clone().open().take(20) {
            for (holders, kept) in [(&copyset.nodes[..], 3), (&copyset.nodes[1..], 2)] {
                let choice = model.place(&PlacementRequest { holders, ..PlacementRequest::default() }).unwrap();
                assert_eq!(
                    model.table.nodes(choice.copyset).iter().filter(|node| holders.contains(node)).count(),
                    kept
                );
            }
        }
    }
}

/// Places the objects of one affinity key, and counts them by copyset.
pub fn place_affinity_peers(model: &mut Model, objects: usize, spread: bool) -> BTreeMap<CopysetId, u32> {
    let mut affinity_peers = BTreeMap::new();
    for _ in 0..objects {
        let known = affinity_peers.clone().into_iter().collect_vec();
        *affinity_peers
            .entry(
                model
                    .place(&PlacementRequest { affinity_peers: &known, spread, ..PlacementRequest::default() })
                    .unwrap()
                    .copyset,
            )
            .or_default() += 1;
    }
    affinity_peers
}

#[test]
fn affinity_concentrates_within_bounds_or_spreads() {
    for strategy in STRATEGIES {
        let mut model = pool(strategy, &[21, 21, 21], 2_100);
        assert_eq!(place_affinity_peers(&mut model.clone(), 50, false).len(), 1);
        let spread = place_affinity_peers(&mut model, 12, true);
        assert_eq!(spread.keys().flat_map(|&id| model.table.nodes(id)).unique().count(), 36, "{strategy:?}");
        assert!((3..=8).contains(&place_affinity_peers(&mut model, 400, false).len()));
        assert!(model.load_range().1 < 1.9);
    }
}

#[test]
fn joins_and_leaves_end_even_and_stay_at_rest() {
    for strategy in STRATEGIES {
        let mut model = pool(strategy, &[30, 30, 30], 4_000);
        for round in 0..12 {
            let node = NodeIx(if round % 2 == 0 { 100 + round } else { round * 7 });
            model.change([(node, (round % 2 == 0).then(|| member(round % 3, 1.0)))]);
            assert!(model.settle());
            assert_sound(&model);
            assert_even(&model);
            assert_at_rest(&model);
        }
    }
}

#[test]
fn releases_are_noticed() {
    for strategy in STRATEGIES {
        let mut model = pool(strategy, &[21, 21, 21], 4_000);
        assert!(model.settle());
        for id in model.table.copysets_of(NodeIx(0)).to_vec() {
            (0..model.table.get(id).unwrap().objects).for_each(|_| model.table.remove_object(id));
        }
        assert!(model.settle());
        assert_even(&model);
    }
}

#[test]
fn it_stops_and_no_replica_returns() {
    let shapes: [(&[usize], u64); 4] = [(&[1; 9], 4), (&[1, 1, 4], 4), (&[1, 1, 4], 500), (&[10, 12, 15], 3_000)];
    for (strategy, (zones, objects)) in STRATEGIES.into_iter().cartesian_product(shapes) {
        let mut model = pool(strategy, zones, objects);
        model.change([(NodeIx(99), Some(member(if zones.len() == 3 { 2 } else { 9 }, 1.0)))]);
        let mut left = BTreeSet::new();
        let stopped = (0..50).any(|_| {
            let Some(step) = model.plan() else { return true };
            if let Step::Shift(plan) = &step {
                assert!(plan.flows.iter().all(|flow| !left.contains(&flow.to)), "{strategy:?} {zones:?}");
                left.extend(plan.flows.iter().filter(|_| strategy != Strategy::Random).map(|flow| flow.from.clone()));
            }
            model.take(step);
            false
        });
        assert!(stopped, "{strategy:?} {zones:?}");
        assert_at_rest(&model);
    }
}

#[test]
fn a_node_that_is_down_moves_nothing_and_catches_up_later() {
    let shapes: [&[usize]; 4] = [&[2, 2, 2], &[4, 4, 4], &[30, 30, 30], &[1; 25]];
    for (strategy, zones) in STRATEGIES.into_iter().cartesian_product(shapes) {
        let mut model = pool(strategy, zones, 3_000);
        set_accepts(&mut model, 1, false);
        for _ in 0..30 {
            assert!(model.settle());
            model.fill(100).unwrap();
        }
        assert_eq!(model.copies, 0, "{strategy:?} {zones:?}");
        set_accepts(&mut model, 1, true);
        assert!(model.settle());
        assert_even(&model);
    }
}

#[test]
fn random_histories_stay_sound_and_come_to_rest() {
    for (strategy, seed) in STRATEGIES.into_iter().cartesian_product(0..12) {
        let replicas = [3, 1, 2, 3, 5, 16][seed as usize % 6];
        let mut model = Model::new(Policy::replicated(replicas, strategy), [], seed).unwrap();
        let domains = [replicas as u32, replicas as u32 + 2, 1_000][seed as usize / 4];
        for _ in 0..25 {
            let rng = &mut model.rng;
            let nodes: BTreeMap<_, _> = (0..rng.random_range(1..6))
                .map(|_| {
                    let weight =
                        [1.0, 1.0, 1.0, 2.0, 0.7, 1e-6, 1e18][rng.random_range(0..if seed % 5 == 4 { 7 } else { 5 })];
                    let joins = rng.random_bool(0.7).then(|| member(rng.random_range(0..domains), weight));
                    (NodeIx(rng.random_range(0..40)), joins)
                })
                .collect();
            model.change(nodes);
            assert_sound(&model);
            for _ in 0..40 {
                let asked = if strategy == Strategy::Partition && seed % 2 == 1 {
                    model.rng.random_range(0..=replicas)
                } else {
                    0
                };
                let placed = model.place(&PlacementRequest { replicas: asked as u8, ..PlacementRequest::default() });
                assert_eq!(
                    placed.is_ok(),
                    model.roster.domain_count() >= replicas_wanted(asked as u8, replicas),
                    "{strategy:?} {seed} {asked} {placed:?}"
                );
            }
            assert!(model.settle(), "{strategy:?} {seed}");
            assert_sound(&model);
            assert_at_rest(&model);
            let (_, edits) = model.policy.plan(model.view(), &mut model.rng.clone()).unwrap();
            assert!(
                edits.iter().all(|edit| matches!(edit, Edit::PlannerState { .. })),
                "{strategy:?} {seed}: {edits:?}"
            );
        }
    }
}

#[test]
fn a_pool_changes_its_strategy_and_replicas_with_its_objects() {
    for ((from, to), replicas) in STRATEGIES.into_iter().cartesian_product(STRATEGIES).cartesian_product(2..=4) {
        let mut model = pool(from, &[6, 6, 6, 6], 1_200);
        if from != to {
            let planner_states = model
                .table
                .planner_states()
                .map(|(key, _)| Edit::PlannerState { key, values: Vec::new() })
                .collect_vec();
            model.apply(&planner_states);
        }
        model.policy = Policy::replicated(replicas, to);
        let (planner, edits) = model.policy.plan(model.view(), &mut model.rng.clone()).unwrap();
        model.planner = planner;
        model.apply(&edits);
        model.evacuate();
        assert!(to != Strategy::Random || model.copies == 1_200 * (replicas as u64).saturating_sub(3));
        assert!(model.settle());
        assert_sound(&model);
        assert_even(&model);
        assert_eq!((model.table.objects(), model.table.objects_in_retired()), (1_200, 0));
    }
}
