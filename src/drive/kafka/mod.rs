//! The topics of a Kafka cluster, driven by reassigning partitions.

mod admin;
mod connection;
mod partitions;
mod throttle;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, ensure};
use itertools::Itertools;
use kafka_protocol::{messages::MetadataResponse, protocol::StrBytes};
use regex::Regex;

pub use self::connection::{Login, Security};
use self::{
    admin::{Admin, Config, Partition, numbers},
    partitions::{RACK, State},
};
use super::store::{Activity, MirroredPool, Order, Server, Snapshot, Store};
use crate::proto::NodeSpec;

pub struct Settings {
    pub bootstrap: Vec<String>,
    pub security: Security,
    /// Matches the whole name of each topic to drive.
    pub topics: Regex,
    /// The daemon gets a pool for each replication factor, named `MIRROR-r3` and so on.
    pub mirror: String,
    /// The bytes a second that each broker may send, and receive, for moves.
    pub throttle: u64,
}

pub struct Kafka {
    admin: Admin,
    settings: Settings,
    /// As the last snapshot had them.
    states: BTreeMap<Partition, State>,
    /// The throttles of our topics, and of any other that has a reassignment.
    throttles: BTreeMap<String, Config>,
    /// Whether a reassignment that some driver has begun is still running.
    is_throttling: bool,
    /// Whether anybody else's is. A broker has one rate for all, so theirs must not be raised.
    has_other_moves: bool,
}

fn unit_name((topic, index): &Partition) -> String {
    format!("{topic}-{index}")
}

fn partition_of(unit: &str) -> Option<Partition> {
    let (topic, index) = unit.rsplit_once('-')?;
    Some((topic.to_owned(), index.parse().ok()?))
}

impl Kafka {
    pub fn new(settings: Settings) -> Self {
        let admin = Admin::new(settings.bootstrap.clone(), settings.security.clone());
        Self {
            admin,
            settings,
            states: BTreeMap::new(),
            throttles: BTreeMap::new(),
            is_throttling: false,
            has_other_moves: false,
        }
    }

    /// Returns the metadata too. Reassignments are listed before it and after, so that none is missed at its start or
    /// end.
    async fn read_states(&mut self) -> anyhow::Result<(MetadataResponse, BTreeMap<Partition, State>)> {
        self.admin.metadata(false).await?;
        let mut running = self.admin.reassignments().await?;
        let metadata = self.admin.metadata(true).await?;
        running.extend(self.admin.reassignments().await?);
        let mut states = BTreeMap::new();
        for (name, topic) in metadata.topics.iter().filter_map(|topic| Some((topic.name.as_ref()?.to_string(), topic)))
        {
            if self.settings.topics.is_match(&name) {
                connection::check(topic.error_code, &None).with_context(|| format!("cannot read topic {name:?}"))?;
                states.extend(topic.partitions.iter().map(|one| {
                    let partition = (name.clone(), one.partition_index);
                    let (replicas, in_sync, reassignment) =
                        (numbers(&one.replica_nodes), numbers(&one.isr_nodes), running.get(&partition).cloned());
                    (partition, State { leader: one.leader_id.0, replicas, in_sync, reassignment, is_ours: false })
                }));
            }
        }
        ensure!(
            !states.is_empty(),
            "none of the {} topics that this user may see matches: check --topics",
            metadata.topics.len()
        );

        let topics = states.keys().chain(running.keys()).map(|(topic, _)| topic).unique().collect_vec();
        self.throttles = self.admin.topic_configs(&topics, &throttle::LISTS).await?;
        let marked = self
            .throttles
            .iter()
            .flat_map(|(topic, config)| throttle::marked_partitions(config).map(|index| (topic.clone(), index)));
        let marked = marked.filter(|partition| running.contains_key(partition)).collect_vec();
        (self.is_throttling, self.has_other_moves) = (!marked.is_empty(), running.len() > marked.len());
        for partition in &marked {
            if let Some(state) = states.get_mut(partition) {
                state.is_ours = true;
            }
        }
        Ok((metadata, states))
    }

