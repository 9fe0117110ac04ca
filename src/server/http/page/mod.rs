//! The status page: its files, the documents that it polls, and its controls.

mod controls;
mod views;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Query, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use bytes::Bytes;
use http::{StatusCode, header::CONTENT_TYPE};
use serde::Deserialize;
use tokio::time::timeout;
use tonic::{Code, Status};

use super::{STORE_PATIENCE, Shared};
use crate::server::Front;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/page/main.js", SCRIPT, include_str!("main.js")),
    ("/page/dom.js", SCRIPT, include_str!("dom.js")),
    ("/page/overview.js", SCRIPT, include_str!("overview.js")),
    ("/page/moves.js", SCRIPT, include_str!("moves.js")),
    ("/page/charts.js", SCRIPT, include_str!("charts.js")),
    ("/page/load.js", SCRIPT, include_str!("load.js")),
    ("/page/nodes.js", SCRIPT, include_str!("nodes.js")),
    ("/page/groups.js", SCRIPT, include_str!("groups.js")),
];

pub(super) fn routes() -> Router<Arc<Shared>> {
    let documents = Router::new()
        .route("/page/cluster.json", get(cluster))
        .route("/page/pool.json", get(pool))
        .route("/page/caller.json", get(controls::caller))
        .route("/page/moves", post(controls::configure_moves));
    FILES.into_iter().fold(documents, |router, (path, kind, content)| {
        router.route(path, get(move || async move { ([(CONTENT_TYPE, kind)], content) }))
    })
}

async fn cluster(State(shared): State<Arc<Shared>>) -> Response {
    respond(&shared.daemon.front, shared.cluster_view.get("", views::cluster(&shared))).await
}

#[derive(Deserialize)]
struct PoolQuery {
    #[serde(default)]
    name: String,
}

async fn pool(State(shared): State<Arc<Shared>>, Query(PoolQuery { name }): Query<PoolQuery>) -> Response {
    respond(&shared.daemon.front, shared.pool_view.get(&name, views::pool(&shared, &name))).await
}

async fn respond(front: &Front, document: impl Future<Output = Result<Bytes, Status>>) -> Response {
    // A large cluster takes a while to list, so the wait is short only if the store is known to hang.
    let patience = if front.readiness().is_ok() { 3 * STORE_PATIENCE } else { STORE_PATIENCE };
    let why = match (timeout(patience, document).await, front.readiness()) {
        (Ok(Ok(json)), _) => return ([(CONTENT_TYPE, "application/json")], json).into_response(),
        (Ok(Err(status)), _) if status.code() == Code::NotFound => {
            return (StatusCode::NOT_FOUND, status.message().to_owned()).into_response();
        }
        (_, Err(why)) => format!("This daemon is not ready: {why}."),
        _ if front.leader().is_err() => {
            "This daemon stands by. The cluster is shown by the leader, which `copyset status` names.".to_owned()
        }
        (Ok(Err(status)), _) => format!("This daemon cannot read the cluster: {}.", status.message()),
        (Err(_), _) => "This daemon is too busy to answer in time.".to_owned(),
    };
    (StatusCode::SERVICE_UNAVAILABLE, why).into_response()
}
