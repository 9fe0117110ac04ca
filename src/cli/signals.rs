//! Stops a command that keeps running.

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

/// Runs `work` to its end, or drops it and returns `None` at SIGTERM or SIGINT.
pub async fn until_signalled<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<Option<T>> {
    let mut terminate = signal(SignalKind::terminate()).context("cannot listen for signals")?;
    tokio::select! {
        outcome = work => outcome.map(Some),
        _ = terminate.recv() => Ok(None),
        _ = tokio::signal::ctrl_c() => Ok(None),
    }
}
