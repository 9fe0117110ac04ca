//! What goes wrong with machines, disks and the daemon. A fault lasts until another one undoes it.

use std::mem;

use rand::seq::IndexedRandom;

use super::{
    context::Step,
    daemon::Daemon,
    fleet::Fleet,
    log::Crash,
    machines::{Copies, Disk, Lack, Machine},
    world::World,
};

/// The machines that fail or hang their copies at one time, at most.
const BAD_TARGETS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Stop,
    Start,
    Reboot,
    CutOff,
    Reconnect,
    /// The machine boots with an empty disk, and its own stays intact but unmounted.
    DiskVanishes,
    DiskReturns,
    AllDisksVanish,
    AllDisksReturn,
    /// The mounted disk is destroyed, and the machine boots with an empty one.
    DiskReplaced,
    /// The replicas stay, but under a new storage id.
    CheckpointLost,
    ReplicaRots,
    FillsOrEmpties,
    CopiesFail,
    CopiesHang,
    /// The disk is replaced by one that takes no copies, so that every repair of its replicas meets a bad target.
    BadDiskFitted,
    CopiesRecover,
    DaemonCrashes,
    CrashBeforeWrite,
    CrashAfterWrite,
    StandbyCatchesUp,
}

const WEIGHTS: [(Fault, u32); 21] = [
    (Fault::Stop, 6),
    (Fault::Start, 6),
    (Fault::Reboot, 3),
    (Fault::CutOff, 2),
    (Fault::Reconnect, 3),
    (Fault::DiskVanishes, 4),
    (Fault::DiskReturns, 5),
    (Fault::AllDisksVanish, 1),
    (Fault::AllDisksReturn, 4),
    (Fault::DiskReplaced, 4),
    (Fault::CheckpointLost, 1),
    (Fault::ReplicaRots, 4),
    (Fault::FillsOrEmpties, 3),
    (Fault::CopiesFail, 1),
    (Fault::CopiesHang, 1),
    (Fault::BadDiskFitted, 3),
    (Fault::CopiesRecover, 1),
    (Fault::DaemonCrashes, 2),
    (Fault::CrashBeforeWrite, 2),
    (Fault::CrashAfterWrite, 2),
    (Fault::StandbyCatchesUp, 4),
];

pub struct Faults<'a> {
    world: &'a World,
    daemon: &'a Daemon,
    fleet: &'a Fleet,
    /// Each run leaves out some kinds, so that what they would mask can show.
    weights: Vec<(Fault, u32)>,
}

impl<'a> Faults<'a> {
    pub fn new(world: &'a World, daemon: &'a Daemon, fleet: &'a Fleet) -> Self {
        let weights = WEIGHTS.into_iter().filter(|_| world.context.chance(0.8)).collect();
        Self { world, daemon, fleet, weights }
    }

    pub fn inject_one(&self) {
        let chosen = self.weights.choose_weighted(&mut *self.world.context.rng(), |(_, weight)| *weight).copied();
        let Ok((fault, _)) = chosen else { return };
        match fault {
            Fault::DaemonCrashes => self.daemon.crash(),
            Fault::CrashBeforeWrite => self.daemon.log().arm(Crash::BeforeWrite),
            Fault::CrashAfterWrite => self.daemon.log().arm(Crash::AfterWrite),
            Fault::StandbyCatchesUp => self.daemon.let_standby_catch_up(),
            Fault::AllDisksVanish => self.inject_all(Fault::DiskVanishes),
            Fault::AllDisksReturn => self.inject_all(Fault::DiskReturns),
            _ => match self.world.context.pick(self.candidates(fault)) {
                Some(id) => self.inject(fault, &id),
                None => return,
            },
        }
        self.world.context.step(Step::Fault);
    }

    /// Ends every fault. A disk that has vanished either returns or stays away.
    pub fn heal(&self) {
        self.daemon.log().disarm();
        if self.world.context.chance(0.7) {
            self.inject_all(Fault::DiskReturns);
        }
        for machine in self.world.machines.lock().values_mut() {
            (machine.cut_off, machine.full, machine.copies) = (false, false, Copies::Work);
        }
        self.inject_all(Fault::Start);
    }

