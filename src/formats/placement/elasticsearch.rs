//! What `_cat/shards` gives in Elasticsearch and OpenSearch, as text or with `format=json`.

use std::net::IpAddr;

use anyhow::anyhow;
use itertools::Itertools;
use rustc_hash::FxHashMap;
use serde::Deserialize;

use super::listing::{Object, Origin, Placement};
use crate::formats::{text::Text, values};

const STATES: [&str; 4] = ["STARTED", "RELOCATING", "INITIALIZING", "UNASSIGNED"];

/// One copy of a shard.
#[derive(Deserialize)]
struct Row {
    index: String,
    shard: String,
    prirep: String,
    state: String,
    store: Option<String>,
    node: Option<String>,
    #[serde(skip)]
    line: usize,
}

/// Objects are named `INDEX/SHARD`, and nodes by their name.
pub fn read(text: &Text) -> Option<anyhow::Result<Placement>> {
    let rows = match text.json_with("prirep") {
        Some(json) => serde_json::from_str(&json)
            .map_err(|error| anyhow!("{} is not the JSON of `_cat/shards`: {error}; ask for every column", text.name)),
        None if text.lines().any(|(_, line)| is_row(line)) => of_table(text),
        None => return None,
    };
    Some(rows.and_then(|rows| Placement::new(text, Origin::Other, objects(rows), "shards: ask for `_cat/shards`")))
}

fn is_row(line: &str) -> bool {
    matches!(line.split_whitespace().next_array(), Some([_, _, "p" | "r", state]) if STATES.contains(&state))
}

fn of_table(text: &Text) -> anyhow::Result<Vec<Row>> {
    let is_header = |line: &str| line.split_whitespace().contains(&"prirep");
    let has_no_ip = text.lines().any(|(_, line)| is_header(line) && line.ends_with("node") && !line.contains(" ip "));
    let row = |line: usize, content: &str| {
        let words = content.split_whitespace().collect_vec();
        let [index, shard, prirep, state] = words.first_chunk().filter(|_| is_row(content))?.map(str::to_owned);
        // A node's name may have spaces in it, and the columns before it may be empty.
        let ip = words.iter().skip(4).position(|word| word.parse::<IpAddr>().is_ok());
        let node = ip.map(|at| words[at + 5..].join(" "));
        let node = node.or_else(|| {
            words[4..].split(|&word| word == "->").next()?.last().filter(|_| has_no_ip).map(|&word| word.into())
        });
        let store = ip.filter(|&at| at >= 2).map(|_| words[5].to_owned());
        let is_whole = state == "UNASSIGNED" || node.as_ref().is_some_and(|node| !node.is_empty());
        is_whole.then_some(Row { index, shard, prirep, state, store, node, line })
    };
    let remedy = "expected `index shard prirep state docs store ip node`: ask for `_cat/shards?format=json`";
    let rows = text.lines().filter(|(_, line)| !is_header(line));
    rows.map(|(line, content)| row(line, content).ok_or_else(|| text.error_at(line, remedy))).collect()
}

fn objects(rows: Vec<Row>) -> Vec<Object> {
    let (mut objects, mut known) = (Vec::new(), FxHashMap::default());
    for row in rows {
        let at = *known.entry(format!("{}/{}", row.index, row.shard)).or_insert_with_key(|name| {
            objects.push(Object::new(row.line, name.clone(), []));
            objects.len() - 1
        });
        let object = &mut objects[at];
        // A shard that relocates is still on the node before the arrow.
        let node = row.node.as_deref().and_then(|node| node.split(" -> ").next());
        let holder = node.filter(|_| STATES[..2].contains(&row.state.as_str())).map(str::to_owned);
        object.places.insert(if row.prirep == "p" { 0 } else { object.wanted }, holder);
        object.wanted += 1;
        object.size = object.size.max(row.store.and_then(|store| size(&store)).unwrap_or(0));
    }
    objects
}

/// Its `mb` is a mebibyte.
fn size(text: &str) -> Option<u64> {
    let binary =
        text.strip_suffix('b').filter(|rest| rest.ends_with(char::is_alphabetic)).map(|rest| format!("{rest}ib"));
    values::size(binary.as_deref().unwrap_or(text)).ok().map(|size| size.max(1))
}
