//! The outermost layer: the rules of gRPC that tonic leaves out, and the count of each method's calls.
//!
//! tonic runs a call whatever its HTTP method and content type. It answers a passed deadline with `CANCELLED`, and
//! lets a stream outlive its deadline. `tests/e2e/protocol.rs` has a test for each.

use std::{future::pending, sync::Arc, time::Duration};

use futures_util::FutureExt;
use http::{
    HeaderValue, Request, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE},
};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status, body::Body};
use tower::service_fn;

use super::{body, call::Handler};
use crate::server::{
    daemon::Daemon,
    errors::{not_leader, status},
    limits::Refusal,
    methods::{Method, Shape},
};

/// A deadline counts as passed this much sooner, so that tonic's own timer never fires first.
const AHEAD_OF_TONIC: Duration = Duration::from_millis(2);

/// `closing` ends the streams of health and reflection, which would otherwise hold up the daemon's exit.
pub fn layer<S: Handler>(daemon: Arc<Daemon>, closing: CancellationToken, next: S) -> impl Handler + use<S> {
    let closing = Arc::new(closing);
    service_fn(move |request: Request<Body>| {
        let method = daemon.methods.at(request.uri().path()).cloned();
        handle(method, Instant::now(), closing.clone(), next.clone(), request).map(Ok)
    })
}

async fn handle(
    method: Option<Arc<Method>>,
    started: Instant,
    closing: Arc<CancellationToken>,
    mut next: impl Handler,
    mut request: Request<Body>,
) -> Response<Body> {
    if let Some(refusal) = refuse_unless_grpc(&request) {
        return refusal;
    }
    let Some(method) = method else { return unknown_method().into_http() };
    // Some clients offer gzip on every call. Only those that compress their own requests get compressed answers.
    if request.headers().get("grpc-encoding").is_none_or(|encoding| encoding != "gzip") {
        request.headers_mut().remove("grpc-accept-encoding");
    }
    request.extensions_mut().insert(method.clone());
    let timeout = request.headers().get("grpc-timeout").and_then(parse_timeout);
    let deadline = timeout.and_then(|timeout| started.checked_add(timeout.saturating_sub(AHEAD_OF_TONIC)));
    let response = match timeout {
        Some(Duration::ZERO) => deadline_exceeded().into_http(),
        _ => tokio::select! {
            biased;
            Ok(response) = next.call(request) => name_undecodable(response),
            status = expiry(deadline) => status.into_http(),
        },
    };
    method.record(code_of(&response), started.elapsed());
    match (method.shape, method.is_ours) {
        (Shape::Unary, _) => response,
        (_, true) if deadline.is_none() => response,
        (_, true) => response.map(|stream| body::until(stream, expiry(deadline))),
        (_, false) => response.map(|stream| body::until(stream, expiry_or_exit(deadline, closing))),
    }
}

/// An HTTP status, so that no client takes the answer for a success.
fn refuse_unless_grpc(request: &Request<Body>) -> Option<Response<Body>> {
    let content_type = request.headers().get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let is_protobuf = matches!(
        content_type.split(|&byte| byte == b';').next(),
        Some(b"application/grpc" | b"application/grpc+proto")
    );
    let (http_status, message) = match (request.method() == http::Method::POST, is_protobuf) {
        (true, true) => return None,
        (false, _) => (StatusCode::METHOD_NOT_ALLOWED, "this port takes only gRPC, which uses POST"),
        (true, false) => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "this port takes only the content type application/grpc"),
    };
    let mut response = status(Code::InvalidArgument, "NOT_GRPC", message).into_http();
    *response.status_mut() = http_status;
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
    Some(response)
}

/// Up to eight digits, and a unit.
fn parse_timeout(header: &HeaderValue) -> Option<Duration> {
    let (digits, unit) = header.to_str().ok()?.split_at_checked(header.len().checked_sub(1)?)?;
    let count = digits.parse().ok().filter(|_| digits.len() <= 8)?;
    let duration = match unit {
        "H" => Duration::from_hours,
        "M" => Duration::from_mins,
        "S" => Duration::from_secs,
        "m" => Duration::from_millis,
        "u" => Duration::from_micros,
        "n" => Duration::from_nanos,
        _ => return None,
    };
    Some(duration(count))
}

async fn expiry(deadline: Option<Instant>) -> Status {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => pending().await,
    }
    deadline_exceeded()
}

async fn expiry_or_exit(deadline: Option<Instant>, closing: Arc<CancellationToken>) -> Status {
    closing.run_until_cancelled(expiry(deadline)).await.unwrap_or_else(not_leader)
}

fn deadline_exceeded() -> Status {
    let message = "the call's deadline has passed; a change may have been made, and is safe to repeat";
    status(Code::DeadlineExceeded, "DEADLINE_PASSED", message)
}

fn unknown_method() -> Status {
    let message = concat!("copyset ", env!("CARGO_PKG_VERSION"), " has no such method; check its name, or upgrade");
    status(Code::Unimplemented, "UNKNOWN_METHOD", message)
}

/// A call that fails before its first message has its status among the headers.
fn code_of(response: &Response<Body>) -> Code {
    response.headers().get(Status::GRPC_STATUS).map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()))
}

/// tonic calls a message that it cannot decode an internal error. The daemon's own errors all have details.
fn name_undecodable(response: Response<Body>) -> Response<Body> {
    let internal = (code_of(&response) == Code::Internal).then(|| Status::from_header_map(response.headers()));
    match internal.flatten().filter(|status| status.details().is_empty()) {
        Some(status) => Status::from(Refusal::Malformed(status.message().to_owned())).into_http(),
        None => response,
    }
}
