//! The commands that people run.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Command, Output, Stdio},
};

use copyset::proto::{NodeHealth, NodeState};
use serde_json::{Value, json};

use crate::{
    client::deaf_socket,
    support::{Daemon, copyset, eventually, heartbeat, json_of, zones},
};

fn command(daemon: &Daemon, line: &str) -> Command {
    let mut command = copyset();
    command.args(line.split_whitespace()).env("COPYSET_SERVER", &daemon.grpc);
    command
}

fn stdout(output: &Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout.clone()).unwrap()
}

fn text(daemon: &Daemon, line: &str) -> String {
    stdout(&command(daemon, line).output().unwrap())
}

fn json(daemon: &Daemon, line: &str) -> Value {
    json_of(&command(daemon, line).arg("--json").output().unwrap())
}

#[track_caller]
pub fn assert_fails(output: &Output, code: i32, words: &str) {
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{complaint}");
    assert!(complaint.contains(words), "{complaint}");
}

#[track_caller]
fn fails(daemon: &Daemon, line: &str, code: i32, words: &str) {
    assert_fails(&command(daemon, line).output().unwrap(), code, words);
}

async fn cluster(sizes: &[usize], objects: usize) -> Daemon {
    let daemon = Daemon::start();
    daemon.add(&zones(sizes)).await;
    daemon.hurry().await;
    daemon.fill("default", 0..objects).await;
    daemon.settle().await;
    daemon
}

#[test]
fn a_first_session() {
    let daemon = Daemon::start();
    fails(&daemon, "assign x", 3, "add a node");
    for zone in ["a", "b", "c"] {
        text(&daemon, &format!("node add {zone}1 --zone {zone} --address {zone}.test:1"));
    }
    assert_eq!(
        text(&daemon, "assign x --preferred-node a1"),
        "OBJECT  NODES     INCOMING  ADDRESSES\n\
         x       a1,b1,c1  -         a.test:1,b.test:1,c.test:1\n"
    );
    assert_eq!(
        text(&daemon, "node list --label zone=b"),
        "NODE  STATE   HEALTH       WEIGHT  REPLICAS  INCOMING  USED  ADDRESS   LABELS  NOTES\n\
         b1    active  unmonitored       1         1         0     -  b.test:1  zone=b  -\n"
    );
    assert_eq!(json(&daemon, "locate x")["placements"], json(&daemon, "locate --node c1")["placements"]);
    assert!(text(&daemon, "status --check").contains("Nodes    3 active\n"));
    assert_eq!(json(&daemon, "pool copysets")["copysets"][0]["objects"], 1);
    assert!(text(&daemon, "pool groups").contains("a1"));
    assert_eq!(json(&daemon, "audit --limit 2")["entries"].as_array().unwrap().len(), 2);
    assert_eq!(text(&daemon, "release x y"), "Released 1 object; 1 did not exist.\nTo delete: 3 replicas\n");
    fails(&daemon, "locate x", 4, "has no object");
}

#[tokio::test]
async fn every_preview_changes_nothing_and_prints_the_next_command() {
    let daemon = cluster(&[2, 2, 2], 20).await;
    text(&daemon, "pool create spare");
    let file = daemon.path("placement.csv");
    fs::write(&file, "old,a1,b1,c1\n").unwrap();
    let revision = daemon.status().await.revision;
    for line in [
        "assign new",
        "release o1",
        "node add a3 --zone a",
        "node add a3 --zone a --replace a1",
        "node drain a1 --wait",
        "node undrain a1",
        "node remove a1 --force",
        "node maintenance a1 --for 1h",
        "node maintenance a1 --end",
        "node out --held",
        "pool create other --strategy partition",
        "pool update default --replicas 2",
        "pool replan default",
        "pool delete spare",
        &format!("pool import default --from {}", file.display()),
        "moves pause",
        "moves resume",
        "moves throttle --per-second 5",
    ] {
        let preview = format!("{line} --dry-run");
        assert!(text(&daemon, &preview).contains(&format!("To go ahead:\n  copyset {line}")), "{line}");
        assert!(json(&daemon, &preview).is_object(), "{line}");
        assert_eq!(daemon.status().await.revision, revision, "{line}");
    }
}

