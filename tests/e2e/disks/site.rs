//! A daemon with an agent process for each node, and a record of what users have stored there.
//!
//! An object is named `POOL/NAME` throughout.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    ops::Range,
    path::PathBuf,
    time::{Duration, Instant},
};

use copyset::proto::{AddNodesRequest, GetPlacementRequest, NodeSpec, Placement};
use futures_util::{StreamExt, stream};
use serde_json::Value;

use super::http::{Answer, request};
use crate::{
    agent::{Agent, agent},
    support::{Daemon, PATIENCE, etcd::free_port, eventually, node, printed, zones},
};

/// Agents are asked for inventories in the answers to their heartbeats, which come four times in this time.
pub const QUICK: &str = "--down-after 4s";
/// No node is found to be down, however long it is dead.
pub const UNWATCHFUL: &str = "--down-after 1h --out-after 2h";

pub struct Site {
    agents: BTreeMap<String, Agent>,
    addresses: BTreeMap<String, String>,
    /// For the agents that are started from now on, each with a space before it.
    pub agent_flags: &'static str,
    /// The data of each object whose write was acknowledged, and that has not been deleted.
    pub stored: BTreeMap<String, String>,
    pub daemon: Daemon,
}

/// A replica or shard on a disk.
#[derive(Clone, Debug, PartialEq)]
pub struct ReplicaFile {
    pub path: PathBuf,
    pub header: Value,
    pub data: Vec<u8>,
}

impl ReplicaFile {
    pub fn save(&self) {
        let draft = self.path.with_extension("draft");
        fs::write(&draft, [format!("{}\n", self.header).as_bytes(), &self.data].concat()).unwrap();
        fs::rename(draft, &self.path).unwrap();
    }
}

/// Each object has data of its own, so that a replica under the wrong name is noticed.
pub fn data_of(object: &str) -> String {
    format!("what was first written to {object}\n").repeat(20)
}

impl Site {
    /// Zones of these sizes, and beside the default pool one named `cold` with 2+1 shards.
    pub async fn start(sizes: &[usize], daemon_flags: &str) -> Self {
        // The agents report this machine's disk, which may well be nearly full.
        let flags: Vec<_> = daemon_flags.split(' ').chain(["--full-percent", "100"]).collect();
        let mut site = Self {
            agents: BTreeMap::new(),
            addresses: BTreeMap::new(),
            agent_flags: "",
            stored: BTreeMap::new(),
            daemon: Daemon::start_with(&flags),
        };
        site.daemon.hurry().await;
        site.grow(&zones(sizes)).await;
        site.daemon.run("pool create cold --erasure 2+1");
        site
    }

    /// Adds nodes and starts their agents. Returns once each disk's checkpoint says that it belongs to the cluster.
    pub async fn grow(&mut self, ids: &[String]) {
        self.add(ids).await;
        for id in ids {
            self.spawn(id);
        }
        for id in ids {
            let is_accounted_for = async || self.checkpoint(id).filter(|saved| saved["accounted_for"] == true);
            eventually("a new agent has taken an inventory", is_accounted_for).await;
        }
    }

    /// Only tells the daemon.
    pub async fn add(&mut self, ids: &[String]) {
        let mut nodes = Vec::new();
        for id in ids {
            let address = self.addresses.entry(id.clone()).or_insert_with(|| format!("127.0.0.1:{}", free_port()));
            nodes.push(NodeSpec { address: address.clone(), ..node(id) });
        }
        self.daemon.call(AddNodesRequest { nodes, ..Default::default() }).await;
    }

    pub fn spawn(&mut self, id: &str) {
        let command = agent(&format!("--dir {id} --listen {}{}", self.addresses[id], self.agent_flags));
        self.agents.insert(id.to_owned(), Agent::start(command, &self.daemon, id));
    }

    /// Kills an agent if it runs, starts it, and waits until it follows the daemon.
    pub async fn restart(&mut self, id: &str) {
        self.kill(id);
        self.spawn(id);
        let follows = async || (self.send(id, "GET", "/objects/default", "").await.status == 200).then_some(());
        eventually("the agent follows the daemon", follows).await;
    }

    pub fn kill(&mut self, id: &str) {
        self.agents.remove(id);
    }

    pub fn running(&self) -> Vec<String> {
        self.agents.keys().cloned().collect()
    }

    pub fn log(&self, id: &str) -> String {
        fs::read_to_string(self.daemon.path(&format!("{id}.log"))).unwrap_or_default()
    }

    pub fn checkpoint(&self, id: &str) -> Option<Value> {
        serde_json::from_slice(&fs::read(self.daemon.path(id).join("checkpoint")).ok()?).ok()
    }

    pub async fn send(&self, id: &str, method: &str, path: &str, body: &str) -> Answer {
        request(&self.addresses[id], method, path, body).await
    }

