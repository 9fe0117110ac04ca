//! The pool that a command is about.

use super::super::{Exit, change::Change, output::safe, words::names};
use crate::proto::Pool;

#[derive(Debug, clap::Args)]
pub struct Target {
    /// The pool's name
    pub(super) pool: String,
    #[command(flatten)]
    pub(super) change: Change,
}

pub fn find(pools: Vec<Pool>, name: &str) -> anyhow::Result<Pool> {
    let name = if name.is_empty() { "default" } else { name };
    let known = names(pools.iter().filter_map(|pool| pool.spec.as_ref()).map(|spec| &spec.name));
    let found = pools.into_iter().find(|pool| pool.spec.as_ref().is_some_and(|spec| spec.name == name));
    found.ok_or_else(|| Exit::NotFound.because(format!("there is no pool `{}`: the pools are {known}", safe(name))))
}
