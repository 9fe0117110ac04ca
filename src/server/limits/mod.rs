//! Bounds on what callers can make the daemon hold.

mod refusal;
mod request;
mod weight;

use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::{
    refusal::Refusal,
    request::{MAX_REQUEST_BYTES, receive},
};
use crate::net::Quota;

const HTTP_CONNECTIONS: usize = 256;
/// Calls that need no credentials, from callers who gave none.
const ANONYMOUS_CALLS: usize = 1_024;
/// Open files beyond the gRPC connections: HTTP, connections being turned away, and the store.
const OTHER_FILES: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub connections: usize,
    pub calls: usize,
    /// For requests in flight, and as much again for answers not yet read.
    pub buffer_bytes: usize,
}

/// How much of each limit is in use. They are apart so that a flood of one kind cannot stop heartbeats.
pub struct Quotas {
    pub connections: Arc<Quota>,
    pub http_connections: Arc<Quota>,
    pub calls: Arc<Quota>,
    pub anonymous_calls: Arc<Quota>,
    /// Watches that have not begun to stream. After a restart every node opens one at once.
    pub opening_watches: Arc<Quota>,
    pub request_bytes: Arc<Quota>,
    pub answer_bytes: Arc<Quota>,
}

impl Quotas {
    /// Raises the process's limit on open files, and allows no more connections than fit in it.
    pub fn new(limits: Limits) -> Self {
        let files = raise_open_files();
        let connections = limits.connections.min(files.saturating_sub(OTHER_FILES).max(files / 2));
        if connections < limits.connections {
            tracing::info!("the limit of {files} open files leaves room for {connections} connections");
        }
        Self {
            connections: Quota::new(connections),
            http_connections: Quota::new(HTTP_CONNECTIONS),
            calls: Quota::new(limits.calls),
            anonymous_calls: Quota::new(ANONYMOUS_CALLS),
            opening_watches: Quota::new(limits.calls),
            request_bytes: Quota::new(limits.buffer_bytes),
            answer_bytes: Quota::new(limits.buffer_bytes),
        }
    }

    pub fn by_name(&self) -> [(&'static str, &Quota); 7] {
        [
            ("connections", &self.connections),
            ("http_connections", &self.http_connections),
            ("calls", &self.calls),
            ("anonymous_calls", &self.anonymous_calls),
            ("opening_watches", &self.opening_watches),
            ("request_bytes", &self.request_bytes),
            ("answer_bytes", &self.answer_bytes),
        ]
    }
}

fn raise_open_files() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no maximum, and refuses to go past its real one.
    let wanted = maximum.or(current.max(Some(10_240)));
    let raised = current.is_some() && setrlimit(Resource::Nofile, Rlimit { current: wanted, maximum }).is_ok();
    (if raised { wanted } else { current }).and_then(|files| files.try_into().ok()).unwrap_or(usize::MAX)
}
