//! A watch that outlives its connections.

use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::time::timeout;
use tonic::{Code, Status, codegen::BoxStream};

use super::{Client, Error};
use crate::proto::{HistoryPoint, WatchRequest, WatchResponse};

/// Three missed progress notices. A proxy can answer keepalives and still forward nothing.
const SILENCE_LIMIT: Duration = Duration::from_secs(6);

pub(crate) struct Watcher {
    client: Client,
    /// Where the next stream starts.
    position: WatchRequest,
    /// With the generation of the connection that it was opened on.
    stream: Option<(usize, BoxStream<WatchResponse>)>,
}

impl Watcher {
    pub fn new(client: Client, position: WatchRequest) -> Self {
        Self { client, position, stream: None }
    }

    /// After an error, calling again resumes. A snapshot that was cut short then starts over.
    pub async fn next(&mut self) -> Result<WatchResponse, Error> {
        let (generation, mut stream) = match self.stream.take() {
            Some(open) => open,
            None => {
                let stream = self.client.open_stream(self.position.clone()).await?;
                (self.client.generation(), stream)
            }
        };
        let error = match timeout(SILENCE_LIMIT, stream.try_next()).await {
            Ok(Ok(Some(response))) => {
                if response.revision != 0 {
                    self.position.after_revision = response.revision;
                    self.position.cluster_id.clone_from(&response.cluster_id);
                    self.position.seen =
                        Some(HistoryPoint { timeline: response.timeline, revision: response.revision });
                }
                self.stream = Some((generation, stream));
                return Ok(response);
            }
            Ok(Ok(None)) => Error::Status(Status::unavailable("the daemon ended the stream")),
            Ok(Err(status)) => Error::from_status(status, &self.client.address(generation)),
            Err(_) => self.client.silence(generation, SILENCE_LIMIT),
        };
        if error.code() == Code::Unavailable {
            self.client.give_up(generation);
        }
        Err(error)
    }
}
