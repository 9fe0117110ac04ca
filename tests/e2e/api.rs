//! Assignment, node changes, listings, limits and errors, over real gRPC.

use std::collections::{BTreeMap, BTreeSet};

use copyset::proto::*;
use prost::Message;
use tokio_stream::StreamExt;
use tonic::Code;

use crate::support::*;

const DRY_RUN: Option<ChangeOptions> = Some(ChangeOptions { dry_run: true, if_layout_version: 0, forecast: false });

async fn cluster(sizes: &[usize], objects: usize) -> Daemon {
    let daemon = Daemon::start();
    daemon.add(&zones(sizes)).await;
    daemon.fill("", 0..objects).await;
    daemon
}

fn batch(requests: Vec<AssignCopysetRequest>) -> BatchAssignCopysetsRequest {
    BatchAssignCopysetsRequest { requests, dry_run: false }
}

fn pool(name: &str, replicas: u32) -> CreatePoolRequest {
    CreatePoolRequest { pool: Some(PoolSpec { name: name.to_owned(), replicas, ..Default::default() }), options: None }
}

#[tokio::test]
async fn the_first_start_makes_the_default_pool_which_says_what_it_lacks() {
    let daemon = cluster(&[2, 1], 0).await;
    let spec = daemon.pool("default").await.spec.unwrap();
    let elastic = pool_spec::Strategy::Elastic(ElasticStrategy { scatter_width: 10 });
    assert_eq!((spec.replicas, spec.failure_domain.as_str(), spec.strategy), (3, "zone", Some(elastic)));
    let message = daemon.refuses(assignment("", "x"), Code::FailedPrecondition, "TOO_FEW_DOMAINS").await;
    assert!(message.contains("needs 3") && message.contains("has 2"), "{message}");
}

#[tokio::test]
async fn assignment_is_idempotent_honours_the_preferred_node_and_survives_a_restart() {
    let mut daemon = cluster(&[4, 4, 4], 0).await;
    let mut placements = Vec::new();
    for (number, id) in zones(&[4, 4, 4]).into_iter().enumerate() {
        let request = AssignCopysetRequest { preferred_node: id.clone(), ..assignment("", &format!("o{number}")) };
        let response = daemon.call(request).await;
        let placement = response.placement.unwrap();
        assert!(placement.nodes[0] == id && zones_differ(&placement.nodes), "{placement:?}");
        assert!(response.addresses.keys().eq(loads(std::slice::from_ref(&placement)).keys()));
        placements.push(placement);
    }
    daemon.call(AssignCopysetRequest { preferred_node: "unknown".into(), ..assignment("", "other") }).await;
    daemon.call(ConfigureMovesRequest { paused: Some(true), ..Default::default() }).await;
    let revision = daemon.status().await.revision;
    daemon.restart();
    let nodes =
        |placements: &[Placement]| placements.iter().map(|placement| placement.nodes.clone()).collect::<Vec<_>>();
    assert_eq!(nodes(&daemon.fill("default", 0..12).await), nodes(&placements));
    assert_eq!(daemon.status().await.revision, revision + 1, "only the new timeline is stored");
}

#[tokio::test]
async fn at_999_nodes_load_and_primaries_are_even_and_a_new_node_is_not_flooded() {
    let daemon = cluster(&[333, 333, 333], 0).await;
    daemon.call(ConfigureMovesRequest { paused: Some(true), ..Default::default() }).await;
    let placements = daemon.fill("", 0..33_300).await;
    assert!(loads(&placements).into_values().max().unwrap() <= 105);
    let mut primaries = BTreeMap::<_, usize>::new();
    for placement in &placements {
        *primaries.entry(&placement.nodes[0]).or_default() += 1;
    }
    assert!(primaries.len() == 999 && primaries.values().all(|count| (25..=42).contains(count)), "{primaries:?}");

    daemon.add(&["a999"]).await;
    let taken = loads(&daemon.fill("", 40_000..46_680).await)["a999"];
    assert!((1..=40).contains(&taken), "its share is 20, and it got {taken}");
}

