//! The frozen samples under `migrations/`: every later version must read them as their writer did.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use copyset::proto::*;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Daemon, copyset, eventually, json_of, report};

/// What of a sample a daemon is started on.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Store,
    Backup,
}

fn migrations() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("migrations")
}

fn samples() -> Vec<PathBuf> {
    let entries = fs::read_dir(migrations()).unwrap();
    let samples: Vec<_> = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!samples.is_empty());
    samples
}

/// Starts a daemon on a copy of a sample, which it makes in `home`.
fn serve(sample: &Path, source: Source, home: &TempDir) -> Daemon {
    let store = home.path().join("store");
    match source {
        Source::Store => {
            assert!(Command::new("cp").arg("-R").arg(sample.join("store")).arg(&store).status().unwrap().success());
        }
        Source::Backup => {
            let mut restore = copyset();
            restore.args(["restore", "--json"]).arg(sample.join("backup")).arg("--data-dir").arg(&store);
            json_of(&restore.output().unwrap());
        }
    }
    Daemon::start_with(&["--data-dir", store.to_str().unwrap(), "--down-after", "1h", "--out-after", "2h"])
}

/// Each command that the sample's writer was given, with its answer.
fn frozen_answers(sample: &Path) -> Vec<(String, Value)> {
    let mut answers = Vec::new();
    for line in fs::read_to_string(sample.join("answers.jsonl")).unwrap().lines() {
        let mut entry: Value = serde_json::from_str(line).unwrap();
        answers.push((entry["command"].as_str().unwrap().to_owned(), entry["answer"].take()));
    }
    answers
}

fn names(list: &Value) -> BTreeSet<String> {
    serde_json::from_value(list.clone()).unwrap()
}

/// Later versions may add fields, and may not change any. `path` says where in an answer the values are.
fn assert_agrees(found: &Value, frozen: &Value, source: Source, path: &str) {
    let field = path.rsplit('/').next().unwrap();
    let is_restored = source == Source::Backup;
    let agrees = match (found, frozen) {
        (Value::Object(found), Value::Object(frozen)) => {
            for (key, frozen) in frozen {
                let found = found.get(key).unwrap_or_else(|| panic!("{path} lacks {key}"));
                assert_agrees(found, frozen, source, &format!("{path}/{key}"));
            }
            true
        }
        // How many objects have yet to move is a plan and not a stored fact, and a later one may move fewer.
        _ if field == "misplaced_objects" => found.as_u64().unwrap() <= frozen.as_u64().unwrap(),
        // A backup is only a claim about what a node holds, so a restore adds to the claims. It settles none.
        _ if is_restored && field == "claimed_replicas" => found.as_u64().unwrap() >= frozen.as_u64().unwrap(),
        _ if is_restored && field == "awaits_inventory" => found == true || frozen == false,
        (Value::Array(found), Value::Array(frozen)) => {
            for (at, (found, frozen)) in found.iter().zip(frozen).enumerate() {
                assert_agrees(found, frozen, source, &format!("{path}/{at}"));
            }
            found.len() == frozen.len()
        }
        _ => found == frozen,
    };
    assert!(agrees, "{path} is {found}, and was {frozen}");
}

fn assert_answers_as_frozen(daemon: &Daemon, sample: &Path, source: Source) {
    for (command, frozen) in frozen_answers(sample) {
        assert_agrees(&daemon.run(&command), &frozen, source, &format!("{}: {command}", sample.display()));
    }
}

/// What a node is told to do with the objects that name it. It deletes any other.
#[derive(Debug, Default, PartialEq)]
struct Orders {
    /// Each as POOL/NAME.
    keep: BTreeSet<String>,
    /// With the id of the move.
    copy: BTreeMap<String, u64>,
}

/// By node, going by where the sample's writer said that the objects were.
fn frozen_orders(sample: &Path) -> BTreeMap<String, Orders> {
    let mut orders = BTreeMap::<String, Orders>::new();
    for (_, answer) in frozen_answers(sample) {
        for placement in answer["placements"].as_array().into_iter().flatten() {
            let object = format!("{}/{}", placement["pool"].as_str().unwrap(), placement["object"].as_str().unwrap());
            for node in names(&placement["nodes"]) {
                orders.entry(node).or_default().keep.insert(object.clone());
            }
            for node in names(&placement["incoming"]) {
                orders.entry(node).or_default().copy.insert(object.clone(), placement["move_id"].as_u64().unwrap());
            }
        }
    }
    orders
}

/// From the snapshot that the node gets when it starts to watch.
async fn orders_to(daemon: &Daemon, node: &String) -> Orders {
    let mut stream = daemon.client.stream(WatchRequest { node_id: node.clone(), ..Default::default() }).await.unwrap();
    let mut orders = Orders::default();
    loop {
        let response = stream.message().await.unwrap().unwrap();
        for placement in &response.placements {
            let object = format!("{}/{}", placement.pool, placement.object);
            if placement.nodes.contains(node) {
                orders.keep.insert(object.clone());
            }
            if placement.incoming.contains(node) {
                orders.copy.insert(object, placement.move_id);
            }
        }
        if response.phase() == WatchPhase::SnapshotEnd {
            return orders;
        }
    }
}

/// No node is told to delete a replica, or to make a copy that it had not been told to make under that same move id.
async fn assert_orders_as_frozen(daemon: &Daemon, sample: &Path) {
    let mut frozen = frozen_orders(sample);
    for node in daemon.client.list(ListNodesRequest::default()).await.unwrap() {
        let id = node.spec.unwrap().id;
        assert_eq!(orders_to(daemon, &id).await, frozen.remove(&id).unwrap_or_default(), "{id} of {sample:?}");
    }
    assert_eq!(frozen, BTreeMap::new());
}

