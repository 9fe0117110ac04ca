//! Why a call failed.

use std::error::Error as _;

use tonic::{Code, Status};
use tonic_types::StatusExt;

use crate::net::{causes, root_cause};

/// Why a call failed. Tell errors apart by [`code`](Self::code) and [`reason`](Self::reason), never by their text.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The client's own settings are wrong.
    #[error("{0}")]
    Settings(String),
    /// The connection failed or fell silent. A change that was sent may have been made, and is safe to repeat.
    #[error("cannot reach the daemon at {endpoint}: {cause}")]
    #[non_exhaustive]
    Unreachable {
        /// The last one tried.
        endpoint: String,
        /// In words.
        cause: String,
    },
    /// One side did not accept the other's certificate.
    #[error("TLS with {endpoint} failed: {cause}")]
    #[non_exhaustive]
    Tls {
        /// The last one tried.
        endpoint: String,
        /// In words.
        cause: String,
    },
    /// The daemon answered with an error.
    #[error("{}", if .0.message().is_empty() { .0.code().description() } else { .0.message() })]
    Status(Status),
}

impl Error {
    /// The gRPC code, or the one nearest to a failure on this side.
    pub fn code(&self) -> Code {
        match self {
            Self::Settings(_) => Code::InvalidArgument,
            Self::Unreachable { .. } => Code::Unavailable,
            Self::Tls { .. } => Code::Unauthenticated,
            Self::Status(status) => status.code(),
        }
    }

    /// The daemon's stable name for the cause, from its `google.rpc.ErrorInfo`.
    pub fn reason(&self) -> Option<String> {
        match self {
            Self::Status(status) => status.get_details_error_info().map(|info| info.reason),
            _ => None,
        }
    }

    /// A status has a source only if it was made on this side, from a failure of the connection.
    pub(super) fn from_status(status: Status, endpoint: &str) -> Self {
        let Some(source) = status.source() else { return Self::Status(status) };
        let (endpoint, cause) = (endpoint.to_owned(), root_cause(source));
        // TLS 1.3 refuses a client's certificate after the handshake, and HTTP/2 keeps only that error's text.
        if causes(source).any(|cause| cause.is::<rustls::Error>()) || cause.starts_with("received fatal alert") {
            return Self::Tls { endpoint, cause };
        }
        Self::Unreachable { endpoint, cause }
    }
}

/// For errors from the raw stubs and from streams.
impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::from_status(status, "its last address")
    }
}
