//! Lets the simulation carry a client's calls in place of gRPC. Retries and timeouts are still the client's own.

use std::any::Any;

use futures_util::future::BoxFuture;
use tonic::Status;

/// A request or a response of the API.
pub type AnyMessage = Box<dyn Any + Send>;

pub trait InProcess: Send + Sync {
    /// Makes one try. It answers with the response type that belongs to the request, or with a `BoxStream` of those.
    fn call(&self, request: AnyMessage) -> BoxFuture<'_, Result<AnyMessage, Status>>;
}
