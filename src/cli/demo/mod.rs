//! `copyset demo`: a real cluster on this machine, taken through a cluster's life.

mod daemon;
mod fleet;

use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use itertools::Itertools;
use tokio::signal::unix::{SignalKind, signal};

use super::{
    Globals,
    output::{self, count, number, say},
    words::names,
};
use crate::agent::files::shards::Code;
use crate::{
    client::Client,
    proto::{self, DrainNodesRequest, GetNodeRequest, GetStatusRequest, NodeHealth, NodeState, RemoveNodesRequest},
};
use daemon::Daemon;
use fleet::{Fleet, REPLICATED};

const CODED: &str = "cold";
const CODE: Code = Code { data: 4, parity: 2 };
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A step that has shown no progress for this long has failed.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Storage nodes to start with. Nine more join later
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u16).range(6..=150))]
    nodes: u16,
    /// Objects to write, of 16 KiB each. A quarter as many are then written with erasure coding, and more after a backup
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..=20_000))]
    objects: u32,
    /// Leave the cluster running until Ctrl-C, to try other commands on it
    #[arg(long)]
    stay: bool,
}

struct Demo {
    daemon: Daemon,
    admin: Client,
    fleet: Fleet,
    json: bool,
    started: Instant,
}

pub fn run(args: Args, globals: &Globals) -> anyhow::Result<()> {
    let directory = tempfile::Builder::new().prefix("copyset-demo-").tempdir();
    let directory = directory.context("cannot make a temporary directory: set TMPDIR")?;
    // A runtime of its own, whose end waits for the nodes' last writes before the directory goes.
    tokio::runtime::Runtime::new()?.block_on(async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let mut stopped = async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };
        let daemon = Daemon::start(directory.path()).await?;
        let daemon::Addresses { grpc, http } = daemon.addresses.clone();
        let fleet = Fleet::new(grpc.clone(), directory.path().join("nodes"));
        let admin = Client::builder([&grpc]).build()?;
        let mut demo = Demo { daemon, admin, fleet, json: globals.json, started: Instant::now() };
        demo.tell("start", format!("Started the daemon on {grpc}. Its status page is http://{http}/"))?;
        let outcome = tokio::select! {
            outcome = demo.play(&args) => outcome,
            () = stopped() => Err(anyhow::anyhow!("interrupted")),
        };
        if args.stay && outcome.is_ok() {
            demo.tell("stay", format!("Running until Ctrl-C. Try: copyset --server {grpc} status"))?;
            stopped().await;
        }
        let Demo { mut daemon, fleet, .. } = demo;
        drop(fleet);
        outcome.and(daemon.stop().await)
    })
}

impl Demo {
    async fn play(&mut self, args: &Args) -> anyhow::Result<()> {
        self.write(args.nodes.into(), args.objects).await?;
        self.grow().await?;
        self.retire(&["a1", "b1"]).await?;
        self.kill("c1").await?;
        let replicas = self.verify(args.objects).await?;
        self.encode(args.objects.div_ceil(4)).await?;
        self.kill_holders_of_a_stripe().await?;
        self.verify_shards(replicas).await?;
        let added = self.back_up_and_go_on(args.objects.div_ceil(4) as usize).await?;
        self.restore().await?;
        self.adopt(&added).await?;
        self.verify_restored().await
    }

    async fn write(&mut self, nodes: usize, objects: u32) -> anyhow::Result<()> {
        self.fleet.grow(&self.admin, nodes).await?;
        let copysets = count(self.pool().await?.copysets, "copyset");
        self.tell("nodes", format!("Started {nodes} storage nodes in 3 zones. They form {copysets}."))?;
        let bar = output::progress("Writing", objects.into());
        self.fleet.write(REPLICATED, objects as usize, || bar.inc(1)).await?;
        drop(bar);
        self.tell("write", format!("Wrote {}, each to one node in every zone.", count(objects.into(), "object")))
    }

    async fn grow(&mut self) -> anyhow::Result<()> {
        let added = self.fleet.grow(&self.admin, 6).await?;
        self.settle("Rebalancing").await?;
        let replicas = count(self.replicas_on(&added).await?, "replica");
        self.tell("add", format!("Added {}. The rebalancer gave them {replicas}.", names(&added)))
    }

