//! Heartbeats on behalf of ready pods. They run apart from the passes, so that a slow pass silences no node.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};
use tonic::Code;

use crate::{client::Client, proto::HeartbeatRequest};

/// Pods outlive an outage of the API server, so the last view of them is believed for a while. Not for ever:
/// a sidecar that alone is cut off would hide every later failure.
const TRUST_VIEW_FOR: Duration = Duration::from_mins(5);
const CONCURRENT_CALLS: usize = 32;
/// The interval until the daemon names one.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);

/// The heartbeats that the last pass found due.
#[derive(Default)]
pub struct Alive {
    pub heartbeats: Vec<HeartbeatRequest>,
    /// Absent before the first pass.
    pub seen: Option<Instant>,
}

impl Alive {
    fn due(&self, now: Instant) -> &[HeartbeatRequest] {
        if self.seen.is_some_and(|seen| now - seen < TRUST_VIEW_FOR) { &self.heartbeats } else { &[] }
    }
}

pub async fn send(daemon: &Client, alive: watch::Receiver<Alive>) {
    let mut interval = FIRST_INTERVAL;
    loop {
        let started = Instant::now();
        let due = alive.borrow().due(started).to_vec();
        let mut replies = stream::iter(due).map(|request| daemon.call(request)).buffer_unordered(CONCURRENT_CALLS);
        let mut failure = None;
        while let Some(reply) = replies.next().await {
            match reply {
                Ok(reply) => interval = Duration::from_millis(reply.interval_ms.into()).max(SHORTEST_INTERVAL),
                // A pod is ready a moment before it is registered.
                Err(error) if error.code() == Code::NotFound => {}
                // The rest of the round would go out late, and report pods as alive that may have died meanwhile.
                Err(error) if error.code() == Code::Unavailable => {
                    failure = Some(error);
                    break;
                }
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure {
            tracing::warn!(error = error.to_string(), "cannot send heartbeats");
        }
        sleep_until(started + interval).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_view_reports_no_pod_alive() {
        let seen = Instant::now();
        let alive = Alive { heartbeats: vec![HeartbeatRequest::default()], seen: Some(seen) };
        assert_eq!(alive.due(seen + TRUST_VIEW_FOR / 2).len(), 1);
        assert_eq!(alive.due(seen + TRUST_VIEW_FOR).len(), 0);
    }
}
