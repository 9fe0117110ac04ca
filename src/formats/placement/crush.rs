//! What `crushtool --test --show-mappings` prints: `CRUSH rule 0 x 17 [4,0,9]`.

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::listing::{Object, Origin, Placement};
use crate::formats::{ceph::osd_name, text::Text};

/// `--simulate` labels its mappings RNG.
const LABELS: [&str; 2] = ["CRUSH rule ", "RNG rule "];
const COMPLAINT: &str = "bad mapping rule ";

struct Mapping {
    rule: u32,
    input: i64,
    devices: Vec<i32>,
}

pub fn read(text: &Text) -> Option<anyhow::Result<Placement>> {
    recognises(&text.content).then(|| parse(text))
}

fn recognises(content: &str) -> bool {
    let statistics = |line: &str| line.starts_with("rule ") && line.contains(", numrep = ");
    LABELS.iter().chain([&COMPLAINT]).any(|mark| content.contains(mark)) || content.lines().any(statistics)
}

/// Takes in damaged mappings too, so that none is passed over in silence.
fn is_meant_as_mapping(line: &str) -> bool {
    let has_list = line.ends_with(']') && !line.starts_with(COMPLAINT);
    has_list || LABELS.iter().any(|label| line.contains(label))
}

/// Objects are named `RULE.X`, and nodes `osd.ID`. An object wants as many replicas as the longest result
/// of its rule has places. The output of the other `--show` flags is passed over.
fn parse(text: &Text) -> anyhow::Result<Placement> {
    let (mut objects, mut seen) = (Vec::new(), FxHashSet::default());
    let mut places = FxHashMap::<u32, usize>::default();
    for (line, content) in (1..).zip(text.content.lines().map(str::trim)).filter(|(_, line)| is_meant_as_mapping(line))
    {
        let malformed = "expected a mapping such as `CRUSH rule 0 x 17 [4,0,9]`: save the output of crushtool again";
        let Mapping { rule, input, devices } = mapping(content).ok_or_else(|| text.error_at(line, malformed))?;
        if let Some(bucket) = devices.iter().find(|&&device| device < 0) {
            return Err(text.error_at(line, format!("{bucket} is a bucket: test a rule that chooses devices")));
        }
        if !seen.insert((rule, input)) {
            let remedy = "run crushtool with --num-rep, so that it tries one number of replicas";
            return Err(text.error_at(line, format!("input {rule}.{input} is mapped a second time: {remedy}")));
        }
        let longest = places.entry(rule).or_default();
        *longest = devices.len().max(*longest);
        objects.push((rule, Object::new(line, format!("{rule}.{input}"), devices.into_iter().map(osd_name))));
    }
    anyhow::ensure!(!objects.is_empty(), "{} has no mappings: run crushtool with --show-mappings", text.name);
    let objects = objects.into_iter().map(|(rule, object)| Object { wanted: places[&rule], ..object });
    Placement::new(text, Origin::Other, objects.collect(), "mappings")
}

fn mapping(line: &str) -> Option<Mapping> {
    let (head, devices) = line.strip_suffix(']')?.split_once('[')?;
    let ["CRUSH" | "RNG", "rule", rule, "x", input] = head.split_whitespace().collect_array()? else { return None };
    let devices = devices.trim().split_terminator(',').map(|device| device.trim().parse().ok());
    Some(Mapping { rule: rule.parse().ok()?, input: input.parse().ok()?, devices: devices.collect::<Option<_>>()? })
}
