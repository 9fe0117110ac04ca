//! A placement from another system, with what an inventory says of its nodes.

use std::path::Path;

use anyhow::bail;
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::holdings::Holdings;
use crate::cli::{files, output};
use crate::cluster::{Spellings, label_warnings_by_pool};
use crate::proto::{Erasure, NodeSpec, PoolSpec};
use crate::risk::{Held, Subject};

/// As many as the daemon names.
const MAX_EXAMPLES: usize = 100;
const DEFAULT_DOMAIN_LABEL: &str = "zone";

pub struct PlacementFile {
    pub subject: Subject,
    /// The one object of each of the subject's sets.
    objects: Vec<String>,
    /// Of the objects that the file gives a size for.
    pub mean_size: Option<f64>,
    /// What is doubtful about the inventory's failure domains.
    pub warnings: Vec<String>,
}

impl PlacementFile {
    /// `label` names the inventory's failure domains.
    pub fn read(
        path: &Path,
        inventory: Option<&Path>,
        label: Option<&str>,
        erasure: Option<Erasure>,
    ) -> anyhow::Result<Self> {
        let (mut holdings, mut objects) = (Holdings::default(), Vec::new());
        let listed = files::placement(path)?.objects;
        let known = listed.iter().filter(|object| object.size > 0).map(|object| object.size as f64).collect_vec();
        let mean_size = (!known.is_empty()).then(|| known.iter().sum::<f64>() / known.len() as f64);
        let width = erasure.map(|code| (code.data_shards + code.parity_shards) as usize);
        for listed in listed {
            let (holders, wanted, object) = (listed.holders().cloned().collect_vec(), listed.wanted, listed.name);
            if let Some(width) = width.filter(|&width| holders.len() > width) {
                bail!("{object:?} has {} nodes, and a stripe has {width} shards: check --erasure", holders.len());
            }
            holdings.add(&holders, width.unwrap_or(wanted));
            objects.push(object);
        }
        let Some(inventory) = inventory else {
            return Ok(Self { subject: holdings.into_subject(), objects, mean_size, warnings: Vec::new() });
        };
        let (mut specs, mut spellings) = (files::inventory(inventory)?.into_all(), Spellings::default());
        for spec in &mut specs {
            spec.labels = spellings.respell_labels(&spec.labels);
        }
        // A node that holds nothing can fail too.
        for spec in &specs {
            holdings.node(&spec.id);
        }
        let mut subject = holdings.into_subject();
        let label = domain_label(&specs, label)?;
        describe(&mut subject, &specs, label)?;
        // Where no node has the label, `domain_label` has said so.
        let rule = PoolSpec { failure_domain: label.to_owned(), ..PoolSpec::default() };
        let rule = Some(&rule).filter(|_| specs.iter().any(|spec| spec.labels.contains_key(label)));
        let doubts = label_warnings_by_pool(rule.into_iter(), &specs.iter().collect_vec());
        Ok(Self {
            subject,
            objects,
            mean_size,
            warnings: doubts.into_values().flatten().map(|doubt| doubt.summary).collect(),
        })
    }

    /// The first objects that the failure of some nodes disables.
    pub fn disabled_objects(&self, down: &[String], fatal_replicas: usize) -> anyhow::Result<Vec<String>> {
        let down: FxHashSet<u32> = self.subject.find_nodes(down)?.into_iter().collect();
        let disabled = |held: &Held| {
            let failed = held.nodes.iter().filter(|node| down.contains(node)).count();
            (1..=failed).contains(&self.subject.margin(held, fatal_replicas))
        };
        let objects = self.objects.iter().zip(&self.subject.sets).filter(|(_, held)| disabled(held));
        Ok(objects.map(|(object, _)| object.clone()).take(MAX_EXAMPLES).collect())
    }
}

fn domain_label<'a>(specs: &[NodeSpec], asked: Option<&'a str>) -> anyhow::Result<&'a str> {
    let label = asked.unwrap_or(DEFAULT_DOMAIN_LABEL);
    let labels = specs.iter().flat_map(|spec| spec.labels.keys()).unique().sorted().collect_vec();
    if !labels.iter().any(|&known| known == label) {
        let problem = format!("no node of the inventory has the label {label:?}; its labels are {labels:?}");
        if asked.is_some() {
            bail!("{problem}");
        }
        output::note(format_args!("note: {problem}. To judge failure domains, name one with --failure-domain"));
    }
    Ok(label)
}

fn describe(subject: &mut Subject, specs: &[NodeSpec], label: &str) -> anyhow::Result<()> {
    let specs: FxHashMap<_, _> = specs.iter().map(|spec| (&spec.id, spec)).collect();
    for node in &mut subject.nodes {
        let Some(spec) = specs.get(&node.name) else {
            bail!("node {:?} holds data and is not in the inventory: add it under exactly that id", node.name);
        };
        node.domain = spec.labels.get(label).cloned();
        node.nines = (spec.availability_nines > 0.0).then_some(spec.availability_nines);
    }
    Ok(())
}