    fn inject_all(&self, fault: Fault) {
        // Otherwise the machines that have their own disks back would swap them for the stand-ins again.
        let is_on_stand_in = |id: &String| {
            let machine = &self.world.machines.lock()[id];
            machine.unmounted().is_some_and(|disk| disk < machine.mounted)
        };
        let ids = self.candidates(fault).into_iter();
        ids.filter(|id| fault != Fault::DiskReturns || is_on_stand_in(id)).for_each(|id| self.inject(fault, &id));
    }

    /// The machines that a fault can happen to.
    fn candidates(&self, fault: Fault) -> Vec<String> {
        let (machines, auditor) = (self.world.machines.lock(), self.world.auditor.lock());
        let bad_targets = machines.values().filter(|machine| machine.copies != Copies::Work).count();
        let applies = |id: &str, machine: &Machine| {
            let disk_is_known = auditor.beliefs.known_disks.contains_key(id);
            match fault {
                _ if machine.wrong_disk.is_some() => false,
                Fault::Stop | Fault::Reboot | Fault::CutOff => machine.is_reachable(),
                Fault::Start => !machine.running,
                Fault::Reconnect => machine.cut_off,
                Fault::DiskVanishes | Fault::DiskReplaced | Fault::CheckpointLost => disk_is_known,
                Fault::DiskReturns => disk_is_known && machine.unmounted().is_some(),
                Fault::CopiesFail | Fault::CopiesHang => bad_targets < BAD_TARGETS,
                Fault::BadDiskFitted => disk_is_known && bad_targets < BAD_TARGETS,
                Fault::CopiesRecover => machine.copies != Copies::Work,
                _ => true,
            }
        };
        machines.iter().filter(|(id, machine)| applies(id, machine)).map(|(id, _)| id.clone()).collect()
    }

    fn inject(&self, fault: Fault, id: &str) {
        self.world.context.trace(format_args!("{fault:?} on {id}"));
        let mut machines = self.world.machines.lock();
        let machine = machines.get_mut(id).expect("a candidate has a machine");
        let boots_before = machine.boots;
        self.change_machine(fault, id, machine);
        let disk_changed_under_it = machine.running && machine.boots != boots_before;
        drop(machines);
        if fault == Fault::Stop {
            self.fleet.stop(id);
        } else if disk_changed_under_it || matches!(fault, Fault::Start | Fault::Reboot) {
            self.fleet.boot(id);
        }
    }

    fn change_machine(&self, fault: Fault, id: &str, machine: &mut Machine) {
        match fault {
            Fault::CutOff | Fault::Reconnect => machine.cut_off = fault == Fault::CutOff,
            Fault::FillsOrEmpties => machine.full = self.world.context.chance(0.4),
            Fault::CopiesFail => machine.copies = Copies::Fail,
            Fault::CopiesHang => machine.copies = Copies::Hang,
            Fault::CopiesRecover => machine.copies = Copies::Work,
            Fault::DiskVanishes => {
                // A machine keeps its older disk. The other only ever stood in for it.
                if let Some(other) = machine.unmounted() {
                    self.world.destroy_disk(id, machine, other.max(machine.mounted));
                }
                machine.mount_new(Disk::default());
            }
            Fault::DiskReturns => machine.unmounted().into_iter().for_each(|disk| machine.mount(disk)),
            Fault::DiskReplaced => {
                self.world.destroy_disk(id, machine, machine.mounted);
                machine.mount_new(Disk::default());
            }
            Fault::BadDiskFitted => {
                self.change_machine(Fault::DiskReplaced, id, machine);
                machine.copies = if self.world.context.chance(0.7) { Copies::Fail } else { Copies::Hang };
            }
            Fault::CheckpointLost => {
                let replicas = mem::take(&mut machine.disk_mut().replicas);
                machine.disks.remove(&machine.mounted);
                machine.mount_new(Disk { replicas, ..Disk::default() });
            }
            Fault::ReplicaRots => {
                if let Some(object) = self.world.context.pick(machine.disk().replicas.keys().copied()) {
                    self.world.lose_replica(id, machine, object, Lack::Rotted);
                }
            }
            _ => {}
        }
    }
}
