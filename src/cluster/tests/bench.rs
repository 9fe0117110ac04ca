//! A cluster whose nodes are named by zone and number, and copy at once unless told otherwise.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;

use crate::{
    cluster::{Cluster, Context, Error, Forecast, Millis, Order, Settings},
    proto::*,
    stored::Events,
};

pub const FORECAST: Option<ChangeOptions> =
    Some(ChangeOptions { dry_run: false, if_layout_version: 0, forecast: true });

/// What a node does with its copies.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Copies {
    #[default]
    Work,
    Fail,
    Hang,
}

pub struct Bench {
    pub cluster: Cluster,
    pub now: Millis,
    pub ids: Vec<String>,
    pub copies: BTreeMap<String, Copies>,
    /// The same by move and target, for nodes that have no entry there.
    pub rule: fn(&Move, &str) -> Copies,
    /// Every copy that has been issued, by move id and target, as it was first seen.
    pub issued: BTreeMap<(u64, String), Move>,
    /// The storage id of each node that does not have its first.
    pub disks: BTreeMap<String, String>,
    /// The moves that have been seen, and those that a node has reported.
    pub move_ids: BTreeSet<u64>,
    pub reported: BTreeSet<u64>,
}

pub fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.to_owned()).collect()
}

pub fn placement(entry: &Move) -> &Placement {
    entry.placement.as_ref().unwrap()
}

/// The holder that a target is to try first.
pub fn first_source<'a>(entry: &'a Move, target: &str) -> &'a str {
    &placement(entry).target_sources.iter().find(|order| order.node == target).unwrap().sources[0]
}

impl Bench {
    pub fn new(zones: &[usize], objects: usize) -> Self {
        let mut bench = Self::unmonitored(zones, objects);
        bench.run(10, &[]);
        (bench.move_ids, bench.reported, bench.issued) = Default::default();
        bench
    }

    /// No node has sent a heartbeat.
    pub fn unmonitored(zones: &[usize], objects: usize) -> Self {
        let (mut cluster, now) = (Cluster::default(), 1_700_000_000_000);
        cluster.take_charge(Settings::default(), "test", 1, now).unwrap();
        let (ids, copies, issued, disks, move_ids, reported) = Default::default();
        let mut bench =
            Self { cluster, now, ids, copies, rule: |_, _| Copies::Work, issued, disks, move_ids, reported };
        let ids = ('a'..).zip(zones).flat_map(|(zone, &size)| (1..=size).map(move |n| format!("{zone}{n}")));
        bench.declare(&ids.collect::<Vec<_>>());
        bench.fill("", objects);
        bench
    }

