//! What an administrator might do next. Refusals are fine: they are outcomes too.

use rand::{RngExt, seq::IteratorRandom};

use super::world::World;
use crate::{
    cluster::{Cluster, Context, Error, PoolDraft},
    proto::{pool_spec::Strategy, *},
};

pub const POOLS: [&str; 3] = ["default", "second", "third"];
pub const MAX_REPLICAS: u32 = 4;

impl World {
    fn some_nodes(&mut self) -> Vec<String> {
        let count = if self.rng.random_bool(0.85) { 1 } else { 3 };
        self.nodes.keys().cloned().sample(&mut self.rng, count)
    }

    pub fn node_spec(&mut self, id: String, zone: Option<u32>) -> NodeSpec {
        let zone = zone.unwrap_or_else(|| self.rng.random_range(0..self.zones));
        let weight = if self.weighted { [0.5, 1.0, 1.0, 3.0][self.rng.random_range(0..4)] } else { 1.0 };
        let labels = [("zone".to_owned(), zone.to_string())].into();
        NodeSpec { address: id.clone(), id, labels, weight, availability_nines: self.rng.random_range(0..4).into() }
    }

    pub fn new_node(&mut self, zone: Option<u32>) -> NodeSpec {
        let id = format!("n{}", self.serial());
        self.node_spec(id, zone)
    }

    fn pool_spec(&mut self) -> PoolSpec {
        let rng = &mut self.rng;
        let replicas = [1, 2, 3, 3, 3, MAX_REPLICAS][rng.random_range(0..6)];
        let strategy = match rng.random_range(0..6) {
            0 => Strategy::Partition(PartitionStrategy {}),
            1 => Strategy::Random(RandomStrategy {}),
            2 => Strategy::Combo(ComboStrategy {
                fatal_replicas: rng.random_range(1..=replicas),
                projected_objects: rng.random_range(5..40),
                projected_failures: replicas + rng.random_range(0..2),
            }),
            _ => Strategy::Elastic(ElasticStrategy { scatter_width: rng.random_range(1..7) }),
        };
        PoolSpec {
            name: POOLS[rng.random_range(0..POOLS.len())].to_owned(),
            replicas,
            failure_domain: if rng.random_bool(0.7) { "zone" } else { "" }.to_owned(),
            affinity: rng.random_range(0..3),
            tuning: rng.random_bool(0.2).then(|| Tuning {
                algorithm: rng.random_range(1..4),
                moves_per_hour: 60,
                min_gain_nines: 0.5,
            }),
            strategy: Some(strategy),
            ..PoolSpec::default()
        }
    }

