//! The watch streams that are open.

use std::sync::{Arc, atomic::AtomicUsize};
use tokio::sync::Semaphore;

pub(super) const SNAPSHOTS_AT_ONCE: usize = 64;

/// The open streams.
pub struct Watchers {
    pub(super) open: AtomicUsize,
    pub(super) snapshots: Arc<Semaphore>,
}

impl Default for Watchers {
    fn default() -> Self {
        Self { open: AtomicUsize::new(0), snapshots: Arc::new(Semaphore::new(SNAPSHOTS_AT_ONCE)) }
    }
}
