//! The files in `deploy/`, against the real binary.

use std::fs;

use serde_json::Value;

use super::api_server::{deploy, read_yaml, stdout};
use crate::support::{Daemon, copyset, strings};

#[test]
fn the_shipped_definitions_are_those_of_the_rust_types() {
    let shipped = fs::read_to_string(deploy("kubernetes/common/crds.yaml")).unwrap();
    let generated = stdout(copyset().args(["operator", "--crds"]));
    assert!(shipped == generated, "run: cargo run -- operator --crds > deploy/kubernetes/common/crds.yaml");
}

/// The containers of the shipped StatefulSet and of its patches.
fn containers() -> Vec<Value> {
    let of_base = |base| read_yaml(&deploy(&format!("kubernetes/{base}/statefulset.yaml"))).remove(0);
    let containers = |set: Value| set["spec"]["template"]["spec"]["containers"].as_array().unwrap().clone();
    ["common", "sled", "etcd"].into_iter().map(of_base).flat_map(containers).collect()
}

/// A container's arguments, and then the flags that its variables stand for.
pub fn arguments_of(container: &Value) -> Vec<String> {
    let list = |field: &str| container[field].as_array().into_iter().flatten();
    let variables = list("env").filter_map(|variable| {
        let flag = variable["name"].as_str()?.strip_prefix("COPYSET_")?.to_lowercase().replace('_', "-");
        Some(format!("--{flag}={}", variable["value"].as_str().unwrap()))
    });
    list("args").map(|argument| argument.as_str().unwrap().to_owned()).chain(variables).collect()
}

/// Arguments are parsed in order, so a wrong one fails before `--help` is reached.
fn parses(arguments: &[String]) -> bool {
    copyset().args(arguments).arg("--help").output().unwrap().status.success()
}

#[test]
fn the_binary_knows_every_argument_and_variable_of_the_containers() {
    for wrong in ["--listen=nowhere", "--no-such-flag"] {
        assert!(!parses(&strings(&["serve", wrong, "--log-format=json"])));
    }
    for container in containers() {
        let mut arguments = arguments_of(&container);
        if container["args"].is_null() {
            arguments.insert(0, if container["name"] == "daemon" { "serve" } else { "operator" }.to_owned());
        }
        for argument in &mut arguments {
            argument.retain(|letter| !"$()".contains(letter));
        }
        assert!(parses(&arguments), "{arguments:?}");
    }
    let dockerfile = fs::read_to_string(deploy("Dockerfile")).unwrap();
    let command = dockerfile.lines().find_map(|line| line.strip_prefix("CMD ")).unwrap();
    assert!(parses(&serde_json::from_str::<Vec<String>>(command).unwrap()));
}

#[tokio::test]
async fn the_units_command_serves_with_the_shipped_settings() {
    let unit = fs::read_to_string(deploy("systemd/copyset.service")).unwrap();
    let command = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/local/bin/copyset serve ")).unwrap();
    let command = command.replace("/etc/copyset", deploy("systemd").to_str().unwrap());
    // The test's own directory and ports override those of the file.
    let mut daemon = Daemon::start_with(&command.splitn(2, ' ').collect::<Vec<_>>());
    assert!(!daemon.status().await.cluster_id.is_empty());
    assert!(daemon.stop().success());
}

#[test]
fn wrong_settings_stop_the_sidecar_with_cause_and_remedy() {
    let home = tempfile::tempdir().unwrap();
    let complaint = |arguments: &[&str]| {
        let mut command = copyset();
        command.arg("operator").args(arguments).env("KUBECONFIG", home.path().join("absent"));
        let output = command.env_remove("KUBERNETES_SERVICE_HOST").output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(complaint(&[]).contains("set KUBECONFIG"));
    assert!(complaint(&["--interval=0s"]).contains("give 10ms to 1day"));
    assert!(complaint(&["--namespace=a/b"]).contains("lowercase letters"));
    assert!(complaint(&["--webhook-listen=127.0.0.1:0"]).contains("--webhook-cert"));
}
