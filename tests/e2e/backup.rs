//! `backup`, `restore` and `verify`.

use std::{collections::BTreeSet, fs, path::Path, process::Output, sync::Arc, time::Duration};

use copyset::{
    client::{Client, Peer, Storage, StorageError, StorageNode},
    proto::*,
};
use parking_lot::Mutex;
use prost::Message;
use tokio::task::JoinSet;

use crate::{
    durability::load::{Load, prepare},
    failover::group::make_patient,
    support::{Daemon, assignment, copyset, etcd::EtcdCluster, eventually, json_of},
};

fn run(args: &[&str]) -> Output {
    copyset().args(args).output().unwrap()
}

fn assert_refused(output: &Output, code: i32, words: &str) {
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && complaint.contains(words), "{}: {complaint}", output.status);
}

fn path(daemon: &Daemon, name: &str) -> String {
    daemon.path(name).display().to_string()
}

fn back_up(daemon: &Daemon) -> String {
    let file = path(daemon, "backup");
    json_of(&daemon.cli(&["backup", &file, "--json"]));
    file
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_backup_under_load_is_the_cluster_at_one_revision() {
    let daemon = Daemon::start();
    prepare(&daemon).await;
    let load = Load::start(std::slice::from_ref(&daemon.grpc)).await;
    load.advance(30).await;
    let (file, dir, before) = (path(&daemon, "backup"), path(&daemon, "restored"), load.acknowledged());
    let saved = json_of(&daemon.cli(&["backup", &file, "--json"]));
    load.finish(&daemon).await;

    let verified = json_of(&run(&["verify", &file, "--json"]));
    assert_eq!((&verified["cluster_id"], &verified["revision"]), (&saved["cluster_id"], &saved["revision"]));
    let restored = json_of(&run(&["restore", &file, "--data-dir", &dir, "--json"]));
    let copy = Daemon::start_with(&["--data-dir", &dir]);
    assert_eq!(restored["cluster_id"], copy.status().await.cluster_id);
    assert_ne!(restored["cluster_id"], saved["cluster_id"]);
    // Objects are listed in the order of their assignment.
    let kept = copy.placements("").await;
    assert!(kept.len() >= before && verified["objects"] == kept.len());
    assert_eq!(kept, daemon.placements("").await[..kept.len()]);
}

#[tokio::test]
async fn nothing_is_overwritten_and_nothing_is_made_from_a_bad_backup() {
    let mut daemon = Daemon::start();
    prepare(&daemon).await;
    let (file, dir, bad) = (back_up(&daemon), path(&daemon, "restored"), path(&daemon, "bad"));
    let whole = fs::read(&file).unwrap();
    assert_eq!(daemon.cli(&["backup", "-"]).stdout, whole);
    assert_refused(&daemon.cli(&["backup", &file]), 3, "--force");
    daemon.stop();
    assert_refused(&daemon.cli(&["backup", &file, "--force", "--retry-for", "0s"]), 5, &daemon.grpc);
    assert_eq!(fs::read(&file).unwrap(), whole);

    assert_refused(&run(&["restore", &file, "--data-dir", &path(&daemon, "data")]), 3, "already holds a store");
    json_of(&run(&["restore", &file, "--data-dir", &dir, "--dry-run", "--json"]));
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for (bytes, words) in
        [(&whole[..whole.len() - 1], "cut short"), (&flipped, "checksum"), (b"id,zone\n", "does not start like")]
    {
        fs::write(&bad, bytes).unwrap();
        assert_refused(&run(&["verify", &bad]), 1, words);
        assert_refused(&run(&["restore", &bad, "--data-dir", &dir]), 1, words);
    }
    assert!(!Path::new(&dir).exists());
    fs::create_dir(&dir).unwrap();
    assert_refused(&run(&["verify", &dir]), 1, "there is no store");
}

/// The envelope that `record.proto` promises never to change.
#[derive(Clone, PartialEq, Message)]
struct Record {
    #[prost(uint32, tag = 1)]
    format: u32,
    #[prost(uint32, tag = 2)]
    kind: u32,
    #[prost(uint32, tag = 5)]
    count: u32,
    #[prost(bytes, tag = 6)]
    chunk: Vec<u8>,
    #[prost(fixed32, tag = 7)]
    checksum: u32,
}

/// Changes the first record of a backup, whose number and index are zero, and gives it a checksum to match.
fn forge(file: &str, change: impl FnOnce(&mut Record)) {
    let mut bytes = fs::read(file).unwrap();
    let start = b"\x89copyset backup\r\n\x1a\n".len() + 4;
    let place = start..start + u32::from_le_bytes(bytes[start - 4..start].try_into().unwrap()) as usize;
    let mut record = Record::decode(&bytes[place.clone()]).unwrap();
    change(&mut record);
    let [format, kind, count] = [record.format, record.kind, record.count].map(u32::to_le_bytes);
    record.checksum = crc32fast::hash(&[&format[..], &kind, &[0; 12], &count, &record.chunk].concat());
    bytes[place].copy_from_slice(&record.encode_to_vec());
    fs::write(file, bytes).unwrap();
}

#[tokio::test]
async fn verify_lists_violations_and_names_a_newer_format() {
    let daemon = Daemon::start();
    daemon.add(&["a1", "b1", "c1"]).await;
    let file = back_up(&daemon);
    forge(&file, |record| {
        let label = b"zone\x12\x01b";
        let start = record.chunk.windows(label.len()).position(|window| window == label).unwrap();
        record.chunk[start + label.len() - 1] = b'a';
    });
    let output = run(&["verify", &file]);
    assert_refused(&output, 3, "violation");
    assert!(String::from_utf8_lossy(&output.stdout).contains("two nodes in one failure domain"));

    forge(&file, |record| record.format = 99);
    assert_refused(&run(&["verify", &file]), 1, &format!("the backup {file} has format 99"));
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_cluster_goes_from_sled_to_etcd_and_back() {
    let (etcd, on_sled) = (EtcdCluster::start(1, &[]), Daemon::start());
    prepare(&on_sled).await;
    // More than etcd takes in one request.
    let names = (0..3000).map(|number| assignment("", &format!("{number:0>900}")));
    let batch = BatchAssignCopysetsRequest { requests: names.collect(), dry_run: false };
    on_sled.call(BatchAssignCopysetsRequest { requests: batch.requests[..1000].to_vec(), dry_run: false }).await;
    let (file, url) = (back_up(&on_sled), etcd.urls().remove(0));
    let target = ["--etcd", &url, "--etcd-prefix", "/moved"];
    let restore = [&["restore", &file, "--json"], &target[..]].concat();
    json_of(&run(&restore));
    assert_refused(&run(&restore), 3, "already holds a cluster");

    let (mut on_etcd, mut neighbour) = (Daemon::start_with(&target), Daemon::start_with(&["--etcd", &url]));
    [&mut on_etcd, &mut neighbour].into_iter().for_each(make_patient);
    assert!(on_etcd.placements("").await == on_sled.placements("").await);
    assert_eq!(neighbour.status().await.nodes.unwrap().total, 0);
    on_etcd.call(batch).await;

    let dir = path(&on_sled, "back");
    json_of(&run(&["restore", &back_up(&on_etcd), "--data-dir", &dir, "--json"]));
    let back = Daemon::start_with(&["--data-dir", &dir]).placements("").await;
    assert!(back.len() == 3000 && back == on_etcd.placements("").await);
}

/// Replicas that are only names.
#[derive(Default)]
struct Names {
    held: Mutex<BTreeSet<String>>,
    checkpoint: Mutex<Option<String>>,
}

impl Storage for Names {
    async fn list(&self) -> Result<Vec<ObjectName>, StorageError> {
        Ok(self.held.lock().iter().map(|name| ObjectName { pool: "default".into(), object: name.clone() }).collect())
    }

    async fn copy(&self, name: &ObjectName, _: &[Peer]) -> Result<(), StorageError> {
        self.held.lock().insert(name.object.clone());
        Ok(())
    }

    async fn delete(&self, name: &ObjectName) -> Result<(), StorageError> {
        self.held.lock().remove(&name.object);
        Ok(())
    }

    async fn load_checkpoint(&self) -> Result<Option<String>, StorageError> {
        Ok(self.checkpoint.lock().clone())
    }

    async fn save_checkpoint(&self, checkpoint: &str) -> Result<(), StorageError> {
        *self.checkpoint.lock() = Some(checkpoint.to_owned());
        Ok(())
    }
}

type Node = Arc<StorageNode<Names>>;

/// With three nodes, every object is on each.
async fn write(daemon: &Daemon, node: &Node, numbers: std::ops::Range<usize>) {
    for Placement { pool, object, .. } in daemon.fill("", numbers).await {
        let _lock = node.lock(&ObjectName { pool, object: object.clone() }).await;
        node.storage().held.lock().insert(object);
    }
    let revision = daemon.status().await.revision;
    eventually("the node has caught up", async || (node.status().revision >= revision).then_some(())).await;
}

async fn is_turned_away(node: &Node, words: &str) {
    eventually(words, async || node.status().error.filter(|error| error.contains(words))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn no_node_deletes_anything_for_an_empty_or_a_restored_daemon() {
    let (mut daemon, ids) = (Daemon::start(), ["a1", "b1", "c1"]);
    daemon.add(&ids).await;
    let client = Client::builder([&daemon.grpc]).retry_for(Duration::ZERO).build().unwrap();
    let (node, mut running) = (Arc::new(StorageNode::new(client, "a1", Names::default())), JoinSet::new());
    let runner = node.clone();
    running.spawn(async move { runner.run().await });
    write(&daemon, &node, 0..10).await;
    let file = back_up(&daemon);
    write(&daemon, &node, 10..20).await;
    let held = || node.storage().held.lock().len();

    daemon.kill();
    fs::remove_dir_all(daemon.data_dir()).unwrap();
    daemon.restart();
    daemon.add(&ids).await;
    is_turned_away(&node, &daemon.status().await.cluster_id).await;
    assert_eq!(held(), 20);

    daemon.kill();
    fs::remove_dir_all(daemon.data_dir()).unwrap();
    json_of(&run(&["restore", &file, "--data-dir", &path(&daemon, "data"), "--json"]));
    daemon.restart();
    is_turned_away(&node, "copyset adopt").await;
    assert_eq!(held(), 20);

    daemon.call(AdoptNodesRequest::default()).await;
    eventually("the node follows", async || node.status().following.then_some(())).await;
    eventually("the cluster has it all", async || (daemon.pool("default").await.objects == 20).then_some(())).await;
    assert_eq!(held(), 20);
}
