//! The objects of an operation, from a file or from the daemon.

use rustc_hash::FxHashSet;

use super::Args;
use crate::cli::risk::holdings::Holdings;
use crate::cli::{Exit, Globals, files, output};
use crate::proto::{ListNodesRequest, ListPlacementsRequest, ListPoolsRequest, NodeHealth, NodeState};
use crate::risk::{Baseline, Operation};

/// Keeps the holders of the operation's objects, and only counts the other objects.
struct Selection<'a> {
    prefix: &'a str,
    holdings: Holdings,
    stored: u64,
}

impl Selection<'_> {
    fn add(&mut self, object: &str, holders: &[String]) {
        self.stored += 1;
        if object.starts_with(self.prefix) {
            return self.holdings.add(holders, holders.len());
        }
        for name in holders {
            self.holdings.node(name);
        }
    }
}

pub fn load(args: &Args, globals: &Globals) -> anyhow::Result<(Operation, Baseline)> {
    let prefix = args.prefix.as_deref().unwrap_or("");
    let mut selection = Selection { prefix, holdings: Holdings::default(), stored: 0 };
    match &args.placement {
        Some(path) => {
            for object in files::placement(path)?.objects {
                selection.add(&object.name, &object.holders().cloned().collect::<Vec<_>>());
            }
        }
        None => add_pool(&mut selection, &args.pool, globals)?,
    }
    let (subject, stored) = (selection.holdings.into_subject(), selection.stored);
    if stored == 0 {
        return Err(Exit::NotFound.because(format!("pool {:?} has no objects: name another with --pool", args.pool)));
    }
    if subject.sets.is_empty() {
        return Err(Exit::NotFound.because(format!("no object's name starts with {prefix:?}: check --prefix")));
    }
    let (node_chance, replicas) = (args.node_failure_probability, subject.usual_replicas().max(1));
    let sets = subject.sets.iter().map(|held| (&held.nodes[..], held.objects));
    let (nodes, objects) = (subject.nodes.len().max(replicas), subject.sets.len() as u64);
    Ok((Operation::new(nodes, sets, node_chance), Baseline { nodes, replicas, stored, objects, node_chance }))
}

/// A replica on a node that is down or out does not count, and nor does one that is still being copied.
fn add_pool(selection: &mut Selection<'_>, pool: &str, globals: &Globals) -> anyhow::Result<()> {
    if crate::cli::pool::find(globals.call(ListPoolsRequest {})?.pools, pool)?
        .spec
        .is_some_and(|spec| spec.erasure.is_some())
    {
        let remedy = "`copyset risk` and `copyset durability` judge stripes";
        return Err(
            Exit::Refused.because(format!("pool {pool:?} is erasure coded, and this model is of replicas: {remedy}"))
        );
    }
    let nodes = globals.list(ListNodesRequest::default())?;
    let silent = nodes.into_iter().filter(|node| node.health() == NodeHealth::Down || node.state() == NodeState::Out);
    let silent: FxHashSet<String> = silent.filter_map(|node| Some(node.spec?.id)).collect();
    if !silent.is_empty() {
        output::note(format_args!(
            "note: counting {} as failed already",
            output::count(silent.len() as u64, "silent node")
        ));
    }
    let mut request = ListPlacementsRequest { pool: pool.to_owned(), ..Default::default() };
    loop {
        let page = globals.call(request.clone())?;
        for mut placement in page.placements {
            placement.nodes.retain(|node| !silent.contains(node));
            selection.add(&placement.object, &placement.nodes);
        }
        if page.next_page_token.is_empty() {
            return Ok(());
        }
        request.page_token = page.next_page_token;
    }
}
