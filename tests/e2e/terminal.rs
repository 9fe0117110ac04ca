//! What a person at the terminal is told when something is amiss.

use std::{fmt::Write, fs};

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};

use crate::{
    cli::assert_fails,
    support::{Daemon, copyset, eventually, heartbeat, printed, zones},
};

#[tokio::test]
async fn a_drain_to_a_node_that_never_ran_says_so_and_how_to_start_one() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[2, 1, 1])).await;
    daemon.fill("", 0..2).await;
    for command in ["node drain a1 --wait --timeout 5s", "node remove a1", "status"] {
        let said = printed(&daemon, command);
        assert!(said.contains(r#"node "a2", which has never connected"#) && said.contains("`copyset agent`"), "{said}");
        assert!(!said.contains("drain it first"), "{said}");
    }
    daemon.call(heartbeat("a2")).await;
    assert_eq!(daemon.problem("DRAIN_BLOCKED").await, None);
}

#[tokio::test]
async fn releases_are_counted_by_caller() {
    let mut daemon = Daemon::start_with(&["--log-format", "json"]);
    daemon.add(&zones(&[1, 1, 1])).await;
    let objects: Vec<_> = daemon.fill("", 0..3).await.into_iter().map(|placement| placement.object).collect();
    daemon.run(&format!("release {} --dry-run", objects[0]));
    daemon.run(&format!("release {}", objects.join(" ")));
    daemon.stop();
    let log = daemon.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains("objects_released")).collect();
    assert!(matches!(lines[..], [line] if line.contains(r#""objects":3,"from":"anonymous: 3""#)), "{log}");
}

#[tokio::test]
async fn risk_gives_nines_only_from_availabilities_that_are_known() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[1, 1, 1])).await;
    daemon.fill("", 0..1).await;
    daemon.call(heartbeat("a1")).await;
    assert!(!printed(&daemon, "risk").contains("nines"));
    daemon.run("node add a1 b1 c1 --availability-nines 2");
    assert!(printed(&daemon, "risk").contains("Least available object: 6.00 nines"));
}

#[tokio::test]
async fn an_authoritys_certificate_as_the_daemons_own_is_explained_on_both_sides() {
    let (dir, key) = (tempfile::tempdir().unwrap(), KeyPair::generate().unwrap());
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let [certificate_path, key_path] = ["cert", "key"].map(|name| dir.path().join(name).display().to_string());
    fs::write(&certificate_path, params.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(&key_path, key.serialize_pem()).unwrap();
    let daemon = Daemon::start_with(&["--tls-cert", &certificate_path, "--tls-key", &key_path]);
    let remedy = "-addext basicConstraints=critical,CA:FALSE";
    assert_fails(&daemon.cli(&["status", "--ca-cert", &certificate_path]), 6, remedy);
    eventually("the daemon warns", async || daemon.log().contains(remedy).then_some(())).await;
}

#[test]
fn an_endless_file_is_refused_by_its_start_wherever_it_is_given() {
    let daemon = Daemon::start();
    for command in [
        "node add --from /dev/zero",
        "node add --from /dev/urandom",
        "risk --placement /dev/zero",
        "pool import default --from /dev/zero",
        "assign --from /dev/zero",
        "min-cost --budget 1 --faultload /dev/zero",
        "status --config /dev/zero",
        "status --ca-cert /dev/zero",
        "status --token-file /dev/zero",
        "serve --auth-file /dev/zero",
        "serve --tls-cert /dev/zero --tls-key /dev/zero",
    ] {
        let said = printed(&daemon, command);
        assert!(said.contains("error: /dev/") && said.contains("UTF-8"), "{command}: {said}");
    }
    assert!(printed(&daemon, "verify /dev/zero").contains("does not start like"));
}

#[test]
fn an_inventory_is_refused_at_the_limits_that_the_manual_states() {
    let daemon = Daemon::start();
    let list = |first: &str, prefix: &str, nodes: usize| {
        (0..nodes).fold(first.to_owned(), |mut text, node| writeln!(text, "{prefix}{node}").map(|()| text).unwrap())
    };
    // What follows the limit is never parsed.
    fs::write(daemon.path("nodes.csv"), list("id\n", "n", 200_000) + "\"unclosed").unwrap();
    fs::write(daemon.path("nodes.yaml"), list("", "- n", 100_002) + "- [unclosed").unwrap();
    fs::File::create(daemon.path("huge.csv")).unwrap().set_len(257 << 20).unwrap();
    for (file, limit) in [("nodes.csv", "100,000 nodes"), ("nodes.yaml", "100,000 nodes"), ("huge.csv", "256 MiB")] {
        assert_fails(&daemon.cli(&["node", "add", "--from", daemon.path(file).to_str().unwrap()]), 1, limit);
    }
}

#[test]
fn a_preview_in_json_has_the_nodes_as_they_were_read() {
    let daemon = Daemon::start();
    fs::write(daemon.path("nodes.csv"), "id,zone\nn1,a\n").unwrap();
    let preview = daemon.run(&format!("node add --from {} --dry-run", daemon.path("nodes.csv").display()));
    assert_eq!([&preview["nodes"][0]["id"], &preview["nodes"][0]["labels"]["zone"]], ["n1", "a"]);
    assert!(preview["impact"]["layout_version"].is_u64());
}

#[test]
fn a_workload_without_clients_is_noted() {
    let workload = tempfile::NamedTempFile::new().unwrap();
    fs::write(&workload, "time,operation\n1,read\n").unwrap();
    let mut command = copyset();
    command.args("min-cost --faultload examples/min-cost/faultload.csv --availability 100% --workload".split(' '));
    assert_fails(&command.arg(workload.path()).output().unwrap(), 0, "in a column `client`");
}
