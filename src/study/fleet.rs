//! The daemon's own cluster, with storage nodes that are played in rounds.
//!
//! In one round each node sends at most one replica or shard and receives at most one. A target takes its oldest copy
//! for which a source is free, and tries the sources in the order that the move gives. To rebuild a shard it has to
//! receive as many others as the object needs.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use crate::{
    cluster::{self, Cluster, Context, Forecast, Millis, Order, Settings},
    proto::*,
};

const ROUND_MS: Millis = 1_000;
/// The time that passes when nothing is copied, which is as long as the balancer ever pauses.
const IDLE_MS: Millis = 60_000;
/// A cluster that has not settled after this many such pauses in a row, or rounds in all, never will.
const MOST_PAUSES: u32 = 200;
const MOST_ROUNDS: u32 = 1_000_000;
const PAGE: u32 = 10_000;
const FORECAST: ChangeOptions = ChangeOptions { dry_run: false, if_layout_version: 0, forecast: true };

pub type Outcome<T> = Result<T, cluster::Error>;

/// What it took for a cluster to settle.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub copied: u64,
    /// The copies that were made for the sake of balance alone.
    pub rebalanced: u64,
    /// The rounds until every object had all of its replicas.
    pub rounds_degraded: u32,
    /// The highest load of any node on the way, as a fraction of its share.
    pub peak_load: f64,
}

pub struct Fleet {
    pub cluster: Cluster,
    now: Millis,
    dead: BTreeSet<String>,
    /// By move id and target, the positions that a rebuild has read so far.
    rebuilds: BTreeMap<(u64, String), Vec<Option<u32>>>,
}

pub fn node_id(node: u32) -> String {
    format!("n{node}")
}

impl Fleet {
    /// Nodes, and the default pool under a policy.
    pub fn new(nodes: Vec<NodeSpec>, pool: &PoolSpec, seed: u64) -> Outcome<Self> {
        let cluster = Cluster::found(Settings::default(), "study", seed, 0);
        let mut fleet = Self { cluster, now: 0, dead: BTreeSet::new(), rebuilds: BTreeMap::new() };
        fleet.order(Order::UpdatePool(UpdatePoolRequest { pool: Some(pool.clone()), ..Default::default() }))?;
        fleet.add(nodes)?;
        Ok(fleet)
    }

    pub fn duplicate(&self, seed: u64) -> Self {
        let (dead, rebuilds) = (self.dead.clone(), self.rebuilds.clone());
        Self { cluster: self.cluster.duplicate(seed, self.now), now: self.now, dead, rebuilds }
    }

    fn order(&mut self, order: Order) -> Outcome<Forecast> {
        Ok(self.cluster.carry_out(&order, Context::daemon(self.now))?.1)
    }

    pub fn fill(&mut self, objects: u64) -> Outcome<()> {
        for number in 0..objects {
            self.cluster.assign(&AssignCopysetRequest { object: format!("o{number}"), ..Default::default() })?;
            self.cluster.take_commit();
        }
        Ok(())
    }

    pub fn add(&mut self, nodes: Vec<NodeSpec>) -> Outcome<Forecast> {
        self.order(Order::Add(AddNodesRequest { nodes, options: Some(FORECAST), ..Default::default() }))
    }

    pub fn drain(&mut self, ids: &[String]) -> Outcome<Forecast> {
        self.order(Order::Drain(DrainNodesRequest { node_ids: ids.to_vec(), options: Some(FORECAST) }))
    }

    /// The node sends one heartbeat and no more, and is marked out once it is down.
    pub fn kill(&mut self, id: &str) -> Outcome<Forecast> {
        self.cluster.heartbeat(&HeartbeatRequest { node_id: id.into(), ..Default::default() }, self.now)?;
        (0..=Settings::default().down_after.as_secs() + 1).for_each(|_| self.pass(1_000));
        self.dead.insert(id.into());
        self.order(Order::MarkOut(MarkOutRequest { node_ids: vec![id.into()], options: Some(FORECAST) }))
    }

    fn pass(&mut self, time: Millis) {
        self.now += time;
        self.cluster.catch_up(self.now);
        self.cluster.take_commit();
    }

    /// `None` if the cluster does not come to rest.
    pub fn settle(&mut self) -> Outcome<Option<Tally>> {
        let (mut tally, mut pauses) = (Tally::default(), 0);
        for _ in 0..MOST_ROUNDS {
            self.pass(if pauses > 1 { IDLE_MS } else { ROUND_MS });
            let is_degraded = self.cluster.list_pools().iter().any(|pool| pool.degraded_objects > 0);
            tally.peak_load = tally.peak_load.max(self.load_range()?.1);
            pauses = if self.play_round(&mut tally)? { 0 } else { pauses + 1 };
            tally.rounds_degraded += u32::from(is_degraded);
            if pauses > 0 && self.cluster.is_settled() {
                return Ok(Some(tally));
            }
            if pauses > MOST_PAUSES {
                break;
            }
        }
        Ok(None)
    }

    /// Lets the scheduler run for the time of a round, and then plays the round.
    pub fn next_round(&mut self) -> Outcome<()> {
        self.pass(ROUND_MS);
        self.play_round(&mut Tally::default()).map(drop)
    }

