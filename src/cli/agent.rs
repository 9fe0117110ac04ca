//! `copyset agent`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use rustls::ClientConfig;

use super::{Exit, Globals, logging::LogFormat, operator::pause, signals::until_signalled, words};
use crate::{
    agent::{
        self, FileSettings, Node, Program,
        files::{Scrub, peers::Peers},
    },
    formats::text,
    net::{
        self,
        tls::{self, Tls, TlsFiles},
    },
};

const FILES: &str = "Files";
const PROGRAM: &str = "Your own storage";
const LEAST_TOKEN_CHARS: usize = 16;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The id that was given to `copyset node add`
    #[arg(long)]
    id: String,
    /// How many copies run at once
    #[arg(long, value_name = "COUNT", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    max_copies: u16,
    /// Also delete what was here before this node first ran, if the daemon does not know it
    #[arg(long)]
    delete_unknown_replicas: bool,
    /// How log lines are written. RUST_LOG sets their level
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,

    /// Keep the replicas as files here
    #[arg(long, value_name = "DIR", required_unless_present = "exec", help_heading = FILES)]
    dir: Option<PathBuf>,
    /// Serve users and peers here. Beyond loopback it needs --tls-cert and --access-token-file
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8001", help_heading = FILES)]
    listen: SocketAddr,
    /// Serve over TLS with this PEM certificate chain, and call peers over TLS. It is reloaded as it changes
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = FILES)]
    tls_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = FILES)]
    tls_key: Option<PathBuf>,
    /// Trust the authorities in this PEM file for peers [default: --ca-cert]
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = FILES)]
    peer_ca_cert: Option<PathBuf>,
    /// A file with the bearer token that users and peers must send. All agents of a cluster have the same one
    #[arg(long, value_name = "FILE", help_heading = FILES)]
    access_token_file: Option<PathBuf>,
    /// How much the scrub reads in a second, to find replicas that have rotted. 0 turns it off
    #[arg(long, value_name = "SIZE", value_parser = scrub_rate, help_heading = FILES)]
    #[arg(default_value = words::bytes(Scrub::default().bytes_per_second))]
    scrub_rate: u64,
    /// Start a pass of the scrub at most this often
    #[arg(long, value_name = "DURATION", value_parser = pause, help_heading = FILES)]
    #[arg(default_value = humantime::format_duration(Scrub::default().every).to_string())]
    scrub_every: Duration,

    /// Call this program to list, copy and delete replicas, and serve nothing
    #[arg(long, value_name = "PROGRAM", help_heading = PROGRAM)]
    #[arg(conflicts_with_all = ["dir", "listen", "tls_cert", "access_token_file", "scrub_rate", "scrub_every"])]
    exec: Option<PathBuf>,
    /// Kill a call of the program after this long
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = pause, help_heading = PROGRAM)]
    exec_timeout: Duration,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    if globals.json { LogFormat::Json } else { args.log_format }.start();
    let node = Node {
        client: globals.client()?,
        id: args.id.clone(),
        max_copies: args.max_copies.into(),
        delete_unknown_replicas: args.delete_unknown_replicas,
    };
    let runtime = tokio::runtime::Runtime::new().context("cannot start the async runtime")?;
    match (&args.exec, &args.dir) {
        (Some(path), _) => {
            let program = Program::new(path.clone(), args.exec_timeout);
            runtime.block_on(until_signalled(agent::run_program(node, program))).map(drop)
        }
        (None, Some(dir)) => {
            runtime.block_on(until_signalled(agent::keep_files(node, args.file_settings(dir, globals)?))).map(drop)
        }
        (None, None) => Err(Exit::Usage.because("give --dir or --exec")),
    }
}

impl Args {
    fn file_settings(&self, dir: &Path, globals: &Globals) -> anyhow::Result<FileSettings> {
        if !net::is_loopback(self.listen) && (self.tls_cert.is_none() || self.access_token_file.is_none()) {
            return Err(Exit::Usage.because(format!(
                "--listen {} would let others read and delete every object; \
                 give --tls-cert, --tls-key and --access-token-file",
                self.listen
            )));
        }
        let files = self.tls_cert.clone().zip(self.tls_key.clone()).map(|(certificate, key)| TlsFiles {
            certificate,
            key,
            client_authorities: None,
            require_client_certificate: false,
        });
        let peer_tls = files.as_ref().map(|_| self.peer_tls(globals)).transpose()?;
        let token = self.access_token_file.as_deref().map(read_token).transpose()?;
        Ok(FileSettings {
            dir: dir.to_owned(),
            listen: self.listen,
            tls: files.map(Tls::follow).transpose()?,
            peers: Peers { tls: peer_tls.map(Into::into), token: token.map(Into::into) },
            scrub: Scrub { bytes_per_second: self.scrub_rate, every: self.scrub_every },
        })
    }

    fn peer_tls(&self, globals: &Globals) -> anyhow::Result<ClientConfig> {
        let path = self.peer_ca_cert.as_ref().or(globals.ca_cert.as_ref());
        let path =
            path.ok_or_else(|| Exit::Usage.because("an agent checks its peers' certificates; give --peer-ca-cert"))?;
        let authorities = tls::authorities(path, &text::read_settings(path)?.content)?;
        let builder = ClientConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions()?;
        Ok(builder.with_root_certificates(authorities).with_no_client_auth())
    }
}

fn scrub_rate(text: &str) -> Result<u64, String> {
    words::size(text.trim_end_matches("/s"))
}

fn read_token(path: &Path) -> anyhow::Result<String> {
    let token = text::read_settings(path)?.content.trim().to_owned();
    ensure!(
        token.len() >= LEAST_TOKEN_CHARS && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "{} must hold one token of at least {LEAST_TOKEN_CHARS} visible ASCII characters; `openssl rand -hex 32` makes one",
        path.display()
    );
    Ok(token)
}
