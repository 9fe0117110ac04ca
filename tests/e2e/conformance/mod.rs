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

use std::{num::NonZero, thread::available_parallelism, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};

use self::{
    gates::Step,
    minimal_node::Rule,
    rig::{Node, Outcome, Rig},
    scenarios::Scenario,
};
use crate::support::PATIENCE;

/// A loop that skips a rule may never get where the scenario expects it. This is how long it is waited for.
const PATIENCE_WITH_A_BROKEN_LOOP: Duration = Duration::from_secs(10);
/// A scenario mostly waits. But if a node starts a process for each call, too many at once would use up their patience.
const SCENARIOS_PER_CORE: usize = 8;

/// A failure comes with the end of the node's log.
async fn try_scenario(node: Node, scenario: Scenario, patience: Duration) -> Outcome {
    let mut rig = Rig::new(node).await;
    let mut outcome = rig.prepare().await.map_err(|failure| format!("before it began: {failure}"));
    if outcome.is_ok() {
        rig.patience = patience;
        outcome = scenario.run(&mut rig).await;
    }
    outcome.map_err(|failure| format!("{scenario:?}: {failure}\nThe end of the node's log:\n{}", rig.end_of_log()))
}

async fn assert_conforms(node: Node) {
    let at_once = SCENARIOS_PER_CORE * available_parallelism().map_or(1, NonZero::get);
    let runs = Scenario::ALL.iter().map(|&scenario| try_scenario(node.clone(), scenario, PATIENCE));
    let outcomes: Vec<_> = stream::iter(runs).buffer_unordered(at_once).collect().await;
    let failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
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
        (Rule::NameTheDiskInLookups, Scenario::EmptyDaemonAnswersALookup, "was deleted"),
        (Rule::NameTheDiskInLookups, Scenario::RestoredDaemonAnswersALookup, "was deleted"),
        (Rule::NameTheDiskInLookups, Scenario::AdoptionOvertakesALookup, "was deleted"),
        (Rule::SaveOnlyWhatIsDone, Scenario::CrashDuringACopy(Step::Fetch), "is copied and reported"),
        (Rule::SaveClusterId, Scenario::EmptyDaemon, "was deleted"),
        (Rule::KeepUnknownReplicas, Scenario::LostCheckpoint, "was deleted"),
        (Rule::HeartbeatBeforeWatch, Scenario::SlowFirstHeartbeat, "before a heartbeat was answered"),
        (Rule::StorageIdFollowsTheDisk, Scenario::WipedAndReturningDisk, "needs a new storage id"),
        (Rule::ReconnectAfterSilence, Scenario::SilentStream, "is deleted"),
        (Rule::RecordTheNode, Scenario::AnotherNodesDisk, "a heartbeat for another node's disk"),
        (Rule::StopOnWrongDisk, Scenario::DaemonRefusesTheDisk, "the node stops"),
        (Rule::InventoryAtStart, Scenario::FileVanishesBeforeAStart, "is copied and reported"),
        (Rule::InventoryWhenDue, Scenario::FileVanishesAndAnInventoryIsDue, "is copied and reported"),
        (Rule::InventoryAfterASnapshot, Scenario::LaterSnapshotOmitsAReplica, "is deleted"),
        (Rule::InventoryWhileTurnedAway, Scenario::AdoptionWithoutAnImport, "an inventory has found"),
        (Rule::NoDeleteDuringAnInventory, Scenario::OrderToDeleteDuringAnInventory, "was deleted"),
        (Rule::ListAfterTheRecords, Scenario::CopyDuringAnInventory, "were reported missing"),
        (Rule::AdoptAfterANewClusterId, Scenario::AdoptionBeforeAnInventory, "was deleted"),
        (Rule::SendWhatWasSeen, Scenario::RolledBackDaemon, "was deleted"),
        (Rule::SaveSeenBeforeAReport, Scenario::RollbackAfterACrashAtAReport, "was deleted"),
    ];
    let surprises = join_all(cases.map(async |(rule, scenario, symptom)| {
        let node = Node::Minimal { skipping: Some(rule) };
        match try_scenario(node, scenario, PATIENCE_WITH_A_BROKEN_LOOP).await {
            Err(failure) if failure.contains(symptom) && !failure.contains("before it began") => None,
            outcome => Some(format!("skipping {rule:?} in {scenario:?} gave {outcome:?}")),
        }
    }));
    let surprises: Vec<_> = surprises.await.into_iter().flatten().collect();
    assert!(surprises.is_empty(), "{}", surprises.join("\n"));
}
