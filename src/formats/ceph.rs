//! The JSON that Ceph 16 to 19 print of placement groups and of the CRUSH tree. Files and the driver both have it.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, de::DeserializeOwned};

/// Stands in a list of OSDs for a shard that has none.
pub const NO_OSD: i32 = i32::MAX;

pub fn osd_name(osd: i32) -> Option<String> {
    (osd != NO_OSD).then(|| format!("osd.{osd}"))
}

pub fn osd_number(name: &str) -> Option<i32> {
    name.strip_prefix("osd.")?.parse().ok().filter(|osd| (0..NO_OSD).contains(osd))
}

/// The pool's number in an id such as `7.1f`.
pub fn pool_of(pg: &str) -> Option<u64> {
    let (pool, seed) = pg.split_once('.')?;
    let is_number = |text: &str, radix| !text.is_empty() && text.chars().all(|c| c.is_digit(radix));
    pool.parse().ok().filter(|_| is_number(pool, 10) && is_number(seed, 16))
}

/// Reads the first JSON value. Ceph 18 prints some scores as a bare `inf` or `nan`, which count as null here.
pub fn from_json<T: DeserializeOwned>(json: &str) -> serde_json::Result<T> {
    let (mut valid, mut rest, mut in_string) = (String::with_capacity(json.len()), json, false);
    while let Some(next) = rest.chars().next() {
        let word = ["inf", "-inf", "nan", "-nan"].into_iter().find(|word| !in_string && rest.starts_with(word));
        let escaped = rest.strip_prefix('\\').and_then(|rest| rest.chars().next()).map_or(0, char::len_utf8);
        let (taken, after) = rest.split_at(word.map_or(next.len_utf8() + escaped, str::len));
        valid += if word.is_some() { "null" } else { taken };
        (rest, in_string) = (after, in_string != (next == '"'));
    }
    T::deserialize(&mut serde_json::Deserializer::from_str(&valid))
}

/// What `pg ls` and every form of `pg dump` print.
#[derive(Deserialize)]
pub struct PgList {
    /// False while the manager has not heard from the OSDs.
    pub pg_ready: Option<bool>,
    #[serde(default)]
    pg_stats: Vec<Pg>,
    pg_map: Option<Box<PgList>>,
}

impl PgList {
    pub fn into_pgs(self) -> Vec<Pg> {
        self.pg_map.map_or(self.pg_stats, |map| map.pg_stats)
    }
}

#[derive(Clone, Debug, Deserialize)]
pub struct Pg {
    pub pgid: String,
    #[serde(default)]
    pub state: String,
    /// Where it should be.
    #[serde(default)]
    pub up: Vec<i32>,
    /// The OSDs that serve it now.
    pub acting: Vec<i32>,
    #[serde(default)]
    pub reported_epoch: Epoch,
    /// While it is degraded: the OSDs that lack no object, as `4`, or with a position `4(1)`.
    #[serde(default)]
    avail_no_missing: Vec<String>,
    stat_sum: Option<StatSum>,
}

/// Ceph 15 and the first releases of 16 put it in quotes.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(from = "serde_json::Value")]
pub struct Epoch(pub u64);

impl From<serde_json::Value> for Epoch {
    fn from(value: serde_json::Value) -> Self {
        Self(value.as_u64().or_else(|| value.as_str()?.parse().ok()).unwrap_or(0))
    }
}

#[derive(Clone, Debug, Deserialize)]
struct StatSum {
    num_bytes: i64,
}

impl Pg {
    pub fn is(&self, state: &str) -> bool {
        self.state.split('+').any(|word| word == state)
    }

    /// Before replication or coding. Zero if it is not known.
    pub fn size(&self) -> u64 {
        self.stat_sum.as_ref().map_or(0, |sum| sum.num_bytes.max(1).unsigned_abs())
    }

    /// The acting OSDs, with a gap for each that is still recovering.
    pub fn complete_holders(&self) -> Vec<Option<String>> {
        let lacks_nothing = |osd: i32| {
            let names_it = |entry: &String| entry.split('(').next().and_then(|id| id.parse().ok()) == Some(osd);
            self.avail_no_missing.is_empty() || self.avail_no_missing.iter().any(names_it)
        };
        self.acting.iter().map(|&osd| osd_name(osd).filter(|_| lacks_nothing(osd))).collect()
    }
}

/// What `osd tree`, `osd df tree` and `osd df` print.
#[derive(Default, Deserialize)]
pub struct Tree {
    pub nodes: Vec<Item>,
}

/// A bucket, which has a negative id, or an OSD.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Item {
    pub id: i32,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub children: Vec<i32>,
    pub device_class: String,
    pub crush_weight: Option<f64>,
    /// Zero for an OSD that is out.
    pub reweight: Option<f64>,
    pub kb: u64,
    pub kb_used: u64,
}

impl Item {
    pub fn takes_data(&self) -> bool {
        self.crush_weight.is_none_or(|weight| weight > 0.0) && self.reweight.is_none_or(|weight| weight > 0.0)
    }
}

impl Tree {
    /// Each OSD once, with its `class` and a label for each bucket above it, such as `host=h1`.
    pub fn osds(&self) -> Vec<(&Item, BTreeMap<String, String>)> {
        // The buckets of a device class repeat the others, under names such as `h1~ssd`.
        let buckets = self.nodes.iter().rev().filter(|item| item.id < 0 && !item.name.contains('~'));
        let parents: HashMap<i32, &Item> =
            buckets.flat_map(|bucket| bucket.children.iter().map(move |&child| (child, bucket))).collect();
        let osds: BTreeMap<_, _> = self.nodes.iter().filter(|item| item.id >= 0).map(|osd| (osd.id, osd)).collect();
        let labels = |osd: &Item| {
            // The limit ends a circle in a damaged file.
            let above = std::iter::successors(parents.get(&osd.id), |bucket| parents.get(&bucket.id)).take(32);
            let class = ("class".to_owned(), osd.device_class.clone());
            let labels = above.map(|bucket| (bucket.kind.clone(), bucket.name.clone())).chain([class]);
            labels.filter(|(_, value)| !value.is_empty()).collect()
        };
        osds.into_values().map(|osd| (osd, labels(osd))).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    #[test]
    fn a_bare_infinity_is_null_and_a_quoted_one_is_text() {
        let read: Value = super::from_json(r#"{"score":inf,"low":-nan,"name":"a\"inf\\","info":"é"} dumped"#).unwrap();
        assert_eq!(read, json!({"score": null, "low": null, "name": "a\"inf\\", "info": "é"}));
    }
}
