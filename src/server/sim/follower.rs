//! A reader of the log, as a standby is.

use super::log::MemoryLog;
use crate::{
    cluster::{Cluster, Frozen},
    server::Replica,
    store::Log,
};

/// A replica and the last commit that it has absorbed.
pub struct Follower {
    pub replica: Replica,
    pub commit: u64,
}

impl Follower {
    pub fn new(history_bytes: usize) -> Self {
        Self { replica: Replica::new(history_bytes), commit: 0 }
    }

    pub fn cluster(&self) -> &Cluster {
        &self.replica.cluster
    }

    pub fn catch_up(&mut self, log: &MemoryLog) {
        let commit = log.replay(self.commit, &mut |entry| self.replica.absorb(entry)).unwrap();
        assert!(commit >= self.commit, "the store forgot commit {}", self.commit);
        self.commit = commit;
    }

    pub fn assert_matches(&self, other: &Frozen) {
        assert!(
            self.cluster().freeze().parts().eq(other.parts()),
            "the daemon forgot something, or its log does not replay to its state"
        );
    }
}
