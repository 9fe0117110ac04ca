//! The ordinary mistakes of an operator. Those with the daemon's store are in [`restore`](super::restore).

use parking_lot::Mutex;
use rand::seq::IndexedRandom;

use super::{
    admin::Admin,
    context::Step,
    machines::{Lack, Machine, ObjectId, POOLS, Position, WrongDisk},
    transitions::{confirmed, position},
};

#[derive(Clone, Copy, Debug)]
enum Mistake {
    /// Two machines boot with each other's disks.
    SwapDisks,
    /// A machine boots with a copy of another's disk.
    CloneDisk,
    PutDisksRight,
    TakeImage,
    /// A disk is put back as its image has it, with the checkpoint of that time.
    RollNodeBack,
    /// Some or all of a disk's replicas are removed, and its checkpoint stays.
    RemoveFiles,
    ListPlacements,
    /// The last listing is imported, however old it is.
    ImportListing,
}

const WEIGHTS: [(Mistake, u32); 8] = [
    (Mistake::SwapDisks, 3),
    (Mistake::CloneDisk, 1),
    (Mistake::PutDisksRight, 5),
    (Mistake::TakeImage, 4),
    (Mistake::RollNodeBack, 3),
    (Mistake::RemoveFiles, 3),
    (Mistake::ListPlacements, 1),
    (Mistake::ImportListing, 3),
];

type Listing = Vec<(ObjectId, Vec<(String, Position)>)>;

pub struct Operator<'a> {
    admin: &'a Admin<'a>,
    /// Each run leaves out some kinds, so that what they would mask can show.
    weights: Vec<(Mistake, u32)>,
    listing: Mutex<Listing>,
}

impl<'a> Operator<'a> {
    pub fn new(admin: &'a Admin<'a>) -> Self {
        let mut weights = WEIGHTS.to_vec();
        weights.retain(|_| admin.world.profile.has_inventories() && admin.world.context.chance(0.8));
        Self { admin, weights, listing: Mutex::default() }
    }

    pub async fn make_mistake(&self) {
        let context = &self.admin.world.context;
        let chosen = self.weights.choose_weighted(&mut *context.rng(), |(_, weight)| *weight).copied();
        let Ok((mistake, _)) = chosen else { return };
        context.step(Step::Fault);
        context.trace(format_args!("{mistake:?}"));
        match mistake {
            Mistake::SwapDisks => self.mount_wrongly(true),
            Mistake::CloneDisk => self.mount_wrongly(false),
            Mistake::PutDisksRight => self.put_disks_right(),
            Mistake::TakeImage => self.take_image(),
            Mistake::RollNodeBack => self.roll_node_back(),
            Mistake::RemoveFiles => self.remove_files(),
            Mistake::ListPlacements => self.list_placements(),
            Mistake::ImportListing => self.import_listing().await,
        }
    }

    /// A machine on its own disk, whose node has followed the cluster with it.
    fn pick(&self, suits: impl Fn(&str, &Machine) -> bool) -> Option<String> {
        let world = self.admin.world;
        let machines = world.machines.lock();
        let in_use =
            machines.iter().filter(|(_, machine)| machine.wrong_disk.is_none() && machine.disk().has_cluster_id());
        world.context.pick(in_use.filter(|(id, machine)| suits(id, machine)).map(|(id, _)| id.clone()))
    }

    fn with_machine(&self, id: &str, act: impl FnOnce(&mut Machine)) {
        act(self.admin.world.machines.lock().get_mut(id).expect("it was just picked"));
    }

    fn mount_wrongly(&self, is_swap: bool) {
        let Some(id) = self.pick(|_, _| true) else { return };
        let Some(other) = self.pick(|other, _| other != id) else { return };
        self.admin.world.context.trace(format_args!("{id} gets the disk of {other}"));
        if is_swap {
            self.with_machine(&id, |machine| machine.wrong_disk = Some(WrongDisk::SwappedWith(other.clone())));
            self.with_machine(&other, |machine| machine.wrong_disk = Some(WrongDisk::SwappedWith(id.clone())));
            self.admin.fleet.boot(&other);
        } else {
            let clone = self.admin.world.machines.lock()[&other].disk().clone();
            self.with_machine(&id, |machine| machine.wrong_disk = Some(WrongDisk::Clone(clone)));
        }
        self.admin.fleet.boot(&id);
    }

    pub fn put_disks_right(&self) {
        let machines = self.admin.world.machines.lock();
        let wrong: Vec<_> =
            machines.iter().filter(|(_, machine)| machine.wrong_disk.is_some()).map(|(id, _)| id.clone()).collect();
        drop(machines);
        for id in wrong {
            self.admin.fleet.put_disk_right(&id);
        }
    }

    fn take_image(&self) {
        if let Some(id) = self.pick(|_, _| true) {
            self.with_machine(&id, |machine| machine.image = Some((machine.mounted, machine.disk().clone())));
        }
    }

    fn roll_node_back(&self) {
        let world = self.admin.world;
        let has_image =
            |_: &str, machine: &Machine| machine.image.as_ref().is_some_and(|(disk, _)| *disk == machine.mounted);
        let Some(id) = self.pick(has_image) else { return };
        world.context.note("nodes rolled back", 1);
        self.with_machine(&id, |machine| {
            let Some((_, image)) = machine.image.take() else { return };
            for (object, replica) in machine.disk().replicas.clone() {
                if image.replicas.get(&object) != Some(&replica) {
                    world.lose_replica(&id, machine, object, Lack::Vanished(world.context.now()));
                }
            }
            machine.disk_mut().replicas = image.replicas;
            machine.disk_mut().checkpoint = image.checkpoint;
        });
        self.admin.fleet.boot(&id);
    }

    fn remove_files(&self) {
        let world = self.admin.world;
        let Some(id) = self.pick(|_, _| true) else { return };
        let share = if world.context.chance(0.3) { 1.0 } else { 0.2 };
        self.with_machine(&id, |machine| {
            for object in machine.disk().replicas.keys().copied().collect::<Vec<_>>() {
                if world.context.chance(share) {
                    world.lose_replica(&id, machine, object, Lack::Vanished(world.context.now()));
                }
            }
        });
        if world.context.chance(0.5) {
            self.admin.fleet.boot(&id);
        }
    }

    fn list_placements(&self) {
        let auditor = self.admin.world.auditor.lock();
        let mut listing = Listing::new();
        for (&object, tracked) in &auditor.beliefs.objects {
            let holders = confirmed(&tracked.placement).map(|id| (id.clone(), position(&tracked.placement, id)));
            listing.push((object, holders.collect()));
        }
        *self.listing.lock() = listing;
    }

    async fn import_listing(&self) {
        let world = self.admin.world;
        if self.listing.lock().is_empty() {
            return self.list_placements();
        }
        world.context.note("outdated imports", 1);
        for pool in POOLS {
            let mut listing = self.listing.lock().clone();
            for (_, holders) in &mut listing {
                // A node that has never run is believed, as one that sends no inventories is.
                holders.retain(|(id, _)| world.auditor.lock().nodes.get(id).is_some_and(|node| node.sends_inventories));
            }
            listing.retain(|(object, holders)| object.pool() == pool && !holders.is_empty());
            self.admin.import(pool, listing, true).await.ok();
        }
    }
}
