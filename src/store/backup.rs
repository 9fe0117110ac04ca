//! The backup file: a signature, the records of a snapshot, and a manifest as the end mark.
//! Each record follows its length, which takes four bytes, little-endian.

use std::{
    io::{self, Read},
    iter,
};

use prost::Message;

use super::{
    Cause, Entry, Error, Sink,
    record::{self, Joiner},
};
use crate::stored::{Manifest, Record, RecordKind};

/// The high first byte and the line ends give away a transfer that treated the file as text.
const SIGNATURE: &[u8] = b"\x89copyset backup\r\n\x1a\n";
const CHUNK_BYTES: usize = 512 << 10;
/// Bounds what a damaged length can make the reader allocate.
const MAX_RECORD_BYTES: usize = 2 * CHUNK_BYTES;

/// The bytes of a backup of the snapshot with these parts, in pieces well under 1 MiB.
pub fn encode(parts: impl Iterator<Item = Vec<u8>>) -> impl Iterator<Item = Vec<u8>> {
    let records = parts.map(Some).chain([None]).zip(0..).flat_map(|(part, number)| match part {
        Some(part) => record::split(RecordKind::SnapshotPart, number, &part, CHUNK_BYTES).collect(),
        None => vec![Record::manifest(&Manifest { parts: number, ..Manifest::default() })],
    });
    iter::once(SIGNATURE.to_vec()).chain(records.map(|record| frame(&record)))
}

fn frame(record: &Record) -> Vec<u8> {
    [&(record.encoded_len() as u32).to_le_bytes()[..], &record.encode_to_vec()].concat()
}

/// Hands a backup to `sink` as a snapshot. Only `Ok` says that the sink got all of it.
pub fn read(mut reader: impl Read, sink: &mut Sink<'_>) -> Result<(), Error> {
    read_all(&mut reader, sink).map_err(|cause| cause.at("the backup"))
}

fn read_all(reader: &mut impl Read, sink: &mut Sink<'_>) -> Result<(), Cause> {
    if take(reader, SIGNATURE.len())? != SIGNATURE {
        return Err(Cause::Io("it does not start like a file that `copyset backup` wrote".into()));
    }
    sink(Entry::SnapshotStart).map_err(Cause::Damaged)?;
    let mut joiner = Joiner::new(RecordKind::SnapshotPart, 0);
    let manifest = loop {
        let record = next_record(reader)?;
        if record.kind() == RecordKind::Manifest {
            break record.into_manifest()?;
        }
        if let Some(part) = joiner.push(record)? {
            sink(Entry::SnapshotPart(&part)).map_err(|why| joiner.refused(&why))?;
        }
    };
    if !take(reader, 1)?.is_empty() {
        return Err(Cause::Damaged("it goes on after its end mark".into()));
    }
    joiner.finish(manifest.parts)
}

fn next_record(reader: &mut impl Read) -> Result<Record, Cause> {
    let cut_short = || Cause::Damaged("it is cut short before its end mark".into());
    let length = u32::from_le_bytes(take(reader, 4)?.try_into().map_err(|_| cut_short())?) as usize;
    if length > MAX_RECORD_BYTES {
        return Err(Cause::Damaged(format!("a record claims to have {length} bytes")));
    }
    let bytes = take(reader, length)?;
    if bytes.len() < length { Err(cut_short()) } else { Record::parse(&bytes, "a record") }
}

/// The next `count` bytes, or fewer at the end of the file.
fn take(reader: &mut impl Read, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(count);
    reader.take(count as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::suite::{Seen, bytes};

    fn file(parts: &[Vec<u8>]) -> Vec<u8> {
        encode(parts.iter().cloned()).flatten().collect()
    }

    fn parts_of(file: &[u8]) -> Result<Vec<Vec<u8>>, Cause> {
        let mut seen = Seen::default();
        read(file, &mut |entry| seen.absorb(entry)).map_err(|error| error.cause)?;
        Ok(seen.parts)
    }

    #[test]
    fn parts_of_any_size_come_back() {
        let parts = [0, 1, CHUNK_BYTES, 2 * CHUNK_BYTES + 1].map(|size| bytes(1, size));
        assert_eq!(parts_of(&file(&parts)).unwrap(), parts);
        assert!(parts_of(&file(&[])).unwrap().is_empty());
    }

    #[test]
    fn every_cut_every_flipped_bit_and_every_lost_record_is_noticed() {
        let parts = [bytes(1, 40), bytes(2, 9)];
        let whole = file(&parts);
        for position in 0..whole.len() {
            assert!(parts_of(&whole[..position]).is_err(), "cut at {position}");
            for bit in 0..8 {
                let mut changed = whole.clone();
                changed[position] ^= 1 << bit;
                assert!(parts_of(&changed).is_err(), "bit {bit} of byte {position}");
            }
        }
        for lost in 0..4 {
            let mut pieces: Vec<_> = encode(parts.iter().cloned()).collect();
            pieces.remove(lost);
            assert!(parts_of(&pieces.concat()).is_err(), "without piece {lost}");
        }
        assert!(parts_of(&whole.repeat(2)).is_err());
    }

    #[test]
    fn a_newer_backup_is_not_called_damaged() {
        let record = Record { format: 9, ..Record::manifest(&Manifest::default()) }.sealed();
        assert_eq!(
            parts_of(&[SIGNATURE, &frame(&record)].concat()),
            Err(Cause::Newer { found: 9, known: crate::store::format::FORMAT })
        );
    }
}
