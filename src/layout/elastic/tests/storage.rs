//! What `restore` makes of planner state that were never written.

use itertools::Itertools;
use rand::RngExt;

use super::pool::{Pool, policy, zones};
use crate::layout::elastic::Elastic;
use crate::layout::{Edit, NodeIx, Seating};

fn damaged(pool: &Pool, key: u32, values: Vec<u64>) -> Pool {
    let mut pool = pool.clone();
    pool.table.apply(&Edit::PlannerState { key, values });
    pool
}

#[test]
fn the_stored_values_are_frozen() {
    let pool = Pool::new(policy(2, 2), &zones(&[2, 1]), 1);
    let planner_states = pool.table.planner_states().collect_vec();
    assert_eq!(planner_states, [(0, &[1, 2, 2, 0x3ff0, 1][..]), (1, &[2, 6, 10, 9][..])]);
}

#[test]
fn each_kind_of_damage_is_refused_by_name() {
    let pool = Pool::new(policy(3, 10), &zones(&[8; 3]), 1);
    let group = pool.table.planner_state(1).to_vec();
    let with = |seat: usize, value| [&group[..seat], &[value], &group[seat + 1..]].concat();
    let mut exchanged = group.clone();
    exchanged.swap(0, 1);
    for (key, values, why) in [
        (0, vec![], "not the header"),
        (0, vec![2, 3, 5, 0x3ff0, 1], "not the header"),
        (1, group[1..].to_vec(), "number of seats"),
        (1, with(0, 99 << 2 | 2), "not in the pool"),
        (1, with(0, 7), "neither vacant"),
        (1, with(0, group[20]), "two columns"),
        (1, with(0, 0), "has no seat"),
        (1, exchanged, "does not match"),
        (200_000_000, vec![3], "out of range"),
    ] {
        let fault = Elastic::restore(pool.policy, damaged(&pool, key, values).view()).unwrap_err();
        assert!(fault.why.contains(why), "{fault} should say {why:?}");
    }
}

#[test]
fn a_damaged_table_is_refused_or_goes_on_working() {
    let mut sound = Pool::new(policy(3, 6), &zones(&[5, 6, 4, 3]), 1);
    let (mut refused, mut accepted) = (0, 0);
    for _ in 0..400 {
        let key = sound.rng.random_range(0..5);
        let mut values = sound.table.planner_state(sound.rng.random_range(0..=key)).to_vec();
        if let Some(value) = values.get_mut(sound.rng.random_range(0..16)) {
            *value = [0, *value ^ 3, sound.rng.random_range(0..80), sound.rng.random()][sound.rng.random_range(0..4)];
        }
        let mut pool = damaged(&sound, key, values);
        if let Ok(elastic) = Elastic::restore(pool.policy, pool.view()) {
            (pool.elastic, accepted) = (elastic, accepted + 1);
        } else {
            refused += 1;
            pool.replan(pool.policy);
        }
        pool.leave(&[NodeIx(0)]);
        pool.join(&zones(&[1, 1]));
        pool.restart();
    }
    assert!(refused > 50 && accepted > 20, "{refused} refused, {accepted} accepted");
}
