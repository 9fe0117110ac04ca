//! `copyset drive`.

mod kafka;

use std::{path::PathBuf, time::Duration};

use super::{
    Globals,
    logging::LogFormat,
    operator::pause,
    output::{self, count, say},
    pool::policy::Policy,
    signals::until_signalled,
};
use crate::drive::{Driver, Settings, Store, ceph};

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

#[derive(Debug, clap::Args)]
struct Common {
    /// Carry out the daemon's moves. Without it, nothing in the store is changed
    #[arg(long)]
    apply: bool,
    /// Exit when nothing is left to move, or without --apply once the store is mirrored
    #[arg(long)]
    until_settled: bool,
    /// The pause between passes
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = pause)]
    interval: Duration,
    /// How to write the log
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
    #[command(flatten, next_help_heading = "A pool that is missing, where it differs from the store's own rule")]
    policy: Policy,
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

impl Common {
    fn start_log(&self, globals: &Globals) {
        if globals.json { LogFormat::Json } else { self.log_format }.start();
    }

    fn drive(&self, store: impl Store, globals: &Globals) -> anyhow::Result<()> {
        self.start_log(globals);
        let Self { apply, until_settled, interval, .. } = *self;
        let (daemon, policy) = (globals.client()?, &|spec| self.policy.apply(spec));
        let driver = Driver::new(store, &daemon, Settings { apply, until_settled, interval, policy });
        let finished = globals.block_on(until_signalled(driver.run()))?.is_some();
        anyhow::ensure!(
            finished || !until_settled,
            "stopped before the store had settled: run the same command to go on"
        );
        Ok(())
    }

    fn unpin(&self, command: &ceph::Command, pool: &str, globals: &Globals) -> anyhow::Result<()> {
        self.start_log(globals);
        let daemon = globals.client()?;
        let pins = globals.block_on(ceph::unpin(command, pool, &daemon, self.apply, self.interval))? as u64;
        match (globals.json, self.apply) {
            (true, removed) => output::json(&serde_json::json!({"pins": pins, "removed": removed}))?,
            (false, true) => say!("Removed {}. CRUSH places the pool again.", count(pins, "pin")),
            (false, false) => say!("The pool has {}. To remove them, add --apply.", count(pins, "pin")),
        }
        Ok(())
    }
}
