//! State that follows a log.

use std::{collections::VecDeque, panic::resume_unwind, sync::mpsc, thread};

use prost::Message;

use super::hub::Hub;
use crate::{
    cluster::{Cluster, PlacementNotice},
    store::{self, Entry, Log},
    stored::Events,
};

/// What a commit costs a store and a restart beyond its payload, in bytes of payload.
pub(super) const COMMIT_OVERHEAD: usize = 128;

/// A cluster as a log has it so far, with the recent changes that watchers may resume from.
pub struct Replica {
    pub cluster: Cluster,
    pub(super) hub: Hub,
    /// The size of the last snapshot, and of the commits since.
    pub(super) snapshot_bytes: usize,
    pub(super) log_bytes: usize,
}

/// The reading thread passes entries on in lots of about so many events, and is at most so many lots ahead.
const LOT_EVENTS: usize = 4_096;
const READ_AHEAD: usize = 4;
const LEAST_NOTICE_BYTES: usize = size_of::<PlacementNotice>();

/// Whether watchers may resume from before a commit.
#[derive(Clone, Copy, PartialEq)]
enum History {
    Keep,
    Skip,
}

/// An entry of the log, with its size there.
enum Decoded {
    SnapshotStart,
    SnapshotPart(Events, usize),
    Commit(Events, usize),
}

impl Decoded {
    fn new(entry: Entry<'_>) -> Result<Self, String> {
        let decode = |bytes| Events::decode(bytes).map_err(|error| error.to_string());
        Ok(match entry {
            Entry::SnapshotStart => Self::SnapshotStart,
            Entry::SnapshotPart(bytes) => Self::SnapshotPart(decode(bytes)?, bytes.len()),
            Entry::Commit(bytes) => Self::Commit(decode(bytes)?, bytes.len()),
        })
    }

    fn events(&self) -> usize {
        match self {
            Self::SnapshotStart => 0,
            Self::SnapshotPart(events, _) | Self::Commit(events, _) => events.events.len(),
        }
    }
}

fn read_ahead(log: &dyn Log, sender: &mpsc::SyncSender<Vec<Decoded>>) -> Result<u64, store::Error> {
    let (mut lot, mut events) = (Vec::new(), 0);
    let last_commit = log.replay(0, &mut |entry| {
        let entry = Decoded::new(entry)?;
        events += entry.events();
        lot.push(entry);
        if events < LOT_EVENTS {
            return Ok(());
        }
        events = 0;
        sender.send(std::mem::take(&mut lot)).map_err(|error| error.to_string())
    });
    // If no one listens any more, the caller has an error of its own.
    let _ = sender.send(lot);
    last_commit
}

impl Replica {
    pub fn new(history_bytes: usize) -> Self {
        Self { cluster: Cluster::default(), hub: Hub::new(history_bytes), snapshot_bytes: 0, log_bytes: 0 }
    }

    /// Reads a whole log, and returns the number of its last commit too.
    pub fn load(log: &dyn Log, history_bytes: usize) -> Result<(Self, u64), store::Error> {
        let (sender, receiver) = mpsc::sync_channel(READ_AHEAD);
        let (last_commit, replica) = thread::scope(|scope| {
            let reader = scope.spawn(move || read_ahead(log, &sender));
            let replica = Self::follow(receiver.into_iter().flatten(), history_bytes);
            (reader.join().unwrap_or_else(|panic| resume_unwind(panic)), replica)
        });
        if let Ok(replica) = replica {
            return Ok((replica, last_commit?));
        }
        // The reader was ahead by then. Reading in step with it lets the store say which entry is at fault.
        let mut replica = Self::new(history_bytes);
        let last_commit = log.replay(0, &mut |entry| replica.absorb(entry))?;
        Ok((replica, last_commit))
    }

    /// Only the last commits would stay in the watchers' history, so only they are put there.
    fn follow(entries: impl Iterator<Item = Decoded>, history_bytes: usize) -> Result<Self, String> {
        let loading = || Self { cluster: Cluster::loading(), ..Self::new(history_bytes) };
        let (mut replica, mut recent, mut events) = (loading(), VecDeque::<Decoded>::new(), 0);
        for entry in entries {
            if matches!(entry, Decoded::SnapshotStart) {
                (replica, recent, events) = (loading(), VecDeque::new(), 0);
                continue;
            }
            events += entry.events();
            recent.push_back(entry);
            while let Some(oldest) = recent.pop_front_if(|oldest| {
                !matches!(oldest, Decoded::Commit(..)) || events - oldest.events() > history_bytes / LEAST_NOTICE_BYTES
            }) {
                events -= oldest.events();
                replica.apply(oldest, History::Skip)?;
            }
        }
        recent.into_iter().try_for_each(|entry| replica.apply(entry, History::Keep))?;
        replica.cluster.finish_loading().map_err(|error| error.to_string())?;
        Ok(replica)
    }

    /// A [`crate::store::Sink`]. After an error the replica is of no more use.
    pub fn absorb(&mut self, entry: Entry<'_>) -> Result<(), String> {
        self.apply(Decoded::new(entry)?, History::Keep)
    }

    fn apply(&mut self, entry: Decoded, history: History) -> Result<(), String> {
        match entry {
            Decoded::SnapshotStart => *self = Self::new(self.hub.capacity()),
            Decoded::SnapshotPart(part, bytes) => {
                self.cluster.replay_snapshot(&part).map_err(|error| error.to_string())?;
                self.hub.start_at(self.cluster.revision());
                self.snapshot_bytes += bytes;
            }
            Decoded::Commit(commit, bytes) => {
                let mut notices = (history == History::Keep).then(Vec::new);
                self.cluster.replay_commit(&commit, notices.as_mut()).map_err(|error| error.to_string())?;
                match notices {
                    Some(notices) => _ = self.hub.publish(notices, self.cluster.revision()),
                    None => self.hub.start_at(self.cluster.revision()),
                }
                self.log_bytes += bytes + COMMIT_OVERHEAD;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{Context, Order},
        proto::*,
        store::SledLog,
    };

    #[test]
    fn a_load_finds_every_object_and_keeps_the_history_that_following_the_log_would() {
        let dir = tempfile::tempdir().unwrap();
        let (log, mut cluster) = (SledLog::open(dir.path()).unwrap(), Cluster::found(Default::default(), "test", 1, 0));
        let nodes = ["a", "b", "c"].map(|id| NodeSpec { id: id.into(), ..Default::default() }).into();
        cluster.carry_out(&Order::Add(AddNodesRequest { nodes, ..Default::default() }), Context::daemon(0)).unwrap();
        for commit in 1..=50 {
            for object in (0..10).map(|number| format!("{commit}-{number}")) {
                cluster.assign(&AssignCopysetRequest { object, ..Default::default() }).unwrap();
            }
            log.append(commit, &cluster.take_commit().unwrap().events.encode_to_vec()).unwrap();
        }
        let history_bytes = 100 * LEAST_NOTICE_BYTES;
        let ((loaded, last_commit), mut followed) =
            (Replica::load(&log, history_bytes).unwrap(), Replica::new(history_bytes));
        log.replay(0, &mut |entry| followed.absorb(entry)).unwrap();

        assert_eq!((last_commit, loaded.cluster.check()), (50, vec![]));
        let kept = |replica: &Replica| -> Vec<_> {
            (0..=cluster.revision()).map(|after| replica.hub.since(None, after).map(Iterator::count)).collect()
        };
        assert_eq!(kept(&loaded), kept(&followed));
        assert!(kept(&loaded)[0].is_none() && kept(&loaded).contains(&Some(20)));
    }
}
