//! Passes a standby's calls on to the leader, and its answers back, without decoding them.

use std::{
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status, body::Body};
use tower::{Layer, Service, ServiceExt};

use super::{
    forwarded_identity::{self, FORWARDED},
    routes::{Peer, Route, Routes},
};
use crate::{
    net::root_cause,
    server::errors::{not_leader, status},
};

/// How many leaders one call is tried on.
const MAX_TERMS: usize = 3;
/// How long a call waits for an election, which is quicker than a client's next retry.
const ELECTION_PATIENCE: Duration = Duration::from_secs(1);

/// Without routes, as on sled, it does nothing.
#[derive(Clone)]
pub struct ForwardLayer {
    pub routes: Option<Routes>,
    pub stop: CancellationToken,
}

impl<S> Layer<S> for ForwardLayer {
    type Service = Forward<S>;

    fn layer(&self, inner: S) -> Forward<S> {
        Forward { inner, layer: self.clone() }
    }
}

#[derive(Clone)]
pub struct Forward<S> {
    inner: S,
    layer: ForwardLayer,
}

impl<S> Service<Request<Body>> for Forward<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Future: Send, Error: Send> + Clone + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = futures_util::future::Either<S::Future, BoxFuture<'static, Result<Response<Body>, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        // Health and reflection describe this daemon. A call is forwarded once at most, so it cannot go round.
        let ours = request.uri().path().starts_with("/copyset.") && !request.headers().contains_key(FORWARDED);
        let routes = self.layer.routes.as_ref().filter(|_| ours).map(Routes::subscribe);
        match routes.filter(|routes| !matches!(*routes.borrow(), Route::Here { .. })) {
            None => Self::Future::Left(self.inner.call(request)),
            Some(routes) => Self::Future::Right(Box::pin(route(
                self.inner.clone(),
                request,
                Term { routes, stop: self.layer.stop.clone() },
            ))),
        }
    }
}

/// The time for which one route is good.
struct Term {
    routes: watch::Receiver<Route>,
    stop: CancellationToken,
}

impl Term {
    async fn begin(&mut self) -> Route {
        let found = self.routes.wait_for(|route| !matches!(route, Route::Nowhere));
        timeout(ELECTION_PATIENCE, found).await.ok().and_then(Result::ok).map_or(Route::Nowhere, |route| route.clone())
    }

    /// Waits for `work` until the term ends. A leader that is frozen would never answer, nor close.
    async fn bound<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Status> {
        tokio::select! {
            biased;
            outcome = work => Ok(outcome),
            _ = self.routes.changed() => Err(not_leader()),
            () = self.stop.cancelled() => Err(not_leader()),
        }
    }
}

/// Every call of the API is safe to repeat, so one whose leader goes away is sent to the next.
/// Refused, the client would try the daemons in turn, and might wait for the frozen one.
async fn route<S>(local: S, request: Request<Body>, mut term: Term) -> Result<Response<Body>, S::Error>
where
    S: Service<Request<Body>, Response = Response<Body>>,
{
    // The request has been received whole, within its limit, before it gets here.
    let (head, body) = request.into_parts();
    let message = match body.collect().await {
        Ok(body) => body.to_bytes(),
        Err(status) => return Ok(status.into_http()),
    };
    for _ in 0..MAX_TERMS {
        let request = Request::from_parts(head.clone(), Body::new(Full::new(message.clone())));
        let peer = match term.begin().await {
            Route::Here { .. } => return local.oneshot(request).await,
            Route::Peer(peer) => peer,
            Route::Nowhere => break,
        };
        match term.bound(send(&peer, request)).await {
            Ok(Ok(response)) => return Ok(response.map(|body| relay(body, peer, term))),
            Ok(Err(status)) => return Ok(status.into_http()),
            Err(_) => {}
        }
    }
    let message = "no daemon leads; try again, and if it lasts check etcd and the daemons' logs";
    Ok(status(Code::Unavailable, "NOT_LEADER", message).into_http())
}

async fn send(peer: &Peer, mut request: Request<Body>) -> Result<Response<Body>, Status> {
    forwarded_identity::sign(&mut request, &peer.claim.secret)?;
    match peer.channel_for(request.uri().path()).oneshot(request).await {
        Ok(response) => Ok(response),
        Err(error) => {
            // An election is likely on its way, and will end the term first.
            sleep(ELECTION_PATIENCE).await;
            Err(unreachable(peer, &error))
        }
    }
}

/// A body that breaks off ends in `UNAVAILABLE`, which tells a watcher to resume.
fn relay(mut body: Body, peer: Arc<Peer>, mut term: Term) -> Body {
    if http_body::Body::is_end_stream(&body) {
        return body;
    }
    Body::new(StreamBody::new(async_stream::stream! {
        let failure = loop {
            match term.bound(body.frame()).await {
                Ok(Some(Ok(frame))) => yield Ok::<_, Infallible>(frame),
                Ok(None) => return,
                Ok(Some(Err(error))) => break unreachable(&peer, &error),
                Err(status) => break status,
            }
        };
        let mut trailers = HeaderMap::new();
        if failure.add_header(&mut trailers).is_ok() {
            yield Ok(Frame::trailers(trailers));
        }
    }))
}

fn unreachable(peer: &Peer, error: &(dyn std::error::Error + 'static)) -> Status {
    let cause = root_cause(error);
    let message = format!("this standby cannot reach the leader at {} ({cause}); try again", peer.claim.url);
    status(Code::Unavailable, "NOT_LEADER", message)
}
