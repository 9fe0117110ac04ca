//! Follows the log apart from the daemon, and holds each durable change against the model nodes.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    daemon::{Daemon, Follower},
    storage::{Object, StorageNode},
};
use crate::{
    proto::{ListNodesRequest, Placement, WatchRequest},
    server::watch::Cursor,
};

pub type Nodes = BTreeMap<String, StorageNode>;

pub struct Auditor {
    pub follower: Follower,
    cursor: Option<Cursor>,
    layout_version: u64,
    /// The durable placement of every object that exists.
    pub placements: BTreeMap<Object, Placement>,
    /// Objects whose release was asked for.
    pub released: BTreeSet<Object>,
    /// Objects that lost a replica to a fault, and so may have lost them all.
    pub hurt: BTreeSet<Object>,
    last_move_id: u64,
}

impl Auditor {
    pub fn new() -> Self {
        Self {
            follower: Follower::new(1 << 20),
            cursor: None,
            layout_version: 0,
            placements: BTreeMap::new(),
            released: BTreeSet::new(),
            hurt: BTreeSet::new(),
            last_move_id: 0,
        }
    }

    /// Checks what has become durable since the last call.
    pub fn audit(&mut self, daemon: &Daemon, nodes: &mut Nodes) {
        let before = self.follower.commit;
        self.follower.catch_up(&daemon.log);
        if before == self.follower.commit {
            return;
        }
        self.follow_membership(nodes);
        let replica = &self.follower.replica;
        let from_the_start = WatchRequest { after_revision: 1, ..WatchRequest::default() };
        let cursor = self.cursor.get_or_insert_with(|| Cursor::open(&replica.cluster, &from_the_start).unwrap());
        let responses = std::iter::from_fn(|| {
            Some(cursor.advance(&replica.hub).unwrap().placements).filter(|changes| !changes.is_empty())
        });
        for placement in responses.flatten().collect::<Vec<_>>() {
            self.take(placement, nodes);
        }
        assert_eq!(self.follower.replica.cluster.check(), []);
    }

    /// Switches on the nodes that were added, and scraps those that were removed.
    fn follow_membership(&mut self, nodes: &mut Nodes) {
        let cluster = &self.follower.replica.cluster;
        if std::mem::replace(&mut self.layout_version, cluster.layout_version()) == cluster.layout_version() {
            return;
        }
        let listed = cluster.list_nodes(&ListNodesRequest::default(), 0).unwrap().nodes;
        let ids: BTreeSet<_> = listed.into_iter().map(|node| node.spec.unwrap().id).collect();
        for (_, scrapped) in nodes.extract_if(.., |id, _| !ids.contains(id)) {
            self.hurt.extend(scrapped.disk);
        }
        for id in ids {
            nodes.entry(id).or_insert_with_key(|id| StorageNode::new(id));
        }
    }

    fn take(&mut self, now: Placement, nodes: &mut Nodes) {
        let object = now.object.clone();
        let Some(before) = self.placements.remove(&object) else { return self.write(now, nodes) };
        for node in nodes.values_mut().filter(|node| node.is_excused(&object) && before.nodes.contains(&node.id)) {
            self.hurt.insert(object.clone());
            node.disk.retain(|held| *held != object || !node.corrupt.contains(held));
        }
        let gone =
            now.nodes.is_empty() && now.incoming.is_empty() && self.released.contains(&object) && !self.exists(&now);
        if !gone {
            let excused = |id: &str| nodes.get(id).is_none_or(|node| node.is_excused(&object));
            let early = check_transition(&before, &now, excused);
            assert!(
                early.is_empty(),
                "{early:?} dropped before all incoming nodes reported: {before:?} became {now:?}"
            );
            let lacking = now
                .nodes
                .iter()
                .find(|id| !excused(id) && !now.unconfirmed.contains(id) && !nodes[*id].disk.contains(&object));
            assert!(lacking.is_none(), "{lacking:?} is listed for {now:?} and does not have it");
        }
        if now.move_id != 0 && now.move_id != before.move_id {
            assert!(now.move_id > self.last_move_id, "move id {} is used twice", now.move_id);
            self.last_move_id = now.move_id;
        }
        for id in before.nodes.iter().filter(|id| !now.nodes.contains(id)) {
            match nodes.get_mut(id) {
                Some(node) => node.corrupt.remove(&object),
                None => self.hurt.insert(object.clone()),
            };
        }
        self.placements.extend((!gone).then_some((object, now)));
    }

    fn exists(&self, placement: &Placement) -> bool {
        let request =
            crate::proto::GetPlacementRequest { pool: placement.pool.clone(), object: placement.object.clone() };
        self.follower.replica.cluster.get_placement(&request).is_ok()
    }

    /// Plays the writer of a new object. The release of one that had no holder left is no news.
    fn write(&mut self, placement: Placement, nodes: &mut Nodes) {
        if placement.nodes.is_empty() {
            return;
        }
        for id in &placement.nodes {
            if nodes
                .get_mut(id)
                .is_none_or(|node| !node.disk.insert(placement.object.clone()) || node.is_excused(&placement.object))
            {
                self.hurt.insert(placement.object.clone());
            }
        }
        self.placements.insert(placement.object.clone(), placement);
    }

    /// Checks a deletion that a node made on the daemon's orders.
    pub fn deleted(&self, node: &str, object: &str, nodes: &Nodes) {
        let Some(placement) = self.placements.get(object) else { return };
        assert!(
            nodes[node].is_excused(object) || !placement.nodes.iter().any(|id| id == node),
            "{node} deleted its replica of {placement:?}"
        );
        let survives = self.hurt.contains(object) || nodes.values().any(|node| node.disk.contains(object));
        assert!(survives, "{node} destroyed the last copy of {placement:?}");
    }
}

/// The holders that a change of placement told to drop before all incoming nodes had reported.
/// `excused` are the nodes whose replicas were written off meanwhile.
fn check_transition<'a>(
    before: &'a crate::proto::Placement,
    after: &crate::proto::Placement,
    excused: impl Fn(&str) -> bool,
) -> Vec<&'a str> {
    let finished = after.incoming.is_empty()
        && !after.nodes.is_empty()
        && before.incoming.iter().all(|node| after.nodes.contains(node));
    let dropped = before.nodes.iter().map(String::as_str).filter(|node| !after.nodes.iter().any(|kept| kept == node));
    dropped.filter(|node| !finished && !excused(node)).collect()
}