    pub fn context(&self) -> Context<'static> {
        Context::daemon(self.now)
    }

    pub fn order(&mut self, order: Order) -> Result<Forecast, Error> {
        Ok(self.cluster.carry_out(&order, self.context())?.1)
    }

    /// Adds nodes that have not started, each in the zone that its first letter names.
    pub fn declare(&mut self, ids: &[String]) {
        let spec = |id: &String| NodeSpec {
            id: id.clone(),
            labels: [("zone".into(), id[..1].into())].into(),
            ..Default::default()
        };
        self.order(Order::Add(AddNodesRequest { nodes: ids.iter().map(spec).collect(), ..Default::default() }))
            .unwrap();
        self.ids.extend_from_slice(ids);
    }

    /// Gives nodes further labels.
    pub fn label(&mut self, labels: impl Fn(&str) -> Vec<(&'static str, String)>) {
        let relabelled = |id: &String| {
            let mut spec = self.describe(id).spec.unwrap();
            spec.labels.extend(labels(id).into_iter().map(|(key, value)| (key.to_owned(), value)));
            spec
        };
        let nodes = self.ids.iter().map(relabelled).collect();
        self.order(Order::Add(AddNodesRequest { nodes, ..Default::default() })).unwrap();
    }

    /// The same as [`Self::declare`] for nodes that start at once.
    pub fn add(&mut self, ids: &[String]) {
        self.declare(ids);
        for id in ids {
            self.heartbeat(id, "");
        }
    }

    pub fn create_pool(&mut self, spec: PoolSpec) {
        self.order(Order::CreatePool(CreatePoolRequest { pool: Some(spec), options: None })).unwrap();
    }

    pub fn update_pool(&mut self, spec: PoolSpec) {
        self.order(Order::UpdatePool(UpdatePoolRequest { pool: Some(spec), options: None, accept_data_loss: true }))
            .unwrap();
    }

    pub fn configure(&mut self, request: ConfigureMovesRequest) -> ConfigureMovesResponse {
        self.cluster.configure_moves(&request, self.context()).unwrap()
    }

    /// Assigns the objects "0", "1" and so on.
    pub fn fill(&mut self, pool: &str, objects: usize) {
        for number in 0..objects {
            let request = AssignCopysetRequest { pool: pool.into(), object: number.to_string(), ..Default::default() };
            self.cluster.assign(&request).unwrap();
        }
    }

    pub fn heartbeat(&mut self, id: &str, cluster_id: &str) {
        let storage_id = self.disks.get(id).cloned().unwrap_or("first".into());
        let request =
            HeartbeatRequest { node_id: id.into(), storage_id, cluster_id: cluster_id.into(), ..Default::default() };
        self.cluster.heartbeat(&request, self.now).unwrap();
    }

    /// Boots a node with a disk.
    pub fn mount(&mut self, id: &str, disk: &str) {
        self.disks.insert(id.into(), disk.into());
        self.heartbeat(id, "");
    }

    /// False if the copy is no longer wanted.
    pub fn report(&mut self, id: &str, placement: &Placement, error: &str) -> bool {
        let Placement { pool, object, move_id, .. } = placement.clone();
        let position = placement.shards.iter().find(|shard| shard.incoming == id).map(|shard| shard.position);
        let reports = vec![MoveReport { pool, object, move_id, position, error: error.into(), ..Default::default() }];
        let answer = self.cluster.report_moves(&ReportMovesRequest { node_id: id.into(), reports }, self.now);
        answer.unwrap().superseded_move_ids.is_empty()
    }

    /// Each second, every node that is not silent sends a heartbeat and deals with its copies.
    pub fn run(&mut self, seconds: u64, silent: &[&str]) {
        for _ in 0..seconds {
            let moves = self.moves();
            self.move_ids.extend(moves.iter().map(|entry| placement(entry).move_id));
            for entry in &moves {
                for target in &placement(entry).incoming {
                    self.issued.entry((placement(entry).move_id, target.clone())).or_insert_with(|| entry.clone());
                }
            }
            for id in self.ids.clone().iter().filter(|id| !silent.contains(&id.as_str())) {
                self.heartbeat(id, "");
                for own in moves.iter().filter(|entry| placement(entry).incoming.contains(id)) {
                    let copies = self.copies.get(id).copied().unwrap_or_else(|| (self.rule)(own, id));
                    if copies != Copies::Hang {
                        self.reported.insert(placement(own).move_id);
                        self.report(id, placement(own), if copies == Copies::Fail { "bad cable" } else { "" });
                    }
                }
            }
            self.pass(1_000);
        }
        assert_eq!(self.cluster.check(), []);
    }

    pub fn pass(&mut self, time: Millis) {
        self.now += time;
        self.cluster.catch_up(self.now);
    }

    /// A cluster read from a snapshot of this one.
    pub fn reloaded(&self) -> Cluster {
        let mut cluster = Cluster::default();
        for part in self.cluster.freeze().parts() {
            cluster.replay_snapshot(&Events::decode(&part[..]).unwrap()).unwrap();
        }
        cluster
    }

    pub fn take_over(&mut self, mut cluster: Cluster) {
        cluster.take_charge(Settings::default(), "", 2, self.now).unwrap();
        self.cluster = cluster;
    }

    pub fn drain(&mut self, id: &str) {
        self.order(Order::Drain(DrainNodesRequest { node_ids: strings(&[id]), options: None })).unwrap();
    }

    /// Lets nodes fall silent, and takes them out as soon as they are down.
    pub fn kill(&mut self, ids: &[&str]) {
        self.run(21, ids);
        self.order(Order::MarkOut(MarkOutRequest { node_ids: strings(ids), options: None })).unwrap();
    }

    pub fn grant(&mut self, id: &str, duration_seconds: u32, until_back: bool) {
        let request = StartMaintenanceRequest { node_ids: strings(&[id]), options: None, duration_seconds, until_back };
        self.cluster.start_maintenance(&request, self.context()).unwrap();
    }

    pub fn moves(&self) -> Vec<Move> {
        self.cluster.list_moves(&ListMovesRequest { page_size: 10_000, ..Default::default() }).unwrap().moves
    }

    pub fn placements(&self, pool: &str) -> Vec<Placement> {
        let request = ListPlacementsRequest { pool: pool.into(), page_size: 10_000, ..Default::default() };
        self.cluster.list_placements(&request).unwrap().placements
    }

    pub fn pool(&self, name: &str) -> Pool {
        self.cluster.list_pools().into_iter().find(|pool| pool.spec.as_ref().unwrap().name == name).unwrap()
    }

    pub fn describe(&self, id: &str) -> Node {
        self.cluster.get_node(id, self.now).unwrap()
    }

    pub fn node(&self, id: &str) -> (NodeHealth, NodeState) {
        (self.describe(id).health(), self.describe(id).state())
    }

    pub fn problems(&self) -> Vec<String> {
        self.cluster.status().problems.into_iter().map(|problem| problem.code).collect()
    }

    /// The summaries of the problems with a code, one to a line.
    pub fn summaries(&self, code: &str) -> String {
        let problems = self.cluster.status().problems.into_iter().filter(|problem| problem.code == code);
        problems.map(|problem| problem.summary + "\n").collect()
    }

    /// The codes of what moves with a reason wait for.
    pub fn waits(&self, reason: MoveReason) -> Vec<String> {
        let waiting = self.cluster.status().waiting.into_iter().filter(|waiting| waiting.reason() == reason);
        waiting.map(|waiting| waiting.code).collect()
    }

    pub fn has_problem(&self, code: &str) -> bool {
        self.problems().iter().any(|problem| problem == code)
    }
}