    async fn retire(&mut self, ids: &[&str]) -> anyhow::Result<()> {
        let node_ids: Vec<_> = ids.iter().map(|id| id.to_string()).collect();
        let replicas = count(self.replicas_on(&node_ids).await?, "replica");
        self.admin.call(DrainNodesRequest { node_ids: node_ids.clone(), options: None }).await?;
        for id in ids {
            wait("Draining", async || {
                let node = self.node(id).await?;
                Ok((node.state() != NodeState::Drained)
                    .then(|| format!("{id} holds {}", count(node.replicas, "replica"))))
            })
            .await?;
        }
        self.tell("drain", format!("Drained {}: their {replicas} moved to other nodes.", names(ids)))?;
        self.admin.call(RemoveNodesRequest { node_ids, ..Default::default() }).await?;
        for id in ids {
            self.fleet.kill(id);
        }
        self.settle("Rebalancing").await?;
        self.tell("remove", format!("Removed {}.", names(ids)))
    }

    async fn kill(&mut self, id: &str) -> anyhow::Result<()> {
        let replicas = count(self.node(id).await?.replicas, "replica");
        self.fleet.kill(id);
        self.tell("kill", format!("Killed {id}, which held {replicas}."))?;
        let until = |done: bool| (!done).then(String::new);
        wait("Waiting for missed heartbeats", async || Ok(until(self.node(id).await?.health() == NodeHealth::Down)))
            .await?;
        let degraded = count(self.pool().await?.degraded_objects, "object");
        self.tell("down", format!("The daemon marked {id} down, with {degraded} short of a replica."))?;
        wait("Giving it time to return", async || Ok(until(self.node(id).await?.state() == NodeState::Out))).await?;
        self.settle("Repairing").await?;
        let degraded = count(self.pool().await?.degraded_objects, "object");
        self.tell("repair", format!("It took {id} out and rebuilt its replicas, leaving {degraded} short."))
    }

    async fn verify(&self, objects: u32) -> anyhow::Result<usize> {
        let replicas = self.fleet.verify(&self.admin).await?;
        self.wait_for_deletes(replicas).await?;
        let (objects, all) = (count(objects.into(), "object"), number(replicas as u64));
        self.tell("verify", format!("Verified {objects}: all {all} checksums match, and no stray file is left."))?;
        Ok(replicas)
    }

    async fn encode(&mut self, objects: u32) -> anyhow::Result<()> {
        let erasure = Some(proto::Erasure { data_shards: CODE.data as u32, parity_shards: CODE.parity as u32 });
        let at_most = [("zone".into(), 2)].into();
        let pool = proto::PoolSpec { name: CODED.into(), erasure, at_most, ..Default::default() };
        self.admin.call(proto::CreatePoolRequest { pool: Some(pool), options: None }).await?;
        let bar = output::progress("Writing", objects.into());
        self.fleet.write(CODED, objects as usize, || bar.inc(1)).await?;
        drop(bar);
        self.settle("Rebalancing").await?;
        let objects = count(objects.into(), "object");
        self.tell("encode", format!("Wrote {objects} to pool {CODED} as 4+2 Reed-Solomon shards, two in each zone."))
    }

    /// As many as the code survives, from different zones so that each keeps room for its shards.
    async fn kill_holders_of_a_stripe(&mut self) -> anyhow::Result<()> {
        let stripe = self
            .admin
            .call(proto::GetPlacementRequest { pool: CODED.into(), object: "object-0".into(), ..Default::default() })
            .await?;
        let holders = stripe.placement.unwrap_or_default().nodes.into_iter();
        let victims = holders.unique_by(|id| id.chars().next()).take(CODE.parity).collect_vec();
        for id in &victims {
            self.fleet.kill(id);
        }
        let objects = count(self.fleet.read_all(CODED).await? as u64, "object");
        self.tell(
            "decode",
            format!("Killed {}, which shared a stripe, and still read all {objects}.", names(&victims)),
        )?;
        for id in &victims {
            wait("Giving them time to return", async || {
                Ok((self.node(id).await?.state() != NodeState::Out).then(String::new))
            })
            .await?;
        }
        self.settle("Rebuilding").await?;
        self.tell("rebuild", "The daemon took them out, and other nodes rebuilt their shards and replicas.".into())
    }

    async fn verify_shards(&self, replicas: usize) -> anyhow::Result<()> {
        let shards = self.fleet.verify_shards(&self.admin, CODED, CODE).await?;
        self.fleet.verify(&self.admin).await?;
        self.wait_for_deletes(replicas + shards).await?;
        let shards = count(shards as u64, "shard");
        self.tell("verify_shards", format!("Verified every file again, and that each of {shards} is in its position."))
    }

