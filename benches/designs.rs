//! Runs `copyset plan` on each size that has a known Steiner system, with that system's number of objects, and
//! counts how many reach its bound. Then it times `plan` for 100,000 objects and for a million.

use std::{process::Command, time::Instant};

use serde_json::Value;

const RUNS: usize = 5;

fn plan([nodes, replicas, fatal, failures, objects]: [u64; 5]) -> Value {
    let flags =
        format!("--nodes={nodes} --replicas={replicas} --fatal={fatal} --failures={failures} --objects={objects}");
    let mut command = Command::new(env!("CARGO_BIN_EXE_copyset"));
    let output = command.args(["plan", "--json"]).args(flags.split(' ')).output().expect("the binary runs");
    assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).expect("the output is JSON")
}

fn choose(all: u64, some: u64) -> u64 {
    (0..some).fold(1, |ways, taken| ways * (all - taken) / (taken + 1))
}

/// Each S(t,k,n).
fn known_systems() -> Vec<(u64, u64, u64)> {
    let family = |t, k, most, modulus, residues: [u64; 2]| {
        (k + 1..=most).filter(move |n| residues.contains(&(n % modulus))).map(move |n| (t, k, n))
    };
    let families = [
        family(2, 3, 100, 6, [1, 3]),
        family(2, 4, 100, 12, [1, 4]),
        family(2, 5, 105, 20, [1, 5]),
        family(3, 4, 64, 6, [2, 4]),
    ];
    let sporadic = [[17, 26, 41, 65].map(|n| (3, 5, n)), [11, 23, 35, 47].map(|n| (4, 5, n))];
    families.into_iter().flatten().chain(sporadic.into_iter().flatten()).collect()
}

fn main() {
    let (systems, mut reached) = (known_systems(), 0);
    for &(t, k, n) in &systems {
        // With t fatal replicas, t + 1 failures have t + 1 fatal subsets, and each is in one block.
        let report = plan([n, k, t, t + 1, choose(n, t) / choose(k, t)]);
        let bounds = [&report["planned_bound"], &report["placed"]["proven_bound"]].map(|bound| bound.as_u64().unwrap());
        match bounds.into_iter().max().filter(|&bound| bound > t + 1) {
            Some(bound) => println!("S({t},{k},{n}): a bound of {bound}, where the system gives {}", t + 1),
            None => reached += 1,
        }
    }
    println!("{reached} of {} sizes reach the bound of their Steiner system", systems.len());

    // `plan` has one thread, so on an idle machine this is its CPU time.
    let seconds = |objects| {
        let started = Instant::now();
        plan([1_000, 3, 3, 10, objects]);
        started.elapsed().as_secs_f64()
    };
    let mut runs: Vec<_> = (0..RUNS).map(|_| (seconds(100_000), seconds(1_000_000))).collect();
    runs.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
    for (name, (small, large)) in [("least", runs[0]), ("median", runs[RUNS / 2]), ("most", runs[RUNS - 1])] {
        println!("plan, 1,000,000 objects over 100,000, {name}: {:.1} ({large:.2} s over {small:.2} s)", large / small);
    }
}
