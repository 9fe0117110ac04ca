//! The readers, `advise` and the drivers, against real stores. `.ci/drivers.sh` starts those.

mod ceph;
mod kafka;

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, distr::Alphanumeric};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{Daemon, copyset};

/// A whole migration has to fit, on a busy machine.
const PATIENCE: Duration = Duration::from_secs(400);

/// What a program prints. It must succeed.
fn run(command: &mut Command, input: &str) -> String {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(500));
    }
}

/// Kills a server that the cluster's script has started for this test.
fn kill(pid_file: &Path) {
    let pid = fs::read_to_string(pid_file).unwrap().trim().parse().unwrap();
    kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
}

/// The same text for the same number.
fn content(number: usize, length: usize) -> String {
    rand_pcg::Pcg64Mcg::seed_from_u64(number as u64).sample_iter(Alphanumeric).take(length).map(char::from).collect()
}

/// Writes item after item from `first` on while `work` runs. Returns the number of the first that was not written.
fn under_load(first: usize, write: impl Fn(usize) + Sync, work: impl FnOnce()) -> usize {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let numbers = (first..first + 2_000).take_while(|_| !stopped.load(Ordering::Relaxed));
        let writer = scope.spawn(|| numbers.map(&write).map(|()| thread::sleep(Duration::from_millis(500))).count());
        let stop = Stop(&stopped);
        work();
        drop(stop);
        first + writer.join().unwrap()
    })
}

