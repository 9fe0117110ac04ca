//! `copyset node add`.

use std::{collections::HashMap, path::PathBuf};

use itertools::Itertools;

use crate::{
    cli::{
        Exit, Globals,
        change::Change,
        files,
        output::{self, Api, Table, count, safe, say, shell_word},
        words::{self, cell, names},
    },
    formats::inventory::Inventory,
    proto::{AddNodesRequest, ListNodesRequest, NodeSpec},
};

#[derive(Debug, clap::Args)]
#[command(after_help = "What is not given stays as it is for a node that is already known.")]
pub struct Args {
    /// The nodes' ids
    #[arg(value_name = "NODE", required_unless_present = "from")]
    ids: Vec<String>,
    /// Read the nodes from an inventory in CSV, JSON or YAML or from Ceph, Kafka, kubectl or Ansible, or from standard
    /// input with -
    #[arg(long, value_name = "FILE", conflicts_with_all = ["ids", "address"])]
    from: Option<PathBuf>,
    /// Where peers reach the node
    #[arg(long)]
    address: Option<String>,
    /// Short for --label zone=ZONE
    #[arg(long)]
    zone: Option<String>,
    /// Set a label, or remove it with KEY=
    #[arg(long = "label", value_name = "KEY=VALUE", value_delimiter = ',', value_parser = words::label)]
    labels: Vec<(String, String)>,
    /// Capacity relative to the other nodes [default: 1]
    #[arg(long, value_parser = words::positive)]
    weight: Option<f64>,
    /// Expected availability: 2 is 99%, 3 is 99.9%. 0 has it measured [default: 0]
    #[arg(long, value_name = "NINES")]
    availability_nines: Option<f64>,
    /// Take over this node's seats, and drain it
    #[arg(long, value_name = "OLD")]
    replace: Option<String>,
    #[command(flatten)]
    change: Change,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let given = args.given()?;
    let known = globals.list(ListNodesRequest::default())?.into_iter().filter_map(|node| node.spec);
    let known: HashMap<_, _> = known.map(|spec| (spec.id.clone(), spec)).collect();
    let nodes: Vec<_> = given.into_iter().map(|spec| args.complete(known.get(&spec.id), spec)).collect();
    warn_of_missing_labels(&nodes);

    let (change, replace_node_id) = (args.change, args.replace.clone().unwrap_or_default());
    let response =
        globals.call(AddNodesRequest { nodes: nodes.clone(), options: change.options(), replace_node_id })?;
    if globals.json {
        let mut printed = serde_json::to_value(Api(&response))?;
        printed["nodes"] = serde_json::to_value(nodes.iter().map(Api).collect_vec())?;
        return output::json(&printed);
    }
    change.report(globals, &response, response.impact.as_ref(), || {
        if change.dry_run {
            print_specs(&nodes);
        }
        describe(&nodes, &known, change);
        if args.from.is_some() {
            // Any other column becomes a label, so a misspelt one shows here.
            say!("Labels:   {}", cell(names(nodes.iter().flat_map(|node| node.labels.keys()).unique())));
        }
        if let Some(old) = &args.replace {
            say!("It {} the seats of {}, which drains.", change.tense("takes", "would take"), safe(old));
        }
    })?;
    if let Some(old) = args.replace.filter(|_| !change.dry_run) {
        say!("\nTo follow the drain:\n  copyset node drain --wait {}", shell_word(&old));
    }
    Ok(())
}

impl Args {
    fn given(&self) -> anyhow::Result<Vec<NodeSpec>> {
        if self.address.is_some() && self.ids.len() > 1 {
            return Err(Exit::Usage.because("one --address cannot serve several nodes: add them singly, or use --from"));
        }
        match &self.from {
            Some(path) => {
                let Inventory { nodes, retired } = files::inventory(path)?;
                if !retired.is_empty() {
                    let ids = names(retired.iter().map(|node| &node.id));
                    output::note(format_args!("note: passing over the nodes that are out or have no weight: {ids}"));
                }
                Ok(nodes)
            }
            None => Ok(self.ids.iter().unique().map(|id| NodeSpec { id: id.clone(), ..Default::default() }).collect()),
        }
    }

    /// The API replaces a whole spec. Laying the file and the flags over the known one keeps a change of weight
    /// from dropping the node's zone.
    fn complete(&self, known: Option<&NodeSpec>, file: NodeSpec) -> NodeSpec {
        let known = known.cloned().unwrap_or_default();
        let pick = |flag: Option<f64>, file: f64, known: f64| flag.unwrap_or(if file == 0.0 { known } else { file });
        let mut labels = known.labels;
        labels.extend(file.labels);
        labels.extend(self.labels.iter().cloned().chain(self.zone.clone().map(|zone| ("zone".into(), zone))));
        labels.retain(|_, value| !value.is_empty());
        NodeSpec {
            id: file.id,
            address: self.address.clone().unwrap_or(if file.address.is_empty() { known.address } else { file.address }),
            labels,
            weight: pick(self.weight, file.weight, known.weight),
            availability_nines: pick(self.availability_nines, file.availability_nines, known.availability_nines),
        }
    }
}

/// A node without a pool's domain label is a domain of its own, so a gap in a file weakens the pool unseen.
fn warn_of_missing_labels(nodes: &[NodeSpec]) {
    let uses = nodes.iter().flat_map(|node| node.labels.keys()).counts();
    for (key, _) in uses.into_iter().filter(|&(_, uses)| uses < nodes.len() && 2 * uses > nodes.len()).sorted() {
        let lacking = names(nodes.iter().filter(|node| !node.labels.contains_key(key)).map(|node| &node.id));
        output::note(format_args!("warning: most of these nodes have the label `{}`, but not {lacking}", safe(key)));
    }
}

fn describe(nodes: &[NodeSpec], known: &HashMap<String, NodeSpec>, change: Change) {
    let (old, new): (Vec<_>, Vec<_>) = nodes.iter().partition(|node| known.contains_key(&node.id));
    let (same, updated): (Vec<_>, Vec<_>) = old.into_iter().partition(|node| known.get(&node.id) == Some(node));
    let verbs = [change.tense("Added", "Would add"), change.tense("Updated", "Would update"), "No change to"];
    for (verb, nodes) in verbs.into_iter().zip([new, updated, same]).filter(|(_, nodes)| !nodes.is_empty()) {
        say!("{verb} {}: {}.", count(nodes.len() as u64, "node"), names(nodes.iter().map(|node| &node.id)));
    }
}

fn print_specs(nodes: &[NodeSpec]) {
    let mut table = Table::new(["NODE", "ADDRESS", ">WEIGHT", "LABELS"]);
    for node in nodes {
        let weight = if node.weight == 0.0 { 1.0 } else { node.weight };
        table.row([node.id.clone(), cell(&node.address), weight.to_string(), cell(words::labels(&node.labels))]);
    }
    table.print();
    say!();
}
