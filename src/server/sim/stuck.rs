//! The demand that while one pool, node or object is stuck for good, all other work ends.
//!
//! A cluster at rest gets one stuck thing, and then work of every kind: a repair, a drain and some newcomers to fill.

use std::{ops::Range, time::Duration};

use itertools::Itertools;
use tokio::time::{Instant, sleep};

use super::{
    admin::Admin,
    convergence::{LASTING_PROBLEMS, demand_rest},
    daemon::OUT_AFTER,
    layouts::Layouts,
    machines::{Copies, ObjectId, Stuck, Thing},
    newcomers::{demand_no_late_filling, unfilled_newcomers},
    progress::{View, is_member},
    transitions::{confirmed, is_readable_from, names, spread},
    world::World,
    writer::Writer,
};
use crate::{
    proto::{
        ConfigureMovesRequest, DrainNodesRequest, GetStatusRequest, MarkOutRequest, NodeHealth, NodeState, Placement,
        PoolSpec, Problem, admin_service_server::AdminService,
    },
    server::Front,
};

/// Enough for a copy to wait out the longest backoff, of five minutes, and for as long again.
const LIMIT: Duration = Duration::from_secs(600);
/// More for each object, since all of them may need the same node, one copy at a time.
const LIMIT_PER_OBJECT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_secs(3);
/// The copies that the daemon may give a node at once. With more places than pools, a fair share leaves each pool one.
/// With more than the node's loop runs at once, copies that hang would hold up others where the daemon cannot see it.
const PLACES: u32 = 4;

/// From no time at all to beyond the first timeout of a copy that hangs.
const HEAD_START_MS: Range<u64> = 0..30_000;
/// Each goes to another zone.
const LATE_NEWCOMERS: usize = 2;

/// The nodes that the work is about.
#[derive(Debug)]
struct Work {
    dead: String,
    draining: String,
    newcomers: Vec<String>,
}

/// The cluster must be at rest with no fault, and is so again afterwards.
pub async fn demand_work_beside_a_stuck_thing(admin: &Admin<'_>, writer: &Writer<'_>) {
    let world = admin.world;
    let work = give_work(admin).await;
    let stuck = world.stuck.lock().clone().expect("the work comes with a stuck thing");
    let objects = world.auditor.lock().beliefs.objects.len();
    let deadline = Instant::now() + LIMIT + LIMIT_PER_OBJECT * objects as u32;
    let layouts = Layouts::around(&stuck.thing, admin).await;
    let demanded = Backlog::of(world, &work, &stuck.thing, &layouts).others.len();
    world.context.note("repairs and drains demanded beside a stuck thing", demanded);

    let unfilled = loop {
        sleep(POLL).await;
        let layouts = Layouts::around(&stuck.thing, admin).await;
        let backlog = Backlog::of(world, &work, &stuck.thing, &layouts);
        let mut unfilled = unfilled_newcomers(world, &work.newcomers, &stuck.thing, &layouts);
        let is_newcomer_stuck = unfilled.iter().any(|newcomer| stuck.thing.is_node(&newcomer.id));
        unfilled.retain(|newcomer| !stuck.thing.is_node(&newcomer.id));

        let has_shown = world.stuck.lock().as_ref().is_some_and(|stuck| stuck.has_stopped_a_copy);
        let must_be_named = has_shown && (backlog.waits_for_stuck_thing || is_newcomer_stuck);
        let status = admin.daemon.call(Front::get_status, GetStatusRequest::default()).await.unwrap();
        let problems = status.problems;
        let is_named = problems.iter().any(|problem| tells_of(problem, &stuck.thing, world));
        let is_told = is_named || !must_be_named;

        let is_done = backlog.others.is_empty() && unfilled.is_empty() && is_told;
        if is_done || Instant::now() >= deadline {
            let Stuck { thing, copies, .. } = &stuck;
            if let Some(first) = backlog.others.first() {
                let count = backlog.others.len();
                panic!(
                    "{thing:?} ({copies:?}) holds up {count} other moves, such as {first:?}; {work:?}; {problems:?}"
                );
            }
            assert!(is_told, "work waits for {thing:?} ({copies:?}), and the status does not name it: {problems:?}");
            world.context.note("stuck things that the status had to name", usize::from(must_be_named));
            world.context.note("newcomers that looked unfilled at the limit", unfilled.len());
            break unfilled;
        }
    };

    world.context.trace(format_args!("{:?} is freed", stuck.thing));
    *world.stuck.lock() = None;
    admin.fleet.boot(&work.dead);
    demand_rest(admin, writer).await;
    demand_no_late_filling(world, &unfilled, &stuck);
}

