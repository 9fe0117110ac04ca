//! A bounded memory of who changed what, and of what has been removed.

use std::{collections::VecDeque, sync::Arc};

use hashbrown::HashSet;

use crate::proto::AuditEntry;

const ENTRIES: usize = 1_000;
const DEPARTED: usize = 10_000;

#[derive(Clone, Default)]
pub struct AuditTrail {
    /// Oldest first.
    pub(super) entries: VecDeque<Arc<AuditEntry>>,
    /// Oldest first.
    pub(super) departed: VecDeque<Arc<str>>,
    departed_set: HashSet<Arc<str>>,
}

impl AuditTrail {
    /// Oldest first.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &AuditEntry> {
        self.entries.iter().map(Arc::as_ref)
    }

    pub(super) fn push(&mut self, entry: AuditEntry) {
        if self.entries.len() == ENTRIES {
            self.entries.pop_front();
        }
        self.entries.push_back(Arc::new(entry));
    }

    pub(super) fn remember_departed(&mut self, name: &str) {
        let name = Arc::<str>::from(name);
        if self.departed_set.insert(name.clone()) {
            self.departed.push_back(name);
        }
        if self.departed.len() > DEPARTED
            && let Some(oldest) = self.departed.pop_front()
        {
            self.departed_set.remove(&oldest);
        }
    }

    /// Tells a repeated removal, which succeeds, from a mistyped name, which does not.
    pub fn has_departed(&self, name: &str) -> bool {
        self.departed_set.contains(name)
    }
}
