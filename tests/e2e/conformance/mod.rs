//! The rules of a storage node's loop, checked from outside on any node that runs as a process.
//!
//! `docs/integrating.md` says what a node must do to take part. Each scenario has a real daemon, a proxy between it and
//! the node that can hold up any step, and an HTTP server that plays the node's peer.

mod disk;
mod gates;
mod minimal_node;
mod proxy;
mod rig;
mod scenarios;

use std::time::Duration;

use futures_util::future::join_all;

use self::{
    gates::Step,
    minimal_node::Rule,
    rig::{Node, Rig},
    scenarios::Scenario,
};
use crate::support::PATIENCE;

/// A loop that skips a rule may never get where the scenario expects it. This is how long it is waited for.
const PATIENCE_WITH_A_BROKEN_LOOP: Duration = Duration::from_secs(10);

async fn assert_conforms(node: Node) {
    let failures = join_all(Scenario::ALL.map(async |scenario| {
        let mut rig = Rig::new(node.clone(), PATIENCE).await;
        let failure = scenario.run(&mut rig).await.err()?;
        Some(format!("{scenario:?}: {failure}\nThe end of the node's log:\n{}", rig.end_of_log()))
    }));
    let failures: Vec<_> = failures.await.into_iter().flatten().collect();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_agent_conforms() {
    let command = concat!("exec '", env!("CARGO_BIN_EXE_copyset"), "' agent --listen 127.0.0.1:0");
    assert_conforms(Node::Command(command.to_owned())).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs a node's command in CONFORMANCE_NODE; .ci/nodes.sh runs it for the Rust loop, --exec and Go"]
async fn the_given_node_conforms() {
    assert_conforms(Node::Command(std::env::var("CONFORMANCE_NODE").expect("CONFORMANCE_NODE is not set"))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_loop_written_from_the_rules_alone_conforms() {
    assert_conforms(Node::Minimal { skipping: None }).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_loop_that_skips_any_one_rule_fails() {
    let cases = [
        (Rule::LookUpFirst, Scenario::StaleOrderToDelete, "was deleted"),
        (Rule::HeartbeatBeforeDelete, Scenario::EmptyDaemonAnswersALookup, "was deleted"),
        (Rule::DeleteOnlyWithAStream, Scenario::RestoredDaemon, "was deleted"),
        (Rule::SaveOnlyWhatIsDone, Scenario::CrashDuringACopy(Step::Fetch), "is copied and reported"),
        (Rule::SendClusterId, Scenario::EmptyDaemon, "was deleted"),
        (Rule::KeepUnknownReplicas, Scenario::LostCheckpoint, "was deleted"),
        (Rule::HeartbeatBeforeWatch, Scenario::SlowFirstHeartbeat, "before a heartbeat was answered"),
        (Rule::StorageIdFollowsTheDisk, Scenario::WipedAndReturningDisk, "needs a new storage id"),
        (Rule::ReconnectAfterSilence, Scenario::SilentStream, "is deleted"),
    ];
    join_all(cases.map(async |(rule, scenario, symptom)| {
        let mut rig = Rig::new(Node::Minimal { skipping: Some(rule) }, PATIENCE_WITH_A_BROKEN_LOOP).await;
        let failure = scenario.run(&mut rig).await.err().unwrap_or_default();
        assert!(failure.contains(symptom), "skipping {rule:?} in {scenario:?} gave {failure:?}");
    }))
    .await;
}
