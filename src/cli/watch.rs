//! `copyset watch`.

use std::time::Duration;

use tonic::Code;

use super::{
    Globals,
    output::{self, Api, safe, say},
    words,
};
use crate::{
    client::Watcher,
    proto::{Placement, WatchPhase, WatchRequest, WatchResponse},
};

const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only what concerns this node
    #[arg(long)]
    node: Option<String>,
    /// Start after this revision, and not with a snapshot
    #[arg(long, value_name = "REVISION")]
    after_revision: Option<u64>,
    /// Stop at the first point from which the watch could be resumed, such as the end of the snapshot
    #[arg(long)]
    once: bool,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let (node_id, after_revision) = (args.node.unwrap_or_default(), args.after_revision.unwrap_or(0));
    let mut watcher = Watcher::new(globals.client()?, WatchRequest { node_id, after_revision, ..Default::default() });
    globals.block_on(async {
        let (mut ever_heard, mut connected) = (false, false);
        while !output::closed() {
            match watcher.next().await {
                Ok(response) => {
                    (ever_heard, connected) = (true, true);
                    print(&response, args.once, globals)?;
                    if args.once && response.revision != 0 {
                        break;
                    }
                }
                Err(error) if ever_heard && matches!(error.code(), Code::Unavailable | Code::ResourceExhausted) => {
                    if std::mem::take(&mut connected) {
                        output::note(format_args!("warning: {}; resuming", safe(&error.to_string())));
                    }
                    tokio::time::sleep(RECONNECT_PAUSE).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    })
}

/// Progress notices are left out, unless one is all that there will be.
fn print(response: &WatchResponse, once: bool, globals: &Globals) -> anyhow::Result<()> {
    let phase = response.phase();
    if globals.json {
        let notice = phase == WatchPhase::Changes && response.placements.is_empty();
        return if notice && !once { Ok(()) } else { output::json(&Api(response)) };
    }
    let when = if phase == WatchPhase::Changes { response.revision.to_string() } else { "snapshot".into() };
    for placement in &response.placements {
        say!("{when:>8}  {}", safe(&describe(placement)));
    }
    if phase == WatchPhase::SnapshotEnd {
        say!("{:>8}  end of the snapshot", response.revision);
    }
    Ok(())
}

fn describe(placement @ Placement { pool, object, move_id, .. }: &Placement) -> String {
    match (words::holders(placement), words::incoming(placement)) {
        (nodes, incoming) if nodes.is_empty() && incoming.is_empty() => format!("{pool}/{object}  on no node"),
        (nodes, incoming) if incoming.is_empty() => format!("{pool}/{object}  on {nodes}"),
        (nodes, incoming) => format!("{pool}/{object}  on {nodes}, copying to {incoming} (move {move_id})"),
    }
}
