//! One node as a file has it, and the rules that turn it into a spec.

use std::collections::{BTreeMap, HashMap};

use crate::{
    formats::{text::column_key, values},
    proto::NodeSpec,
};

/// The labels that say where a node is, from the outermost in.
pub const PLACES: [&str; 11] =
    ["region", "datacenter", "zone", "az", "room", "pod", "pdu", "row", "rack", "chassis", "host"];

/// The names that the id may have, the most definite first.
const ID_KEYS: [&str; 8] = ["id", "node_id", "nodeid", "node", "node_name", "name", "hostname", "host"];

/// One node as the file has it.
#[derive(Debug, Default)]
pub struct Entry {
    pub line: usize,
    pub fields: Vec<(String, String)>,
    /// Given as labels outright, so their keys are not interpreted.
    pub labels: Vec<(String, String)>,
    /// Its store has marked it out, or has given it no weight.
    pub is_retired: bool,
}

/// What a column or a key means.
#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Field {
    Id,
    Address,
    Weight,
    Nines,
    /// A list of `key=value`.
    Labels,
    Label(String),
}

/// Whether `1.500` could be fifteen hundred.
#[derive(Clone, Copy, PartialEq)]
pub enum Dots {
    Decimal,
    Doubtful,
}

/// Which of these names stands for the id.
pub fn id_key<'a>(names: impl Iterator<Item = &'a str>) -> Option<&'static str> {
    let keys: Vec<_> = names.map(column_key).collect();
    ID_KEYS.into_iter().find(|id| keys.iter().any(|key| key == id))
}

impl Field {
    pub fn named(name: &str, id_key: &str) -> Self {
        match column_key(name).as_str() {
            key if key == id_key => Self::Id,
            "address" | "addr" | "endpoint" => Self::Address,
            "weight" => Self::Weight,
            "availability_nines" | "availabilitynines" | "nines" => Self::Nines,
            "labels" => Self::Labels,
            _ => match name.trim().split_once(['.', ':']) {
                Some((prefix, key)) if ["label", "labels"].contains(&&*column_key(prefix)) => {
                    Self::Label(key.trim().into())
                }
                _ => Self::Label(name.split_whitespace().collect::<Vec<_>>().join("_").to_lowercase()),
            },
        }
    }
}

impl Entry {
    pub fn new(line: usize, id: impl Into<String>) -> Self {
        Self { line, fields: vec![("id".into(), id.into())], ..Self::default() }
    }

    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.fields.push((name.into(), value.into()));
        self
    }

    pub fn spec(&self, dots: Dots) -> Result<NodeSpec, String> {
        let id_key = id_key(self.fields.iter().map(|(name, _)| name.as_str())).unwrap_or("id");
        let (mut spec, mut names) = (NodeSpec::default(), HashMap::new());
        for (name, value) in &self.fields {
            let (field, value) = (Field::named(name, id_key), value.trim());
            match &field {
                _ if value.is_empty() => continue,
                _ if value.contains(char::is_control) => {
                    return Err(format!("`{name}` is `{value}`: remove the line break or control character"));
                }
                Field::Id => spec.id = value.into(),
                Field::Address => spec.address = value.into(),
                Field::Weight => spec.weight = number(name, value, dots).and_then(not_zero)?,
                Field::Nines => spec.availability_nines = number(name, value, dots)?,
                Field::Labels => add_label_list(&mut spec.labels, value)?,
                Field::Label(key) => add_label(&mut spec.labels, key, value)?,
            }
            if let Some(other) = names.insert(field, name) {
                return Err(format!("`{other}` and `{name}` mean the same: keep one"));
            }
        }
        self.labels.iter().try_for_each(|(key, value)| add_label(&mut spec.labels, key.trim(), value.trim()))?;
        if spec.id.is_empty() { Err("this node has no id: give it one".into()) } else { Ok(spec) }
    }
}

fn add_label_list(labels: &mut BTreeMap<String, String>, list: &str) -> Result<(), String> {
    for pair in list.split([',', ';', '|']).filter(|pair| !pair.trim().is_empty()) {
        let parsed = values::label(pair).ok().filter(|(_, value)| !value.contains('='));
        let (key, value) = parsed.ok_or_else(|| format!("cannot read the labels `{list}`: write zone=a;rack=r1"))?;
        add_label(labels, &key, &value)?;
    }
    Ok(())
}

fn add_label(labels: &mut BTreeMap<String, String>, key: &str, value: &str) -> Result<(), String> {
    if value.is_empty() {
        return Ok(());
    }
    match labels.insert(key.into(), value.into()) {
        Some(other) if other != value => Err(format!("the label `{key}` is both `{other}` and `{value}`: keep one")),
        _ => Ok(()),
    }
}

/// Takes either decimal mark, and refuses what could also be a thousands separator.
fn number(name: &str, text: &str, dots: Dots) -> Result<f64, String> {
    let marks: &[char] = if dots == Dots::Doubtful { &[',', '.'] } else { &[','] };
    if let Some((whole, rest)) = text.split_once(marks)
        && matches!(whole.parse::<u16>(), Ok(1..=999))
        && rest.len() == 3
        && rest.bytes().all(|byte| byte.is_ascii_digit())
    {
        return Err(format!("`{name}` is `{text}`, which is ambiguous: write {whole}{rest} or {whole}.{rest}0"));
    }
    let value = text.replacen(',', ".", 1).parse().ok().filter(|value: &f64| value.is_finite() && *value >= 0.0);
    value.ok_or_else(|| format!("`{name}` is `{text}`: write a plain positive number such as 1.5, or leave it empty"))
}

/// To the API zero means 1, and to users of other systems it means no data.
fn not_zero(weight: f64) -> Result<f64, String> {
    if weight == 0.0 {
        Err("the weight is 0: to keep data off a node, leave it out or drain it".into())
    } else {
        Ok(weight)
    }
}

/// A list with more entries than a cluster may have nodes. Readers stop there, before the rest has taken memory.
#[derive(Debug, thiserror::Error)]
#[error("it has more than 100,000 nodes, which is the most in a cluster: check that it is the right file")]
pub struct TooManyNodes;