    /// False if nothing is sent.
    fn play_round(&mut self, tally: &mut Tally) -> Outcome<bool> {
        let mut moves = pages(|page_token| {
            let page =
                self.cluster.list_moves(&ListMovesRequest { page_size: PAGE, page_token, ..Default::default() })?;
            Ok((page.moves, page.next_page_token))
        })?;
        moves.sort_by_key(|entry| entry.placement.as_ref().map(|placement| placement.move_id));
        let (mut sending, mut receiving) = (BTreeSet::new(), BTreeSet::new());
        for (reason, placement) in moves.iter().filter_map(|entry| Some((entry.reason(), entry.placement.as_ref()?))) {
            for target in &placement.incoming {
                if receiving.contains(target) || self.dead.contains(target) {
                    continue;
                }
                let Some(is_complete) = self.receive(placement, target, &mut sending) else { continue };
                receiving.insert(target);
                if is_complete {
                    let (pool, object, move_id) = (placement.pool.clone(), placement.object.clone(), placement.move_id);
                    let position = incoming_position(placement, target);
                    let reports = vec![MoveReport {
                        pool,
                        object,
                        move_id,
                        position,
                        error: String::new(),
                        ..Default::default()
                    }];
                    self.cluster.report_moves(&ReportMovesRequest { node_id: target.clone(), reports }, self.now)?;
                    tally.copied += 1;
                    tally.rebalanced += u64::from(reason == MoveReason::Rebalance);
                }
            }
        }
        Ok(!receiving.is_empty())
    }

    /// Has a target read from one source that is not yet sending, and says whether that completes its copy.
    fn receive<'a>(
        &mut self,
        placement: &'a Placement,
        target: &str,
        sending: &mut BTreeSet<&'a String>,
    ) -> Option<bool> {
        let mut sources = placement.sources.iter().filter(|&source| !self.dead.contains(source));
        let is_same = |source: &&String| held_position(placement, source) == incoming_position(placement, target);
        if sources.clone().any(|source| is_same(&source)) {
            return sources.filter(is_same).any(|source| sending.insert(source)).then_some(true);
        }
        let key = (placement.move_id, target.to_owned());
        let read = self.rebuilds.entry(key.clone()).or_default();
        let source =
            sources.find(|&source| !read.contains(&held_position(placement, source)) && sending.insert(source))?;
        read.push(held_position(placement, source));
        let is_complete = read.len() >= placement.data_shards as usize;
        if is_complete {
            self.rebuilds.remove(&key);
        }
        Some(is_complete)
    }

    /// The replicas, or the different shards, that an object has on nodes that have not been killed.
    pub fn surviving(&self, object: &str) -> Outcome<usize> {
        let found = self.cluster.get_placement(&GetPlacementRequest {
            pool: String::new(),
            object: object.into(),
            ..Default::default()
        })?;
        let placement = found.placements([String::new()]).next().unwrap_or_default();
        let alive = placement.nodes.iter().filter(|&id| !self.dead.contains(id) && !placement.unconfirmed.contains(id));
        Ok(alive.map(|id| held_position(&placement, id).ok_or(id)).unique().count())
    }

    pub fn is_dead(&self, id: &str) -> bool {
        self.dead.contains(id)
    }

    pub fn node(&self, id: &str) -> Outcome<Node> {
        self.cluster.get_node(id, self.now)
    }

    /// The emptiest and the fullest of the nodes that have a share, as fractions of it.
    pub fn load_range(&self) -> Outcome<(f64, f64)> {
        let nodes = pages(|page_token| {
            let request = ListNodesRequest { page_size: PAGE, page_token };
            self.cluster.list_nodes(&request, self.now).map(|page| (page.nodes, page.next_page_token))
        })?;
        let members = nodes.iter().filter(|node| node.state() == NodeState::Active);
        Ok(members.fold((f64::MAX, 0.0), |(least, most), node| {
            (least.min(node.load_over_share), most.max(node.load_over_share))
        }))
    }

    /// The members of each copyset of the layout.
    pub fn copysets(&self) -> Outcome<Vec<Vec<String>>> {
        pages(|page_token| {
            let page = self.cluster.list_copysets(&ListCopysetsRequest {
                pool: String::new(),
                page_size: PAGE,
                page_token,
            })?;
            Ok((page.copysets.into_iter().map(|copyset| copyset.nodes).collect(), page.next_page_token))
        })
    }

    pub fn objects_on(&self, id: &str) -> Outcome<Vec<String>> {
        Ok(self.placements(id)?.into_iter().map(|placement| placement.object).collect())
    }

    /// Those of one node, or with an empty id all.
    pub fn placements(&self, id: &str) -> Outcome<Vec<Placement>> {
        pages(|page_token| {
            let request =
                ListPlacementsRequest { pool: String::new(), node_id: id.into(), page_size: PAGE, page_token };
            self.cluster.list_placements(&request).map(|page| (page.placements, page.next_page_token))
        })
    }
}

/// All items of a listing, of which `read` gives one page and the token of the next.
fn pages<T>(mut read: impl FnMut(String) -> Outcome<(Vec<T>, String)>) -> Outcome<Vec<T>> {
    let (mut items, mut token) = read(String::new())?;
    while !token.is_empty() {
        let (more, next) = read(token)?;
        items.extend(more);
        token = next;
    }
    Ok(items)
}

/// `None` for a replica.
fn held_position(placement: &Placement, node: &String) -> Option<u32> {
    let shard = placement.shards.iter().find(|shard| shard.node == *node || shard.other_nodes.contains(node));
    shard.map(|shard| shard.position)
}

fn incoming_position(placement: &Placement, node: &str) -> Option<u32> {
    placement.shards.iter().find(|shard| shard.incoming == node).map(|shard| shard.position)
}
