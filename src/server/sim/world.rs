//! The state of a run that is outside the daemon and the nodes' processes.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering},
};

use parking_lot::Mutex;

use super::{
    auditor::Auditor,
    context::Context,
    ledger::Ledger,
    machines::{Copies, DiskId, Lack, Machine, Machines, ObjectId, Stuck},
    profile::Profile,
};
use crate::proto::ListMovesRequest;

pub struct World {
    pub context: Arc<Context>,
    pub profile: Profile,
    pub machines: Mutex<Machines>,
    pub auditor: Mutex<Auditor>,
    pub ledger: Mutex<Ledger>,
    /// Absent except while the run demands that other work ends beside it.
    pub stuck: Mutex<Option<Stuck>>,
    /// Whether calls, streams, copies and deletes fail at random.
    flaky: AtomicBool,
    serial: AtomicUsize,
}

impl World {
    pub fn new(context: Arc<Context>, profile: Profile, only_data: bool) -> Arc<Self> {
        let auditor = Mutex::new(Auditor::new(context.clone(), only_data));
        let (machines, ledger, stuck, flaky, serial) = Default::default();
        Arc::new(Self { context, profile, machines, auditor, ledger, stuck, flaky, serial })
    }

    /// A number for the name of a new node or object.
    pub fn serial(&self) -> usize {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }

    /// Has a fault take a replica from a machine's mounted disk.
    pub fn lose_replica(&self, id: &str, machine: &mut Machine, object: ObjectId, lack: Lack) {
        self.context.trace(format_args!("{id} loses {object:?}"));
        machine.disk_mut().replicas.remove(&object);
        machine.disk_mut().unreported_losses.insert(object, lack);
        self.ledger.lock().note_loss(object, id, machine.mounted, self.context.now());
    }

    /// Has a fault destroy one of a machine's disks.
    pub fn destroy_disk(&self, id: &str, machine: &mut Machine, disk: DiskId) {
        for object in machine.disks.remove(&disk).into_iter().flat_map(|disk| disk.replicas.into_keys()) {
            self.ledger.lock().note_loss(object, id, disk, self.context.now());
        }
    }

    /// What becomes of a node's copy of an object, if it is made now.
    pub fn fate_of_copy(&self, id: &str, object: ObjectId) -> Copies {
        if let Some(stuck) = &mut *self.stuck.lock()
            && stuck.thing.covers(id, object)
        {
            stuck.has_stopped_a_copy = true;
            return stuck.copies;
        }
        self.machines.lock()[id].copies
    }

    pub fn set_flaky(&self, flaky: bool) {
        self.flaky.store(flaky, Ordering::Relaxed);
    }

    /// Ends the trace of a failed run with the state that it was in.
    pub fn trace_state(&self) {
        let (machines, auditor) = (self.machines.lock(), self.auditor.lock());
        for (id, node) in auditor.list_nodes() {
            let Some(Machine { running, cut_off, full, copies, mounted, .. }) = machines.get(&id) else { continue };
            let truth = format!("running {running}, cut off {cut_off}, full {full}, copies {copies:?}, disk {mounted}");
            self.context.trace(format_args!(
                "at the end, {id}: {truth}; {:?} {:?} {node:?}",
                node.state(),
                node.health()
            ));
        }
        let moves = auditor.cluster().list_moves(&ListMovesRequest::default()).unwrap_or_default().moves;
        for found in &moves {
            self.context.trace(format_args!("at the end, {found:?}"));
        }
        auditor.cluster().list_pools().iter().for_each(|pool| self.context.trace(format_args!("at the end, {pool:?}")));
    }

    /// Whether this call, stream message, copy or delete is one that goes wrong.
    pub fn glitches(&self) -> bool {
        self.flaky.load(Ordering::Relaxed) && self.context.chance(self.profile.glitch_rate)
    }
}
