//! `/metrics`. A pool's name is the only label that users choose, and there are at most 1,000 pools.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use axum::{extract::State, response::IntoResponse};
use http::{StatusCode, header::CONTENT_TYPE};
use itertools::Itertools;
use prometheus_client::encoding::prometheus_text;
use tokio::time::timeout;
use tonic::Code;

use super::{
    STORE_PATIENCE, Shared,
    exposition::{
        Sheet,
        Value::{self, Counter, Gauge, Histogram},
        label,
    },
    forecast::{Audience, Forecasts},
    process,
};
use crate::{
    proto::{GetRiskResponse, GetStatusResponse, Pool},
    server::{Leader, Security, daemon::Daemon, limits::Quotas, methods::Methods},
};

/// A metric's name and help, and how to read it from a `T`.
type Figure<T, V> = (&'static str, &'static str, fn(&T) -> V);

const POOL_FIGURES: [Figure<Pool, u64>; 11] = [
    ("copyset_pool_objects", "Objects in the pool.", |pool| pool.objects),
    ("copyset_pool_misplaced_objects", "Objects with a move under way or to come.", |pool| pool.misplaced_objects),
    ("copyset_pool_degraded_objects", "Objects short of replicas on live nodes.", |pool| pool.degraded_objects),
    ("copyset_pool_lost_objects", "Objects with no replica left.", |pool| pool.lost_objects),
    ("copyset_pool_nodes", "Nodes in the layout.", |pool| pool.nodes.into()),
    ("copyset_pool_copysets", "Copysets that take new data.", |pool| pool.copysets),
    ("copyset_pool_moves", "Moves under way.", |pool| pool.moves),
    ("copyset_pool_bytes", "The size of all replicas, or 0 without sizes.", |pool| pool.bytes),
    ("copyset_pool_handoff_sets", "Node sets that hold data beyond the copysets.", |pool| pool.handoff_sets),
    ("copyset_pool_slack", "How many of those there may be.", |pool| pool.slack),
    ("copyset_pool_repair_remaining_seconds", "What repairs have left, or 0 if unknown.", |pool| {
        pool.repair_seconds_left
    }),
];

const RISK_FIGURES: [Figure<GetRiskResponse, f64>; 4] = [
    ("copyset_pool_assumed_failures", "Nodes that the risk figures take to fail.", |risk| risk.failed_nodes.into()),
    ("copyset_pool_loss_probability", "The chance that they disable any object.", |risk| risk.loss_probability),
    ("copyset_pool_random_loss_probability", "That chance under random placement.", |risk| {
        risk.random_loss_probability
    }),
    ("copyset_pool_worst_case_objects", "The most objects that they could disable.", |risk| {
        risk.worst_case_bound as f64
    }),
];

pub async fn scrape(State(shared): State<Arc<Shared>>) -> Result<impl IntoResponse, StatusCode> {
    let (daemon, mut sheet) = (&shared.daemon, Sheet::default());
    if let Ok(leader) = daemon.front.leader() {
        if let Ok(Ok(status)) = timeout(STORE_PATIENCE, leader.status()).await {
            cluster(&mut sheet, &status);
            problems(&mut sheet, &status);
            waiting(&mut sheet, &status);
            pools(&mut sheet, &status, &shared.forecasts);
        }
        store(&mut sheet, &leader);
    }
    health(&mut sheet, daemon);
    calls(&mut sheet, &daemon.methods);
    limits(&mut sheet, &daemon.quotas);
    files(&mut sheet, &daemon.security);
    let text = sheet.into_text().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text))
}

fn gauge(value: impl Into<f64>) -> Value {
    Gauge(value.into())
}

fn count(counter: &AtomicU64) -> f64 {
    counter.load(Relaxed) as f64
}

fn health(sheet: &mut Sheet, daemon: &Daemon) {
    let leads = daemon.front.leader().is_ok_and(|leader| leader.leads());
    let version = label("version", env!("CARGO_PKG_VERSION"));
    sheet.each("copyset_build_info", "Always 1.", [(version, gauge(1))]);
    sheet.one("copyset_leader", "Whether this daemon leads.", gauge(leads));
    sheet.one("copyset_ready", "Whether it can get calls answered.", gauge(daemon.front.readiness().is_ok()));
    if let Some((bytes, seconds)) = process::resident_bytes().zip(process::cpu_seconds()) {
        sheet.one("process_resident_memory_bytes", "Resident memory.", Gauge(bytes));
        sheet.one("process_cpu_seconds", "User and system CPU time.", Counter(seconds));
    }
}

fn store(sheet: &mut Sheet, leader: &Leader) {
    let stats = &leader.stats;
    sheet.one("copyset_commits", "Writes to the store in this term.", Counter(count(&stats.commits)));
    sheet.one("copyset_commit_bytes", "The size of those writes.", Counter(count(&stats.bytes)));
    sheet.one("copyset_commit_seconds", "The time that they took.", Counter(count(&stats.micros) / 1e6));
    sheet.one("copyset_snapshots", "Snapshots stored in this term.", Counter(count(&stats.snapshots)));
    sheet.one("copyset_watchers", "Open watch streams.", Gauge(leader.watcher_count() as f64));
}

