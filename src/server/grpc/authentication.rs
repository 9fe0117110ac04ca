//! The layer that finds out who makes a call. It decides from the headers, so nothing is read of a call that it
//! refuses.

use std::sync::Arc;

use futures_util::FutureExt;
use http::{HeaderValue, Request, Response, header::AUTHORIZATION};
use tonic::{Status, body::Body};
use tower::service_fn;

use super::{
    body,
    call::{Handler, origin},
};
use crate::{
    net::ConnectionInfo,
    server::{
        Caller,
        auth::{Access, Auth},
        daemon::Daemon,
        ha::CertificateNames,
        methods::Shape,
    },
};

/// Puts the [`Caller`] in the request. A stream ends at its next message if its credentials are withdrawn.
pub fn layer<S: Handler>(daemon: Arc<Daemon>, next: S) -> impl Handler + use<S> {
    service_fn(move |mut request: Request<Body>| {
        let admitted = admit(&daemon, &mut request);
        call(admitted, next.clone(), request).map(|outcome| Ok(outcome.unwrap_or_else(Status::into_http)))
    })
}

async fn call(
    admitted: Result<Option<Credentials>, Status>,
    mut next: impl Handler,
    request: Request<Body>,
) -> Result<Response<Body>, Status> {
    let to_check_again = admitted?;
    let Ok(response) = next.call(request).await;
    let Some(credentials) = to_check_again else { return Ok(response) };
    Ok(response.map(|stream| body::checked(stream, move |chunk| credentials.check().map(|_| chunk))))
}

/// Returns the credentials of a stream.
fn admit(daemon: &Daemon, request: &mut Request<Body>) -> Result<Option<Credentials>, Status> {
    let (method, connection) = origin(request)?;
    // Marked, it is left out of every log line, also on its way from a standby to the leader.
    let authorization = request.headers_mut().get_mut(AUTHORIZATION).map(|header| {
        header.set_sensitive(true);
        header.clone()
    });
    let routes = daemon.front.routes.as_ref();
    let forwarded_names = routes.map(|routes| routes.forwarded_names(request.headers())).transpose()?.flatten();
    if let Some(names) = routes.and(connection.certificate_names()) {
        request.extensions_mut().insert(CertificateNames(names.to_vec()));
    }
    let Some(auth) = daemon.security.auth.clone() else {
        connection.admit();
        return Ok(None);
    };
    let credentials = Credentials { auth, access: method.access, connection, authorization, forwarded_names };
    if let Some(caller) = credentials.check()? {
        credentials.connection.admit();
        request.extensions_mut().insert(caller);
    }
    Ok((method.shape != Shape::Unary).then_some(credentials))
}

/// What a call presented, and what it needs.
struct Credentials {
    auth: Auth,
    access: Access,
    connection: Arc<ConnectionInfo>,
    authorization: Option<HeaderValue>,
    /// For a forwarded call, the names in the certificate that its client showed the standby.
    forwarded_names: Option<Vec<String>>,
}

impl Credentials {
    /// The caller, who may be unknown only if the method is open to all.
    fn check(&self) -> Result<Option<Caller>, Status> {
        let names = self.forwarded_names.as_deref().or(self.connection.certificate_names());
        self.auth.admit(self.access, self.authorization.as_ref(), names).map_err(|denial| {
            tracing::debug!(address = %self.connection.address, %denial, "denied a call");
            denial.into()
        })
    }
}