#[tokio::test]
async fn the_printed_command_runs_until_the_layout_changes() {
    let daemon = cluster(&[2, 2, 2], 20).await;
    let next = |line| text(&daemon, line).lines().last().unwrap().replace("copyset ", "");
    let (first, second) = (next("node drain a1 --dry-run"), next("node drain b1 --dry-run"));
    text(&daemon, &first);
    fails(&daemon, &second, 3, "layout version");
}

#[tokio::test]
async fn a_drain_is_waited_for_timed_out_and_cancelled() {
    let daemon = cluster(&[2, 2, 1], 20).await;
    fails(&daemon, "node drain c1", 3, "needs 3");
    fails(&daemon, "node remove a1", 3, "--force");
    fails(&daemon, "node drain a1 --wait --timeout 300ms", 7, "the drain goes on");
    assert!(text(&daemon, "moves list").contains("drain"));
    let wait = |line| command(&daemon, line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();

    let waiting = wait("node drain a1 --wait");
    daemon.settle().await;
    assert!(stdout(&waiting.wait_with_output().unwrap()).ends_with("copyset node remove a1\n"));
    text(&daemon, "node remove a1");

    let waiting = wait("node drain b1 --wait");
    eventually("it drains", async || (daemon.node("b1").await.state() == NodeState::Draining).then_some(())).await;
    text(&daemon, "node undrain b1");
    assert_fails(&waiting.wait_with_output().unwrap(), 3, "cancelled");
}

#[test]
fn updates_change_only_what_is_given() {
    let daemon = Daemon::start();
    text(&daemon, "node add n1 --zone a --label rack=r1,disk=ssd --address n1.test:1");
    text(&daemon, "node add n1 --weight 2 --label disk=");
    assert_eq!(
        json(&daemon, "node list n1")["nodes"][0]["spec"],
        json!({"id": "n1", "address": "n1.test:1", "labels": {"rack": "r1", "zone": "a"}, "weight": 2.0, "availability_nines": 0.0})
    );

    let mut spec = json(
        &daemon,
        "pool create p --scatter-width 6 --failure-domain rack --quorum 3 --affinity spread --tuning min-max",
    )["pool"]["spec"]
        .take();
    spec["replicas"] = 4.into();
    assert_eq!(json(&daemon, "pool update p --replicas 4")["pool"]["spec"], spec);
    assert!(text(&daemon, "pool update default --replicas 5").contains("quorum            2 -> 3\n"));
    assert!(text(&daemon, "pool create same").starts_with("Created"));
    assert!(text(&daemon, "pool create same").starts_with("Pool same already exists"));
    assert!(text(&daemon, "pool replan same").starts_with("There is nothing to do"));
    fails(&daemon, "pool update p --objects 10", 2, "--strategy combo");
    fails(&daemon, "pool update p --strategy combo", 2, "--objects and --failures");
    fails(&daemon, "pool update q --replicas 2", 4, "the pools are default, p");
}

#[tokio::test]
async fn a_combo_preview_shows_lambdas_bound_and_cost_before_and_after() {
    let daemon = cluster(&[3, 3, 3], 0).await;
    text(&daemon, "pool create c --objects 12 --failures 3 --fatal 2 --no-failure-domain");
    daemon.fill("c", 0..12).await;
    let line = "pool update c --objects 240 --dry-run";
    let (shown, answer) = (text(&daemon, line), json(&daemon, line));
    let bound = |pool: &str| answer[pool]["combo_plan"]["planned_bound"].as_u64().unwrap();
    assert!(
        shown.contains(&format!("worst-case bound  {} objects -> {} objects", bound("previous"), bound("pool"))),
        "{shown}"
    );
    assert!(shown.lines().any(|line| line.contains("lambdas") && line.contains(") -> Simple(")), "{shown}");
    assert!(shown.contains("forces no copy"), "{shown}");

    let line = "pool update c --replicas 4 --dry-run";
    let copies = json(&daemon, line)["impact"]["replicas_to_move"].as_u64().unwrap();
    assert!(copies >= 12 && text(&daemon, line).contains(&format!("To copy:   {copies} replicas")));
}

#[tokio::test]
async fn maintenance_answers_with_its_exit_code() {
    let daemon = cluster(&[1, 1, 1], 3).await;
    text(&daemon, "node ok-to-stop a1");
    fails(&daemon, "node ok-to-stop a1 b1", 3, "3 objects below quorum");
    text(&daemon, "node maintenance a1 --for 5m");
    fails(&daemon, "node maintenance b1", 3, "a1");
    let answer = command(&daemon, "node ok-to-stop b1 --json").output().unwrap();
    assert_fails(&answer, 3, r#""exit_code":3"#);
    assert_eq!(serde_json::from_slice::<Value>(&answer.stdout).unwrap()["waiting_for_nodes"], json!(["a1"]));
    text(&daemon, "node maintenance a1 --end");
    text(&daemon, "node ok-to-stop b1");
}

#[tokio::test]
async fn held_nodes_are_taken_out_and_lost_objects_named() {
    let daemon = Daemon::start_with(&["--down-after", "200ms"]);
    daemon.add(&zones(&[1, 1, 1])).await;
    daemon.fill("default", 0..1).await;
    for id in zones(&[1, 1, 1]) {
        daemon.call(heartbeat(&id)).await;
    }
    eventually("all are down", async || (daemon.node("c1").await.health() == NodeHealth::Down).then_some(())).await;
    assert_eq!(json(&daemon, "node out --held")["nodes"], 3);
    assert!(text(&daemon, "pool lost").contains("o0"));
    assert!(text(&daemon, "status").contains("CRITICAL"));
    fails(&daemon, "status --check", 3, "problem");
}

#[tokio::test]
async fn large_files_go_in_batches() {
    let daemon = cluster(&[1, 1, 1], 0).await;
    let file = daemon.path("file");
    let from = format!("--from {}", file.display());
    let write =
        |rest: &str| fs::write(&file, (0..4500).map(|n| format!("o{n}{rest}\r\n")).collect::<String>()).unwrap();
    write("");
    assert_eq!(json(&daemon, &format!("assign {from}"))["placements"].as_array().unwrap().len(), 4500);
    assert_eq!(json(&daemon, &format!("release {from}"))["released"], 4500);
    write(",a1,b1,x9");
    fails(&daemon, &format!("pool import default {from}"), 4, "unknown nodes: x9");
    write(",a1,b1,c1");
    assert_eq!(json(&daemon, &format!("pool import default {from}"))["imported"], 4500);

    let mut listing = command(&daemon, "locate --all").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(listing.stdout.take());
    assert_eq!(
        listing.wait_with_output().map(|output| (output.status.code(), output.stderr)).unwrap(),
        (Some(0), vec![])
    );
}

#[tokio::test]
async fn watch_resumes_after_a_restart_and_ends_with_its_reader() {
    let mut daemon = cluster(&[1, 1, 1], 1).await;
    assert_eq!(json(&daemon, "watch --once")["phase"], "WATCH_PHASE_SNAPSHOT_END");
    let mut watch = command(&daemon, "watch --node a1").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("snapshot  default/o0  on "));
    daemon.restart();
    daemon.fill("default", 1..2).await;
    assert!(lines.any(|line| line.contains("default/o1")));
    drop(lines);
    daemon.fill("default", 2..3).await;
    assert!(watch.wait().unwrap().success());
}

#[tokio::test]
async fn users_text_cannot_drive_the_terminal() {
    let daemon = cluster(&[1, 1, 1], 0).await;
    let name = "a\u{202e}b\u{1b}[2J\nc";
    let assigned = daemon.cli(&["assign", name]);
    let outputs = ["locate --all", "locate --all --json", "watch --once"].map(|line| text(&daemon, line));
    for shown in outputs.into_iter().chain([stdout(&assigned)]) {
        assert!(shown.contains("202e") && !shown.contains(['\u{202e}', '\u{1b}']) && !shown.contains("\nc"), "{shown}");
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let (daemon, (_socket, deaf)) = (Daemon::start(), deaf_socket());
    let file = daemon.path("copyset.toml");
    let status = |in_file: &str, variable: &str, flags: &[&str]| {
        fs::write(&file, format!("\u{feff}server = [{in_file:?}]\r\nretry_for = '0s'\r\njson = true\r\n")).unwrap();
        copyset()
            .arg("status")
            .args(flags)
            .env("COPYSET_CONFIG", &file)
            .env("COPYSET_SERVER", variable)
            .output()
            .unwrap()
    };
    json_of(&status(&daemon.grpc, "", &[]));
    json_of(&status(&deaf, &daemon.grpc, &[]));
    json_of(&status(&deaf, &deaf, &["--server", &daemon.grpc]));
    json_of(&status(&deaf, &format!("{deaf},{}", daemon.grpc), &[]));
    assert_fails(&status(&daemon.grpc, &deaf, &[]), 5, &deaf);
}

#[tokio::test]
async fn the_daemon_reads_its_table() {
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("copyset.toml");
    fs::write(&file, "[serve]\ndown-after = '8s'\nlisten = 'beaten by the flag'\n").unwrap();
    let daemon = Daemon::start_with(&["--config", file.to_str().unwrap()]);
    daemon.add(&["a1"]).await;
    assert_eq!(daemon.call(heartbeat("a1")).await.interval_ms, 2000);
}

#[test]
fn a_wrong_setting_is_named_with_its_line_and_no_secret_is_shown() {
    let daemon = Daemon::start();
    let file = daemon.path("copyset.toml");
    for (content, words) in [
        ("\nservr = 'x'", "line 2: unknown setting `servr`"),
        ("data-dir = 'x'", "belongs under [serve]"),
        ("[serve]\ntoken = 'hush'", "line 2: `token` belongs at the top"),
        ("[serve]\ndown = 1", "[serve] takes"),
        ("token = 'hush", "line 1: not valid TOML"),
        ("token = hush", "line 1: not valid TOML"),
        ("retry-for = '1s'\nretry_for = '2s'", "set twice"),
        ("json = 'maybe'", "true or false"),
        ("token = 'hush'\nretry-for = 'soon'", "copyset.toml: line 2"),
    ] {
        fs::write(&file, content).unwrap();
        let output = command(&daemon, "status --config").arg(&file).output().unwrap();
        assert_fails(&output, 2, words);
        assert!(!String::from_utf8_lossy(&output.stderr).contains("hush"));
    }
    let help = stdout(&copyset().args(["status", "--help"]).env("COPYSET_TOKEN", "hush").output().unwrap());
    assert!(help.contains("COPYSET_TOKEN") && !help.contains("hush"));
}

#[test]
fn errors_in_json_carry_the_daemons_reason() {
    let daemon = Daemon::start();
    let output = command(&daemon, "node list nobody --json").output();
    let error: Value = serde_json::from_slice(&output.unwrap().stderr).unwrap();
    assert_eq!((&error["error"]["reason"], &error["error"]["exit_code"]), (&json!("UNKNOWN_NODE"), &json!(4)));
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(stdout(&copyset().args(["completions", shell]).output().unwrap()).contains("ok-to-stop"));
    }
}
