//! Kafka's admin calls, each sent to the broker that has to get it.

use std::collections::{BTreeMap, HashMap, hash_map::Entry};

use anyhow::{Context, anyhow};
use itertools::Itertools;
use kafka_protocol::{
    ResponseError,
    messages::{
        alter_partition_reassignments_request::{ReassignablePartition, ReassignableTopic},
        describe_cluster_response::DescribeClusterBroker,
        describe_configs_request::DescribeConfigsResource,
        elect_leaders_request::TopicPartitions,
        incremental_alter_configs_request::{AlterConfigsResource, AlterableConfig},
        *,
    },
    protocol::{Request, StrBytes},
};

use super::connection::{Connection, Security, check};

const TIMEOUT_MS: i32 = 30_000;
/// The `config_source` of a setting that was made for this topic, or this broker, while the cluster ran.
const DYNAMIC: [i8; 2] = [1, 2];

/// A topic and a partition's number.
pub type Partition = (String, i32);
/// A value is `None` if the broker takes it for a secret.
pub type Config = BTreeMap<String, Option<String>>;

#[derive(Clone, Debug, Default)]
pub struct Reassignment {
    /// The old and the new together.
    pub replicas: Vec<i32>,
    pub adding: Vec<i32>,
    pub removing: Vec<i32>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Set(String, String),
    Delete(String),
    /// To and from a list.
    Append(String, String),
    Subtract(String, String),
}

#[derive(Clone, Copy)]
enum Resource {
    Topic = 2,
    Broker = 4,
}

pub struct Admin {
    bootstrap: Vec<String>,
    security: Security,
    connections: HashMap<String, Connection>,
    /// Those of the brokers that the last metadata lists, which are the live ones.
    pub addresses: BTreeMap<i32, String>,
    /// Under KRaft it is any broker, which passes a call on.
    controller: i32,
}

pub fn numbers(brokers: &[BrokerId]) -> Vec<i32> {
    brokers.iter().map(|broker| broker.0).collect()
}

pub fn address(host: &str, port: i32) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

fn text(text: impl Into<String>) -> StrBytes {
    StrBytes::from_string(text.into())
}

impl Admin {
    pub fn new(bootstrap: Vec<String>, security: Security) -> Self {
        Self { bootstrap, security, connections: HashMap::new(), addresses: BTreeMap::new(), controller: -1 }
    }

