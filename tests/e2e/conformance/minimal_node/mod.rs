//! A node's loop with nothing but the rules of `docs/integrating.md`, any one of which it can be told to skip.
//!
//! It makes one copy or delete at a time, takes no writes and keeps no generations.

mod follow;
mod inventory;

use std::{fs, path::PathBuf, time::Duration};

use copyset::{client::Client, proto::*};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Mutex as AsyncMutex, mpsc, watch},
    time::sleep,
};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    LookUpFirst,
    NameTheDiskInLookups,
    SaveOnlyWhatIsDone,
    SaveClusterId,
    SendWhatWasSeen,
    SaveSeenBeforeAReport,
    HeartbeatBeforeWatch,
    StorageIdFollowsTheDisk,
    RecordTheNode,
    StopOnWrongDisk,
    ReconnectAfterSilence,
    InventoryAtStart,
    InventoryWhenDue,
    InventoryAfterASnapshot,
    InventoryWhileTurnedAway,
    NoDeleteDuringAnInventory,
    ListAfterTheRecords,
    KeepUnknownReplicas,
    AdoptAfterANewClusterId,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Checkpoint {
    storage_id: String,
    node_id: String,
    cluster_id: String,
    revision: u64,
    timeline: u64,
    seen_revision: u64,
    accounted_for: bool,
    adopting: bool,
}

struct Node {
    id: &'static str,
    client: Client,
    dir: PathBuf,
    skipping: Option<Rule>,
    checkpoint: Mutex<Checkpoint>,
    inventories: watch::Sender<inventory::Debt>,
    /// Held from a delete's lookup to its end.
    deleting: AsyncMutex<()>,
}

/// Returns only if the disk is another node's.
pub async fn run(id: &'static str, servers: [String; 2], dir: PathBuf, skipping: Option<Rule>) {
    let client = Client::builder(servers).build().unwrap();
    let node = Node {
        id,
        client,
        dir,
        skipping,
        checkpoint: Mutex::default(),
        inventories: watch::Sender::default(),
        deleting: AsyncMutex::default(),
    };
    let saved = node.load_or_create_checkpoint();
    if node.obeys(Rule::RecordTheNode) && !saved.node_id.is_empty() && saved.node_id != id {
        return;
    }
    node.save(|checkpoint| *checkpoint = saved);
    if node.obeys(Rule::InventoryAtStart) {
        node.owe_inventory();
    }
    let (unwanted, mut to_delete) = mpsc::unbounded_channel();
    let deletes = async {
        while let Some(object) = to_delete.recv().await {
            // A delete fails if the node does not follow the daemon. An inventory comes before it does so again.
            let _ = node.delete(&object).await;
        }
    };
    tokio::select! {
        () = node.send_heartbeats() => {}
        () = node.follow() => {}
        () = node.take_inventories(unwanted) => {}
        () = deletes => {}
    }
}

impl Node {
    fn obeys(&self, rule: Rule) -> bool {
        self.skipping != Some(rule)
    }

    fn load_or_create_checkpoint(&self) -> Checkpoint {
        fs::create_dir_all(self.dir.join("replicas")).unwrap();
        let Ok(bytes) = fs::read(self.dir.join("checkpoint")) else {
            let id = if self.obeys(Rule::StorageIdFollowsTheDisk) { rand::random::<u128>() } else { 1 };
            return Checkpoint { storage_id: format!("{id:032x}"), ..Default::default() };
        };
        let mut saved: Checkpoint = serde_json::from_slice(&bytes).unwrap();
        if !self.obeys(Rule::SaveClusterId) {
            saved.cluster_id.clear();
            saved.revision = 0;
        }
        saved
    }

    fn saved(&self) -> Checkpoint {
        self.checkpoint.lock().clone()
    }

    fn save(&self, change: impl FnOnce(&mut Checkpoint)) {
        let mut checkpoint = self.checkpoint.lock();
        change(&mut checkpoint);
        fs::write(self.dir.join("checkpoint"), serde_json::to_vec(&*checkpoint).unwrap()).unwrap();
    }

    fn save_seen(&self, timeline: u64, revision: u64) {
        self.save(|saved| {
            if (timeline, revision) > (saved.timeline, saved.seen_revision) {
                saved.timeline = timeline;
                saved.seen_revision = revision;
            }
        });
    }

    fn identity(&self) -> DiskIdentity {
        let Checkpoint { storage_id, cluster_id, timeline, seen_revision, .. } = self.saved();
        let seen = self.obeys(Rule::SendWhatWasSeen).then_some(HistoryPoint { timeline, revision: seen_revision });
        DiskIdentity { node_id: self.id.into(), storage_id, cluster_id, seen }
    }

    /// Returns only if the daemon says that the disk is another node's.
    async fn send_heartbeats(&self) {
        loop {
            match self.heartbeat().await {
                Ok(answer) if answer.inventory_due && self.obeys(Rule::InventoryWhenDue) => self.ask_for_inventory(),
                Ok(_) => {}
                Err(error) => match error.reason().as_deref() {
                    Some("WRONG_DISK") if self.obeys(Rule::StopOnWrongDisk) => return,
                    Some("NOT_ADOPTED") if self.obeys(Rule::InventoryWhileTurnedAway) => self.ask_for_inventory(),
                    _ => {}
                },
            }
            sleep(HEARTBEAT_INTERVAL).await;
        }
    }

    async fn heartbeat(&self) -> std::result::Result<HeartbeatResponse, copyset::client::Error> {
        let DiskIdentity { node_id, storage_id, cluster_id, seen } = self.identity();
        let request =
            HeartbeatRequest { node_id, storage_id, cluster_id, seen, sends_inventories: true, ..Default::default() };
        let answer = self.client.call(request).await?;
        self.save(|saved| saved.node_id = self.id.into());
        Ok(answer)
    }
}
