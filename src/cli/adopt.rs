//! `copyset adopt`.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use super::{
    Globals,
    change::Change,
    output::{self, count, say},
    words,
};
use crate::proto::{AdoptNodesRequest, AdoptNodesResponse, ListNodesRequest, NodeState};

/// A running node that is turned away sends an inventory at least every ten seconds.
const PATIENCE: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(250);

pub fn run(change: Change, globals: &Globals) -> anyhow::Result<()> {
    await_inventories(globals)?;
    let response = globals.call(AdoptNodesRequest { options: change.options() })?;
    change.report(globals, &response, response.impact.as_ref(), || describe(&response, change))
}

/// The adoption is safe at any time. Waiting for the inventories only makes its figures whole.
fn await_inventories(globals: &Globals) -> anyhow::Result<()> {
    let _spinner = output::spinner("Waiting for the nodes to say what they hold");
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        let nodes = globals.list(ListNodesRequest::default())?;
        let mut awaited = nodes.iter().filter(|node| node.awaits_inventory && node.state() != NodeState::Out);
        if !awaited.any(|node| node.sends_inventories) {
            break;
        }
        sleep(POLL);
    }
    Ok(())
}

fn describe(response: &AdoptNodesResponse, change: Change) {
    let former = words::names(&response.former_cluster_ids);
    say!("The nodes of cluster {former} {} follow this one.", change.tense("now", "would"));
    say!(
        "Inventories from {} have recovered {} that this cluster did not have.",
        count(response.inventoried_nodes.into(), "node"),
        count(response.recovered_objects, "object"),
    );
    if response.forgotten_objects > 0 {
        say!(
            "{} {} that no disk has, as released since the backup.",
            change.tense("Forgot", "Would forget"),
            count(response.forgotten_objects, "object"),
        );
    }
    if !response.awaited_nodes.is_empty() {
        let nodes = words::names(&response.awaited_nodes);
        say!("These nodes have not said what they hold, so the figures take the backup's word for it: {nodes}.");
    }
    if !response.unknown_nodes.is_empty() {
        let nodes = words::names(&response.unknown_nodes);
        say!("These nodes have data and are not in this cluster: {nodes}. Add them again with `copyset node add`.");
    }
}
