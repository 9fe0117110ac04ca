//! What `ceph osd tree`, `ceph osd df tree` and `ceph osd df` print.

use anyhow::anyhow;
use itertools::Itertools;

use super::entry::Entry;
use crate::formats::{
    ceph::{self, Item, Tree},
    text::Text,
};

const REMEDY: &str = "save it again, or give `ceph osd tree --format json`";

pub fn read(text: &Text) -> Option<anyhow::Result<Vec<Entry>>> {
    let tree = match text.json_with("crush_weight") {
        Some(json) => ceph::from_json(&json).map_err(|error| anyhow!("{}: {error}: {REMEDY}", text.name)),
        None => of_table(text, text.lines().find(|(_, line)| is_header(line))?.1),
    };
    let entry = |(osd, labels): (&Item, std::collections::BTreeMap<_, _>)| {
        let weight = osd.crush_weight.filter(|&weight| weight > 0.0).map(|weight| weight.to_string());
        let entry = Entry::new(0, format!("osd.{}", osd.id)).with("weight", weight.unwrap_or_default());
        Entry { labels: labels.into_iter().collect(), is_retired: !osd.takes_data(), ..entry }
    };
    Some(tree.map(|tree| tree.osds().into_iter().map(entry).collect()))
}

fn is_header(line: &str) -> bool {
    let words = line.split_whitespace().collect_vec();
    words.starts_with(&["ID", "CLASS", "WEIGHT"]) && (words.contains(&"REWEIGHT") || words.contains(&"TYPE"))
}

/// An item belongs to the nearest bucket above it that is indented less.
fn of_table(text: &Text, header: &str) -> anyhow::Result<Tree> {
    let (mut tree, mut open) = (Tree::default(), Vec::<(usize, usize)>::new());
    let is_item = |line: &str| line.split_whitespace().next().is_some_and(|id| id.parse::<i32>().is_ok());
    let (names_at, is_df) = (header.find("TYPE NAME"), header.split_whitespace().nth(3) == Some("REWEIGHT"));
    for (line, row) in text.lines().filter(|(_, line)| is_item(line)) {
        let damaged = || text.error_at(line, format!("this row is cut short, or has lost its indentation: {REMEDY}"));
        let item = item(row, is_df).ok_or_else(damaged)?;
        if let Some(names_at) = names_at {
            let name_at = row.rfind(&item.name).ok_or_else(damaged)?;
            let column = if item.id < 0 { row[..name_at].rfind(&item.kind) } else { Some(name_at) };
            let column = column.filter(|&column| column >= names_at).ok_or_else(damaged)?;
            open.retain(|&(outer, _)| outer < column);
            if let Some(&(_, parent)) = open.last() {
                tree.nodes[parent].children.push(item.id);
            }
            open.extend((item.id < 0).then_some((column, tree.nodes.len())));
        }
        tree.nodes.push(item);
    }
    Ok(tree)
}

fn item(row: &str, is_df: bool) -> Option<Item> {
    let words = row.split_whitespace().collect_vec();
    let id = words.first()?.parse().ok()?;
    if id < 0 {
        let [kind, name] = words.last_chunk()?.map(str::to_owned);
        return Some(Item { id, kind, name, ..Item::default() });
    }
    let number = |at: usize| words.get(at)?.parse::<f64>().ok();
    let (device_class, weight_at) = if number(1).is_some() { ("", 1) } else { (*words.get(1)?, 2) };
    Some(Item {
        id,
        name: format!("osd.{id}"),
        device_class: device_class.into(),
        crush_weight: Some(number(weight_at)?),
        reweight: number(weight_at + if is_df { 1 } else { 3 }),
        ..Item::default()
    })
}
