//! The table on etcd: plain reads, and writes that are fenced and take effect at most once.

use std::{mem, ops::Range, sync::Arc};

use parking_lot::{Mutex, MutexGuard};
use prost::Message;

use super::{
    HEAD, LEADER,
    client::Client,
    lease::Lease,
    wire::{CompactionRequest, Compare, KeyValue, RequestOp, TxnRequest},
};
use crate::{
    store::{
        Cause,
        table::{self, Head, Row, Table},
    },
    stored::Record,
};

/// 512 KiB and 17 operations, where etcd's defaults allow 1.5 MiB and 128.
const WRITE_ROWS: usize = 16;

/// The log in etcd, as its leader or a follower sees it.
pub struct EtcdLog {
    client: Arc<Client>,
    lease: Option<Lease>,
    /// Why this handle cannot write, if it cannot.
    writer: Mutex<Result<Writer, Cause>>,
    /// Whether etcd allowed the latest compaction. Absent until it has answered one.
    may_compact: Mutex<Option<bool>>,
}

struct Writer {
    term: i64,
    last_commit: u64,
    /// Every write tests and bumps the version of `head`. So an attempt that timed out
    /// cannot take effect after its retry, and the retry can tell whether it did before.
    head_version: i64,
    /// etcd's revision after the latest write, and after the previous snapshot.
    revision: i64,
    snapshot_revision: i64,
}

impl EtcdLog {
    pub(super) fn follower(client: Arc<Client>) -> Self {
        Self { client, lease: None, writer: Mutex::new(Err(Cause::Deposed)), may_compact: Mutex::default() }
    }

    /// Takes over the log, and clears away any commit that the last leader left unfinished.
    pub(super) fn leader(client: Arc<Client>, lease: Lease) -> Result<Self, Cause> {
        let head = client.get(HEAD, client.deadline())?;
        let last_commit = last_commit(head.as_ref())?;
        let (term, head_version) = (lease.term, head.map_or(0, |head| head.version));
        let writer = Writer { term, last_commit, head_version, revision: term, snapshot_revision: term };
        let log = Self { client, lease: Some(lease), writer: Mutex::new(Ok(writer)), may_compact: Mutex::default() };
        if head_version == 0
            && (table::manifest(&log)?.generation > 0 || !log.page(&table::commits(0..u64::MAX))?.is_empty())
        {
            return Err(Cause::Damaged(format!("the key `{HEAD}` is missing")));
        }
        log.remove(table::commits(last_commit + 1..u64::MAX))?;
        Ok(log)
    }

    /// Whether it is certain, at this instant, that no other daemon leads. Does not block.
    pub fn leads(&self) -> bool {
        self.lease.as_ref().is_some_and(Lease::holds)
    }

    /// Stops leading, and waits a moment for etcd to hear of it.
    pub fn resign(&self) {
        if let Some(renewer) = self.lease.as_ref().and_then(Lease::release) {
            let _ = renewer.join();
        }
    }

    /// Absent until etcd has answered a compaction, and so always if the daemon was told not to compact.
    pub fn may_compact(&self) -> Option<bool> {
        *self.may_compact.lock()
    }

    /// Updates [`Self::may_compact`] with a compaction that removes nothing.
    pub fn check_compaction(&self) {
        self.compact(1);
    }

    fn compact(&self, revision: i64) {
        if !self.client.config.compact {
            return;
        }
        match self.client.call(CompactionRequest { revision }, self.client.deadline()) {
            Ok(()) | Err(Cause::Compacted) => *self.may_compact.lock() = Some(true),
            Err(Cause::Refused(why)) => {
                if self.may_compact.lock().replace(false) != Some(false) {
                    tracing::warn!(why, "etcd refuses to compact its history; `copyset status` says what to do");
                }
            }
            Err(cause) => tracing::warn!("etcd's history was not compacted: {}", cause.at(self.name())),
        }
    }

