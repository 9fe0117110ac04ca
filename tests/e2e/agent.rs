//! `copyset agent`. Its loop is checked in `conformance`, and what it does with data in `disks`.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command},
};

use copyset::proto::*;
use http::{Request, StatusCode};

use crate::{
    cli::assert_fails,
    security::{pki::Authority, wire::Dial},
    support::{Daemon, copyset, drain, etcd::free_port, eventually, node, printed, strings},
};

const TOKEN: &str = "the-agents-shared-secret";

/// Killed when dropped.
pub struct Agent(Child);

impl Agent {
    pub fn start(mut command: Command, daemon: &Daemon, id: &str) -> Self {
        command.args(["--id", id, "--server", &daemon.grpc]).current_dir(daemon.path(""));
        Self(command.stderr(File::create(daemon.path(&format!("{id}.log"))).unwrap()).spawn().unwrap())
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn agent(flags: &str) -> Command {
    let mut command = copyset();
    command.arg("agent").args(flags.split(' '));
    command
}

async fn add(daemon: &Daemon, id: &str, address: &str) {
    let nodes = vec![NodeSpec { address: address.to_owned(), ..node(id) }];
    daemon.call(AddNodesRequest { nodes, ..Default::default() }).await;
}

/// A pool of one replica, with one object on a1, which drains to a2.
async fn order_a_copy(daemon: &Daemon, source: &str, object: &str) {
    add(daemon, "a1", source).await;
    add(daemon, "a2", "").await;
    daemon.run("pool create single --replicas 1");
    let objects = vec![ImportedObject { object: object.into(), nodes: strings(&["a1"]), ..Default::default() }];
    daemon.call(ImportPlacementsRequest { pool: "single".into(), objects, ..Default::default() }).await;
    daemon.call(drain(&["a1"])).await;
}

/// A program that keeps its checkpoint, has no replicas, and does this for a copy.
fn program(daemon: &Daemon, copy: &str) -> PathBuf {
    let script = format!(
        "#!/bin/sh\ncase $1 in\nload-checkpoint) cat saved 2>/dev/null || true;;\nsave-checkpoint) cat >saved;;\n\
         copy) {copy};;\nesac\n"
    );
    daemon.program(&script)
}

async fn until_drained(daemon: &Daemon, id: &str) {
    eventually("the drain ends", async || (daemon.node(id).await.state() == NodeState::Drained).then_some(())).await;
}

#[tokio::test]
async fn agents_copy_over_tls_and_serve_only_those_with_the_token() {
    let (daemon, authority) = (Daemon::start(), Authority::new("agents"));
    let identity = authority.issue("127.0.0.1");
    let files =
        [("ca", authority.pem()), ("cert", identity.certificate), ("key", identity.key), ("token", TOKEN.into())];
    for (name, content) in &files {
        fs::write(daemon.path(name), content).unwrap();
    }
    let (mut agents, addresses) = (Vec::new(), [(); 2].map(|()| format!("127.0.0.1:{}", free_port())));
    for (id, address) in ["a1", "a2"].into_iter().zip(&addresses) {
        add(&daemon, id, address).await;
        let flags = "--tls-cert cert --tls-key key --peer-ca-cert ca --access-token-file token";
        agents.push(Agent::start(agent(&format!("--dir {id} --listen {address} {flags}")), &daemon, id));
        daemon.until_health(id, NodeHealth::Up).await;
    }
    daemon.run("pool create single --replicas 1");
    let dial = |agent: usize, token| Dial { authority: Some(&authority), token, ..Dial::plain(&addresses[agent]) };
    for token in [None, Some("a-guess-at-the-shared-secret")] {
        for path in ["/objects/single/empty", "/replicas/single/empty"] {
            assert_eq!(dial(0, token).send(Request::put(path)).await.status(), StatusCode::UNAUTHORIZED);
        }
    }
    let stored = dial(0, Some(TOKEN)).send(Request::put("/objects/single/empty")).await;
    assert_eq!(stored.into_body(), "stored on a1\n");
    daemon.call(drain(&["a1"])).await;
    until_drained(&daemon, "a1").await;
    assert_eq!(dial(1, Some(TOKEN)).get("/replicas/single/empty").await.status(), StatusCode::OK);
}

#[tokio::test]
async fn without_tls_and_a_token_it_keeps_to_loopback_and_to_a_directory_of_its_own() {
    let (daemon, address) = (Daemon::start(), format!("127.0.0.1:{}", free_port()));
    add(&daemon, "a1", &address).await;
    let _agent = Agent::start(agent(&format!("--dir a1 --listen {address}")), &daemon, "a1");
    daemon.until_health("a1", NodeHealth::Up).await;
    let from_a_web_site = Request::get("/objects/default/a").header("host", "example.com");
    assert_eq!(Dial::plain(&address).send(from_a_web_site).await.status(), StatusCode::MISDIRECTED_REQUEST);

    fs::write(daemon.path("short"), "secret").unwrap();
    for (flags, code, advice) in [
        ("--dir b --listen 192.0.2.1:8001", 2, "--tls-cert, --tls-key and --access-token-file"),
        ("--dir b --listen 192.0.2.1:8001 --access-token-file short", 2, "--tls-cert"),
        ("--dir b --access-token-file short", 1, "at least 16"),
        ("--dir a1 --listen 127.0.0.1:0", 1, "a directory of its own"),
        ("--dir b --scrub-rate fast", 2, "--scrub-rate"),
        ("--dir b --exec true", 2, "cannot be used with"),
        ("--exec ./absent", 1, "check --exec"),
        ("--exec true", 1, "must print what `save-checkpoint` last read"),
    ] {
        let mut command = agent(&format!("--id a1 --server {} {flags}", daemon.grpc));
        assert_fails(&command.current_dir(daemon.path("")).output().unwrap(), code, advice);
    }
}

#[tokio::test]
async fn a_name_reaches_the_program_as_json_and_no_shell() {
    let (daemon, name) = (Daemon::start(), "-x $(touch ran) `touch ran`\n\0\"");
    order_a_copy(&daemon, "somewhere", name).await;
    let _agent = Agent::start(agent(&format!("--exec {}", program(&daemon, "cat >input").display())), &daemon, "a2");
    until_drained(&daemon, "a1").await;
    let input: serde_json::Value = serde_json::from_slice(&fs::read(daemon.path("input")).unwrap()).unwrap();
    let sources = serde_json::json!([{"node": "a1", "address": "somewhere"}]);
    assert_eq!(input, serde_json::json!({"pool": "single", "object": name, "generation": 0, "sources": sources}));
    assert!(!daemon.path("ran").exists());
}

#[tokio::test]
async fn the_programs_error_is_in_the_list_of_moves() {
    let daemon = Daemon::start();
    order_a_copy(&daemon, "somewhere", "object").await;
    let program = program(&daemon, "seq 10000 >&2; echo the disk is full >&2; exit 3");
    let _agent = Agent::start(agent(&format!("--exec {}", program.display())), &daemon, "a2");
    let listed = async || Some(printed(&daemon, "moves list")).filter(|moves| moves.contains("the disk is full"));
    assert!(eventually("the error is listed", listed).await.contains("`copy` ended with exit status: 3"));
}

#[tokio::test]
async fn a_program_is_told_the_generation_and_is_not_blamed_when_no_source_has_it() {
    let daemon = Daemon::start();
    add(&daemon, "a1", "somewhere").await;
    daemon.run("pool create single --replicas 1");
    let generation = daemon.fill("single", 0..1).await[0].generation;
    add(&daemon, "a2", "").await;
    daemon.call(drain(&["a1"])).await;
    let program = program(&daemon, "cat >input.new; mv input.new input; exit 66");
    let _agent = Agent::start(agent(&format!("--exec {}", program.display())), &daemon, "a2");
    let problem = eventually("the source is missed", async || daemon.problem("SOURCE_MISSING").await).await;
    assert!(problem.remedy.contains("copyset release"), "{problem:?}");
    assert!(!daemon.node("a2").await.failing_copies);
    let input: serde_json::Value = serde_json::from_slice(&fs::read(daemon.path("input")).unwrap()).unwrap();
    assert_eq!(input["generation"], generation);
}

#[tokio::test]
async fn the_generations_and_positions_that_a_program_lists_are_adopted() {
    let mut daemon = Daemon::start();
    daemon.add(&["a1", "b1", "c1"]).await;
    daemon.run("pool create cold --erasure 2+1");
    daemon.run(&format!("backup {}", daemon.path("backup").display()));
    let program = daemon.program(
        "#!/bin/sh\ncase $1 in\nlist) cat listed 2>/dev/null || true;;\n\
         load-checkpoint) cat saved 2>/dev/null || true;;\nsave-checkpoint) cat >saved;;\n*) exit 1;;\nesac\n",
    );
    let _agent = Agent::start(agent(&format!("--exec {}", program.display())), &daemon, "a1");
    let has_followed = |checkpoint: &String| checkpoint.contains(r#""accounted_for":true"#);
    eventually("a1 follows", async || fs::read_to_string(daemon.path("saved")).ok().filter(has_followed)).await;
    daemon.kill();
    fs::write(daemon.path("listed"), r#"{"pool": "cold", "object": "a", "generation": 7, "position": 2}"#).unwrap();
    daemon.restore(&daemon.path("backup"));
    let adopted = eventually("the shard is known", async || daemon.placements("cold").await.pop()).await;
    assert_eq!((adopted.generation, adopted.shards[2].node.as_str()), (7, "a1"));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_program_that_hangs_is_killed_with_all_that_it_started() {
    let daemon = Daemon::start();
    order_a_copy(&daemon, "somewhere", "object").await;
    let program = program(&daemon, "[ -e child ] && exit 0; sleep 100 & echo $! >child; wait");
    let _agent = Agent::start(agent(&format!("--exec {} --exec-timeout 3s", program.display())), &daemon, "a2");
    until_drained(&daemon, "a1").await;
    assert!(daemon.log().contains("`copy` was killed after 3s"), "{}", daemon.log());
    let child = fs::read_to_string(daemon.path("child")).unwrap();
    assert_eq!(fs::read(format!("/proc/{}/cmdline", child.trim())).unwrap_or_default(), b"");
}

#[tokio::test]
async fn a_call_does_not_outlive_an_agent_that_is_killed() {
    let daemon = Daemon::start();
    order_a_copy(&daemon, "somewhere", "object").await;
    let program = program(&daemon, "echo $$ >child.new; mv child.new child; exec sleep 100");
    let killed = Agent::start(agent(&format!("--exec {}", program.display())), &daemon, "a2");
    let child = eventually("the copy starts", async || fs::read_to_string(daemon.path("child")).ok()).await;
    drop(killed);
    let command_line = || fs::read(format!("/proc/{}/cmdline", child.trim())).unwrap_or_default();
    eventually("the copy ends", async || command_line().is_empty().then_some(())).await;
}

#[tokio::test]
#[ignore = "needs rsync and Python; .ci/nodes.sh runs it"]
async fn the_rsync_example_moves_a_file() {
    let daemon = Daemon::start();
    let replica = |id: &str| daemon.path(id).join("replicas/single/%2E.%2Fa%20photo");
    fs::create_dir_all(replica("a1").parent().unwrap()).unwrap();
    fs::write(replica("a1"), "pixels").unwrap();
    order_a_copy(&daemon, daemon.path("a1").to_str().unwrap(), "../a photo").await;
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/agent/rsync_storage.py");
    let start = |id: &str| {
        let mut command = agent("--exec");
        command.arg(&example).env("STORAGE_DIR", daemon.path(id));
        fs::create_dir_all(daemon.path(id)).unwrap();
        Agent::start(command, &daemon, id)
    };
    let _source = start("a1");
    let has_followed = |checkpoint: &String| checkpoint.contains(r#""accounted_for":true"#);
    eventually("a1 follows", async || fs::read_to_string(daemon.path("a1/checkpoint")).ok().filter(has_followed)).await;
    let _target = start("a2");
    eventually("a1 deletes its replica", async || (!replica("a1").exists()).then_some(())).await;
    assert_eq!(fs::read_to_string(replica("a2")).unwrap(), "pixels");
}

#[test]
#[ignore = "needs rsync and Python; .ci/nodes.sh runs it"]
fn the_rsync_example_tells_a_missing_source_and_an_unmounted_disk_from_other_outcomes() {
    let home = tempfile::tempdir().unwrap();
    let disk = home.path().join("disk");
    let source = home.path().join("source");
    let call = |operation: &str, input: serde_json::Value| {
        fs::write(home.path().join("input"), input.to_string()).unwrap();
        let mut example = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/agent/rsync_storage.py"));
        example.arg(operation).env("STORAGE_DIR", &disk).stdin(File::open(home.path().join("input")).unwrap());
        example.output().unwrap()
    };
    let copy = |object: &str| serde_json::json!({"pool": "p", "object": object, "sources": [{"address": source}]});
    fs::create_dir(&disk).unwrap();
    assert!(call("load-checkpoint", serde_json::json!({})).status.success());
    fs::create_dir_all(source.join("replicas/p")).unwrap();
    assert_eq!(call("copy", copy("absent")).status.code(), Some(66));
    assert_eq!(fs::read_dir(disk.join("partial")).unwrap().count(), 0);
    assert_fails(&call("copy", copy(&"too long".repeat(100))), 1, "every source failed");

    fs::remove_dir_all(&disk).unwrap();
    fs::create_dir(&disk).unwrap();
    for operation in ["save-checkpoint", "list"] {
        assert_fails(&call(operation, serde_json::json!({})), 1, "mount the disk");
    }
}

#[tokio::test]
async fn an_agent_refuses_another_nodes_disk_and_says_whose_it_is() {
    let daemon = Daemon::start();
    let checkpoint = daemon.path("a1/checkpoint");
    for id in ["a1", "a2"] {
        add(&daemon, id, "").await;
    }
    let owner = Agent::start(agent("--dir a1 --listen 127.0.0.1:0"), &daemon, "a1");
    let names_node = |text: &String| text.contains(r#""node_id":"a1","#);
    let saved = eventually("the disk names its node", async || fs::read_to_string(&checkpoint).ok().filter(names_node));
    let saved = saved.await;
    drop(owner);

    // The node refuses by itself, with no daemon. The daemon refuses a disk whose checkpoint names no node.
    for (text, server) in [(saved.clone(), "127.0.0.1:1"), (saved.replace(r#""node_id":"a1","#, ""), &daemon.grpc)] {
        fs::write(&checkpoint, &text).unwrap();
        let mut command = agent(&format!("--id a2 --server {server} --dir a1 --listen 127.0.0.1:0"));
        assert_fails(&command.current_dir(daemon.path("")).output().unwrap(), 1, r#"belongs to node "a1""#);
        assert_eq!(fs::read_to_string(&checkpoint).unwrap(), text);
    }
}

#[tokio::test]
async fn an_agent_removes_only_its_own_unfinished_files() {
    let daemon = Daemon::start();
    let own = "copyset-unfinished/copyset-a1b2c3";
    let others = ["partial/download.iso", "copyset-unfinished/notes.txt", "replicas/notes.txt"];
    for name in others.into_iter().chain([own]) {
        let path = daemon.path("a1").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "precious").unwrap();
    }
    add(&daemon, "a1", "").await;
    let _agent = Agent::start(agent("--dir a1 --listen 127.0.0.1:0"), &daemon, "a1");
    daemon.until_health("a1", NodeHealth::Up).await;
    assert!(!daemon.path("a1").join(own).exists());
    for name in others {
        assert_eq!(fs::read_to_string(daemon.path("a1").join(name)).unwrap(), "precious");
    }
}
