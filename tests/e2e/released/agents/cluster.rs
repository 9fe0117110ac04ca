//! File agents of the last release and of today, side by side, each a process with a directory of its own.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    ops::Range,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    process::Child,
    time::SystemTime,
};

use copyset::proto::{AddNodesRequest, NodeHealth, NodeSpec};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    released::LAST_RELEASE,
    support::{Daemon, command, copyset, etcd::free_port, eventually, node},
};

pub const IDS: [&str; 6] = ["a1", "a2", "b1", "b2", "c1", "c2"];
/// Agents report the real disk's usage, which must not make them count as full.
pub const DAEMON_FLAGS: [&str; 2] = ["--full-percent", "100"];

#[derive(Clone, Copy, PartialEq)]
pub enum Version {
    Released,
    Today,
}

/// Each file of a replica, with what would change if it were written again.
pub type Files = BTreeMap<PathBuf, Stamp>;

#[derive(Debug, PartialEq)]
pub struct Stamp {
    inode: u64,
    modified: SystemTime,
}

/// The agents are killed when it is dropped. If the test is failing, the ends of their logs are printed.
pub struct Cluster {
    pub daemon: Daemon,
    addresses: BTreeMap<&'static str, String>,
    processes: BTreeMap<&'static str, Child>,
    /// The objects that must be readable, each as POOL/NAME.
    pub objects: BTreeSet<String>,
}

/// Each object has data of its own, so that a replica under the wrong name is noticed.
fn data_of(object: &str) -> String {
    format!("what {object} holds\n").repeat(40)
}

impl Cluster {
    /// Three zones of two nodes, whose agents are all of the last release.
    pub async fn start(daemon: Daemon) -> Self {
        let mut addresses = BTreeMap::new();
        let mut nodes = Vec::new();
        for id in IDS {
            let address = format!("127.0.0.1:{}", free_port());
            addresses.insert(id, address.clone());
            nodes.push(NodeSpec { address, ..node(id) });
        }
        daemon.call(AddNodesRequest { nodes, ..Default::default() }).await;
        daemon.hurry().await;
        let mut cluster = Self { daemon, addresses, processes: BTreeMap::new(), objects: BTreeSet::new() };
        for id in IDS {
            cluster.run(id, Version::Released).await;
        }
        for id in IDS {
            cluster.daemon.until_health(id, NodeHealth::Up).await;
        }
        cluster.until_obeyed().await;
        cluster
    }

    /// Runs an agent on a node's directory, in place of any that runs there, and waits until it listens.
    pub async fn run(&mut self, id: &'static str, version: Version) {
        self.stop(id);
        let mut agent = match version {
            Version::Released => command(&LAST_RELEASE.program()),
            Version::Today => copyset(),
        };
        let address = &self.addresses[id];
        agent.args(["agent", "--id", id, "--listen", address, "--server", &self.daemon.grpc]);
        agent.arg("--dir").arg(self.daemon.path(id));
        agent.stderr(File::create(self.log_path(id)).unwrap());
        self.processes.insert(id, agent.spawn().unwrap());
        eventually(&format!("{id} listens"), async || TcpStream::connect(address).await.ok()).await;
    }

