//! Tests that the invariant checker does not trust the domains that are stored for a pool with nested rules.
//!
//! Each test has the daemon plan a pool, and reads its state back with other labels on the nodes. The stored split and
//! the copysets then agree with each other, and are wrong for the labels.

use prost::Message;

use super::{context::Context, daemon::Daemon, log::MemoryLog, outages::node, profile::Profile, world::World};
use crate::{
    cluster::Cluster,
    proto::{
        AddNodesRequest, CreatePoolRequest, DeletePoolRequest, PoolSpec, RemoveNodesRequest,
        admin_service_server::AdminService,
    },
    server::Front,
    stored::{Events, event::Kind},
};

/// The snapshot of a cluster whose one pool keeps three replicas, at most two in a zone and one on a host.
async fn snapshot(nodes: &[&str], removed: &[&str]) -> Vec<Events> {
    let context = Context::new(0);
    let world = World::new(context.clone(), Profile::new(0, &context), false);
    let daemon = Daemon::new(world.clone(), MemoryLog::new(None));
    let _serving = daemon.start();

    let delete = DeletePoolRequest { name: "default".to_owned(), ..Default::default() };
    daemon.call(Front::delete_pool, delete).await.unwrap();
    let add = AddNodesRequest { nodes: nodes.iter().map(|id| node(id)).collect(), ..Default::default() };
    daemon.call(Front::add_nodes, add).await.unwrap();
    let at_most = [("zone".to_owned(), 2), ("host".to_owned(), 1)].into();
    let pool = PoolSpec { name: "nested".to_owned(), replicas: 3, at_most, ..Default::default() };
    daemon.call(Front::create_pool, CreatePoolRequest { pool: Some(pool), ..Default::default() }).await.unwrap();
    for &id in removed {
        let remove = RemoveNodesRequest { node_ids: vec![id.to_owned()], force: true, ..Default::default() };
        daemon.call(Front::remove_nodes, remove).await.unwrap();
    }

    let frozen = world.auditor.lock().cluster().freeze();
    frozen.parts().map(|part| Events::decode(&part[..]).unwrap()).collect()
}

/// What the checker says of a snapshot once each node has the labels that go with another id.
fn violations(snapshot: &[Events], labelled_as: fn(&str) -> &str) -> String {
    let mut cluster = Cluster::default();
    for part in snapshot {
        let mut part = part.clone();
        for event in &mut part.events {
            if let Some(Kind::NodeSet(record)) = &mut event.kind {
                let spec = record.spec.as_mut().unwrap();
                spec.labels = node(labelled_as(&spec.id)).labels;
            }
        }
        cluster.replay_snapshot(&part).unwrap();
    }
    format!("{:?}", cluster.check())
}

#[tokio::test(start_paused = true)]
async fn a_stored_split_that_breaks_a_rule_is_caught() {
    let snapshot = snapshot(&["a1x", "a2x", "b1x"], &[]).await;
    assert_eq!(violations(&snapshot, |id| id), "[]");
    let two_on_a_host = violations(&snapshot, |id| if id == "a2x" { "a1y" } else { id });
    assert!(two_on_a_host.contains("CopysetSharesDomain"), "{two_on_a_host}");
    let three_in_a_zone = violations(&snapshot, |id| if id == "b1x" { "a3x" } else { id });
    assert!(three_in_a_zone.contains("CopysetSharesDomain"), "{three_in_a_zone}");
}

#[tokio::test(start_paused = true)]
async fn a_stored_split_with_fewer_domains_than_the_labels_allow_is_caught() {
    // Two hosts are left, so the copysets are rightly short of a node.
    let snapshot = snapshot(&["a1x", "a1y", "a2x", "b1x"], &["a2x"]).await;
    assert_eq!(violations(&snapshot, |id| id), "[]");
    let three_hosts = violations(&snapshot, |id| if id == "a1y" { "a2x" } else { id });
    assert!(three_hosts.contains("CopysetSize"), "{three_hosts}");
}
