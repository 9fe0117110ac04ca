//! The page's controls, which pause and throttle moves. They are all that the HTTP port can change.
//!
//! A browser sends its login and its client certificate with a request from any web site. So credentials are not enough,
//! and a change must also come from the page itself.

use std::sync::Arc;

use axum::{
    Extension, Json,
    body::{Body, to_bytes},
    extract::State,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;
use tonic::{Code, Status};

use crate::{
    net::{self, ConnectionInfo, http::names_this_machine},
    proto::{ConfigureMovesRequest, admin_service_server::AdminService},
    server::{
        Caller, Security,
        auth::{Access, Denial},
        http::{STORE_PATIENCE, Shared},
    },
};

/// Many times the longest change, which is a window with the name of its time zone.
const MAX_BODY_BYTES: usize = 4 << 10;
/// A proxy adds one of these. Its own address says nothing of where its caller is.
const PROXY_HEADERS: [&str; 5] = ["forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-real-ip"];

/// As in `ConfigureMovesRequest`, an absent field stays as it is.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MovesChange {
    paused: Option<bool>,
    #[serde(default)]
    cancel: bool,
    per_source: Option<u32>,
    window: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Denied(Denial),
    #[error(
        "without --auth-file the page takes changes only from the daemon's own machine, addressed as localhost or by IP \
         and through no proxy; use `copyset moves`"
    )]
    NotLocal,
    #[error("a change must come from the status page itself; use `copyset moves`")]
    CrossSite,
    #[error("a change must have the content type application/json")]
    NotJson,
    #[error("the change cannot be read: {0}")]
    Unreadable(String),
    #[error("{}", .0.message())]
    Refused(Status),
    #[error("the store does not answer, so the change may yet be made; look again later")]
    TimedOut,
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let code = match &self {
            Self::Denied(_) | Self::NotLocal | Self::CrossSite => StatusCode::FORBIDDEN,
            Self::NotJson => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::Unreadable(_) => StatusCode::BAD_REQUEST,
            Self::Refused(status) if status.code() == Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Self::Refused(_) | Self::TimedOut => StatusCode::SERVICE_UNAVAILABLE,
        };
        (code, format!("{self}\n")).into_response()
    }
}

/// Tells the page whether to show the controls. It is a document of its own because all viewers share the others.
pub async fn caller(
    State(shared): State<Arc<Shared>>,
    Extension(connection): Extension<Arc<ConnectionInfo>>,
    headers: HeaderMap,
) -> Json<Value> {
    Json(json!({ "may_change": admit(&shared.daemon.security, &connection, &headers).is_ok() }))
}

pub async fn configure_moves(
    State(shared): State<Arc<Shared>>,
    Extension(connection): Extension<Arc<ConnectionInfo>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, Failure> {
    let daemon = &shared.daemon;
    let caller = admit(&daemon.security, &connection, &headers)?;
    if !is_same_origin(&headers, daemon.security.tls.is_some()) {
        return Err(Failure::CrossSite);
    }
    if !is_json(&headers) {
        return Err(Failure::NotJson);
    }
    let mut request = tonic::Request::new(read_change(body).await?);
    if let Some(caller) = caller {
        request.extensions_mut().insert(caller);
    }
    let answer = timeout(STORE_PATIENCE, daemon.front.configure_moves(request)).await.map_err(|_| Failure::TimedOut)?;
    let response = answer.map_err(Failure::Refused)?.into_inner();
    shared.cluster_view.forget().await;
    Ok(Json(json!({ "cancelled_copies": response.cancelled_copies })))
}

/// The caller, if they may change the settings of moves. Without authentication nobody has a name.
fn admit(security: &Security, connection: &ConnectionInfo, headers: &HeaderMap) -> Result<Option<Caller>, Failure> {
    if let Some(auth) = &security.auth {
        let access = Access::to_rpc("copyset.v1.AdminService", "ConfigureMoves");
        let authorization = headers.get(header::AUTHORIZATION);
        return auth.admit(access, authorization, connection.certificate_names()).map_err(Failure::Denied);
    }
    // Not even --insecure lifts this, because people give that flag only to have the metrics scraped.
    let is_proxied = PROXY_HEADERS.iter().any(|name| headers.contains_key(*name));
    if net::is_loopback(connection.address) && names_this_machine(headers) && !is_proxied {
        Ok(None)
    } else {
        Err(Failure::NotLocal)
    }
}

/// No script can set either header. Browsers send `Sec-Fetch-Site` only over TLS and to loopback. Where they do it
/// decides, since it stays true behind a proxy that rewrites `Host`.
fn is_same_origin(headers: &HeaderMap, has_tls: bool) -> bool {
    if let Some(site) = headers.get("sec-fetch-site") {
        return site == "same-origin";
    }
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let (Some(origin), Some(host)) = (text(header::ORIGIN), text(header::HOST)) else { return false };
    let scheme = if has_tls { "https" } else { "http" };
    origin.eq_ignore_ascii_case(&format!("{scheme}://{host}"))
}

/// No form can send this content type, and another site's script would need a permission that this port never gives.
fn is_json(headers: &HeaderMap) -> bool {
    let content_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap_or_default();
    media_type.trim().eq_ignore_ascii_case("application/json")
}

async fn read_change(body: Body) -> Result<ConfigureMovesRequest, Failure> {
    let bytes = to_bytes(body, MAX_BODY_BYTES).await.map_err(|error| Failure::Unreadable(error.to_string()))?;
    let MovesChange { paused, cancel, per_source, window } =
        serde_json::from_slice(&bytes).map_err(|error| Failure::Unreadable(error.to_string()))?;
    Ok(ConfigureMovesRequest { paused, cancel, per_source, window, ..Default::default() })
}
