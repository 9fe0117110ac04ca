//! A user's write. An object is written once: the same bytes again succeed, and others are refused.
//!
//! A new object is assigned as provisional, written to each of its nodes, and committed. The daemon commits only the
//! latest assignment of a name, so of several writers exactly one wins. The others then find an object that exists.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::{Instant, sleep};

use super::{
    client::SourceMissing,
    located::{Located, Part},
    peers::PeerError,
    proto::{AssignCopysetRequest, CommitObjectsRequest, ObjectName, ReleaseObjectsRequest},
    reply::{Refusal, Reply},
    server::Server,
};

/// No new attempt starts after this long.
const WRITE_PATIENCE: Duration = Duration::from_secs(60);
/// How long another writer's assignment is left alone at least, before that writer is taken for dead.
const RIVAL_PATIENCE: Duration = Duration::from_secs(2);
const RIVAL_POLL: Duration = Duration::from_millis(50);
/// The most that an assignment takes.
const MAX_AVOIDED: usize = 64;

/// Returns the nodes that have the object.
pub async fn write(server: &Server, name: &ObjectName, data: Bytes) -> Reply<Vec<String>> {
    let mut writer = Writer { server, name, data, uncommitted: None, failures: Vec::new() };
    let outcome = writer.run().await;
    if outcome.is_err() {
        writer.release().await;
    }
    outcome
}

struct Writer<'a> {
    server: &'a Server,
    name: &'a ObjectName,
    data: Bytes,
    /// The generation of this writer's latest assignment, if that is certain not to have been committed.
    uncommitted: Option<u64>,
    /// The nodes that have failed this write, which further assignments avoid.
    failures: Vec<Failure>,
}

struct Failure {
    node: String,
    error: PeerError,
}

impl Failure {
    fn is_conflict(&self) -> bool {
        self.error.status == Some(StatusCode::CONFLICT)
    }
}

/// How an attempt at a new object has ended.
enum Attempt {
    Committed(Vec<String>),
    /// With the nodes that failed, if any did.
    NotCommitted(Vec<Failure>),
}

