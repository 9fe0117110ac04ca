//! Reads a file for a command, and passes on what its reader has to say.

use std::path::Path;

use super::output;
use crate::formats::{
    inventory::{self, Inventory},
    placement::Placement,
    text,
};

pub fn placement(path: &Path) -> anyhow::Result<Placement> {
    let placement = Placement::parse(&text::read(path)?)?;
    placement.notes.iter().for_each(|note| output::note(format_args!("note: {note}")));
    Ok(placement)
}

pub fn inventory(path: &Path) -> anyhow::Result<Inventory> {
    Inventory::parse(&text::read_up_to(path, inventory::MAX_MIB)?)
}
