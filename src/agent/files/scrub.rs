//! Reads every replica now and then, so that one which has rotted is rebuilt while the others are still sound.

use std::{convert::Infallible, path::PathBuf, time::Duration};

use rand::seq::SliceRandom;
use tokio::time::{Instant, sleep, sleep_until};

use super::{directory::Content, result::Result, server::Server};

/// A small file costs the disk a seek, so it counts as this much.
const LEAST_FILE_BYTES: u64 = 64 << 10;
const FOLLOW_POLL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub struct Scrub {
    /// Zero turns the scrub off.
    pub bytes_per_second: u64,
    /// The least time from the start of one pass over the files to the start of the next.
    pub every: Duration,
}

impl Default for Scrub {
    fn default() -> Self {
        Self { bytes_per_second: 10 << 20, every: Duration::from_hours(24) }
    }
}

impl Scrub {
    pub async fn run(self, server: &Server) -> Infallible {
        if self.bytes_per_second == 0 {
            return std::future::pending().await;
        }
        loop {
            let started = Instant::now();
            if let Err(error) = self.pass(server).await {
                tracing::warn!(node = ?server.id, %error, "cannot scrub");
            }
            sleep_until(started + self.every).await;
        }
    }

    async fn pass(self, server: &Server) -> Result<()> {
        let mut paths = server.node.storage().paths().await?;
        // A node that restarts more often than a pass takes would otherwise never reach the last files.
        paths.shuffle(&mut rand::rng());
        for path in paths {
            // A daemon that the node does not follow is not the one to hear of damage.
            while !server.node.status().following {
                sleep(FOLLOW_POLL).await;
            }
            let size = tokio::fs::metadata(&path).await.map_or(0, |file| file.len());
            if let Err(error) = check(server, path).await {
                tracing::warn!(node = ?server.id, %error, "cannot scrub a replica");
            }
            sleep(Duration::from_secs_f64(size.max(LEAST_FILE_BYTES) as f64 / self.bytes_per_second as f64)).await;
        }
        Ok(())
    }
}

async fn check(server: &Server, path: PathBuf) -> Result<()> {
    let files = server.node.storage();
    // A file whose header has rotted has no name to report. The next inventory misses it, which has it rebuilt.
    let Some(header) = files.header_at(path).await? else { return Ok(()) };
    if let Content::Damaged = files.read(&header.name()).await? {
        server.report_if_damaged(&header.name()).await?;
    }
    Ok(())
}
