//! Short ways to build a cluster, fill it, and play its storage nodes.

use std::collections::{BTreeMap, BTreeSet};

use copyset::proto::*;

use super::{Daemon, eventually};

/// A node whose zone is the first letter of its id.
pub fn node(id: &str) -> NodeSpec {
    let labels = [("zone".to_owned(), id[..1].to_owned())].into();
    NodeSpec { id: id.to_owned(), address: format!("{id}.test:7000"), labels, ..NodeSpec::default() }
}

/// The ids a1, a2, ..., b1, ... of zones with these sizes.
pub fn zones(sizes: &[usize]) -> Vec<String> {
    ('a'..).zip(sizes).flat_map(|(zone, &size)| (1..=size).map(move |number| format!("{zone}{number}"))).collect()
}

pub fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.to_owned()).collect()
}

pub fn assignment(pool: &str, object: &str) -> AssignCopysetRequest {
    AssignCopysetRequest { pool: pool.to_owned(), object: object.to_owned(), ..Default::default() }
}

pub fn drain(ids: &[&str]) -> DrainNodesRequest {
    DrainNodesRequest { node_ids: strings(ids), ..Default::default() }
}

pub fn heartbeat(id: &str) -> HeartbeatRequest {
    HeartbeatRequest { node_id: id.to_owned(), storage_id: format!("disk of {id}"), ..Default::default() }
}

/// How a node reports its part of a move. An empty error means success.
pub fn report(node: &str, placement: &Placement, error: &str) -> ReportMovesRequest {
    let Placement { pool, object, move_id, .. } = placement.clone();
    let position = placement.shards.iter().find(|shard| shard.incoming == node).map(|shard| shard.position);
    ReportMovesRequest {
        node_id: node.to_owned(),
        reports: vec![MoveReport { pool, object, move_id, position, error: error.to_owned(), ..Default::default() }],
    }
}

/// The replicas on each node.
pub fn loads(placements: &[Placement]) -> BTreeMap<String, usize> {
    let mut loads = BTreeMap::new();
    placements
        .iter()
        .flat_map(|placement| &placement.nodes)
        .for_each(|node| *loads.entry(node.clone()).or_default() += 1);
    loads
}

/// Whether no two of these nodes, as [`node`] makes them, share a zone.
pub fn zones_differ(nodes: &[String]) -> bool {
    nodes.iter().map(|node| &node[..1]).collect::<BTreeSet<_>>().len() == nodes.len()
}

impl Daemon {
    /// Adds nodes as [`node`] makes them.
    pub async fn add(&self, ids: &[impl AsRef<str>]) -> Impact {
        let nodes = ids.iter().map(|id| node(id.as_ref())).collect();
        self.call(AddNodesRequest { nodes, ..Default::default() }).await.impact.unwrap()
    }

    /// Assigns the objects o0, o1, ... with these numbers.
    pub async fn fill(&self, pool: &str, numbers: std::ops::Range<usize>) -> Vec<Placement> {
        let requests: Vec<_> = numbers.map(|number| assignment(pool, &format!("o{number}"))).collect();
        let mut placements = Vec::new();
        for requests in requests.chunks(10_000) {
            placements.extend(
                self.call(BatchAssignCopysetsRequest { requests: requests.to_vec(), dry_run: false }).await.placements,
            );
        }
        placements
    }

    pub async fn placements(&self, pool: &str) -> Vec<Placement> {
        self.client.list(ListPlacementsRequest { pool: pool.to_owned(), ..Default::default() }).await.unwrap()
    }

    pub async fn status(&self) -> GetStatusResponse {
        self.call(GetStatusRequest {}).await
    }

    pub async fn pool(&self, name: &str) -> Pool {
        let pools = self.call(ListPoolsRequest {}).await.pools;
        pools.into_iter().find(|pool| pool.spec.as_ref().unwrap().name == name).unwrap()
    }

    pub async fn node(&self, id: &str) -> Node {
        self.call(GetNodeRequest { node_id: id.to_owned() }).await.node.unwrap()
    }

    /// The placements that have incoming nodes.
    pub async fn moves(&self) -> Vec<Placement> {
        let moves = self.client.list(ListMovesRequest::default()).await.unwrap();
        moves
            .into_iter()
            .filter_map(|entry| entry.placement)
            .filter(|placement| !placement.incoming.is_empty())
            .collect()
    }

    /// Reports every copy under way as made, and returns their placements.
    pub async fn finish_moves(&self) -> Vec<Placement> {
        let moves = self.moves().await;
        let mut by_node = BTreeMap::<&String, Vec<MoveReport>>::new();
        for placement in &moves {
            for node in &placement.incoming {
                by_node.entry(node).or_default().extend(report(node, placement, "").reports);
            }
        }
        for (node, reports) in by_node {
            self.call(ReportMovesRequest { node_id: node.clone(), reports }).await;
        }
        moves
    }

    /// Finishes moves until the daemon has no more to give, and returns the copies made.
    pub async fn settle(&self) -> usize {
        let mut copies = 0;
        eventually("the cluster settles", async || {
            copies += self.finish_moves().await.iter().map(|placement| placement.incoming.len()).sum::<usize>();
            self.status().await.settled.then_some(())
        })
        .await;
        copies
    }

    pub async fn pause_moves(&self, paused: bool) {
        self.call(ConfigureMovesRequest { paused: Some(paused), ..Default::default() }).await;
    }

    /// The problem with this code, if the status has one.
    pub async fn problem(&self, code: &str) -> Option<Problem> {
        self.status().await.problems.into_iter().find(|problem| problem.code == code)
    }

    pub async fn until_health(&self, id: &str, health: NodeHealth) {
        eventually(&format!("{id} is {health:?}"), async || (self.node(id).await.health() == health).then_some(()))
            .await;
    }

    /// Lets many copies go to a node at once, so that [`Self::settle`] takes few rounds.
    pub async fn hurry(&self) {
        self.call(ConfigureMovesRequest { per_node: Some(200), ..Default::default() }).await;
    }
}

/// All that a command prints, whether it succeeds or not. Its words are separated by spaces.
pub fn printed(daemon: &Daemon, words: &str) -> String {
    let output = daemon.cli(&words.split(' ').collect::<Vec<_>>());
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}
