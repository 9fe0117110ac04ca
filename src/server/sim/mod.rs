//! A deterministic simulation: one seed drives the real daemon and the real storage node loop, on simulated disks,
//! a simulated network and simulated time. `docs/testing.md` lists the faults and the checks.
//!
//! [`run`] is the place to start. [`machines`] holds the truth about the disks. [`ledger`] holds each delete against
//! that and against what writers were promised, and [`auditor`] each durable decision. Every check is an assertion, and the first panic in any task fails the run.

mod admin;
mod auditor;
mod beliefs;
mod context;
mod convergence;
mod daemon;
mod faults;
mod fleet;
mod follower;
mod fuzz;
mod guard;
mod inventories;
mod layouts;
mod ledger;
mod log;
mod machines;
mod mistakes;
mod network;
mod newcomers;
mod outages;
mod profile;
mod progress;
mod restore;
mod run;
mod storage;
mod stuck;
mod transitions;
mod world;
mod writer;
mod wrong_split;

use std::ops::Range;

use self::{
    context::Counts,
    log::Sabotage,
    run::{Options, run},
};

/// The daemon's own allocator. Much of a run's time goes into small allocations.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The last of these has thousands of objects.
const DEFAULT_SEEDS: Range<u64> = 8..16;
/// A long run stops after this many seeds have failed.
const FAILURES_SHOWN: usize = 10;

fn seeds() -> Range<u64> {
    let Ok(seeds) = std::env::var("SIMULATION_SEEDS") else { return DEFAULT_SEEDS };
    let (first, end) = seeds.split_once("..").expect("SIMULATION_SEEDS is like 0..100");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn invariants_hold_under_faults_and_the_cluster_converges() {
    let mut counts = Counts::default();
    let options = Options {
        only_data: std::env::var_os("SIMULATION_ONLY_DATA").is_some(),
        only_stuck: std::env::var_os("SIMULATION_ONLY_STUCK").is_some(),
        ..Options::default()
    };
    let failures = seeds().filter_map(|seed| {
        let failure = run(seed, options).map(|outcome| counts.add(outcome.counts)).err()?;
        Some(format!("seed {seed}: {failure}"))
    });
    let failures: Vec<_> = failures.take(FAILURES_SHOWN).collect();
    println!("{} steps: {:?}\n{:#?}", counts.total_steps(), counts.steps, counts.situations);
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let [first, second] = [7, 7].map(|seed| run(seed, Options::default()).unwrap());
    assert_eq!(first.counts, second.counts);
    assert!(first.stored == second.stored);
}

#[test]
fn planted_faults_are_caught() {
    for (sabotage, symptom) in [
        (Sabotage::ForgetLastCommit, "forgot"),
        (Sabotage::DropBeforeReport, "before all incoming nodes reported"),
        (Sabotage::BelieveBeforeReport, "does not have it"),
        (Sabotage::SwapShards, "changed position"),
        (Sabotage::DoubleUpInDomain, "CopysetSharesDomain"),
    ] {
        let options = Options { sabotage: Some(sabotage), one_spell: true, ..Options::default() };
        let caught = (0..10).filter_map(|seed| run(seed, options).err()).any(|message| message.contains(symptom));
        assert!(caught, "{sabotage:?} went unnoticed");
    }
}
