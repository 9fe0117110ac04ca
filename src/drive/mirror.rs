//! Makes the daemon's nodes, pools and objects agree with a store's.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, bail};
use itertools::Itertools;
use tracing::info;

use super::{
    heartbeats,
    store::{MirroredPool, Places, Server, Snapshot, TAKES_DATA, Unit},
};
use crate::{client::Client, proto::*};

const BATCH: usize = 5_000;
/// A size is sent again once it has changed by this part.
const SIZE_CHANGE: f64 = 0.05;

/// The daemon as it is now.
pub struct Beliefs {
    pub nodes: HashMap<String, Node>,
    pub pools: BTreeMap<String, BelievedPool>,
}

#[derive(Default)]
pub struct BelievedPool {
    pub spec: PoolSpec,
    pub placements: HashMap<String, Placement>,
    pub moves: HashMap<String, Move>,
}

impl Beliefs {
    /// Reads every node, and the pools that `is_ours` picks by name.
    pub async fn read(daemon: &Client, is_ours: impl Fn(&str) -> bool) -> anyhow::Result<Self> {
        let nodes = daemon.list(ListNodesRequest::default()).await?;
        let nodes = nodes.into_iter().filter_map(|node| Some((node.spec.as_ref()?.id.clone(), node))).collect();
        let specs = daemon.call(ListPoolsRequest {}).await?.pools.into_iter().filter_map(|pool| pool.spec);
        let mut pools = BTreeMap::new();
        for spec in specs.filter(|spec| is_ours(&spec.name)) {
            let listed = daemon.list(ListPlacementsRequest { pool: spec.name.clone(), ..Default::default() }).await?;
            // Any move in this listing is read again below, together with its destination.
            let mut placements: HashMap<_, _> =
                listed.into_iter().map(|placement| (placement.object.clone(), placement)).collect();
            let mut moves = HashMap::new();
            for planned in daemon.list(ListMovesRequest { pool: spec.name.clone(), ..Default::default() }).await? {
                let placement = planned.placement.clone().unwrap_or_default();
                moves.insert(placement.object.clone(), planned);
                placements.insert(placement.object.clone(), placement);
            }
            pools.insert(spec.name.clone(), BelievedPool { spec, placements, moves });
        }
        Ok(Self { nodes, pools })
    }

    /// Fails if the daemon has these servers or pools from another cluster.
    pub fn check_identity(&self, snapshot: &Snapshot) -> anyhow::Result<()> {
        let (kind, cluster) = &snapshot.identity;
        let known = snapshot.servers.iter().filter_map(|server| self.nodes.get(&server.spec.id)?.spec.as_ref());
        let mut labels = known.map(|spec| &spec.labels).chain(self.pools.values().map(|pool| &pool.spec.node_selector));
        match labels.find_map(|labels| labels.get(kind).filter(|other| *other != cluster)) {
            Some(other) => bail!(
                "the daemon mirrors the {kind} cluster {other:?}, and this is {cluster:?}: give each its own daemon"
            ),
            None => Ok(()),
        }
    }
}

/// What an administrator has declared of a node stays, unless the store knows better.
fn merged(server: &Server, known: Option<&NodeSpec>, identity: &(String, String)) -> NodeSpec {
    let mut spec = NodeSpec { id: server.spec.id.clone(), ..known.cloned().unwrap_or_default() };
    spec.labels.extend(server.spec.labels.clone().into_iter().chain([identity.clone()]));
    spec.labels.insert(TAKES_DATA.0.into(), if server.takes_data { TAKES_DATA.1 } else { "false" }.into());
    if !server.spec.address.is_empty() {
        spec.address.clone_from(&server.spec.address);
    }
    if server.spec.weight > 0.0 {
        spec.weight = server.spec.weight;
    }
    spec
}

