//! The frozen samples under `migrations/`: every later version must read them as their writer did.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Daemon, copyset, json_of};

fn samples() -> Vec<PathBuf> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("migrations")).unwrap();
    let samples: Vec<_> = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!samples.is_empty());
    samples
}

/// Later versions may add fields, and may not change any.
fn agrees(found: &Value, frozen: &Value) -> bool {
    match (found, frozen) {
        (Value::Object(found), Value::Object(frozen)) => {
            // How many objects have yet to move is a plan and not a stored fact, and a later one may move fewer.
            let suits = |key: &str, found: &Value, frozen: &Value| match key {
                "misplaced_objects" => {
                    found.as_u64().zip(frozen.as_u64()).is_some_and(|(found, frozen)| found <= frozen)
                }
                _ => agrees(found, frozen),
            };
            frozen.iter().all(|(key, frozen)| found.get(key).is_some_and(|found| suits(key, found, frozen)))
        }
        (Value::Array(found), Value::Array(frozen)) => {
            found.len() == frozen.len() && found.iter().zip(frozen).all(|(found, frozen)| agrees(found, frozen))
        }
        _ => found == frozen,
    }
}

/// Asks what the sample's writer was asked, then puts the cluster to work.
async fn check(sample: &Path, data_dir: &Path, restored: bool) {
    let mut daemon =
        Daemon::start_with(&["--data-dir", data_dir.to_str().unwrap(), "--down-after", "1h", "--out-after", "2h"]);
    for line in fs::read_to_string(sample.join("answers.jsonl")).unwrap().lines() {
        let entry: Value = serde_json::from_str(line).unwrap();
        let command = entry["command"].as_str().unwrap();
        let found = json_of(&daemon.cli(&command.split(' ').chain(["--json"]).collect::<Vec<_>>()));
        assert!(agrees(&found, &entry["answer"]), "{command} gives {found}, and gave {}", entry["answer"]);
    }
    if restored {
        assert!(daemon.cli(&["adopt", "--json"]).status.success());
    }
    assert!(!daemon.finish_moves().await.is_empty());
    for pool in daemon.status().await.pools {
        assert_eq!(daemon.fill(&pool.spec.unwrap().name, 1000..1010).await.len(), 10);
    }
    daemon.stop();
    json_of(&copyset().args(["verify", "--json"]).arg(data_dir).output().unwrap());
}

#[tokio::test]
async fn the_store_of_every_format_is_still_served() {
    for sample in samples() {
        let home = TempDir::new().unwrap();
        assert!(Command::new("cp").arg("-R").arg(sample.join("store")).arg(home.path()).status().unwrap().success());
        check(&sample, &home.path().join("store"), false).await;
    }
}

#[tokio::test]
async fn the_backup_of_every_format_is_still_restored() {
    for sample in samples() {
        let dir = TempDir::new().unwrap();
        json_of(
            &copyset()
                .args(["restore", "--json"])
                .arg(sample.join("backup"))
                .arg("--data-dir")
                .arg(dir.path())
                .output()
                .unwrap(),
        );
        check(&sample, dir.path(), true).await;
    }
}
