//! Tells the daemon what the disk holds, and learns which replicas are no longer wanted.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use futures_util::TryStreamExt;
use tokio::time::{Instant, sleep, timeout};

use super::{Replica, Storage, StorageError, StorageNode, with_pool};
use crate::{
    client::{Error, backoff::Backoff},
    model::digest,
    proto::{ObjectName, ReportInventoryRequest, StartInventoryRequest, StoredReplica, UnknownReplicas},
};

/// The most that the daemon takes in one call.
const FINDINGS_AT_ONCE: usize = 1_000;
/// After an inventory, one that is only asked for waits this many times as long as it took, so that a large disk is not
/// listed without end.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(300);
/// How long the daemon may take over the next part of its records.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);

/// By pool and object, in a fixed order.
type Records = BTreeMap<(String, String), Record>;

/// A replica that the daemon expects here.
struct Record {
    generation: u64,
    position: Option<u32>,
    is_claimed: bool,
}

impl Record {
    /// Whether the daemon has nothing to learn from this replica.
    fn covers(&self, replica: &Replica) -> bool {
        let same_generation = replica.generation == 0 || replica.generation == self.generation;
        let same_position = self.position.zip(replica.position).is_none_or(|(expected, found)| expected == found);
        !self.is_claimed && same_generation && same_position
    }
}

enum Finding {
    Found(StoredReplica),
    Missing(StoredReplica),
}

impl<S: Storage> StorageNode<S> {
    pub(super) async fn take_inventories(&self) -> Infallible {
        let (mut backoff, mut last_error) = (Backoff::default(), None);
        loop {
            let begun = self.inventory.begin().await;
            let started = Instant::now();
            match Box::pin(self.take_inventory(begun.wants_sizes)).await {
                Ok(()) => {
                    self.inventory.complete(begun);
                    backoff = Backoff::default();
                    last_error = None;
                    _ = timeout((started.elapsed() * REST_FACTOR).min(LONGEST_REST), self.inventory.until_owed()).await;
                }
                Err(error) => {
                    self.inventory.fail(begun);
                    let error = error.to_string();
                    if last_error.as_ref() != Some(&error) {
                        tracing::warn!(node = ?self.id, ?error, "cannot take an inventory, and deletes nothing until then");
                    }
                    last_error = Some(error);
                    sleep(backoff.next_pause().max(started.elapsed().min(LONGEST_REST))).await;
                }
            }
        }
    }

    async fn take_inventory(&self, wants_sizes: bool) -> Result<(), StorageError> {
        let heard = self.tracker.lock().heard.clone();
        let keeps_unknown = !heard.accounted_for || self.status.lock().unknown_replicas > 0;
        let policy = match heard.unknown_replicas() {
            UnknownReplicas::Adopt => UnknownReplicas::Adopt,
            _ if self.delete_unknown && keeps_unknown => UnknownReplicas::Discard,
            policy => policy,
        };
        let replicas = self.list_sound_replicas().await?;
        let request = StartInventoryRequest {
            disk: Some(heard.identity(&self.id)),
            digest: digest_of(&replicas),
            has_generations: replicas.iter().any(|replica| replica.generation != 0),
            unknown_replicas: policy.into(),
        };
        let (ticket, records) = self.fetch_records(request).await?;
        if wants_sizes {
            self.report_sizes_soon(replicas.into_iter().map(|replica| replica.object));
        }
        let mut unknown = 0;
        if ticket != 0 {
            // Only a listing that is newer than the records shows what is really missing.
            let findings = compare(records, self.list_sound_replicas().await?);
            unknown = self.report_findings(ticket, findings).await?;
        }

        if unknown > 0 && unknown != self.status.lock().unknown_replicas {
            tracing::warn!(node = ?self.id, unknown, "keeping replicas that the daemon does not know: import them");
        }
        self.status.lock().unknown_replicas = unknown;
        // Until what is discarded is gone, the disk still has another system's replicas.
        let is_clean = unknown == 0 && (policy != UnknownReplicas::Discard || ticket == 0);
        // The daemon that answered may have been any, unless the request named its cluster.
        let mut tracker = self.tracker.lock();
        if is_clean && !heard.cluster_id.is_empty() && tracker.heard.cluster_id == heard.cluster_id {
            tracker.heard.accounted_for = true;
            tracker.heard.adopting &= policy != UnknownReplicas::Adopt;
        }
        Ok(())
    }

