//! `copyset assign`, `locate` and `release`.

use std::{collections::BTreeMap, path::PathBuf};

use itertools::Itertools;

use super::{
    Exit, Globals, change,
    output::{self, Api, Table, count, number, say},
    words::{self, cell},
};
use crate::proto::{
    AssignCopysetRequest, BatchAssignCopysetsRequest, BatchAssignCopysetsResponse, GetPlacementRequest,
    ListPlacementsRequest, ListPlacementsResponse, ObjectSize, Placement, ReleaseObjectsRequest,
    ReleaseObjectsResponse, UpdateSizesRequest,
};

/// Objects in one call. With the longest names and keys this stays well under the limit on a message.
pub const BATCH: usize = 2000;

#[derive(Debug, clap::Args)]
pub struct Objects {
    /// The objects' names
    #[arg(value_name = "OBJECT", required_unless_present = "from")]
    names: Vec<String>,
    /// Read the names from a file, one to a line, or from standard input with -
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    /// The pool
    #[arg(long, default_value = "default")]
    pool: String,
    /// Show what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Debug, clap::Args)]
pub struct Assign {
    #[command(flatten)]
    objects: Objects,
    /// Make this node the primary if it can take the objects
    #[arg(long, value_name = "NODE")]
    preferred_node: Option<String>,
    /// The operation or data set that the objects belong to
    #[arg(long, value_name = "KEY")]
    affinity_key: Option<String>,
    /// In a partition pool, fewer replicas than the pool's
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    replicas: Option<u32>,
    /// The size of each object, such as 4GiB. Objects that exist take it as their new size
    #[arg(long, value_parser = words::size)]
    size: Option<u64>,
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub struct Locate {
    /// The objects' names
    #[arg(value_name = "OBJECT", group = "which")]
    names: Vec<String>,
    /// Every object that this node holds or is copying
    #[arg(long, group = "which")]
    node: Option<String>,
    /// Every object of the pool
    #[arg(long, group = "which")]
    all: bool,
    /// The pool
    #[arg(long, default_value = "default")]
    pool: String,
}

impl Objects {
    fn read(&self) -> anyhow::Result<Vec<String>> {
        let mut names = self.names.clone();
        if let Some(path) = &self.from {
            let text = crate::formats::text::read(path)?;
            names.extend(text.content.lines().map(str::trim).filter(|name| !name.is_empty()).map(String::from));
            if names.is_empty() {
                return Err(Exit::Usage.because(format!("{} names no object: write one to a line", text.name)));
            }
        }
        Ok(names.into_iter().unique().collect())
    }
}

/// Sends the items in batches, each whole or not at all, and says how far it got if one fails.
pub fn in_batches<T>(
    activity: &str,
    items: &[T],
    mut send: impl FnMut(&[T]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let bar = (items.len() > BATCH).then(|| output::progress(activity, items.len() as u64));
    for (index, batch) in items.chunks(BATCH).enumerate() {
        let done = (index * BATCH) as u64;
        if let Some(bar) = &bar {
            bar.set_position(done);
        }
        send(batch).map_err(|error| match done {
            0 => error,
            _ => error.context(format!("stopped after {}; the command is safe to repeat", count(done, "object"))),
        })?;
    }
    Ok(())
}

pub fn assign(args: Assign, globals: &Globals) -> anyhow::Result<()> {
    // The API reads zero as "not known".
    let (dry_run, size) = (args.objects.dry_run, args.size.map(|size| size.max(1)));
    let request = |object: &String| AssignCopysetRequest {
        pool: args.objects.pool.clone(),
        object: object.clone(),
        preferred_node: args.preferred_node.clone().unwrap_or_default(),
        affinity_key: args.affinity_key.clone().unwrap_or_default(),
        replicas: args.replicas.unwrap_or(0),
        size_bytes: size.unwrap_or(0),
        ..Default::default()
    };
    let mut all = BatchAssignCopysetsResponse::default();
    in_batches("Assigning", &args.objects.read()?, |names| {
        let mut batch =
            globals.call(BatchAssignCopysetsRequest { requests: names.iter().map(request).collect(), dry_run })?;
        if let Some(size_bytes) = size {
            let resized = batch.placements.iter_mut().filter(|placement| placement.size_bytes != size_bytes);
            let resize = |placement: &mut Placement| {
                placement.size_bytes = size_bytes;
                ObjectSize { object: placement.object.clone(), size_bytes }
            };
            let request = UpdateSizesRequest {
                pool: args.objects.pool.clone(),
                objects: resized.map(resize).collect(),
                per_node: false,
            };
            if !dry_run && !request.objects.is_empty() {
                batch.revision = globals.call(request)?.revision;
            }
        }
        all.placements.extend(batch.placements);
        all.addresses.extend(batch.addresses);
        all.created.extend(batch.created);
        all.revision = batch.revision;
        Ok(())
    })?;
    if globals.json {
        return output::json(&Api(&all));
    }
    placement_table(&all.placements, &all.addresses).print();
    if dry_run {
        change::print_next_command(None);
    }
    Ok(())
}

pub fn locate(args: Locate, globals: &Globals) -> anyhow::Result<()> {
    if args.names.is_empty() {
        let request =
            ListPlacementsRequest { pool: args.pool, node_id: args.node.unwrap_or_default(), ..Default::default() };
        return print_listing(globals.list(request)?, "There are no objects.", globals);
    }
    // The shape that `assign` prints, so that one script reads both.
    let mut all = BatchAssignCopysetsResponse::default();
    for object in args.names {
        let found = globals.call(GetPlacementRequest { pool: args.pool.clone(), object, disk: None })?;
        all.placements.extend(found.placement);
        all.addresses.extend(found.addresses);
        all.revision = found.revision;
    }
    if globals.json {
        return output::json(&Api(&all));
    }
    placement_table(&all.placements, &all.addresses).print();
    Ok(())
}

pub fn release(args: Objects, globals: &Globals) -> anyhow::Result<()> {
    let names = args.read()?;
    let mut all = ReleaseObjectsResponse::default();
    in_batches("Releasing", &names, |names| {
        let request = ReleaseObjectsRequest {
            pool: args.pool.clone(),
            objects: names.to_vec(),
            dry_run: true,
            ..Default::default()
        };
        let mut batch = globals.call(request.clone())?;
        if !args.dry_run {
            // The client repeats a call whose answer is lost. Naming the generations keeps that from releasing a new
            // object of the same name.
            let objects = batch.generations.keys().cloned().collect();
            batch = globals.call(ReleaseObjectsRequest {
                objects,
                generations: batch.generations,
                dry_run: false,
                ..request
            })?;
        }
        all.revision = batch.revision;
        all.released += batch.released;
        all.replicas_to_delete += batch.replicas_to_delete;
        all.generations.extend(batch.generations);
        Ok(())
    })?;
    if globals.json {
        return output::json(&Api(&all));
    }
    let verb = if args.dry_run { "Would release" } else { "Released" };
    match (names.len() as u64).saturating_sub(all.released) {
        0 => say!("{verb} {}.", count(all.released, "object")),
        unknown => say!("{verb} {}; {} did not exist.", count(all.released, "object"), number(unknown)),
    }
    say!("To delete: {}", count(all.replicas_to_delete, "replica"));
    if args.dry_run {
        change::print_next_command(None);
    }
    Ok(())
}

pub fn print_listing(placements: Vec<Placement>, if_empty: &str, globals: &Globals) -> anyhow::Result<()> {
    if globals.json {
        return output::json(&Api(&ListPlacementsResponse { placements, ..Default::default() }));
    }
    placement_table(&placements, &BTreeMap::new()).print_or(if_empty);
    Ok(())
}

/// Why an object, or some of its holders, cannot be relied on yet. Empty for most.
fn note(placement: &Placement) -> String {
    let mut notes = Vec::new();
    if placement.provisional {
        notes.push("provisional".to_owned());
    }
    for (standing, nodes) in [("behind", &placement.behind), ("claimed", &placement.claimed)] {
        if !nodes.is_empty() {
            notes.push(format!("{standing}:{}", nodes.join(",")));
        }
    }
    notes.join(";")
}

/// The holders' addresses get a column if any is known, and so do the objects' sizes and notes.
fn placement_table(placements: &[Placement], addresses: &BTreeMap<String, String>) -> Table {
    let has_sizes = placements.iter().any(|placement| placement.size_bytes > 0);
    let has_notes = placements.iter().any(|placement| !note(placement).is_empty());
    let shown = [true, true, true, !addresses.values().all(String::is_empty), has_sizes, has_notes];

    let mut table = Table::with_columns(["OBJECT", "NODES", "INCOMING", "ADDRESSES", ">SIZE", "NOTE"], shown);
    for placement @ Placement { object, unconfirmed, .. } in placements {
        let nodes = words::positions(placement);
        let addresses = nodes
            .iter()
            .chain(unconfirmed)
            .map(|node| cell(addresses.get(node).cloned().unwrap_or_default()))
            .join(",");
        let size = words::bytes_if_any(placement.size_bytes);
        table.row(
            [object.clone(), words::holders(placement), words::incoming(placement), addresses, size, note(placement)]
                .map(cell),
        );
    }
    table
}