/// A running `copyset drive`. Dropping it kills it.
struct Driver {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Driver {
    fn start(daemon: &Daemon, words: &str, environment: &[(&str, &str)]) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut command = copyset();
        command.arg("drive").args(words.split_whitespace()).args(["--interval", "500ms", "--server", &daemon.url()]);
        let file = || File::options().append(true).open(&log).unwrap();
        Self { child: command.envs(environment.iter().copied()).stdout(file()).stderr(file()).spawn().unwrap(), log }
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Gives the log, as an error if the driver has failed.
    fn wait(mut self) -> Result<String, String> {
        wait_until("the driver exits", || self.child.try_wait().unwrap().is_some());
        if self.child.wait().unwrap().success() { Ok(self.log()) } else { Err(self.log()) }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        _ = (self.child.kill(), self.child.wait());
        if thread::panicking() {
            eprintln!("the driver's log:\n{}", self.log());
        }
    }
}

/// Runs a command on a placement and an inventory, as a store's tools have printed them.
fn on_files(daemon: &Daemon, words: &str, placement: &str, inventory: &str) -> Value {
    let [placement, inventory] = [("placement", placement), ("inventory", inventory)].map(|(name, content)| {
        fs::write(daemon.path(name), content).unwrap();
        daemon.path(name).display().to_string()
    });
    daemon.run(&format!("{words} --failure-domain rack --placement {placement} --inventory {inventory}"))
}

/// Objects, copysets, and the chance of a loss if one rack fails.
fn summary(risk: &Value) -> (u64, u64, f64) {
    (
        risk["objects"].as_u64().unwrap(),
        risk["copysets_in_use"].as_u64().unwrap(),
        risk["domains"]["loss_probability"].as_f64().unwrap(),
    )
}

fn print_change(what: &str, before: &Value, after: &Value) {
    let figures = |risk: &Value| {
        format!("{} copysets, a chance of {:.3}", risk["copysets_in_use"], risk["loss_probability"].as_f64().unwrap())
    };
    println!("{what}, with {} nodes failing: from {} to {}", after["failed_nodes"], figures(before), figures(after));
}

fn node(daemon: &Daemon, id: &str) -> Value {
    daemon.run("node list")["nodes"].as_array().unwrap().iter().find(|node| node["spec"]["id"] == id).unwrap().clone()
}

#[test]
fn a_store_that_cannot_be_reached_is_named_with_the_remedy() {
    let daemon = Daemon::start();
    let failure = |words: &str| Driver::start(&daemon, words, &[]).wait().unwrap_err();
    let missing = daemon.path("missing");
    assert!(failure(&format!("ceph --pool p --ceph-command {}", missing.display())).contains("install ceph-common"));
    // An empty answer is not taken for an empty cluster.
    assert!(failure("ceph --pool p --apply --ceph-command true").contains("cannot read what `ceph osd dump` printed"));
    let not_kafka = daemon.url().replace("http://", "");
    assert!(failure(&format!("kafka --topics t --bootstrap-server {not_kafka}")).contains("cannot ask the broker"));
    assert!(failure(&format!("kafka --topics ( --bootstrap-server {not_kafka}")).contains("regular expression"));
    assert_eq!(daemon.run("status")["nodes"]["total"], 0);
}

#[test]
fn a_driver_that_starts_in_the_middle_of_a_split_waits() {
    let daemon = Daemon::start();
    let pool = r#"{"pool_name":"p","size":3,"min_size":2,"crush_rule":0,"pg_num":2,"pg_num_target":2,"type":1}"#;
    let ceph = daemon.program(&format!("#!/bin/sh\necho '{{\"pg_stats\":[],\"pools\":[{pool}]}}'"));
    let mut driver = Driver::start(&daemon, &format!("ceph --pool p --ceph-command {}", ceph.display()), &[]);
    wait_until("the driver tries again", || {
        assert_eq!(driver.child.try_wait().unwrap(), None);
        driver.log().contains("is tried again: Ceph lists 0 of the pool's 2 placement groups")
    });
}

/// A `ceph` command for six OSDs on three hosts. The pool's one placement group is a replica short, and stays so.
fn canned_ceph(daemon: &Daemon) -> String {
    let map = json!({
        "epoch": 1, "fsid": "f", "require_min_compat_client": "luminous",
        "pools": [{"pool_name": "p", "size": 3, "min_size": 2, "crush_rule": 0, "pg_num": 1, "pg_num_target": 1, "type": 1}],
        "osds": Vec::from_iter((0..6).map(|osd| json!({"osd": osd, "up": 1, "in": 1, "primary_affinity": 1}))),
    });
    let mut nodes = vec![json!({"id": -1, "name": "default", "type": "root", "children": [-2, -3, -4]})];
    for host in 0..3 {
        nodes.push(json!({"id": -2 - host, "name": format!("h{host}"), "type": "host", "children": [host, host + 3]}));
    }
    for osd in 0..6 {
        nodes.push(json!({"id": osd, "name": format!("osd.{osd}"), "type": "osd", "crush_weight": 1, "reweight": 1}));
    }
    let steps =
        json!([{"op": "take", "item_name": "default"}, {"op": "chooseleaf_firstn", "type": "host"}, {"op": "emit"}]);
    let group =
        json!({"pgid": "1.0", "state": "active+undersized", "up": [0, 1], "acting": [0, 1], "reported_epoch": 1});
    let mut script = String::from("#!/bin/sh\ncase \"$*\" in\n");
    for (words, answer) in [
        ("osd dump", map),
        ("osd df tree", json!({"nodes": nodes})),
        ("osd crush rule dump", json!([{"rule_id": 0, "rule_name": "hosts", "steps": steps}])),
        ("balancer status", json!({"active": false})),
        ("pg ls-by-pool", json!({"pg_stats": [group]})),
    ] {
        script += &format!("*'{words}'*) echo '{answer}';;\n");
    }
    script += "*) echo \"$*\" >>\"$0.orders\";;\nesac\n";
    format!("ceph --pool p --ceph-command {}", daemon.program(&script).display())
}

#[test]
fn a_pool_is_only_mirrored_while_its_driver_lacks_apply() {
    let daemon = Daemon::start();
    let ceph = canned_ceph(&daemon);
    let orders = daemon.path("program.orders");
    let look = || {
        let log = Driver::start(&daemon, &format!("{ceph} --until-settled"), &[]).wait().unwrap();
        assert!(log.contains("the daemon has moves to make: add --apply"), "{log}");
        let pool = daemon.run("pool show p");
        assert!(pool["spec"]["mirror_only"] == true && pool["moves"] == 0, "{pool}");
    };
    look();
    assert!(!orders.exists());

    let driver = Driver::start(&daemon, &format!("{ceph} --apply"), &[]);
    wait_until("Ceph is sent a move", || fs::read_to_string(&orders).is_ok_and(|sent| sent.contains("pg-upmap 1.0")));
    assert_eq!(daemon.run("pool show p")["spec"]["mirror_only"], false);
    drop(driver);
    look();
}
