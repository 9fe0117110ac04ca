//! Copies and deletes.

use itertools::Itertools;
use tokio::time::sleep;
use tonic::Code;

use super::{
    Peer, ShardCopy, SourceMissing, Storage, StorageError, StorageNode,
    tracker::{Job, Work},
};
use crate::{
    client::{Error, backoff::Backoff},
    proto::{
        GetPlacementRequest, GetPlacementResponse, HistoryPoint, MoveReport, ObjectName, Placement, ReportMovesRequest,
    },
};

/// An error's text is for people, and must not make its report too large to accept.
const MAX_ERROR_CHARS: usize = 200;

impl<S: Storage> StorageNode<S> {
    /// Keeps at a job until it is done or superseded.
    pub(super) async fn perform(&self, job: Job) {
        match job.work {
            Work::Copy { move_id } => {
                job.superseded.run_until_cancelled(self.copy_and_report(&job, move_id)).await;
            }
            Work::Delete => self.persist(&job, || self.delete(&job)).await.unwrap_or_default(),
        }
        self.tracker.lock().finish(&job);
    }

    async fn copy_and_report(&self, job: &Job, move_id: u64) {
        let Some(Some(report)) = self.persist(job, || self.copy(&job.object, move_id)).await else { return };
        let request = ReportMovesRequest { node_id: self.id.clone(), reports: vec![report] };
        self.persist(job, || async { Ok(Box::pin(self.client.call(request.clone())).await?) }).await;
    }

    /// Returns what to report, or nothing if the move is over.
    async fn copy(&self, object: &ObjectName, move_id: u64) -> Result<Option<MoveReport>, StorageError> {
        // A copy replaces what is here, which may be the only replica of something that a lost history wrote.
        if self.tracker.lock().heard.adopting {
            self.inventory.until_none_owed().await;
        }
        let _permit = self.copies.acquire().await?;
        // Boxed, so that a job that only waits for a permit stays small.
        Box::pin(async {
            let _lock = self.locks.lock(object).await;
            let cluster_id = self.tracker.lock().heard.cluster_id.clone();
            let GetPlacementResponse { placement, addresses, timeline, revision } = self.look_up(object).await?;
            let Some(placement) = placement.filter(|now| now.move_id == move_id && now.incoming.contains(&self.id))
            else {
                return Ok(None);
            };
            let peer = |id: &String| Peer::new(id, addresses.get(id).cloned().unwrap_or_default());
            let sources: Vec<_> = sources_for(&self.id, &placement).into_iter().map(peer).collect();
            let _under_way = self.progress.begin(object, move_id);
            let position = placement.shards.iter().find(|shard| shard.incoming == self.id).map(|shard| shard.position);
            let copy = async {
                match position {
                    Some(position) => self.storage.copy_shard(object, &shard_copy(&placement, position, sources)).await,
                    None => self.storage.copy_generation(object, placement.generation, &sources).await,
                }
            };
            // The report has another node delete its replica. So this disk must first know of the move, or it could
            // follow a rolled-back daemon that does not, and delete this one too.
            let (outcome, saved) = tokio::join!(copy, self.save_seen(&cluster_id, HistoryPoint { timeline, revision }));
            let error = outcome.and(saved).err();
            let source_missing = error.as_ref().is_some_and(|error| error.is::<SourceMissing>());
            let error = error.map(describe).unwrap_or_default();
            if error.is_empty() {
                self.damaged.lock().remove(object);
            }
            Ok(Some(MoveReport {
                pool: placement.pool,
                object: placement.object,
                move_id,
                error,
                position,
                source_missing,
            }))
        })
        .await
    }

    /// Once begun, a delete is never dropped: what it left running could hit a later replica.
    async fn delete(&self, job: &Job) -> Result<(), StorageError> {
        let Some(_permit) = job.superseded.run_until_cancelled(self.inventory.permit_to_delete()).await else {
            return Ok(());
        };
        Box::pin(async {
            let decide = async {
                let lock = self.locks.lock(&job.object).await;
                let placement = self.look_up(&job.object).await?.placement.unwrap_or_default();
                let is_wanted = placement.nodes.contains(&self.id) || placement.incoming.contains(&self.id);
                Ok::<_, Error>((!is_wanted).then_some(lock))
            };
            if let Some(_lock) = job.superseded.run_until_cancelled(decide).await.transpose()?.flatten() {
                self.storage.delete(&job.object).await?;
                self.damaged.lock().remove(&job.object);
            }
            Ok(())
        })
        .await
    }

