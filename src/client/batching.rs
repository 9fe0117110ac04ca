//! Merges concurrent assignments into batches.
//!
//! An assignment is sent at once if its pool has none under way, so a lone caller never waits. Those that come
//! meanwhile go together in the next call. Pools are kept apart, because one that has to be planned first would hold
//! up the others.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::oneshot};
use tonic::Status;

use crate::proto::{
    AssignCopysetRequest, AssignCopysetResponse, BatchAssignCopysetsRequest, BatchAssignCopysetsResponse,
};

/// Even with the longest names and the widest stripes, a batch and its answer fit in a message.
const MAX_BATCH: usize = 256;

type Reply = oneshot::Sender<Box<AssignCopysetResponse>>;
type Sending = BoxFuture<'static, Result<BatchAssignCopysetsResponse, Status>>;

pub struct Batcher {
    /// A pool has an entry while a call for it is under way.
    waiting: Mutex<HashMap<String, Vec<(AssignCopysetRequest, Reply)>>>,
    send: Box<dyn Fn(BatchAssignCopysetsRequest) -> Sending + Send + Sync>,
}

/// What became of an assignment.
pub enum Turn {
    Answered(Box<AssignCopysetResponse>),
    /// The caller is to send it. A batch fails as a whole, so that is also how each of its callers gets its own error.
    Alone(Option<UnderWay>),
}

/// A call for a pool. When it is dropped, the assignments that waited for it are sent.
pub struct UnderWay {
    batcher: Arc<Batcher>,
    pool: String,
}

impl Batcher {
    pub fn new(send: impl Fn(BatchAssignCopysetsRequest) -> Sending + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { waiting: Mutex::default(), send: Box::new(send) })
    }

    pub async fn join(self: &Arc<Self>, request: &AssignCopysetRequest) -> Turn {
        let (reply, response) = oneshot::channel();
        {
            let mut waiting = self.waiting.lock();
            let Some(queue) = waiting.get_mut(&request.pool) else {
                waiting.insert(request.pool.clone(), Vec::new());
                return Turn::Alone(Some(UnderWay { batcher: self.clone(), pool: request.pool.clone() }));
            };
            queue.push((request.clone(), reply));
        }
        response.await.map_or(Turn::Alone(None), Turn::Answered)
    }

    /// The assignments whose callers still wait. If there is none, the pool has no call under way any more.
    fn take(&self, pool: &str) -> Option<Vec<(AssignCopysetRequest, Reply)>> {
        let mut waiting = self.waiting.lock();
        let mut queue = std::mem::take(waiting.get_mut(pool)?);
        queue.retain(|(_, reply)| !reply.is_closed());
        if queue.is_empty() {
            waiting.remove(pool);
        }
        (!queue.is_empty()).then_some(queue)
    }

    async fn send_all(&self, mut queue: Vec<(AssignCopysetRequest, Reply)>) {
        let batches = std::iter::from_fn(|| {
            let batch = queue.drain(..queue.len().min(MAX_BATCH));
            (batch.len() > 0).then(|| batch.unzip())
        });
        join_all(batches.map(|(requests, replies)| self.send_batch(requests, replies))).await;
    }

    async fn send_batch(&self, requests: Vec<AssignCopysetRequest>, mut replies: Vec<Reply>) {
        let abandoned = async {
            for reply in &mut replies {
                reply.closed().await;
            }
        };
        let outcome = tokio::select! {
            outcome = (self.send)(BatchAssignCopysetsRequest { requests, dry_run: false }) => outcome,
            () = abandoned => return,
        };
        let Ok(batch) = outcome else { return };
        for (placement, reply) in batch.placements.into_iter().zip(replies) {
            let named = placement.nodes.iter().chain(&placement.incoming);
            let addresses = named.filter_map(|id| Some((id.clone(), batch.addresses.get(id)?.clone()))).collect();
            let response = AssignCopysetResponse { placement: Some(placement), revision: batch.revision, addresses };
            let _ = reply.send(Box::new(response));
        }
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        let Some(queue) = self.batcher.take(&self.pool) else { return };
        let task = BatchTask { batcher: self.batcher.clone(), pool: Some(std::mem::take(&mut self.pool)) };
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(task.run(queue));
        }
    }
}

/// The task that sends one batch after another while callers keep coming.
struct BatchTask {
    batcher: Arc<Batcher>,
    /// `None` once the pool has no call under way.
    pool: Option<String>,
}

impl BatchTask {
    async fn run(mut self, mut queue: Vec<(AssignCopysetRequest, Reply)>) {
        while let Some(pool) = &self.pool {
            self.batcher.send_all(std::mem::take(&mut queue)).await;
            // Lets the callers that were just answered ask again, or they would have to wait for a whole call.
            tokio::task::yield_now().await;
            match self.batcher.take(pool) {
                Some(next) => queue = next,
                None => self.pool = None,
            }
        }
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
