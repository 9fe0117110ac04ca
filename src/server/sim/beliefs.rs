//! What the daemon has been told and has decided about each object, held against what is on the disks.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    machines::{DiskId, Machines, ObjectId},
    transitions::{Nodes, confirmed, position},
};
use crate::proto::Placement;

/// How many of a node's former storage ids the daemon remembers. With more, it may forget any of them.
const REMEMBERED_DISKS: DiskId = 4;

/// An object that exists.
#[derive(Default)]
pub struct Tracked {
    /// The last durable one.
    pub placement: Placement,
    /// Holders that stopped counting because their disk changed, each with the disk that should count again.
    pub awaited_disks: Vec<(String, DiskId)>,
}

#[derive(Default)]
pub struct Beliefs {
    pub objects: BTreeMap<ObjectId, Tracked>,
    /// The replicas that the writer asked for, where that is not the pool's number.
    pub requested_replicas: BTreeMap<ObjectId, usize>,
    /// Objects whose release has been asked for and is not yet durable.
    pub releasing: BTreeSet<ObjectId>,
    /// An adoption is under way, which forgets the objects that are on no disk.
    pub is_adopting: bool,
    /// The disk of each node's last durable heartbeat. No fault changes the disk of a node that has no entry,
    /// because the daemon has to take a node's first storage id on trust.
    pub known_disks: BTreeMap<String, DiskId>,
}

/// Whether a counted holder has its replica.
#[derive(PartialEq)]
enum Holding {
    Present,
    /// A fault destroyed it, and the daemon has yet to be told.
    LostUnreported,
    /// The daemon has no reason to count it, or it is another shard.
    Absent,
}

impl Beliefs {
    /// The replicas that an object should have at least, in a pool of `replicas`.
    pub fn wanted(&self, object: ObjectId, replicas: u32) -> usize {
        self.requested_replicas.get(&object).map_or(replicas as usize, |&asked| asked.min(replicas as usize))
    }

    fn holding(&self, id: &str, object: ObjectId, placement: &Placement, machines: &Machines) -> Holding {
        let Some(machine) = machines.get(id) else { return Holding::LostUnreported };
        match machine.disks.get(self.known_disks.get(id).unwrap_or(&machine.mounted)) {
            Some(disk) if disk.position_of(object, placement.generation) == Some(position(placement, id)) => {
                Holding::Present
            }
            Some(disk) if !disk.unreported_losses.contains_key(&object) => Holding::Absent,
            _ => Holding::LostUnreported,
        }
    }

    /// The daemon counts the replicas that it should, and no others. A removed node that is still named counts for none,
    /// and a claim is not yet counted. The nodes that are `changing` their disks are judged once that has ended.
    pub fn check_holders(&self, object: ObjectId, nodes: &Nodes, changing: &BTreeSet<String>, machines: &Machines) {
        let Some(Tracked { placement, awaited_disks, .. }) = self.objects.get(&object) else { return };
        let is_judged = |id: &&String| nodes.contains_key(*id) && !changing.contains(*id);
        let mut counted = confirmed(placement).filter(is_judged).filter(|id| !placement.claimed.contains(id));
        if let Some(id) = counted.find(|id| self.holding(id, object, placement, machines) == Holding::Absent) {
            panic!("{id} is listed for {placement:?} and does not have it in that position");
        }
        for (id, disk) in awaited_disks.iter().filter(|(id, _)| !changing.contains(id)) {
            let remembered = machines.get(id).is_some_and(|machine| machine.newest_disk <= REMEMBERED_DISKS);
            assert!(
                !remembered || self.known_disks.get(id) != Some(disk),
                "{id} has its disk back, and its replica does not count again: {placement:?}"
            );
        }
    }
}
