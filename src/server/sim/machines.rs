//! The truth about the storage machines: their disks, what is on them, and what is broken.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde_json::Value;

use crate::{cluster::Millis, proto::ObjectName};

pub const POOLS: [&str; 3] = ["default", "second", "third"];

/// The name of an object.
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Replica {
    /// Zero on a disk that keeps none.
    pub generation: u64,
    pub position: Position,
}

impl Replica {
    pub fn is_of(self, generation: u64) -> bool {
        self.generation == generation || self.generation == 0 || generation == 0
    }
}

/// Why a disk lacks a replica that the daemon has reason to expect there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lack {
    /// A scrub will find that out.
    Rotted,
    /// Its first write has not landed, and may never.
    Unwritten,
    /// Since this time. Only an inventory will find that out.
    Vanished(Millis),
}

#[derive(Clone, Default)]
pub struct Disk {
    pub replicas: BTreeMap<ObjectId, Replica>,
    /// The auditor removes each once the daemon has stopped counting it.
    pub unreported_losses: BTreeMap<ObjectId, Lack>,
    pub checkpoint: Option<String>,
}

impl Disk {
    pub fn position_of(&self, object: ObjectId, generation: u64) -> Option<Position> {
        self.replicas.get(&object).filter(|replica| replica.is_of(generation)).map(|replica| replica.position)
    }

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

/// Something whose copies never work.
#[derive(Clone, Debug, PartialEq)]
pub enum Thing {
    /// Every copy of its objects, on every node.
    Pool(&'static str),
    /// Every copy that it is asked to make. It sends heartbeats, and can be read from.
    Node(String),
    /// Every copy of it, on every node.
    Object(ObjectId),
}

impl Thing {
    /// Whether a node's copy of an object is one of those that never work.
    pub fn covers(&self, id: &str, object: ObjectId) -> bool {
        self.is_node(id) || self.includes(object)
    }

    pub fn is_node(&self, id: &str) -> bool {
        matches!(self, Self::Node(stuck) if stuck == id)
    }

    /// Whether no node can copy an object.
    pub fn includes(&self, object: ObjectId) -> bool {
        *self == Self::Pool(object.pool()) || *self == Self::Object(object)
    }
}

#[derive(Clone, Debug)]
pub struct Stuck {
    pub thing: Thing,
    /// Whether its copies fail or hang.
    pub copies: Copies,
    /// Set by the first copy that meets it. Until then the daemon cannot know of it.
    pub has_stopped_a_copy: bool,
}

/// What an operator has mounted in place of a machine's own disk.
pub enum WrongDisk {
    /// That of this other machine, which has this one's.
    SwappedWith(String),
    Clone(Disk),
}

#[derive(Default)]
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
    pub wrong_disk: Option<WrongDisk>,
    /// An earlier state of one of its disks, which an operator may put back.
    pub image: Option<(DiskId, Disk)>,
    /// When the node sent its last answered lookup of each object.
    pub lookups: BTreeMap<ObjectId, Millis>,
    /// The objects that were plainly assigned to it, and that no inventory of it has found since.
    pub never_listed: BTreeSet<ObjectId>,
    /// What the node found when it last listed its disk, and when that was.
    pub last_listing: BTreeSet<ObjectId>,
    pub listed_at: Millis,
}

impl Machine {
    /// It is switched off.
    pub fn with_empty_disk() -> Self {
        Self { disks: [(0, Disk::default())].into(), ..Self::default() }
    }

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
    pub fn serves(&self, object: ObjectId, generation: u64) -> Option<Replica> {
        let replica = self.disk().replicas.get(&object).filter(|replica| replica.is_of(generation));
        if self.is_reachable() && self.wrong_disk.is_none() { replica.copied() } else { None }
    }

    pub fn serves_position(&self, object: ObjectId, generation: u64) -> Option<Position> {
        Some(self.serves(object, generation)?.position)
    }

    pub fn on_any_disk(&self, object: ObjectId, generation: u64) -> impl Iterator<Item = Position> {
        self.disks.values().filter_map(move |disk| disk.position_of(object, generation))
    }
}

/// The disk that a node's process works on.
pub fn disk_in_use<'a>(machines: &'a mut Machines, id: &str) -> &'a mut Disk {
    let owner = match &machines[id].wrong_disk {
        Some(WrongDisk::SwappedWith(other)) => other.clone(),
        _ => id.to_owned(),
    };
    let Machine { wrong_disk, disks, mounted, .. } =
        machines.get_mut(&owner).expect("a swapped machine is not scrapped");
    match wrong_disk {
        Some(WrongDisk::Clone(clone)) => clone,
        _ => disks.get_mut(mounted).expect("the mounted disk exists"),
    }
}

/// By node id. A machine stays here for a while after its node is removed, and may be added again.
pub type Machines = BTreeMap<String, Machine>;