#[tokio::test]
async fn a_batch_applies_whole_or_not_at_all() {
    let daemon = cluster(&[1, 1, 1], 0).await;
    daemon.call(pool("wide", 5)).await;
    let revision = daemon.status().await.revision;
    for (bad, code, reason) in [
        (assignment("", ""), Code::InvalidArgument, "INVALID_FIELD"),
        (assignment("missing", "x"), Code::NotFound, "UNKNOWN_POOL"),
        (assignment("wide", "x"), Code::FailedPrecondition, "TOO_FEW_DOMAINS"),
    ] {
        daemon.refuses(batch(vec![assignment("", "good"), bad]), code, reason).await;
    }
    let rehearsal =
        daemon.call(BatchAssignCopysetsRequest { dry_run: true, ..batch(vec![assignment("", "good")]) }).await;
    assert_eq!((rehearsal.placements[0].nodes.len(), rehearsal.revision), (3, revision));
    assert_eq!(daemon.placements("").await, []);

    let twice = daemon.call(batch(vec![assignment("", "x"), assignment("default", "x")])).await.placements;
    assert_eq!((&twice[0], daemon.pool("default").await.objects), (&twice[1], 1));
}

#[tokio::test]
async fn a_dry_run_changes_nothing_and_tells_what_the_change_then_does() {
    let daemon = cluster(&[9, 9, 9], 2_700).await;
    daemon.settle().await;
    let before = daemon.status().await;
    let preview = daemon.call(DrainNodesRequest { options: DRY_RUN, ..drain(&["a1"]) }).await.impact.unwrap();
    assert_eq!((daemon.status().await.revision, preview.layout_version), (before.revision, before.layout_version));
    assert!(preview.replicas_to_move >= daemon.node("a1").await.replicas);

    let guarded = Some(ChangeOptions { dry_run: false, if_layout_version: preview.layout_version, forecast: true });
    let done = daemon.call(DrainNodesRequest { options: guarded, ..drain(&["a1"]) }).await.impact.unwrap();
    assert_eq!(done, Impact { layout_version: preview.layout_version + 1, ..preview });
    daemon
        .refuses(DrainNodesRequest { options: guarded, ..drain(&["b1"]) }, Code::Aborted, "STALE_LAYOUT_VERSION")
        .await;
    assert_eq!(daemon.call(drain(&["a1"])).await.impact.unwrap().layout_version, done.layout_version);
}

#[tokio::test]
async fn a_preview_counts_only_the_copies_to_the_nearest_copyset_when_one_retires() {
    let daemon = cluster(&[2, 2, 2], 600).await;
    let held = daemon.node("a1").await.replicas;
    let preview = daemon.call(DrainNodesRequest { options: DRY_RUN, ..drain(&["a1"]) }).await.impact.unwrap();
    assert_eq!(preview.replicas_to_move, held);
}

#[tokio::test]
async fn moves_are_limited_per_node_and_survive_a_restart() {
    let mut daemon = cluster(&[2, 2, 2], 200).await;
    daemon.call(drain(&["a1"])).await;
    let to_a2 = |moves: Vec<Placement>| {
        moves.into_iter().filter(|placement| placement.incoming.contains(&"a2".into())).collect::<Vec<_>>()
    };
    let moves =
        eventually("four moves run", async || Some(to_a2(daemon.moves().await)).filter(|moves| moves.len() >= 4)).await;
    daemon.restart();
    tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    assert_eq!((to_a2(daemon.moves().await), moves.len()), (moves, 4));
    daemon.settle().await;
    assert_eq!((daemon.node("a1").await.state(), daemon.node("a2").await.replicas), (NodeState::Drained, 200));
}

