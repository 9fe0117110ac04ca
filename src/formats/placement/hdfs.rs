//! What `hdfs fsck PATH -files -blocks` prints with `-locations` or `-racks`.

use itertools::Itertools;

use super::listing::{Object, Origin, Placement};
use crate::formats::text::Text;

/// Objects are named `blk_ID`, and nodes by their address and port.
pub fn read(text: &Text) -> Option<anyhow::Result<Placement>> {
    text.lines().any(|(_, line)| is_block(line)).then(|| parse(text))
}

fn is_block(line: &str) -> bool {
    line.trim_start().starts_with(|c: char| c.is_ascii_digit()) && line.contains("blk_") && line.contains(" len=")
}

fn parse(text: &Text) -> anyhow::Result<Placement> {
    let (mut objects, mut wanted) = (Vec::new(), 0);
    for (line, row) in text.lines() {
        if is_block(row) {
            let remedy = "this block has no list of nodes: run `hdfs fsck PATH -files -blocks -locations`";
            let mut object = block(line, row).ok_or_else(|| text.error_at(line, remedy))?;
            object.wanted = object.wanted.max(wanted);
            objects.push(object);
        } else if row.contains(" block(s):") {
            wanted = number_after(row, "replication=").unwrap_or(0);
        }
    }
    // A snapshot lists the blocks that it shares with a file once more.
    let objects = objects.into_iter().unique_by(|object| object.name.clone());
    Placement::new(text, Origin::Other, objects.collect(), "blocks")
}

fn number_after<T: std::str::FromStr>(row: &str, label: &str) -> Option<T> {
    row.split_once(label)?.1.split(|c: char| !c.is_ascii_digit() && c != '-').next()?.parse().ok()
}

fn block(line: usize, row: &str) -> Option<Object> {
    let list = match row.split_once('[') {
        Some((_, list)) => list.strip_suffix(']')?,
        None => row.contains("MISSING").then_some("")?,
    };
    let mut places = Vec::new();
    for entry in list.split(", ").filter(|entry| !entry.is_empty()) {
        // In a group of erasure-coded blocks, the last four bits of each one's id are its position.
        let position = number_after::<i64>(entry, "blk_").map_or(places.len(), |id| (id & 15) as usize);
        let entry = if entry.starts_with("blk_") { entry.split_once(':')?.1 } else { entry };
        let address =
            entry.trim_start_matches("DatanodeInfoWithStorage[").split([',', '(']).next()?.rsplit('/').next()?;
        places.resize(places.len().max(position + 1), None);
        places[position] = Some(address.to_owned());
    }
    let name = format!("blk_{}", number_after::<i64>(row, "blk_")?);
    Some(Object { size: number_after::<u64>(row, " len=")?.max(1), ..Object::new(line, name, places) })
}
