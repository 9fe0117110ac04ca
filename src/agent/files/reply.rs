//! How a request to the node fails.

use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use tonic::Code;

use super::client::{Error, StorageError};

pub type Reply<T> = Result<T, Refusal>;

/// A status, with a line of plain text that gives the cause and the remedy.
pub struct Refusal {
    status: StatusCode,
    message: String,
}

impl Refusal {
    pub fn not_found(message: impl Display) -> Self {
        Self { status: StatusCode::NOT_FOUND, message: message.to_string() }
    }

    pub fn conflict(message: impl Display) -> Self {
        Self { status: StatusCode::CONFLICT, message: message.to_string() }
    }

    /// The same request may succeed later.
    pub fn unavailable(message: impl Display) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, message: message.to_string() }
    }

    pub fn other_bytes() -> Self {
        Self::conflict("the object exists with other bytes, and is written only once; DELETE it, or use a new name")
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error.code() {
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::Unauthenticated | Code::PermissionDenied | Code::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self { status, message: error.to_string() }
    }
}

impl From<StorageError> for Refusal {
    fn from(error: StorageError) -> Self {
        Self { status: StatusCode::INTERNAL_SERVER_ERROR, message: error.to_string() }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, self.message + "\n").into_response()
    }
}
