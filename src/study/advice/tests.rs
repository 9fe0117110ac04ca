use proptest::prelude::*;
use rand::{RngExt, seq::SliceRandom};

use super::{Rng, *};
use crate::proto::{ElasticStrategy, NodeSpec, PoolSpec, pool_spec::Strategy};

/// Node n is in zone n % zones, and each object is in three zones, on nodes drawn at random.
fn scattered(nodes: u32, zones: u32, objects: usize, scatter_width: u32, seed: u64) -> Problem {
    let rng = &mut Rng::seed_from_u64(seed);
    let spec = |node: u32| NodeSpec {
        id: format!("n{node}"),
        labels: [("zone".into(), (node % zones).to_string())].into(),
        ..Default::default()
    };
    let item = |_| {
        let mut chosen = (0..zones).collect_vec();
        chosen.shuffle(rng);
        let holders =
            chosen[..3].iter().map(|zone| NodeIx(rng.random_range(0..nodes / zones) * zones + zone)).collect();
        Item { holders, size: 1.0, is_whole: true }
    };
    let strategy = Some(Strategy::Elastic(ElasticStrategy { scatter_width }));
    let pool = PoolSpec { failure_domain: "zone".into(), strategy, ..Default::default() };
    Problem {
        nodes: (0..nodes).map(spec).collect(),
        members: nodes as usize,
        pool,
        objects: (0..objects).map(item).collect(),
    }
}

#[test]
fn a_fitted_layout_takes_fewer_copies_and_each_part_of_the_plan_lowers_the_risk() {
    let problem = scattered(90, 3, 3_000, 4, 1);
    let advice = Advice::new(&problem).unwrap();
    let curve = [0.0, 0.15, 0.3, 0.45, 1.0].map(|moved| advice.point(moved, 3));
    assert!(curve.is_sorted_by(|a, b| a.loss_probability > b.loss_probability), "{curve:?}");
    assert!(curve.iter().all(|point| point.fullest <= curve[0].fullest), "{curve:?}");
    let (start, end) = (curve[0], curve[4]);
    assert!(end.copysets <= 60 && end.fullest <= 1.05 && end.moved < 0.57, "{end:?}");
    // The cheap moves come first.
    let removed = |point: &Point| (start.copysets - point.copysets) as f64 / point.moved;
    assert!(removed(&curve[1]) > 1.3 * removed(&end), "{curve:?}");
}

proptest! {
    #![proptest_config(crate::fuzz::seeded(8))]

    #[test]
    fn moves_obey_the_rules_keep_positions_and_empty_retired_nodes(zones in 3..6_u32, depth in 2..5_u32, seed: u64) {
        let mut problem = scattered(zones * depth, zones, 150, 4, seed);
        problem.members -= 1;
        problem.objects[0].is_whole = false;
        problem.objects.iter_mut().step_by(7).for_each(|item| item.size = 5.0);
        let advice = Advice::new(&problem).unwrap();
        let mut holders = problem.objects.iter().map(|item| item.holders.clone()).collect_vec();
        for Move { object, to } in advice.moves(&advice.point(1.0, 3)) {
            prop_assert!(*object > 0 && to.len() == 3 && to.iter().map(|node| node.0 % zones).all_unique());
            prop_assert!(holders[*object].iter().zip(to).all(|(old, new)| old == new || !to.contains(old)));
            holders[*object] = to.clone();
        }
        prop_assert!(holders[1..].iter().flatten().all(|node| (node.0 as usize) < problem.members));
        prop_assert!(advice.point(0.2, 3).moved <= 0.2);
    }
}