#[tokio::test]
async fn repairs_go_first_and_those_with_the_fewest_replicas_before_the_rest() {
    let daemon = cluster(&[2, 1, 1], 40).await;
    daemon
        .call(ConfigureMovesRequest {
            paused: Some(true),
            per_node: Some(1),
            per_source: Some(2),
            ..Default::default()
        })
        .await;
    let on_a2: Vec<_> =
        daemon.placements("").await.into_iter().filter(|placement| placement.nodes.contains(&"a2".into())).collect();
    let (weak, weakest) = (on_a2[3].object.clone(), on_a2[7].object.clone());
    daemon.call(drain(&["a1"])).await;
    for (node, objects) in [("a2", vec![weak.clone(), weakest.clone()]), ("b1", vec![weakest.clone()])] {
        daemon.call(ReportLostReplicasRequest { node_id: node.into(), pool: String::new(), objects }).await;
    }
    daemon.call(ConfigureMovesRequest { paused: Some(false), ..Default::default() }).await;
    let mut order = Vec::new();
    while order.len() < 3 {
        let moves = daemon.client.list(ListMovesRequest::default()).await.unwrap();
        for entry in moves {
            let placement = entry.placement.clone().unwrap();
            for node in &placement.incoming {
                daemon.call(report(node, &placement, "")).await;
            }
            order.push((entry.reason(), placement.object));
        }
    }
    assert_eq!(order[..2], [(MoveReason::Repair, weakest), (MoveReason::Repair, weak)]);
    assert_eq!(order[2].0, MoveReason::Drain);
}

#[tokio::test]
async fn a_drain_can_be_cancelled_at_any_moment() {
    let daemon = cluster(&[3, 3, 3], 180).await;
    for rounds in [0, 1, 3, 1_000] {
        daemon.call(drain(&["a1"])).await;
        for _ in 0..rounds {
            if daemon.node("a1").await.state() == NodeState::Drained {
                break;
            }
            eventually("a move runs", async || daemon.finish_moves().await.pop()).await;
        }
        daemon.call(CancelDrainRequest { node_ids: strings(&["a1"]), options: None }).await;
        daemon.settle().await;
        assert_eq!(daemon.node("a1").await.state(), NodeState::Active);
        let loads = loads(&daemon.placements("").await);
        assert!(loads.len() == 9 && loads.values().all(|load| (57..=63).contains(load)), "{loads:?}");
    }
}

#[tokio::test]
async fn a_replacement_takes_over_exactly_the_old_nodes_replicas() {
    let daemon = cluster(&[8, 8, 8], 800).await;
    daemon.hurry().await;
    daemon.settle().await;
    let held = daemon.node("a3").await.replicas;
    let request = AddNodesRequest { nodes: vec![node("a9")], options: None, replace_node_id: "a3".into() };
    assert_eq!(daemon.call(request.clone()).await.impact.unwrap().replicas_to_move, held);
    daemon.call(request).await;
    assert_eq!(daemon.settle().await as u64, held);
    assert_eq!((daemon.node("a3").await.state(), daemon.node("a9").await.replicas), (NodeState::Drained, held));
}

#[tokio::test]
async fn the_rebalancer_brings_every_node_within_five_percent_of_its_weighted_share() {
    let daemon = cluster(&[8, 8, 8], 2_400).await;
    daemon.hurry().await;
    let heavy = ["a9", "b9", "c9"].map(|id| NodeSpec { weight: 2.0, ..node(id) });
    daemon.call(AddNodesRequest { nodes: heavy.to_vec(), ..Default::default() }).await;
    daemon.settle().await;
    for (id, load) in loads(&daemon.placements("").await) {
        let share = if id.ends_with('9') { 480 } else { 240 };
        assert!(load.abs_diff(share) * 20 <= share, "{id} has {load} of {share}");
    }
}

