//! The stream, and the copies and deletes that it asks for.

use std::{fs, path::PathBuf, time::Duration};

use copyset::proto::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};

use super::{Node, RETRY_INTERVAL, Result, Rule};
use crate::{conformance::proxy::names, support::report};

impl Node {
    pub(super) async fn follow(&self) {
        while self.obeys(Rule::HeartbeatBeforeWatch) && self.heartbeat().await.is_err() {
            sleep(RETRY_INTERVAL).await;
        }
        loop {
            let _ = self.follow_one_stream().await;
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn follow_one_stream(&self) -> Result {
        let DiskIdentity { node_id, cluster_id, seen, .. } = self.identity();
        let request = WatchRequest { node_id, after_revision: self.saved().revision, cluster_id, seen };
        let mut stream = self.client.stream(request).await?;
        let silence = Duration::from_secs(if self.obeys(Rule::ReconnectAfterSilence) { 6 } else { 3_600 });
        while let Some(message) = timeout(silence, stream.message()).await?? {
            self.take(&message).await?;
        }
        Ok(())
    }

    async fn take(&self, message: &WatchResponse) -> Result {
        if message.cluster_id != self.saved().cluster_id {
            self.change_cluster(&message.cluster_id);
        }
        if message.phase() == WatchPhase::SnapshotEnd && self.obeys(Rule::InventoryAfterASnapshot) {
            self.owe_inventory();
        }
        if !self.obeys(Rule::SaveOnlyWhatIsDone) {
            self.save_revision(message);
        }
        for placement in &message.placements {
            let object = ObjectName { pool: placement.pool.clone(), object: placement.object.clone() };
            if placement.incoming.iter().any(|id| id == self.id) {
                self.copy(&object, placement.move_id).await?;
            } else if !names(placement, self.id) {
                self.delete(&object).await?;
            }
        }
        self.save_revision(message);
        Ok(())
    }

    fn change_cluster(&self, cluster_id: &str) {
        self.save(|saved| {
            if !saved.cluster_id.is_empty() {
                saved.adopting = true;
            }
            saved.cluster_id = cluster_id.to_owned();
            saved.revision = 0;
            saved.timeline = 0;
            saved.seen_revision = 0;
        });
        self.owe_inventory();
    }

    fn save_revision(&self, message: &WatchResponse) {
        if message.revision > 0 {
            self.save_seen(message.timeline, message.revision);
            self.save(|saved| saved.revision = message.revision);
        }
    }

    async fn look_up(&self, object: &ObjectName) -> Result<GetPlacementResponse> {
        let disk = self.obeys(Rule::NameTheDiskInLookups).then(|| self.identity());
        let request = GetPlacementRequest { pool: object.pool.clone(), object: object.object.clone(), disk };
        match self.client.call(request).await {
            Err(error) if error.code() == tonic::Code::NotFound => Ok(GetPlacementResponse::default()),
            outcome => Ok(outcome?),
        }
    }

    async fn copy(&self, object: &ObjectName, move_id: u64) -> Result {
        if self.saved().adopting {
            self.until_no_inventory_is_owed().await;
        }
        let GetPlacementResponse { placement, addresses, timeline, revision } = self.look_up(object).await?;
        let Some(placement) = placement.filter(|now| now.move_id == move_id) else { return Ok(()) };
        let mut source = TcpStream::connect(&addresses[&placement.sources[0]]).await?;
        let request = format!("GET /replicas/{}/{} HTTP/1.0\r\n\r\n", object.pool, percent_encoded(&object.object));
        source.write_all(request.as_bytes()).await?;
        let mut response = String::new();
        source.read_to_string(&mut response).await?;
        let (head, data) = response.split_once("\r\n\r\n").ok_or("no answer")?;
        let error = if head.contains(" 200 ") { "" } else { "the source refused" };
        if error.is_empty() {
            fs::write(self.path(object), format!("{}\n{data}", serde_json::json!([object.pool, object.object])))?;
        }
        if self.obeys(Rule::SaveSeenBeforeAReport) {
            self.save_seen(timeline, revision);
        }
        self.client.call(report(self.id, &placement, error)).await?;
        Ok(())
    }

    pub(super) async fn delete(&self, object: &ObjectName) -> Result {
        let _permit = self.permit_to_delete().await;
        if self.obeys(Rule::LookUpFirst)
            && self.look_up(object).await?.placement.is_some_and(|now| names(&now, self.id))
        {
            return Ok(());
        }
        let _ = fs::remove_file(self.path(object));
        Ok(())
    }

    /// The file's first line has the pool and the object, as JSON.
    fn path(&self, object: &ObjectName) -> PathBuf {
        self.dir.join("replicas").join(percent_encoded(&object.object))
    }
}

fn percent_encoded(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02x}")).collect()
}
