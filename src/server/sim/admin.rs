//! What an administrator might do next. Refusals are fine: they are outcomes too.

use std::collections::BTreeMap;

use rand::seq::IteratorRandom;
use tonic::Status;

use super::{
    context::Step,
    daemon::Daemon,
    fleet::Fleet,
    machines::{ObjectId, POOLS, Position, Replica},
    world::World,
    writer::MEAN_SIZE,
};
use crate::{
    cluster::{Cluster, Context, Order},
    proto::{admin_service_server::AdminService, pool_spec::Strategy, *},
    server::Front,
};

const MAX_REPLICAS: u32 = 4;

pub struct Admin<'a> {
    pub world: &'a World,
    pub daemon: &'a Daemon,
    pub fleet: &'a Fleet,
}

impl Admin<'_> {
    pub async fn act(&self) {
        let context = &self.world.context;
        context.step(Step::AdminAct);
        self.adopt_if_asked().await;
        let node_ids = self.some_nodes();
        let crowded = self.world.auditor.lock().nodes.len() >= self.world.profile.most_nodes;
        match context.range(0..28) {
            0..=3 if !crowded => self.add_nodes(node_ids.iter().map(|_| self.new_node(None)).collect(), None).await,
            4 if !crowded => self.add_nodes(vec![self.new_node(None)], node_ids.into_iter().next()).await,
            5 if !crowded => {
                let returning = self.fleet.removed().into_iter().map(|id| self.node_spec(id, None));
                self.add_nodes(returning.collect(), None).await;
            }
            6..=8 => self.add_nodes(node_ids.into_iter().map(|id| self.node_spec(id, None)).collect(), None).await,
            choice @ 9..=14 => self.set_draining(node_ids, choice < 12).await,
            choice @ (0..=5 | 15..=18) => self.remove_nodes(node_ids, choice == 18).await,
            19..=22 => self.change_a_pool().await,
            23 => self.mark_out().await,
            24 => {
                let (duration_seconds, until_back) = (20, context.chance(0.5));
                let request = StartMaintenanceRequest { node_ids, options: None, duration_seconds, until_back };
                self.daemon.call(Front::start_maintenance, request).await.ok();
            }
            25 => self.import_existing(node_ids).await,
            _ => self.configure_moves(context.chance(0.15)).await,
        }
    }

    /// Has the daemon take over an object that another system has put on some nodes.
    async fn import_existing(&self, node_ids: Vec<String>) {
        let object = ObjectId::new(self.world.serial(), self.world.context.range(0..POOLS.len()));
        let holders: Vec<_> = node_ids.into_iter().zip(0..).collect();
        let is_coded = self.world.profile.erasure(object.pool()).is_some();
        for (id, position) in &holders {
            let position = if is_coded { *position } else { 0 };
            self.fleet.write(id, object, Replica { generation: 0, position }).await;
        }
        let is_refused = self.import(object.pool(), vec![(object, holders)], false).await.is_err()
            && !self.world.auditor.lock().beliefs.objects.contains_key(&object);
        // A node that sends no inventories would find the leftovers only at a snapshot, which it may never need.
        if is_refused && !self.world.profile.has_inventories() {
            for disk in self.world.machines.lock().values_mut().flat_map(|machine| machine.disks.values_mut()) {
                disk.replicas.remove(&object);
            }
        }
    }

    /// Does what `status` says after a restore or a rollback.
    pub async fn adopt_if_asked(&self) {
        if !self.world.auditor.lock().cluster().awaits_adoption() {
            return;
        }
        self.world.auditor.lock().beliefs.is_adopting = true;
        self.daemon.call(Front::adopt_nodes, AdoptNodesRequest::default()).await.unwrap();
        self.world.auditor.lock().beliefs.is_adopting = false;
        self.world.context.trace(format_args!("the nodes are adopted"));
    }

    fn some_nodes(&self) -> Vec<String> {
        let count = if self.world.context.chance(0.85) { 1 } else { 3 };
        self.world.auditor.lock().nodes.keys().cloned().sample(&mut *self.world.context.rng(), count)
    }

    /// With a zone, a node that every pool can use. Otherwise its labels are random, and may be missing.
    fn node_spec(&self, id: String, zone: Option<usize>) -> NodeSpec {
        let (context, profile) = (&self.world.context, &self.world.profile);
        let mut labels = BTreeMap::new();
        if zone.is_some() || context.chance(0.95) {
            let zone = zone.unwrap_or_else(|| context.range(0..profile.zones));
            labels.insert("zone".to_owned(), zone.to_string());
            labels.insert("host".to_owned(), format!("{zone}-{}", context.range(0..3)));
        }
        if zone.is_some() || context.chance(0.7) {
            labels.insert("disk".to_owned(), "ssd".to_owned());
        }
        let weight = if profile.weighted { [0.5, 1.0, 1.0, 3.0][context.range(0..4)] } else { 1.0 };
        NodeSpec { address: id.clone(), id, labels, weight, availability_nines: context.range(0..4).into() }
    }

    fn new_node(&self, zone: Option<usize>) -> NodeSpec {
        self.node_spec(format!("n{}", self.world.serial()), zone)
    }

    /// Adds nodes that every pool can use, to each of `zones` in turn.
    pub async fn add_to_zones(&self, count: usize, zones: usize) {
        let nodes = (0..count).map(|number| self.new_node(Some(number % zones))).collect();
        self.daemon.call(Front::add_nodes, AddNodesRequest { nodes, ..Default::default() }).await.unwrap();
        self.fleet.follow_membership();
    }

    /// Adds enough nodes for any pool to place an object on them alone.
    pub async fn add_spares(&self) {
        self.add_to_zones(MAX_REPLICAS as usize, MAX_REPLICAS as usize).await;
    }

    async fn add_nodes(&self, nodes: Vec<NodeSpec>, replaced: Option<String>) {
        let request = AddNodesRequest { nodes, options: None, replace_node_id: replaced.unwrap_or_default() };
        self.world.context.trace(format_args!("{request:?}"));
        self.change_nodes(|options| Order::Add(AddNodesRequest { options, ..request.clone() })).await;
    }

    async fn set_draining(&self, node_ids: Vec<String>, draining: bool) {
        self.world.context.trace(format_args!("draining {node_ids:?}: {draining}"));
        self.change_nodes(|options| match draining {
            true => Order::Drain(DrainNodesRequest { node_ids: node_ids.clone(), options }),
            false => Order::CancelDrain(CancelDrainRequest { node_ids: node_ids.clone(), options }),
        })
        .await;
    }

    async fn remove_nodes(&self, node_ids: Vec<String>, force: bool) {
        let accept_data_loss = self.world.context.chance(0.3);
        let request = RemoveNodesRequest { node_ids, options: None, force, accept_data_loss };
        self.world.context.trace(format_args!("{request:?}"));
        self.change_nodes(|options| Order::Remove(RemoveNodesRequest { options, ..request.clone() })).await;
    }

    /// Overrides the mass-failure guard, if it holds.
    pub async fn mark_out(&self) {
        self.change_nodes(|options| Order::MarkOut(MarkOutRequest { node_ids: Vec::new(), options })).await;
    }

    /// Makes a change, at times after a preview.
    async fn change_nodes(&self, order: impl Fn(Option<ChangeOptions>) -> Order) {
        let Ok(leader) = self.daemon.front.leader() else { return };
        if self.world.context.chance(0.15) && !self.world.profile.is_large() {
            let mut mistake = None;
            let change = leader.change(|cluster| {
                mistake = preview_and_change(cluster, &order, Context::daemon(leader.now())).err();
                Ok(())
            });
            self.daemon.serve(change).await.ok();
            assert_eq!(mistake, None);
        } else {
            self.daemon.serve(leader.carry_out(order(None), "copyset")).await.ok();
        }
        self.fleet.follow_membership();
    }

    pub async fn configure_moves(&self, paused: bool) {
        let (context, profile) = (&self.world.context, &self.world.profile);
        let request = ConfigureMovesRequest {
            paused: Some(paused),
            per_node: Some(context.range(1..6)),
            per_second: Some(profile.moves_per_second),
            bytes_per_second: Some(u64::from(profile.moves_per_second) * 4 * MEAN_SIZE),
            per_source: Some(context.range(0..4)),
            cancel: paused && context.chance(0.5),
            ..Default::default()
        };
        self.world.context.trace(format_args!("{request:?}"));
        self.daemon.call(Front::configure_moves, request).await.unwrap();
    }

    pub async fn import(
        &self,
        pool: &str,
        holders: Vec<(ObjectId, Vec<(String, Position)>)>,
        overwrite: bool,
    ) -> Result<(), Status> {
        let objects = holders.into_iter().map(|(object, held)| {
            let mut imported = ImportedObject { object: object.name().object, ..Default::default() };
            for (node, position) in held {
                match self.world.profile.erasure(pool) {
                    Some(_) => imported.shards.push(Shard { position, node, ..Default::default() }),
                    None => imported.nodes.push(node),
                }
            }
            imported
        });
        let request =
            ImportPlacementsRequest { pool: pool.to_owned(), objects: objects.collect(), options: None, overwrite };
        self.daemon.call(Front::import_placements, request).await.map(drop)
    }

    pub fn pool_spec(&self, name: &str) -> PoolSpec {
        let context = &self.world.context;
        let erasure = self.world.profile.erasure(name);
        let replicas = [1, 2, 3, 3, 3, MAX_REPLICAS][context.range(0..6)];
        let (needed, replicas) =
            erasure.map_or((1, replicas), |code| (code.data_shards, code.data_shards + code.parity_shards));
        let strategy = match context.range(0..6) {
            0 => Strategy::Partition(PartitionStrategy {}),
            1 => Strategy::Random(RandomStrategy {}),
            2 => Strategy::Combo(ComboStrategy {
                fatal_replicas: context.range(1..=replicas + 1 - needed),
                projected_objects: context.range(5..self.world.profile.objects as u64),
                projected_failures: replicas + context.range(0..2),
            }),
            _ => Strategy::Elastic(ElasticStrategy { scatter_width: context.range(1..7) }),
        };
        let tuning = || Tuning { algorithm: context.range(1..4), moves_per_hour: 600, min_gain_nines: 0.5 };
        let nested = context.chance(0.25);
        PoolSpec {
            name: name.to_owned(),
            replicas,
            erasure,
            failure_domain: if !nested && context.chance(0.7) { "zone" } else { "" }.to_owned(),
            at_most: [("zone".to_owned(), 2), ("host".to_owned(), 1)].into_iter().filter(|_| nested).collect(),
            min_replicas: if context.chance(0.25) { context.range(needed..=replicas) } else { 0 },
            slack: context.chance(0.3).then(|| context.range(0..4)),
            tolerance: if context.chance(0.2) { 0.01 } else { 0.0 },
            node_selector: context.chance(0.15).then(|| ("disk".to_owned(), "ssd".to_owned())).into_iter().collect(),
            affinity: context.range(0..3),
            tuning: context.chance(0.2).then(tuning),
            strategy: Some(strategy),
            ..PoolSpec::default()
        }
    }

    /// Creates a pool, or gives the one of that name this policy.
    pub async fn set_pool(&self, spec: PoolSpec) -> Result<(), Status> {
        self.world.context.trace(format_args!("{spec:?}"));
        let (pool, options) = (Some(spec), None);
        if self.daemon.call(Front::create_pool, CreatePoolRequest { pool: pool.clone(), options }).await.is_err() {
            self.daemon.call(Front::update_pool, UpdatePoolRequest { pool, options, accept_data_loss: true }).await?;
        }
        Ok(())
    }

    async fn change_a_pool(&self) {
        let (name, options) = (POOLS[self.world.context.range(0..POOLS.len())].to_owned(), None);
        match self.world.context.range(0..6) {
            0 => drop(self.daemon.call(Front::replan_pool, ReplanPoolRequest { pool: name, options }).await),
            1 => drop(self.daemon.call(Front::delete_pool, DeletePoolRequest { name, options }).await),
            _ => drop(self.set_pool(self.pool_spec(&name)).await),
        }
    }
}

/// A preview must leave no trace and be right, so nothing comes between it and the change.
fn preview_and_change(
    cluster: &mut Cluster,
    order: impl Fn(Option<ChangeOptions>) -> Order,
    context: Context<'_>,
) -> Result<(), &'static str> {
    while cluster.is_finishing_change() {
        _ = cluster.tick(context.now);
    }
    let revision = cluster.revision();
    let mut impact_of = |options| {
        let outcome = cluster.carry_out(&order(Some(options)), context);
        (outcome.map(|(_, forecast)| Impact { layout_version: 0, ..forecast.complete() }), cluster.revision())
    };
    let (previewed, after_preview) = impact_of(ChangeOptions { dry_run: true, ..Default::default() });
    let (done, after_change) = impact_of(ChangeOptions { forecast: true, ..Default::default() });
    if after_preview != revision {
        Err("a dry run changed something")
    } else if done.is_err() && after_change != revision {
        Err("a refused change left something behind")
    } else if previewed != done {
        Err("a dry run was wrong")
    } else {
        Ok(())
    }
}