#[tokio::test]
async fn removal_is_refused_until_it_is_safe_or_its_cost_is_accepted() {
    let daemon = cluster(&[1, 1, 1], 3).await;
    let remove = |ids: &[&str], force, accept_data_loss| RemoveNodesRequest {
        node_ids: strings(ids),
        options: None,
        force,
        accept_data_loss,
    };
    daemon.refuses(remove(&["a1"], false, false), Code::FailedPrecondition, "NODE_NOT_EMPTY").await;
    daemon.refuses(remove(&["a1", "z9"], true, false), Code::NotFound, "UNKNOWN_NODE").await;
    daemon.refuses(remove(&["a1", "b1", "c1"], true, false), Code::FailedPrecondition, "WOULD_LOSE_DATA").await;
    assert_eq!(daemon.status().await.nodes.unwrap().total, 3);
    for _ in 0..2 {
        daemon.call(remove(&["a1", "b1", "c1"], true, true)).await;
    }
    assert_eq!(daemon.client.list(ListLostObjectsRequest::default()).await.unwrap().len(), 3);
    daemon.refuses(heartbeat("a1"), Code::NotFound, "UNKNOWN_NODE").await;
}

#[tokio::test]
async fn pools_are_safe_to_create_and_delete_twice_and_keep_to_their_selector() {
    let daemon = cluster(&[3, 1], 0).await;
    let mut request = pool("fast", 2);
    request.pool.as_mut().unwrap().node_selector = [("zone".into(), "a".into())].into();
    let versions = [daemon.call(request.clone()).await, daemon.call(request).await]
        .map(|response| response.impact.unwrap().layout_version);
    assert_eq!(versions[0], versions[1]);
    daemon.refuses(pool("fast", 3), Code::AlreadyExists, "POOL_EXISTS").await;
    assert!(loads(&daemon.fill("fast", 0..9).await).keys().eq(&zones(&[3])));

    let delete = |name: &str| DeletePoolRequest { name: name.into(), options: None };
    daemon.refuses(delete("fast"), Code::FailedPrecondition, "POOL_NOT_EMPTY").await;
    let objects = (0..20).map(|number| format!("o{number}")).collect();
    assert_eq!(
        daemon
            .call(ReleaseObjectsRequest { pool: "fast".into(), objects, dry_run: false, ..Default::default() })
            .await
            .released,
        9
    );
    daemon.call(delete("fast")).await;
    daemon.call(delete("fast")).await;
    daemon.refuses(delete("never"), Code::NotFound, "UNKNOWN_POOL").await;
}

#[tokio::test]
async fn an_object_that_exists_throughout_a_listing_appears_exactly_once() {
    for node_id in ["", "a1"] {
        let mut daemon = cluster(&[1, 1, 1], 300).await;
        let (mut listed, mut page_token) = (Vec::new(), String::new());
        for round in 0.. {
            let page = daemon
                .call(ListPlacementsRequest { pool: String::new(), node_id: node_id.into(), page_size: 40, page_token })
                .await;
            listed.extend(page.placements.into_iter().map(|placement| placement.object[1..].parse::<usize>().unwrap()));
            page_token = page.next_page_token;
            if page_token.is_empty() {
                break;
            }
            let objects = (0..300)
                .filter(|number| number % 20 == round % 10 * 2 + 1)
                .map(|number| format!("o{number}"))
                .collect();
            daemon.call(ReleaseObjectsRequest { objects, ..Default::default() }).await;
            daemon.fill("", 1_001 + round * 10..1_011 + round * 10).await;
            if round == 2 {
                daemon.restart();
            }
        }
        listed.retain(|number| number % 2 == 0 && *number < 300);
        assert!(listed.into_iter().eq((0..300).step_by(2)));
    }
}

#[tokio::test]
async fn pages_stay_under_a_mebibyte() {
    let daemon = cluster(&[1, 1, 1], 0).await;
    daemon.call(batch((0..2_000).map(|number| assignment("", &format!("{number:01024}"))).collect())).await;
    let page = daemon.call(ListPlacementsRequest { page_size: u32::MAX, ..Default::default() }).await;
    assert!(page.encoded_len() < 1 << 20 && !page.next_page_token.is_empty());
    assert_eq!(daemon.placements("").await.len(), 2_000);
}

