//! The rules of gRPC itself.

use std::{io::Write, time::Duration};

use copyset::proto::*;
use flate2::{Compression, write::GzEncoder};
use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use prost::Message;
use tonic::{Code, codec::CompressionEncoding::Gzip};
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};

use crate::{
    failover::group::becomes,
    security::wire::{Dial, declaring, framed, verdict, verdict_in},
    support::{Daemon, assignment, zones},
};

const ASSIGN: &str = "http://copyset.test/copyset.v1.PlacementService/AssignCopyset";
const WATCH: &str = "http://copyset.test/copyset.v1.PlacementService/Watch";

fn grpc(uri: &str) -> http::request::Builder {
    Request::post(uri).header("content-type", "application/grpc")
}

async fn with_nodes() -> Daemon {
    let daemon = Daemon::start();
    daemon.add(&zones(&[1, 1, 1])).await;
    daemon
}

#[tokio::test]
async fn only_a_post_of_protobuf_is_a_call() {
    let daemon = with_nodes().await;
    let (wire, message) = (Dial::plain(&daemon.grpc).grpc().await, framed(&assignment("", "a").encode_to_vec()));
    let typed = |content_type| Request::post(ASSIGN).header("content-type", content_type);
    for (request, status) in [
        (grpc(ASSIGN).method(Method::GET), StatusCode::METHOD_NOT_ALLOWED),
        (Request::post(ASSIGN), StatusCode::UNSUPPORTED_MEDIA_TYPE),
        (typed("text/plain"), StatusCode::UNSUPPORTED_MEDIA_TYPE),
        (typed("application/grpc+json"), StatusCode::UNSUPPORTED_MEDIA_TYPE),
        (typed("application/grpc-web"), StatusCode::UNSUPPORTED_MEDIA_TYPE),
    ] {
        assert_eq!(wire.send(request, vec![message.clone()], true).await.status(), status);
    }
    assert_eq!(daemon.placements("").await, []);
    wire.send(typed("application/grpc+proto"), vec![message], true).await;
    assert_eq!(daemon.placements("").await.len(), 1);
}

#[tokio::test]
async fn a_deadline_ends_a_call_and_a_stream() {
    let daemon = with_nodes().await;
    let (wire, passed) = (Dial::plain(&daemon.grpc).grpc().await, verdict(Code::DeadlineExceeded, "DEADLINE_PASSED"));
    let unfinished = wire.send(grpc(ASSIGN).header("grpc-timeout", "50m"), vec![declaring(10)], false).await;
    assert_eq!(verdict_in(unfinished.headers()), passed);

    let message = framed(&assignment("", "a").encode_to_vec());
    let too_late = wire.send(grpc(ASSIGN).header("grpc-timeout", "0n"), vec![message], true).await;
    assert_eq!((verdict_in(too_late.headers()), daemon.placements("").await), (passed.clone(), vec![]));

    let (head, stream) =
        wire.send(grpc(WATCH).header("grpc-timeout", "1S"), vec![framed(&[])], true).await.into_parts();
    assert_eq!(verdict_in(stream.collect().await.unwrap().trailers().unwrap_or(&head.headers)), passed);
}

#[tokio::test]
async fn gzip_works_both_ways_and_within_the_limits() {
    let daemon = with_nodes().await;
    let accepting = daemon.client.placement().accept_compressed(Gzip);
    for (mut client, encoding) in [(accepting.clone().send_compressed(Gzip), Some("gzip")), (accepting, None)] {
        let answer = client.assign_copyset(assignment("", &"a".repeat(1_000))).await.unwrap();
        assert_eq!(answer.metadata().get("grpc-encoding").map(|value| value.to_str().unwrap()), encoding);
        assert_eq!(answer.into_inner().placement.unwrap().object.len(), 1_000);
    }

    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(&vec![0; 17 << 20]).unwrap();
    let too_large = encoder.finish().unwrap();
    let understated = [&too_large[..too_large.len() - 4], &9_u32.to_le_bytes()].concat();
    let wire = Dial::plain(&daemon.grpc).grpc().await;
    for (encoding, bytes, expected) in [
        ("gzip", too_large, verdict(Code::InvalidArgument, "REQUEST_TOO_LARGE")),
        ("gzip", understated, verdict(Code::InvalidArgument, "MALFORMED_REQUEST")),
        ("gzip", vec![1], verdict(Code::InvalidArgument, "MALFORMED_REQUEST")),
        ("snappy", vec![1], verdict(Code::Unimplemented, "")),
    ] {
        let compressed = [&[1], &framed(&bytes)[1..]].concat();
        let response = wire.send(grpc(ASSIGN).header("grpc-encoding", encoding), vec![compressed], true).await;
        assert_eq!(verdict_in(response.headers()), expected);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_health_watch_hears_that_the_daemon_stops_and_is_then_ended() {
    let mut daemon = Daemon::start();
    becomes(ServingStatus::Serving, &daemon).await;
    let endpoint = tonic::transport::Endpoint::new(daemon.url()).unwrap().timeout(Duration::from_secs(90));
    let mut health = HealthClient::new(endpoint.connect_lazy());
    let mut watch = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    assert!(daemon.stop().success());
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    // With a reason, so the daemon ended it, and did not just close the connection after waiting.
    assert_eq!(copyset::client::Error::from(watch.message().await.unwrap_err()).reason().unwrap(), "NOT_LEADER");
}

#[tokio::test]
async fn an_error_fits_in_a_clients_metadata_whatever_it_names() {
    let daemon = with_nodes().await;
    daemon.fill("", 0..1).await;
    let (wire, name) = (Dial::plain(&daemon.grpc).grpc().await, "\u{1}é".repeat(4_000));
    let requests = [
        ("GetRisk", GetRiskRequest { if_down: vec![name.clone()], ..Default::default() }.encode_to_vec()),
        ("GetRisk", GetRiskRequest { pool: name.clone(), ..Default::default() }.encode_to_vec()),
        ("GetNode", GetNodeRequest { node_id: name }.encode_to_vec()),
    ];
    for (method, request) in requests {
        let response = wire.open(&format!("/copyset.v1.AdminService/{method}"), vec![framed(&request)], true).await;
        let bytes: usize = response.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 32).sum();
        assert!(verdict_in(response.headers()).0 != Code::Ok && bytes < 8 << 10, "{method}: {bytes} bytes");
    }
}