/// Returns what the daemon has refused, since the rest of a pass can do without that.
pub async fn servers(daemon: &Client, snapshot: &Snapshot, beliefs: &Beliefs) -> anyhow::Result<Vec<String>> {
    let known = |id: &str| beliefs.nodes.get(id).and_then(|node| node.spec.as_ref());
    let specs = snapshot.servers.iter().map(|server| merged(server, known(&server.spec.id), &snapshot.identity));
    let (changed, new): (Vec<_>, Vec<_>) =
        specs.filter(|spec| known(&spec.id) != Some(spec)).partition(|spec| known(&spec.id).is_some());
    let mut refusals = Vec::new();
    for nodes in new.chunks(BATCH) {
        daemon
            .call(AddNodesRequest { nodes: nodes.to_vec(), ..Default::default() })
            .await
            .context("cannot add the servers")?;
        info!(servers = nodes.len(), "added servers");
    }

    let health = |server: &Server| beliefs.nodes.get(&server.spec.id).map_or(NodeHealth::Unmonitored, Node::health);
    let down = || snapshot.servers.iter().filter(|server| !server.is_up);
    // The daemon trusts a node to be up until it has had one heartbeat. And after a pause of the driver it has every
    // server down, which the rest of this pass must not build on.
    let is_misjudged =
        |server: &&Server| health(server) == if server.is_up { NodeHealth::Down } else { NodeHealth::Unmonitored };
    heartbeats::send(daemon, snapshot.servers.iter().filter(is_misjudged).map(heartbeats::of).collect()).await;
    let given_up =
        down().filter(|server| !server.takes_data && health(server) == NodeHealth::Down).map(|server| &server.spec.id);
    let node_ids = given_up.filter(|&id| beliefs.nodes[id].state() != NodeState::Out).cloned().collect_vec();
    if !node_ids.is_empty() {
        info!(servers = ?node_ids, "the store has marked servers out");
        refusals.extend(daemon.call(MarkOutRequest { node_ids, options: None }).await.err());
    }
    for nodes in changed.chunks(BATCH) {
        refusals.extend(daemon.call(AddNodesRequest { nodes: nodes.to_vec(), ..Default::default() }).await.err());
    }

    let (kind, cluster) = &snapshot.identity;
    let listed: std::collections::HashSet<_> = snapshot.servers.iter().map(|server| &server.spec.id).collect();
    let is_gone =
        |id: &&String| !listed.contains(id) && known(id).is_some_and(|spec| spec.labels.get(kind) == Some(cluster));
    let gone = beliefs.nodes.keys().filter(is_gone).filter(|&id| beliefs.nodes[id].replicas == 0);
    let node_ids = gone.filter(|_| snapshot.lists_every_server).cloned().collect_vec();
    if !node_ids.is_empty() {
        info!(servers = ?node_ids, "the store has removed servers");
        refusals.extend(daemon.call(RemoveNodesRequest { node_ids, ..Default::default() }).await.err());
    }
    Ok(refusals
        .into_iter()
        .map(|error| format!("the daemon refuses a change of the store's servers: {error}"))
        .collect())
}