/// Has a node die and gives it up, drains another, and adds newcomers. One thing is stuck before any copy is made.
async fn give_work(admin: &Admin<'_>) -> Work {
    let world = admin.world;
    let places = ConfigureMovesRequest { per_node: Some(PLACES), ..Default::default() };
    admin.daemon.call(Front::configure_moves, places).await.unwrap();

    let old_nodes = world.auditor.lock().list_nodes();
    let mut active = old_nodes.keys().filter(|id| old_nodes[*id].state() == NodeState::Active).cloned().collect_vec();
    let dead = active.swap_remove(world.context.range(0..active.len()));
    let draining = active.swap_remove(world.context.range(0..active.len()));
    admin.fleet.stop(&dead);
    let stopped_at = Instant::now();
    while world.auditor.lock().list_nodes()[&dead].health() != NodeHealth::Down {
        assert!(stopped_at.elapsed() < OUT_AFTER, "{dead} has stopped, and is not marked down");
        sleep(POLL).await;
    }

    // The spares let every pool do without the other two nodes.
    admin.add_spares().await;
    let newcomers = || world.auditor.lock().nodes.keys().filter(|id| !old_nodes.contains_key(*id)).cloned().collect();
    let mut work = Work { dead, draining, newcomers: newcomers() };
    let stuck = Stuck {
        thing: choose_thing(world, &work, &active),
        copies: if world.context.chance(0.5) { Copies::Hang } else { Copies::Fail },
        has_stopped_a_copy: false,
    };
    world.context.trace(format_args!("{stuck:?} beside {work:?}"));
    *world.stuck.lock() = Some(stuck);

    let give_up = MarkOutRequest { node_ids: vec![work.dead.clone()], ..Default::default() };
    admin.daemon.call(Front::mark_out, give_up).await.unwrap();

    // The rest of the work comes once the stuck copies have taken their places, or have had nodes blamed for them.
    world.context.pause(HEAD_START_MS).await;
    admin.add_to_zones(LATE_NEWCOMERS, LATE_NEWCOMERS).await;
    work.newcomers = newcomers();
    let drain = DrainNodesRequest { node_ids: vec![work.draining.clone()], ..Default::default() };
    admin.daemon.call(Front::drain_nodes, drain).await.unwrap();
    work
}

/// Picks something that the work is likely to meet. `bystanders` are the old nodes that neither die nor drain.
fn choose_thing(world: &World, work: &Work, bystanders: &[String]) -> Thing {
    let context = &world.context;
    let auditor = world.auditor.lock();
    let mut must_move = Vec::new();
    for (&object, tracked) in &auditor.beliefs.objects {
        if names(&tracked.placement, &work.dead) || names(&tracked.placement, &work.draining) {
            must_move.push(object);
        }
    }
    // A stuck pool can hold up other work only if another pool has some.
    let has_several_pools = !must_move.iter().map(|object| object.pool()).all_equal();
    match context.pick(must_move) {
        Some(object) if has_several_pools && context.chance(0.5) => Thing::Pool(object.pool()),
        Some(object) if context.chance(0.3) => Thing::Object(object),
        _ => {
            let nodes = if context.chance(0.5) { &work.newcomers } else { bystanders };
            Thing::Node(context.pick(nodes).expect("the first spares are still there").clone())
        }
    }
}

/// Whether a problem names the stuck thing. A pool may also be named by one of its objects.
fn tells_of(problem: &Problem, thing: &Thing, world: &World) -> bool {
    // These name pools and nodes for reasons that have nothing to do with copies.
    if LASTING_PROBLEMS.contains(&problem.code.as_str()) || problem.code == "OBJECTS_LOST" {
        return false;
    }
    let quotes = |name: &str| problem.summary.contains(&format!("{name:?}"));
    match thing {
        Thing::Node(id) => quotes(id),
        Thing::Object(object) => quotes(&object.name().object),
        Thing::Pool(pool) => {
            let is_named = |object: &ObjectId| thing.includes(*object) && quotes(&object.name().object);
            quotes(pool) || world.auditor.lock().beliefs.objects.keys().any(is_named)
        }
    }
}

/// The repairs and the drain's moves that have not ended, though there are nodes to make them.
#[derive(Default)]
struct Backlog {
    /// Those that do not need the stuck thing, each with its reason.
    others: Vec<(&'static str, Placement)>,
    waits_for_stuck_thing: bool,
}

impl Backlog {
    fn of(world: &World, work: &Work, thing: &Thing, layouts: &Layouts) -> Self {
        let machines = world.machines.lock();
        let auditor = world.auditor.lock();
        let view = View { machines: &machines, nodes: auditor.list_nodes(), stuck: Some(thing) };
        let mut backlog = Self::default();
        for (&object, tracked) in &auditor.beliefs.objects {
            let placement = &tracked.placement;
            if placement.incoming.iter().any(|id| thing.covers(id, object)) {
                backlog.waits_for_stuck_thing = true;
            }
            let pool = &auditor.pools[object.pool()];
            let wanted = auditor.beliefs.wanted(object, pool.replicas);
            let reason = if view.repair_target(object, placement, pool, wanted).is_some() {
                "repair"
            } else if names(placement, &work.draining)
                && can_be_whole(object, placement, pool, &view)
                && layouts.can_drain(placement, pool)
            {
                "drain"
            } else {
                continue;
            };
            if thing.includes(object) {
                backlog.waits_for_stuck_thing = true;
            } else {
                backlog.others.push((reason, placement.clone()));
            }
        }
        backlog
    }
}

/// Whether an object can be read, and the pool's rules allow all of its replicas on members that have it or take copies.
fn can_be_whole(object: ObjectId, placement: &Placement, pool: &PoolSpec, view: &View<'_>) -> bool {
    let serves = |id: &String| view.machines[id].serves(object, placement.generation).is_some();
    let sources = confirmed(placement).filter(|id| serves(id)).collect_vec();
    let mut homes = Vec::new();
    for (id, node) in &view.nodes {
        if is_member(node, pool) && (sources.contains(&id) || view.takes_copies(id)) {
            homes.push(node);
        }
    }
    is_readable_from(placement, sources.into_iter()) && spread(homes, pool) >= pool.replicas as usize
}
