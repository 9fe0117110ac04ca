//! A log in memory that fails on request.

use parking_lot::Mutex;
use prost::Message;

use crate::{
    proto::CopyState,
    store::{Cause, Entry, Error, Log, Sink},
    stored::{Events, ObjectChanged, event::Kind},
};

/// Where the next append fails.
#[derive(Clone, Copy, Debug)]
pub enum Crash {
    BeforeWrite,
    AfterWrite,
}

/// A planted fault, to show that the simulation would notice a real one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    /// A crash loses a commit that was acknowledged.
    ForgetLastCommit,
    /// A move drops a holder as it starts.
    DropBeforeReport,
    /// A move counts its incoming nodes as holders as it starts.
    BelieveBeforeReport,
    /// Every node is stored with the same zone, so copysets double up in it.
    DoubleUpInDomain,
    /// When a move ends, two of its object's holders have each other's positions.
    SwapShards,
}

#[derive(Clone, Default)]
struct Contents {
    /// The last commit that the snapshot covers.
    base: u64,
    snapshot: Vec<Vec<u8>>,
    commits: Vec<Vec<u8>>,
    crash: Option<Crash>,
}

#[derive(Default)]
pub struct MemoryLog {
    contents: Mutex<Contents>,
    sabotage: Option<Sabotage>,
}

fn failure(cause: Cause) -> Error {
    Error { store: "the simulated store".to_owned(), cause }
}

impl MemoryLog {
    pub fn new(sabotage: Option<Sabotage>) -> Self {
        Self { sabotage, ..Self::default() }
    }

    /// As a copy of the daemon's directory would have it.
    pub fn copy(&self) -> Self {
        Self { contents: Contents { crash: None, ..self.contents.lock().clone() }.into(), sabotage: self.sabotage }
    }

    pub fn arm(&self, crash: Crash) {
        self.contents.lock().crash = Some(crash);
    }

    pub fn disarm(&self) {
        self.contents.lock().crash = None;
    }

    /// The parts of the snapshot, marked true, and then the commits.
    pub fn entries(&self) -> Vec<(bool, Vec<u8>)> {
        let contents = self.contents.lock();
        let parts = contents.snapshot.iter().map(|part| (true, part.clone()));
        parts.chain(contents.commits.iter().map(|commit| (false, commit.clone()))).collect()
    }

    fn tamper(&self, payload: &[u8]) -> Vec<u8> {
        let Some(sabotage) = self.sabotage else { return payload.to_vec() };
        let mut events = Events::decode(payload).unwrap();
        for kind in events.events.iter_mut().filter_map(|event| event.kind.as_mut()) {
            match kind {
                Kind::NodeSet(node) if sabotage == Sabotage::DoubleUpInDomain => {
                    node.spec.as_mut().unwrap().labels.insert("zone".to_owned(), "0".to_owned());
                }
                Kind::ObjectChanged(changed) => tamper_with_move(changed, sabotage),
                _ => {}
            }
        }
        events.encode_to_vec()
    }
}

fn tamper_with_move(changed: &mut ObjectChanged, sabotage: Sabotage) {
    let Some(at) = changed.whereabouts.as_mut().filter(|at| at.holders.len() > 1) else { return };
    if sabotage == Sabotage::SwapShards && at.r#move.is_none() && at.positions.len() > 1 {
        return at.positions.swap(0, 1);
    }
    let mut copies = at.r#move.iter().flat_map(|record| &record.copies);
    let Some(target) = copies.find(|copy| copy.state() == CopyState::Issued).map(|copy| copy.node) else { return };
    if sabotage == Sabotage::DropBeforeReport {
        (changed.primary, _) = (0, at.holders.pop());
    } else if sabotage == Sabotage::BelieveBeforeReport {
        at.r#move = None;
        at.holders.push(target);
        at.holders.sort_unstable();
        at.standings.clear();
    }
}

impl Log for MemoryLog {
    fn replay(&self, after: u64, sink: &mut Sink<'_>) -> Result<u64, Error> {
        let contents = self.contents.lock();
        let parts = contents.snapshot.iter().map(|part| Entry::SnapshotPart(part));
        let snapshot = [Entry::SnapshotStart].into_iter().chain(parts).filter(|_| after < contents.base);
        let commits = contents.commits.iter().skip(after.saturating_sub(contents.base) as usize);
        let mut entries = snapshot.chain(commits.map(|commit| Entry::Commit(commit)));
        entries.try_for_each(sink).map_err(|why| failure(Cause::Damaged(why)))?;
        Ok(contents.base + contents.commits.len() as u64)
    }

    fn append(&self, number: u64, payload: &[u8]) -> Result<(), Error> {
        let mut contents = self.contents.lock();
        assert_eq!(number, contents.base + contents.commits.len() as u64 + 1);
        let crash = contents.crash.take();
        if !matches!(crash, Some(Crash::BeforeWrite)) {
            contents.commits.push(self.tamper(payload));
        } else if self.sabotage == Some(Sabotage::ForgetLastCommit) {
            contents.commits.pop();
        }
        crash.map_or(Ok(()), |crash| Err(failure(Cause::Io(format!("{crash:?}")))))
    }

    fn snapshot(&self, number: u64, parts: &mut dyn Iterator<Item = Option<Vec<u8>>>) -> Result<(), Error> {
        let Some(snapshot) = parts.collect() else { return Ok(()) };
        let mut contents = self.contents.lock();
        let covered = contents.commits.len().min((number - contents.base) as usize);
        contents.commits.drain(..covered);
        (contents.base, contents.snapshot) = (number, snapshot);
        Ok(())
    }
}
