//! Which copies have got further, so that the daemon does not time them out.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::proto::{MoveProgress, ObjectName};

/// As many as one heartbeat may carry with the longest names.
const MOST_REPORTED: usize = 2_000;

/// By move id, the object of each copy under way and the bytes that it had at the last look.
#[derive(Default)]
pub struct Progress(Mutex<BTreeMap<u64, (ObjectName, u64)>>);

/// A copy counts as under way until this is dropped.
pub struct UnderWay<'a>(&'a Progress, u64);

impl Progress {
    pub fn begin(&self, object: &ObjectName, move_id: u64) -> UnderWay<'_> {
        self.0.lock().insert(move_id, (object.clone(), 0));
        UnderWay(self, move_id)
    }

    /// The copies for which `copied_bytes` has changed since the last call.
    pub fn take(&self, copied_bytes: impl Fn(&ObjectName) -> u64) -> Vec<MoveProgress> {
        let mut copies = self.0.lock();
        let advanced = copies.iter_mut().filter_map(|(&move_id, (name, seen))| {
            let bytes = copied_bytes(name);
            let progress = || MoveProgress { pool: name.pool.clone(), object: name.object.clone(), move_id };
            (std::mem::replace(seen, bytes) != bytes).then(progress)
        });
        advanced.take(MOST_REPORTED).collect()
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
