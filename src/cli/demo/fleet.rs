//! The demo's storage nodes, and the objects that it has written to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use itertools::Itertools;
use rand::Rng;
use tokio::{net::TcpListener, task::AbortHandle};

use crate::{
    agent::files::{
        self,
        directory::{Content, Directory},
        header::sha256,
        peers::{self, Peers},
        shards::Code,
    },
    client::{Client, Storage},
    proto::{AddNodesRequest, ListPlacementsRequest, NodeSpec, ObjectName, Shard},
};

pub const REPLICATED: &str = "default";
const ZONES: [&str; 3] = ["a", "b", "c"];
const OBJECT_BYTES: usize = 16 << 10;
const WRITERS: usize = 8;

pub struct Fleet {
    server: String,
    directory: PathBuf,
    started: usize,
    running: BTreeMap<String, Node>,
    /// By pool and object, the checksum that was taken before the write.
    written: BTreeMap<String, BTreeMap<String, String>>,
}

struct Node {
    spec: NodeSpec,
    files: Directory,
    task: AbortHandle,
}

impl Node {
    /// A user's request about an object.
    async fn request(&self, method: Method, name: &ObjectName, body: Bytes) -> anyhow::Result<Bytes> {
        Ok(Peers::default().send(method, &self.spec.address, &peers::path("objects", name), body).await?)
    }