#[tokio::test]
async fn what_is_malformed_or_past_a_limit_is_refused_by_name() {
    let daemon = Daemon::start_with(&["--max-objects", "2"]);
    daemon.add(&zones(&[1, 1, 1])).await;
    let invalid = (Code::InvalidArgument, "INVALID_FIELD");
    let labels = (0..65).map(|key| (key.to_string(), String::new())).collect();
    for (spec, field) in [
        (NodeSpec::default(), "node id"),
        (NodeSpec { id: "x".repeat(254), ..node("a") }, "node id"),
        (NodeSpec { labels, ..node("a") }, "labels"),
        (NodeSpec { weight: f64::NAN, ..node("a") }, "weight"),
        (NodeSpec { weight: -1.0, ..node("a") }, "weight"),
        (NodeSpec { availability_nines: f64::INFINITY, ..node("a") }, "availability_nines"),
        (node("a7"), "twice"),
    ] {
        let request = AddNodesRequest { nodes: vec![node("a7"), spec], ..Default::default() };
        assert!(daemon.refuses(request, invalid.0, invalid.1).await.contains(field));
    }
    let mut wide = pool("wide", 3);
    wide.pool.as_mut().unwrap().strategy = Some(pool_spec::Strategy::Elastic(ElasticStrategy { scatter_width: 1_001 }));
    for (request, field) in
        [(pool("p", 17), "replicas"), (wide, "scatter_width"), (CreatePoolRequest::default(), "pool")]
    {
        assert!(daemon.refuses(request, invalid.0, invalid.1).await.contains(field));
    }
    daemon.refuses(assignment("", &"x".repeat(1_025)), invalid.0, invalid.1).await;
    daemon.refuses(AssignCopysetRequest { replicas: 2, ..assignment("", "x") }, invalid.0, invalid.1).await;
    daemon.refuses(batch(vec![assignment("", "x"); 10_001]), invalid.0, invalid.1).await;
    daemon.refuses(ListNodesRequest { page_size: 0, page_token: "é".into() }, invalid.0, invalid.1).await;
    daemon.refuses(drain(&[]), invalid.0, invalid.1).await;
    daemon
        .refuses(
            GetPlacementRequest { pool: String::new(), object: "x".into(), ..Default::default() },
            Code::NotFound,
            "UNKNOWN_OBJECT",
        )
        .await;
    daemon
        .refuses(
            batch(["x", "y", "z"].map(|name| assignment("", name)).to_vec()),
            Code::ResourceExhausted,
            "LIMIT_REACHED",
        )
        .await;

    let status = daemon.status().await;
    assert_eq!((status.nodes.unwrap().total, status.pools.len(), status.pools[0].objects), (3, 1, 0));
}

#[tokio::test]
async fn imported_objects_stay_where_they_are_until_they_are_moved_into_the_layout() {
    let daemon = cluster(&[2, 2, 2], 0).await;
    daemon.call(ConfigureMovesRequest { paused: Some(true), ..Default::default() }).await;
    let import = |nodes: &[&str], overwrite| {
        let objects = vec![ImportedObject { object: "x".into(), nodes: strings(nodes), ..Default::default() }];
        ImportPlacementsRequest { objects, overwrite, ..Default::default() }
    };
    daemon.refuses(import(&["a1", "z9"], false), Code::NotFound, "UNKNOWN_NODE").await;
    assert_eq!(daemon.call(ImportPlacementsRequest { options: DRY_RUN, ..import(&["a1"], false) }).await.imported, 1);
    assert_eq!(daemon.call(import(&["b1"], false)).await.imported, 1);
    assert_eq!(daemon.call(import(&["a2", "a1"], false)).await.already_known, 1);
    assert_eq!(daemon.call(import(&["a2", "a1"], true)).await.imported, 1);
    assert_eq!(daemon.placements("").await[0].nodes, ["a2", "a1"]);

    daemon.call(ConfigureMovesRequest { paused: Some(false), ..Default::default() }).await;
    daemon.settle().await;
    let nodes = daemon.placements("").await.remove(0).nodes;
    assert!(nodes.len() == 3 && zones_differ(&nodes));
}

