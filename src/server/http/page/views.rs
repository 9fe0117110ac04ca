//! What the page shows, as `types.d.ts` describes it. Only the page reads this, so it is no part of the API.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};
use tonic::Status;

use crate::{
    cluster::{self, Cluster},
    proto::{pool_spec::Strategy, *},
    server::{
        Leader,
        http::{
            Shared,
            forecast::{Audience, Forecast},
        },
    },
};

const MOVES_SHOWN: u32 = 100;

#[derive(Serialize)]
pub struct ClusterView {
    #[serde(flatten)]
    summary: Value,
    nodes: Vec<NodeView>,
}

/// A struct, because there may be 100,000 of them.
#[derive(Serialize)]
struct NodeView {
    id: String,
    labels: BTreeMap<String, String>,
    weight: f64,
    replicas: u64,
    incoming: u64,
    bytes: u64,
    /// Its load over its share.
    load: f64,
    /// The one thing most worth knowing about it.
    condition: &'static str,
    #[serde(skip_serializing_if = "String::is_empty")]
    waiting_for: String,
}

pub async fn cluster(shared: &Shared) -> Result<ClusterView, Status> {
    let leader = shared.daemon.front.leader()?;
    let first_moves = ListMovesRequest { page_size: MOVES_SHOWN, ..Default::default() };
    let status = leader.status().await?;
    let moves = leader.run(|cluster| cluster.list_moves(&first_moves)).await?;
    shared.forecasts.keep_only(&status.pools);
    let nodes = all_pages(&leader, |cluster, page_token| {
        let page = cluster.list_nodes(&ListNodesRequest { page_size: 0, page_token }, leader.now())?;
        Ok((page.nodes, page.next_page_token))
    });
    let nodes = nodes.await?.into_iter().map(node).collect();
    let summary = json!({
        "id": status.cluster_id,
        "version": env!("CARGO_PKG_VERSION"),
        "revision": status.revision,
        "settings": move_settings(&status.move_settings.unwrap_or_default()),
        "waiting": Vec::from_iter(status.waiting.iter().map(waiting)),
        "moving": status.moves,
        "drain_seconds": status.drain_seconds_left,
        "problems": Vec::from_iter(status.problems.iter().map(problem)),
        "pools": Vec::from_iter(status.pools.iter().map(pool_summary)),
        "moves": Vec::from_iter(moves.moves.iter().map(|entry| one_move(entry, leader.now()))),
    });
    Ok(ClusterView { summary, nodes })
}

pub async fn pool(shared: &Shared, name: &str) -> Result<Value, Status> {
    let leader = shared.daemon.front.leader()?;
    let groups = all_pages(&leader, |cluster, page_token| {
        let page = cluster.list_groups(&ListGroupsRequest { pool: name.to_owned(), page_size: 100, page_token })?;
        Ok((page.groups, page.next_page_token))
    });
    let groups = Vec::from_iter(groups.await?.iter().map(group));
    let revision = leader.run(|cluster| Ok(cluster.revision())).await?;
    Ok(json!({ "groups": groups, "risk": shared.forecasts.ask(name, revision, Audience::Person).as_deref().map(risk) }))
}

/// Takes the lock for a page at a time, so that assignments go on between them.
async fn all_pages<T>(
    leader: &Leader,
    page: impl Fn(&Cluster, String) -> Result<(Vec<T>, String), cluster::Error>,
) -> Result<Vec<T>, Status> {
    let (mut entries, mut token) = (Vec::new(), String::new());
    loop {
        let (more, next) = leader.run(|cluster| page(cluster, token)).await?;
        entries.extend(more);
        if next.is_empty() {
            return Ok(entries);
        }
        token = next;
        tokio::task::yield_now().await;
    }
}

/// `warning` for `SEVERITY_WARNING`.
fn last_word(name: &str) -> String {
    name.rsplit('_').next().unwrap_or(name).to_lowercase()
}

/// `add replica` for `MOVE_REASON_ADD_REPLICA`.
fn reason_words(reason: MoveReason) -> String {
    reason.as_str_name().trim_start_matches("MOVE_REASON_").replace('_', " ").to_lowercase()
}

