//! `copyset serve`.

mod security;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use self::security::SecurityArgs;
use super::{Exit, Globals, durability::Hardware, etcd::EtcdArgs, logging::LogFormat};
use crate::{
    cluster, server,
    store::{Location, SledLog},
};

const LIVENESS: &str = "Liveness";
const LIMITS: &str = "Limits";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where the state is kept, unless --etcd is given
    #[arg(long, value_name = "DIR", default_value = "copyset-data")]
    data_dir: PathBuf,
    /// The address for gRPC
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7450")]
    listen: SocketAddr,
    /// The address for the status page, metrics and probes
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7451")]
    http_listen: SocketAddr,
    /// The URL at which others reach this daemon [default: from --listen]
    #[arg(long, value_name = "URL", value_parser = url)]
    advertise: Option<String>,
    /// How log lines are written. RUST_LOG sets their level
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// Makes the choice of nodes repeatable, for tests [default: random]
    #[arg(long, value_name = "NUMBER")]
    seed: Option<u64>,

    /// How long a node may be silent before it gets no new objects
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = duration, help_heading = LIVENESS)]
    down_after: Duration,
    /// How long a node may be silent before its replicas are rebuilt
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration, help_heading = LIVENESS)]
    out_after: Duration,
    /// How long a copy may go unreported before it is tried again. It doubles with each try
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration, help_heading = LIVENESS)]
    move_timeout: Duration,
    /// How long the first write of an object may take. A provisional object is released after it
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration, help_heading = LIVENESS)]
    write_timeout: Duration,
    /// How often each node is asked what its disk holds. It also says so whenever it starts
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = duration, help_heading = LIVENESS)]
    inventory_every: Duration,
    /// The percentage of its capacity at which a node gets no more data
    #[arg(long, value_name = "PERCENT", default_value_t = 90, help_heading = LIVENESS)]
    #[arg(value_parser = clap::value_parser!(u8).range(10..=100))]
    full_percent: u8,

    /// The most objects, over all pools
    #[arg(long, value_name = "COUNT", default_value_t = 100_000_000, help_heading = LIMITS)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=4_000_000_000))]
    max_objects: u64,
    /// The most watch streams, beyond one for each node
    #[arg(long, value_name = "COUNT", default_value_t = 20_000, help_heading = LIMITS)]
    max_watchers: u32,
    /// The most gRPC connections. The limit on open files may allow fewer
    #[arg(long, value_name = "COUNT", default_value_t = 30_000, help_heading = LIMITS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_connections: u32,
    /// The most calls in flight, watch streams apart
    #[arg(long, value_name = "COUNT", default_value_t = 16_384, help_heading = LIMITS)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    max_calls: u32,
    /// The memory for requests in flight, and as much again for answers that clients have yet to read
    #[arg(long, value_name = "MIB", default_value_t = 256, help_heading = LIMITS)]
    #[arg(value_parser = clap::value_parser!(u16).range(16..))]
    max_buffer_mib: u16,
    /// The memory for recent changes. A watcher that is further behind gets a snapshot
    #[arg(long, value_name = "KIB", default_value_t = 32 << 10, help_heading = LIMITS)]
    #[arg(value_parser = clap::value_parser!(u32).range(16..))]
    watch_history_kib: u32,
    /// The least that the log grows by before it is folded into a snapshot
    #[arg(long, value_name = "KIB", default_value_t = 16 << 10, help_heading = LIMITS)]
    snapshot_after_kib: u32,

    #[command(flatten)]
    hardware: Hardware,
    #[command(flatten)]
    security: SecurityArgs,
    #[command(flatten)]
    etcd: EtcdArgs,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| format!("{error}; write it like 20s or 10m"))?;
    let sensible = Duration::from_millis(10)..=Duration::from_secs(365 * 24 * 60 * 60);
    if sensible.contains(&duration) { Ok(duration) } else { Err("it must be from 10ms to 365days".to_owned()) }
}

fn url(text: &str) -> Result<String, String> {
    match text.parse::<http::Uri>() {
        Ok(uri) if matches!(uri.scheme_str(), Some("http" | "https")) && uri.path() == "/" && !text.contains('@') => {
            Ok(text.trim_end_matches('/').to_owned())
        }
        _ => Err("write it like http://10.0.0.1:7450".to_owned()),
    }
}

fn locate_store(args: &Args) -> anyhow::Result<Location> {
    let Some(etcd) = args.etcd.open()? else { return Ok(Location::Directory(args.data_dir.clone())) };
    if args.advertise.is_none() && args.listen.ip().is_unspecified() {
        let message = format!("the other daemons cannot call {}; give this one's URL with --advertise", args.listen);
        return Err(Exit::Usage.because(message));
    }
    if SledLog::exists(&args.data_dir) {
        tracing::warn!(dir = ?args.data_dir, "this store is not used with --etcd; backup and restore carry one over");
    }
    Ok(Location::Etcd(etcd))
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    if args.out_after < args.down_after {
        return Err(
            Exit::Usage.because("--out-after is shorter than --down-after; a node goes down before it goes out")
        );
    }
    args.log_format.start();
    let mut security = args.security.open([("--listen", args.listen), ("--http-listen", args.http_listen)])?;
    let store = locate_store(&args)?;
    if matches!(store, Location::Etcd(_)) {
        security.peer_authorities = args.security.peer_authorities(globals.ca_cert.as_ref())?;
    }
    let cluster = cluster::Settings {
        down_after: args.down_after,
        out_after: args.out_after,
        move_timeout: args.move_timeout,
        write_timeout: args.write_timeout,
        inventory_every: args.inventory_every,
        full_at: f64::from(args.full_percent) / 100.0,
        max_objects: args.max_objects,
        slice: cluster::SLICE,
        ..cluster::Settings::default()
    };
    let settings = server::Settings {
        cluster,
        history_bytes: (args.watch_history_kib as usize) << 10,
        snapshot_bytes: (args.snapshot_after_kib as usize) << 10,
        extra_watchers: args.max_watchers as usize,
        advertise: args.advertise.unwrap_or_default(),
        assumptions: args.hardware.assumptions(args.out_after),
        node_bytes: args.hardware.node_bytes,
        seed: args.seed,
        ..server::Settings::default()
    };
    let limits = server::Limits {
        connections: args.max_connections as usize,
        calls: args.max_calls as usize,
        buffer_bytes: usize::from(args.max_buffer_mib) << 20,
    };
    let config =
        server::Config { store, listen: args.listen, http_listen: args.http_listen, settings, security, limits };
    let announce = |listening: server::Listening| {
        if globals.json {
            use std::io::Write;
            // Nobody may be reading, and that is no reason to stop serving.
            let _ = writeln!(std::io::stdout(), "{}", serde_json::json!(listening));
        }
    };
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(server::run(config, announce));
    runtime.shutdown_background();
    outcome
}