    /// A replica that was reported damaged is left out while it waits for its delete, or it could count again.
    async fn list_sound_replicas(&self) -> Result<Vec<Replica>, StorageError> {
        let listed = self.storage.list_replicas().await;
        let mut replicas = listed.map_err(|error| format!("cannot list the replicas: {error}"))?;
        for replica in replicas.iter_mut().filter(|replica| replica.object.pool.is_empty()) {
            replica.object = with_pool(&replica.object);
        }
        let damaged = self.damaged.lock();
        replicas.retain(|replica| !damaged.contains(&replica.object));
        Ok(replicas)
    }

    /// Returns the ticket for the first report, which is zero if nothing differs, and what the daemon expects here.
    async fn fetch_records(&self, request: StartInventoryRequest) -> Result<(u64, Records), StorageError> {
        let mut stream = self.client.open_stream(request).await?;
        let mut records = Records::new();
        loop {
            let part = timeout(SILENCE_LIMIT, stream.try_next()).await?.map_err(Error::from)?;
            let part = part.ok_or("the daemon's records ended early")?;
            for (replicas, is_claimed) in [(part.known, false), (part.claimed, true)] {
                for StoredReplica { pool, object, generation, position } in replicas {
                    records.insert((pool, object), Record { generation, position, is_claimed });
                }
            }
            if part.last {
                return Ok((part.ticket, records));
            }
        }
    }

    /// Returns how many replicas the daemon does not know.
    async fn report_findings(&self, mut ticket: u64, findings: Vec<Finding>) -> Result<usize, StorageError> {
        let mut findings = findings.into_iter();
        let mut unknown = 0;
        loop {
            let mut request = ReportInventoryRequest { node_id: self.id.clone(), ticket, ..Default::default() };
            for finding in findings.by_ref().take(FINDINGS_AT_ONCE) {
                match finding {
                    Finding::Found(replica) => request.found.push(replica),
                    // It may be on its way to the disk.
                    Finding::Missing(replica) if self.locks.is_in_use(&name_of(&replica)) => {}
                    Finding::Missing(replica) => request.missing.push(replica),
                }
            }
            request.last = findings.len() == 0;
            let (found, is_last) = (request.found.iter().map(name_of).collect::<Vec<_>>(), request.last);
            let response = self.client.call(request).await?;
            for object in response.unwanted.iter().filter_map(|&at| found.get(at as usize)) {
                self.new_jobs.extend(self.tracker.lock().discard(object.clone()));
            }
            self.report_sizes_soon(found);
            unknown += response.unknown as usize;
            ticket = response.ticket;
            if is_last {
                return Ok(unknown);
            }
        }
    }
}

fn name_of(replica: &StoredReplica) -> ObjectName {
    ObjectName { pool: replica.pool.clone(), object: replica.object.clone() }
}

fn digest_of(replicas: &[Replica]) -> u64 {
    let term = |replica: &Replica| {
        let name_hash = digest::name_hash(&replica.object.pool, &replica.object.object);
        digest::term(name_hash, replica.generation, replica.position.unwrap_or(0))
    };
    replicas.iter().map(term).fold(0, u64::wrapping_add)
}

/// What was found comes first, so that an object which has moved is not taken for lost in between.
fn compare(mut records: Records, replicas: Vec<Replica>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for replica in replicas {
        let key = (replica.object.pool.clone(), replica.object.object.clone());
        if !records.remove(&key).is_some_and(|record| record.covers(&replica)) {
            let (pool, object) = key;
            let Replica { generation, position, .. } = replica;
            findings.push(Finding::Found(StoredReplica { pool, object, generation, position }));
        }
    }
    for ((pool, object), Record { generation, position, .. }) in records {
        findings.push(Finding::Missing(StoredReplica { pool, object, generation, position }));
    }
    findings
}
