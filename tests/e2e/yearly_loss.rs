//! `copyset durability`.

use std::fs;

use serde_json::Value;

use crate::support::{Daemon, copyset, json_of, printed, zones};

const DISKS: &str = "--node-bytes 8TB --repair-bandwidth 100MB/s --failure-rate 2%";

fn durability(flags: &str) -> Value {
    json_of(&copyset().args(["durability", "--json"]).args(flags.split(' ')).output().unwrap())
}

fn figure(report: &Value, which: &str, name: &str) -> f64 {
    report[which][name].as_f64().unwrap()
}

#[test]
fn few_copysets_repair_more_slowly_and_lose_less_to_correlated_failures() {
    let directory = tempfile::tempdir().unwrap();
    let plot = directory.path().join("sweep.svg");
    let report = durability(&format!("--nodes 999 --zones 3 --objects 32768 {DISKS} --plot {}", plot.display()));
    assert_eq!(figure(&report, "here", "repair_seconds").round(), 600.0 + 8e12 / 10.0 / 1e8);
    assert!(figure(&report, "random", "repair_seconds") < figure(&report, "here", "repair_seconds") / 4.0);
    assert!((0.0011..0.0013).contains(&figure(&report, "here", "correlated")));
    assert!((0.022..0.025).contains(&figure(&report, "random", "correlated")));
    assert_eq!(report["best_scatter_width"], 2);
    assert!(fs::read_to_string(plot).unwrap().contains("From independent failures"));
}

#[tokio::test]
async fn a_live_pool_and_its_placement_file_get_the_same_figures() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[7; 6])).await;
    daemon.run("pool create cold --erasure 4+2");
    let flags = "--repair-bandwidth 100MB --failure-rate 2% --correlated-fraction 10%";
    assert!(printed(&daemon, &format!("durability --pool cold {flags}")).contains("no whole object"));
    let placements = daemon.fill("cold", 0..700).await;
    assert!(printed(&daemon, &format!("durability --pool cold {flags}")).contains("--node-bytes"));
    daemon.run("assign --pool cold --size 4GB o0");
    let live = daemon.run(&format!("durability --pool cold {flags}"));

    let rows = placements.iter().map(|placement| format!("{},4GB,{}\n", placement.object, placement.nodes.join(",")));
    let file = daemon.path("stripes.csv");
    fs::write(&file, "object,size,n1,n2,n3,n4,n5,n6\n".to_owned() + &rows.collect::<String>()).unwrap();
    let offline = durability(&format!("--placement {} --erasure 4+2 {flags}", file.display()));
    assert_eq!((live["node_bytes"].as_f64(), offline["node_bytes"].as_f64()), (Some(1e11), Some(1e11)));
    assert_eq!(figure(&live, "here", "fatal_sets"), 35.0 * 20.0);
    assert_eq!(figure(&live, "here", "correlated"), figure(&offline, "here", "correlated"));
}

#[test]
fn the_model_is_near_the_daemons_own_repairs() {
    let found = durability("--nodes 24 --zones 2 --replicas 2 --scatter-width 2 --objects 120 --simulate 800");
    let ratio = |of: &str| {
        found[format!("simulated_{of}")].as_f64().unwrap() / found[format!("modelled_{of}")].as_f64().unwrap()
    };
    assert!((0.8..1.5).contains(&ratio("rounds")) && (0.5..2.0).contains(&ratio("losses")), "{found}");
}
