//! What every HTTP request goes through.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use http::{HeaderName, HeaderValue, StatusCode, header};

use crate::{
    net::{ConnectionInfo, http::names_this_machine},
    server::{
        auth::{Access, Denial, Role},
        daemon::Daemon,
    },
};

/// Every other path needs the reader's role, whether or not it exists.
const PROBES: [&str; 2] = ["/healthz", "/readyz"];

/// The page may use its own files and nothing else, and no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

const HEADERS: [(HeaderName, &str); 4] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

pub async fn guard(
    State(daemon): State<Arc<Daemon>>,
    Extension(connection): Extension<Arc<ConnectionInfo>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match refusal(&daemon, &connection, &request) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    };
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn refusal(daemon: &Daemon, connection: &ConnectionInfo, request: &Request) -> Option<Response> {
    // A probe is answered even past the limit, or a crowd of browsers could get the daemon restarted.
    if PROBES.contains(&request.uri().path()) {
        return None;
    }
    if connection.is_surplus {
        return Some((StatusCode::SERVICE_UNAVAILABLE, "too many HTTP connections; try again\n").into_response());
    }
    let Some(auth) = &daemon.security.auth else {
        let message = "without --auth-file or --insecure this daemon answers only to localhost or an IP address\n";
        let allowed = daemon.security.insecure || names_this_machine(request.headers());
        return (!allowed).then(|| (StatusCode::MISDIRECTED_REQUEST, message).into_response());
    };
    let authorization = request.headers().get(header::AUTHORIZATION);
    let denial = auth.admit(Access::Only(Role::Reader), authorization, connection.certificate_names()).err()?;
    tracing::debug!(address = %connection.address, %denial, "denied a request");
    let login = [(header::WWW_AUTHENTICATE, "Basic realm=\"copyset: any user name, and a token as the password\"")];
    Some(match denial {
        Denial::WrongRole { .. } => (StatusCode::FORBIDDEN, format!("{denial}\n")).into_response(),
        _ => (StatusCode::UNAUTHORIZED, login, format!("{denial}\n")).into_response(),
    })
}
