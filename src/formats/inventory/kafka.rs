//! The brokers that `kafka-broker-api-versions.sh`, `kafka-cluster.sh list-endpoints` and `kcat -L -J` print.

use itertools::Itertools;
use serde::Deserialize;

use super::entry::Entry;
use crate::formats::text::Text;

pub fn read(text: &Text) -> Option<anyhow::Result<Vec<Entry>>> {
    let of_versions = text.lines().filter_map(|(line, row)| of_versions(line, row)).collect_vec();
    if !of_versions.is_empty() {
        return Some(Ok(of_versions));
    }
    let is_header =
        |row: &str| row.split_whitespace().take(4).eq(["ID", "HOST", "PORT", "RACK"]) && row.contains("ENDPOINT");
    match text.lines().find(|(_, row)| is_header(row)) {
        Some((header, _)) => Some(of_endpoints(text, header)),
        None => of_kcat(text),
    }
}

fn broker(line: usize, id: &str, address: String, rack: &str) -> Entry {
    Entry::new(line, id).with("address", address).with("rack", if rack == "null" { "" } else { rack })
}

/// Reads `k1:9092 (id: 1 rack: a isFenced: false) -> (`.
fn of_versions(line: usize, row: &str) -> Option<Entry> {
    let (address, rest) = row.split_once(") -> ")?.0.split_once(" (id: ")?;
    let (id, rest) = rest.split_once(" rack: ")?;
    Some(broker(line, id, address.into(), rest.split(" isFenced: ").next()?))
}

fn of_endpoints(text: &Text, header: usize) -> anyhow::Result<Vec<Entry>> {
    let entry = |(line, row): (usize, &str)| match row.split_whitespace().collect_array() {
        Some([id, host, port, rack, _state, _kind]) => Ok(broker(line, id, format!("{host}:{port}"), rack)),
        None => Err(text.error_at(line, "expected six columns: give the output of `kafka-broker-api-versions.sh`")),
    };
    text.lines().filter(|&(line, _)| line > header).map(entry).collect()
}

/// It knows no racks.
fn of_kcat(text: &Text) -> Option<anyhow::Result<Vec<Entry>>> {
    #[derive(Deserialize)]
    struct Metadata {
        brokers: Vec<Broker>,
    }
    #[derive(Deserialize)]
    struct Broker {
        id: u32,
        name: String,
    }

    let Metadata { brokers } = serde_json::from_str(&text.json_with("topics")?).ok()?;
    Some(Ok(brokers.into_iter().map(|one| broker(0, &one.id.to_string(), one.name, "")).collect()))
}
