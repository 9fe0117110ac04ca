//! What the layers share.

use std::{convert::Infallible, sync::Arc};

use http::{Request, Response};
use tonic::{Status, body::Body};
use tower::Service;

use crate::{
    net::ConnectionInfo,
    server::{errors::internal, methods::Method},
};

/// What each layer wraps, and is in turn. All of them are always ready.
pub trait Handler:
    Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send + 'static> + Clone + Send + 'static
{
}

impl<S> Handler for S where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send + 'static>
        + Clone
        + Send
        + 'static
{
}

/// The method that a request is for and the connection that it came on, which earlier layers have put in it.
pub fn origin(request: &Request<Body>) -> Result<(Arc<Method>, Arc<ConnectionInfo>), Status> {
    let found = request.extensions().get().cloned().zip(request.extensions().get().cloned());
    found.ok_or_else(|| internal("a call has lost its method or its connection"))
}
