//! `copyset pool import`.

use std::{collections::HashSet, path::PathBuf};

use itertools::Itertools;

use super::{Target, find};
use crate::{
    cli::{
        Exit, Globals,
        change::Change,
        files,
        objects::in_batches,
        output::{self, count, number, safe, say},
        words::names,
    },
    formats::placement::Object,
    proto::{
        Impact, ImportPlacementsRequest, ImportPlacementsResponse, ImportedObject, ListNodesRequest, ListPoolsRequest,
        Shard,
    },
};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// CSV with an optional `size` column, what the tools of Ceph, Kafka, Elasticsearch or HDFS print, or standard
    /// input with -
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// Believe the file about objects that the pool already has. A node that sends inventories is asked first
    #[arg(long)]
    overwrite: bool,
}

pub fn run(Args { target: Target { pool, change }, from, overwrite }: Args, globals: &Globals) -> anyhow::Result<()> {
    let file = files::placement(&from)?.objects;
    let spec = find(globals.call(ListPoolsRequest {})?.pools, &pool)?.spec.unwrap_or_default();
    let objects = imported_objects(file, spec.erasure.map(|_| spec.replicas as usize))?.into_iter();
    let (placed, nowhere): (Vec<_>, Vec<_>) = objects.partition(|object| holders(object).next().is_some());
    if !nowhere.is_empty() {
        let objects = names(nowhere.iter().map(|object| &object.object));
        output::note(format_args!("warning: passing over what the file puts on no node: {objects}"));
    }
    check_nodes(&placed, globals)?;

    let mut all = ImportPlacementsResponse::default();
    // A forecast plays through every move of the pool, which would make importing one object cost as much as all.
    let mut options = change.options_without_forecast();
    in_batches("Importing", &placed, |batch| {
        let objects = batch.to_vec();
        add(&mut all, globals.call(ImportPlacementsRequest { pool: pool.clone(), objects, options, overwrite })?);
        // A later batch names no layout version: once part of the file is imported, a change of nodes must not stop the
        // rest.
        options = Change { if_layout_version: None, ..change }.options_without_forecast();
        Ok(())
    })?;
    change.report(globals, &all, all.impact.as_ref(), || {
        say!(
            "{} {} into pool {}.",
            change.tense("Imported", "Would import"),
            count(all.imported, "object"),
            safe(&pool)
        );
        if all.already_known > 0 {
            let remedy = if overwrite { "" } else { " --overwrite believes the file about those." };
            say!("The pool already had {}.{remedy}", number(all.already_known));
        }
    })
}

/// `width` is that of an erasure-coded pool. A short row is refused there, since any of its shards may be the missing
/// one.
fn imported_objects(file: Vec<Object>, width: Option<usize>) -> anyhow::Result<Vec<ImportedObject>> {
    let imported = |Object { name: object, places, wanted, size: size_bytes, .. }| {
        let Some(width) = width else {
            let nodes = places.into_iter().flatten().collect();
            return Ok(ImportedObject { object, nodes, size_bytes, ..ImportedObject::default() });
        };
        let listed = places.iter().rposition(Option::is_some).map_or(0, |last| last + 1).max(wanted);
        if listed != width {
            let remedy = "list every position in order, with - for a missing shard";
            return Err(
                Exit::Usage.because(format!("{object:?} has {listed} places, and a stripe has {width}: {remedy}"))
            );
        }
        let shards =
            (0..).zip(places).filter_map(|(position, node)| Some(Shard { position, node: node?, ..Shard::default() }));
        Ok(ImportedObject { object, size_bytes, shards: shards.collect(), ..ImportedObject::default() })
    };
    file.into_iter().map(imported).collect()
}

fn holders(object: &ImportedObject) -> impl Iterator<Item = &String> {
    object.nodes.iter().chain(object.shards.iter().map(|shard| &shard.node))
}

/// Before the first batch, so that a wrong node does not leave half of a file imported.
fn check_nodes(placed: &[ImportedObject], globals: &Globals) -> anyhow::Result<()> {
    let nodes = globals.list(ListNodesRequest::default())?;
    let known: HashSet<_> = nodes.into_iter().filter_map(|node| node.spec).map(|spec| spec.id).collect();
    let unknown = names(placed.iter().flat_map(holders).filter(|node| !known.contains(*node)).unique());
    if unknown.is_empty() {
        return Ok(());
    }
    Err(Exit::NotFound.because(format!("the file names unknown nodes: {unknown}. Add them with `copyset node add`")))
}

fn add(all: &mut ImportPlacementsResponse, batch: ImportPlacementsResponse) {
    all.imported += batch.imported;
    all.already_known += batch.already_known;
    let new = batch.impact.unwrap_or_default();
    all.impact = Some(match all.impact.take() {
        None => new,
        Some(old) => Impact {
            copysets_before: old.copysets_before,
            copysets_changed: old.copysets_changed + new.copysets_changed,
            replicas_to_move: old.replicas_to_move + new.replicas_to_move,
            bytes_to_move: old.bytes_to_move + new.bytes_to_move,
            replicas_to_delete: old.replicas_to_delete + new.replicas_to_delete,
            bytes_to_delete: old.bytes_to_delete + new.bytes_to_delete,
            forecast: old.forecast && new.forecast,
            warnings: old.warnings.into_iter().chain(new.warnings).unique().collect(),
            ..new
        },
    });
}
