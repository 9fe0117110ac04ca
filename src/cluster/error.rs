//! Why the cluster refuses a request. Each message names the cause and the remedy.

use crate::layout::Refusal;

/// Names in the variants are already quoted, by [`quote`].
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{field} {problem}")]
    Invalid { field: &'static str, problem: String },
    #[error("there is no node {0}; `copyset node list` shows the nodes, and `copyset node add` adds one")]
    UnknownNode(String),
    #[error("there is no pool {0}; `copyset pool list` shows the pools, and `copyset pool create` makes one")]
    UnknownPool(String),
    #[error("pool {pool} has no object {object}; it was never assigned, or has been released")]
    UnknownObject { pool: String, object: String },
    #[error("pool {0} exists with another policy; change it with `copyset pool update`, or choose another name")]
    PoolExists(String),
    #[error(
        "pool {pool} needs {needed} {unit} and {} {found}; add a node for each that is missing",
        if *.after_change { "would be left with" } else { "has" }
    )]
    TooFewDomains { pool: String, unit: String, needed: usize, found: usize, after_change: bool },
    #[error(
        "pool {0} has no copyset without a node that is down, not started, nearly full, failing its copies or under \
         maintenance; \
         `copyset status` names them: bring them back, add nodes, or let the pool start objects on fewer with --min-replicas"
    )]
    NoRoom(String),
    /// The caller plans the pool and asks again.
    #[error("pool {0} is still being planned; try again")]
    NeedsPlan(String),
    /// The caller asks again after a tick.
    #[error("the cluster is still carrying out a change; try again")]
    NotYet,
    #[error("pool {pool} cannot be laid out: {why}")]
    Impossible { pool: String, why: String },
    #[error("the cluster would pass its limit of {limit} {what}; {remedy}")]
    LimitReached { what: &'static str, limit: u64, remedy: &'static str },
    #[error("node {node} still has {replicas} replicas; drain it first, or force the removal if it is gone for good")]
    NodeNotEmpty { node: String, replicas: u64 },
    #[error("node {node} still has replicas, and its drain waits for {what}. {remedy}")]
    StillDraining { node: String, what: String, remedy: &'static str },
    #[error(
        "without these nodes {objects} objects would have no live replica, or too few live shards, such as {example}; \
         bring another holder back, drain these nodes, or accept the data loss with --accept-data-loss"
    )]
    WouldLoseData { objects: u64, example: String },
    #[error(
        "the {objects} objects of pool {pool} would keep a single replica each, and be lost with its disk; \
         keep at least 2 replicas, or accept that with --accept-data-loss"
    )]
    SingleReplica { pool: String, objects: u64 },
    #[error("pool {pool} still has {objects} objects; release them first")]
    PoolNotEmpty { pool: String, objects: u64 },
    #[error("pool {pool} has {objects} objects that are stored as {stored}; create another pool and copy them to it")]
    RedundancyFixed { pool: String, objects: u64, stored: String },
    #[error("node {0} is not down; drain it instead")]
    NodeNotDown(String),
    #[error("stopping would take {objects} objects below their quorum, such as {example}; {remedy}")]
    BelowQuorum { objects: u64, example: String, remedy: String },
    #[error("the layout version is {current}, not {asked}; look at the cluster again and repeat the change")]
    StaleVersion { asked: u64, current: u64 },
    #[error(
        "this is cluster {ours}, not {theirs}; check the daemon's address and data directory, \
         or restore it from a backup"
    )]
    OtherCluster { theirs: String, ours: String },
    #[error("cluster {ours} was restored or rolled back; its nodes keep their data and wait for `copyset adopt`")]
    NotAdopted { ours: String },
    #[error(
        "the caller has seen changes that this cluster lacks, so the daemon's store is an older copy; \
         `copyset status` says what to do"
    )]
    RolledBack,
    #[error("node {0} does not follow this cluster with this disk yet; send a heartbeat, and watch again")]
    NotFollowing(String),
    #[error("this is not the ticket of the node's open inventory; start the inventory again")]
    StaleInventory,
    #[error("this disk belongs to node {owner}, and not to {node}; check the mounts and the node's id")]
    WrongDisk { node: String, owner: String },
    #[error("another machine runs as node {0}; stop one of the two, or give this one an id of its own")]
    DuplicateNode(String),
    #[error("this cluster was neither restored nor rolled back, so it has no nodes to adopt")]
    NotRestored,
    #[error("revision {asked} is ahead of this cluster's {current}; check the daemon's address and data directory")]
    FutureRevision { asked: u64, current: u64 },
}

/// What a caller can do about an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    Invalid,
    NotFound,
    Exists,
    Precondition,
    Stale,
    Exhausted,
    TryAgain,
}

