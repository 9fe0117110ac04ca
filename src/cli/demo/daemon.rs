//! The real daemon, as a child process.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, ensure};
use serde::Deserialize;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

const STORE: &str = "daemon";
const BACKUP: &str = "backup";

pub struct Daemon {
    child: Child,
    directory: PathBuf,
    pub addresses: Addresses,
}

#[derive(Clone, Deserialize)]
pub struct Addresses {
    pub grpc: String,
    pub http: String,
}

impl Daemon {
    pub async fn start(directory: &Path) -> anyhow::Result<Self> {
        Self::serve(directory, "127.0.0.1:0", "127.0.0.1:0").await
    }

    async fn serve(directory: &Path, grpc: &str, http: &str) -> anyhow::Result<Self> {
        let log = directory.join("daemon.log");
        let mut command = copyset()?;
        command.args(["serve", "--json", "--listen", grpc, "--http-listen", http]);
        command.args(["--down-after", "3s", "--out-after", "6s", "--data-dir"]).arg(directory.join(STORE));
        // The nodes report this machine's disk, which may well be nearly full.
        command.args(["--full-percent", "100"]);
        command.stdout(Stdio::piped()).stderr(fs::File::create(&log)?);
        let mut child = command.spawn().context("cannot start the daemon")?;

        let mut ready = String::new();
        BufReader::new(child.stdout.as_mut().context("the daemon has no output")?).read_line(&mut ready).await?;
        let addresses = serde_json::from_str(&ready).map_err(|_| {
            anyhow::anyhow!("the daemon did not start: {}", fs::read_to_string(&log).unwrap_or_default())
        })?;
        Ok(Self { child, directory: directory.to_owned(), addresses })
    }

    pub async fn back_up(&self) -> anyhow::Result<()> {
        finish(copyset()?.args(["backup", "--server", &self.addresses.grpc]).arg(self.directory.join(BACKUP))).await
    }

    /// Kills the daemon and deletes its store.
    pub async fn lose_store(&mut self) -> anyhow::Result<()> {
        self.stop().await?;
        fs::remove_dir_all(self.directory.join(STORE)).context("cannot delete the daemon's store")
    }

    /// Makes a store from the backup, and serves it at the same addresses.
    pub async fn restore(&mut self) -> anyhow::Result<()> {
        let mut restore = copyset()?;
        restore.arg("restore").arg(self.directory.join(BACKUP)).arg("--data-dir").arg(self.directory.join(STORE));
        finish(&mut restore).await?;
        *self = Self::serve(&self.directory, &self.addresses.grpc, &self.addresses.http).await?;
        Ok(())
    }

    /// Waits for the end, so that its directory can be removed.
    pub async fn stop(&mut self) -> anyhow::Result<()> {
        if self.child.try_wait()?.is_none() {
            self.child.kill().await.context("cannot stop the daemon")?;
        }
        Ok(())
    }
}

/// This program, without the user's settings, which may name a real cluster's store.
fn copyset() -> anyhow::Result<Command> {
    let mut command = Command::new(env::current_exe().context("cannot find this program's own file")?);
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"COPYSET_")) {
        command.env_remove(name);
    }
    command.stdin(Stdio::null()).kill_on_drop(true);
    Ok(command)
}

async fn finish(command: &mut Command) -> anyhow::Result<()> {
    let output = command.output().await.context("cannot run copyset")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
