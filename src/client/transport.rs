//! One connection, and one try at a call on it.

use std::task::{Context, Poll};

use http::{HeaderValue, header::AUTHORIZATION, uri::PathAndQuery};
use tonic::{Request, Response, Status, Streaming, body::Body, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;
use tower::Service;

use super::calls::{Call, StreamCall};

pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// What the raw stubs run on: a channel that adds the client's token.
#[derive(Clone, Debug)]
pub struct Transport {
    channel: Channel,
    authorization: Option<HeaderValue>,
}

impl Transport {
    pub(super) fn new(channel: Channel, authorization: Option<HeaderValue>) -> Self {
        Self { channel, authorization }
    }

    async fn ready(self) -> Result<Grpc<Self>, Status> {
        let mut grpc = Grpc::new(self).max_decoding_message_size(MAX_MESSAGE_BYTES);
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        Ok(grpc)
    }

    pub(super) async fn unary<C: Call>(self, request: C) -> Result<C::Response, Status> {
        let (mut grpc, path) = (self.ready().await?, PathAndQuery::from_static(C::PATH));
        grpc.unary(Request::new(request), path, ProstCodec::default()).await.map(Response::into_inner)
    }

    pub(super) async fn stream<C: StreamCall>(self, request: C) -> Result<Streaming<C::Response>, Status> {
        let (mut grpc, path) = (self.ready().await?, PathAndQuery::from_static(C::PATH));
        grpc.server_streaming(Request::new(request), path, ProstCodec::default()).await.map(Response::into_inner)
    }
}

impl Service<http::Request<Body>> for Transport {
    type Response = http::Response<Body>;
    type Error = tonic::transport::Error;
    type Future = tonic::transport::channel::ResponseFuture;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.channel.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        request.headers_mut().extend(self.authorization.clone().map(|value| (AUTHORIZATION, value)));
        self.channel.call(request)
    }
}
