//! The options that every command takes, and the connection that they describe.

use std::{
    convert::Infallible,
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
    sync::OnceLock,
    time::Duration,
};

use anyhow::Context;
use tokio::runtime::Runtime;

use crate::{
    client::{Call, Client, ListCall},
    formats::text,
};

const CONNECTION: &str = "Connection";

/// The commands that never call a running daemon.
const UNCONNECTED: [&str; 8] = ["serve", "demo", "advise", "plan", "simulate", "restore", "verify", "completions"];

#[derive(Debug, clap::Args)]
pub struct Globals {
    /// Print JSON
    #[arg(long, global = true, help_heading = "General")]
    pub json: bool,
    /// Read settings from this TOML file
    #[arg(long, global = true, value_name = "FILE", help_heading = "General")]
    config: Option<PathBuf>,
    /// The daemon, or every daemon of a failover group, separated by commas
    #[arg(long, global = true, value_name = "URL", value_delimiter = ',', default_value = "127.0.0.1:7450")]
    #[arg(help_heading = CONNECTION)]
    pub server: Vec<String>,
    /// A bearer token. Other users of this machine can see flags, so prefer the variable or a file
    #[arg(long, global = true, conflicts_with = "token_file", help_heading = CONNECTION)]
    token: Option<Secret>,
    /// A file that holds the bearer token
    #[arg(long, global = true, value_name = "FILE", help_heading = CONNECTION)]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, global = true, value_name = "FILE", help_heading = CONNECTION)]
    pub ca_cert: Option<PathBuf>,
    /// The PEM certificate to present, for mutual TLS
    #[arg(long, global = true, value_name = "FILE", help_heading = CONNECTION)]
    client_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, global = true, value_name = "FILE", help_heading = CONNECTION)]
    client_key: Option<PathBuf>,
    /// How long to keep trying while no daemon answers [default: 2s, or 20s with several servers]
    #[arg(long, global = true, value_name = "DURATION", value_parser = humantime::parse_duration)]
    #[arg(help_heading = CONNECTION)]
    retry_for: Option<Duration>,

    #[arg(skip)]
    runtime: OnceLock<Runtime>,
    #[arg(skip)]
    client: OnceLock<Client>,
}

impl Globals {
    /// Runs async code to its end, on a runtime with one thread that lasts as long as the command.
    pub fn block_on<T>(&self, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        if self.runtime.get().is_none() {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let _ = self.runtime.set(runtime.context("cannot start the async runtime")?);
        }
        self.runtime.wait().block_on(work)
    }

    /// Makes one call from code that is not async.
    pub fn call<C: Call>(&self, request: C) -> anyhow::Result<C::Response> {
        self.block_on(async { Ok(self.client()?.call(request).await?) })
    }

    /// Fetches a whole listing from code that is not async.
    pub fn list<C: ListCall>(&self, request: C) -> anyhow::Result<Vec<C::Item>> {
        self.block_on(async { Ok(self.client()?.list(request).await?) })
    }

    /// The client that the options describe. It connects at its first call.
    pub fn client(&self) -> anyhow::Result<Client> {
        if let Some(client) = self.client.get() {
            return Ok(client.clone());
        }
        let client = self.build_client()?;
        Ok(self.client.get_or_init(|| client).clone())
    }

    fn build_client(&self) -> anyhow::Result<Client> {
        // Several servers mean a failover group, whose election is worth waiting for.
        let patience = Duration::from_secs(if self.server.len() > 1 { 20 } else { 2 });
        let mut builder = Client::builder(&self.server).retry_for(self.retry_for.unwrap_or(patience));
        if let Some(Secret(token)) = &self.token {
            builder = builder.token(token);
        } else if let Some(path) = &self.token_file {
            builder = builder.token(text::read_settings(path)?.content.trim());
        }
        if let Some(path) = &self.ca_cert {
            builder = builder.ca_pem(read_pem(path)?);
        }
        match (&self.client_cert, &self.client_key) {
            (Some(certificate), Some(key)) => builder = builder.identity_pem(read_pem(certificate)?, read_pem(key)?),
            (None, None) => {}
            _ => anyhow::bail!("mutual TLS needs both --client-cert and --client-key"),
        }
        Ok(builder.build()?)
    }
}

/// Leaves the connection's options out of the help of commands that have no use for them.
pub fn hide_unused(command: clap::Command) -> clap::Command {
    let options = command.get_arguments().filter(|arg| arg.get_help_heading() == Some(CONNECTION));
    let hidden: Vec<_> = options.map(|arg| arg.clone().hide(true)).collect();
    UNCONNECTED.iter().fold(command, |command, name| command.mut_subcommand(name, |own| own.args(&hidden)))
}

pub fn read_pem(path: &Path) -> anyhow::Result<String> {
    Ok(text::read_settings(path)?.content)
}

/// A value that `Debug` does not show.
#[derive(Clone)]
struct Secret(String);

impl FromStr for Secret {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(text.trim().to_owned()))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("<secret>")
    }
}
