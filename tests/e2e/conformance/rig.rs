//! The node under test, its daemon, and what a scenario can do to them and expect of them.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Stdio},
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use copyset::{client::Client, proto::*};
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use tokio::{net::TcpSocket, task::JoinHandle, time::sleep};

use super::{
    disk,
    gates::Step,
    minimal_node::{self, Rule},
    proxy::{Listening, Proxy},
};
use crate::{
    client::deaf_socket,
    support::{Daemon, PATIENCE, command, strings},
};

pub const NODE: &str = "subject";
pub const PEER: &str = "peer";
/// A node that the daemon knows, and that is in no pool.
pub const STRANGER: &str = "stranger";
const POOL: &str = "conformance";
/// Every scenario starts with these on the node. The first must be there at the end.
pub const KEPT: &str = "kept";
pub const SPARE: &str = "spare";
/// The object that a scenario adds.
pub const NEW: &str = "new";
/// How long a node is given to do something that it must not.
pub const TIME_TO_GO_WRONG: Duration = Duration::from_secs(2);

/// An error says what the node did wrong.
pub type Outcome = Result<(), String>;

#[derive(Clone)]
pub enum Node {
    /// For `sh -c`.
    Command(String),
    Minimal {
        skipping: Option<Rule>,
    },
}

enum Running {
    Process(Child),
    Task(JoinHandle<()>),
}

pub struct Rig {
    pub daemon: Daemon,
    pub proxy: Arc<Proxy>,
    listening: Listening,
    /// Refuses every connection. With its address.
    deaf: (TcpSocket, String),
    node: Node,
    running: Option<Running>,
    /// How long the node is waited for.
    pub patience: Duration,
    home: TempDir,
}

impl Rig {
    /// A pool of two replicas, on the node and its peer. The node is not yet started.
    pub async fn new(node: Node) -> Self {
        let daemon = Daemon::start();
        let home = TempDir::new().unwrap();
        let (proxy, listening) = Proxy::start(daemon.client.clone(), home.path().join("disk")).await;
        let rig = Self { daemon, proxy, listening, deaf: deaf_socket(), node, running: None, patience: PATIENCE, home };
        rig.set_up(&rig.daemon).await;
        rig
    }

    /// Gives a daemon the nodes and the pool.
    pub async fn set_up(&self, daemon: &Daemon) {
        let in_pool = || [("pool".to_owned(), POOL.to_owned())].into();
        let member = |id: &str, address: &str| NodeSpec {
            id: id.into(),
            address: address.into(),
            labels: in_pool(),
            ..Default::default()
        };
        let stranger = NodeSpec { id: STRANGER.into(), ..Default::default() };
        let nodes = vec![member(NODE, ""), member(PEER, &self.listening.peer), stranger];
        daemon.call(AddNodesRequest { nodes, ..Default::default() }).await;
        let pool = PoolSpec { name: POOL.into(), replicas: 2, node_selector: in_pool(), ..Default::default() };
        daemon.call(CreatePoolRequest { pool: Some(pool), options: None }).await;
    }

    /// Takes a backup that has no object, starts the node, and gives it [`KEPT`] and [`SPARE`].
    ///
    /// Its inventory comes first, so that the checkpoint which it saves for those copies has accounted for its disk.
    pub async fn prepare(&mut self) -> Outcome {
        assert!(self.daemon.cli(&["backup", self.daemon.path("backup").to_str().unwrap()]).status.success());
        self.start();
        self.until_inventories(1).await?;
        self.give(&[KEPT, SPARE]).await
    }

    /// Puts the backup in the place of the daemon's store.
    pub fn restore(&mut self) {
        self.daemon.restore(&self.daemon.path("backup"));
        self.connect_daemon();
    }

    /// New calls of the node reach the rig's own daemon.
    pub fn connect_daemon(&self) {
        *self.proxy.daemon.lock() = self.daemon.client.clone();
    }

    /// New calls of the node reach no daemon.
    pub fn disconnect_daemon(&self) {
        *self.proxy.daemon.lock() = Client::builder([&self.deaf.1]).retry_for(Duration::ZERO).build().unwrap();
    }

    pub fn dir(&self) -> PathBuf {
        self.home.path().join("disk")
    }

    pub fn start(&mut self) {
        self.start_as(NODE);
    }

    /// Nothing listens at the first address that the node is given, so it has to fail over.
    pub fn start_as(&mut self, id: &'static str) {
        fs::create_dir_all(self.dir()).unwrap();
        let servers = [self.deaf.1.clone(), self.listening.grpc.clone()];
        self.running = Some(match &self.node {
            Node::Minimal { skipping } => {
                Running::Task(tokio::spawn(minimal_node::run(id, servers, self.dir(), *skipping)))
            }
            Node::Command(line) => {
                let log = File::options().create(true).append(true).open(self.home.path().join("log")).unwrap();
                let mut shell = command(Path::new("sh"));
                shell.args(["-c", line]).process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
                shell.env("COPYSET_SERVER", servers.join(",")).env("COPYSET_ID", id).env("COPYSET_DIR", self.dir());
                Running::Process(shell.spawn().unwrap())
            }
        });
    }