    /// A request about an object, which is repeated for as long as the agent says to try again.
    pub async fn insist(&self, id: &str, method: &str, object: &str, body: &str) -> Answer {
        let started = Instant::now();
        loop {
            let answer = self.send(id, method, &format!("/objects/{object}"), body).await;
            if answer.status != 503 || started.elapsed() > PATIENCE {
                return answer;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    fn any_agent(&self) -> &str {
        self.agents.keys().next_back().unwrap()
    }

    pub async fn put(&mut self, object: &str, data: &str) {
        self.insist(self.any_agent(), "PUT", object, data).await.assert(200, "stored on ");
        self.stored.insert(object.to_owned(), data.to_owned());
    }

    /// Writes the objects o0, o1, ... with these numbers, through the agents in turn.
    pub async fn write(&mut self, pool: &str, numbers: Range<usize>) {
        let objects: Vec<_> = numbers.map(|number| format!("{pool}/o{number}")).collect();
        let writes = objects.iter().zip(self.agents.keys().cycle()).map(async |(object, id)| {
            self.insist(id, "PUT", object, &data_of(object)).await.assert(200, "stored on ");
        });
        stream::iter(writes).buffer_unordered(4).count().await;
        for object in objects {
            self.stored.insert(object.clone(), data_of(&object));
        }
    }

    pub async fn delete(&mut self, object: &str) {
        self.insist(self.any_agent(), "DELETE", object, "").await.assert(200, "deleted");
        self.stored.remove(object);
    }

    pub async fn placement(&self, object: &str) -> Placement {
        let (pool, name) = object.split_once('/').unwrap();
        let request = GetPlacementRequest { pool: pool.into(), object: name.into(), disk: None };
        self.daemon.call(request).await.placement.unwrap()
    }

    /// A node's files, by object.
    pub fn files(&self, id: &str) -> BTreeMap<String, ReplicaFile> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(self.daemon.path(id).join("replicas")).unwrap() {
            let path = entry.unwrap().path();
            // The agent may have deleted it since the listing.
            let Ok(content) = fs::read(&path) else { continue };
            let mut parts = content.splitn(2, |&byte| byte == b'\n');
            // A file without a header is given its path as its name, so that it counts as a stray one.
            let header: Value = serde_json::from_slice(parts.next().unwrap()).unwrap_or_default();
            let name = match header["pool"].as_str().zip(header["object"].as_str()) {
                Some((pool, object)) => format!("{pool}/{object}"),
                None => path.display().to_string(),
            };
            files.insert(name, ReplicaFile { path, header, data: parts.next().unwrap_or_default().to_vec() });
        }
        files
    }

    /// The files of every node, running or not.
    pub fn all_files(&self) -> BTreeMap<String, BTreeMap<String, ReplicaFile>> {
        self.addresses.keys().map(|id| (id.clone(), self.files(id))).collect()
    }

    pub async fn assert_readable(&self) {
        for ((object, data), id) in self.stored.iter().zip(self.agents.keys().cycle()) {
            let answer = self.insist(id, "GET", object, "").await;
            assert_eq!((answer.status, &answer.body), (200, data), "{object}");
        }
    }

    /// Waits until the running nodes have three sound files of each stored object and no others, and then reads all.
    pub async fn until_whole(&self) {
        let started = Instant::now();
        while let Err(flaw) = self.check_whole().await {
            assert!(started.elapsed() < PATIENCE, "{flaw}\n{}", printed(&self.daemon, "status"));
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.assert_readable().await;
    }

    async fn check_whole(&self) -> Result<(), String> {
        let status = self.daemon.status().await;
        if !status.settled || status.moves > 0 {
            return Err("the cluster has not settled".into());
        }
        let mut disks: BTreeMap<_, _> = self.agents.keys().map(|id| (id, self.files(id))).collect();
        let mut placed = BTreeSet::new();
        for pool in status.pools {
            for placement in self.daemon.placements(&pool.spec.unwrap().name).await {
                let object = format!("{}/{}", placement.pool, placement.object);
                let data = self.stored.get(&object).ok_or(format!("{object} should not exist"))?;
                if placement.nodes.len() != 3 || !placement.unconfirmed.is_empty() {
                    return Err(format!("an object is not whole: {placement:?}"));
                }
                for id in &placement.nodes {
                    let file = disks.get_mut(id).and_then(|files| files.remove(&object));
                    if !file.as_ref().is_some_and(|file| is_sound(file, id, &placement, data)) {
                        return Err(format!("{id} has {file:?} for {placement:?}"));
                    }
                }
                placed.insert(object);
            }
        }
        if let Some(object) = self.stored.keys().find(|object| !placed.contains(*object)) {
            return Err(format!("the daemon does not know {object}"));
        }
        match disks.iter().find(|(_, files)| !files.is_empty()) {
            Some((id, files)) => Err(format!("{id} has stray files: {:?}", files.keys())),
            None => Ok(()),
        }
    }
}

fn is_sound(file: &ReplicaFile, id: &str, placement: &Placement, data: &str) -> bool {
    let generation = file.header["generation"].as_u64().unwrap_or(0);
    let checksum = ring::digest::digest(&ring::digest::SHA256, &file.data);
    let has_content = match placement.shards.iter().find(|shard| shard.node == id) {
        Some(shard) => u32::from(file.data[0]) == shard.position,
        None => file.data == data.as_bytes(),
    };
    has_content
        && [0, placement.generation].contains(&generation)
        && file.header["sha256"] == format!("{checksum:?}").trim_start_matches("SHA256:")
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for id in self.addresses.keys() {
                let log = self.log(id);
                let lines: Vec<_> = log.lines().collect();
                eprintln!("the end of the log of {id}:\n{}", lines[lines.len().saturating_sub(5)..].join("\n"));
            }
        }
    }
}