/// The moves of a listing, without what they wait for, which the scheduler works out afresh after a start.
fn stored_moves(listing: &Value) -> Vec<Value> {
    let mut moves = listing["moves"].as_array().unwrap().clone();
    for entry in &mut moves {
        entry["waits_for"].take();
    }
    moves
}

/// Asks what the sample's writer was asked, then puts the cluster to work.
async fn check(sample: &Path, source: Source) {
    let home = TempDir::new().unwrap();
    let mut daemon = serve(sample, source, &home);
    assert_answers_as_frozen(&daemon, sample, source);
    if source == Source::Backup {
        daemon.run("adopt");
    }
    assert_orders_as_frozen(&daemon, sample).await;

    // The first daemon has added its timeline to the store, and has completed any moves of format 1.
    let before = daemon.run("moves list");
    daemon.restart();
    assert_eq!(stored_moves(&daemon.run("moves list")), stored_moves(&before));
    eventually("the scheduler has found again what waits", async || {
        let after = daemon.run("moves list");
        let waits_again = |entry| after["waiting"].as_array().unwrap().contains(entry);
        before["waiting"].as_array().unwrap().iter().all(waits_again).then_some(())
    })
    .await;
    assert_answers_as_frozen(&daemon, sample, source);
    assert_orders_as_frozen(&daemon, sample).await;

    let under_way = daemon.moves().await;
    assert!(!under_way.is_empty());
    for placement in &under_way {
        // One copy of each, since a repair may end with that and withdraw its others.
        let response = daemon.call(report(&placement.incoming[0], placement, "")).await;
        assert_eq!(response.superseded_move_ids, [0; 0], "{placement:?}");
    }
    daemon.finish_moves().await;
    for pool in daemon.status().await.pools {
        assert_eq!(daemon.fill(&pool.spec.unwrap().name, 1000..1010).await.len(), 10);
    }
    daemon.stop();
    json_of(&copyset().args(["verify", "--json"]).arg(home.path().join("store")).output().unwrap());
}

#[tokio::test]
async fn the_store_of_every_format_is_still_served() {
    for sample in samples() {
        check(&sample, Source::Store).await;
    }
}

#[tokio::test]
async fn the_backup_of_every_format_is_still_restored() {
    for sample in samples() {
        check(&sample, Source::Backup).await;
    }
}

/// `history.json` has its numbers as strings.
fn number(text: &Value) -> u64 {
    text.as_str().unwrap().parse().unwrap()
}

fn point(entry: &Value) -> Option<HistoryPoint> {
    Some(HistoryPoint { timeline: number(&entry["timeline"]), revision: number(&entry["revision"]) })
}

/// Opens the inventory of a node of the format 3 sample. What it should hold fits in one response.
async fn start_inventory(daemon: &Daemon, node: &str, cluster_id: &str) -> StartInventoryResponse {
    let storage_id = format!("disk-of-{node}");
    let disk = DiskIdentity { node_id: node.into(), storage_id, cluster_id: cluster_id.into(), seen: None };
    let request = StartInventoryRequest { disk: Some(disk), digest: 1, ..Default::default() };
    let response = daemon.client.stream(request).await.unwrap().message().await.unwrap().unwrap();
    assert!(response.last);
    response
}

/// What format 3 stores and no command prints. `freeze.sh` says how each came about.
#[tokio::test]
async fn the_sample_of_format_3_keeps_its_history_and_its_doubts() {
    let sample = migrations().join("format-3");
    let history: Value = serde_json::from_slice(&fs::read(sample.join("history.json")).unwrap()).unwrap();
    for source in [Source::Store, Source::Backup] {
        let home = TempDir::new().unwrap();
        let daemon = serve(&sample, source, &home);
        if source == Source::Backup {
            daemon.run("adopt");
        }
        assert!(daemon.problem("SOURCE_MISSING").await.is_some());
        assert_eq!(daemon.pool("inventoried").await.provisional_objects, 1);

        let cluster_id = daemon.status().await.cluster_id;
        let watch = |seen| WatchRequest { cluster_id: cluster_id.clone(), seen, ..Default::default() };
        for entry in history["points"].as_array().unwrap() {
            daemon.client.stream(watch(point(entry))).await.unwrap();
        }
        let refusal = daemon.client.stream(watch(point(&history["lost_point"]))).await.unwrap_err();
        assert_eq!(refusal.reason().as_deref(), Some("ROLLED_BACK"));

        let claimed = start_inventory(&daemon, "d3", &cluster_id).await.claimed;
        let claimed: BTreeSet<_> = claimed.iter().map(|replica| replica.object.as_str()).collect();
        assert!(claimed.is_superset(&["assigned", "recorded"].into()), "{claimed:?}");

        // A disk from the lost timeline turns up late, with an object that has been released since the adoption.
        let ticket = start_inventory(&daemon, "d4", history["former_id"].as_str().unwrap()).await.ticket;
        let generation = number(&history["released_generation"]);
        let replica = |object: &str| StoredReplica {
            pool: "inventoried".into(),
            object: object.into(),
            generation,
            position: None,
        };
        let found = vec![replica("never-released"), replica("released")];
        let findings = ReportInventoryRequest { node_id: "d4".into(), ticket, found, last: true, missing: Vec::new() };
        // A restore forgets releases, since the history that it has lost may have used their names again.
        let unwanted = if source == Source::Store { vec![1] } else { Vec::new() };
        assert_eq!(daemon.call(findings).await.unwanted, unwanted);
    }
}
