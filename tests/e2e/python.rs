//! The Python example, with the stubs installed as its header says.

use std::process::Command;

use crate::{cli::assert_fails, support::Daemon};

#[tokio::test]
#[ignore = "needs Python with clients/python installed: run .ci/python.sh"]
async fn the_example_assigns_watches_and_releases() {
    let daemon = Daemon::start();
    let mut example = Command::new("python3");
    example.args(["examples/python/client.py", "--server", &daemon.grpc, "chunk-17"]);
    example.env("no_grpc_proxy", "127.0.0.1");

    assert_fails(&example.output().unwrap(), 1, "TOO_FEW_DOMAINS");
    daemon.add(&["a1", "b1", "c1"]).await;
    let output = example.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let said = String::from_utf8(output.stdout).unwrap();
    let said: Vec<_> = said.lines().collect();
    let primary = &said[0].strip_prefix("chunk-17 belongs on ").unwrap()[..2];
    let told = |what| format!("{primary} is told to {what} chunk-17");
    assert_eq!(said[1..], [told("keep"), "released chunk-17".into(), told("delete")]);
    assert!(daemon.placements("default").await.is_empty());
}
