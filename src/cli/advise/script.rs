//! Writes moves as a store's own commands.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::Context;
use itertools::Itertools;
use serde::Serialize;
use serde_json::json;

use super::problem::Case;
use crate::{
    cli::{Exit, output::shell_word},
    formats::{ceph, escape::csv_cell, placement::Origin},
    study::advice::Move,
};

const CEPH_PREAMBLE: &str = r#"#!/bin/sh
# Pins placement groups to OSDs. Ceph moves their data in the background.
set -eu
# The balancer's exceptions would apply on top of a pin.
map=$(ceph osd dump)
for pg in $(echo "$map" | awk '$1 == "pg_upmap_items" { print $2 }'); do
  if grep -qF "ceph osd pg-upmap $pg " "$0"; then ceph osd rm-pg-upmap-items "$pg"; fi
done
"#;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A shell script of `ceph osd pg-upmap` commands
    Ceph,
    /// The JSON for `kafka-reassign-partitions.sh --execute`
    Kafka,
    /// A row for each object that moves: its name, then its new nodes
    Csv,
}

#[derive(Serialize)]
pub struct Target {
    format: Format,
    pub plan: PathBuf,
    pub undo: PathBuf,
}

/// Objects with their nodes.
type Rows<'a> = Vec<(&'a str, Vec<String>)>;

impl Target {
    pub fn new(plan: &Path, undo: Option<&Path>, format: Option<Format>, case: &Case) -> anyhow::Result<Self> {
        let own = match case.origin {
            Origin::Ceph => Format::Ceph,
            Origin::Kafka => Format::Kafka,
            Origin::Other => Format::Csv,
        };
        let format = format.unwrap_or(own);
        if format != own && format != Format::Csv {
            let source = if format == Format::Ceph { "ceph pg ls-by-pool NAME" } else { "kafka-topics.sh --describe" };
            return Err(Exit::Usage
                .because(format!("that format needs the store's own list: give `{source}` as the placement")));
        }
        let extension = plan.extension().map_or("undo".into(), |own| format!("undo.{}", own.display()));
        let undo = undo.map_or_else(|| plan.with_extension(extension), Path::to_owned);
        // It may be the only way back from an earlier plan.
        if undo == plan || undo.exists() {
            return Err(Exit::Refused
                .because(format!("the way back would overwrite {}: remove it, or name another file", undo.display())));
        }
        Ok(Self { format, plan: plan.to_owned(), undo })
    }

    /// The way back is written first, so that there is no plan without it.
    pub fn write(&self, case: &Case, moves: &[&Move]) -> anyhow::Result<()> {
        let name = |one: &Move| case.objects[one.object].name.as_str();
        let back = moves.iter().rev().map(|one| (name(one), case.ids(&case.problem.objects[one.object].holders)));
        let there = moves.iter().map(|one| (name(one), case.ids(&one.to)));
        for (path, rows) in [(&self.undo, back.collect_vec()), (&self.plan, there.collect_vec())] {
            let content = match self.format {
                Format::Ceph => for_ceph(rows),
                Format::Kafka => for_kafka(rows),
                Format::Csv => for_csv(rows),
            };
            fs::write(path, content?).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    /// What carries out the plan.
    pub fn command(&self) -> Option<String> {
        let path = shell_word(&self.plan.display().to_string());
        let reassign = "kafka-reassign-partitions.sh --bootstrap-server HOST:PORT --execute --throttle 50000000";
        match self.format {
            Format::Ceph => Some(format!("sh {path}")),
            Format::Kafka => Some(format!("{reassign} --reassignment-json-file {path}")),
            Format::Csv => None,
        }
    }
}

fn for_ceph(rows: Rows<'_>) -> anyhow::Result<Vec<u8>> {
    let mut script = CEPH_PREAMBLE.as_bytes().to_vec();
    for (pg, nodes) in rows {
        let osd = |id: &String| {
            ceph::osd_number(id).with_context(|| format!("the inventory's {id:?} is no OSD: give `ceph osd tree`"))
        };
        let osds: Vec<_> = nodes.iter().map(osd).try_collect()?;
        writeln!(script, "ceph osd pg-upmap {pg} {}", osds.iter().join(" "))?;
    }
    Ok(script)
}

fn for_kafka(rows: Rows<'_>) -> anyhow::Result<Vec<u8>> {
    let partition = |(name, nodes): (&str, Vec<String>)| {
        let (topic, number) = name.rsplit_once('-').with_context(|| format!("{name:?} is no partition"))?;
        let broker = |id: &String| id.parse::<u32>().with_context(|| format!("the inventory's {id:?} is no broker id"));
        let replicas: Vec<_> = nodes.iter().map(broker).try_collect()?;
        anyhow::Ok(json!({"topic": topic, "partition": number.parse::<u32>()?, "replicas": replicas}))
    };
    let partitions: Vec<_> = rows.into_iter().map(partition).try_collect()?;
    Ok(format!("{{\"version\":1,\"partitions\":[\n{}\n]}}\n", partitions.iter().join(",\n")).into())
}

fn for_csv(rows: Rows<'_>) -> anyhow::Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    let widest = rows.iter().map(|(_, nodes)| nodes.len()).max().unwrap_or(0);
    writer.write_record(["object".to_owned()].into_iter().chain((1..=widest).map(|at| format!("node{at}"))))?;
    for (object, nodes) in rows {
        // The readers of this file drop the space.
        let cell = |text| csv_cell(text, " ");
        writer.write_record([object].into_iter().chain(nodes.iter().map(String::as_str)).map(cell))?;
    }
    Ok(writer.into_inner()?)
}
