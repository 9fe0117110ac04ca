//! Runs the `ceph` command. It finds its cluster and its key as it always does, such as from `CEPH_ARGS`.

use std::{path::PathBuf, process::Stdio, time::Duration};

use anyhow::{Context, anyhow, ensure};
use serde::de::DeserializeOwned;

use crate::formats::ceph;

/// Without a manager, some commands never return.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Command {
    pub program: PathBuf,
}

impl Command {
    pub async fn run(&self, arguments: &[&str]) -> anyhow::Result<String> {
        let (program, shown) = (self.program.display(), arguments.join(" "));
        let mut command = tokio::process::Command::new(&self.program);
        let output = command.args(arguments).stdin(Stdio::null()).kill_on_drop(true).output();
        let output = tokio::time::timeout(TIMEOUT, output)
            .await
            .map_err(|_| {
                anyhow!("`{program} {shown}` gave no answer in a minute: see that a monitor and a manager are up")
            })?
            .with_context(|| format!("cannot run `{program}`; install ceph-common, or name it with --ceph-command"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`{program} {shown}` failed: {}",
            complaint.trim().lines().last().unwrap_or("it gave no reason")
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub async fn query<T: DeserializeOwned>(&self, arguments: &[&str]) -> anyhow::Result<T> {
        let json = self.run(&[arguments, &["--format", "json"]].concat()).await?;
        ceph::from_json(&json).with_context(|| format!("cannot read what `ceph {}` printed", arguments.join(" ")))
    }

    /// Where the monitors' newest map puts a placement group. Its data may not be there yet.
    pub async fn mapping(&self, pg: &str) -> anyhow::Result<Vec<i32>> {
        #[derive(serde::Deserialize)]
        struct Mapping {
            up: Vec<i32>,
        }

        Ok(self.query::<Mapping>(&["pg", "map", pg]).await?.up)
    }
}