fn move_settings(settings: &MoveSettings) -> Value {
    json!({
        "paused": settings.paused, "cancelled": settings.cancelled,
        "per_node": settings.per_node, "per_source": settings.per_source,
        "per_second": settings.per_second, "bytes_per_second": settings.bytes_per_second,
        "window": settings.window,
    })
}

fn waiting(waiting: &Waiting) -> Value {
    json!({
        "pool": waiting.pool, "reason": reason_words(waiting.reason()),
        "waits_for": waiting.waits_for, "remedy": waiting.remedy,
    })
}

fn node(node: Node) -> NodeView {
    let condition = match node.state() {
        NodeState::Out => "out",
        NodeState::Drained => "drained",
        _ if node.maintenance_until_unix_ms > 0 => "maintenance",
        _ if node.health() == NodeHealth::Down => "down",
        NodeState::Draining => "draining",
        _ if node.nearly_full => "full",
        _ => "active",
    };
    let Node { spec, replicas, incoming, bytes, load_over_share, waiting_for, .. } = node;
    let NodeSpec { id, labels, weight, .. } = spec.unwrap_or_default();
    NodeView {
        id,
        labels,
        weight,
        replicas,
        incoming,
        bytes,
        load: (load_over_share * 100.0).round() / 100.0,
        condition,
        waiting_for,
    }
}

fn problem(problem: &Problem) -> Value {
    json!({ "severity": last_word(problem.severity().as_str_name()), "summary": problem.summary, "remedy": problem.remedy })
}

fn pool_summary(pool: &Pool) -> Value {
    let spec = pool.spec.clone().unwrap_or_default();
    let strategy = match spec.strategy {
        Some(Strategy::Elastic(elastic)) => format!("elastic, scatter width {}", elastic.scatter_width),
        Some(Strategy::Combo(combo)) => format!("combo, for {} failures", combo.projected_failures),
        Some(Strategy::Partition(_)) => "partition".to_owned(),
        Some(Strategy::Random(_)) => "random".to_owned(),
        None => "elastic".to_owned(),
    };
    json!({
        "name": spec.name, "strategy": strategy, "replicas": spec.replicas,
        "data_shards": spec.erasure.map_or(0, |code| code.data_shards),
        "domain": spec.failure_domain, "at_most": spec.at_most, "selector": spec.node_selector,
        "mirror_only": spec.mirror_only, "bytes": pool.bytes, "repair_seconds": pool.repair_seconds_left,
        "nodes": pool.nodes, "copysets": pool.copysets, "objects": pool.objects,
        "misplaced": pool.misplaced_objects, "degraded": pool.degraded_objects, "lost": pool.lost_objects,
    })
}

fn one_move(entry: &Move, now: u64) -> Value {
    let Placement { pool, object, nodes, incoming, .. } = entry.placement.clone().unwrap_or_default();
    json!({
        "pool": pool, "object": object, "holders": nodes, "incoming": incoming,
        "reason": reason_words(entry.reason()),
        "seconds": now.saturating_sub(entry.started_unix_ms) / 1_000,
        "error": entry.last_error, "waits_for": entry.waits_for,
    })
}

fn group(group: &Group) -> Value {
    let role =
        |seat: &Seat| if seat.node_id.is_empty() { "vacant".to_owned() } else { last_word(seat.role().as_str_name()) };
    let seats = group.seats.iter().map(|seat| json!({ "node": seat.node_id, "role": role(seat) }));
    json!({ "id": group.id, "complete": group.complete, "seats": Vec::from_iter(seats) })
}

fn risk(Forecast { risk, curve, durability, made, .. }: &Forecast) -> Value {
    let point = |failed, ours, random| json!({ "failed": failed, "ours": ours, "random": random });
    json!({
        "nodes": risk.nodes,
        "objects": risk.objects,
        "assumed": point(risk.failed_nodes as usize, risk.loss_probability, risk.random_loss_probability),
        "curve": Vec::from_iter(curve.iter().map(|at| point(at.failed_nodes, at.ours, at.random))),
        "durability": durability.map(|[ours, random]| json!({ "ours": ours, "random": random })),
        "seconds": made.elapsed().as_secs(),
    })
}
