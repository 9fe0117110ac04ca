//! A count with a limit. Unlike a semaphore it has no queue: what does not fit is refused at once.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

pub struct Quota {
    pub limit: usize,
    used: AtomicUsize,
    refusals: AtomicU64,
}

/// A part of a quota, which it gets back when this is dropped.
pub struct Share {
    quota: Arc<Quota>,
    amount: usize,
}

impl Quota {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), refusals: AtomicU64::new(0) })
    }

    pub fn take(self: &Arc<Self>, amount: usize) -> Option<Share> {
        let fits = |used: usize| used.checked_add(amount).filter(|&total| total <= self.limit);
        if self.used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            self.refusals.fetch_add(1, Relaxed);
            return None;
        }
        Some(Share { quota: self.clone(), amount })
    }

    /// Takes a share even if it does not fit.
    pub fn overdraw(self: &Arc<Self>, amount: usize) -> Share {
        self.used.fetch_add(amount, Relaxed);
        Share { quota: self.clone(), amount }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.quota.used.fetch_sub(self.amount, Relaxed);
    }
}
