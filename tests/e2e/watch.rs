//! Each promise in the comments of `Watch`, under its own name.

use std::collections::BTreeMap;

use copyset::proto::*;
use prost::Message;
use tonic::{Code, Streaming};

use crate::support::*;

type Stream = Streaming<WatchResponse>;

fn request(node: &str, after_revision: u64) -> WatchRequest {
    WatchRequest { node_id: node.to_owned(), after_revision, cluster_id: String::new(), ..Default::default() }
}

async fn open(daemon: &Daemon, node: &str, after: u64) -> Stream {
    daemon.client.stream(request(node, after)).await.unwrap()
}

async fn next(stream: &mut Stream) -> WatchResponse {
    tokio::time::timeout(PATIENCE, stream.message()).await.unwrap().unwrap().unwrap()
}

/// The responses up to the one that reaches a revision.
async fn until(stream: &mut Stream, revision: u64) -> Vec<WatchResponse> {
    let mut responses = vec![next(stream).await];
    while responses.last().unwrap().revision < revision {
        responses.push(next(stream).await);
    }
    responses
}

fn placements(responses: &[WatchResponse]) -> Vec<Placement> {
    responses.iter().flat_map(|response| response.placements.clone()).collect()
}

async fn cluster(flags: &[&str]) -> (Daemon, u64) {
    let daemon = Daemon::start_with(flags);
    daemon.add(&zones(&[2, 2, 2])).await;
    let revision = daemon.status().await.revision;
    (daemon, revision)
}

/// Objects whose placements come to about a kilobyte each.
async fn assign_long_names(daemon: &Daemon, numbers: std::ops::Range<usize>) -> u64 {
    let requests = numbers.map(|number| assignment("", &format!("{number:01000}"))).collect();
    daemon.call(BatchAssignCopysetsRequest { requests, dry_run: false }).await.revision
}

#[tokio::test]
async fn decisions_come_in_order_with_no_gap_and_no_duplicate_across_every_resume() {
    let (mut daemon, start) = cluster(&[]).await;
    let mut assigned = Vec::new();
    for round in 0..10 {
        assigned.extend(daemon.fill("", round * 300..round * 300 + 300).await);
    }
    let (mut heard, mut after) = (Vec::new(), start);
    while heard.len() < assigned.len() {
        let response = next(&mut open(&daemon, "", after).await).await;
        assert_eq!(response.phase(), WatchPhase::Changes);
        assert!(response.revision > after);
        after = response.revision;
        heard.extend(response.placements);
        daemon.restart();
    }
    assert_eq!(heard, assigned);
}

#[tokio::test]
async fn a_node_hears_only_what_concerns_it_and_also_what_it_must_delete() {
    let (daemon, start) = cluster(&[]).await;
    let mut stream = open(&daemon, "a1", start).await;
    let own: Vec<_> =
        daemon.fill("", 0..40).await.into_iter().filter(|placement| placement.nodes.contains(&"a1".into())).collect();
    assert_eq!(placements(&until(&mut stream, daemon.status().await.revision).await), own);

    let released =
        daemon.call(ReleaseObjectsRequest { objects: vec![own[0].object.clone()], ..Default::default() }).await;
    let empty = Placement { nodes: Vec::new(), ..own[0].clone() };
    assert_eq!(placements(&until(&mut stream, released.revision).await), [empty]);

    daemon.call(drain(&["a1"])).await;
    daemon.settle().await;
    let changes = placements(&until(&mut stream, daemon.status().await.revision).await);
    let last: BTreeMap<_, _> = changes.iter().map(|placement| (&placement.object, placement)).collect();
    assert_eq!(last.len(), own.len() - 1);
    assert!(last.values().all(|placement| placement.nodes.len() == 3 && !placement.nodes.contains(&"a1".into())));
}

