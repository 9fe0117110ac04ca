//! Past a limit a call is refused with a reason, and the daemon is as before once the load is gone.

use std::time::Duration;

use copyset::proto::*;
use futures_util::future::{join_all, select_all};
use http_body_util::BodyExt;
use itertools::Itertools;
use prost::Message;
use rustix::process::Signal;
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};
use tonic::Code;

use super::{ok, outcome, pki::*, wire::*};
use crate::{
    http::metric,
    support::{Daemon, PATIENCE, assignment, eventually, heartbeat, zones},
};

const ASSIGN: &str = "/copyset.v1.PlacementService/AssignCopyset";
const BATCH: &str = "/copyset.v1.PlacementService/BatchAssignCopysets";
const HEARTBEAT: &str = "/copyset.v1.PlacementService/Heartbeat";
const WATCH: &str = "/copyset.v1.PlacementService/Watch";
const STATUS: &str = "/copyset.v1.AdminService/GetStatus";

async fn until_used(daemon: &Daemon, limit: &str, amount: usize) {
    let series = format!("copyset_limit_used{{limit=\"{limit}\"}}");
    eventually(&format!("{series} is {amount}"), async || {
        (metric(daemon, &series).await == Some(amount as f64)).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_request_may_have_16_mib_and_no_more() {
    let daemon = Daemon::start();
    let sized = |bytes: usize| GetNodeRequest { node_id: "n".repeat(bytes - 5) };
    assert_eq!(sized(16 << 20).encoded_len(), 16 << 20);
    assert_ne!(outcome(&daemon.client, sized(16 << 20)).await.1, "REQUEST_TOO_LARGE");
    let message = daemon.refuses(sized((16 << 20) + 1), Code::InvalidArgument, "REQUEST_TOO_LARGE").await;
    assert!(message.contains("16777217 bytes") && message.contains("16 MiB"), "{message}");

    // Six megabytes that would decode to three hundred.
    let wire = Dial::plain(&daemon.grpc).grpc().await;
    let response = wire.open(BATCH, vec![framed(&[0x0a, 0].repeat(3_000_000))], true).await;
    assert_eq!(verdict_in(response.headers()), verdict(Code::InvalidArgument, "REQUEST_TOO_LARGE"));
    until_used(&daemon, "request_bytes", 0).await;
}

#[tokio::test]
async fn a_request_may_come_in_any_pieces_but_must_be_one_whole_message() {
    let daemon = Daemon::start();
    daemon.add(&zones(&[1, 1, 1])).await;
    let wire = Dial::plain(&daemon.grpc).grpc().await;
    let good = framed(&assignment("", "object").encode_to_vec());
    for size in 1..=good.len() {
        let pieces = good.chunks(size).map(<[u8]>::to_vec).collect();
        assert_eq!(verdict_in(wire.open(ASSIGN, pieces, true).await.headers()), ok());
    }
    let (garbage, not_utf8) = (framed(&[0xff; 600]), framed(&[0x12, 1, 0xff]));
    let compressed = [&[1], &good[1..]].concat();
    for bad in [vec![], good[..3].to_vec(), good[..8].to_vec(), good.repeat(2), garbage, not_utf8, compressed] {
        let response = wire.open(ASSIGN, vec![bad.clone()], true).await;
        assert_eq!(verdict_in(response.headers()), verdict(Code::InvalidArgument, "MALFORMED_REQUEST"), "{bad:?}");
    }
}

#[tokio::test]
async fn calls_past_the_limit_are_refused_and_watches_are_not_among_them() {
    let daemon = Daemon::start_with(&["--max-calls", "8"]);
    let mut watches = Vec::new();
    for _ in 0..20 {
        watches.push(daemon.client.stream(WatchRequest::default()).await.unwrap());
    }
    let wire = Dial::plain(&daemon.grpc).grpc().await;
    let stuck: Vec<_> = (0..8).map(|_| wire.open(ASSIGN, vec![declaring(10)], false)).collect();
    until_used(&daemon, "calls", 8).await;
    daemon.refuses(GetStatusRequest {}, Code::ResourceExhausted, "TOO_MANY_CALLS").await;
    assert_eq!(metric(&daemon, "copyset_limit_refusals_total{limit=\"calls\"}").await, Some(1.0));
    drop(stuck);
    until_used(&daemon, "calls", 0).await;
    daemon.status().await;
}

#[tokio::test]
async fn a_burst_of_calls_on_one_connection_is_answered() {
    let daemon = Daemon::start();
    let wire = Dial::plain(&daemon.grpc).grpc().await;
    assert_eq!(wire.try_call(STATUS).await, ok());
    daemon.signal(Signal::STOP);
    let burst: Vec<_> = (0..8_000).map(|_| wire.open(STATUS, vec![framed(&[])], true)).collect();
    tokio::time::sleep(Duration::from_secs(1)).await;
    daemon.signal(Signal::CONT);
    assert!(join_all(burst).await.iter().all(|response| verdict_in(response.headers()) == ok()));
}

#[tokio::test]
async fn large_requests_share_a_budget_that_heartbeats_do_not_need() {
    let daemon = Daemon::start_with(&["--max-buffer-mib", "16"]);
    daemon.add(&zones(&[1, 1, 1])).await;
    let wire = Dial::plain(&daemon.grpc).grpc().await;
    let stuck: Vec<_> = (0..4).map(|_| wire.open(BATCH, vec![declaring(4 << 20)], false)).collect();
    until_used(&daemon, "request_bytes", 16 << 20).await;
    let batch = BatchAssignCopysetsRequest { requests: vec![assignment("", "object"); 200], dry_run: false };
    daemon.refuses(batch.clone(), Code::ResourceExhausted, "TOO_MANY_BYTES").await;
    daemon.call(heartbeat("a1")).await;
    drop(stuck);
    until_used(&daemon, "request_bytes", 0).await;
    daemon.call(batch).await;
}

#[tokio::test]
async fn answers_that_nobody_reads_are_bounded_and_hurt_no_other_client() {
    let daemon = Daemon::start_with(&["--max-buffer-mib", "16"]);
    daemon.add(&zones(&[1, 1, 1])).await;
    let requests = (0..500).map(|number| assignment("", &format!("{number:01000}"))).collect();
    daemon.call(BatchAssignCopysetsRequest { requests, dry_run: false }).await;

    let wire = Dial::plain(&daemon.grpc).grpc().await;
    let mut unread = Vec::new();
    for _ in 0..60 {
        unread.push(wire.open("/copyset.v1.PlacementService/ListPlacements", vec![framed(&[])], true).await);
    }
    let held = metric(&daemon, "copyset_limit_used{limit=\"answer_bytes\"}").await.unwrap() as usize;
    assert!((15 << 20..=16 << 20).contains(&held), "{held}");
    let last = unread.pop().unwrap().into_body().collect().await.unwrap();
    assert_eq!(verdict_in(last.trailers().unwrap()), verdict(Code::ResourceExhausted, "TOO_SLOW"));
    assert_eq!(daemon.placements("").await.len(), 500);
    drop(unread);
    until_used(&daemon, "answer_bytes", 0).await;
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so() {
    let daemon = Daemon::start_with(&["--max-connections", "3"]);
    let dial = Dial::plain(&daemon.grpc);
    let mut wires = Vec::new();
    for _ in 0..3 {
        wires.push(dial.grpc().await);
        assert_eq!(wires.last().unwrap().try_call(STATUS).await, ok());
    }
    let refusal = verdict(Code::ResourceExhausted, "TOO_MANY_CONNECTIONS");
    eventually("a call comes before its connection is closed", async || {
        let client = client_of(&daemon.grpc).build().unwrap();
        (outcome(&client, GetStatusRequest {}).await == refusal).then_some(())
    })
    .await;
    wires.pop();
    until_used(&daemon, "connections", 2).await;
    daemon.status().await;
}

#[tokio::test]
async fn strangers_cannot_use_up_the_calls_of_those_with_credentials() {
    let Secured { daemon, authority, .. } = &Secured::start();
    let wire = Dial { authority: Some(authority), ..Dial::plain(&daemon.grpc) }.grpc().await;
    let stuck = (0..=1_024).map(|_| Box::pin(wire.open("/grpc.health.v1.Health/Check", vec![declaring(1)], false)));
    let (first, _, _others) = select_all(stuck).await;
    assert_eq!(verdict_in(first.headers()), verdict(Code::ResourceExhausted, "TOO_MANY_CALLS"));
    daemon.status().await;
}

/// Waits out the daemon's real timeouts, all at once.
#[tokio::test]
async fn silent_connections_and_slow_requests_are_ended() {
    let (plain, secured) = (Daemon::start(), Secured::start());
    let silent = [&plain.grpc, &plain.http, &secured.daemon.grpc, &secured.daemon.http].map(async |address| {
        let _ = TcpStream::connect(address).await.unwrap().read_to_end(&mut Vec::new()).await;
    });
    let stranger = async {
        let wire = Dial { authority: Some(&secured.authority), ..Dial::plain(&secured.daemon.grpc) }.grpc().await;
        let health = wire.open("/grpc.health.v1.Health/Watch", vec![framed(&[])], true).await;
        assert!(health.into_body().collect().await.is_err());
    };
    let slow = async {
        let wire = Dial::plain(&plain.grpc).grpc().await;
        let response = wire.open(ASSIGN, vec![declaring(10)], false).await;
        assert_eq!(verdict_in(response.headers()), verdict(Code::DeadlineExceeded, "SLOW_REQUEST"));
        assert_eq!(wire.try_call(STATUS).await, ok(), "a connection that has made a call stays");
    };
    timeout(PATIENCE, async { tokio::join!(join_all(silent), stranger, slow) }).await.unwrap();
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn running_out_of_files_only_delays_connections() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    let daemon = Daemon::start();
    // The store needs files too, so its first commit must be over.
    daemon.status().await;
    let (pid, maximum) = (Pid::from_raw(daemon.pid() as i32), getrlimit(Resource::Nofile).maximum);
    let usual = prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), maximum }).unwrap();
    assert_eq!(usual.current, maximum);
    let relieve = async {
        eventually("accepting fails", async || daemon.log().contains("cannot accept").then_some(())).await;
        prlimit(pid, Resource::Nofile, usual).unwrap();
    };
    let client = client_of(&daemon.grpc).retry_for(PATIENCE).build().unwrap();
    assert_eq!(tokio::join!(outcome(&client, GetStatusRequest {}), relieve).0, ok());
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "opens 24,000 streams; .ci/monitoring.sh runs it"]
async fn memory_stops_growing_under_a_flood_of_idle_streams() {
    let daemon = Daemon::start_with(&["--max-watchers", "5000"]);
    let request = WatchRequest { after_revision: daemon.status().await.revision, ..Default::default() };
    let (watch, dial) = (framed(&request.encode_to_vec()), Dial::plain(&daemon.grpc));
    let (mut wires, mut streams, mut resident) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..4 {
        let wire = dial.grpc().await;
        let open = |_| wire.open(WATCH, vec![watch.clone()], true);
        for _ in 0..12 {
            streams.extend(join_all((0..500).map(open)).await);
        }
        wires.push(wire);
        resident.push(metric(&daemon, "process_resident_memory_bytes").await.unwrap() / 1e6);
    }
    println!("resident MB after each 6,000 streams: {resident:.0?}");
    let verdicts = streams.iter().map(|stream| verdict_in(stream.headers())).counts();
    assert_eq!(verdicts, [(ok(), 5_000), (verdict(Code::ResourceExhausted, "TOO_MANY_WATCHERS"), 19_000)].into());
    assert!(resident[3] < 1.5 * resident[0], "{resident:?}");
    daemon.status().await;
}

#[tokio::test]
#[ignore = "needs 6,000 open files and a minute; .ci/monitoring.sh runs it"]
async fn five_thousand_nodes_fit_the_default_limits() {
    let secured = Secured::start();
    let ids = zones(&[1_000; 5]);
    secured.daemon.add(&ids).await;
    // `Client` hangs up when a ping is not answered in seconds, and one busy thread here reads for all the nodes.
    let dial = Dial { authority: Some(&secured.authority), ..Dial::plain(&secured.daemon.grpc) };
    let join = async |id: &String| {
        let identity = secured.authority.issue(&format!("{id}.nodes.test"));
        let wire = Dial { identity: Some(&identity), ..dial }.grpc().await;
        let watch = WatchRequest { node_id: id.clone(), ..Default::default() };
        let stream = wire.open(WATCH, vec![framed(&watch.encode_to_vec())], true).await;
        assert_eq!(verdict_in(stream.headers()), ok(), "{id}");
        (wire, stream)
    };
    let mut nodes = Vec::new();
    for ids in ids.chunks(100) {
        nodes.extend(join_all(ids.iter().map(join)).await);
    }

    // The daemon is stopped while the heartbeats are sent, so that it finds all of them at once however slow the sender is.
    secured.daemon.signal(Signal::STOP);
    let mut burst = Vec::new();
    for (id, (wire, _)) in ids.iter().zip(&nodes) {
        burst.push(wire.open(HEARTBEAT, vec![framed(&heartbeat(id).encode_to_vec())], true));
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    secured.daemon.signal(Signal::CONT);
    let answers = timeout(PATIENCE, join_all(burst)).await.unwrap();
    for (id, answer) in ids.iter().zip(answers) {
        assert_eq!(verdict_in(answer.headers()), ok(), "{id}");
    }

    let http = Dial { address: &secured.daemon.http, token: Some(READER), ..dial };
    let metrics = http.get("/metrics").await.into_body();
    assert!(metrics.contains("\ncopyset_watchers 5000\n"), "{metrics}");
    metrics.lines().filter(|line| line.starts_with("process_resident")).for_each(|line| println!("{line}"));
}