    pub fn stop(&mut self, id: &str) {
        if let Some(mut process) = self.processes.remove(id) {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Replaces a node's agent by today's, and waits until the daemon knows what its disk holds.
    pub async fn upgrade(&mut self, id: &'static str) {
        self.run(id, Version::Today).await;
        eventually(&format!("{id} has sent an inventory"), async || {
            let node = self.daemon.node(id).await;
            (node.sends_inventories && !node.awaits_inventory && node.claimed_replicas == 0).then_some(())
        })
        .await;
    }

    fn log_path(&self, id: &str) -> PathBuf {
        self.daemon.path(&format!("{id}.log"))
    }

    /// What a node's agent has printed since it was started.
    pub fn log(&self, id: &str) -> String {
        fs::read_to_string(self.log_path(id)).unwrap_or_default()
    }

    /// Returns the body of a success, and otherwise fails with the whole response.
    async fn request(&self, id: &str, method: &str, path: &str, body: &str) -> Result<String, String> {
        let address = &self.addresses[id];
        let head = format!("{method} {path} HTTP/1.0\r\nhost: {address}\r\ncontent-length: {}", body.len());
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).await.unwrap();
        let response = String::from_utf8_lossy(&bytes).into_owned();
        match response.split_once("\r\n\r\n") {
            Some((head, body)) if head.split(' ').nth(1).is_some_and(|status| status.starts_with('2')) => {
                Ok(body.to_owned())
            }
            _ => Err(response),
        }
    }

    /// Writes the objects o0, o1, ... with these numbers, through each agent in turn.
    pub async fn write(&mut self, pool: &str, numbers: Range<usize>) {
        // A released agent assigns an object before it writes it, and a move in between would find nothing to copy.
        self.daemon.pause_moves(true).await;
        for number in numbers {
            let object = format!("{pool}/o{number}");
            let id = IDS[number % IDS.len()];
            if let Err(response) = self.request(id, "PUT", &format!("/objects/{object}"), &data_of(&object)).await {
                panic!("writing {object} through {id}: {response}");
            }
            self.objects.insert(object);
        }
        self.daemon.pause_moves(false).await;
    }

    pub async fn assert_all_read_back_through(&self, id: &str) {
        for object in &self.objects {
            let answer = self.request(id, "GET", &format!("/objects/{object}"), "").await;
            assert_eq!(answer, Ok(data_of(object)), "reading {object} through {id}");
        }
    }

    /// The nodes that serve a replica or a shard of an object from their own disks.
    pub async fn holders(&self, object: &str) -> BTreeSet<String> {
        let mut holders = BTreeSet::new();
        for id in IDS {
            if self.request(id, "GET", &format!("/replicas/{object}"), "").await.is_ok() {
                holders.insert(id.to_owned());
            }
        }
        holders
    }

    /// The files in the directory where the released agent keeps its replicas, over all nodes.
    pub fn files(&self) -> Files {
        let mut files = Files::new();
        for id in IDS {
            for entry in fs::read_dir(self.daemon.path(id).join("replicas")).unwrap() {
                let path = entry.unwrap().path();
                // The agent may have deleted it since the listing.
                if let Ok(file) = fs::metadata(&path) {
                    files.insert(path, Stamp { inode: file.ino(), modified: file.modified().unwrap() });
                }
            }
        }
        files
    }

    /// Waits until every agent has saved that it did all that the daemon has decided so far.
    pub async fn until_obeyed(&self) {
        let status = self.daemon.status().await;
        for id in IDS {
            eventually(&format!("{id} has caught up"), async || {
                let text = fs::read(self.daemon.path(id).join("checkpoint")).ok()?;
                let saved: serde_json::Value = serde_json::from_slice(&text).unwrap();
                let has_obeyed =
                    saved["cluster_id"] == status.cluster_id && saved["revision"].as_u64()? >= status.revision;
                (has_obeyed && saved["accounted_for"] == true).then_some(())
            })
            .await;
        }
    }

    /// Waits until nothing moves, and every object is on three disks, which are those that the daemon lists.
    pub async fn until_whole(&self) {
        eventually("the cluster is whole and the disks match it", async || {
            let status = self.daemon.status().await;
            let has_needs = status.pools.iter().any(|pool| pool.degraded_objects + pool.lost_objects > 0);
            if !status.settled || has_needs || self.files().len() != 3 * self.objects.len() {
                return None;
            }
            let mut listed = BTreeSet::new();
            for pool in status.pools {
                for placement in self.daemon.placements(&pool.spec.unwrap().name).await {
                    let object = format!("{}/{}", placement.pool, placement.object);
                    if self.holders(&object).await != BTreeSet::from_iter(placement.nodes) {
                        return None;
                    }
                    listed.insert(object);
                }
            }
            (listed == self.objects).then_some(())
        })
        .await;
        self.until_obeyed().await;
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for id in IDS {
            self.stop(id);
            if std::thread::panicking() {
                let log = self.log(id);
                let last_lines: Vec<_> = log.lines().rev().take(10).collect();
                eprintln!("the log of {id}, latest first:\n{}", last_lines.join("\n"));
            }
        }
    }
}
