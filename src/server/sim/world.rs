//! The state of a run that is outside the daemon and the nodes' processes.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering},
};

use parking_lot::Mutex;

use super::{
    auditor::Auditor,
    context::Context,
    machines::{Machine, Machines},
    profile::Profile,
};
use crate::proto::ListMovesRequest;

pub struct World {
    pub context: Arc<Context>,
    pub profile: Profile,
    pub machines: Mutex<Machines>,
    pub auditor: Mutex<Auditor>,
    /// Whether calls, streams, copies and deletes fail at random.
    flaky: AtomicBool,
    serial: AtomicUsize,
}

impl World {
    pub fn new(context: Arc<Context>, profile: Profile) -> Arc<Self> {
        let auditor = Mutex::new(Auditor::new(context.clone()));
        let (machines, flaky, serial) = Default::default();
        Arc::new(Self { context, profile, machines, auditor, flaky, serial })
    }

    /// A number for the name of a new node or object.
    pub fn serial(&self) -> usize {
        self.serial.fetch_add(1, Ordering::Relaxed)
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
