//! One watch stream: a snapshot if it needs one, then the hub's changes.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::sync::mpsc;
use tonic::{Code, Status, codegen::BoxStream};

use super::{Leader, errors, hub::Hub};
use crate::{
    cluster::{self, Cluster, Holdings, RESPONSE_BYTES},
    layout::NodeIx,
    proto::{WatchPhase, WatchRequest, WatchResponse},
};

/// How long a stream may be idle before it gets a progress notice.
const PROGRESS_EVERY: Duration = Duration::from_secs(2);
/// How long a reader may leave a part of a snapshot or backup unread. Until it
/// is done, the copy that the parts come from keeps old pages in memory.
const PART_PATIENCE: Duration = Duration::from_secs(20);
/// Changes in one response. The hub is locked while it is put together.
const CHANGES_AT_ONCE: usize = 1_000;

impl Leader {
    pub fn watcher_count(&self) -> usize {
        self.watchers.open.load(Ordering::Relaxed)
    }
}

/// Counts a stream for as long as it is open.
struct WatchPermit(Arc<Leader>);

impl WatchPermit {
    fn take(leader: &Arc<Leader>) -> Self {
        leader.watchers.open.fetch_add(1, Ordering::Relaxed);
        Self(leader.clone())
    }
}

impl Drop for WatchPermit {
    fn drop(&mut self) {
        self.0.watchers.open.fetch_sub(1, Ordering::Relaxed);
    }
}

/// How far a stream has got.
pub struct Cursor {
    node: Option<NodeIx>,
    opened_at: u64,
    /// The last revision sent. Zero if it needs a snapshot.
    after: u64,
    cluster_id: String,
    timeline: u64,
}

impl Cursor {
    /// Use it only once the cluster's revision is durable.
    pub fn open(cluster: &Cluster, request: &WatchRequest) -> Result<Self, cluster::Error> {
        let after = if cluster.recognise(&request.cluster_id, request.seen)? { request.after_revision } else { 0 };
        if after > cluster.revision() {
            return Err(cluster::Error::FutureRevision { asked: after, current: cluster.revision() });
        }
        let node = cluster.watched_node(&request.node_id)?;
        Ok(Self {
            node,
            opened_at: cluster.revision(),
            after,
            cluster_id: cluster.id().to_owned(),
            timeline: cluster.timeline(),
        })
    }

    pub fn needs_snapshot(&self, hub: &Hub) -> bool {
        self.after == 0 || hub.since(self.node, self.after).is_none()
    }

    /// The responses of a snapshot, after which the cursor goes on. Send them only once the cluster's revision is
    /// durable.
    pub fn snapshot(&mut self, cluster: &Cluster) -> impl Iterator<Item = WatchResponse> + use<> {
        let (mut holdings, cluster_id): (Option<Holdings>, _) =
            (Some(cluster.holdings(self.node)), self.cluster_id.clone());
        let timeline = self.timeline;
        self.after = cluster.revision();
        std::iter::from_fn(move || {
            let (placements, addresses) = holdings.as_mut()?.next_part();
            let (phase, revision) = match holdings.take_if(|holdings| holdings.is_exhausted()) {
                Some(holdings) => (WatchPhase::SnapshotEnd, holdings.revision),
                None => (WatchPhase::Snapshot, 0),
            };
            Some(WatchResponse {
                phase: phase.into(),
                revision,
                placements,
                addresses,
                cluster_id: cluster_id.clone(),
                timeline,
            })
        })
    }

    pub fn check_node(&self, hub: &Hub) -> Result<(), Status> {
        if hub.removed_since(self.node, self.opened_at) {
            return Err(errors::status(
                Code::NotFound,
                "UNKNOWN_NODE",
                "the node has been removed; add it again to watch it",
            ));
        }
        Ok(())
    }

    /// The next changes, or a progress notice if there are none.
    pub fn advance(&mut self, hub: &Hub) -> Result<WatchResponse, Status> {
        self.check_node(hub)?;
        let mut notices = hub.since(self.node, self.after).ok_or_else(too_slow)?.peekable();
        let mut response = WatchResponse {
            phase: WatchPhase::Changes.into(),
            cluster_id: self.cluster_id.clone(),
            timeline: self.timeline,
            ..Default::default()
        };
        let mut bytes = 0;
        while let Some(notice) =
            notices.next_if(|_| bytes < RESPONSE_BYTES && response.placements.len() < CHANGES_AT_ONCE)
        {
            bytes += notice.route.enter(&notice.object, &mut response.placements, &mut response.addresses);
            self.after = notice.revision;
        }
        if notices.peek().is_none() {
            self.after = self.after.max(hub.revision());
        }
        Ok(WatchResponse { revision: self.after, ..response })
    }
}

