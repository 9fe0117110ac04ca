//! `copyset node list`.

use itertools::Itertools;

use crate::{
    cli::{
        Globals,
        output::{self, Api, Table, number},
        words::{self, cell},
    },
    proto::{GetNodeRequest, ListNodesRequest, ListNodesResponse, Node},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only these nodes
    #[arg(value_name = "NODE")]
    ids: Vec<String>,
    /// Only nodes with this label
    #[arg(long = "label", value_name = "KEY=VALUE", value_delimiter = ',', value_parser = words::label)]
    labels: Vec<(String, String)>,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let mut nodes =
        if args.ids.is_empty() { globals.list(ListNodesRequest::default())? } else { get(&args.ids, globals)? };
    let has = |node: &Node, (key, value): &(String, String)| {
        node.spec.as_ref().is_some_and(|spec| spec.labels.get(key) == Some(value))
    };
    nodes.retain(|node| args.labels.iter().all(|label| has(node, label)));
    if globals.json {
        return output::json(&Api(&ListNodesResponse { nodes, ..Default::default() }));
    }
    let headings = [
        "NODE",
        "STATE",
        "HEALTH",
        ">WEIGHT",
        ">REPLICAS",
        ">INCOMING",
        ">BYTES",
        ">USED",
        "ADDRESS",
        "LABELS",
        "NOTES",
    ];
    let has_sizes = nodes.iter().any(|node| node.bytes > 0);
    let mut table = Table::with_columns(headings, headings.map(|heading| heading != ">BYTES" || has_sizes));
    for node in nodes {
        table.row(row(node));
    }
    table.print_or(if args.labels.is_empty() {
        "There are no nodes: add some with `copyset node add`."
    } else {
        "No node matches."
    });
    Ok(())
}

pub fn get(ids: &[String], globals: &Globals) -> anyhow::Result<Vec<Node>> {
    ids.iter().map(|id| Ok(globals.call(GetNodeRequest { node_id: id.clone() })?.node.unwrap_or_default())).collect()
}

fn row(mut node: Node) -> [String; 11] {
    let spec = node.spec.take().unwrap_or_default();
    let used = (node.capacity_bytes > 0).then(|| 100.0 * node.used_bytes as f64 / node.capacity_bytes as f64);
    [
        spec.id,
        words::variant(node.state().as_str_name(), "NODE_STATE_"),
        words::variant(node.health().as_str_name(), "NODE_HEALTH_"),
        spec.weight.to_string(),
        number(node.replicas),
        number(node.incoming),
        words::bytes_if_any(node.bytes),
        used.map(|percent| format!("{percent:.0}%")).unwrap_or_default(),
        spec.address,
        words::labels(&spec.labels),
        notes(node),
    ]
    .map(cell)
}

fn notes(node: Node) -> String {
    let until = node.maintenance_until_unix_ms;
    let notes = [
        node.nearly_full.then(|| "nearly full".to_owned()),
        node.failing_copies.then(|| "failing copies".to_owned()),
        (node.unconfirmed_replicas > 0).then(|| format!("{} unconfirmed", number(node.unconfirmed_replicas))),
        (until > 0).then(|| format!("in maintenance until {}", words::time(until))),
        (node.weight_factor > 0.0 && node.weight_factor < 1.0)
            .then(|| format!("weighted down to {:.0}% for its disk", node.weight_factor * 100.0)),
        (node.drain_seconds_left > 0).then(|| format!("about {} left", words::time_left(node.drain_seconds_left))),
        Some(node.waiting_for).filter(|text| !text.is_empty()),
    ];
    notes.into_iter().flatten().join("; ")
}