    /// Previews a change to the nodes, then makes it. The preview must leave no trace, and be right.
    fn change(&mut self, command: impl Fn(&mut Cluster, Option<ChangeOptions>, Context<'_>) -> Result<Impact, Error>) {
        let preview = self.rng.random_bool(0.3);
        self.daemon.call(|cluster, now| {
            let revision = cluster.revision();
            let previewed = preview.then(|| {
                command(cluster, Some(ChangeOptions { dry_run: true, if_layout_version: 0 }), Context::daemon(now))
            });
            assert_eq!(cluster.revision(), revision, "a dry run changed something");
            let done = command(cluster, None, Context::daemon(now));
            assert!(done.is_ok() || cluster.revision() == revision, "a refused change left something behind");
            let figures = |impact: Impact| Impact { layout_version: 0, ..impact };
            assert!(
                previewed.is_none_or(|previewed| previewed.map(figures) == done.map(figures)),
                "a dry run was wrong"
            );
        });
    }

    pub fn add_nodes(&mut self, nodes: Vec<NodeSpec>, replace_node_id: String) {
        let request = AddNodesRequest { nodes, options: None, replace_node_id };
        self.change(|cluster, options, context| {
            cluster.add_nodes(&AddNodesRequest { options, ..request.clone() }, context)
        });
    }

    /// Other steps come between a draft and its adoption, as they do while a real plan is made.
    pub fn plan(&mut self, draft: impl FnOnce(&Cluster) -> Result<PoolDraft, Error>, meanwhile: usize) {
        let (Ok(plan), _) = self.daemon.call(|cluster, _| draft(cluster).and_then(PoolDraft::plan)) else { return };
        (0..meanwhile).for_each(|_| self.write_or_release());
        let _ = self.daemon.call(|cluster, now| cluster.adopt_plan(plan, Context::daemon(now)));
    }

    pub fn administer(&mut self) {
        let (node_ids, crowded) = (self.some_nodes(), self.nodes.len() >= self.most_nodes);
        match self.rng.random_range(0..26) {
            0..=4 if !crowded => {
                let nodes = node_ids.iter().map(|_| self.new_node(None)).collect();
                self.add_nodes(nodes, String::new());
            }
            5 if !crowded => {
                let node = self.new_node(None);
                self.add_nodes(vec![node], node_ids.into_iter().next().unwrap_or_default());
            }
            6 => {
                // A removal that is not yet durable would make this another machine with the same id.
                let mut node_ids = node_ids;
                node_ids.retain(|id| self.daemon.call(|cluster, now| cluster.get_node(id, now)).0.is_ok());
                let nodes = node_ids.into_iter().map(|id| self.node_spec(id, None)).collect();
                self.add_nodes(nodes, String::new());
            }
            choice @ 7..=12 => self.change(|cluster, options, context| {
                cluster.set_draining(&node_ids, choice < 10, options.unwrap_or_default(), context)
            }),
            choice @ (0..=5 | 13..=16) => {
                let (force, accept_data_loss) = (choice == 16, self.rng.random_bool(0.3));
                self.change(|cluster, options, context| {
                    cluster.remove_nodes(
                        &RemoveNodesRequest { node_ids: node_ids.clone(), options, force, accept_data_loss },
                        context,
                    )
                });
            }
            17..=20 => self.administer_pool(),
            21 => self.change(|cluster, options, context| {
                Ok(cluster.mark_out(&MarkOutRequest { node_ids: Vec::new(), options }, context)?.impact.unwrap())
            }),
            22 => {
                let request = StartMaintenanceRequest {
                    node_ids,
                    options: None,
                    duration_seconds: 20,
                    until_back: self.rng.random(),
                };
                let _ = self.daemon.call(|cluster, now| cluster.start_maintenance(&request, Context::daemon(now)));
            }
            23 => self.import(node_ids),
            _ => {
                let (paused, per_node) = (Some(self.rng.random_bool(0.15)), Some(self.rng.random_range(1..6)));
                self.configure(ConfigureMovesRequest {
                    paused,
                    per_node,
                    per_second: Some(self.per_second),
                    options: None,
                });
            }
        }
    }

    pub fn configure(&mut self, request: ConfigureMovesRequest) {
        self.daemon.call(|cluster, now| cluster.configure_moves(&request, Context::daemon(now))).0.unwrap();
    }

    fn administer_pool(&mut self) {
        let (spec, options, meanwhile) = (self.pool_spec(), ChangeOptions::default(), self.rng.random_range(0..4));
        match self.rng.random_range(0..8) {
            0..=2 => self.plan(|cluster| cluster.draft_create(&spec, options), meanwhile),
            3..=5 => self.plan(|cluster| cluster.draft_update(&spec, options), meanwhile),
            6 => self.plan(|cluster| cluster.draft_replan(&spec.name, options), meanwhile),
            _ => drop(self.daemon.call(|cluster, now| cluster.delete_pool(&spec.name, options, Context::daemon(now)))),
        }
    }

    fn import(&mut self, nodes: Vec<String>) {
        let objects = vec![ImportedObject { object: format!("o{}", self.serial()), nodes }];
        let request = ImportPlacementsRequest { pool: self.some_pool(), objects, ..Default::default() };
        let _ = self.daemon.call(|cluster, now| cluster.import(&request, Context::daemon(now)));
    }

    pub fn some_pool(&mut self) -> String {
        POOLS[self.rng.random_range(0..POOLS.len())].to_owned()
    }
}
