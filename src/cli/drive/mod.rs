//! `copyset drive`.

mod common;
mod kafka;

use std::path::PathBuf;

use self::common::Common;
use super::Globals;
use crate::drive::ceph;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Drive one pool of a Ceph cluster, through the `ceph` command
    Ceph(CephArgs),
    /// Drive the topics of a Kafka cluster
    Kafka(kafka::Args),
}

#[derive(Debug, clap::Args)]
pub struct CephArgs {
    /// The Ceph pool
    #[arg(long, value_name = "NAME", value_parser = pool_name)]
    pool: String,
    /// The name of the daemon's pool [default: the same]
    #[arg(long, value_name = "NAME")]
    mirror_as: Option<String>,
    /// The program to run. Give it a user and a key through CEPH_ARGS
    #[arg(long, value_name = "PROGRAM", default_value = "ceph")]
    ceph_command: PathBuf,
    /// Hand the pool back to CRUSH instead: remove its pins, at the pace of `moves throttle`
    #[arg(long)]
    unpin: bool,
    #[command(flatten)]
    common: Common,
}

fn pool_name(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.starts_with('-') { Err("`ceph` would take that for an option") } else { Ok(text.into()) }
}

pub fn run(command: Command, globals: &Globals) -> anyhow::Result<()> {
    match command {
        Command::Kafka(args) => args.common.drive(args.store()?, globals),
        Command::Ceph(CephArgs { pool, mirror_as, ceph_command: program, unpin, common }) => {
            let (command, mirror) = (ceph::Command { program }, mirror_as.unwrap_or_else(|| pool.clone()));
            if unpin {
                common.unpin(&command, &pool, globals)
            } else {
                common.drive(ceph::Ceph::new(command, pool, mirror), globals)
            }
        }
    }
}
