//! The flags that every driver takes, and how it is started.

use super::super::{
    Globals,
    logging::LogFormat,
    operator::pause,
    output::{self, count, say},
    pool::policy::Policy,
    signals::until_signalled,
};
use crate::drive::{Driver, Settings, Store, ceph};
use std::time::Duration;

#[derive(Debug, clap::Args)]
pub(super) struct Common {
    /// Carry out the daemon's moves. Without it, nothing in the store is changed
    #[arg(long)]
    pub(super) apply: bool,
    /// Exit when nothing is left to move, or without --apply once the store is mirrored
    #[arg(long)]
    pub(super) until_settled: bool,
    /// The pause between passes
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = pause)]
    pub(super) interval: Duration,
    /// How to write the log
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t = LogFormat::Text)]
    pub(super) log_format: LogFormat,
    #[command(flatten, next_help_heading = "A pool that is missing, where it differs from the store's own rule")]
    pub(super) policy: Policy,
}

impl Common {
    pub(super) fn start_log(&self, globals: &Globals) {
        if globals.json { LogFormat::Json } else { self.log_format }.start();
    }

    pub(super) fn drive(&self, store: impl Store, globals: &Globals) -> anyhow::Result<()> {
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

    pub(super) fn unpin(&self, command: &ceph::Command, pool: &str, globals: &Globals) -> anyhow::Result<()> {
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