    /// The data in its file of an object.
    async fn stored(&self, name: &ObjectName) -> anyhow::Result<Bytes> {
        match self.files.read(name).await.map_err(|error| anyhow!(error))? {
            Content::Intact { data, .. } => Ok(data),
            Content::Missing => bail!("{} lacks {}", self.spec.id, name.object),
            Content::Damaged => bail!("{} on {} is damaged", name.object, self.spec.id),
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Fleet {
    pub fn new(server: String, directory: PathBuf) -> Self {
        Self { server, directory, started: 0, running: BTreeMap::new(), written: BTreeMap::new() }
    }

    /// Adds nodes to the zones in turn, and starts each with a connection of its own.
    pub async fn grow(&mut self, admin: &Client, nodes: usize) -> anyhow::Result<Vec<String>> {
        let (mut specs, mut listeners) = (Vec::new(), Vec::new());
        for index in self.started..self.started + nodes {
            let listener = TcpListener::bind("127.0.0.1:0").await.context("cannot listen on loopback")?;
            let zone = ZONES[index % ZONES.len()];
            let (id, address) = (format!("{zone}{}", index / ZONES.len() + 1), listener.local_addr()?.to_string());
            specs.push(NodeSpec { id, address, labels: [("zone".into(), zone.into())].into(), ..Default::default() });
            listeners.push(listener);
        }
        self.started += nodes;
        admin.call(AddNodesRequest { nodes: specs.clone(), ..Default::default() }).await?;
        for (spec, listener) in specs.iter().cloned().zip(listeners) {
            let id = spec.id.clone();
            let files = Directory::open(&self.directory.join(&id), Peers::default()).map_err(|error| anyhow!(error))?;
            let client = Client::builder([&self.server]).build()?;
            let task = tokio::spawn(files::run(client, id.clone(), files.clone(), listener)).abort_handle();
            self.running.insert(id, Node { spec, files, task });
        }
        Ok(specs.into_iter().map(|spec| spec.id).collect())
    }

    /// Tells a restored daemon of running nodes that its backup lacks.
    pub async fn add_again(&self, admin: &Client, ids: &[String]) -> anyhow::Result<()> {
        let nodes = ids.iter().filter_map(|id| self.running.get(id)).map(|node| node.spec.clone()).collect();
        admin.call(AddNodesRequest { nodes, ..Default::default() }).await?;
        Ok(())
    }

    pub fn running(&self) -> impl Iterator<Item = &String> {
        self.running.keys()
    }

    /// How many objects have been written to a pool.
    pub fn written(&self, pool: &str) -> usize {
        self.written.get(pool).map_or(0, BTreeMap::len)
    }

    /// Stops a node without a word to the daemon. Its files no longer count.
    pub fn kill(&mut self, id: &str) {
        self.running.remove(id);
    }

    /// Writes random objects as a user would, through the nodes in turn.
    pub async fn write(&mut self, pool: &str, objects: usize, each: impl Fn()) -> anyhow::Result<()> {
        let first = self.written(pool);
        let writes = (first..first + objects).zip(self.running.values().cycle()).map(async |(index, node)| {
            let mut data = vec![0; OBJECT_BYTES];
            rand::rng().fill_bytes(&mut data);
            let (name, checksum) = (name(pool, &format!("object-{index}")), sha256(&data));
            let sent = node.request(Method::PUT, &name, Bytes::from(data)).await;
            sent.map_err(|error| anyhow!("cannot write {}: {error}", name.object))?;
            each();
            anyhow::Ok((name.object, checksum))
        });
        let checksums: Vec<_> = stream::iter(writes).buffer_unordered(WRITERS).try_collect().await?;
        self.written.entry(pool.to_owned()).or_default().extend(checksums);
        Ok(())
    }

    /// How many files the running nodes have.
    pub async fn files(&self) -> anyhow::Result<usize> {
        let mut files = 0;
        for node in self.running.values() {
            files += node.files.list().await.map_err(|error| anyhow!(error))?.len();
        }
        Ok(files)
    }

    /// Reads every replica from where the daemon says that it is, and returns how many there are.
    pub async fn verify(&self, admin: &Client) -> anyhow::Result<usize> {
        let placements = admin.list(ListPlacementsRequest::default()).await?;
        let placed: BTreeMap<_, _> =
            placements.into_iter().map(|placement| (placement.object, placement.nodes)).collect();
        let mut replicas = 0;
        for (object, checksum) in self.written.get(REPLICATED).into_iter().flatten() {
            let holders = placed.get(object).with_context(|| format!("the daemon has forgotten {object}"))?;
            let zones: BTreeSet<_> = holders.iter().map(|id| id.trim_end_matches(char::is_numeric)).collect();
            ensure!(zones.len() == ZONES.len(), "{object} is on {holders:?}, and not in every zone");
            for id in holders {
                let node = self.running.get(id).with_context(|| format!("{object} is still on {id}, which is gone"))?;
                let data = node.stored(&name(REPLICATED, object)).await?;
                ensure!(sha256(&data) == *checksum, "{object} on {id} is not what was written");
                replicas += 1;
            }
        }
        Ok(replicas)
    }

    /// Reads an object as a user would, and checks it.
    async fn read(&self, name: &ObjectName, checksum: &str) -> anyhow::Result<Bytes> {
        let node = self.running.values().next().context("no node is running")?;
        let data = node.request(Method::GET, name, Bytes::new()).await;
        let data = data.map_err(|error| anyhow!("cannot read {}: {error}", name.object))?;
        ensure!(sha256(&data) == checksum, "{} is not what was written", name.object);
        Ok(data)
    }

    /// Reads every object of a pool, and returns how many there are.
    pub async fn read_all(&self, pool: &str) -> anyhow::Result<usize> {
        let written = self.written.get(pool).context("nothing was written")?;
        for (object, checksum) in written {
            self.read(&name(pool, object), checksum).await?;
        }
        Ok(written.len())
    }

    /// Compares every shard's file with what its position should hold, and returns how many there are.
    pub async fn verify_shards(&self, admin: &Client, pool: &str, code: Code) -> anyhow::Result<usize> {
        let placements = admin.list(ListPlacementsRequest { pool: pool.into(), ..Default::default() }).await?;
        let written = self.written.get(pool).context("nothing was written")?;
        ensure!(
            placements.iter().map(|placement| &placement.object).sorted().eq(written.keys()),
            "stripes are forgotten"
        );
        for placement in &placements {
            let name = name(pool, &placement.object);
            let expected =
                code.encode(&self.read(&name, &written[&name.object]).await?).map_err(|error| anyhow!(error))?;
            for (Shard { position, node: id, .. }, expected) in placement.shards.iter().zip(expected) {
                let wrong = || format!("shard {position} of {} is not on {id:?}", name.object);
                let found = self.running.get(id).with_context(wrong)?.stored(&name).await?;
                ensure!(found == expected, wrong());
            }
        }
        Ok(placements.iter().map(|placement| placement.shards.len()).sum())
    }
}

fn name(pool: &str, object: &str) -> ObjectName {
    ObjectName { pool: pool.into(), object: object.into() }
}
