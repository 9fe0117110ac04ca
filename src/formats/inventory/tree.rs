//! Inventories in JSON or YAML: a list of nodes, alone or under `nodes`.
//!
//! One YAML parser reads both. Every value is taken as the text that was written, so that the rack `01` and the
//! zone `no` stay what they are.

use std::{collections::BTreeMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeOwned, IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_saphyr::Spanned;

use super::entry::{Entry, TooManyNodes};
use crate::{
    cluster::MAX_NODES,
    formats::text::{Text, column_key},
};

pub fn from_yaml<T: DeserializeOwned>(text: &Text, kind: &str) -> anyhow::Result<T> {
    // The default budget would refuse the largest clusters, and one set of labels that many nodes refer to.
    let budget = serde_saphyr::budget! {
        max_events: 20_000_000,
        max_nodes: 10_000_000,
        max_aliases: 200_000,
        max_merge_keys: 200_000,
        enforce_alias_anchor_ratio: false,
    };
    let options = serde_saphyr::options! { with_snippet: false, emit_comments: false, budget: budget };
    serde_saphyr::from_str_with_options(&text.content, options)
        .map_err(|error| anyhow::anyhow!("{} is not {kind} in JSON or YAML: {error}", text.name))
}

pub fn entries(text: &Text) -> anyhow::Result<Vec<Entry>> {
    let Document(nodes) = from_yaml(text, "a list of nodes")?;
    Ok(nodes.into_iter().map(|node| Entry { line: node.referenced.line() as usize, ..node.value }).collect())
}

struct Document(Vec<Spanned<Entry>>);

impl<'de> Deserialize<'de> for Document {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(DocumentVisitor).map(Self)
    }
}

struct DocumentVisitor;

impl<'de> Visitor<'de> for DocumentVisitor {
    type Value = Vec<Spanned<Entry>>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a list of nodes, alone or under the key `nodes`")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Self::Value, E> {
        Ok(Vec::new())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let mut nodes = Vec::new();
        while let Some(node) = list.next_element()? {
            if nodes.len() == MAX_NODES as usize {
                return Err(de::Error::custom(TooManyNodes));
            }
            nodes.push(node);
        }
        Ok(nodes)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut nodes = None;
        while let Some(key) = map.next_key::<String>()? {
            if column_key(&key) != "nodes" {
                map.next_value::<IgnoredAny>()?;
            } else if nodes.replace(map.next_value::<Document>()?.0).is_some() {
                return Err(de::Error::duplicate_field("nodes"));
            }
        }
        nodes.ok_or_else(|| de::Error::missing_field("nodes"))
    }
}

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EntryVisitor)
    }
}

struct EntryVisitor;

impl<'de> Visitor<'de> for EntryVisitor {
    type Value = Entry;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a node such as {id: n1, zone: a}, or its id in quotes")
    }

    fn visit_str<E: de::Error>(self, id: &str) -> Result<Entry, E> {
        Ok(Entry::new(0, id))
    }

    /// `node list --json` puts what was declared under `spec`, beside what was observed.
    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Entry, A::Error> {
        let (mut entry, mut spec) = (Entry::default(), None);
        while let Some(key) = map.next_key::<String>()? {
            match column_key(&key).as_str() {
                "spec" => spec = Some(map.next_value()?),
                "labels" => {
                    let labels = map.next_value::<Option<BTreeMap<String, Option<String>>>>()?.unwrap_or_default();
                    entry.labels.extend(labels.into_iter().map(|(key, value)| (key, value.unwrap_or_default())));
                }
                _ => entry.fields.push((key, map.next_value::<Option<String>>()?.unwrap_or_default())),
            }
        }
        Ok(spec.unwrap_or(entry))
    }
}
