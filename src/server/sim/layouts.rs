//! Which planned moves need a stuck node, because the pools' layouts lead through it.
//!
//! A repair may use any node that the rules allow. Other moves leave the layout only as far as the pool's slack lets
//! them, and a Combo object follows its block.

use std::collections::{BTreeMap, BTreeSet};

use super::{admin::Admin, machines::Thing, transitions::is_confirmed};
use crate::{
    proto::{ListCopysetsRequest, Placement, PoolSpec, admin_service_server::AdminService, pool_spec::Strategy},
    server::Front,
};

/// How one pool's copysets lie around the stuck node.
#[derive(Default)]
struct Layout {
    /// The nodes that are in a copyset with it.
    with_it: BTreeSet<String>,
    /// The nodes that are in a copyset without it.
    without_it: BTreeSet<String>,
}

#[derive(Default)]
pub struct Layouts {
    stuck_node: String,
    /// By pool. A pool is absent if no node is stuck, or if its objects may go to any nodes.
    pools: BTreeMap<String, Layout>,
}

impl Layouts {
    pub async fn around(thing: &Thing, admin: &Admin<'_>) -> Self {
        let Thing::Node(stuck_node) = thing else { return Self::default() };
        let specs = admin.world.auditor.lock().pools.clone();
        let mut pools = BTreeMap::new();
        for (name, spec) in specs {
            if !matches!(spec.strategy, Some(Strategy::Random(_))) {
                pools.insert(name, list_layout(admin, &spec, stuck_node).await);
            }
        }
        Self { stuck_node: stuck_node.clone(), pools }
    }

    /// Whether an object can leave a draining node with no copy to the stuck node.
    pub fn can_drain(&self, placement: &Placement, pool: &PoolSpec) -> bool {
        let Some(layout) = self.pools.get(&pool.name) else { return true };
        if layout.with_it.is_empty() || is_confirmed(placement, &self.stuck_node) {
            return true;
        }
        !is_combo(pool) && !layout.without_it.is_empty()
    }

    /// Whether a newcomer can get its share of a pool with no copy to the stuck node.
    pub fn can_fill(&self, newcomer: &str, pool: &PoolSpec) -> bool {
        let Some(layout) = self.pools.get(&pool.name) else { return true };
        if !layout.with_it.contains(newcomer) {
            return true;
        }
        // A slack that the administrator has set may leave no room for the node sets that avoid the stuck node.
        !is_combo(pool) && pool.slack.is_none() && layout.without_it.contains(newcomer)
    }
}

fn is_combo(pool: &PoolSpec) -> bool {
    matches!(pool.strategy, Some(Strategy::Combo(_)))
}

async fn list_layout(admin: &Admin<'_>, pool: &PoolSpec, stuck_node: &String) -> Layout {
    let mut layout = Layout::default();
    let mut request = ListCopysetsRequest { pool: pool.name.clone(), ..Default::default() };
    loop {
        let page = admin.daemon.call(Front::list_copysets, request.clone()).await.unwrap();
        for copyset in page.copysets {
            if copyset.nodes.contains(stuck_node) {
                layout.with_it.extend(copyset.nodes);
            } else {
                layout.without_it.extend(copyset.nodes);
            }
        }
        if page.next_page_token.is_empty() {
            return layout;
        }
        request.page_token = page.next_page_token;
    }
}
