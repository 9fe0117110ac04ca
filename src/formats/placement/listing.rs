//! What every format of placement comes to, and what none allows.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use crate::{formats::text::Text, risk::MAX_HOLDERS};

/// At least one object, and none twice.
#[derive(Debug)]
pub struct Placement {
    pub objects: Vec<Object>,
    pub origin: Origin,
    /// What the reader had to decide, for the user to see.
    pub notes: Vec<String>,
}

/// The store whose commands can be written from a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    /// Objects are placement groups, and nodes are named `osd.N`.
    Ceph,
    /// Objects are named `TOPIC-PARTITION`, and nodes by their broker id, the preferred leader first.
    Kafka,
    Other,
}

#[derive(Clone, Debug, Default)]
pub struct Object {
    pub name: String,
    /// Distinct nodes in the file's order, which in a stripe is that of the positions. `None` is a missing one.
    pub places: Vec<Option<String>>,
    /// The replicas that it should have: those that it has, unless the file shows that some are missing.
    pub wanted: usize,
    /// Before replication or coding. Zero if it is not known.
    pub size: u64,
    /// Where the file has it. Zero in JSON.
    pub line: usize,
}

impl Object {
    /// One that wants a replica for each place.
    pub fn new(line: usize, name: String, places: impl IntoIterator<Item = Option<String>>) -> Self {
        let places = places.into_iter().collect_vec();
        Self { name, wanted: places.len(), places, size: 0, line }
    }

    pub fn holders(&self) -> impl Iterator<Item = &String> + Clone {
        self.places.iter().flatten()
    }

    fn flaw(&self) -> Option<String> {
        let (name, nodes) = (&self.name, self.places.len().max(self.wanted));
        if nodes > MAX_HOLDERS {
            let remedy = "give each object its own row";
            return Some(format!("{name:?} has {nodes} nodes, and at most {MAX_HOLDERS} are allowed: {remedy}"));
        }
        let [node, _] = self.holders().array_combinations().find(|[a, b]| a == b)?;
        Some(format!("{name:?} has node {node:?} twice: list each node once"))
    }
}

impl Placement {
    /// `if_empty` is the remedy for a file without objects.
    pub(super) fn new(text: &Text, origin: Origin, objects: Vec<Object>, if_empty: &str) -> anyhow::Result<Self> {
        anyhow::ensure!(!objects.is_empty(), "{} lists no {if_empty}", text.name);
        let mut seen = FxHashSet::default();
        for object in &objects {
            let twice = || format!("{:?} is listed twice: list it once, with all of its nodes", object.name);
            if let Some(flaw) = if seen.insert(&object.name) { object.flaw() } else { Some(twice()) } {
                return Err(text.error_at(object.line, flaw));
            }
        }
        Ok(Self { objects, origin, notes: Vec::new() })
    }

    pub(super) fn noting(mut self, note: Option<impl Into<String>>) -> Self {
        self.notes.extend(note.map(Into::into));
        self
    }
}