fn too_slow() -> Status {
    let message = "this stream fell too far behind; open it again after the last revision that you applied";
    errors::status(Code::ResourceExhausted, "TOO_SLOW", message)
}

/// Sends the parts of a copy of the state as fast as they are read. If it gives up, the reader gets an error.
pub(super) async fn relay<T>(
    mut parts: impl Iterator<Item = T>,
    sender: mpsc::Sender<Result<T, Status>>,
    leader: &Leader,
) {
    let Ok(last_word) = sender.clone().try_reserve_owned() else { return };
    loop {
        let part = match catch_unwind(AssertUnwindSafe(|| parts.next())) {
            Ok(Some(part)) => part,
            Ok(None) => return,
            // A channel that just closed would pass for the end of the parts.
            Err(_) => return drop(last_word.send(Err(errors::internal("the state could not be sent")))),
        };
        if leader.is_stopping() {
            return drop(last_word.send(Err(errors::not_leader())));
        }
        if sender.send_timeout(Ok(part), PART_PATIENCE).await.is_err() {
            return drop(last_word.send(Err(too_slow())));
        }
    }
}

pub async fn open(leader: Arc<Leader>, request: WatchRequest) -> Result<BoxStream<WatchResponse>, Status> {
    let permit = WatchPermit::take(&leader);
    let (mut cursor, nodes) =
        leader.run(|cluster| Ok((Cursor::open(cluster, &request)?, cluster.node_count()))).await?;
    if leader.watcher_count() > nodes + leader.settings.extra_watchers {
        let message = "the daemon has as many watch streams as it allows; close some, or raise --max-watchers";
        return Err(errors::status(Code::ResourceExhausted, "TOO_MANY_WATCHERS", message));
    }
    let notifier = leader.hub.write().notifier(cursor.node);
    let needs_snapshot = cursor.needs_snapshot(&leader.hub.read());
    let mut snapshot = if needs_snapshot { Some(start_snapshot(&leader, &mut cursor).await?) } else { None };

    Ok(Box::pin(async_stream::try_stream! {
        let _permit = permit;
        // A resumed stream answers at once, so that its caller knows that it is connected.
        let mut due = snapshot.is_none();
        while let Some(parts) = &mut snapshot {
            match parts.recv().await {
                Some(part) => yield part?,
                None => snapshot = None,
            }
        }
        loop {
            let notified = notifier.notified();
            if leader.is_stopping() || !leader.leads() {
                Err(errors::not_leader())?;
            }
            let response = cursor.advance(&leader.hub.read());
            let response = response?;
            if std::mem::take(&mut due) || !response.placements.is_empty() {
                yield response;
            } else {
                due = tokio::time::timeout(PROGRESS_EVERY, notified).await.is_err();
            }
        }
    }))
}

async fn start_snapshot(
    leader: &Arc<Leader>,
    cursor: &mut Cursor,
) -> Result<mpsc::Receiver<Result<WatchResponse, Status>>, Status> {
    let turn = leader.watchers.snapshots.clone().acquire_owned().await.map_err(errors::internal)?;
    let snapshot = |cluster: &mut Cluster| {
        // The cluster may have found out that it was rolled back since the cursor was opened.
        let is_same_cluster = cluster.id() == cursor.cluster_id;
        if is_same_cluster { Ok(cursor.snapshot(cluster)) } else { Err(cluster::Error::RolledBack) }
    };
    let parts = leader.run(snapshot).await?;
    // The node may have been removed since the cursor was opened, and an empty snapshot would wipe it.
    cursor.check_node(&leader.hub.read())?;
    let (sender, receiver) = mpsc::channel(2);
    let leader = leader.clone();
    tokio::spawn(async move {
        relay(parts, sender, &leader).await;
        drop(turn);
    });
    Ok(receiver)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::{Clock, Replica, Settings};

    #[tokio::test]
    async fn a_panic_among_the_parts_reaches_the_reader_as_an_error() {
        let leader = Leader::new(Replica::new(0), Box::new(|| true), Settings::default(), Clock::system(), ("id", 0));
        let (sender, mut receiver) = mpsc::channel(2);
        relay((0..2).inspect(|&part| assert_eq!(part, 0, "a planted fault")), sender, &leader.unwrap()).await;
        assert_eq!(receiver.recv().await.unwrap().unwrap(), 0);
        assert_eq!(receiver.recv().await.unwrap().unwrap_err().code(), Code::Internal);
    }
}
