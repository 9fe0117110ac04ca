//! Pausing, throttling and watching moves from the command line.

use std::{collections::BTreeMap, fs, path::Path, time::Duration};

use copyset::proto::*;
use jiff::{SignedDuration, Timestamp, tz::TimeZone};
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    agent::{Agent, agent},
    cli::assert_fails,
    support::{Daemon, drain, etcd::free_port, eventually, node, printed, report, strings, zones},
};

async fn cluster(sizes: &[usize], objects: usize) -> Daemon {
    let daemon = Daemon::start();
    daemon.add(&zones(sizes)).await;
    daemon.fill("", 0..objects).await;
    daemon
}

/// A window that opens and closes so many hours from now.
fn window(opens: i64, closes: i64, zone: &str) -> String {
    let time_zone = TimeZone::get(zone).unwrap();
    let clock = |hours| (Timestamp::now() + SignedDuration::from_hours(hours)).to_zoned(time_zone.clone());
    format!("{}-{} {zone}", clock(opens).strftime("%H:%M"), clock(closes).strftime("%H:%M"))
}

fn set_window(daemon: &Daemon, window: &str) -> String {
    let output = daemon.cli(&["moves", "throttle", "--window", window]);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Returns the entry of `status --json`.
async fn until_waiting(daemon: &Daemon, reason: &str, code: &str) -> Value {
    let find = async || {
        let status = daemon.run("status");
        let is_it = |entry: &&Value| entry["reason"] == reason && entry["code"] == code;
        status["waiting"].as_array().unwrap().iter().find(is_it).cloned()
    };
    eventually(&format!("{reason} waits with {code}"), find).await
}

async fn until_moving(daemon: &Daemon) -> Vec<Placement> {
    eventually("something moves", async || Some(daemon.moves().await).filter(|moves| !moves.is_empty())).await
}

#[track_caller]
fn assert_prints(daemon: &Daemon, command: &str, words: &str) {
    let shown = printed(daemon, command);
    assert!(shown.contains(words), "`{command}` does not say {words:?}:\n{shown}");
}

#[tokio::test]
async fn a_drain_waits_for_the_window_across_a_restart() {
    let mut daemon = cluster(&[2, 2, 2], 60).await;
    let closed = window(3, 5, "Asia/Tokyo");
    assert!(set_window(&daemon, &closed).contains(&format!("only in the window {closed}.")));
    daemon.run("node drain a1");
    daemon.restart();

    until_waiting(&daemon, "MOVE_REASON_DRAIN", "WINDOW").await;
    assert_eq!(daemon.run("status")["move_settings"]["window"], closed);
    for command in ["status", "moves list"] {
        assert_prints(&daemon, command, &format!("a drain in pool default waits for the window {closed} to open"));
    }
    assert_eq!(daemon.moves().await, []);

    set_window(&daemon, &window(-2, 2, "Asia/Tokyo"));
    until_moving(&daemon).await;
    set_window(&daemon, &closed);
    assert!(!set_window(&daemon, "any").contains("window"));
    daemon.settle().await;
    assert_eq!(daemon.node("a1").await.state(), NodeState::Drained);
}

#[tokio::test]
async fn a_wrong_limit_and_a_preview_change_nothing() {
    let daemon = Daemon::start();
    assert_prints(&daemon, "moves throttle --window 22:00-06:00", "22:00-06:00 UTC");
    let before = daemon.status().await.move_settings;
    for (flag, value, advice) in [
        ("--window", "10pm-6am", "write it as 22:00-06:00"),
        ("--window", "22:00-06:00 Mars/\u{1b}[2J", "unknown time zone"),
        ("--per-source", "10001", "at most 10000"),
    ] {
        let output = daemon.cli(&["moves", "throttle", flag, value]);
        assert_fails(&output, 2, advice);
        assert!(!output.stderr.contains(&0x1b));
    }
    assert_prints(&daemon, "moves throttle --per-source 7 --window any --dry-run", "7 from a source");
    assert_eq!(daemon.status().await.move_settings, before);
}

/// The most copies under way that have one node as their first source.
async fn busiest_source(daemon: &Daemon) -> usize {
    let mut reads = BTreeMap::<String, usize>::new();
    for placement in daemon.moves().await {
        for target in placement.target_sources {
            *reads.entry(target.sources[0].clone()).or_default() += 1;
        }
    }
    reads.into_values().max().unwrap_or(0)
}

#[tokio::test]
async fn no_source_is_read_by_more_copies_than_allowed_across_a_restart() {
    let mut daemon = cluster(&[1, 1, 1], 120).await;
    assert_prints(&daemon, "moves throttle --per-source 2", "at most 4 to a node and 2 from a source");
    daemon.restart();
    assert_eq!(daemon.run("status")["move_settings"]["per_source"], 2);

    let newcomers: Vec<_> = zones(&[5, 5, 5]).into_iter().filter(|id| !id.ends_with('1')).collect();
    daemon.add(&newcomers).await;
    until_waiting(&daemon, "MOVE_REASON_REBALANCE", "SOURCE_BUSY").await;
    assert_eq!(busiest_source(&daemon).await, 2);
    assert_prints(&daemon, "moves list", "rebalancing in pool default waits for a turn to read from node");

    assert_prints(&daemon, "moves throttle --per-source 0", "4 from a source");
    eventually("each source serves more", async || (busiest_source(&daemon).await == 4).then_some(())).await;
}

#[tokio::test]
async fn a_cancel_withdraws_planned_copies_and_outlasts_a_restart() {
    let mut daemon = cluster(&[2, 2, 2], 60).await;
    daemon.run("node drain a1");
    until_waiting(&daemon, "MOVE_REASON_DRAIN", "TARGET_BUSY").await;
    daemon.run("moves pause");
    let under_way = until_moving(&daemon).await;
    let copies: usize = under_way.iter().map(|placement| placement.incoming.len()).sum();

    assert_prints(&daemon, "moves pause --cancel --dry-run", &format!("Would withdraw {copies} planned copies."));
    assert_eq!(daemon.moves().await, under_way);
    assert_prints(&daemon, "moves pause --cancel", &format!("Withdrew {copies} planned copies."));
    assert_eq!(daemon.moves().await, []);

    daemon.restart();
    let waiting = until_waiting(&daemon, "MOVE_REASON_DRAIN", "PAUSED").await;
    assert_eq!(daemon.moves().await, []);
    assert_prints(&daemon, "status", "0 under way; paused and cancelled");
    assert_prints(&daemon, "moves list", "waits for moves to be resumed\n         Run `copyset moves resume`.");
    assert!(daemon.run("moves list")["waiting"].as_array().unwrap().contains(&waiting));
    assert_eq!(daemon.run("moves pause --cancel")["cancelled_copies"], 0);

    assert_prints(&daemon, "moves resume", "Moves are now running");
    daemon.settle().await;
    assert_eq!(daemon.node("a1").await.state(), NodeState::Drained);
}

#[tokio::test]
async fn a_move_that_has_begun_says_what_its_next_copy_waits_for() {
    let daemon = cluster(&[2, 2, 2], 4).await;
    daemon.call(drain(&[&daemon.placements("").await[0].nodes[0]])).await;
    let moving = until_moving(&daemon).await.remove(0);
    daemon.run("moves pause");
    daemon.call(report(&moving.incoming[0], &moving, "the disk hiccuped")).await;

    let listing = daemon.run("moves list");
    let failed = listing["moves"].as_array().unwrap().iter().find(|entry| entry["failures"] == 1).unwrap();
    assert_ne!(failed["waits_for"], "", "{listing}");
    let shown = printed(&daemon, "moves list");
    let row = shown.lines().find(|line| line.contains("the disk hiccuped")).unwrap();
    assert!(shown.contains("WAITS-FOR") && !row.ends_with('-'), "{shown}");
}

#[tokio::test]
async fn a_mirrored_pool_stays_so_and_its_waiting_work_is_not_called_well() {
    let daemon = cluster(&[2, 2, 2], 0).await;
    daemon.run("pool create m --mirror-only");
    let objects =
        vec![ImportedObject { object: "x".into(), nodes: strings(&["a1", "a2", "b1"]), ..Default::default() }];
    daemon.call(ImportPlacementsRequest { pool: "m".into(), objects, ..Default::default() }).await;
    daemon.run("pool update m --tolerance 9%");
    assert_prints(&daemon, "pool list", "mirror-only");
    assert_prints(&daemon, "pool show m", "mode              mirror-only");

    let status = eventually("the status names the mirror", async || {
        Some(printed(&daemon, "status")).filter(|status| status.contains("is only mirrored"))
    });
    let status = status.await;
    assert!(status.contains("--apply") && !status.contains("All is well"), "{status}");
    assert_eq!(daemon.moves().await, []);

    assert_prints(&daemon, "pool update m --no-mirror-only", "mirror-only -> managed");
    assert!(daemon.settle().await > 0);
    assert!(!printed(&daemon, "pool list").contains("MODE"));
    assert_prints(&daemon, "status", "All is well.");
}

#[tokio::test]
async fn added_replicas_are_named_as_that() {
    let daemon = cluster(&[1, 1, 1, 1], 40).await;
    daemon.run("pool update default --replicas 4");
    until_moving(&daemon).await;
    assert_prints(&daemon, "moves list", " add-replica ");
    daemon.run("moves pause");
    until_waiting(&daemon, "MOVE_REASON_ADD_REPLICA", "PAUSED").await;
    assert_prints(&daemon, "status", "adding replicas in pool default waits for moves to be resumed");
}

#[tokio::test]
async fn an_import_gets_a_forecast_only_as_a_preview() {
    let daemon = cluster(&[2, 2, 2], 0).await;
    fs::write(daemon.path("placement.csv"), "x,a1,a2,b1\n").unwrap();
    let import = format!("pool import default --from {}", daemon.path("placement.csv").display());
    assert_eq!(daemon.run(&format!("{import} --dry-run"))["impact"]["forecast"], true);

    let shown = printed(&daemon, &import);
    assert!(shown.contains("Imported 1 object") && shown.contains("--dry-run gives it"), "{shown}");
    assert!(!shown.contains("forces no copy") && !shown.contains(" 0 replicas"), "{shown}");
    assert_eq!(daemon.run("node drain a1")["impact"]["forecast"], true);
}

/// The files below a directory, with their contents.
fn files_in(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(directory).into_iter().flatten() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_in(&path));
        } else {
            files.insert(path.display().to_string(), fs::read(&path).unwrap());
        }
    }
    files
}