#[tokio::test]
async fn no_holder_leaves_before_the_last_incoming_node_has_reported() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[1, 1, 1])).await;
    let first = daemon.fill("", 0..1).await.remove(0);
    daemon.call(ConfigureMovesRequest { paused: Some(true), ..Default::default() }).await;
    daemon.add(&["a2", "b2"]).await;
    daemon.call(drain(&["a1", "b1"])).await;
    let mut stream = open(&daemon, "", daemon.status().await.revision).await;
    daemon.call(ConfigureMovesRequest { paused: Some(false), ..Default::default() }).await;
    let moving = eventually("the move starts", async || daemon.moves().await.pop()).await;
    assert_eq!((loads(std::slice::from_ref(&moving)), &moving.incoming), (loads(&[first]), &strings(&["a2", "b2"])));
    assert_eq!((moving.nodes[0].as_str(), moving.leaving.len()), ("c1", 2));

    daemon.call(report("a2", &moving, "")).await;
    let revision = daemon.call(report("b2", &moving, "")).await.revision;
    let sorted = |placement: &Placement| {
        (
            loads(std::slice::from_ref(placement)).into_keys().collect::<Vec<_>>().join(" "),
            placement.incoming.join(" "),
            placement.move_id,
        )
    };
    let steps: Vec<_> = placements(&until(&mut stream, revision).await).iter().map(sorted).collect();
    // The first step only takes the primary from a node that is leaving.
    let expected = [
        ("a1 b1 c1", "", 0),
        ("a1 b1 c1", "a2 b2", moving.move_id),
        ("a1 a2 b1 c1", "b2", moving.move_id),
        ("a2 b2 c1", "", 0),
    ];
    assert_eq!(steps, expected.map(|(nodes, incoming, id)| (nodes.to_owned(), incoming.to_owned(), id)));

    let repeated = daemon.call(report("b2", &moving, "")).await;
    assert_eq!((repeated.revision, repeated.superseded_move_ids), (revision, vec![]));
}

#[tokio::test]
async fn revision_zero_gets_a_snapshot_whose_revision_is_zero_until_it_is_complete() {
    let (daemon, _) = cluster(&[]).await;
    let revision = assign_long_names(&daemon, 0..3_000).await;
    let mut stream = open(&daemon, "", 0).await;
    let later = daemon.fill("", 0..5).await;
    let parts = until(&mut stream, revision).await;
    let (last, earlier) = parts.split_last().unwrap();
    assert!(
        earlier.len() >= 3 && earlier.iter().all(|part| part.phase() == WatchPhase::Snapshot && part.revision == 0)
    );
    assert_eq!((last.phase(), last.revision), (WatchPhase::SnapshotEnd, revision));
    assert_eq!(placements(&parts).len(), 3_000);
    assert_eq!(next(&mut stream).await.placements, later);
}

#[tokio::test]
async fn responses_stay_under_a_mebibyte_and_give_the_address_of_each_node_named() {
    let (daemon, start) = cluster(&[]).await;
    let revision = assign_long_names(&daemon, 0..3_000).await;
    for after in [0, start] {
        for response in until(&mut open(&daemon, "", after).await, revision).await {
            assert!(response.encoded_len() < 1 << 20);
            let mut named = response.placements.iter().flat_map(|placement| &placement.nodes);
            assert!(named.all(|id| response.addresses[id] == node(id).address));
        }
    }
}

#[tokio::test]
async fn an_idle_stream_gets_progress_notices() {
    let (daemon, _) = cluster(&[]).await;
    let mut stream = open(&daemon, "a1", 0).await;
    let snapshot = next(&mut stream).await;
    assert_eq!((snapshot.phase(), snapshot.placements.len()), (WatchPhase::SnapshotEnd, 0));
    daemon.add(&["a3"]).await;
    let status = daemon.status().await;
    let notice = until(&mut stream, status.revision).await.pop().unwrap();
    assert_eq!(
        (notice.phase(), notice.placements.len(), notice.cluster_id),
        (WatchPhase::Changes, 0, status.cluster_id)
    );
}

#[tokio::test]
async fn another_cluster_a_future_revision_or_an_unknown_node_gets_no_snapshot() {
    let (daemon, revision) = cluster(&[]).await;
    let foreign = WatchRequest { cluster_id: "another".to_owned(), ..request("a1", 0) };
    for (request, code, reason) in [
        (foreign, Code::FailedPrecondition, "OTHER_CLUSTER"),
        (request("a1", revision + 1), Code::FailedPrecondition, "FUTURE_REVISION"),
        (request("z9", 0), Code::NotFound, "UNKNOWN_NODE"),
    ] {
        let error = daemon.client.stream(request).await.unwrap_err();
        assert_eq!((error.code(), error.reason().unwrap().as_str()), (code, reason));
    }
}

