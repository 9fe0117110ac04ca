//! The layer that holds a call, its request and its answer to the daemon's limits.
//!
//! tonic bounds the size of one message, and not the memory that all of them take together.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use http_body_util::Full;
use tonic::{Status, body::Body};
use tower::service_fn;

use super::{
    body,
    call::{Handler, origin},
};
use crate::{
    net::{Quota, Share},
    server::{
        Caller,
        auth::Access,
        daemon::Daemon,
        limits::{self, MAX_REQUEST_BYTES, Refusal},
        methods::Shape,
    },
};

/// A health check names one service.
const OPEN_REQUEST_BYTES: usize = 512;
/// A single answer this small is not worth counting.
const SMALL_ANSWER_BYTES: usize = 1 << 10;

pub fn layer<S: Handler>(daemon: Arc<Daemon>, next: S) -> impl Handler + use<S> {
    service_fn(move |request| {
        call(daemon.clone(), next.clone(), request).map(|outcome| Ok(outcome.unwrap_or_else(Status::into_http)))
    })
}

async fn call(daemon: Arc<Daemon>, mut next: impl Handler, request: Request<Body>) -> Result<Response<Body>, Status> {
    let ((method, connection), quotas) = (origin(&request)?, &daemon.quotas);
    if connection.is_surplus {
        return Err(Refusal::Connections(quotas.connections.limit).into());
    }
    let is_anonymous = daemon.security.auth.is_some() && request.extensions().get::<Caller>().is_none();
    let calls = match method.shape {
        _ if is_anonymous => &quotas.anonymous_calls,
        Shape::Watch => &quotas.opening_watches,
        _ => &quotas.calls,
    };
    let place = calls.take(1).ok_or(Refusal::Calls(calls.limit))?;

    let (head, body) = request.into_parts();
    let (body, _memory) = if method.shape == Shape::Bidirectional {
        (body, None)
    } else {
        let limit = if method.access == Access::Open { OPEN_REQUEST_BYTES } else { MAX_REQUEST_BYTES };
        let may_be_gzip = head.headers.get("grpc-encoding").is_some_and(|encoding| encoding == "gzip");
        let (framed, memory) =
            limits::receive(body, may_be_gzip, &method.request, limit, &quotas.request_bytes).await?;
        (Body::new(Full::new(framed)), memory)
    };
    let Ok(response) = next.call(Request::from_parts(head, body)).await;

    // A call keeps its place until its answer ends. An open watch is counted by the hub instead.
    let place = (method.shape != Shape::Watch).then_some(place);
    let count = move |chunk: Bytes| {
        let _kept = &place;
        match method.shape == Shape::Unary && chunk.len() <= SMALL_ANSWER_BYTES {
            true => Ok(chunk),
            false => count_until_sent(chunk, &daemon.quotas.answer_bytes, &connection.unread),
        }
    };
    Ok(response.map(|answer| body::checked(answer, count)))
}

/// When memory for answers runs out, only the connections that are behind with their reading are refused.
fn count_until_sent(chunk: Bytes, all: &Arc<Quota>, own: &Arc<Quota>) -> Result<Bytes, Status> {
    let share = match own.used() > own.limit {
        true => all.take(chunk.len()).ok_or(Refusal::UnreadAnswers)?,
        false => all.overdraw(chunk.len()),
    };
    Ok(Bytes::from_owner(CountedChunk { _shares: [share, own.overdraw(chunk.len())], chunk }))
}

/// Bytes that stay counted while they wait in the connection's queue.
struct CountedChunk {
    chunk: Bytes,
    _shares: [Share; 2],
}

impl AsRef<[u8]> for CountedChunk {
    fn as_ref(&self) -> &[u8] {
        &self.chunk
    }
}
