//! `copyset min-cost`, through the binary.

use std::fs;
use std::process::Output;

use copyset::proto::ListOutagesRequest;
use serde_json::{Value, json};

use crate::support::{Daemon, copyset, eventually, heartbeat, json_of};

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/min-cost");
const FILES: &str = "--faultload faultload.csv --workload workload.csv --gap 0";

fn run(flags: &str) -> Output {
    copyset().current_dir(SAMPLES).arg("min-cost").args(flags.split_whitespace()).output().unwrap()
}

fn answer(flags: &str) -> Value {
    json_of(&run(&format!("{flags} --json")))
}

fn figure(answer: &Value, name: &str) -> f64 {
    answer[name].as_f64().unwrap()
}

#[test]
fn the_samples_have_the_cost_worked_out_by_hand() {
    // One replica for the hour is 65. The first partition takes a second one for 2 minutes (7), and the two that
    // overlap take one for 1 minute (6) and another for 3 (8).
    let answer = answer(&format!("{FILES} --availability 100%"));
    assert_eq!([figure(&answer, "lower_bound"), figure(&answer, "achievable_cost")], [86.0; 2], "{answer}");
    assert_eq!((&answer["rejected"], &answer["ending"]), (&json!(0), &json!("within_gap")));
    let cost = |kept: &Value| 5.0 + (figure(kept, "end_ms") - figure(kept, "start_ms")) / 60_000.0;
    assert_eq!(answer["schedule"].as_array().unwrap().iter().map(cost).sum::<f64>(), 86.0);
}

#[test]
fn stricter_levels_reach_less() {
    let rejected = |level: &str| answer(&format!("{FILES} --budget 1000 {level}"))["rejected"].as_u64().unwrap();
    assert_eq!(rejected("--consistency none"), 0);
    // The writes of the three sides that are cut off, and then their reads too.
    assert_eq!([rejected("--consistency 1SR"), rejected("--order-error 0")], [9; 2]);
    assert_eq!(rejected("--order-error 3"), 1);
    let linearizable = rejected("--consistency linearizable");
    assert_eq!([rejected("--numerical-error 0"), rejected("--staleness 0s")], [linearizable; 2]);
    assert!((1..linearizable).contains(&rejected("--numerical-error 10")));
    assert!((1..linearizable).contains(&rejected("--staleness 2m")));
}

#[test]
fn an_unreachable_target_is_refused_with_one_that_works() {
    let refusal = run(&format!("{FILES} --consistency lin --availability 100% --json"));
    assert_eq!(refusal.status.code(), Some(3));
    let instead: Value = serde_json::from_slice(&refusal.stdout).unwrap();
    let error: Value = serde_json::from_slice(&refusal.stderr).unwrap();
    let (_, advice) = error["error"]["message"].as_str().unwrap().split_once("Try ").unwrap();
    let answer = answer(&format!("{FILES} --consistency lin {advice}"));
    assert_eq!(answer["availability"], instead["best_availability"]);
    assert_eq!(answer["availability"], answer["availability_upper_bound"]);

    let refusal = run(&format!("{FILES} --budget 64"));
    assert_eq!(refusal.status.code(), Some(3));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("one replica throughout costs 65"));
}

#[test]
fn a_generated_day_has_close_bounds_and_a_time_limit_only_widens_them() {
    let full = answer("--availability 99.7% --consistency serializable --time-limit 1h");
    assert_eq!((&full["locations"], &full["duration_ms"]), (&json!(100), &json!(86_400_000)));
    assert!(figure(&full, "ratio") <= 1.03 && figure(&full, "availability") >= 0.997, "{full}");
    let budget = figure(&full, "achievable_cost");
    let hurried = answer(&format!("--budget {budget} --consistency serializable --time-limit 1ms"));
    assert_eq!(hurried["ending"], "time_limit");
    assert!(figure(&hurried, "achievable_cost") <= budget);
    assert!(figure(&hurried, "availability_upper_bound") >= figure(&full, "availability"));
}

#[test]
fn a_log_runs_against_a_generated_network() {
    let answer = answer("--workload access.log --locations 20 --availability 100%");
    assert_eq!((&answer["accesses"], &answer["duration_ms"]), (&json!(10), &json!(3_301_000)));
}

#[test]
fn names_stay_text_in_the_schedule_and_the_plot_has_both_bounds() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("faults.csv"), "event,start,end,machines\nlocations,0,90,=cmd()\u{1b}[2J\n").unwrap();
    let flags = "min-cost --faultload faults.csv --availability 1 --schedule out.csv --plot out.svg";
    let output = copyset().current_dir(&dir).args(flags.split(' ')).output().unwrap();
    let shown = String::from_utf8(output.stdout).unwrap();
    assert!(shown.contains("Achievable cost  6.50") && !shown.contains('\u{1b}'), "{shown}");
    let read = |name: &str| fs::read_to_string(dir.path().join(name)).unwrap();
    assert_eq!(read("out.csv"), "location,start,end\n'=cmd()\\u{1b}[2J,0:00:00.000,0:01:30.000\n");
    assert!(read("out.svg").contains("Lower bound") && read("out.svg").contains("Achievable"));
}

#[tokio::test]
async fn the_schedule_avoids_a_node_that_the_daemon_saw_fail() {
    let daemon = Daemon::start_with(&["--down-after", "1s"]);
    let flags = ["min-cost", "--outages", "--rate", "500", "--availability", "100%", "--json"];
    assert!(String::from_utf8_lossy(&daemon.cli(&flags).stderr).contains("no record of any node"));
    daemon.add(&["a1", "b1"]).await;
    daemon.call(heartbeat("a1")).await;
    let long_down = async || {
        daemon.call(heartbeat("b1")).await;
        let listed = daemon.call(ListOutagesRequest::default()).await;
        let outage = listed.nodes.iter().find(|node| node.node_id == "a1")?.outages.first()?;
        (listed.now_unix_ms > outage.start_unix_ms + 1500).then_some(())
    };
    eventually("a1 has been down for a while", long_down).await;
    let answer = json_of(&daemon.cli(&[
        "min-cost",
        "--outages",
        "--duration",
        "1s",
        "--rate",
        "500",
        "--budget",
        "6",
        "--json",
    ]));
    assert_eq!((&answer["locations"], &answer["schedule"][0]["location"]), (&json!(2), &json!("b1")), "{answer}");
    assert!(answer["start_unix_ms"].is_u64() && figure(&answer, "availability") > 0.0);
}
