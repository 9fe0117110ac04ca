//! The daemon beside etcd: same machine, same run, same load generator, both durable.
//!
//! `cargo bench --bench service [-- SECTION...]` needs `etcd` and `etcdctl`.

#[path = "../../tests/e2e/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "it is written for the tests")]
mod support;

mod assign;
mod etcd;
mod heartbeats;
mod inventory;
mod load;
mod previews;
mod probe;
mod scale;
mod stalls;
mod watch;

use copyset::proto::{AddNodesRequest, GetStatusRequest};
use support::Daemon;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SECTIONS: [&str; 9] =
    ["assign", "watch", "nodes", "objects", "strategies", "stalls", "previews", "inventory", "etcd-store"];

/// The ids of this many nodes in three zones.
fn node_ids(nodes: usize) -> Vec<String> {
    support::zones(&[nodes.div_ceil(3), (nodes + 1) / 3, nodes / 3])
}

async fn cluster(nodes: usize, flags: &[&str]) -> Daemon {
    let daemon = Daemon::start_with(flags);
    support::eventually("the daemon serves", async || daemon.client.call(GetStatusRequest {}).await.ok()).await;
    let nodes = node_ids(nodes).iter().map(|id| support::node(id)).collect();
    daemon.call(AddNodesRequest { nodes, ..Default::default() }).await;
    daemon
}

/// The processor time that the daemon has used, in its own code and in the kernel.
fn cpu_micros(daemon: &Daemon) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", daemon.pid())).unwrap();
    // Counted from the field after the program's name, `utime` and `stime` are the 12th and 13th, in hundredths.
    let fields: Vec<_> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
    (fields[11].parse::<f64>().unwrap() + fields[12].parse::<f64>().unwrap()) * 1e4
}

/// What the sizes of the `heartbeats` shape and of the previews are divided by, to try them out.
fn shrink() -> usize {
    std::env::var("BENCH_SHRINK").map_or(1, |factor| factor.parse().expect("BENCH_SHRINK is a whole number"))
}

fn target(what: &str, figure: f64, limit: impl std::ops::RangeBounds<f64> + std::fmt::Debug) {
    println!("  {}: {what} is {figure:.2}, wanted {limit:?}", if limit.contains(&figure) { "met" } else { "MISSED" });
}

/// The number of runs that a headline figure is the median of.
const RUNS: usize = 5;

/// Prints the median of some runs with their range, and returns the median.
fn median(what: &str, runs: impl IntoIterator<Item = f64>) -> f64 {
    let mut runs: Vec<_> = runs.into_iter().collect();
    runs.sort_by(f64::total_cmp);
    let (least, median, most) = (runs[0], runs[runs.len() / 2], runs[runs.len() - 1]);
    println!("  {what}: median {median:.2}, from {least:.2} to {most:.2}");
    median
}

fn median_target(
    what: &str,
    runs: impl IntoIterator<Item = f64>,
    limit: impl std::ops::RangeBounds<f64> + std::fmt::Debug,
) {
    target("that", median(what, runs), limit);
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let asked: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    assert!(asked.iter().all(|section| SECTIONS.contains(&section.as_str())), "the sections are {SECTIONS:?}");
    for section in SECTIONS.into_iter().filter(|section| asked.is_empty() || asked.iter().any(|asked| asked == section))
    {
        println!("\n{section}");
        match section {
            "assign" => assign::beside_etcd().await,
            "watch" => watch::beside_etcd().await,
            "nodes" => scale::nodes().await,
            "objects" => scale::objects().await,
            "strategies" => scale::strategies().await,
            "stalls" => stalls::all().await,
            "previews" => previews::all().await,
            "inventory" => inventory::all().await,
            _ => assign::on_etcd().await,
        }
    }
}