    /// One transaction, which moves the head if it is the `last` of a write. The first to
    /// fail ends the term, for its outcome may never be known.
    fn write(&self, operations: Vec<RequestOp>, head: Head, last: bool) -> Result<(), Cause> {
        let mut state = self.writer.lock();
        let outcome = state.as_mut().map_err(|cause| cause.clone())?.write(&self.client, operations, head, last);
        if let Err(cause) = &outcome {
            *state = Err(cause.clone());
            self.lease.as_ref().map(Lease::release);
        }
        MutexGuard::unlock_fair(state);
        outcome
    }
}

impl Drop for EtcdLog {
    fn drop(&mut self) {
        self.resign();
    }
}

impl Writer {
    fn write(&mut self, client: &Client, mut success: Vec<RequestOp>, head: Head, last: bool) -> Result<(), Cause> {
        let last_commit = head.after(self.last_commit)?.filter(|_| last).unwrap_or(self.last_commit);
        success.push(RequestOp::put(client.key(HEAD), Record::head(last_commit).encode_to_vec(), 0));
        let compare = vec![
            Compare::created_at(client.key(LEADER), self.term),
            Compare::has_version(client.key(HEAD), self.head_version),
        ];
        let failure = vec![RequestOp::get(client.key(LEADER)), RequestOp::get(client.key(HEAD))];
        let response = client.call(TxnRequest { compare, success, failure }, client.deadline())?;
        let applied_before = response.found(0).is_some_and(|leader| leader.create_revision == self.term)
            && response.found(1).is_some_and(|head| head.version == self.head_version + 1);
        if !response.succeeded && !applied_before {
            return Err(Cause::Deposed);
        }
        self.last_commit = last_commit;
        self.head_version += 1;
        self.revision = response.header.map_or(self.revision, |header| header.revision);
        Ok(())
    }
}

fn last_commit(head: Option<&KeyValue>) -> Result<u64, Cause> {
    head.map_or(Ok(0), |head| Record::parse(&head.value, &format!("the key `{HEAD}`"))?.into_head())
}

impl Table for EtcdLog {
    const CHUNK_BYTES: usize = 32 << 10;

    fn name(&self) -> &str {
        &self.client.name
    }

    fn head(&self) -> Result<u64, Cause> {
        last_commit(self.client.get(HEAD, self.client.deadline())?.as_ref())
    }

    fn page(&self, keys: &Range<String>) -> Result<Vec<Row>, Cause> {
        let row = |row: KeyValue| {
            let key =
                row.key.strip_prefix(self.client.config.prefix.as_bytes()).and_then(|key| str::from_utf8(key).ok());
            Ok((key.ok_or_else(|| Cause::Damaged("it holds a foreign key".into()))?.to_owned(), row.value))
        };
        self.client.page(keys)?.into_iter().map(row).collect()
    }

    fn put(&self, rows: impl Iterator<Item = Row>, head: Head) -> Result<(), Cause> {
        let mut puts = rows.map(|(key, value)| RequestOp::put(self.client.key(&key), value, 0)).peekable();
        while puts.peek().is_some() {
            let batch = puts.by_ref().take(WRITE_ROWS).collect();
            self.write(batch, head, puts.peek().is_none())?;
        }
        Ok(())
    }

    fn remove(&self, keys: Range<String>) -> Result<(), Cause> {
        let delete = RequestOp::delete(self.client.key(&keys.start), self.client.key(&keys.end));
        self.write(vec![delete], Head::Keep, true)
    }

    /// Compacts as far as the snapshot before this one, so that etcd's other users keep recent history.
    fn reclaim(&self) -> Result<(), Cause> {
        let revision = match &mut *self.writer.lock() {
            Ok(writer) => mem::replace(&mut writer.snapshot_revision, writer.revision),
            Err(_) => return Ok(()),
        };
        self.compact(revision);
        Ok(())
    }
}
