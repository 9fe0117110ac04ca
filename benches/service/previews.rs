//! What it costs the daemon to work out the effects of a change.

use std::time::Duration;

use copyset::proto::*;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::{
    RUNS,
    assign::BATCH,
    cluster, cpu_micros,
    load::new_key,
    median, node_ids, shrink,
    support::{Daemon, drain, eventually},
    target,
};

/// Few enough that one node holds a tenth of the objects. They are in three zones of ten.
const NODES: usize = 30;
const FEW_OBJECTS: usize = 50_000;
const MANY_OBJECTS: usize = 500_000;
/// Ten times the objects may cost a little more than ten times as much.
const MOST_GROWTH: f64 = 12.0;

/// The size of the pool that single objects are imported into.
const POOL_OBJECTS: usize = 20_000;
/// The kernel counts CPU time in hundredths of a second, so one import is too short to measure.
const IMPORTS: usize = 20;
/// Room for a call, a commit and a tick, and not for a look at every object of the pool.
const MOST_IMPORT_MS: f64 = 5.0;

/// The daemon's CPU time during some work, in milliseconds.
async fn cpu_ms(daemon: &Daemon, work: impl Future) -> f64 {
    let before = cpu_micros(daemon);
    work.await;
    (cpu_micros(daemon) - before) / 1e3
}

/// Waits for what the set-up has set off, such as a search or a snapshot, which would count toward the measurement.
async fn until_idle(daemon: &Daemon) {
    const WINDOW: Duration = Duration::from_secs(1);
    /// Two of the kernel's units.
    const IDLE_MS: f64 = 20.0;
    eventually("the daemon is idle", async || {
        (cpu_ms(daemon, tokio::time::sleep(WINDOW)).await <= IDLE_MS).then_some(())
    })
    .await;
}

/// The CPU time of a drain's dry run, in milliseconds.
async fn preview_drain(objects: usize) -> f64 {
    let daemon = cluster(NODES, &[]).await;
    daemon.fill("", 0..objects).await;
    until_idle(&daemon).await;
    let dry_run = Some(ChangeOptions { dry_run: true, ..Default::default() });
    let request = DrainNodesRequest { options: dry_run, ..drain(&["a1"]) };

    // A preview that takes too long gives up and says so in a warning. Its time would then mean nothing.
    let impact = daemon.call(request.clone()).await.impact.unwrap();
    assert!(impact.forecast && impact.warnings.is_empty(), "the preview is not whole: {impact:?}");
    println!("  {objects} objects on {NODES} nodes: {} copies", impact.replicas_to_move);
    // The kernel counts CPU time in hundredths of a second, so a short preview is measured many times over.
    let repeats = MANY_OBJECTS.div_ceil(objects * shrink());
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        let previews = async {
            for _ in 0..repeats {
                daemon.call(request.clone()).await;
            }
        };
        runs.push(cpu_ms(&daemon, previews).await / repeats as f64);
    }
    median("  ms of the daemon's CPU for a drain's dry run", runs)
}

/// Imports objects as another system has placed them: on any node of each zone.
async fn import(daemon: &Daemon, count: usize, rng: &mut Pcg64) {
    let ids = node_ids(NODES);
    let mut objects = Vec::new();
    for _ in 0..count {
        let nodes = ids.chunks(NODES / 3).map(|zone| zone[rng.random_range(0..zone.len())].clone()).collect();
        objects.push(ImportedObject { object: new_key(), nodes, ..Default::default() });
    }
    daemon.call(ImportPlacementsRequest { objects, ..Default::default() }).await;
}

/// The CPU time of importing one object, in milliseconds, into a pool that was itself imported, as a driver's is.
async fn import_one(objects: usize) -> f64 {
    let daemon = cluster(NODES, &[]).await;
    // No one plays the storage nodes here.
    daemon.pause_moves(true).await;
    let mut rng = Pcg64::seed_from_u64(1);
    for first in (0..objects).step_by(BATCH) {
        import(&daemon, BATCH.min(objects - first), &mut rng).await;
    }
    until_idle(&daemon).await;
    let one_by_one = async {
        for _ in 0..IMPORTS {
            import(&daemon, 1, &mut rng).await;
        }
    };
    cpu_ms(&daemon, one_by_one).await / IMPORTS as f64
}

pub async fn all() {
    let few = preview_drain(FEW_OBJECTS / shrink()).await;
    let many = preview_drain(MANY_OBJECTS / shrink()).await;
    target("a dry run's CPU at ten times the objects, over that at the fewer", many / few, ..=MOST_GROWTH);

    let objects = POOL_OBJECTS / shrink();
    let what = format!("the ms of CPU to import one object into a pool of {objects}");
    target(&what, import_one(objects).await, ..=MOST_IMPORT_MS);
}
