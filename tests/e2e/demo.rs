//! `copyset demo`, and with it the file-backed node.

use std::fs;

use serde_json::Value;

use crate::support::copyset;

#[test]
fn the_demo_verifies_every_checksum_and_leaves_nothing_behind() {
    let home = tempfile::tempdir().unwrap();
    let mut demo = copyset();
    demo.args(["demo", "--json", "--nodes", "12", "--objects", "100"]).env("TMPDIR", home.path());
    // The user's own settings must not reach the demo's daemon.
    let output = demo.env("COPYSET_CONFIG", "/dev/null").env("COPYSET_MAX_OBJECTS", "nonsense").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let events = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let events: Vec<_> = events.map(Result::unwrap).collect();
    let steps: Vec<_> = events.iter().map(|event| event["step"].as_str().unwrap()).collect();
    assert_eq!(steps[..10], ["start", "nodes", "write", "add", "drain", "remove", "kill", "down", "repair", "verify"]);
    assert_eq!(steps[10..14], ["encode", "decode", "rebuild", "verify_shards"]);
    assert_eq!(steps[14..], ["backup", "diverge", "restore", "adopt", "verify_restored"]);
    assert!(events[17]["message"].as_str().unwrap().contains("gave back 32 objects"), "{}", events[17]);
    assert!(events[18]["message"].as_str().unwrap().contains("157 objects: all 567 checksums match"));
    assert!(events[13]["message"].as_str().unwrap().contains("each of 150 shards"));
    assert!(events[9]["message"].as_str().unwrap().contains("all 300 checksums match"));
    assert_eq!(fs::read_dir(home.path()).unwrap().count(), 0);
}
