//! What a driver needs of a store, in words that fit every store.

use std::collections::BTreeSet;

use crate::proto::{NodeSpec, PoolSpec};

/// Every server that the store gives data to has this label, and every mirrored pool asks for it.
pub const TAKES_DATA: (&str, &str) = ("in", "true");

/// A read has failed for a reason that passes by itself, so it shows no wrong setting.
#[derive(Debug, thiserror::Error)]
#[error("{0}: wait for it")]
pub struct NotReady(pub String);

pub trait Store {
    /// Fails unless the answer is whole, so that what it lacks can be taken to be gone.
    async fn read(&mut self) -> anyhow::Result<Snapshot>;

    /// Whether a pool of the daemon has a name that this store would give one.
    fn mirrors_into(&self, pool: &str) -> bool;

    /// Whether an object of such a pool would be in the snapshot if the store still had it.
    fn covers(&self, _object: &str) -> bool {
        true
    }

    /// Carries out orders on the units of the last snapshot. Gives the units whose order it refused, with the reason.
    async fn carry_out(&mut self, orders: &[Order]) -> anyhow::Result<Vec<(String, String)>>;

    /// Does what is left to do after moves, going by the last snapshot. False while more is to come.
    async fn tidy(&mut self) -> anyhow::Result<bool> {
        Ok(true)
    }
}

/// The store as it is now.
#[derive(Debug, Default)]
pub struct Snapshot {
    /// A label that names the cluster, such as `ceph=FSID`. Each server gets it.
    pub identity: (String, String),
    pub servers: Vec<Server>,
    /// Whether the servers that are down are listed too.
    pub lists_every_server: bool,
    pub pools: Vec<MirroredPool>,
    /// Why no move may be made, and the remedy.
    pub hold: Option<Hold>,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub enum Hold {
    /// It ends by itself.
    Passing(String),
    Lasting(String),
}

#[derive(Clone, Debug, Default)]
pub struct Server {
    /// What the store does not know is left at its default.
    pub spec: NodeSpec,
    pub is_up: bool,
    /// False for one that the store has marked out.
    pub takes_data: bool,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
}

#[derive(Debug)]
pub struct MirroredPool {
    /// The store's own rule and redundancy.
    pub spec: PoolSpec,
    pub units: Vec<Unit>,
    /// Whether the first server of a unit's list can be chosen, at no cost.
    pub orders_primaries: bool,
}

/// Servers in order of position, or the primary first. `None` is a missing shard.
pub type Places = Vec<Option<String>>;

/// What moves whole: a placement group or a partition.
#[derive(Clone, Debug, Default)]
pub struct Unit {
    pub name: String,
    /// The servers that have all of its data, and any that had it when they went down.
    pub holders: Places,
    /// Where the store means it to be.
    pub assigned: Places,
    pub activity: Activity,
    /// Whether the store could go back to the holders, if its move were cancelled.
    pub can_cancel: bool,
    /// Before replication or coding. Zero if it is not known.
    pub size: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Activity {
    /// Every assigned server that is up has all of its data.
    #[default]
    Idle,
    /// The store is at work on it, and is left to finish.
    Busy,
    /// It is on its way to where nobody has sent it.
    Drifting,
    /// Its move cannot finish, for this reason.
    Stuck(String),
    /// What the store says of it may be out of date.
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    pub unit: String,
    /// The whole new list. `None` cancels the move under way.
    pub to: Option<Vec<String>>,
}

impl Snapshot {
    pub fn servers_up(&self) -> BTreeSet<&str> {
        self.servers.iter().filter(|server| server.is_up).map(|server| server.spec.id.as_str()).collect()
    }
}
