//! Who may call the agent's port.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use http::{
    StatusCode,
    header::{AUTHORIZATION, WWW_AUTHENTICATE},
};
use subtle::ConstantTimeEq;

use crate::net::{ConnectionInfo, http::names_this_machine};

/// Without a token the agent is on loopback, and has only web sites to keep out.
pub async fn check(
    State(token): State<Option<Arc<str>>>,
    Extension(connection): Extension<Arc<ConnectionInfo>>,
    request: Request,
    next: Next,
) -> Response {
    let sent = request.headers().get(AUTHORIZATION).and_then(|header| header.to_str().ok()?.split_once(' '));
    let sent = sent.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, sent)| sent.trim());
    match token {
        _ if connection.is_surplus => {
            (StatusCode::SERVICE_UNAVAILABLE, "too many connections; try again\n").into_response()
        }
        Some(token) if !bool::from(token.as_bytes().ct_eq(sent.as_bytes())) => {
            let message = "send the agents' access token, as `Authorization: Bearer TOKEN`\n";
            (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")], message).into_response()
        }
        None if !names_this_machine(request.headers()) => {
            let message = "without --access-token-file this agent answers only to localhost or an IP address\n";
            (StatusCode::MISDIRECTED_REQUEST, message).into_response()
        }
        _ => next.run(request).await,
    }
}
