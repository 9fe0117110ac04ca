//! `copyset restore`: makes a new store, for a cluster with a new id, from a backup.

use std::path::PathBuf;

use serde::Serialize;

use super::{
    Exit, Globals,
    etcd::EtcdArgs,
    output::{self, safe, say},
    verify,
};
use crate::{
    cluster::{Cluster, Context},
    server::Clock,
    store::{Location, Log, SledLog, etcd::Claim},
};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The backup, or - for standard input
    file: PathBuf,
    /// The directory for the new store
    #[arg(long, value_name = "DIR", required_unless_present = "etcd", conflicts_with = "etcd")]
    data_dir: Option<PathBuf>,
    /// Check the backup and the target, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    etcd: EtcdArgs,
}

#[derive(Serialize)]
struct Restored {
    /// Absent in a dry run.
    cluster_id: Option<String>,
    backup: verify::Summary,
    dry_run: bool,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let target =
        args.etcd.open()?.map_or_else(|| Location::Directory(args.data_dir.unwrap_or_default()), Location::Etcd);
    let spinner = output::spinner("Restoring");
    let cluster = verify::read_backup(&args.file)?;
    let backup = verify::Summary::of(&cluster);
    verify::check_servable(&mut cluster.fork())?;
    check(&target)?;
    let cluster_id = (!args.dry_run).then(|| fill(&target, cluster)).transpose()?;
    drop(spinner);

    let restored = Restored { cluster_id, backup, dry_run: args.dry_run };
    if globals.json {
        return output::json(&restored);
    }
    let Some(id) = &restored.cluster_id else {
        say!("Would restore {}. Nothing was written.", restored.backup);
        return Ok(());
    };
    say!("Restored {} as cluster {}.", restored.backup, safe(id));
    say!("Start `copyset serve` on this store, and add the nodes and pools that were made since the backup.");
    say!("Then run `copyset adopt`, which recovers what was written since from the nodes' disks.");
    Ok(())
}

/// Refuses a target that holds a cluster, and touches nothing.
fn check(target: &Location) -> anyhow::Result<()> {
    match target {
        Location::Directory(dir) if SledLog::exists(dir) => {
            let message =
                format!("{} already holds a store; set it aside, or choose another --data-dir", dir.display());
            Err(Exit::Refused.because(message))
        }
        Location::Directory(_) => Ok(()),
        Location::Etcd(etcd) => ensure_empty(&etcd.follower()),
    }
}

/// Returns the new cluster's id. Until the snapshot's last write the store is still empty.
fn fill(target: &Location, cluster: Cluster) -> anyhow::Result<String> {
    let log: Box<dyn Log> = match target {
        Location::Directory(dir) => Box::new(SledLog::open(dir)?),
        Location::Etcd(etcd) => {
            let in_use = || Exit::Refused.because("a daemon leads under that prefix; choose another --etcd-prefix");
            Box::new(etcd.campaign(&Claim::default())?.ok_or_else(in_use)?)
        }
    };
    ensure_empty(&*log)?;
    let cluster = cluster.restored(rand::random(), Context::daemon(Clock::system().0()));
    log.snapshot(1, &mut cluster.freeze().parts().map(Some))?;
    Ok(cluster.id().to_owned())
}

fn ensure_empty(log: &dyn Log) -> anyhow::Result<()> {
    let mut occupied = false;
    let outcome = log.replay(0, &mut |_| {
        occupied = true;
        Err("no need to read on".to_owned())
    });
    if occupied {
        return Err(
            Exit::Refused.because("the target already holds a cluster; choose another --etcd-prefix or --data-dir")
        );
    }
    Ok(outcome.map(drop)?)
}