    /// Fills in the servers' disks, and gives the size of each partition's largest replica.
    async fn read_sizes(
        &mut self,
        servers: &mut BTreeMap<i32, Server>,
        warnings: &mut Vec<String>,
    ) -> HashMap<Partition, u64> {
        let mut sizes = HashMap::new();
        for (&broker, server) in servers.iter_mut().filter(|(_, server)| server.is_up) {
            let dirs = self.admin.log_dirs(broker).await.map(|answer| answer.results);
            for dir in dirs
                .inspect_err(|error| warnings.push(format!("broker {broker} gives no sizes: {error:#}")))
                .unwrap_or_default()
            {
                if dir.error_code != 0 {
                    warnings.push(format!("the log directory {:?} of broker {broker} is offline", dir.log_dir));
                }
                // Both are -1 where they are not known.
                let [total, usable] =
                    [dir.total_bytes, dir.usable_bytes].map(|bytes| u64::try_from(bytes).unwrap_or(0));
                server.capacity_bytes = server.capacity_bytes.saturating_add(total);
                server.used_bytes = server.used_bytes.saturating_add(total.saturating_sub(usable));
                for (topic, log) in
                    dir.topics.iter().flat_map(|topic| topic.partitions.iter().map(move |log| (topic, log)))
                {
                    if !log.is_future_key {
                        let size = sizes.entry((topic.name.to_string(), log.partition_index)).or_insert(1);
                        *size = u64::try_from(log.partition_size).unwrap_or(0).max(*size);
                    }
                }
            }
        }
        sizes
    }

    /// Returns whether anything had to be changed.
    async fn set_rates(&mut self, brokers: BTreeSet<i32>, rate: Option<u64>) -> anyhow::Result<bool> {
        let mut has_changed = false;
        for broker in brokers {
            let changes = throttle::set_rate(&self.admin.broker_config(broker).await?, rate, self.has_other_moves);
            has_changed |= !changes.is_empty();
            self.admin.change_broker(broker, changes).await?;
        }
        Ok(has_changed)
    }
}

fn server(broker: i32, address: String, rack: &Option<StrBytes>, is_up: bool) -> (i32, Server) {
    let labels = rack.iter().map(|rack| (RACK.to_owned(), rack.to_string())).collect();
    let spec = NodeSpec { id: broker.to_string(), address, labels, ..NodeSpec::default() };
    (broker, Server { spec, is_up, takes_data: true, ..Server::default() })
}

impl Store for Kafka {
    async fn read(&mut self) -> anyhow::Result<Snapshot> {
        let (metadata, states) = self.read_states().await?;
        let registered = self.admin.registered_brokers().await?;
        // A fenced broker is missing from the metadata, except from the lists of replicas.
        let named = states
            .values()
            .flat_map(|state| &state.replicas)
            .unique()
            .map(|&broker| server(broker, String::new(), &None, false));
        let known = registered
            .iter()
            .flatten()
            .map(|one| server(one.broker_id.0, admin::address(&one.host, one.port), &one.rack, false));
        let live = metadata
            .brokers
            .iter()
            .map(|one| server(one.node_id.0, admin::address(&one.host, one.port), &one.rack, true));
        let (mut servers, mut warnings): (BTreeMap<_, _>, _) = (named.chain(known).chain(live).collect(), Vec::new());
        let sizes = self.read_sizes(&mut servers, &mut warnings).await;
        let servers = servers.into_values().collect_vec();

        let mut by_width = BTreeMap::<_, Vec<_>>::new();
        for (partition, state) in &states {
            let mut unit =
                state.unit(unit_name(partition), &self.admin.addresses, sizes.get(partition).copied().unwrap_or(0));
            // A broker's metadata lags, and may still have the old replicas and the new. So a new count has to last.
            let width = self
                .states
                .get(partition)
                .map_or(state.target().len(), |last| last.target().len().min(state.target().len()));
            if width != state.target().len() {
                unit.activity = Activity::Unknown;
            }
            by_width.entry(width as u32).or_default().push(unit);
        }
        let pool = |(width, units)| {
            let spec = partitions::pool(format!("{}-r{width}", self.settings.mirror), width, &servers);
            MirroredPool { spec, units, orders_primaries: true }
        };
        let pools = by_width.into_iter().map(pool).collect();
        self.states = states;
        let identity = ("kafka".into(), metadata.cluster_id.context("the brokers give no cluster id")?.to_string());
        Ok(Snapshot { identity, servers, lists_every_server: registered.is_some(), pools, hold: None, warnings })
    }