impl Writer<'_> {
    async fn run(&mut self) -> Reply<Vec<String>> {
        let deadline = Instant::now() + WRITE_PATIENCE;
        let mut rival_patience = RIVAL_PATIENCE;
        let mut last_failures = Vec::new();
        while Instant::now() < deadline {
            match self.server.look_up_as_follower(self.name).await? {
                Some(found) if !found.placement.provisional => return self.write_existing(&found).await,
                // Nodes also refuse an assignment that has been voided, so only these failures are their own.
                Some(found) if Some(found.placement.generation) == self.uncommitted => {
                    self.failures.append(&mut last_failures);
                }
                Some(rivals) if !self.outlasts(&rivals, rival_patience).await? => continue,
                Some(_) | None => {}
            }
            let started = Instant::now();
            match self.write_new().await? {
                Attempt::Committed(nodes) => return Ok(nodes),
                Attempt::NotCommitted(failures) => last_failures = failures,
            }
            // A rival needs about as long as this attempt took. Slow writers must not keep voiding each other's work.
            rival_patience = rival_patience.max(2 * started.elapsed()).min(WRITE_PATIENCE / 2);
        }
        Err(self.gave_up("other writers or a drain kept voiding the write"))
    }

    /// Waits for another writer. True if its assignment is still provisional when the patience has run out.
    async fn outlasts(&self, rivals: &Located, patience: Duration) -> Reply<bool> {
        // With jitter, one of several waiting writers takes over first, and the rest then wait for that one.
        let deadline = Instant::now() + patience.mul_f64(rand::random_range(1.0..2.0));
        while Instant::now() < deadline {
            sleep(RIVAL_POLL.mul_f64(rand::random_range(0.5..1.5))).await;
            let Some(now) = self.server.look_up(self.name).await? else { return Ok(false) };
            if !now.placement.provisional || now.placement.generation != rivals.placement.generation {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn write_new(&mut self) -> Reply<Attempt> {
        let Some(located) = self.assign().await? else { return Ok(Attempt::NotCommitted(Vec::new())) };
        let generation = located.placement.generation;
        self.uncommitted = Some(generation);
        let failures = self.send(&located, &located.parts(&located.encode(&self.data)?)).await;
        if !failures.is_empty() {
            return Ok(Attempt::NotCommitted(failures));
        }
        self.server.check_following()?;
        // A commit that fails may still have been made, and another writer of the same bytes may rely on it.
        self.uncommitted = None;
        let generations = [(self.name.object.clone(), generation)].into();
        let committed = self.server.client.call(CommitObjectsRequest { pool: self.name.pool.clone(), generations });
        if committed.await?.superseded.is_empty() {
            return Ok(Attempt::Committed(located.placement.nodes));
        }
        self.uncommitted = Some(generation);
        Ok(Attempt::NotCommitted(Vec::new()))
    }

    /// `None` if another writer got there first.
    async fn assign(&self) -> Reply<Option<Located>> {
        if self.failures.len() > MAX_AVOIDED {
            return Err(self.gave_up("too many nodes failed the write"));
        }
        let request = AssignCopysetRequest {
            pool: self.name.pool.clone(),
            object: self.name.object.clone(),
            preferred_node: self.server.id.clone(),
            size_bytes: self.data.len() as u64,
            provisional: true,
            avoid_nodes: self.failures.iter().map(|failure| failure.node.clone()).collect(),
            ..Default::default()
        };
        match self.server.client.call(request).await {
            Ok(assigned) if assigned.created => {
                let addresses = assigned.addresses.into_iter().collect();
                Ok(Some(Located { placement: assigned.placement.unwrap_or_default(), addresses }))
            }
            Ok(_) => Ok(None),
            Err(error) if self.failures.is_empty() => Err(error.into()),
            Err(error) => Err(self.gave_up(&format!("without the nodes that failed the write, {error}"))),
        }
    }

    /// Writes an object that the daemon already has. That may be a repeat, or the first write after a plain assignment.
    async fn write_existing(&self, located: &Located) -> Reply<Vec<String>> {
        let encoded = located.encode(&self.data)?;
        let parts = located.parts(&encoded);
        let addresses = located.addresses_to_read();
        match self.server.peers().fetch(self.name, located.placement.generation, &addresses).await {
            // A shard carries the checksum of its whole object, so one is enough to tell.
            Ok(stored) if encoded.contains(&stored) => {}
            Ok(_) => return Err(Refusal::other_bytes()),
            Err(error) if error.is::<SourceMissing>() => self.settle_content(located, &parts).await?,
            Err(error) => {
                return Err(Refusal::unavailable(format!(
                    "the object exists, and cannot be read to compare it: {error}; try again when that node is back"
                )));
            }
        }

        let failures = self.send(located, &parts).await;
        if failures.iter().any(Failure::is_conflict) {
            return Err(Refusal::other_bytes());
        }
        let mut stored_on: Vec<_> = parts.into_iter().map(|part| part.node).collect();
        stored_on.retain(|node| failures.iter().all(|failure| failure.node != *node));
        // A repeat must not fail because one holder is away. The daemon rebuilds what that one turns out to lack.
        let holders = stored_on.len() + failures.len();
        let needed = (holders / 2 + 1).max(located.placement.data_shards as usize);
        if stored_on.len() < needed {
            let message = format!("only {} of the object's nodes took it{}", stored_on.len(), last_error(&failures));
            return Err(Refusal::unavailable(message + "; try again"));
        }
        Ok(stored_on)
    }

    /// Decides the content of an object that is on none of its nodes. Every writer goes to the same node first, and
    /// that node takes only one content.
    async fn settle_content(&self, located: &Located, parts: &[Part]) -> Reply<()> {
        if !located.placement.unconfirmed.is_empty() || !located.placement.behind.is_empty() {
            return Err(Refusal::conflict(
                "the object exists and is lost, so its bytes cannot be compared; bring back a disk that had it, or \
                 DELETE it and write it again",
            ));
        }
        let Some(first) = parts.iter().min_by_key(|part| &part.node) else {
            return Err(Refusal::conflict("the object exists and has no node; DELETE it and write it again"));
        };
        match self.send(located, std::slice::from_ref(first)).await.pop() {
            None => Ok(()),
            Some(failure) if failure.is_conflict() => Err(Refusal::other_bytes()),
            Some(Failure { node, error }) => {
                Err(Refusal::unavailable(format!("node {node:?} failed the write: {error}; try again")))
            }
        }
    }

    /// Sends each node its part, all at once.
    async fn send(&self, located: &Located, parts: &[Part]) -> Vec<Failure> {
        let generation = located.placement.generation;
        let peers = self.server.peers();
        let writes =
            parts.iter().map(|part| peers.put_replica(&part.address, self.name, generation, part.data.clone()));
        let mut failures = Vec::new();
        for (part, outcome) in parts.iter().zip(join_all(writes).await) {
            if let Err(error) = outcome {
                failures.push(Failure { node: part.node.clone(), error });
            }
        }
        failures
    }

    fn gave_up(&self, cause: &str) -> Refusal {
        Refusal::unavailable(format!("{cause}{}; see `copyset status`, and try again", last_error(&self.failures)))
    }

    /// Frees the name for the next writer. If this fails, the daemon does it after its `--write-timeout`.
    async fn release(&self) {
        let Some(generation) = self.uncommitted else { return };
        // A daemon that is adopting its nodes may have taken the object from their disks, and counts it as committed.
        if !self.server.node.status().following {
            return;
        }
        let request = ReleaseObjectsRequest {
            pool: self.name.pool.clone(),
            objects: vec![self.name.object.clone()],
            generations: [(self.name.object.clone(), generation)].into(),
            dry_run: false,
        };
        if let Err(error) = self.server.client.call(request).await {
            tracing::warn!(node = ?self.server.id, object = ?self.name, %error, "cannot release a failed write");
        }
    }
}

/// To be put after a clause. Empty if there is no failure.
fn last_error(failures: &[Failure]) -> String {
    failures.last().map(|Failure { node, error }| format!(" (node {node:?} at {error})")).unwrap_or_default()
}