    pub async fn crash(&mut self) {
        self.kill();
        // A shell's child may outlast the shell for a moment, and a task its abort.
        sleep(Duration::from_millis(200)).await;
    }

    fn kill(&mut self) {
        match self.running.take() {
            Some(Running::Process(mut child)) => {
                let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
                child.wait().unwrap();
            }
            Some(Running::Task(task)) => task.abort(),
            None => {}
        }
    }

    /// Waits until the node stops of its own accord.
    pub async fn until_stopped(&mut self) -> Outcome {
        let mut running = self.running.take();
        let has_stopped = async || match &mut running {
            Some(Running::Process(child)) => child.try_wait().unwrap().is_some(),
            Some(Running::Task(task)) => task.is_finished(),
            None => true,
        };
        let outcome = self.until("the node stops", has_stopped).await;
        self.running = running;
        outcome
    }

    /// Starts the node, and waits until it has called `Watch`.
    pub async fn start_and_follow(&mut self) -> Outcome {
        let before = self.proxy.gates.arrivals(Step::Watch);
        self.start();
        self.until("the node calls Watch", async || self.proxy.gates.arrivals(Step::Watch) > before).await
    }

    pub async fn import(&self, object: &str, holders: &[&str]) {
        let objects = vec![ImportedObject { object: object.into(), nodes: strings(holders), ..Default::default() }];
        self.daemon.call(ImportPlacementsRequest { pool: POOL.into(), objects, options: None, overwrite: true }).await;
    }

    /// Returns the daemon's revision.
    pub async fn release(&self, object: &str) -> u64 {
        let request = ReleaseObjectsRequest { pool: POOL.into(), objects: strings(&[object]), ..Default::default() };
        self.daemon.call(request).await.revision
    }

    /// The node still does as it is told.
    pub async fn still_follows(&self) -> Outcome {
        self.release(SPARE).await;
        self.until_deleted(SPARE).await
    }

    /// Has the node copy these objects from its peer, and waits until it has saved its cluster's id.
    pub async fn give(&self, objects: &[&str]) -> Outcome {
        for object in objects {
            self.import(object, &[PEER]).await;
            self.until_copied(object).await?;
        }
        self.until_saved().await
    }

    pub async fn until_saved(&self) -> Outcome {
        let cluster_id = self.daemon.status().await.cluster_id;
        self.until("a file has the cluster's id", async || disk::has_text(&self.dir(), &cluster_id)).await
    }

    /// Waits until this many inventories that name a cluster are complete.
    pub async fn until_inventories(&self, count: usize) -> Outcome {
        self.until("an inventory is complete", async || self.proxy.complete_inventories.load(SeqCst) >= count).await
    }

    /// Empty if the daemon has no such object.
    async fn placement(&self, object: &str) -> Placement {
        let request = GetPlacementRequest { pool: POOL.into(), object: object.into(), ..Default::default() };
        match self.daemon.client.call(request).await {
            Err(error) if error.code() == tonic::Code::NotFound => Placement::default(),
            answer => answer.unwrap().placement.unwrap(),
        }
    }

    pub async fn until_copied(&self, object: &str) -> Outcome {
        let is_copied = async || {
            let placement = self.placement(object).await;
            placement.nodes.len() == 2 && placement.unconfirmed.is_empty() && disk::holds(&self.dir(), object)
        };
        self.until(&format!("{object:?} is copied and reported"), is_copied).await
    }

    /// Waits until the daemon counts the node's replica on the node's own word. The node must keep it meanwhile.
    pub async fn until_counted(&self, object: &str) -> Outcome {
        let is_settled = async || {
            let placement = self.placement(object).await;
            let has_node = |ids: &[String]| ids.iter().any(|id| id == NODE);
            let is_in_doubt = has_node(&placement.claimed) || has_node(&placement.unconfirmed);
            (has_node(&placement.nodes) && !is_in_doubt) || !disk::holds(&self.dir(), object)
        };
        self.until(&format!("an inventory has found {object:?}"), is_settled).await?;
        self.has_kept(object)
    }

    pub async fn until_deleted(&self, object: &str) -> Outcome {
        self.until(&format!("{object:?} is deleted"), async || !disk::holds(&self.dir(), object)).await
    }

    /// Waits until the node is held up at a gate that is closed.
    pub async fn until_at(&self, step: Step) -> Outcome {
        self.until(&format!("the node gets to {step:?}"), async || self.proxy.gates.arrivals(step) > 0).await
    }

    /// Gives the node time to delete an object, which it must not.
    pub async fn keeps(&self, object: &str) -> Outcome {
        sleep(TIME_TO_GO_WRONG).await;
        self.has_kept(object)
    }

    pub fn has_kept(&self, object: &str) -> Outcome {
        require(disk::holds(&self.dir(), object), &format!("{object:?} was deleted"))
    }

    pub async fn until(&self, what: &str, mut is_so: impl AsyncFnMut() -> bool) -> Outcome {
        let started = Instant::now();
        while !is_so().await {
            require(started.elapsed() < self.patience, &format!("gave up waiting until {what}"))?;
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    pub fn end_of_log(&self) -> String {
        let log = fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn require(is_so: bool, otherwise: &str) -> Outcome {
    if is_so { Ok(()) } else { Err(otherwise.to_owned()) }
}