fn cluster(sheet: &mut Sheet, status: &GetStatusResponse) {
    let nodes = status.nodes.unwrap_or_default();
    let states =
        [("active", nodes.active), ("draining", nodes.draining), ("drained", nodes.drained), ("out", nodes.out)];
    sheet.each("copyset_nodes", "Nodes by state.", states.map(|(state, nodes)| (label("state", state), gauge(nodes))));
    sheet.one("copyset_nodes_down", "Silent nodes, whatever their state.", gauge(nodes.down));
    sheet.one("copyset_nodes_in_maintenance", "Nodes with a maintenance grant.", gauge(nodes.in_maintenance));
    sheet.one("copyset_nodes_nearly_full", "Nodes too full to get data.", gauge(nodes.nearly_full));
    sheet.one("copyset_nodes_failing_copies", "Nodes that get only trial copies.", gauge(nodes.failing_copies));
    sheet.one("copyset_revision", "The latest stored revision.", Gauge(status.revision as f64));
    sheet.one(
        "copyset_moves_paused",
        "Whether moves are paused.",
        gauge(status.move_settings.as_ref().is_some_and(|settings| settings.paused)),
    );
    let drain = Gauge(status.drain_seconds_left as f64);
    sheet.one("copyset_drain_remaining_seconds", "What the slowest drain has left, or 0 if unknown.", drain);
    sheet.one("copyset_settled", "Whether nothing is left to move.", gauge(status.settled));
}

fn problems(sheet: &mut Sheet, status: &GetStatusResponse) {
    let kinds = status.problems.iter().map(|problem| (problem.code.as_str(), problem.severity()));
    let series = kinds.sorted().dedup_with_count().map(|(problems, (code, severity))| {
        let severity = severity.as_str_name().trim_start_matches("SEVERITY_").to_lowercase();
        ([label("code", code), label("severity", severity)].concat(), Gauge(problems as f64))
    });
    sheet.each("copyset_problems", "What `copyset status` reports.", series);
}

fn waiting(sheet: &mut Sheet, status: &GetStatusResponse) {
    let kinds = status.waiting.iter().map(|waiting| (waiting.reason(), waiting.code.as_str()));
    let series = kinds.sorted().dedup_with_count().map(|(pools, (reason, code))| {
        let reason = reason.as_str_name().trim_start_matches("MOVE_REASON_").to_lowercase();
        ([label("reason", reason), label("code", code)].concat(), Gauge(pools as f64))
    });
    sheet.each("copyset_waiting_pools", "Pools in which moves of one kind wait for one cause.", series);
}

fn pools(sheet: &mut Sheet, status: &GetStatusResponse, forecasts: &Forecasts) {
    let named = status.pools.iter().filter_map(|pool| Some((pool.spec.as_ref()?.name.as_str(), pool)));
    for (name, help, read) in POOL_FIGURES {
        sheet.each(name, help, named.clone().map(|(name, pool)| (label("pool", name), Gauge(read(pool) as f64))));
    }
    forecasts.keep_only(&status.pools);
    let known: Vec<_> =
        named.filter_map(|(name, _)| Some((name, forecasts.ask(name, status.revision, Audience::Scraper)?))).collect();
    for (name, help, read) in RISK_FIGURES {
        sheet.each(name, help, known.iter().map(|(pool, known)| (label("pool", *pool), Gauge(read(&known.risk)))));
    }
}

fn calls(sheet: &mut Sheet, methods: &Methods) {
    let methods = methods.iter().sorted_by_key(|method| &method.name).collect_vec();
    let outcomes = methods.iter().flat_map(|method| {
        let by_code = (0..).map(Code::from_i32).zip(method.outcomes.iter().map(|calls| calls.get()));
        // An alert sees the first internal error only if its series was there before, at zero.
        let shown = by_code.filter(|&(code, calls)| calls > 0 || matches!(code, Code::Ok | Code::Internal));
        shown.map(|(code, calls)| {
            ([label("method", &method.name), label("code", format!("{code:?}"))].concat(), Counter(calls as f64))
        })
    });
    sheet.each("copyset_calls", "gRPC calls by outcome. A stream counts when it opens.", outcomes);

    let called = methods.iter().filter(|method| method.outcomes.iter().any(|calls| calls.get() > 0));
    let latencies = called.map(|method| (label("method", &method.name), Histogram(method.latencies.clone())));
    sheet.each("copyset_call_duration_seconds", "From a call's headers to its answer's.", latencies);
}

fn limits(sheet: &mut Sheet, quotas: &Quotas) {
    let quotas = quotas.by_name();
    let used = quotas.map(|(name, quota)| (label("limit", name), Gauge(quota.used() as f64)));
    let sizes = quotas.map(|(name, quota)| (label("limit", name), Gauge(quota.limit as f64)));
    let refusals = quotas.map(|(name, quota)| (label("limit", name), Counter(quota.refusals() as f64)));
    sheet.each("copyset_limit_used", "How much of each limit is in use.", used);
    sheet.each("copyset_limit_size", "Each limit.", sizes);
    sheet.each("copyset_limit_refusals", "What was refused at each limit.", refusals);
}

fn files(sheet: &mut Sheet, Security { tls, auth, .. }: &Security) {
    let stale = [tls.as_ref().map(|tls| ("tls", tls.is_stale())), auth.as_ref().map(|auth| ("auth", auth.is_stale()))];
    let series = stale.into_iter().flatten().map(|(files, stale)| (label("files", files), gauge(stale)));
    sheet.each("copyset_reload_failed", "Whether the files are bad, so that older ones are in force.", series);
    if let Some(tls) = tls {
        let expires = Gauge(tls.current().expires as f64);
        sheet.one("copyset_certificate_expiry_timestamp_seconds", "When the daemon's certificate ends.", expires);
    }
}
