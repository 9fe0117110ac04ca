//! The calls that wait for their revision to be durable.

use std::{
    pin::pin,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use tokio::sync::Notify;

/// The commit loop wakes one call, and that call wakes the rest. They then start together
/// on the runtime's own thread, and their answers leave in few writes.
pub struct Waiting {
    durable: AtomicU64,
    /// The highest revision that a call has decided.
    expected: AtomicU64,
    closed: AtomicBool,
    /// Set when the next call that wakes has to wake the others.
    relay_due: AtomicBool,
    notifier: Notify,
}

impl Waiting {
    pub fn new(durable: u64) -> Self {
        let (closed, relay_due, notifier) = Default::default();
        Self { durable: durable.into(), expected: durable.into(), closed, relay_due, notifier }
    }

    pub fn durable(&self) -> u64 {
        self.durable.load(SeqCst)
    }

    pub fn expect(&self, revision: u64) {
        self.expected.fetch_max(revision, SeqCst);
    }

    /// Whether no call waits for a commit.
    pub fn is_idle(&self) -> bool {
        self.expected.load(SeqCst) <= self.durable()
    }

    pub fn reach(&self, revision: u64) {
        self.durable.store(revision, SeqCst);
        self.relay_due.store(true, SeqCst);
        self.notifier.notify_one();
    }

    /// Nothing more will become durable.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        self.notifier.notify_waiters();
    }

    /// False if the revision will never be durable. A call that is dropped while it has
    /// been woken passes that on, as [`Notify`] promises.
    pub async fn until(&self, revision: u64) -> bool {
        while self.durable() < revision {
            let mut notified = pin!(self.notifier.notified());
            // Enabling may use up a notification that found no one waiting.
            if !notified.as_mut().enable() && self.durable() < revision {
                if self.closed.load(SeqCst) {
                    return self.durable() >= revision;
                }
                notified.await;
            }
            if self.relay_due.swap(false, SeqCst) {
                self.notifier.notify_waiters();
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn every_call_is_woken_however_many_are_dropped() {
        let waiting = Arc::new(Waiting::new(0));
        for revision in 1..=500 {
            let wait = |revision| {
                let waiting = waiting.clone();
                tokio::spawn(async move { waiting.until(revision).await })
            };
            let (dropped, kept) = ([revision; 4].map(wait), [revision; 4].map(wait));
            tokio::task::yield_now().await;
            waiting.reach(revision);
            for call in &dropped {
                call.abort();
            }
            for call in kept {
                assert!(call.await.unwrap());
            }
        }
        waiting.close();
        assert!(!waiting.until(501).await);
    }
}