/// Returns the whole answer, or nothing if the agent does not listen yet.
async fn ask_agent(address: &str, method: &str, object: &str) -> Option<String> {
    let mut stream = TcpStream::connect(address).await.ok()?;
    let request = format!("{method} /objects/default/{object} HTTP/1.0\r\ncontent-length: 4\r\n\r\ndata");
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    Some(response)
}

#[tokio::test]
async fn a_second_agent_under_one_id_is_turned_away_and_harms_nothing() {
    // The agents report this machine's disk, which may well be nearly full.
    let daemon = Daemon::start_with(&["--down-after", "4s", "--full-percent", "100"]);
    let ids = zones(&[1, 1, 1]);
    let addresses = [(); 4].map(|()| format!("127.0.0.1:{}", free_port()));
    let nodes = ids.iter().zip(&addresses).map(|(id, address)| NodeSpec { address: address.clone(), ..node(id) });
    daemon.call(AddNodesRequest { nodes: nodes.collect(), ..Default::default() }).await;
    let start = |id, dir, address| Agent::start(agent(&format!("--dir {dir} --listen {address}")), &daemon, id);
    let mut agents = Vec::new();
    for (id, address) in ids.iter().zip(&addresses) {
        agents.push(start(id.as_str(), id.as_str(), address));
        daemon.until_health(id, NodeHealth::Up).await;
    }
    let put = async |object: &str| {
        let is_stored =
            async || ask_agent(&addresses[1], "PUT", object).await.filter(|text| text.contains("stored on"));
        eventually("the object is stored", is_stored).await;
    };
    for number in 0..10 {
        put(&format!("o{number}")).await;
    }
    let replicas = |dir: &str| files_in(&daemon.path(dir).join("replicas"));
    let stored = ["a1", "b1", "c1"].map(replicas);
    assert_eq!(stored[0].len(), 10);

    // The second agent's log takes the same name.
    fs::rename(daemon.path("a1.log"), daemon.path("first.log")).unwrap();
    let _second = start("a1", "second", &addresses[3]);
    let second_log = || fs::read_to_string(daemon.path("a1.log")).unwrap();
    let says_why = |line: &str| line.contains("not following") && line.contains("another machine runs as node");
    eventually("the second says why it waits", async || second_log().lines().any(says_why).then_some(())).await;
    eventually("the cluster is at rest", async || {
        let before = daemon.status().await;
        tokio::time::sleep(Duration::from_secs(2)).await;
        (before.settled && daemon.status().await.revision == before.revision).then_some(())
    })
    .await;

    // Longer than --down-after, in which the second calls about ten times.
    let revision = daemon.status().await.revision;
    let on_second = replicas("second");
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(daemon.status().await.revision, revision);
    assert_prints(&daemon, "status", "two machines run as node");
    assert!(daemon.problem("DUPLICATE_NODE").await.is_some());
    assert_eq!(second_log().lines().filter(|line| says_why(line)).count(), 1, "{}", second_log());
    assert_eq!(["a1", "b1", "c1"].map(replicas), stored);
    assert!(ask_agent(&addresses[3], "PUT", "refused").await.unwrap().contains("another machine runs as node"));

    ask_agent(&addresses[1], "DELETE", "o0").await.unwrap();
    eventually("the first follows the delete", async || (replicas("a1").len() == 9).then_some(())).await;
    assert_eq!(replicas("second"), on_second);

    // It has kept trying, so it gets the id once the first has stopped.
    agents.remove(0);
    eventually("the second is filled", async || (replicas("second").len() == 9).then_some(())).await;
}
