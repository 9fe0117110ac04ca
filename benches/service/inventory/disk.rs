//! A storage node's side of an inventory, as `placement.proto` defines it, for a disk that is only a list.

use std::collections::HashMap;

use copyset::{client::Client, proto::*};
use xxhash_rust::xxh64::xxh64;

/// The pool of every replica.
const POOL: &str = "default";
/// The most that the daemon takes in one call.
const FINDINGS_AT_ONCE: usize = 1_000;

pub struct Disk {
    identity: DiskIdentity,
    /// The generation of each replica, by its object.
    replicas: HashMap<String, u64>,
    digest: u64,
}

/// What an inventory came to. All are zero if the digest matched.
#[derive(Debug, Default, PartialEq)]
pub struct Differences {
    /// The replicas that the daemon listed.
    pub records: usize,
    pub found: usize,
    pub missing: usize,
}

fn term(object: &str, generation: u64) -> u64 {
    xxh64(format!("{POOL}\0{object}").as_bytes(), 0).wrapping_mul(generation.wrapping_mul(64) + 1)
}

impl Disk {
    pub fn empty(node_id: &str, cluster_id: &str) -> Self {
        let identity = DiskIdentity {
            node_id: node_id.to_owned(),
            storage_id: format!("{node_id:0>32}"),
            cluster_id: cluster_id.to_owned(),
            seen: None,
        };
        Self { identity, replicas: HashMap::new(), digest: 0 }
    }

    pub fn len(&self) -> usize {
        self.replicas.len()
    }

    pub fn add(&mut self, object: &str, generation: u64) {
        self.digest = self.digest.wrapping_add(term(object, generation));
        self.replicas.insert(object.to_owned(), generation);
    }

    /// Loses some replica, and returns its generation.
    pub fn lose_one(&mut self) -> u64 {
        let object = self.replicas.keys().next().unwrap().clone();
        let generation = self.replicas.remove(&object).unwrap();
        self.digest = self.digest.wrapping_sub(term(&object, generation));
        generation
    }

    pub fn lose_all(&mut self) {
        self.replicas.clear();
        self.digest = 0;
    }

    /// What a node does at its start, all at once: a heartbeat, an inventory, and a watch until it has caught up.
    /// Returns the watch too, so that the caller can keep it open.
    pub async fn start_node(&mut self, client: &Client) -> (Differences, tonic::Streaming<WatchResponse>) {
        let DiskIdentity { node_id, storage_id, cluster_id, seen } = self.identity.clone();
        let after_revision = seen.map_or(0, |seen| seen.revision);
        let watch = WatchRequest { node_id: node_id.clone(), after_revision, cluster_id: cluster_id.clone(), seen };
        let heartbeat =
            HeartbeatRequest { node_id, storage_id, cluster_id, seen, sends_inventories: true, ..Default::default() };
        let catch_up = async {
            let mut stream = client.stream(watch).await.unwrap();
            loop {
                let WatchResponse { timeline, revision, .. } = stream.message().await.unwrap().unwrap();
                if revision != 0 {
                    return (stream, HistoryPoint { timeline, revision });
                }
            }
        };
        let (answer, differences, (stream, seen)) =
            tokio::join!(client.call(heartbeat), self.take_inventory(client), catch_up);
        answer.unwrap();
        self.identity.seen = Some(seen);
        (differences, stream)
    }

    pub async fn take_inventory(&self, client: &Client) -> Differences {
        let request = StartInventoryRequest {
            disk: Some(self.identity.clone()),
            digest: self.digest,
            has_generations: !self.replicas.is_empty(),
            unknown_replicas: UnknownReplicas::Delete.into(),
        };
        let mut stream = client.stream(request).await.unwrap();
        let mut ticket = 0;
        let mut records = HashMap::new();
        while let Some(part) = stream.message().await.unwrap() {
            assert!(part.claimed.is_empty(), "a node that sends inventories was assigned an object");
            ticket = part.ticket;
            for replica in part.known {
                records.insert(replica.object, replica.generation);
            }
        }
        if ticket == 0 {
            return Differences::default();
        }
        let found = only_in(&self.replicas, &records);
        let missing = only_in(&records, &self.replicas);
        let differences = Differences { records: records.len(), found: found.len(), missing: missing.len() };
        self.report(client, ticket, found, missing).await;
        differences
    }

    async fn report(&self, client: &Client, mut ticket: u64, found: Vec<StoredReplica>, missing: Vec<StoredReplica>) {
        let mut found = found.into_iter();
        let mut missing = missing.into_iter();
        loop {
            let mut request =
                ReportInventoryRequest { node_id: self.identity.node_id.clone(), ticket, ..Default::default() };
            request.found.extend(found.by_ref().take(FINDINGS_AT_ONCE));
            request.missing.extend(missing.by_ref().take(FINDINGS_AT_ONCE - request.found.len()));
            let is_last = found.len() + missing.len() == 0;
            request.last = is_last;
            ticket = client.call(request).await.unwrap().ticket;
            if is_last {
                return;
            }
        }
    }
}

/// The replicas that the first list has and the second lacks.
fn only_in(first: &HashMap<String, u64>, second: &HashMap<String, u64>) -> Vec<StoredReplica> {
    let mut replicas = Vec::new();
    for (object, &generation) in first {
        if !second.contains_key(object) {
            replicas.push(StoredReplica { pool: POOL.into(), object: object.clone(), generation, position: None });
        }
    }
    replicas
}
