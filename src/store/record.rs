//! Cuts payloads into checksummed records, and puts them together again.

use std::mem;

use prost::Message;

use super::{
    Cause,
    format::{self, FORMAT},
};
use crate::stored::{Manifest, Record, RecordKind};

/// The records of one payload, in order. An empty payload still has one.
pub fn split(kind: RecordKind, number: u64, payload: &[u8], chunk_bytes: usize) -> impl Iterator<Item = Record> {
    let count = payload.len().div_ceil(chunk_bytes).max(1);
    (0..count).map(move |index| {
        let chunk = payload[index * chunk_bytes..payload.len().min((index + 1) * chunk_bytes)].to_vec();
        let (index, count) = (index as u32, count as u32);
        Record { format: FORMAT, kind: kind.into(), number, index, count, chunk, checksum: 0 }.sealed()
    })
}

impl Record {
    pub(super) fn head(last_commit: u64) -> Self {
        Self::whole(RecordKind::Head, last_commit, Vec::new())
    }

    pub(super) fn manifest(manifest: &Manifest) -> Self {
        Self::whole(RecordKind::Manifest, 0, manifest.encode_to_vec())
    }

    fn whole(kind: RecordKind, number: u64, chunk: Vec<u8>) -> Self {
        Self { format: FORMAT, kind: kind.into(), number, index: 0, count: 1, chunk, checksum: 0 }.sealed()
    }

    pub(super) fn sealed(self) -> Self {
        Self { checksum: self.computed_checksum(), ..self }
    }

    fn computed_checksum(&self) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&self.format.to_le_bytes());
        crc.update(&self.kind.to_le_bytes());
        crc.update(&self.number.to_le_bytes());
        crc.update(&self.index.to_le_bytes());
        crc.update(&self.count.to_le_bytes());
        crc.update(&self.chunk);
        crc.finalize()
    }

    /// Decodes and checks stored bytes. `name` says which record they should be.
    pub(super) fn parse(bytes: &[u8], name: &str) -> Result<Self, Cause> {
        match Self::decode(bytes) {
            Ok(record) if record.checksum == record.computed_checksum() => match record.format {
                ..=FORMAT => Ok(record),
                found => Err(Cause::Newer { found, known: FORMAT }),
            },
            _ => Err(Cause::Damaged(format!("{} fails its checksum", name.escape_debug()))),
        }
    }

    /// The number of the last whole commit, as a head record gives it.
    pub(super) fn into_head(self) -> Result<u64, Cause> {
        match self.kind() {
            RecordKind::Head => Ok(self.number),
            _ => Err(Cause::Damaged("its head is a record of another kind".into())),
        }
    }

    pub(super) fn into_manifest(self) -> Result<Manifest, Cause> {
        let payload = Joiner::new(RecordKind::Manifest, 0).push(self)?;
        payload
            .and_then(|payload| Manifest::decode(&payload[..]).ok())
            .ok_or_else(|| Cause::Damaged("its manifest does not decode".into()))
    }
}

/// Joins the records of consecutively numbered payloads, and notices any that is absent.
pub struct Joiner {
    kind: RecordKind,
    number: u64,
    index: u32,
    payload: Vec<u8>,
}

impl Joiner {
    pub fn new(kind: RecordKind, first: u64) -> Self {
        Self { kind, number: first, index: 0, payload: Vec::new() }
    }

    /// Returns the payload, in today's format, if `record` is its last.
    pub fn push(&mut self, mut record: Record) -> Result<Option<Vec<u8>>, Cause> {
        if (record.kind(), record.number, record.index) != (self.kind, self.number, self.index) {
            return Err(self.missing());
        }
        match self.index {
            0 => self.payload = record.chunk,
            _ => self.payload.append(&mut record.chunk),
        }
        self.index += 1;
        if self.index < record.count {
            return Ok(None);
        }
        (self.number, self.index) = (self.number + 1, 0);
        format::migrate(record.format, self.kind, mem::take(&mut self.payload)).map(Some)
    }

    /// The number of the payload that is due.
    pub fn due(&self) -> u64 {
        self.number
    }

    /// Checks that exactly the payloads before number `end` have arrived.
    pub fn finish(&self, end: u64) -> Result<(), Cause> {
        if (self.number, self.index) == (end, 0) { Ok(()) } else { Err(self.missing()) }
    }

    /// The error for a sink's objection to the payload that was just returned.
    pub fn refused(&self, why: &str) -> Cause {
        Cause::Damaged(format!("{} {} makes no sense ({why})", self.noun(), self.number - 1))
    }

    fn missing(&self) -> Cause {
        Cause::Damaged(format!("{} {} is missing or incomplete", self.noun(), self.number))
    }

    fn noun(&self) -> &'static str {
        match self.kind {
            RecordKind::Commit => "commit",
            RecordKind::SnapshotPart => "snapshot part",
            _ => "manifest",
        }
    }
}
