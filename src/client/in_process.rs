//! Lets the simulation carry a client's calls in place of gRPC. Retries and timeouts are still the client's own.

use std::any::Any;

use futures_util::future::BoxFuture;
use tonic::{Status, codegen::BoxStream};

use crate::proto::{WatchRequest, WatchResponse};

/// A request or a response of the API.
pub type AnyMessage = Box<dyn Any + Send>;

/// Each method makes one try.
pub trait InProcess: Send + Sync {
    /// Answers with the response type that belongs to the request.
    fn call(&self, request: AnyMessage) -> BoxFuture<'_, Result<AnyMessage, Status>>;

    fn watch(&self, request: WatchRequest) -> BoxFuture<'_, Result<BoxStream<WatchResponse>, Status>>;
}
