//! The course of one run.

use std::{sync::Arc, time::Duration};

use tokio::{
    runtime::Builder,
    time::{Instant, sleep},
};

use super::{
    admin::Admin,
    context::{Context, Counts},
    convergence::demand_convergence,
    daemon::Daemon,
    faults::Faults,
    fleet::Fleet,
    log::{MemoryLog, Sabotage},
    machines::POOLS,
    mistakes::Operator,
    profile::{NodeKind, Profile},
    progress::demand_repairs,
    restore::{Backup, cut_power, restore, take_backup},
    stuck::demand_work_beside_a_stuck_thing,
    world::World,
    writer::Writer,
};
use crate::{
    client::random::seed_this_thread,
    proto::{GetStatusRequest, admin_service_server::AdminService},
    server::Front,
};

/// How long a spell of faults lasts.
const SPELL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub sabotage: Option<Sabotage>,
    /// Stop after the first spell of faults, and leave the cluster as it is.
    pub one_spell: bool,
    /// Check only what becomes of the data, and not the daemon's records.
    pub only_data: bool,
    /// Leave out the spells of faults, which take most of the time, and go straight to the stuck thing.
    pub only_stuck: bool,
}

pub struct Outcome {
    pub counts: Counts,
    /// The parts of the last snapshot, marked true, and then the commits since.
    pub stored: Vec<(bool, Vec<u8>)>,
}

/// The error is the message of the first check that failed.
pub fn run(seed: u64, options: Options) -> Result<Outcome, String> {
    seed_this_thread(seed);
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let context = Context::new(seed);
        let world = World::new(context.clone(), Profile::new(seed, &context), options.only_data);
        context.trace(format_args!("{:?}", world.profile));
        let daemon = Daemon::new(world.clone(), MemoryLog::new(options.sabotage));
        let fleet = Fleet::new(world.clone(), daemon.clone());
        context.supervise(play(&world, &daemon, &fleet, options)).await.inspect_err(|_| world.trace_state())?;
        Ok(Outcome { counts: context.counts(), stored: daemon.log().entries() })
    })
}

async fn play(world: &World, daemon: &Arc<Daemon>, fleet: &Fleet, options: Options) {
    let (admin, writer) = (Admin { world, daemon, fleet }, Writer { world, daemon, fleet });
    let operator = Operator::new(&admin);
    let faults = Faults::new(world, daemon, fleet);
    let mut serving = daemon.start();
    set_up(&admin, &writer).await;
    let mut backup = None;
    let rounds = if options.only_stuck { 0 } else { world.profile.rounds };
    for _ in 0..rounds {
        spell_of_faults(&admin, &writer, &faults, &operator, &mut backup).await;
        if options.one_spell {
            return;
        }
        if let Some(mut backup) = backup.take_if(|_| world.context.chance(world.profile.restore_chance)) {
            if world.profile.nodes == NodeKind::Generations && world.context.chance(0.25) {
                backup = cut_power(&admin, &writer).await;
            }
            daemon.stop(serving);
            serving = restore(backup, daemon, &admin, &writer).await;
        }
        world.set_flaky(false);
        world.context.trace(format_args!("waiting for repairs"));
        demand_repairs(&admin).await;
    }
    world.context.trace(format_args!("healing"));
    operator.put_disks_right();
    faults.heal();
    demand_convergence(&admin, &writer).await;
    demand_work_beside_a_stuck_thing(&admin, &writer).await;
}

async fn set_up(admin: &Admin<'_>, writer: &Writer<'_>) {
    let (world, profile) = (admin.world, &admin.world.profile);
    admin.daemon.call(Front::get_status, GetStatusRequest {}).await.unwrap();
    world.auditor.lock().start(&mut world.machines.lock());
    admin.add_to_zones(profile.most_nodes * 2 / 3, profile.zones).await;
    for name in POOLS.into_iter().skip(1).filter(|_| profile.is_large() || world.context.chance(0.5)) {
        admin.set_pool(admin.pool_spec(name)).await.ok();
    }
    writer.fill().await;
}

/// The administrator, the writer, the faults and the mistakes all go on at once. A backup may be taken in their midst.
async fn spell_of_faults(
    admin: &Admin<'_>,
    writer: &Writer<'_>,
    faults: &Faults<'_>,
    operator: &Operator<'_>,
    backup: &mut Option<Backup>,
) {
    let (context, profile) = (&admin.world.context, &admin.world.profile);
    let end = Instant::now() + SPELL;
    admin.world.set_flaky(true);
    tokio::join!(
        repeat_until(end, context, profile.admin_gap, async || admin.act().await),
        repeat_until(end, context, 600, async || writer.act().await),
        repeat_until(end, context, profile.fault_gap, async || faults.inject_one()),
        repeat_until(end, context, 2 * profile.fault_gap, async || operator.make_mistake().await),
        async {
            if backup.is_none() || context.chance(0.3) {
                sleep(SPELL.mul_f64(context.range(0.0..1.0))).await;
                *backup = take_backup(admin.daemon, admin.world).await;
            }
        },
    );
    // A change that seemed to fail in a crash may have been stored.
    admin.fleet.follow_membership();
}

async fn repeat_until(end: Instant, context: &Context, longest_gap: u64, act: impl AsyncFn()) {
    loop {
        context.pause(0..longest_gap).await;
        if Instant::now() >= end {
            return;
        }
        act().await;
    }
}
