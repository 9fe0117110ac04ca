//! The API's values as people read and type them.

use std::{collections::BTreeMap, time::Duration};

use bytesize::ByteSize;
use itertools::Itertools;
use jiff::Timestamp;

use super::output::{number, safe};
pub use crate::formats::values::{label, size};
use crate::{
    model::MAX_WIDTH,
    proto::{Erasure, Placement, PoolSpec},
};

/// How many names a sentence spells out.
const NAMED: usize = 8;

/// `NODE_STATE_ACTIVE` without its `NODE_STATE_` is `active`.
pub fn variant(name: &str, prefix: &str) -> String {
    name.trim_start_matches(prefix).replace("UNSPECIFIED", "-").replace('_', "-").to_lowercase()
}

/// `a, b, c and 20 more`, made safe.
pub fn names<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    let mut names = names.into_iter();
    let first = names.by_ref().take(NAMED).map(|name| safe(name.as_ref()).into_owned()).join(", ");
    match names.count() {
        0 => first,
        more => format!("{first} and {} more", number(more as u64)),
    }
}

/// A table's cell is never empty, so that its columns can be counted.
pub fn cell(text: impl Into<String>) -> String {
    Some(text.into()).filter(|text| !text.is_empty()).unwrap_or_else(|| "-".into())
}

pub fn labels(labels: &BTreeMap<String, String>) -> String {
    labels.iter().map(|(key, value)| format!("{key}={value}")).join(",")
}

/// Parses a weight or an availability. The API reads zero as "not given", which nobody who types it means.
pub fn positive(text: &str) -> Result<f64, String> {
    let value = text.parse().ok().filter(|value: &f64| value.is_finite() && *value > 0.0);
    value.ok_or_else(|| "write a number above zero, such as 1.5".into())
}

/// Parses `1%` or `0.01` as a fraction.
pub fn percentage(text: &str) -> Result<f64, String> {
    let fraction = match text.trim().strip_suffix('%') {
        Some(percent) => positive(percent.trim()).map(|percent| percent / 100.0),
        None => positive(text.trim()),
    };
    fraction
        .ok()
        .filter(|&fraction| fraction < 1.0)
        .ok_or_else(|| "write a percentage with its sign, such as 1%".into())
}

/// As one word: `4.0GiB`.
pub fn bytes(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string().replace(' ', "")
}

/// Empty for zero, which in the API means that no size is known.
pub fn bytes_if_any(count: u64) -> String {
    if count == 0 { String::new() } else { bytes(count) }
}

/// A time that is an estimate, so only its first two units are given: `2h5m`.
pub fn time_left(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string().split(' ').take(2).collect()
}

/// In UTC, to the second.
pub fn time(unix_ms: u64) -> String {
    let time = i64::try_from(unix_ms / 1000).ok().and_then(|seconds| Timestamp::from_second(seconds).ok());
    time.map_or_else(|| "-".into(), |time| time.to_string())
}

/// The time since then, as one word: `3m20s`.
pub fn age(unix_ms: u64) -> String {
    let now = u64::try_from(Timestamp::now().as_millisecond()).unwrap_or(0);
    humantime::format_duration(Duration::from_secs(now.saturating_sub(unix_ms) / 1000)).to_string().replace(' ', "")
}

/// Parses `8+3`. The daemon checks the numbers too.
pub fn erasure(text: &str) -> Result<Erasure, String> {
    let numbers =
        text.split_once('+').and_then(|(data, parity)| data.trim().parse().ok().zip(parity.trim().parse().ok()));
    let code = numbers.map(|(data_shards, parity_shards)| Erasure { data_shards, parity_shards });
    let fits = |code: &Erasure| code.data_shards.saturating_add(code.parity_shards) <= MAX_WIDTH as u32;
    code.filter(|code| code.data_shards >= 2 && code.parity_shards >= 1 && fits(code)).ok_or_else(|| {
        format!("write data and parity shards, such as 8+3: at least 2+1, and at most {MAX_WIDTH} in all")
    })
}

/// `3`, or `8+3`.
pub fn redundancy(spec: &PoolSpec) -> String {
    spec.erasure.map_or(spec.replicas.to_string(), |code| format!("{}+{}", code.data_shards, code.parity_shards))
}

/// The holders of an object, the primary first. For a stripe they are in order of position, with `-` for a missing
/// shard.
pub fn positions(placement: &Placement) -> Vec<String> {
    match &placement.shards[..] {
        [] => placement.nodes.iter().filter(|node| !placement.unconfirmed.contains(node)).cloned().collect(),
        shards => shards.iter().map(|shard| cell(shard.node.clone())).collect(),
    }
}

/// The same, and then each unconfirmed one with a question mark.
pub fn holders(placement: &Placement) -> String {
    positions(placement).into_iter().chain(placement.unconfirmed.iter().map(|node| format!("{node}?"))).join(",")
}

/// The nodes that are copying an object. One that gets a shard has its position: `a1:4`.
pub fn incoming(placement: &Placement) -> String {
    let position = |node: &String| placement.shards.iter().find(|shard| shard.incoming == *node);
    let named = |node: &String| position(node).map_or(node.clone(), |shard| format!("{node}:{}", shard.position));
    placement.incoming.iter().map(named).join(",")
}
