//! One connection, and one try at a call on it.

use std::{
    any::Any,
    sync::Arc,
    task::{Context, Poll},
};

use http::{HeaderValue, header::AUTHORIZATION, uri::PathAndQuery};
use tonic::{Request, Response, Status, Streaming, body::Body, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;
use tower::Service;

use super::{
    batching::{Batcher, Turn},
    calls::{Call, StreamCall},
};
use crate::proto::AssignCopysetRequest;

pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// What the raw stubs run on: a channel that adds the client's token.
#[derive(Clone, Debug)]
pub struct Transport {
    channel: Channel,
    authorization: Option<HeaderValue>,
}

impl Transport {
    async fn ready(self) -> Result<Grpc<Self>, Status> {
        let mut grpc = Grpc::new(self).max_decoding_message_size(MAX_MESSAGE_BYTES);
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        Ok(grpc)
    }

    async fn unary<C: Call>(self, request: C) -> Result<C::Response, Status> {
        let (mut grpc, path) = (self.ready().await?, PathAndQuery::from_static(C::PATH));
        grpc.unary(Request::new(request), path, ProstCodec::default()).await.map(Response::into_inner)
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

/// A transport, with the assignments that wait to share a call on it.
pub struct Connection {
    pub transport: Transport,
    batcher: Arc<Batcher>,
}

impl Connection {
    pub fn new(channel: Channel, authorization: Option<HeaderValue>) -> Self {
        let transport = Transport { channel, authorization };
        let for_batches = transport.clone();
        Self { transport, batcher: Batcher::new(move |batch| Box::pin(for_batches.clone().unary(batch))) }
    }

    pub async fn call<C: Call>(&self, request: &C) -> Result<C::Response, Status> {
        let _turn = match (request as &dyn Any).downcast_ref::<AssignCopysetRequest>() {
            Some(assignment) => match self.batcher.join(assignment).await {
                Turn::Answered(response) => {
                    let response = (response as Box<dyn Any>).downcast();
                    return response.map(|response| *response).map_err(|_| Status::internal("mismatched response"));
                }
                Turn::Alone(turn) => turn,
            },
            None => None,
        };
        // Boxed, so that the many callers who share a batch do not each carry the state of a whole call.
        Box::pin(self.transport.clone().unary(request.clone())).await
    }

    pub async fn stream<C: StreamCall>(&self, request: &C) -> Result<Streaming<C::Response>, Status> {
        let (mut grpc, path) = (self.transport.clone().ready().await?, PathAndQuery::from_static(C::PATH));
        grpc.server_streaming(Request::new(request.clone()), path, ProstCodec::default())
            .await
            .map(Response::into_inner)
    }
}
