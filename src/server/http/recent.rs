//! Keeps the last answer for the status page, so that many viewers cost no more than one.

use crate::server::errors::internal;
use bytes::Bytes;
use serde::Serialize;
use std::time::{Duration, Instant};
use tokio::{sync::Mutex, task::spawn_blocking};
use tonic::Status;

const FRESH_FOR: Duration = Duration::from_secs(1);

/// The last document made, so that many browsers cost little more than one.
#[derive(Default)]
pub(super) struct Recent(Mutex<Option<(String, Instant, Bytes)>>);

impl Recent {
    /// After a change, so that whoever has made it sees it at once.
    pub(super) async fn forget(&self) {
        *self.0.lock().await = None;
    }

    pub(super) async fn get<T: Serialize + Send + 'static>(
        &self,
        key: &str,
        view: impl Future<Output = Result<T, Status>>,
    ) -> Result<Bytes, Status> {
        let mut last = self.0.lock().await;
        if let Some((_, _, json)) = last.as_ref().filter(|(own, made, _)| own == key && made.elapsed() < FRESH_FOR) {
            return Ok(json.clone());
        }
        let view = view.await?;
        let json = spawn_blocking(move || serde_json::to_vec(&view)).await.map_err(internal)?.map_err(internal)?;
        Ok(last.insert((key.to_owned(), Instant::now(), json.into())).2.clone())
    }
}