#[tokio::test]
async fn the_stream_of_a_removed_node_ends_and_does_not_pass_to_its_successor() {
    let (daemon, start) = cluster(&[]).await;
    let mut stream = open(&daemon, "a1", start).await;
    next(&mut stream).await;
    daemon.call(RemoveNodesRequest { node_ids: strings(&["a1"]), ..Default::default() }).await;
    daemon.add(&["a1"]).await;
    daemon.fill("", 0..20).await;
    let end = loop {
        match stream.message().await {
            Ok(response) => assert_eq!(response.unwrap().placements, []),
            Err(status) => break status,
        }
    };
    assert_eq!(end.code(), Code::NotFound);
    assert_eq!(next(&mut open(&daemon, "a1", start).await).await.phase(), WatchPhase::SnapshotEnd);
}

#[tokio::test]
async fn the_oldest_kept_revision_and_the_next_replay_and_the_one_before_gets_a_snapshot() {
    let (daemon, start) = cluster(&["--watch-history-kib", "16"]).await;
    let assigned = daemon.fill("", 0..600).await;
    let end = start + 600;
    let mut oldest = end;
    while next(&mut open(&daemon, "", oldest - 1).await).await.phase() == WatchPhase::Changes {
        oldest -= 1;
    }
    assert!((start + 1..end - 1).contains(&oldest), "the history is bounded and not empty");
    for after in [oldest, oldest + 1] {
        assert_eq!(
            placements(&until(&mut open(&daemon, "", after).await, end).await),
            assigned[(after - start) as usize..]
        );
    }
    assert_eq!(placements(&until(&mut open(&daemon, "", oldest - 1).await, end).await), assigned);
}

#[tokio::test]
async fn a_watcher_that_stops_reading_gets_a_resumable_error_and_holds_up_no_one() {
    let (daemon, start) = cluster(&["--watch-history-kib", "1024"]).await;
    let own_connection = copyset::client::Client::builder([&daemon.grpc]).build().unwrap();
    let mut stalled = own_connection.stream(request("", start)).await.unwrap();
    let mut lively = open(&daemon, "", start).await;
    for round in 0..60 {
        let revision = assign_long_names(&daemon, round * 400..round * 400 + 400).await;
        assert_eq!(placements(&until(&mut lively, revision).await).len(), 400);
    }
    let (mut heard, mut after) = (0, start);
    let error = loop {
        match stalled.message().await {
            Ok(response) => {
                let response = response.unwrap();
                for placement in response.placements {
                    assert_eq!(placement.object.parse(), Ok(heard), "a gap");
                    heard += 1;
                }
                after = response.revision;
            }
            Err(status) => break status,
        }
    };
    assert_eq!(error.code(), Code::ResourceExhausted);
    assert!(heard < 12_000, "the daemon buffered {heard} changes for a stalled watcher");
    assert_eq!(next(&mut open(&daemon, "", after).await).await.phase(), WatchPhase::Snapshot);
}

#[tokio::test]
async fn streams_beyond_the_limit_are_refused_until_one_closes() {
    let (daemon, start) = cluster(&["--max-watchers", "2"]).await;
    let mut streams = Vec::new();
    for _ in 0..8 {
        streams.push(open(&daemon, "", start).await);
    }
    let error = daemon.client.stream(request("", start)).await.unwrap_err();
    assert_eq!(error.reason().unwrap(), "TOO_MANY_WATCHERS");
    streams.pop();
    eventually("there is room again", async || daemon.client.stream(request("", start)).await.ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_ends_streams_with_unavailable_and_exits_cleanly() {
    let (mut daemon, start) = cluster(&[]).await;
    let mut stream = open(&daemon, "", start).await;
    next(&mut stream).await;
    assert!(daemon.stop().success());
    let end = loop {
        if let Err(status) = stream.message().await {
            break status;
        }
    };
    assert_eq!(end.code(), Code::Unavailable);
}
