//! Reed-Solomon coding. A shard starts with its position, and with the length and checksum of its object.

use std::collections::BTreeMap;

use bytes::Bytes;
use ring::digest::{SHA256, digest};

use super::Result;

/// One byte of position, eight of length and 32 of checksum.
const HEADER_BYTES: usize = 41;

#[derive(Clone, Copy)]
pub struct Code {
    pub data: usize,
    pub parity: usize,
}

impl Code {
    /// The shards, in order of position.
    pub fn encode(self, object: &[u8]) -> Result<Vec<Bytes>> {
        // The coder takes shards of one size, which is even and not zero.
        let size = object.len().div_ceil(self.data).max(1).next_multiple_of(2);
        let mut padded = object.to_vec();
        padded.resize(size * self.data, 0);
        let parity = reed_solomon_simd::encode(self.data, self.parity, padded.chunks(size))?;
        let about = [&(object.len() as u64).to_be_bytes()[..], digest(&SHA256, object).as_ref()].concat();
        let bodies = padded.chunks(size).chain(parity.iter().map(Vec::as_slice));
        Ok((0..).zip(bodies).map(|(position, body)| [&[position][..], &about, body].concat().into()).collect())
    }
}

pub fn position_of(shard: &[u8]) -> Option<u32> {
    (shard.len() > HEADER_BYTES).then(|| shard[0].into())
}

/// The shards of one object that have been read so far.
pub struct Stripe {
    code: Code,
    /// By length and checksum, since a write that was cut short leaves shards of two versions. Then by position.
    versions: BTreeMap<Bytes, BTreeMap<usize, Bytes>>,
}

impl Stripe {
    pub fn new(code: Code) -> Self {
        Self { code, versions: BTreeMap::new() }
    }

    /// Gives the object once its shards are enough.
    pub fn add(&mut self, shard: Bytes) -> Result<Option<Bytes>> {
        let Some(position) = position_of(&shard) else { return Ok(None) };
        let (Code { data, parity }, about) = (self.code, shard.slice(1..HEADER_BYTES));
        let bodies = self.versions.entry(about.clone()).or_default();
        bodies.insert(position as usize, shard.slice(HEADER_BYTES..));
        if bodies.len() < data {
            return Ok(None);
        }
        let originals = bodies.range(..data).map(|(&position, body)| (position, body));
        let recoveries = bodies.range(data..).map(|(&position, body)| (position - data, body));
        let restored = reed_solomon_simd::decode(data, parity, originals, recoveries)?;
        let body =
            |position| bodies.get(&position).map(|body| &body[..]).or(restored.get(&position).map(Vec::as_slice));
        let mut object = (0..data).filter_map(body).collect::<Vec<_>>().concat();
        let (length, checksum) = about.split_at(8);
        object.truncate(u64::from_be_bytes(length.try_into()?).try_into()?);
        if digest(&SHA256, &object).as_ref() != checksum {
            return Err("the shards do not decode to the object that was written".into());
        }
        Ok(Some(object.into()))
    }
}
