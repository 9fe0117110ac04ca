//! Lists of nodes: in CSV, JSON or YAML, or as Ceph, Kafka, kubectl and Ansible have them.
//!
//! Each format is reduced to [`Entry`]s, so that all follow the same rules.

mod ansible;
mod ceph;
mod entry;
mod kafka;
mod kubernetes;
mod table;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::HashMap;

pub use entry::PLACES;
use entry::{Dots, Entry, TooManyNodes};

use super::{
    escape::safe,
    placement::{Origin, Placement},
    text::Text,
};
use crate::{cluster::MAX_NODES, proto::NodeSpec};

/// `kubectl get nodes -o json` takes the most room, about 20 KiB for each node.
pub const MAX_MIB: u64 = 256;
/// A larger file that is no inventory is not parsed again to say what it is.
const MAX_EXPLAINED_BYTES: usize = 8 << 20;

#[derive(Debug, Default)]
pub struct Inventory {
    pub nodes: Vec<NodeSpec>,
    /// Nodes that their store gives no data to. They may still hold some.
    pub retired: Vec<NodeSpec>,
}

impl Inventory {
    /// Tells the format from the content.
    pub fn parse(text: &Text) -> anyhow::Result<Self> {
        let (entries, dots) = entries(text).map_err(|error| explain(text, error))?;
        anyhow::ensure!(!entries.is_empty(), "{} lists no nodes", text.name);
        if entries.len() > MAX_NODES as usize {
            return Err(text.error_at(0, TooManyNodes));
        }
        let (mut inventory, mut seen) = (Self::default(), Seen::default());
        for entry in entries {
            let at = |message: String| text.error_at(entry.line, safe(&message));
            let spec = entry.spec(dots).map_err(at)?;
            seen.check(&spec, entry.line).map_err(at)?;
            if entry.is_retired { inventory.retired.push(spec) } else { inventory.nodes.push(spec) }
        }
        Ok(inventory)
    }

    pub fn into_all(self) -> Vec<NodeSpec> {
        [self.nodes, self.retired].concat()
    }
}

fn entries(text: &Text) -> anyhow::Result<(Vec<Entry>, Dots)> {
    type Reader = fn(&Text) -> Option<anyhow::Result<Vec<Entry>>>;
    let readers: [Reader; 4] = [ceph::read, kafka::read, kubernetes::read, ansible::read];
    match readers.iter().find_map(|read| read(text)) {
        Some(entries) => Ok((entries?, Dots::Decimal)),
        None if is_tree(text) => Ok((tree::entries(text)?, Dots::Decimal)),
        None => table::entries(text),
    }
}

/// A store's placement is easily given in place of its inventory.
fn explain(text: &Text, error: anyhow::Error) -> anyhow::Error {
    if text.content.len() > MAX_EXPLAINED_BYTES {
        return error;
    }
    let command = match Placement::parse(text).map(|placement| placement.origin) {
        Ok(Origin::Ceph) => "ceph osd tree",
        Ok(Origin::Kafka) => "kafka-broker-api-versions.sh",
        _ => return error,
    };
    anyhow::anyhow!("{} seems to be a placement and no list of nodes: give the output of `{command}`", text.name)
}

/// Goes by the content where the name does not tell, as with a pipe.
fn is_tree(text: &Text) -> bool {
    let name = text.name.to_lowercase();
    let first = text.content.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
    let starts_tree =
        |line: &str| line == "-" || ["[", "{", "- ", "---", "%YAML", "nodes:"].iter().any(|s| line.starts_with(s));
    [".json", ".yaml", ".yml"].iter().any(|extension| name.ends_with(extension))
        || (!name.ends_with(".csv") && first.is_some_and(starts_tree))
}

/// What earlier entries said, with their lines.
#[derive(Default)]
struct Seen {
    ids: HashMap<String, usize>,
    /// By key and value in lower case.
    labels: HashMap<(String, String), (String, usize)>,
}

impl Seen {
    /// `zone=A` beside `zone=a` would make two failure domains of one.
    fn check(&mut self, spec: &NodeSpec, line: usize) -> Result<(), String> {
        if let Some(first) = self.ids.insert(spec.id.clone(), line) {
            return Err(format!("node `{}` is already on line {first}: keep one", spec.id));
        }
        for (key, value) in &spec.labels {
            let label = format!("{key}={value}");
            let (first, first_line) =
                self.labels.entry((key.to_lowercase(), value.to_lowercase())).or_insert((label.clone(), line));
            if *first != label {
                return Err(format!(
                    "`{label}` differs only in case from `{first}` on line {first_line}: spell them alike"
                ));
            }
        }
        Ok(())
    }
}
