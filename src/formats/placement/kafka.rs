//! What `kafka-topics.sh --describe`, `kafka-log-dirs.sh`, `kafka-reassign-partitions.sh` and `kcat -L` print.
//!
//! Objects are named `TOPIC-PARTITION`, and nodes by their broker id. A replica that is out of sync is a missing one.

use std::collections::BTreeMap;

use anyhow::anyhow;
use itertools::Itertools;
use serde::{Deserialize, de::DeserializeOwned};

use super::listing::{Object, Origin, Placement};
use crate::formats::text::Text;

/// The reassignment tool prints these above its two documents.
const CURRENT: &str = "Current partition replica assignment";
const PROPOSED: &str = "Proposed partition reassignment configuration";
const IF_EMPTY: &str = "partitions: ask the tool about at least one topic";

pub fn read(text: &Text) -> Option<anyhow::Result<Placement>> {
    let log_dirs = text.json_with("logDirs").map(|json| LogDirs::parse(text, &json));
    Some(if text.lines().any(|(_, line)| is_described(line)) {
        described(text, log_dirs)
    } else if let Some(log_dirs) = log_dirs {
        log_dirs.and_then(|log_dirs| log_dirs.placement(text))
    } else if let Some(json) = text.json_with("isrs") {
        of_kcat_json(text, &json)
    } else if text.lines().any(|(_, line)| is_kcat_partition(line)) {
        of_kcat_text(text)
    } else if has_heading(text, CURRENT) || has_heading(text, PROPOSED) {
        read_reassignment(text)
    } else {
        return None;
    })
}

fn partition(line: usize, topic: &str, number: u32, replicas: &[u32], in_sync: &[u32]) -> Object {
    let places = replicas.iter().map(|broker| in_sync.contains(broker).then(|| broker.to_string()));
    Object::new(line, format!("{topic}-{number}"), places)
}

fn brokers(list: &str) -> Option<Vec<u32>> {
    list.split_terminator(',').map(|broker| broker.parse().ok()).collect()
}

fn from_json<T: DeserializeOwned>(text: &Text, json: &str, tool: &str) -> anyhow::Result<T> {
    T::deserialize(&mut serde_json::Deserializer::from_str(json))
        .map_err(|error| anyhow!("{} is not the JSON of `{tool}`: {error}; save it again", text.name))
}

/// The word after a label such as `Isr:`, which is empty if another label follows at once.
fn field<'a>(line: &'a str, label: &str) -> Option<&'a str> {
    let mut words = line.split_whitespace().skip_while(|word| *word != label);
    words.next()?;
    Some(words.next().filter(|word| !word.ends_with(':') && !["Adding", "Removing"].contains(word)).unwrap_or(""))
}

fn is_described(line: &str) -> bool {
    field(line, "Partition:").is_some() && (field(line, "Replicas:").is_some() || field(line, "Topic:").is_some())
}

/// The output of `kafka-log-dirs.sh` may stand in the same file, for the sizes.
fn described(text: &Text, log_dirs: Option<anyhow::Result<LogDirs>>) -> anyhow::Result<Placement> {
    let sizes = log_dirs.transpose()?.map(LogDirs::partitions).unwrap_or_default();
    let object = |line: usize, row: &str| {
        let (replicas, in_sync) = (brokers(field(row, "Replicas:")?)?, brokers(field(row, "Isr:")?)?);
        let mut object =
            partition(line, field(row, "Topic:")?, field(row, "Partition:")?.parse().ok()?, &replicas, &in_sync);
        // During a reassignment the list has the old replicas and the new.
        let adding =
            row.split_once("Adding").map_or(Some(Vec::new()), |(_, rest)| brokers(field(rest, "Replicas:")?))?;
        object.wanted = replicas.len().saturating_sub(adding.len());
        object.size = sizes.get(&object.name).map_or(0, |(_, size)| *size);
        Some(object)
    };
    let remedy = "expected `Topic: t Partition: 0 Leader: 1 Replicas: 1,2 Isr: 1,2`: save the output again, unwrapped";
    let rows = text.lines().filter(|(_, line)| is_described(line) || field(line, "Isr:").is_some());
    let objects = rows.map(|(line, row)| object(line, row).ok_or_else(|| text.error_at(line, remedy))).try_collect()?;
    Placement::new(text, Origin::Kafka, objects, IF_EMPTY)
}

#[derive(Deserialize)]
struct LogDirs {
    brokers: Vec<BrokerDirs>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct BrokerDirs {
    broker: u32,
    log_dirs: Vec<LogDir>,
}

#[derive(Deserialize)]
struct LogDir {
    partitions: Vec<Log>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Log {
    partition: String,
    size: u64,
    /// It is being copied between two directories of one broker.
    #[serde(default)]
    is_future: bool,
}

impl LogDirs {
    fn parse(text: &Text, json: &str) -> anyhow::Result<Self> {
        from_json(text, json, "kafka-log-dirs.sh --describe")
    }

