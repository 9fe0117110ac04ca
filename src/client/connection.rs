//! Calls with retries and failover. Every call of the API is safe to repeat, so every one is retried.

use std::{any::Any, fmt, sync::Arc, time::Duration};

use http::HeaderValue;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status, Streaming, codegen::BoxStream, transport::Endpoint};

#[cfg(test)]
use super::in_process::InProcess;
use super::{
    Call, Error, ListCall, StreamCall,
    backoff::Backoff,
    batching::Batcher,
    transport::{MAX_MESSAGE_BYTES, Transport},
};
use crate::proto::{
    AssignCopysetRequest, admin_service_client::AdminServiceClient, placement_service_client::PlacementServiceClient,
};

/// A connection to a daemon, or to whichever daemon of a failover group leads. Clones share it.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    endpoints: Vec<Endpoint>,
    authorization: Option<HeaderValue>,
    retry_for: Duration,
    timeout: Duration,
    current: Mutex<Current>,
    /// If set, it carries the calls, and the endpoints are never dialled.
    #[cfg(test)]
    in_process: std::sync::OnceLock<Box<dyn InProcess>>,
}

#[derive(Default)]
struct Current {
    /// Counts the connections given up, and so also picks the endpoint.
    generation: usize,
    /// Absent until a call needs it.
    connection: Option<Arc<Batcher>>,
}

impl Client {
    pub(super) fn from_parts(
        endpoints: Vec<Endpoint>,
        authorization: Option<HeaderValue>,
        retry_for: Duration,
        timeout: Duration,
    ) -> Self {
        Self(Arc::new(Shared {
            endpoints,
            authorization,
            retry_for,
            timeout,
            current: Mutex::default(),
            #[cfg(test)]
            in_process: Default::default(),
        }))
    }

    #[cfg(test)]
    pub(crate) fn carried_by(self, carrier: impl InProcess + 'static) -> Self {
        self.0.in_process.get_or_init(|| Box::new(carrier));
        self
    }

    /// Calls the method that the request belongs to. While a daemon is unreachable or is not the leader, it tries
    /// the endpoints in turn.
    ///
    /// Assignments that are made at the same time, through any clone of this client, may travel in one batch. Each
    /// still succeeds or fails by itself.
    pub async fn call<C: Call>(&self, request: C) -> Result<C::Response, Error> {
        #[cfg(test)]
        if let Some(carrier) = self.0.in_process.get() {
            let response = self.retry(|| (self.generation(), carrier.call(Box::new(request.clone())))).await?;
            return Ok(*response.downcast().expect("the response belongs to the request"));
        }
        if let Some(assignment) = (&request as &dyn Any).downcast_ref::<AssignCopysetRequest>() {
            let response: Box<dyn Any> = Box::new(self.retry_grpc(|connection| connection.assign(assignment)).await?);
            return Ok(*response.downcast().expect("the response belongs to the request"));
        }
        // Boxed, so that the many callers who share a batch do not each carry the state of a whole call.
        Box::pin(self.retry_grpc(|connection| connection.transport.clone().unary(request.clone()))).await
    }

    /// Opens a stream, with the retries of [`call`](Self::call). A stream that breaks later is not reopened.
    pub async fn stream<C: StreamCall>(&self, request: C) -> Result<Streaming<C::Response>, Error> {
        self.retry_grpc(|connection| connection.transport.clone().stream(request.clone())).await
    }

    pub(super) async fn open_stream<C: StreamCall>(&self, request: C) -> Result<BoxStream<C::Response>, Error> {
        #[cfg(test)]
        if let Some(carrier) = self.0.in_process.get() {
            let stream = self.retry(|| (self.generation(), carrier.call(Box::new(request.clone())))).await?;
            return Ok(*stream.downcast().expect("the stream belongs to the request"));
        }
        Ok(Box::pin(self.stream(request).await?))
    }

    /// Fetches every page of a listing.
    pub async fn list<C: ListCall>(&self, mut request: C) -> Result<Vec<C::Item>, Error> {
        let mut items = Vec::new();
        loop {
            let page = self.call(request.clone()).await?;
            if !request.turn_page(page, &mut items) {
                return Ok(items);
            }
        }
    }

    /// The raw stub, on the endpoint in use now and without retries. Call this inside a Tokio runtime.
    pub fn placement(&self) -> PlacementServiceClient<Transport> {
        PlacementServiceClient::new(self.connection().1.transport.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The raw stub, on the endpoint in use now and without retries. Call this inside a Tokio runtime.
    pub fn admin(&self) -> AdminServiceClient<Transport> {
        AdminServiceClient::new(self.connection().1.transport.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    async fn retry_grpc<T, F>(&self, attempt: impl Fn(Arc<Batcher>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let on_current_connection = || {
            let (generation, connection) = self.connection();
            (generation, attempt(connection))
        };
        self.retry(on_current_connection).await
    }

    /// `attempt` starts one try, and says which generation of the connection it uses.
    async fn retry<T, F>(&self, attempt: impl Fn() -> (usize, F)) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let started = Instant::now();
        let mut backoff = Backoff::default();
        loop {
            let error = match self.try_each_endpoint(&attempt).await {
                Err(error) if error.code() == Code::Unavailable => error,
                outcome => return outcome,
            };
            let left = self.0.retry_for.saturating_sub(started.elapsed());
            if left.is_zero() {
                return Err(error);
            }
            sleep(backoff.next_pause().min(left)).await;
        }
    }

    /// If all fail, the error is the most telling one: an answer or a bad certificate says more than silence.
    async fn try_each_endpoint<T, F>(&self, attempt: &impl Fn() -> (usize, F)) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let mut failures = Vec::new();
        for _ in &self.0.endpoints {
            let (generation, answer) = attempt();
            let error = match timeout(self.0.timeout, answer).await {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(status)) => Error::from_status(status, &self.address(generation)),
                Err(_) => self.silence(generation, self.0.timeout),
            };
            if matches!(&error, Error::Status(status) if status.code() != Code::Unavailable) {
                return Err(error);
            }
            self.give_up(generation);
            failures.push(error);
        }
        let telling = |error: &Error| (matches!(error, Error::Status(_)), matches!(error, Error::Tls { .. }));
        Err(failures.into_iter().max_by_key(telling).expect("a client has an endpoint"))
    }

    fn connection(&self) -> (usize, Arc<Batcher>) {
        let mut current = self.0.current.lock();
        let generation = current.generation;
        let connect =
            || Batcher::new(Transport::new(self.endpoint(generation).connect_lazy(), self.0.authorization.clone()));
        (generation, current.connection.get_or_insert_with(connect).clone())
    }

    /// Moves on to a new connection, unless another call that failed on this one already has.
    pub(super) fn give_up(&self, generation: usize) {
        let mut current = self.0.current.lock();
        if current.generation == generation {
            *current = Current { generation: generation.wrapping_add(1), connection: None };
        }
    }

    pub(super) fn generation(&self) -> usize {
        self.0.current.lock().generation
    }

    pub(super) fn silence(&self, generation: usize, waited: Duration) -> Error {
        let cause = format!("no answer in {}", humantime::format_duration(waited));
        Error::Unreachable { endpoint: self.address(generation), cause }
    }

    fn endpoint(&self, generation: usize) -> &Endpoint {
        &self.0.endpoints[generation % self.0.endpoints.len()]
    }

    pub(super) fn address(&self, generation: usize) -> String {
        self.endpoint(generation).uri().to_string().trim_end_matches('/').to_owned()
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("endpoint", &self.address(self.generation())).finish_non_exhaustive()
    }
}
