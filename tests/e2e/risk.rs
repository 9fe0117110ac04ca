//! `copyset risk` and `GetRisk`.

use std::fs;
use std::process::Output;

use copyset::proto::*;
use itertools::Itertools;
use serde_json::{Value, json};
use tempfile::TempDir;
use tonic::Code;

use crate::support::*;

/// A folder of input files, in which the binary runs without a daemon.
pub struct Desk(TempDir);

impl Desk {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        for (name, content) in files {
            fs::write(folder.path().join(name), content).unwrap();
        }
        Self(folder)
    }

    fn run(&self, line: &str) -> Output {
        copyset().current_dir(self.0.path()).args(line.split(' ')).output().unwrap()
    }

    pub fn text(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn json(&self, line: &str) -> Value {
        json_of(&self.run(&format!("{line} --json")))
    }

    pub fn assert_refused(&self, line: &str, code: i32, words: &str) {
        let output = self.run(line);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && complaint.contains(words),
            "{line}: {:?} {complaint}",
            output.status
        );
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

pub fn assert_close(got: &Value, wanted: f64) {
    assert!((got.as_f64().unwrap() - wanted).abs() <= 1e-9 * wanted, "{got} is not {wanted}");
}

const PLACEMENT: &str = "object,nodes\nlogs,a1,b1,c1\nmail,a1,b1,c1\nphotos,a2,b2,c1\nvideo,a1,a2,b2\n";
const INVENTORY: &str = "id,rack,availability_nines\na1,a,2\na2,a,2\nb1,b,1\nb2,b,3\nc1,c,2\nc2,c,2\n";

#[test]
fn a_file_is_judged_in_plain_words() {
    let desk = Desk::with(&[("p.csv", PLACEMENT), ("nodes.csv", INVENTORY)]);
    let flags = "--inventory nodes.csv --failure-domain rack --domain-failures 2 --if-down c1,b1,a1";
    let expected = "\
p.csv: 4 objects in 3 copysets on 6 nodes.
An object is disabled when it loses 3 replicas.

FAILURE OF 3 OF 6 NODES          HERE  RANDOM PLACEMENT
At random: chance of any loss  15.00%            18.55%
At worst: objects disabled          2                 1
The chance is exact.
The worst nodes to lose: a1, b1, c1. No choice is worse.

FAILURE OF 2 OF 3 DOMAINS        HERE
At random: chance of any loss  33.33%
At worst: objects disabled          1
The worst domains to lose: a, b. No choice is worse.

With c1, b1, a1 down:
  Objects that lose a replica: 4
  Objects disabled: 2
  They are: logs, mail

Least available object: 5.00 nines.
Effective system availability: 5.30 nines.
";
    assert_eq!(desk.text(&format!("risk --placement p.csv {flags}")), expected);
}

#[test]
fn every_format_gives_the_same_figures() {
    let sets = [[0, 1, 2], [2, 1, 0], [1, 2, 3], [4, 5, 6]];
    let lines = |line: fn(usize, [u8; 3]) -> String| {
        sets.into_iter().enumerate().map(|(x, set)| line(x, set)).collect::<Vec<_>>()
    };
    let csv = lines(|x, [a, b, c]| format!("o{x};{a};{b};{c}\r\n")).concat();
    let crush = lines(|x, [a, b, c]| format!("CRUSH rule 0 x {x} [{a},{b},{c}]\n")).concat();
    let kafka = lines(|x, set| json!({"topic": "t", "partition": x, "replicas": set}).to_string()).join(",");
    let desk = Desk::with(&[("csv", &csv), ("crush", &crush), ("kafka", &format!(r#"{{"partitions":[{kafka}]}}"#))]);
    for (file, node) in [("csv", "1"), ("crush", "osd.1"), ("kafka", "1")] {
        let risk = desk.json(&format!("risk --placement {file} --fatal 2 --failures 2"));
        assert_close(&risk["loss_probability"], 8.0 / 21.0);
        assert_eq!(risk["loss_probability_method"], "PROBABILITY_METHOD_EXACT");
        assert_eq!([&risk["copysets_in_use"], &risk["worst_case_found"], &risk["worst_case_bound"]], [3, 3, 3]);
        assert_eq!(risk["worst_case_nodes"][0], node);
    }
}

#[test]
fn a_replica_that_crush_could_not_place_counts_as_failed() {
    let desk = Desk::with(&[("crush", "CRUSH rule 1 x 0 [0,2147483647,1]\nCRUSH rule 1 x 1 [2]\n")]);
    let risk = desk.json("risk --placement crush --fatal 2 --failures 1");
    assert_eq!([&risk["already_disabled"], &risk["worst_case_found"]], [1, 1]);
}

#[test]
fn questions_that_do_not_fit_the_file_are_refused() {
    let desk = Desk::with(&[("p.csv", PLACEMENT), ("nodes.csv", INVENTORY), ("few.csv", "id,zone\na1,a\n")]);
    for (flags, code, words) in [
        ("--failures 6", 2, "there are only 5"),
        ("--fatal 4", 2, "choose 1 to 3"),
        ("--if-down a1,zz", 4, "\"zz\""),
        ("--domain-failures 1", 2, "--inventory"),
        ("--inventory nodes.csv --failure-domain row", 1, "its labels are [\"rack\"]"),
        ("--inventory nodes.csv --failure-domain rack --domain-failures 4", 2, "there are only 3"),
        ("--inventory few.csv", 1, "\"b1\" holds data and is not in the inventory"),
        ("--time-limit 0s", 2, "at least 1ms"),
    ] {
        desk.assert_refused(&format!("risk --placement p.csv {flags}"), code, words);
    }
}

#[test]
fn names_stay_text_in_the_report_and_the_plot() {
    let desk = Desk::with(&[("<b>.csv", "x\x1b[2J,n\x1bc,m\ny,m,k\nz,n\x1bc,m\n")]);
    let report = desk.text("risk --placement <b>.csv --if-down n\x1bc,m --plot risk.svg");
    assert!(report.contains(r"x\u{1b}[2J") && !report.contains('\x1b'), "{report}");
    let plot = desk.read("risk.svg");
    assert!(plot.contains("&lt;b&gt;.csv") && plot.contains("<circle"));
}

/// The objects that are left with fewer than `survivors` complete replicas.
fn disabled<'a>(placements: &'a [Placement], down: &[&String], survivors: usize) -> Vec<&'a str> {
    let left = |placement: &Placement| placement.nodes.iter().filter(|node| !down.contains(node)).count();
    placements.iter().filter(|placement| left(placement) < survivors).map(|placement| &*placement.object).collect()
}

async fn assert_risk_is_that_of_the_holders(daemon: &Daemon, nodes: &[String], fatal: usize, failures: usize) {
    let placements = daemon.placements("").await;
    let lost = |down: Vec<&String>| disabled(&placements, &down, 4 - fatal).len() as u64;
    let losses = nodes.iter().combinations(failures).map(lost).collect_vec();
    let (failed_nodes, fatal_replicas) = (failures as u32, fatal as u32);
    let request = GetRiskRequest { failed_nodes, fatal_replicas, time_limit_ms: 60_000, ..Default::default() };
    let risk = daemon.call(request).await;

    let worst = *losses.iter().max().unwrap();
    assert_eq!((risk.nodes as usize, risk.worst_case_found, risk.worst_case_bound), (nodes.len(), worst, worst));
    assert_eq!(lost(risk.worst_case_nodes.iter().collect()), worst);
    let fatal_choices = losses.iter().filter(|&&loss| loss > 0).count();
    assert_close(&risk.loss_probability.into(), fatal_choices as f64 / losses.len() as f64);
}

#[tokio::test]
async fn a_live_pool_is_judged_by_its_holders_before_during_and_after_moves() {
    let (daemon, mut nodes) = (Daemon::start(), zones(&[4, 3, 3]));
    daemon.add(&nodes).await;
    daemon.fill("", 0..120).await;
    assert_risk_is_that_of_the_holders(&daemon, &nodes, 3, 4).await;

    // The layout forgets a1 at once, and its replicas stay until their copies are reported.
    daemon.call(drain(&["a1"])).await;
    eventually("moves start", async || daemon.moves().await.pop()).await;
    assert_risk_is_that_of_the_holders(&daemon, &nodes, 3, 3).await;
    assert_risk_is_that_of_the_holders(&daemon, &nodes, 2, 2).await;

    daemon.hurry().await;
    daemon.settle().await;
    nodes.remove(0);
    assert_risk_is_that_of_the_holders(&daemon, &nodes, 3, 3).await;

    daemon.call(RemoveNodesRequest { node_ids: strings(&["c3"]), force: true, ..Default::default() }).await;
    nodes.pop();
    assert_risk_is_that_of_the_holders(&daemon, &nodes, 3, 2).await;
}

#[tokio::test]
async fn the_command_judges_a_live_pools_domains_and_given_nodes() {
    let daemon = Daemon::start();
    assert!(String::from_utf8_lossy(&daemon.cli(&["risk"]).stdout).contains("nothing to lose yet"));
    daemon.add(&zones(&[2, 2, 2])).await;
    let placements = daemon.fill("", 0..40).await;
    let (down, plot) = (&placements[0].nodes, daemon.path("risk.svg"));

    let risk =
        json_of(&daemon.cli(&["risk", "--json", "--if-down", &down.join(","), "--plot", plot.to_str().unwrap()]));
    let examples = risk["if_down"]["examples"].as_array().unwrap().iter().filter_map(Value::as_str);
    itertools::assert_equal(
        examples.sorted(),
        disabled(&placements, &down.iter().collect_vec(), 1).into_iter().sorted(),
    );
    assert_eq!([&risk["domains"]["domains"], &risk["domains"]["worst_case_bound"]], [3, 0]);
    assert!(fs::read_to_string(plot).unwrap().contains("Pool default"));

    let majority = json_of(&daemon.cli(&["risk", "--json", "--fatal", "2", "--domain-failures", "2"]));
    assert_eq!(majority["domains"]["worst_case_found"], 40);
}

#[tokio::test]
async fn the_daemon_refuses_questions_that_do_not_fit_the_pool() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[1, 1, 1])).await;
    let none = GetRiskRequest::default;
    for request in [
        GetRiskRequest { failed_nodes: u32::MAX, ..none() },
        GetRiskRequest { fatal_replicas: 4, ..none() },
        GetRiskRequest { failed_domains: 4, ..none() },
        GetRiskRequest { time_limit_ms: 60_001, ..none() },
    ] {
        daemon.refuses(request, Code::InvalidArgument, "INVALID_FIELD").await;
    }
    daemon.refuses(GetRiskRequest { if_down: strings(&["zz"]), ..none() }, Code::NotFound, "UNKNOWN_NODE").await;
}
