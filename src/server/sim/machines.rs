//! The truth about the storage machines: their disks, what is on them, and what is broken.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde_json::Value;

use crate::{cluster::Millis, proto::ObjectName};

pub const POOLS: [&str; 3] = ["default", "second", "third"];

/// An object. No name is used twice.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectId(usize);

impl ObjectId {
    /// `pool` is an index into [`POOLS`].
    pub fn new(serial: usize, pool: usize) -> Self {
        Self(serial * POOLS.len() + pool)
    }

    pub fn parse(name: &str) -> Self {
        Self(name[1..].parse().expect("the simulation named this object"))
    }

    pub fn pool(self) -> &'static str {
        POOLS[self.0 % POOLS.len()]
    }

    pub fn name(self) -> ObjectName {
        ObjectName { pool: self.pool().to_owned(), object: format!("{self:?}") }
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "o{}", self.0)
    }
}

/// Counts the disks that one machine has had.
pub type DiskId = u32;

/// Which shard of an object a disk has. A replica has position 0.
pub type Position = u32;

#[derive(Default)]
pub struct Disk {
    pub replicas: BTreeMap<ObjectId, Position>,
    /// Replicas that the daemon has reason to expect here, but that rotted or whose first write failed.
    /// The auditor removes each once the daemon has been told.
    pub unreported_losses: BTreeSet<ObjectId>,
    pub checkpoint: Option<String>,
}

impl Disk {
    /// Whether a node on this disk has ever followed a cluster.
    pub fn has_cluster_id(&self) -> bool {
        let checkpoint = self.checkpoint.as_deref().map(|text| serde_json::from_str::<Value>(text).unwrap());
        checkpoint.is_some_and(|checkpoint| checkpoint["cluster_id"] != "")
    }
}

/// What becomes of the copies that a machine is asked to make.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Copies {
    #[default]
    Work,
    Fail,
    Hang,
}

pub struct Machine {
    /// The mounted disk, and at most one other. A disk that is destroyed is no longer here.
    pub disks: BTreeMap<DiskId, Disk>,
    pub mounted: DiskId,
    pub newest_disk: DiskId,
    pub running: bool,
    /// Running, but with no network.
    pub cut_off: bool,
    pub full: bool,
    pub copies: Copies,
    /// Grows with each boot and each change of disk. Calls that were sent before it grew are never delivered.
    pub boots: u64,
    /// When the node sent the lookup that told it to delete each of these.
    pub condemned: BTreeMap<ObjectId, Millis>,
}

/// Switched off, with an empty disk.
impl Default for Machine {
    fn default() -> Self {
        let (mounted, newest_disk, running, cut_off, full, copies, boots, condemned) = Default::default();
        let disks = [(mounted, Disk::default())].into();
        Self { disks, mounted, newest_disk, running, cut_off, full, copies, boots, condemned }
    }
}

impl Machine {
    pub fn disk(&self) -> &Disk {
        &self.disks[&self.mounted]
    }

    pub fn disk_mut(&mut self) -> &mut Disk {
        self.disks.get_mut(&self.mounted).expect("the mounted disk exists")
    }

    pub fn unmounted(&self) -> Option<DiskId> {
        self.disks.keys().copied().find(|&disk| disk != self.mounted)
    }

    pub fn mount(&mut self, disk: DiskId) {
        self.mounted = disk;
        self.boots += 1;
    }

    pub fn mount_new(&mut self, disk: Disk) {
        self.newest_disk += 1;
        self.disks.insert(self.newest_disk, disk);
        self.mount(self.newest_disk);
    }

    pub fn is_reachable(&self) -> bool {
        self.running && !self.cut_off
    }

    /// What another node could copy of an object from here now.
    pub fn serves(&self, object: ObjectId) -> Option<Position> {
        self.disk().replicas.get(&object).copied().filter(|_| self.is_reachable())
    }

    pub fn on_any_disk(&self, object: ObjectId) -> impl Iterator<Item = Position> {
        self.disks.values().filter_map(move |disk| disk.replicas.get(&object).copied())
    }
}

/// By node id. A machine stays here for a while after its node is removed, and may be added again.
pub type Machines = BTreeMap<String, Machine>;