/// Creates a missing pool, and follows a change of the store's replica count.
///
/// `mirror_only` says that this driver will carry out no move. The daemon then starts none in the pool, since a move that
/// nobody makes would keep its nodes' places from other pools for good.
pub async fn pool(
    daemon: &Client,
    own: &PoolSpec,
    known: Option<&PoolSpec>,
    identity: &(String, String),
    mirror_only: bool,
    policy: impl FnOnce(PoolSpec) -> anyhow::Result<PoolSpec>,
) -> anyhow::Result<()> {
    let name = &own.name;
    match known {
        None => {
            let mut spec = policy(own.clone())?;
            if (spec.replicas, spec.erasure) != (own.replicas, own.erasure) {
                bail!("the store decides on replicas and erasure codes: leave out --replicas and --erasure");
            }
            spec.mirror_only = mirror_only;
            spec.node_selector.extend(own.node_selector.clone());
            spec.node_selector.extend([identity.clone(), (TAKES_DATA.0.into(), TAKES_DATA.1.into())]);
            daemon
                .call(CreatePoolRequest { pool: Some(spec), options: None })
                .await
                .with_context(|| format!("cannot create pool {name:?}"))?;
            info!(pool = name, "created the pool");
        }
        Some(known) if known.erasure != own.erasure || !known.node_selector.contains_key(&identity.0) => {
            bail!("the daemon has a pool {name:?} that does not mirror this one: name another with --mirror-as")
        }
        Some(known) if known.replicas != own.replicas => {
            let spec = PoolSpec { replicas: own.replicas, quorum: own.quorum, mirror_only, ..known.clone() };
            // The store has already made this change, and its mirror only follows.
            daemon
                .call(UpdatePoolRequest { pool: Some(spec), options: None, accept_data_loss: true })
                .await
                .with_context(|| format!("cannot resize pool {name:?}"))?;
            info!(pool = name, replicas = own.replicas, "the store has changed its replica count");
        }
        Some(known) if known.mirror_only != mirror_only => {
            let spec = PoolSpec { mirror_only, ..known.clone() };
            daemon
                .call(UpdatePoolRequest { pool: Some(spec), ..Default::default() })
                .await
                .with_context(|| format!("cannot update pool {name:?}"))?;
            if mirror_only {
                info!(pool = name, "without --apply the pool is only mirrored, and the daemon starts no move in it");
            } else {
                info!(pool = name, "with --apply the daemon starts moves in the pool");
            }
        }
        Some(_) => {}
    }
    Ok(())
}

pub async fn adopt(daemon: &Client, pool: &PoolSpec, units: Vec<(&Unit, Places)>) -> anyhow::Result<()> {
    let imported = |(unit, places): (&Unit, Places)| {
        let mut object = ImportedObject { object: unit.name.clone(), size_bytes: unit.size, ..Default::default() };
        for (position, node) in (0..).zip(places).filter_map(|(position, node)| Some((position, node?))) {
            match pool.erasure {
                Some(_) => object.shards.push(Shard { position, node, ..Default::default() }),
                None => object.nodes.push(node),
            }
        }
        object
    };
    for batch in units.into_iter().map(imported).collect_vec().chunks(BATCH) {
        let request = ImportPlacementsRequest {
            pool: pool.name.clone(),
            objects: batch.to_vec(),
            options: None,
            overwrite: true,
        };
        daemon.call(request).await.with_context(|| format!("cannot import into pool {:?}", pool.name))?;
        info!(pool = pool.name, objects = batch.len(), first = batch[0].object, "adopted what the store holds");
    }
    Ok(())
}

pub async fn sizes(daemon: &Client, pool: &MirroredPool, believed: &BelievedPool) -> anyhow::Result<()> {
    let has_changed = |unit: &&Unit| {
        let known = believed.placements.get(&unit.name).map_or(unit.size, |placement| placement.size_bytes);
        unit.size > 0 && unit.size.abs_diff(known) as f64 > known as f64 * SIZE_CHANGE
    };
    let sizes = pool
        .units
        .iter()
        .filter(has_changed)
        .map(|unit| ObjectSize { object: unit.name.clone(), size_bytes: unit.size });
    for batch in sizes.collect_vec().chunks(BATCH) {
        daemon
            .call(UpdateSizesRequest { pool: pool.spec.name.clone(), objects: batch.to_vec(), per_node: false })
            .await?;
    }
    Ok(())
}

/// Has the daemon forget objects. That deletes nothing in the store.
pub async fn forget(daemon: &Client, pool: &str, objects: &[String]) -> anyhow::Result<()> {
    for batch in objects.chunks(BATCH) {
        daemon
            .call(ReleaseObjectsRequest {
                pool: pool.into(),
                objects: batch.to_vec(),
                dry_run: false,
                ..Default::default()
            })
            .await?;
        info!(pool, objects = batch.len(), first = batch[0], "forgot what the store no longer has");
    }
    Ok(())
}
