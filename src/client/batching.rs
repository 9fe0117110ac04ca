//! Merges concurrent assignments into batches.
//!
//! An assignment is sent at once if its pool has none under way, so a lone caller never waits. Those that come
//! meanwhile go together in the next call. Pools are kept apart, because one that has to be planned first would hold
//! up the others. A task of its own makes the calls, so that no caller depends on another's being polled.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tonic::Status;

use super::transport::Transport;
use crate::proto::{AssignCopysetRequest, AssignCopysetResponse, BatchAssignCopysetsRequest};

/// Even with the longest names and the widest stripes, a batch and its answer fit in a message.
const MAX_BATCH: usize = 256;

type Reply = oneshot::Sender<Result<AssignCopysetResponse, Status>>;
type Queue = Vec<(AssignCopysetRequest, Reply)>;

/// A connection, with the assignments that wait to share a call on it.
pub struct Batcher {
    pub transport: Transport,
    /// A pool has an entry while a [`BatchTask`] serves it.
    waiting: Mutex<HashMap<String, Queue>>,
}

impl Batcher {
    pub fn new(transport: Transport) -> Arc<Self> {
        Arc::new(Self { transport, waiting: Mutex::default() })
    }

    pub async fn assign(self: Arc<Self>, request: &AssignCopysetRequest) -> Result<AssignCopysetResponse, Status> {
        let (reply, response) = oneshot::channel();
        if self.enqueue(request.clone(), reply) {
            tokio::spawn(BatchTask { batcher: self.clone(), pool: Some(request.pool.clone()) }.run());
        }
        match response.await {
            Ok(outcome) => outcome,
            // A batch fails as a whole, so each of its callers asks again alone, and gets its own answer or error.
            Err(_) => Box::pin(self.transport.clone().unary(request.clone())).await,
        }
    }

    /// True if the pool needs a task.
    fn enqueue(&self, request: AssignCopysetRequest, reply: Reply) -> bool {
        let mut waiting = self.waiting.lock();
        if let Some(queue) = waiting.get_mut(&request.pool) {
            queue.push((request, reply));
            return false;
        }
        waiting.insert(request.pool.clone(), vec![(request, reply)]);
        true
    }

    /// The assignments whose callers still wait. If there is none, the pool's task is to end.
    fn take(&self, pool: &str) -> Option<Queue> {
        let mut waiting = self.waiting.lock();
        let mut queue = std::mem::take(waiting.get_mut(pool)?);
        queue.retain(|(_, reply)| !reply.is_closed());
        if queue.is_empty() {
            waiting.remove(pool);
        }
        (!queue.is_empty()).then_some(queue)
    }

    /// The call is given up once no caller waits for it.
    async fn send(&self, requests: Vec<AssignCopysetRequest>, mut replies: Vec<Reply>) {
        let abandoned = async {
            for reply in &mut replies {
                reply.closed().await;
            }
        };
        let outcomes = tokio::select! {
            outcomes = self.outcomes(requests) => outcomes,
            () = abandoned => return,
        };
        replies.into_iter().zip(outcomes).for_each(|(reply, outcome)| _ = reply.send(outcome));
    }

    /// One for each request, or none if they went as a batch and that failed.
    async fn outcomes(&self, requests: Vec<AssignCopysetRequest>) -> Vec<Result<AssignCopysetResponse, Status>> {
        let requests = match <[_; 1]>::try_from(requests) {
            Ok([alone]) => return vec![self.transport.clone().unary(alone).await],
            Err(several) => several,
        };
        let batch = self.transport.clone().unary(BatchAssignCopysetsRequest { requests, dry_run: false }).await;
        let batch = batch.unwrap_or_default();
        let responses = batch.placements.into_iter().enumerate().map(|(at, placement)| {
            let named = placement.nodes.iter().chain(&placement.incoming);
            let addresses = named.filter_map(|id| Some((id.clone(), batch.addresses.get(id)?.clone()))).collect();
            let created = batch.created.get(at) == Some(&true);
            Ok(AssignCopysetResponse { placement: Some(placement), revision: batch.revision, addresses, created })
        });
        responses.collect()
    }
}

/// Sends one pool's assignments, call after call, while callers keep coming.
struct BatchTask {
    batcher: Arc<Batcher>,
    /// `None` once the pool has no entry any more.
    pool: Option<String>,
}

impl BatchTask {
    async fn run(mut self) {
        while let Some(mut queue) = self.pool.as_ref().and_then(|pool| self.batcher.take(pool)) {
            let batches = std::iter::from_fn(|| {
                let batch = queue.drain(..queue.len().min(MAX_BATCH));
                (batch.len() > 0).then(|| batch.unzip())
            });
            join_all(batches.map(|(requests, replies)| self.batcher.send(requests, replies))).await;
            // Lets the callers that were just answered ask again, or they would have to wait for a whole call.
            tokio::task::yield_now().await;
        }
        self.pool = None;
    }
}

/// A task is dropped early when its runtime ends. Callers on other runtimes then send their own assignments.
impl Drop for BatchTask {
    fn drop(&mut self) {
        if let Some(pool) = &self.pool {
            self.batcher.waiting.lock().remove(pool);
        }
    }
}