    /// Each partition's brokers, and the size of its largest replica.
    fn partitions(self) -> BTreeMap<String, (Vec<u32>, u64)> {
        let mut partitions = BTreeMap::<_, (Vec<_>, _)>::new();
        for BrokerDirs { broker, log_dirs } in self.brokers {
            for log in log_dirs.into_iter().flat_map(|dir| dir.partitions).filter(|log| !log.is_future) {
                let (brokers, size) = partitions.entry(log.partition).or_insert((Vec::new(), 1));
                brokers.push(broker);
                *size = log.size.max(*size);
            }
        }
        partitions
    }

    /// It does not give the order of the replicas, so no reassignment can be written from it.
    fn placement(self, text: &Text) -> anyhow::Result<Placement> {
        let objects = self.partitions().into_iter().map(|(name, (brokers, size))| Object {
            size,
            ..Object::new(0, name, brokers.iter().map(|broker| Some(broker.to_string())))
        });
        Placement::new(text, Origin::Other, objects.collect(), IF_EMPTY)
    }
}

fn of_kcat_json(text: &Text, json: &str) -> anyhow::Result<Placement> {
    #[derive(Deserialize)]
    struct Metadata {
        topics: Vec<Topic>,
    }
    #[derive(Deserialize)]
    struct Topic {
        topic: String,
        partitions: Vec<Partition>,
    }
    #[derive(Deserialize)]
    struct Partition {
        partition: u32,
        replicas: Vec<Broker>,
        isrs: Vec<Broker>,
    }
    #[derive(Deserialize)]
    struct Broker {
        id: u32,
    }

    let Metadata { topics } = from_json(text, json, "kcat -L -J")?;
    let ids = |brokers: &[Broker]| brokers.iter().map(|broker| broker.id).collect_vec();
    let objects = topics.iter().flat_map(|Topic { topic, partitions }| {
        partitions.iter().map(|one| partition(0, topic, one.partition, &ids(&one.replicas), &ids(&one.isrs)))
    });
    Placement::new(text, Origin::Kafka, objects.collect(), IF_EMPTY)
}

fn is_kcat_partition(line: &str) -> bool {
    line.trim_start().starts_with("partition ") && line.contains(", leader ")
}

fn of_kcat_text(text: &Text) -> anyhow::Result<Placement> {
    let (mut topic, mut objects) = (None, Vec::new());
    for (line, row) in text.lines() {
        if let Some(rest) = row.trim_start().strip_prefix("topic \"") {
            topic = rest.split('"').next();
        } else if is_kcat_partition(row) {
            let number = || field(row, "partition")?.trim_end_matches(',').parse().ok();
            let list = |label| brokers(field(row, label)?.trim_matches(','));
            let object = || Some(partition(line, topic?, number()?, &list("replicas:")?, &list("isrs:")?));
            objects.push(object().ok_or_else(|| text.error_at(line, "this is cut short: save `kcat -L -J` instead"))?);
        }
    }
    Placement::new(text, Origin::Kafka, objects, IF_EMPTY)
}

fn has_heading(text: &Text, heading: &str) -> bool {
    text.lines().any(|(_, line)| line.trim() == heading)
}

pub fn read_reassignment(text: &Text) -> anyhow::Result<Placement> {
    #[derive(Deserialize)]
    struct Assignment {
        partitions: Vec<Partition>,
    }
    #[derive(Deserialize)]
    struct Partition {
        topic: String,
        partition: u32,
        replicas: Vec<u32>,
    }

    let heading = [CURRENT, PROPOSED].into_iter().find(|heading| has_heading(text, heading));
    let Assignment { partitions } = document(&text.content, heading).map_err(|error| {
        let shape = r#"{"partitions":[{"topic":"t","partition":0,"replicas":[1,2,3]}]}"#;
        anyhow!("{} is not a Kafka reassignment: {error}; it should look like {shape}", text.name)
    })?;
    let note = (heading == Some(CURRENT) && has_heading(text, PROPOSED))
        .then_some("reading the current assignment; to judge the proposed one, save it in a file of its own");
    let objects = partitions.iter().map(|one| partition(0, &one.topic, one.partition, &one.replicas, &one.replicas));
    Ok(Placement::new(text, Origin::Kafka, objects.collect(), IF_EMPTY)?.noting(note))
}

/// The document under a heading, which other text may follow, or else the whole file.
fn document<T: DeserializeOwned>(content: &str, heading: Option<&str>) -> serde_json::Result<T> {
    // What is passed over is blanked, so that errors name the file's own lines.
    let mut reached = heading.is_none();
    let mut json = String::with_capacity(content.len());
    for line in content.lines() {
        let is_comment = line.trim_start().starts_with('#') || line.trim_start().starts_with("//");
        json += if reached && !is_comment { line } else { "" };
        json.push('\n');
        reached |= heading == Some(line.trim());
    }
    match heading {
        Some(_) => T::deserialize(&mut serde_json::Deserializer::from_str(&json)),
        None => serde_json::from_str(&json),
    }
}