    fn mirrors_into(&self, pool: &str) -> bool {
        pool.rsplit_once("-r")
            .is_some_and(|(mirror, width)| mirror == self.settings.mirror && width.parse::<u8>().is_ok())
    }

    fn covers(&self, object: &str) -> bool {
        partition_of(object).is_some_and(|(topic, _)| self.settings.topics.is_match(&topic))
    }

    async fn carry_out(&mut self, orders: &[Order]) -> anyhow::Result<Vec<(String, String)>> {
        let (mut requests, mut copying) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for order in orders {
            let Some((partition, state)) =
                partition_of(&order.unit).and_then(|partition| self.states.get_key_value(&partition))
            else {
                continue;
            };
            // One that is running has to be cancelled first, and a later pass sends the new list.
            let target = order.to.as_ref().filter(|_| state.reassignment.is_none());
            let target: Option<Vec<i32>> =
                target.map(|ids| ids.iter().map(|id| id.parse()).try_collect()).transpose()?;
            let newcomers =
                target.iter().flatten().copied().filter(|broker| !state.replicas.contains(broker)).collect_vec();
            if !newcomers.is_empty() {
                copying
                    .entry(partition.0.clone())
                    .or_default()
                    .push((partition.1, [state.replicas.clone(), newcomers]));
            }
            requests.push((partition.clone(), target));
        }
        let brokers = copying.values().flatten().flat_map(|(_, sides)| sides.concat());
        let brokers = brokers.filter(|broker| self.admin.addresses.contains_key(broker)).collect();
        self.set_rates(brokers, Some(self.settings.throttle)).await?;
        for (topic, moves) in &copying {
            let changes = throttle::mark(self.throttles.get(topic).unwrap_or(&Config::new()), moves);
            self.admin.change_topic(topic, changes).await?;
        }
        let refused = self.admin.reassign(&requests).await?;
        Ok(refused.into_iter().map(|(partition, why)| (unit_name(&partition), why)).collect())
    }

    async fn tidy(&mut self) -> anyhow::Result<bool> {
        let mut is_tidy = !self.is_throttling;
        for (topic, config) in self.throttles.iter().filter(|(topic, _)| self.settings.topics.is_match(topic)) {
            let is_running =
                |index| self.states.get(&(topic.clone(), index)).is_some_and(|state| state.reassignment.is_some());
            let changes = throttle::unmark(config, |index| !is_running(index));
            is_tidy &= changes.is_empty();
            self.admin.change_topic(topic, changes).await?;
        }
        if self.is_throttling {
            // A restart may have come with another rate.
            let ours = self.states.values().filter(|state| state.is_ours).flat_map(|state| state.replicas.clone());
            let brokers = ours.filter(|broker| self.admin.addresses.contains_key(broker)).collect();
            self.set_rates(brokers, Some(self.settings.throttle)).await?;
        } else if is_tidy {
            is_tidy = !self.set_rates(self.admin.addresses.keys().copied().collect(), None).await?;
        }
        let elections = self
            .states
            .iter()
            .filter(|(_, state)| state.wants_election())
            .map(|(partition, _)| partition.clone())
            .collect_vec();
        if !elections.is_empty() {
            self.admin.elect_preferred(&elections[..elections.len().min(1_000)]).await?;
        }
        Ok(is_tidy && elections.is_empty())
    }
}