    /// `request` is told the version that will be used.
    async fn call_at<R: Request>(&mut self, address: &str, request: impl Fn(i16) -> R) -> anyhow::Result<R::Response> {
        let context = || format!("cannot ask the broker at {address}");
        let connection = match self.connections.entry(address.to_owned()) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(slot) => slot.insert(Connection::open(address, &self.security).await.with_context(context)?),
        };
        let answer = connection.call(&request(connection.version::<R>().unwrap_or(0))).await;
        answer.inspect_err(|_| _ = self.connections.remove(address)).with_context(context)
    }

    async fn call<R: Request>(&mut self, broker: i32, request: impl Fn(i16) -> R) -> anyhow::Result<R::Response> {
        let address = self.addresses.get(&broker).with_context(|| format!("broker {broker} is not up"))?.clone();
        self.call_at(&address, request).await
    }

    /// A broker that has just died is still listed, and may be the one that is named as the controller.
    async fn call_controller<R: Request>(&mut self, request: impl Fn(i16) -> R) -> anyhow::Result<R::Response> {
        let mut outcome = self.call(self.controller, &request).await;
        for other in self.addresses.keys().copied().collect_vec() {
            if outcome.is_err() && other != self.controller {
                (outcome, self.controller) = (self.call(other, &request).await, other);
            }
        }
        outcome
    }

    /// `None` stands for the controller.
    async fn call_on<R: Request>(
        &mut self,
        broker: Option<i32>,
        request: impl Fn(i16) -> R,
    ) -> anyhow::Result<R::Response> {
        match broker {
            Some(broker) => self.call(broker, request).await,
            None => self.call_controller(request).await,
        }
    }

    /// Asks the first broker that answers. It names no topic, so it creates none.
    pub async fn metadata(&mut self, with_topics: bool) -> anyhow::Result<MetadataResponse> {
        let request = |_| {
            MetadataRequest::default().with_topics((!with_topics).then(Vec::new)).with_allow_auto_topic_creation(false)
        };
        let mut failure = anyhow!("no broker is known: give --bootstrap-server");
        for candidate in self.addresses.values().chain(&self.bootstrap).cloned().unique().collect_vec() {
            match self.call_at(&candidate, request).await {
                Ok(metadata) if metadata.brokers.is_empty() => {
                    failure = anyhow!("the broker at {candidate} knows no live one yet")
                }
                Ok(metadata) => {
                    check(metadata.error_code, &None)?;
                    self.addresses =
                        metadata.brokers.iter().map(|one| (one.node_id.0, address(&one.host, one.port))).collect();
                    self.controller = metadata.controller_id.0;
                    return Ok(metadata);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Every registered broker, the fenced ones too. `None` before Kafka 4, which does not tell of those.
    pub async fn registered_brokers(&mut self) -> anyhow::Result<Option<Vec<DescribeClusterBroker>>> {
        let connection = self.addresses.get(&self.controller).and_then(|address| self.connections.get(address));
        if connection.and_then(Connection::version::<DescribeClusterRequest>).is_none_or(|version| version < 2) {
            return Ok(None);
        }
        let answer =
            self.call_controller(|_| DescribeClusterRequest::default().with_include_fenced_brokers(true)).await?;
        check(answer.error_code, &answer.error_message).context("cannot list the brokers")?;
        Ok(Some(answer.brokers))
    }

    pub async fn reassignments(&mut self) -> anyhow::Result<HashMap<Partition, Reassignment>> {
        let request = |_| ListPartitionReassignmentsRequest::default().with_topics(None).with_timeout_ms(TIMEOUT_MS);
        let answer = self.call_controller(request).await?;
        check(answer.error_code, &answer.error_message).context("cannot list the reassignments")?;
        let running = answer.topics.iter().flat_map(|topic| {
            topic.partitions.iter().map(|one| {
                let [replicas, adding, removing] =
                    [&one.replicas, &one.adding_replicas, &one.removing_replicas].map(|list| numbers(list));
                ((topic.name.to_string(), one.partition_index), Reassignment { replicas, adding, removing })
            })
        });
        Ok(running.collect())
    }

    pub async fn log_dirs(&mut self, broker: i32) -> anyhow::Result<DescribeLogDirsResponse> {
        let answer = self.call(broker, |_| DescribeLogDirsRequest::default().with_topics(None)).await?;
        check(answer.error_code, &None).map(|()| answer)
    }

    /// `None` cancels. Gives the partitions that were refused.
    pub async fn reassign(
        &mut self,
        orders: &[(Partition, Option<Vec<i32>>)],
    ) -> anyhow::Result<Vec<(Partition, String)>> {
        let partitions = orders.iter().map(|((topic, index), replicas)| {
            let replicas = replicas.as_ref().map(|replicas| replicas.iter().copied().map(BrokerId).collect());
            (topic, ReassignablePartition::default().with_partition_index(*index).with_replicas(replicas))
        });
        let topics = partitions.into_group_map().into_iter();
        let topics = topics.map(|(name, partitions)| {
            ReassignableTopic::default().with_name(TopicName(text(name))).with_partitions(partitions)
        });
        let request =
            AlterPartitionReassignmentsRequest::default().with_timeout_ms(TIMEOUT_MS).with_topics(topics.collect());
        let answer =
            self.call_controller(|version| request.clone().with_allow_replication_factor_change(version < 1)).await?;
        check(answer.error_code, &answer.error_message).context("cannot reassign partitions")?;
        let results = answer.responses.iter().flat_map(|topic| topic.partitions.iter().map(move |one| (topic, one)));
        let failed = results.filter(|(_, one)| one.error_code != ResponseError::NoReassignmentInProgress.code());
        let refused = failed.filter_map(|(topic, one)| {
            Some((
                (topic.name.to_string(), one.partition_index),
                check(one.error_code, &one.error_message).err()?.to_string(),
            ))
        });
        Ok(refused.collect())
    }

    /// A partition whose election fails keeps its leader, and is tried again by the next pass.
    pub async fn elect_preferred(&mut self, partitions: &[Partition]) -> anyhow::Result<()> {
        let topics = partitions.iter().cloned().into_group_map().into_iter();
        let topics = topics.map(|(name, indexes)| {
            TopicPartitions::default().with_topic(TopicName(text(name))).with_partitions(indexes)
        });
        let request =
            ElectLeadersRequest::default().with_timeout_ms(TIMEOUT_MS).with_topic_partitions(Some(topics.collect()));
        check(self.call_controller(|_| request.clone()).await?.error_code, &None).context("cannot elect leaders")
    }

    pub async fn topic_configs(
        &mut self,
        topics: &[&String],
        keys: &[&str],
    ) -> anyhow::Result<BTreeMap<String, Config>> {
        self.describe(None, Resource::Topic, topics, Some(keys)).await
    }

    pub async fn broker_config(&mut self, broker: i32) -> anyhow::Result<Config> {
        let configs = self.describe(Some(broker), Resource::Broker, &[&broker.to_string()], None).await?;
        configs.into_values().next().with_context(|| format!("broker {broker} does not tell its settings"))
    }

    async fn describe(
        &mut self,
        broker: Option<i32>,
        kind: Resource,
        names: &[&String],
        keys: Option<&[&str]>,
    ) -> anyhow::Result<BTreeMap<String, Config>> {
        let keys = keys.map(|keys| keys.iter().copied().map(text).collect_vec());
        let resource = |name: &&String| {
            DescribeConfigsResource::default()
                .with_resource_type(kind as i8)
                .with_resource_name(text(*name))
                .with_configuration_keys(keys.clone())
        };
        let answer = self
            .call_on(broker, |_| DescribeConfigsRequest::default().with_resources(names.iter().map(resource).collect()))
            .await?;
        let mut configs = BTreeMap::new();
        // A topic may have been deleted a moment ago.
        for result in answer
            .results
            .into_iter()
            .filter(|result| result.error_code != ResponseError::UnknownTopicOrPartition.code())
        {
            check(result.error_code, &result.error_message)
                .with_context(|| format!("cannot read the settings of {:?}", result.resource_name))?;
            let dynamic = result.configs.iter().filter(|entry| DYNAMIC.contains(&entry.config_source));
            let config = dynamic.map(|entry| (entry.name.to_string(), entry.value.as_deref().map(str::to_owned)));
            configs.insert(result.resource_name.to_string(), config.collect());
        }
        Ok(configs)
    }

    pub async fn change_topic(&mut self, topic: &str, changes: Vec<Change>) -> anyhow::Result<()> {
        self.alter(None, Resource::Topic, topic, changes).await
    }

    pub async fn change_broker(&mut self, broker: i32, changes: Vec<Change>) -> anyhow::Result<()> {
        self.alter(Some(broker), Resource::Broker, &broker.to_string(), changes).await
    }

    /// Kafka makes all of the changes or none.
    async fn alter(
        &mut self,
        broker: Option<i32>,
        kind: Resource,
        name: &str,
        changes: Vec<Change>,
    ) -> anyhow::Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let config = |change: Change| {
            let (operation, key, value) = match change {
                Change::Set(key, value) => (0, key, Some(value)),
                Change::Delete(key) => (1, key, None),
                Change::Append(key, value) => (2, key, Some(value)),
                Change::Subtract(key, value) => (3, key, Some(value)),
            };
            AlterableConfig::default().with_config_operation(operation).with_name(text(key)).with_value(value.map(text))
        };
        let resource = AlterConfigsResource::default().with_resource_type(kind as i8).with_resource_name(text(name));
        let request = IncrementalAlterConfigsRequest::default()
            .with_resources(vec![resource.with_configs(changes.into_iter().map(config).collect())]);
        let answer = self.call_on(broker, |_| request.clone()).await?;
        let outcome = answer.responses.iter().try_for_each(|one| check(one.error_code, &one.error_message));
        outcome.with_context(|| format!("cannot change the throttles of {name:?}"))
    }
}
