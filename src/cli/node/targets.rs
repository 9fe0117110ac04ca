//! The nodes that a command is about.

use super::super::change::Change;

#[derive(Debug, clap::Args)]
pub struct Targets {
    /// The nodes' ids
    #[arg(value_name = "NODE", required = true)]
    pub(super) ids: Vec<String>,
    #[command(flatten)]
    pub(super) change: Change,
}
