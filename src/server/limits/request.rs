//! Receives a call's one message, within bounds of size, memory and time.

use std::{io::Read, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use flate2::read::GzDecoder;
use http_body_util::BodyExt;
use prost_reflect::MessageDescriptor;
use tonic::body::Body;

use super::{refusal::Refusal, weight::weigh};
use crate::net::{Quota, Share};

pub const MAX_REQUEST_BYTES: usize = 16 << 20;
/// Heartbeats and single assignments are this small, and only the limit on calls applies to them.
const SMALL_BYTES: usize = 512;
/// gRPC puts a flag and a length before each message.
const PREFIX_BYTES: usize = 5;
const COMPRESSED: u8 = 1;
const ARRIVAL: Duration = Duration::from_secs(20);

/// Returns the message with its prefix, and the share of `memory` to hold for as long as the call runs.
pub async fn receive(
    mut body: Body,
    may_be_gzip: bool,
    kind: &MessageDescriptor,
    limit: usize,
    memory: &Arc<Quota>,
) -> Result<(Bytes, Option<Share>), Refusal> {
    let arrival = tokio::time::timeout(ARRIVAL, collect(&mut body, limit, memory)).await;
    let (mut framed, mut share) = arrival.map_err(|_| Refusal::Slow(ARRIVAL.as_secs()))??;
    if may_be_gzip && framed[0] == COMPRESSED {
        (framed, share) = decompress(&framed[PREFIX_BYTES..], limit, memory)?;
    }
    if share.is_none() {
        return Ok((framed, None));
    }
    drop(share);
    let weight = weigh(&framed[PREFIX_BYTES..], kind);
    if weight > memory.limit {
        return Err(Refusal::TooManyEntries(weight));
    }
    Ok((framed, Some(take(memory, weight)?)))
}

fn take(memory: &Arc<Quota>, bytes: usize) -> Result<Share, Refusal> {
    memory.take(bytes).ok_or(Refusal::RequestBytes(memory.limit))
}

/// The memory for a message that says it has so many bytes.
fn reserve(bytes: usize, limit: usize, memory: &Arc<Quota>) -> Result<Option<Share>, Refusal> {
    if bytes > limit {
        return Err(Refusal::TooLarge { bytes, limit });
    }
    (bytes > SMALL_BYTES).then(|| take(memory, bytes)).transpose()
}

/// tonic would do this too, but only after the limits were checked. gzip ends with the length of its content.
fn decompress(gzip: &[u8], limit: usize, memory: &Arc<Quota>) -> Result<(Bytes, Option<Share>), Refusal> {
    let length = gzip.last_chunk().map_or(0, |&length| u32::from_le_bytes(length));
    let share = reserve(length as usize, limit, memory)?;
    let mut framed = [&[0][..], &length.to_be_bytes()].concat();
    match GzDecoder::new(gzip).take(u64::from(length) + 1).read_to_end(&mut framed) {
        Ok(bytes) if bytes == length as usize => Ok((framed.into(), share)),
        _ => Err(Refusal::Malformed("its gzip data is damaged".to_owned())),
    }
}

/// Judges a message by the length that it declares, before any more of it is read.
async fn collect(body: &mut Body, limit: usize, memory: &Arc<Quota>) -> Result<(Bytes, Option<Share>), Refusal> {
    let mut framed = Bytes::new();
    while framed.len() < PREFIX_BYTES {
        let data = more(body).await?;
        framed = if framed.is_empty() { data } else { [framed, data].concat().into() };
    }
    let bytes = u32::from_be_bytes([framed[1], framed[2], framed[3], framed[4]]) as usize;
    let (share, total) = (reserve(bytes, limit, memory)?, PREFIX_BYTES + bytes);
    if framed.len() < total {
        let mut whole = BytesMut::with_capacity(total);
        whole.extend_from_slice(&std::mem::take(&mut framed));
        while whole.len() < total {
            whole.extend_from_slice(&more(body).await?);
        }
        framed = whole.freeze();
    }
    if framed.len() > total || next(body).await?.is_some() {
        return Err(Refusal::Malformed("it goes on after its message".to_owned()));
    }
    Ok((framed, share))
}

async fn more(body: &mut Body) -> Result<Bytes, Refusal> {
    next(body).await?.ok_or_else(|| Refusal::Malformed("it ends before its message does".to_owned()))
}

/// The next bytes, or `None` at the end.
async fn next(body: &mut Body) -> Result<Option<Bytes>, Refusal> {
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| Refusal::Malformed(error.message().to_owned()))?;
        if let Some(data) = frame.into_data().ok().filter(|data| !data.is_empty()) {
            return Ok(Some(data));
        }
    }
    Ok(None)
}
