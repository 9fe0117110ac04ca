//! Sends the heartbeats of a store's servers. It runs beside the passes, which may take longer than a node may be
//! silent.

use std::{convert::Infallible, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::{sync::watch, time::Instant};

use super::store::Server;
use crate::{client::Client, proto::HeartbeatRequest};

const AT_ONCE: usize = 32;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The servers that were up when the store was last read.
#[derive(Clone)]
pub struct Alive {
    pub heartbeats: Vec<HeartbeatRequest>,
    /// After this, all of them fall silent together, which the daemon takes for a mass failure.
    pub until: Instant,
}

pub fn of(server: &Server) -> HeartbeatRequest {
    let Server { capacity_bytes, used_bytes, .. } = *server;
    HeartbeatRequest { node_id: server.spec.id.clone(), capacity_bytes, used_bytes, ..Default::default() }
}

pub async fn relay(daemon: &Client, mut latest: watch::Receiver<Alive>) -> Infallible {
    loop {
        let Alive { heartbeats, until } = latest.borrow_and_update().clone();
        let pause = if Instant::now() < until { send(daemon, heartbeats).await } else { LONGEST_PAUSE };
        tokio::select! {
            () = tokio::time::sleep(pause) => {}
            Ok(()) = latest.changed() => {}
        }
    }
}

/// Returns when the next are due. A daemon that does not answer is the passes' to report.
pub async fn send(daemon: &Client, heartbeats: Vec<HeartbeatRequest>) -> Duration {
    let answers = stream::iter(heartbeats).map(|heartbeat| daemon.call(heartbeat)).buffer_unordered(AT_ONCE);
    let due = answers.filter_map(async |answer| Some(Duration::from_millis(answer.ok()?.interval_ms.into())));
    due.fold(LONGEST_PAUSE, async |soonest, due| soonest.min(due)).await
}