#[tokio::test]
async fn a_throttle_bounds_the_moves_that_start_in_a_second() {
    let daemon = cluster(&[2, 2, 2], 24).await;
    daemon.call(ConfigureMovesRequest { per_node: Some(100), per_second: Some(8), ..Default::default() }).await;
    daemon.call(drain(&["a1"])).await;
    let moves = eventually("ten moves have started", async || {
        Some(daemon.client.list(ListMovesRequest::default()).await.unwrap()).filter(|moves| moves.len() >= 10)
    })
    .await;
    let starts: BTreeSet<_> = moves.iter().map(|entry| entry.started_unix_ms).collect();
    assert!(starts.last().unwrap() - starts.first().unwrap() >= 990, "a burst of two, then eight a second: {starts:?}");
}

#[tokio::test]
async fn the_audit_trail_is_newest_first_bounded_and_durable() {
    let mut daemon = cluster(&[2, 1, 1], 0).await;
    daemon.call(drain(&["a1"])).await;
    daemon.restart();
    let entries = daemon.client.list(ListAuditEntriesRequest { page_size: 1, ..Default::default() }).await.unwrap();
    assert_eq!(
        entries.iter().map(|entry| entry.action.as_str()).collect::<Vec<_>>(),
        ["node drain", "node add", "pool create"]
    );
    assert_eq!(entries[0].detail, "\"a1\"");
    let changes = (5..1_105)
        .map(|per_node| daemon.call(ConfigureMovesRequest { per_node: Some(per_node), ..Default::default() }));
    futures_util::StreamExt::count(futures_util::StreamExt::buffered(futures_util::stream::iter(changes), 50)).await;
    assert_eq!(daemon.client.list(ListAuditEntriesRequest::default()).await.unwrap().len(), 1_000);
}

#[tokio::test]
async fn health_and_reflection_answer() {
    use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
    use tonic_reflection::pb::v1::{
        ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
        server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
    };

    let daemon = Daemon::start();
    let channel = tonic::transport::Endpoint::new(daemon.url()).unwrap().connect().await.unwrap();
    for service in ["", "copyset.v1.PlacementService", "copyset.v1.AdminService"] {
        eventually("the service is healthy", async || {
            let checked =
                HealthClient::new(channel.clone()).check(HealthCheckRequest { service: service.into() }).await;
            checked.ok().filter(|response| response.get_ref().status() == ServingStatus::Serving)
        })
        .await;
    }
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut answers = ServerReflectionClient::new(channel)
        .server_reflection_info(tokio_stream::once(request))
        .await
        .unwrap()
        .into_inner();
    let Some(MessageResponse::ListServicesResponse(list)) = answers.next().await.unwrap().unwrap().message_response
    else {
        panic!()
    };
    assert_eq!(list.service.iter().filter(|service| service.name.starts_with("copyset.v1.")).count(), 3);
}

#[tokio::test]
async fn the_status_of_a_large_cluster_follows_each_change_of_its_addresses() {
    let daemon = cluster(&[400; 3], 0).await;
    assert!(daemon.problem("DUPLICATE_ADDRESS").await.is_none());
    daemon.run("node add a2 --address a1.test:7000");
    assert!(daemon.problem("DUPLICATE_ADDRESS").await.is_some());
    daemon.run("node add a2 --address a2.test:7000");
    assert!(daemon.problem("DUPLICATE_ADDRESS").await.is_none());
}
