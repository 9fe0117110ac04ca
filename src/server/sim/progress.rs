//! The demand that repairs finish while the faults that caused them last.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{
    admin::Admin,
    daemon::OUT_AFTER,
    guard::Guard,
    machines::{Copies, Machines, ObjectId, Thing},
    transitions::{Nodes, admits, confirmed, is_readable_from, is_selected, parts, position, spread},
    world::World,
};
use crate::{
    proto::{GetStatusRequest, Node, NodeHealth, NodeState, Placement, PoolSpec, admin_service_server::AdminService},
    server::Front,
};

/// An object may start the wait at the longest backoff, of five minutes. The rest is for nodes to go out, and for
/// a timeout on each target that hangs.
const REPAIR_LIMIT: Duration = Duration::from_secs(480);
/// More for each object that waits, since all of them may need the same node, one copy at a time.
const LIMIT_PER_OBJECT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_secs(3);

/// Waits until every object that can be repaired is whole. No fault begins or ends meanwhile.
pub async fn demand_repairs(admin: &Admin<'_>) {
    let (world, started) = (admin.world, Instant::now());
    admin.configure_moves(false).await;
    let waiting = repairable(world, usize::MAX).len();
    world.context.note("repairs demanded while faults lasted", waiting);
    let limit = REPAIR_LIMIT + LIMIT_PER_OBJECT * waiting as u32;
    while let Some((placement, target)) = repairable(world, 1).pop() {
        admin.adopt_if_asked().await;
        let guard = Guard::of(world);
        if started.elapsed() >= limit {
            let waiting = admin.daemon.call(Front::get_status, GetStatusRequest {}).await.map(|status| status.waiting);
            panic!("a repair is stranded, though {target} could take a copy: {placement:?}; {guard:?}; {waiting:?}");
        }
        // The guard keeps nodes in until an administrator says that they are gone. This one says so only once the
        // daemon has given up every other silent node by itself, so a guard that holds too much strands a repair.
        if started.elapsed() > 2 * OUT_AFTER && !guard.may_hold.is_empty() && guard.must_go_out.is_empty() {
            world.context.note("guards lifted by the administrator", 1);
            admin.mark_out().await;
        }
        sleep(POLL).await;
    }
}

/// The objects that are short of replicas and need not be, each with a node that could take a copy.
fn repairable(world: &World, at_most: usize) -> Vec<(Placement, String)> {
    let (machines, auditor) = (world.machines.lock(), world.auditor.lock());
    let view = View { machines: &machines, nodes: auditor.list_nodes(), stuck: None };
    let repairs = auditor.beliefs.objects.iter().filter_map(|(&object, tracked)| {
        let pool = &auditor.pools[object.pool()];
        let wanted = auditor.beliefs.wanted(object, pool.replicas);
        let target = view.repair_target(object, &tracked.placement, pool, wanted)?;
        Some((tracked.placement.clone(), target.clone()))
    });
    repairs.take(at_most).collect()
}

/// The machines as they are, beside the nodes as the daemon lists them.
pub struct View<'a> {
    pub machines: &'a Machines,
    pub nodes: Nodes,
    pub stuck: Option<&'a Thing>,
}

impl View<'_> {
    /// A node that could take a copy of an object that is short of replicas. Absent if it is whole, or has no source.
    pub fn repair_target(
        &self,
        object: ObjectId,
        placement: &Placement,
        pool: &PoolSpec,
        wanted: usize,
    ) -> Option<&String> {
        let serves = |id: &String| {
            self.machines[id].serves_position(object, placement.generation) == Some(position(placement, id))
        };
        // The daemon trusts a node that has never sent a heartbeat to be up.
        let counts = |id: &&String| serves(id) || self.nodes[*id].health() == NodeHealth::Unmonitored;
        let has_sources = is_readable_from(placement, confirmed(placement).filter(|id| serves(id)));
        if parts(placement, confirmed(placement).filter(counts)) >= wanted || !has_sources || placement.provisional {
            return None;
        }
        let holders = || confirmed(placement).filter(counts).map(|id| &self.nodes[id]);
        // The only holder of a shard stays even where it breaks a rule, and takes up its place in every domain.
        let shard_holders: Vec<_> = holders().filter(|_| !placement.shards.is_empty()).collect();
        let adds_spread = |node| {
            spread(holders().chain([node]), pool) > spread(holders(), pool) && admits(&shard_holders, node, pool)
        };
        let mut free = self
            .nodes
            .iter()
            .filter(|(id, node)| !confirmed(placement).any(|holder| holder == *id) && adds_spread(node));
        free.find(|(id, node)| self.takes_copies(id) && is_member(node, pool)).map(|(id, _)| id)
    }

    pub fn takes_copies(&self, id: &str) -> bool {
        let machine = &self.machines[id];
        let is_stuck = self.stuck.is_some_and(|thing| thing.is_node(id));
        machine.is_reachable() && !machine.full && machine.copies == Copies::Work && !is_stuck
    }
}

pub fn is_member(node: &Node, pool: &PoolSpec) -> bool {
    is_selected(node, pool) && !matches!(node.state(), NodeState::Draining | NodeState::Drained)
}