    /// The placement is absent if the daemon has no such object, or could have none of that name.
    ///
    /// The call names this disk, so only a daemon that the node follows gives an answer. An empty one would want nothing.
    async fn look_up(&self, object: &ObjectName) -> Result<GetPlacementResponse, Error> {
        let disk = Some(self.tracker.lock().heard.identity(&self.id));
        let request = GetPlacementRequest { pool: object.pool.clone(), object: object.object.clone(), disk };
        match self.client.call(request).await {
            Err(error) if matches!(error.code(), Code::NotFound | Code::InvalidArgument) => Ok(Default::default()),
            outcome => outcome,
        }
    }

    /// Repeats a step until it succeeds, or returns nothing once the job is superseded.
    async fn persist<T, F>(&self, job: &Job, step: impl Fn() -> F) -> Option<T>
    where
        F: Future<Output = Result<T, StorageError>>,
    {
        let mut backoff = Backoff::default();
        for tries in 1u64.. {
            match step().await {
                Ok(value) => return Some(value),
                Err(error) if tries.is_power_of_two() => {
                    let (object, work, error) = (&job.object, job.work, error.to_string());
                    tracing::warn!(node = ?self.id, ?object, ?work, ?error, tries, "a job failed; trying again");
                }
                Err(_) => {}
            }
            job.superseded.run_until_cancelled(sleep(backoff.next_pause())).await?;
        }
        None
    }
}

/// The holders in the order in which a target tries them. The daemon's choice for this target comes first, because that
/// is the source whose places the copy is counted against. Unconfirmed holders come last, as a last resort.
fn sources_for<'a>(target: &str, placement: &'a Placement) -> Vec<&'a String> {
    let own = placement.target_sources.iter().filter(|entry| entry.node == target).flat_map(|entry| &entry.sources);
    let holders = own.chain(&placement.sources).chain(&placement.nodes);
    holders.filter(|id| !placement.behind.contains(id)).unique().collect()
}

/// Unconfirmed holders have no known position, and are no sources.
fn shard_copy(placement: &Placement, position: u32, peers: Vec<Peer>) -> ShardCopy {
    let with_position = |peer: Peer| {
        let shard = placement.shards.iter().find(|shard| shard.node == peer.id || shard.other_nodes.contains(&peer.id));
        Some((shard?.position, peer))
    };
    let sources = peers.into_iter().filter_map(with_position).sorted_by_key(|(held, _)| *held != position);
    let parity_shards = (placement.shards.len() as u32).saturating_sub(placement.data_shards);
    ShardCopy {
        position,
        data_shards: placement.data_shards,
        parity_shards,
        sources: sources.collect(),
        generation: placement.generation,
    }
}

/// Never empty, since an empty error reports success.
fn describe(error: StorageError) -> String {
    let text: String = error.to_string().chars().take(MAX_ERROR_CHARS).collect();
    if text.is_empty() { "the copy failed".into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::TargetSources;

    fn ids(letters: &str) -> Vec<String> {
        letters.chars().map(String::from).collect()
    }

    #[test]
    fn a_target_tries_its_own_sources_first_and_never_one_that_is_behind() {
        let target_sources = vec![
            TargetSources { node: "x".into(), sources: ids("b") },
            TargetSources { node: "y".into(), sources: ids("c") },
        ];
        let placement = Placement {
            nodes: ids("abcde"),
            sources: ids("db"),
            behind: ids("e"),
            target_sources,
            ..Default::default()
        };
        assert_eq!(sources_for("y", &placement), ["c", "d", "b", "a"]);
        assert_eq!(sources_for("z", &placement), ["d", "b", "a", "c"]);
    }
}
