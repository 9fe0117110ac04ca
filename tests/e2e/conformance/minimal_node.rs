//! A node's loop with nothing but the rules of `docs/integrating.md`, any one of which it can be told to skip.
//!
//! It does one thing at a time and takes no writes, so it needs no locks.

use std::{collections::BTreeSet, fs, path::PathBuf, time::Duration};

use copyset::{client::Client, proto::*};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::mpsc,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{proxy::names, rig::NODE};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    LookUpFirst,
    HeartbeatBeforeDelete,
    DeleteOnlyWithAStream,
    SaveOnlyWhatIsDone,
    SendClusterId,
    KeepUnknownReplicas,
    HeartbeatBeforeWatch,
    StorageIdFollowsTheDisk,
    ReconnectAfterSilence,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Checkpoint {
    storage_id: String,
    cluster_id: String,
    revision: u64,
    accounted_for: bool,
}

struct Node {
    client: Client,
    dir: PathBuf,
    skipping: Option<Rule>,
    checkpoint: Mutex<Checkpoint>,
}

/// The messages of a stream that have not been dealt with yet. It is closed as soon as the stream ends.
type Inbox = mpsc::UnboundedReceiver<WatchResponse>;

pub async fn run(servers: [String; 2], dir: PathBuf, skipping: Option<Rule>) {
    fs::create_dir_all(dir.join("replicas")).unwrap();
    let saved = fs::read(dir.join("checkpoint")).ok().map(|bytes| serde_json::from_slice(&bytes).unwrap());
    let new_id = if skipping == Some(Rule::StorageIdFollowsTheDisk) { 1 } else { rand::random::<u64>() };
    let checkpoint = saved.unwrap_or(Checkpoint { storage_id: new_id.to_string(), ..Default::default() }).into();
    let node = Node { client: Client::builder(servers).build().unwrap(), dir, skipping, checkpoint };
    node.save(|_| ());
    let heartbeats = async {
        loop {
            let _ = node.heartbeat().await;
            sleep(Duration::from_secs(1)).await;
        }
    };
    let streams = async {
        loop {
            let _ = node.follow().await;
            sleep(Duration::from_millis(200)).await;
        }
    };
    tokio::join!(heartbeats, streams);
}

impl Node {
    fn obeys(&self, rule: Rule) -> bool {
        self.skipping != Some(rule)
    }

    fn save(&self, change: impl FnOnce(&mut Checkpoint)) {
        let mut checkpoint = self.checkpoint.lock();
        change(&mut checkpoint);
        fs::write(self.dir.join("checkpoint"), serde_json::to_vec(&*checkpoint).unwrap()).unwrap();
    }

    /// The checkpoint as the daemon is told it.
    fn position(&self) -> Checkpoint {
        let saved = self.checkpoint.lock().clone();
        if self.obeys(Rule::SendClusterId) {
            saved
        } else {
            Checkpoint { cluster_id: String::new(), revision: 0, ..saved }
        }
    }

    async fn heartbeat(&self) -> Result {
        let Checkpoint { storage_id, cluster_id, .. } = self.position();
        self.client
            .call(HeartbeatRequest { node_id: NODE.into(), storage_id, cluster_id, ..Default::default() })
            .await?;
        Ok(())
    }

    async fn follow(&self) -> Result {
        if self.obeys(Rule::HeartbeatBeforeWatch) {
            self.heartbeat().await?;
        }
        let Checkpoint { cluster_id, revision, accounted_for, .. } = self.position();
        let after_revision = if accounted_for { revision } else { 0 };
        let mut stream = self
            .client
            .stream(WatchRequest { node_id: NODE.into(), after_revision, cluster_id, ..Default::default() })
            .await?;
        let silence = Duration::from_secs(if self.obeys(Rule::ReconnectAfterSilence) { 6 } else { 3_600 });
        let ((sender, mut inbox), mut reader) = (mpsc::unbounded_channel(), JoinSet::new());
        reader.spawn(async move {
            while let Ok(Ok(Some(message))) = timeout(silence, stream.message()).await {
                let _ = sender.send(message);
            }
        });
        let mut listed = BTreeSet::new();
        while let Some(message) = inbox.recv().await {
            self.take(&message, &mut listed, &inbox).await?;
        }
        Ok(())
    }

