//! What happened to a cluster can be read afterwards from the daemon's log.

use copyset::proto::*;
use serde_json::Value;

use super::crash_and_take_out;
use crate::{
    fleet::{Fleet, Nodes},
    support::{Daemon, drain, eventually, json_of, report, zones},
};

/// The lines of one event that are written in a burst before the rest are summed up.
const LINES_IN_A_BURST: usize = 20;

/// The whole lines written so far, each of which must be JSON.
fn lines(daemon: &Daemon) -> Vec<Value> {
    let log = daemon.log();
    let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"))).collect()
}

/// Reads a log in order.
struct Reader {
    next_line: usize,
}

impl Reader {
    /// Waits for a later line of this event whose fields contain these words.
    async fn expect(&mut self, daemon: &Daemon, event: &str, fields: &[(&str, &str)]) {
        let matches = |line: &Value| {
            let has = |&(field, words): &(&str, &str)| line[field].as_str().is_some_and(|text| text.contains(words));
            line["event"] == event && line["timestamp"].is_string() && fields.iter().all(has)
        };
        let find = async || lines(daemon)[self.next_line..].iter().position(matches);
        let skipped = eventually(&format!("{event} is logged with {fields:?}"), find).await;
        self.next_line += skipped + 1;
    }
}

#[tokio::test]
async fn an_incident_can_be_read_from_the_log_in_order_and_with_fields() {
    let mut daemon = Daemon::start_with(&["--log-format", "json", "--down-after", "4s"]);
    let mut fleet = Fleet::holding(&daemon, &zones(&[2, 2, 2]), 12).await;
    let mut log = Reader { next_line: 0 };
    log.expect(&daemon, "audit", &[("actor", "anonymous"), ("action", "add"), ("detail", "a1")]).await;
    daemon.run("moves pause");
    log.expect(&daemon, "audit", &[("actor", "anonymous"), ("action", "moves"), ("detail", "paused")]).await;

    crash_and_take_out(&mut fleet, &daemon, "a1").await;
    log.expect(&daemon, "node_down", &[("node", "a1")]).await;
    log.expect(&daemon, "node_out", &[("node", "a1")]).await;
    fleet.start("a1");
    log.expect(&daemon, "node_back", &[("node", "a1")]).await;

    let mut disks = Vec::new();
    for id in ["b1", "c1"] {
        fleet.crash(id).await;
        disks.push((id, fleet.unmount(id)));
        fleet.start(id);
        log.expect(&daemon, "node_disk_replaced", &[("node", id)]).await;
    }
    log.expect(&daemon, "audit", &[("actor", "copyset"), ("action", "mass failure")]).await;
    for (id, disk) in disks {
        fleet.crash(id).await;
        fleet.mount(id, disk);
        fleet.start(id);
        log.expect(&daemon, "node_disk_returned", &[("node", id)]).await;
    }

    fleet.crash("c2").await;
    log.expect(&daemon, "node_down", &[("node", "c2")]).await;
    fleet.start("c2");
    log.expect(&daemon, "node_up", &[("node", "c2")]).await;

    let backup = daemon.path("backup");
    json_of(&daemon.cli(&["backup", "--json", backup.to_str().unwrap()]));
    let former_cluster = daemon.status().await.cluster_id;
    daemon.restore(&backup);
    daemon.run("adopt");
    log.expect(&daemon, "audit", &[("actor", "anonymous"), ("action", "adopt"), ("detail", &former_cluster)]).await;

    let replaced = lines(&daemon).iter().filter(|line| line["event"] == "node_disk_replaced").count();
    assert_eq!(replaced, 2, "reading the store logs nothing a second time");
}

#[tokio::test]
async fn a_burst_of_failed_copies_is_summed_up_and_none_goes_uncounted() {
    const FAILURES: usize = 150;
    let daemon = Daemon::start_with(&["--log-format", "json"]);
    daemon.add(&zones(&[1, 1, 1])).await;
    daemon.fill("default", 0..FAILURES).await;
    daemon.hurry().await;
    daemon.add(&["a2"]).await;
    daemon.call(drain(&["a1"])).await;
    let all_started = async || Some(daemon.moves().await).filter(|moves| moves.len() == FAILURES);
    let started = eventually("every move has started", all_started).await;
    daemon.pause_moves(true).await;
    let reports = started.iter().flat_map(|placement| report("a2", placement, "bad\nsector").reports).collect();
    daemon.call(ReportMovesRequest { node_id: "a2".into(), reports }).await;

    let summed_up = async || {
        let failures = lines(&daemon).into_iter().filter(|line| line["event"] == "copy_failed");
        let (summaries, singles): (Vec<_>, Vec<_>) = failures.partition(|line| line["suppressed"].is_u64());
        Some((summaries.first()?["suppressed"].as_u64()?, singles))
    };
    let (suppressed, singles) = eventually("the burst is summed up", summed_up).await;
    assert_eq!((singles.len(), suppressed as usize), (LINES_IN_A_BURST, FAILURES - LINES_IN_A_BURST));
    for line in singles {
        assert!(line["node"] == "a2" && line["pool"] == "default", "{line}");
        assert!(started.iter().any(|placement| line["object"] == placement.object), "{line}");
        assert!(line["error"].as_str().unwrap().contains("sector"), "{line}");
    }

    // All of those copies read from a1, so a2 is blamed only once it has failed with another source too.
    daemon.pause_moves(false).await;
    let retried = async || daemon.moves().await.into_iter().find(|placement| !placement.incoming.is_empty());
    daemon.call(report("a2", &eventually("a copy is tried again", retried).await, "bad\nsector")).await;
    Reader { next_line: 0 }.expect(&daemon, "node_failing_copies", &[("node", "a2")]).await;
}
