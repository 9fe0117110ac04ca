//! Reads the placements that other systems write.

mod crush;
mod kafka;
mod table;
#[cfg(test)]
mod tests;

use std::path::Path;

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::input::{self, Text};
use crate::risk::MAX_HOLDERS;

/// An object, and the distinct nodes that hold it.
pub type Placed = (String, Vec<String>);

/// At least one object, and none twice.
pub struct Placement {
    pub placed: Vec<Placed>,
    /// The replicas that each object should have: those that it has, unless the file shows that some are missing.
    pub wanted: Vec<usize>,
    /// For each object, the place that each of its nodes has in its list. In a stripe that is the shard's position.
    pub positions: Vec<Vec<u8>>,
    /// The size of each object, or zero where that is not known. Empty unless the file has a column for it.
    pub sizes: Vec<u64>,
}

/// Reads only who holds what.
pub fn read(path: &Path) -> anyhow::Result<Vec<Placed>> {
    Ok(Placement::read(path)?.placed)
}

impl Placement {
    /// Reads CSV, the mappings of `crushtool` or a Kafka reassignment, whichever the file is.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&input::read(path)?)
    }

    fn parse(text: &Text) -> anyhow::Result<Self> {
        let (placed, sizes) = if kafka::recognises(&text.content) {
            (kafka::parse(text)?, Vec::new())
        } else if crush::recognises(&text.content) {
            return crush::parse(text);
        } else {
            table::parse(text)?
        };
        let remedy = "give each a row with its name, then its nodes";
        anyhow::ensure!(!placed.is_empty(), "{} lists no objects: {remedy}", text.name);
        let wanted = placed.iter().map(|(_, nodes)| nodes.iter().filter(|node| !node.is_empty()).count()).collect();
        Ok(Self::without_gaps(placed, wanted, sizes))
    }

    fn without_gaps(mut placed: Vec<Placed>, wanted: Vec<usize>, sizes: Vec<u64>) -> Self {
        let places = |(_, nodes): &Placed| nodes.iter().positions(|node| !is_gap(node)).map(|at| at as u8).collect();
        let positions = placed.iter().map(places).collect();
        placed.iter_mut().for_each(|(_, nodes)| nodes.retain(|node| !is_gap(node)));
        Self { placed, wanted, positions, sizes }
    }
}

/// Stands in a list of nodes for a replica or shard that is missing.
const MISSING: &str = "-";

/// An empty cell keeps a place too, and does not say that anything is missing.
fn is_gap(node: &str) -> bool {
    ["", MISSING, "NONE"].contains(&node)
}

/// What no format allows.
#[derive(Debug, PartialEq, thiserror::Error)]
enum Flaw {
    #[error("{0:?} is listed twice: list it once, with all of its nodes")]
    RepeatedObject(String),
    #[error("{object:?} has node {node:?} twice: list each node once")]
    RepeatedNode { object: String, node: String },
    #[error("{object:?} has {nodes} nodes, and at most {MAX_HOLDERS} are allowed: give each object its own row")]
    TooManyNodes { object: String, nodes: usize },
}

/// The first flaw, and the index of the object that has it.
fn first_flaw(placed: &[Placed]) -> Option<(usize, Flaw)> {
    let mut seen = FxHashSet::default();
    placed.iter().enumerate().find_map(|(index, (object, nodes))| {
        let flaw = if !seen.insert(object) {
            Flaw::RepeatedObject(object.clone())
        } else if nodes.len() > MAX_HOLDERS {
            Flaw::TooManyNodes { object: object.clone(), nodes: nodes.len() }
        } else {
            let [node, _] = nodes.iter().array_combinations().find(|[a, b]| a == b && !is_gap(a))?;
            Flaw::RepeatedNode { object: object.clone(), node: node.clone() }
        };
        Some((index, flaw))
    })
}