    async fn take(&self, message: &WatchResponse, listed: &mut BTreeSet<PathBuf>, inbox: &Inbox) -> Result {
        let save_revision = || {
            if message.revision > 0 {
                self.save(|saved| (saved.revision, saved.cluster_id) = (message.revision, message.cluster_id.clone()));
            }
        };
        if !self.obeys(Rule::SaveOnlyWhatIsDone) {
            save_revision();
        }
        for placement in &message.placements {
            listed.insert(self.path(placement));
            if placement.incoming.iter().any(|id| id == NODE) {
                self.copy(placement).await?;
            } else if !names(placement, NODE) {
                self.delete(placement, inbox).await?;
            }
        }
        if message.phase() == WatchPhase::SnapshotEnd {
            let here = fs::read_dir(self.dir.join("replicas"))?.map(|entry| entry.unwrap().path());
            let omitted: Vec<_> = here.filter(|path| !listed.contains(path)).collect();
            if omitted.is_empty() || self.position().accounted_for || !self.obeys(Rule::KeepUnknownReplicas) {
                for path in omitted {
                    let file = fs::read_to_string(path)?;
                    let (pool, object) = serde_json::from_str(file.lines().next().unwrap_or_default())?;
                    self.delete(&Placement { pool, object, ..Default::default() }, inbox).await?;
                }
                self.save(|saved| saved.accounted_for = true);
            }
        }
        save_revision();
        Ok(())
    }

    async fn look_up(&self, Placement { pool, object, .. }: &Placement) -> Result<GetPlacementResponse> {
        match self
            .client
            .call(GetPlacementRequest { pool: pool.clone(), object: object.clone(), ..Default::default() })
            .await
        {
            Err(error) if error.code() == tonic::Code::NotFound => Ok(GetPlacementResponse::default()),
            outcome => Ok(outcome?),
        }
    }

    async fn copy(&self, order: &Placement) -> Result {
        let GetPlacementResponse { placement, addresses, .. } = self.look_up(order).await?;
        let Some(placement) = placement.filter(|now| now.move_id == order.move_id) else { return Ok(()) };
        let mut source = TcpStream::connect(&addresses[&placement.sources[0]]).await?;
        let request =
            format!("GET /replicas/{}/{} HTTP/1.0\r\n\r\n", placement.pool, percent_encoded(&placement.object));
        source.write_all(request.as_bytes()).await?;
        let mut response = String::new();
        source.read_to_string(&mut response).await?;
        let (head, data) = response.split_once("\r\n\r\n").ok_or("no answer")?;
        let error = if head.contains(" 200 ") { "" } else { "the source refused" };
        if error.is_empty() {
            fs::write(self.path(order), format!("{}\n{data}", serde_json::json!([order.pool, order.object])))?;
        }
        self.client.call(crate::support::report(NODE, order, error)).await?;
        Ok(())
    }

    async fn delete(&self, order: &Placement, inbox: &Inbox) -> Result {
        if self.obeys(Rule::LookUpFirst) && self.look_up(order).await?.placement.is_some_and(|now| names(&now, NODE)) {
            return Ok(());
        }
        if self.obeys(Rule::DeleteOnlyWithAStream) && inbox.is_closed() {
            return Err("the stream has ended".into());
        }
        if self.obeys(Rule::HeartbeatBeforeDelete) {
            self.heartbeat().await?;
        }
        let _ = fs::remove_file(self.path(order));
        Ok(())
    }

    fn path(&self, placement: &Placement) -> PathBuf {
        self.dir.join("replicas").join(percent_encoded(&placement.object))
    }
}

fn percent_encoded(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02x}")).collect()
}
