//! The released `storage_node` example, as one process for each node, on real files.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::ErrorKind,
    path::PathBuf,
    process::{Child, Stdio},
};

use copyset::proto::{NodeSpec, Placement};
use ring::digest::{SHA256, digest};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::Nodes;
use crate::support::{command, etcd::free_port, node, released_program};

/// Killed when dropped. If the test is failing, the ends of their logs are printed.
pub struct ReleasedNodes {
    server: String,
    addresses: BTreeMap<String, String>,
    processes: BTreeMap<String, Child>,
    home: TempDir,
}

/// Each object has data of its own, so that a replica under the wrong name is noticed.
fn data_of(object: &str) -> String {
    format!("the data of {object}\n").repeat(50)
}

/// The object in a replica's file, which is a line of JSON and then the data. It must be intact.
fn check_replica(file: &str) -> String {
    let (header, data) = file.split_once('\n').unwrap();
    let header: serde_json::Value = serde_json::from_str(header).unwrap();
    let object = header["object"].as_str().unwrap();
    let checksum: String = digest(&SHA256, data.as_bytes()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    assert!(header["sha256"] == checksum && data == data_of(object), "a replica of {object} is damaged");
    object.to_owned()
}

impl ReleasedNodes {
    fn dir(&self, id: &str) -> PathBuf {
        self.home.path().join(id)
    }

    fn log(&self, id: &str) -> PathBuf {
        self.dir(id).with_extension("log")
    }
}

impl Nodes for ReleasedNodes {
    type Disk = TempDir;

    fn stopped(server: &str, ids: &[String]) -> Self {
        let addresses = ids.iter().map(|id| (id.clone(), format!("127.0.0.1:{}", free_port()))).collect();
        Self { server: server.to_owned(), addresses, processes: BTreeMap::new(), home: TempDir::new().unwrap() }
    }

    fn spec(&self, id: &str) -> NodeSpec {
        NodeSpec { address: self.addresses[id].clone(), ..node(id) }
    }

    fn running(&self) -> Vec<String> {
        self.processes.keys().cloned().collect()
    }

    fn start(&mut self, id: &str) {
        fs::create_dir_all(self.dir(id).join("replicas")).unwrap();
        let log = File::options().create(true).append(true).open(self.log(id)).unwrap();
        let mut node = command(&released_program("RELEASED_STORAGE_NODE"));
        node.args(["--id", id, "--listen", &self.addresses[id], "--server", &self.server, "--dir"]).arg(self.dir(id));
        let process = node.stdin(Stdio::null()).stderr(log).spawn().unwrap();
        assert!(self.processes.insert(id.to_owned(), process).is_none());
    }

    async fn crash(&mut self, id: &str) {
        let mut process = self.processes.remove(id).unwrap();
        process.kill().unwrap();
        process.wait().unwrap();
    }

    fn unmount(&mut self, id: &str) -> TempDir {
        let disk = TempDir::new_in(&self.home).unwrap();
        fs::rename(self.dir(id), &disk).unwrap();
        disk
    }

    fn mount(&mut self, id: &str, disk: TempDir) {
        fs::remove_dir_all(self.dir(id)).unwrap();
        fs::rename(disk.keep(), self.dir(id)).unwrap();
    }

    /// The node writes every file in `partial` first. Permissions would not stop root.
    fn fail_copies(&self, id: &str, fail: bool) {
        let (usual, hidden) = (self.dir(id).join("partial"), self.dir(id).join("hidden"));
        if fail { fs::rename(usual, hidden) } else { fs::rename(hidden, usual) }.unwrap();
    }

    async fn write(&self, Placement { pool, object, nodes, .. }: &Placement) {
        let data = data_of(object);
        let request = format!("PUT /replicas/{pool}/{object} HTTP/1.0\r\ncontent-length: {}\r\n\r\n{data}", data.len());
        for id in nodes {
            let (mut stream, mut response) = (TcpStream::connect(&self.addresses[id]).await.unwrap(), String::new());
            stream.write_all(request.as_bytes()).await.unwrap();
            stream.read_to_string(&mut response).await.unwrap();
            assert_eq!(response.split(' ').nth(1), Some("200"), "writing {object} to {id}: {response}");
        }
    }

    fn held(&self, id: &str) -> BTreeSet<String> {
        let entries = fs::read_dir(self.dir(id).join("replicas")).unwrap();
        let files = entries.filter_map(|entry| match fs::read_to_string(entry.unwrap().path()) {
            // The node has deleted it since the listing.
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            file => Some(file.unwrap()),
        });
        files.map(|file| check_replica(&file)).collect()
    }

    fn checkpoint(&self, id: &str) -> Option<String> {
        fs::read_to_string(self.dir(id).join("checkpoint")).ok()
    }
}

impl Drop for ReleasedNodes {
    fn drop(&mut self) {
        for process in self.processes.values_mut() {
            let _ = process.kill();
            let _ = process.wait();
        }
        for id in self.addresses.keys().filter(|_| std::thread::panicking()) {
            let log = fs::read_to_string(self.log(id)).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("the end of the log of {id}:\n{}", lines[lines.len().saturating_sub(10)..].join("\n"));
        }
    }
}
