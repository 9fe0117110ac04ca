//! Errors as gRPC statuses, each with a machine-readable reason.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::{
    cluster::{self, ErrorKind},
    risk,
};

/// A message travels twice in the headers, percent-encoded and in Base64, and most clients take 8 KiB of headers.
const MAX_MESSAGE_BYTES: usize = 1_500;

pub fn status(code: Code, reason: &str, message: impl Into<String>) -> Status {
    let details = ErrorDetails::with_error_info(reason, "copyset", HashMap::new());
    Status::with_error_details(code, shorten(message.into()), details)
}

/// Cuts out the middle, since a message starts with the cause and ends with the remedy.
fn shorten(mut message: String) -> String {
    if message.len() > MAX_MESSAGE_BYTES {
        let kept = MAX_MESSAGE_BYTES / 2;
        message.replace_range(message.floor_char_boundary(kept)..message.ceil_char_boundary(message.len() - kept), "…");
    }
    message
}

pub fn not_leader() -> Status {
    status(Code::Unavailable, "NOT_LEADER", "this daemon is starting, stopping or not the leader; try again")
}

pub fn from_cluster(error: cluster::Error) -> Status {
    let (kind, reason) = error.classify();
    let code = match kind {
        ErrorKind::Invalid => Code::InvalidArgument,
        ErrorKind::NotFound => Code::NotFound,
        ErrorKind::Exists => Code::AlreadyExists,
        ErrorKind::Precondition => Code::FailedPrecondition,
        ErrorKind::Stale => Code::Aborted,
        ErrorKind::Exhausted => Code::ResourceExhausted,
        ErrorKind::TryAgain => Code::Unavailable,
    };
    status(code, reason, error.to_string())
}

pub fn from_risk(error: risk::Error) -> Status {
    match error {
        risk::Error::UnknownNode { .. } => status(Code::NotFound, "UNKNOWN_NODE", error.to_string()),
        _ => status(Code::InvalidArgument, "INVALID_FIELD", error.to_string()),
    }
}

/// A fault of the daemon's own.
pub fn internal(what: impl std::fmt::Display) -> Status {
    status(Code::Internal, "INTERNAL", format!("{what}; this is a fault in copyset, and the daemon's log has more"))
}