    /// Leaves the backup out of date. Returns the nodes that it lacks.
    async fn back_up_and_go_on(&mut self, objects: usize) -> anyhow::Result<Vec<String>> {
        self.daemon.back_up().await?;
        self.tell("backup", "Backed up the daemon's store.".into())?;
        let added = self.fleet.grow(&self.admin, 3).await?;
        let stripes = objects.div_ceil(4);
        let bar = output::progress("Writing", (objects + stripes) as u64);
        self.fleet.write(REPLICATED, objects, || bar.inc(1)).await?;
        self.fleet.write(CODED, stripes, || bar.inc(1)).await?;
        drop(bar);
        self.settle("Rebalancing").await?;
        let written = count((objects + stripes) as u64, "more object");
        let files = count(self.replicas_on(&added).await?, "file");
        let message =
            format!("Wrote {written}, and added {}, which got {files}. The backup has none of that.", names(&added));
        self.tell("diverge", message)?;
        Ok(added)
    }

    async fn restore(&mut self) -> anyhow::Result<()> {
        self.daemon.lose_store().await?;
        self.daemon.restore().await?;
        self.tell("restore", "Killed the daemon, deleted its store, and restored the backup.".into())
    }

    async fn adopt(&self, added: &[String]) -> anyhow::Result<()> {
        self.fleet.add_again(&self.admin, added).await?;
        wait("Waiting for the nodes to say what they hold", async || {
            let mut awaited = 0;
            for id in self.fleet.running() {
                let node = self.node(id).await?;
                awaited += u64::from(node.awaits_inventory || !node.sends_inventories);
            }
            Ok((awaited > 0).then(|| format!("{} to go", count(awaited, "node"))))
        })
        .await?;
        let adopted = self.admin.call(proto::AdoptNodesRequest::default()).await?;
        let recovered = count(adopted.recovered_objects, "object");
        let message = format!("Added {} again and adopted the nodes, whose disks gave back {recovered}.", names(added));
        self.tell("adopt", message)
    }

    async fn verify_restored(&self) -> anyhow::Result<()> {
        self.settle("Rebalancing").await?;
        let replicas = self.fleet.verify(&self.admin).await?;
        let shards = self.fleet.verify_shards(&self.admin, CODED, CODE).await?;
        self.wait_for_deletes(replicas + shards).await?;
        let objects = count((self.fleet.written(REPLICATED) + self.fleet.written(CODED)) as u64, "object");
        let files = number((replicas + shards) as u64);
        self.tell("verify_restored", format!("Verified {objects}: all {files} checksums match, and nothing was lost."))
    }

    async fn wait_for_deletes(&self, wanted: usize) -> anyhow::Result<()> {
        wait("Waiting for the last deletes", async || {
            let files = self.fleet.files().await?;
            Ok((files != wanted).then(|| format!("{files} files where {wanted} are wanted")))
        })
        .await
    }

    async fn settle(&self, activity: &str) -> anyhow::Result<()> {
        wait(activity, async || {
            let status = self.admin.call(GetStatusRequest {}).await?;
            let waiting: u64 = status.pools.iter().map(|pool| pool.misplaced_objects + pool.degraded_objects).sum();
            let done = status.settled && status.moves == 0 && waiting == 0;
            Ok((!done).then(|| format!("{} under way, revision {}", count(status.moves, "move"), status.revision)))
        })
        .await
    }

    async fn pool(&self) -> anyhow::Result<proto::Pool> {
        super::pool::find(self.admin.call(GetStatusRequest {}).await?.pools, REPLICATED)
    }

    async fn node(&self, id: &str) -> anyhow::Result<proto::Node> {
        Ok(self.admin.call(GetNodeRequest { node_id: id.into() }).await?.node.unwrap_or_default())
    }

    async fn replicas_on(&self, ids: &[String]) -> anyhow::Result<u64> {
        let mut replicas = 0;
        for id in ids {
            replicas += self.node(id).await?.replicas;
        }
        Ok(replicas)
    }

    fn tell(&self, step: &str, message: String) -> anyhow::Result<()> {
        let seconds = self.started.elapsed().as_secs_f64();
        if self.json {
            return output::json(&serde_json::json!({"step": step, "seconds": seconds, "message": message}));
        }
        say!("{seconds:5.1}s  {message}");
        Ok(())
    }
}

/// Waits until `pending` has nothing more to say.
async fn wait(activity: &str, pending: impl AsyncFn() -> anyhow::Result<Option<String>>) -> anyhow::Result<()> {
    let (spinner, mut changed) = (output::spinner(activity), Instant::now());
    while let Some(state) = pending().await? {
        if state != spinner.message() {
            changed = Instant::now();
            spinner.set_message(state);
        } else if changed.elapsed() > PATIENCE {
            bail!("{activity} made no progress in {} s. {state}", PATIENCE.as_secs());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(())
}
