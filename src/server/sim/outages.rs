//! Outages that put the mass-failure guard to the test, and that random faults seldom make.

use tokio::time::sleep;

use super::{
    admin::Admin,
    context::Context,
    daemon::{Daemon, OUT_AFTER},
    fleet::Fleet,
    log::MemoryLog,
    profile::Profile,
    progress::demand_repairs,
    world::World,
    writer::Writer,
};
use crate::{
    client::random::seed_this_thread,
    proto::{AddNodesRequest, GetStatusRequest, NodeSpec, PoolSpec, admin_service_server::AdminService},
    server::Front,
};

/// Its profile has enough objects for each node to hold some.
const SEED: u64 = 0;

/// A node's id is its zone, its host within the zone and its disk, one letter each.
pub fn node(id: &str) -> NodeSpec {
    let labels = [("zone".to_owned(), id[..1].to_owned()), ("host".to_owned(), id[..2].to_owned())].into();
    NodeSpec { id: id.to_owned(), address: id.to_owned(), labels, ..Default::default() }
}

/// Fills a pool of three replicas, stops some nodes, and demands every repair. Both lists are separated by spaces.
async fn demand_repairs_after(failure_domain: &str, nodes: &str, stopped: &str) {
    seed_this_thread(SEED);
    let context = Context::new(SEED);
    let world = World::new(context.clone(), Profile::new(SEED, &context), false);
    let daemon = Daemon::new(world.clone(), MemoryLog::new(None));
    let fleet = Fleet::new(world.clone(), daemon.clone());
    let admin = Admin { world: &world, daemon: &daemon, fleet: &fleet };
    let writer = Writer { world: &world, daemon: &daemon, fleet: &fleet };
    let _serving = daemon.start();
    let play = async {
        daemon.call(Front::get_status, GetStatusRequest::default()).await.unwrap();
        world.auditor.lock().start(&mut world.machines.lock());
        let add = AddNodesRequest { nodes: nodes.split(' ').map(node).collect(), ..Default::default() };
        daemon.call(Front::add_nodes, add).await.unwrap();
        fleet.follow_membership();
        let failure_domain = failure_domain.to_owned();
        admin.set_pool(PoolSpec { name: "default".to_owned(), failure_domain, ..Default::default() }).await.unwrap();
        writer.fill().await;
        // The nodes report what they hold, and the daemon comes to rest.
        sleep(OUT_AFTER).await;

        for id in stopped.split(' ') {
            assert!(!world.machines.lock()[id].disk().replicas.is_empty(), "{id} has nothing to repair");
            fleet.stop(id);
        }
        demand_repairs(&admin).await;
    };
    context.supervise(play).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_zone_is_repaired_once_the_administrator_gives_it_up() {
    demand_repairs_after("zone", "a1x a2x b1x b2x c1x c2x d1x d2x", "d1x d2x").await;
}

#[tokio::test(start_paused = true)]
async fn a_zone_that_is_held_holds_no_node_of_another_zone() {
    let nodes = "a1x a2x a3x a4x b1x b2x b3x b4x c1x c2x c3x c4x d1x d2x";
    demand_repairs_after("zone", nodes, "d1x d2x a1x").await;
}

#[tokio::test(start_paused = true)]
async fn a_host_that_the_pool_can_do_without_is_not_held() {
    demand_repairs_after("host", "a1x a1y a2x a2y a3x a3y a4x a4y a5x a5y", "a1x a1y").await;
}

#[tokio::test(start_paused = true)]
async fn a_host_with_over_a_quarter_of_the_nodes_is_not_held() {
    demand_repairs_after("host", "a1x a1y a1z a2x a2y a3x a3y a4x a4y", "a1x a1y a1z").await;
}
