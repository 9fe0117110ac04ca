//! What `kubectl get nodes` prints: with `-o json` or `-o yaml`, or as a table with `--show-labels` or `-L`.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Deserialize;

use super::{
    entry::{Entry, PLACES},
    tree::from_yaml,
};
use crate::formats::text::Text;

/// A node, or a list of them.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Resource {
    kind: String,
    items: Option<Vec<Resource>>,
    metadata: Metadata,
    status: Status,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Metadata {
    name: String,
    labels: BTreeMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Status {
    addresses: Vec<BTreeMap<String, String>>,
}

pub fn read(text: &Text) -> Option<anyhow::Result<Vec<Entry>>> {
    if text.json_with("apiVersion").is_some() || text.lines().any(|(_, line)| line == "apiVersion: v1") {
        return Some(from_yaml(text, "a list of Kubernetes nodes").and_then(|resource| of_resource(text, resource)));
    }
    let is_header = |row: &str| row.split_whitespace().take(3).eq(["NAME", "STATUS", "ROLES"]) && !row.contains('\t');
    let (line, header) = text.lines().find(|(_, row)| is_header(row))?;
    Some(text.lines().filter(|&(below, _)| below > line).map(|(line, row)| of_row(text, line, row, header)).collect())
}

/// Our name for a label that says where a node is. The many others would only be in the way.
fn place(label: &str) -> Option<&'static str> {
    let (prefix, name) = label.rsplit_once('/').unwrap_or(("", label));
    let is_topology = ["", "kubernetes.io"].contains(&prefix)
        || prefix.starts_with("topology.")
        || prefix.starts_with("failure-domain.");
    let name = if name == "hostname" { "host" } else { name };
    PLACES.into_iter().find(|place| is_topology && *place == name)
}

fn places<'a>(labels: impl IntoIterator<Item = (&'a str, &'a str)>) -> Vec<(String, String)> {
    labels.into_iter().filter_map(|(key, value)| Some((place(key)?.to_owned(), value.to_owned()))).collect()
}

fn of_resource(text: &Text, mut resource: Resource) -> anyhow::Result<Vec<Entry>> {
    let entry = |Resource { kind, metadata, status, .. }| {
        anyhow::ensure!(
            ["Node", ""].contains(&&*kind),
            "{} lists a {kind:?}: give `kubectl get nodes -o json`",
            text.name
        );
        let internal =
            status.addresses.iter().find(|address| address.get("type").is_some_and(|kind| kind == "InternalIP"));
        let address = internal.and_then(|address| address.get("address")).cloned().unwrap_or_default();
        let labels = places(metadata.labels.iter().map(|(key, value)| (key.as_str(), value.as_str())));
        Ok(Entry { labels, ..Entry::new(0, metadata.name).with("address", address) })
    };
    resource.items.take().unwrap_or_else(|| vec![resource]).into_iter().map(entry).collect()
}

/// A cell may be empty or have spaces in it, so each is read from under its heading.
fn of_row(text: &Text, line: usize, row: &str, header: &str) -> anyhow::Result<Entry> {
    let begins_word = |text: &str, at: usize| at == 0 || text.as_bytes().get(at - 1).is_none_or(|&byte| byte == b' ');
    let starts = header.match_indices(|c| c != ' ').map(|(at, _)| at).filter(|&at| begins_word(header, at));
    let mut cells = BTreeMap::new();
    for (start, end) in starts.chain([usize::MAX]).tuple_windows() {
        let under = |text: &str| Some(text.get(start.min(text.len())..end.min(text.len()))?.trim().to_owned());
        let cell = under(row).filter(|_| begins_word(row, start));
        let remedy = "the columns are not aligned: give `kubectl get nodes -o json`";
        cells
            .insert(under(header).unwrap_or_default().to_lowercase(), cell.ok_or_else(|| text.error_at(line, remedy))?);
    }
    let cell = |name: &str| cells.get(name).map_or("", String::as_str);
    let listed = cell("labels").split(',').filter_map(|label| label.split_once('='));
    let labels = places(listed.chain(cells.iter().map(|(name, value)| (name.as_str(), value.as_str()))));
    Ok(Entry { labels, ..Entry::new(line, cell("name")).with("address", cell("internal-ip").replace("<none>", "")) })
}