impl Error {
    /// The kind, and a reason for machines that never changes.
    pub fn classify(&self) -> (ErrorKind, &'static str) {
        use ErrorKind::*;
        match self {
            Self::Invalid { .. } => (Invalid, "INVALID_FIELD"),
            Self::UnknownNode(_) => (NotFound, "UNKNOWN_NODE"),
            Self::UnknownPool(_) => (NotFound, "UNKNOWN_POOL"),
            Self::UnknownObject { .. } => (NotFound, "UNKNOWN_OBJECT"),
            Self::PoolExists(_) => (Exists, "POOL_EXISTS"),
            Self::TooFewDomains { .. } => (Precondition, "TOO_FEW_DOMAINS"),
            Self::NoRoom(_) => (Exhausted, "NO_ROOM"),
            Self::NeedsPlan(_) | Self::NotYet => (TryAgain, "PLANNING"),
            Self::Impossible { .. } => (Precondition, "IMPOSSIBLE_LAYOUT"),
            Self::LimitReached { .. } => (Exhausted, "LIMIT_REACHED"),
            Self::NodeNotEmpty { .. } | Self::StillDraining { .. } => (Precondition, "NODE_NOT_EMPTY"),
            Self::WouldLoseData { .. } | Self::SingleReplica { .. } => (Precondition, "WOULD_LOSE_DATA"),
            Self::PoolNotEmpty { .. } | Self::RedundancyFixed { .. } => (Precondition, "POOL_NOT_EMPTY"),
            Self::NodeNotDown(_) => (Precondition, "NODE_NOT_DOWN"),
            Self::BelowQuorum { .. } => (Precondition, "BELOW_QUORUM"),
            Self::StaleVersion { .. } => (Stale, "STALE_LAYOUT_VERSION"),
            Self::OtherCluster { .. } => (Precondition, "OTHER_CLUSTER"),
            Self::NotAdopted { .. } => (Precondition, "NOT_ADOPTED"),
            Self::RolledBack => (Precondition, "ROLLED_BACK"),
            Self::NotFollowing(_) => (Precondition, "NOT_FOLLOWING"),
            Self::StaleInventory => (Stale, "STALE_INVENTORY"),
            Self::WrongDisk { .. } => (Precondition, "WRONG_DISK"),
            Self::DuplicateNode(_) => (Precondition, "DUPLICATE_NODE"),
            Self::NotRestored => (Precondition, "NOT_RESTORED"),
            Self::FutureRevision { .. } => (Precondition, "FUTURE_REVISION"),
        }
    }

    pub(super) fn invalid(field: &'static str, problem: impl Into<String>) -> Self {
        Self::Invalid { field, problem: problem.into() }
    }

    /// A strategy's refusal, in the words of its pool.
    pub(super) fn refused(spec: &crate::proto::PoolSpec, refusal: Refusal) -> Self {
        let pool = quote(&spec.name);
        match refusal {
            Refusal::TooFewDomains { needed, found } => Self::too_few_domains(spec, needed, found, false),
            Refusal::NoRoom => Self::NoRoom(pool),
            Refusal::NeedsPlan => Self::NeedsPlan(pool),
            Refusal::Impossible(why) => Self::Impossible { pool, why },
        }
    }

    pub(super) fn too_few_domains(
        spec: &crate::proto::PoolSpec,
        needed: usize,
        found: usize,
        after_change: bool,
    ) -> Self {
        let domain = Some((spec.failure_domain.as_str(), 1))
            .filter(|(label, _)| !label.is_empty() && !spec.at_most.contains_key(*label));
        let limits: Vec<_> =
            domain.into_iter().chain(spec.at_most.iter().map(|(label, &limit)| (label.as_str(), limit))).collect();
        let unit = match &limits[..] {
            [] => "nodes".to_owned(),
            [(label, 1)] => format!("failure domains (values of {})", quote(label)),
            _ => {
                let rules: Vec<_> =
                    limits.iter().map(|(label, limit)| format!("{limit} for each {}", quote(label))).collect();
                let parts = if spec.erasure.is_some() { "shards" } else { "replicas" };
                format!("places for {parts}, at most {},", rules.join(" and "))
            }
        };
        Self::TooFewDomains { pool: quote(&spec.name), unit, needed, found, after_change }
    }
}

/// A user's text for a message: in quotes, escaped and cut short.
pub fn quote(text: &str) -> String {
    let kept = clip(text, 253);
    format!("{kept:?}{}", if kept.len() < text.len() { "…" } else { "" })
}

/// At most `bytes` of the text, ending on a whole character.
pub fn clip(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

/// Such as "1 node" or "2 nodes".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The first few names, quoted, and a count of the rest.
pub fn some_names<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names = names.into_iter();
    let shown = names.by_ref().take(5).map(quote).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
