//! Feeds the replay path logs that are damaged in ways that their checksums would have missed.

use prost::Message;
use rand::{RngExt, SeedableRng, seq::IndexedMutRandom};

use super::{
    machines::POOLS,
    run::{Options, run},
};
use crate::{
    cluster::Settings,
    layout::Rng,
    proto::AssignCopysetRequest,
    server::Replica,
    store::Entry,
    stored::{Event, Events, event::Kind},
};

/// Each damaged log is replayed from its start, so longer ones would mean fewer tries.
const LOG_ENTRIES: usize = 60;

fn damage(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..8) {
        0 => drop(bytes.splice(at..at, [0xff; 4])),
        1 => bytes[at] = rng.random(),
        2..=4 => bytes[at] = rng.random_range(0..32),
        _ => bytes[at] ^= 1 << rng.random_range(0..7),
    }
}

/// True if the log was taken, in which case the cluster is also put to work.
fn open(entries: &[(bool, Vec<u8>)]) -> bool {
    let mut replica = Replica::new(1 << 16);
    let mut entries =
        entries.iter().map(|(part, bytes)| if *part { Entry::SnapshotPart(bytes) } else { Entry::Commit(bytes) });
    if entries.try_for_each(|entry| replica.absorb(entry)).is_err() {
        return false;
    }
    let (cluster, now) = (&mut replica.cluster, 1_800_000_000_000);
    cluster.check();
    if cluster.take_charge(Settings::default(), "fuzzed", 0, now).is_err() {
        return false;
    }
    for (step, pool) in POOLS.into_iter().enumerate() {
        let _ = cluster.assign(&AssignCopysetRequest {
            pool: pool.to_owned(),
            object: "new".to_owned(),
            ..Default::default()
        });
        cluster.catch_up(now + step as u64 * 1_000_000);
    }
    cluster.status();
    cluster.freeze().parts().count() > 0
}

#[test]
fn a_log_that_never_names_its_cluster_is_not_taken_for_a_new_one() {
    let events = vec![Event { kind: Some(Kind::Departed("node/a1".to_owned())) }];
    assert!(!open(&[(false, Events { revision: 1, events }.encode_to_vec())]));
}

#[test]
fn fuzzed_events_are_refused_or_harmless() {
    let rounds = crate::fuzz::rounds(2_000) as u64;
    let mut taken = 0;
    for seed in 0..rounds / 200 {
        let mut original = run(seed, Options { one_spell: true, ..Options::default() }).unwrap().stored;
        original.truncate(LOG_ENTRIES);
        let mut rng = Rng::seed_from_u64(seed);
        assert!(open(&original));
        for _ in 0..200 {
            let mut entries = original[..rng.random_range(1..=original.len())].to_vec();
            for _ in 0..rng.random_range(1..3) {
                damage(&mut entries.choose_weighted_mut(&mut rng, |(_, bytes)| bytes.len()).unwrap().1, &mut rng);
            }
            taken += u64::from(open(&entries));
        }
    }
    assert!((rounds / 20..rounds * 19 / 20).contains(&taken), "{taken} were taken, so one path is hardly tried");
}
