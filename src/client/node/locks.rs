//! One lock for each object that is in use.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use crate::proto::ObjectName;

/// Each lock, with the number of those who hold it or wait for it.
type Table = HashMap<ObjectName, (Arc<AsyncMutex<()>>, usize)>;

#[derive(Clone, Default)]
pub struct Locks(Arc<Mutex<Table>>);

/// While it exists, the node neither deletes its object nor copies over it.
#[must_use = "the lock ends when this is dropped"]
pub struct ObjectLock {
    locks: Locks,
    object: ObjectName,
    /// Absent during the wait, when a drop must already tidy the table.
    held: Option<OwnedMutexGuard<()>>,
}

impl Locks {
    pub async fn lock(&self, object: &ObjectName) -> ObjectLock {
        let mutex = {
            let mut table = self.0.lock();
            let (mutex, users) = table.entry(object.clone()).or_default();
            *users += 1;
            mutex.clone()
        };
        let mut lock = ObjectLock { locks: self.clone(), object: object.clone(), held: None };
        lock.held = Some(mutex.lock_owned().await);
        lock
    }

    /// Whether anyone holds an object's lock, or waits for it.
    pub fn is_in_use(&self, object: &ObjectName) -> bool {
        self.0.lock().contains_key(object)
    }
}

impl Drop for ObjectLock {
    fn drop(&mut self) {
        self.held = None;
        let mut table = self.locks.0.lock();
        match table.get_mut(&self.object) {
            Some((_, users)) if *users > 1 => *users -= 1,
            _ => drop(table.remove(&self.object)),
        }
    }
}

impl std::fmt::Debug for ObjectLock {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("ObjectLock").field(&self.object).finish()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_lock_excludes_only_its_object_and_leaves_nothing_behind() {
        let locks = Locks::default();
        let [a, b] = ["a", "b"].map(|name| ObjectName { pool: "p".into(), object: name.into() });
        let held = locks.lock(&a).now_or_never().unwrap();
        assert!(locks.lock(&a).now_or_never().is_none());
        assert!(locks.lock(&b).now_or_never().is_some());
        assert!(locks.is_in_use(&a) && !locks.is_in_use(&b));
        drop(held);
        assert!(locks.0.lock().is_empty());
    }
}
