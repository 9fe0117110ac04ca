//! What each role may do, on gRPC and HTTP.

use std::collections::BTreeSet;

use copyset::proto::*;
use http::{Request, StatusCode};
use prost_reflect::DescriptorPool;
use rcgen::{CertificateParams, DnType, SanType};
use tonic::Code;

use super::{
    ok, outcome,
    pki::*,
    wire::{Dial, verdict},
};
use crate::support::{heartbeat, zones};

/// Who besides an admin may make each call. A new RPC fails the walk until it is listed.
const RIGHTS: [(&str, &str); 5] = [
    ("reader node stranger", "Health/Check Health/Watch"),
    ("reader node", "GetPlacement ListPlacements Watch ServerReflection/ServerReflectionInfo"),
    (
        "node",
        "AssignCopyset BatchAssignCopysets CommitObjects ReleaseObjects ReportMoves ReportLostReplicas Heartbeat \
         StartInventory ReportInventory UpdateSizes",
    ),
    (
        "reader",
        "ListNodes GetNode CheckStop ListOutages ListPools ListCopysets ListGroups ListLostObjects GetRisk GetStatus \
         ListMoves ListAuditEntries",
    ),
    (
        "",
        "AddNodes DrainNodes CancelDrain RemoveNodes StartMaintenance EndMaintenance MarkOut CreatePool UpdatePool \
         DeletePool ReplanPool ImportPlacements ConfigureMoves Backup AdoptNodes",
    ),
];

/// The path of every RPC, and its name in [`RIGHTS`].
fn rpcs() -> Vec<(String, String)> {
    let mut rpcs = Vec::new();
    for encoded in [
        DESCRIPTOR,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ] {
        for service in DescriptorPool::decode(encoded).unwrap().services() {
            let prefix = if encoded == DESCRIPTOR { String::new() } else { format!("{}/", service.name()) };
            rpcs.extend(service.methods().map(|method| {
                (format!("/{}/{}", service.full_name(), method.name()), format!("{prefix}{}", method.name()))
            }));
        }
    }
    rpcs
}

#[tokio::test]
async fn every_rpc_admits_exactly_its_roles() {
    let Secured { daemon, authority, .. } = &Secured::start();
    let rpcs = rpcs();
    let listed: BTreeSet<_> = RIGHTS.iter().flat_map(|(_, names)| names.split_whitespace()).collect();
    assert_eq!(rpcs.iter().map(|(_, name)| name.as_str()).collect::<BTreeSet<_>>(), listed);

    let [admin, reader, node, other] =
        ["admin.test", "bob.readers.test", "a1.nodes.test", "other.test"].map(|name| authority.issue(name));
    for (role, token, identity, reason) in [
        ("admin", Some(ADMIN), None, ""),
        ("admin", None, Some(&admin), ""),
        ("reader", Some(READER), None, "WRONG_ROLE"),
        ("reader", None, Some(&reader), "WRONG_ROLE"),
        ("reader", Some(READER), Some(&admin), "WRONG_ROLE"),
        ("node", Some(NODE), None, "WRONG_ROLE"),
        ("node", None, Some(&node), "WRONG_ROLE"),
        ("stranger", None, None, "NO_CREDENTIALS"),
        ("stranger", Some("not-a-known-secret"), Some(&admin), "UNKNOWN_TOKEN"),
        ("stranger", None, Some(&other), "UNKNOWN_CERTIFICATE"),
    ] {
        let dial = Dial { address: &daemon.grpc, authority: Some(authority), identity, token };
        let denial = verdict(if role == "stranger" { Code::Unauthenticated } else { Code::PermissionDenied }, reason);
        for (path, name) in &rpcs {
            let (roles, _) = RIGHTS.iter().find(|(_, names)| names.split_whitespace().any(|it| it == name)).unwrap();
            let answer = dial.grpc().await.try_call(path).await;
            if role == "admin" || roles.contains(role) {
                let turned_away = [Code::Unauthenticated, Code::PermissionDenied, Code::Unimplemented];
                assert!(!turned_away.contains(&answer.0) || answer.1 == "OTHER_NODE", "{role} at {path}: {answer:?}");
            } else {
                assert_eq!(answer, denial, "{role} at {path}");
            }
        }
    }
}

#[tokio::test]
async fn a_path_that_is_nearly_an_rpc_reaches_nothing() {
    let Secured { daemon, authority, .. } = &Secured::start();
    let wire = Dial { authority: Some(authority), ..Dial::plain(&daemon.grpc) }.grpc().await;
    for path in [
        "//copyset.v1.AdminService/GetStatus",
        "/copyset.v1.AdminService/GetStatus/",
        "/copyset.v1.AdminService/%47etStatus",
        "/grpc.health.v1.Health/../copyset.v1.AdminService/GetStatus",
    ] {
        assert_eq!(wire.try_call(path).await, verdict(Code::Unimplemented, "UNKNOWN_METHOD"), "{path}");
    }
}

#[tokio::test]
async fn a_tied_node_speaks_only_for_itself() {
    let secured = Secured::start();
    secured.daemon.add(&zones(&[1, 1, 1])).await;
    let by_certificate = secured.with_identity(&secured.authority.issue("a1.nodes.test"));
    for client in [secured.with_token(NODE_A1), by_certificate] {
        for (id, expected) in [("a1", ok()), ("b1", verdict(Code::PermissionDenied, "OTHER_NODE"))] {
            assert_eq!(outcome(&client, heartbeat(id)).await, expected);
            let moves = ReportMovesRequest { node_id: id.to_owned(), ..Default::default() };
            assert_eq!(outcome(&client, moves).await, expected);
            let lost = ReportLostReplicasRequest {
                node_id: id.to_owned(),
                objects: vec!["o".to_owned()],
                ..Default::default()
            };
            assert_eq!(outcome(&client, lost).await, expected);
        }
    }
    assert_eq!(secured.daemon.node("b1").await.health(), NodeHealth::Unmonitored);
    assert_eq!(outcome(&secured.with_token(NODE), heartbeat("b1")).await, ok());
}

#[tokio::test]
async fn the_audit_trail_names_the_caller() {
    let secured = Secured::start();
    let by_certificate = secured.with_identity(&secured.authority.issue("admin.test"));
    for (client, name, paused) in [(secured.with_token(ADMIN), "alice", true), (by_certificate, "admin.test", false)] {
        client.call(ConfigureMovesRequest { paused: Some(paused), ..Default::default() }).await.unwrap();
        assert_eq!(secured.daemon.call(ListAuditEntriesRequest::default()).await.entries[0].actor, name);
    }
}

#[tokio::test]
async fn a_certificate_counts_by_its_authority_and_its_names() {
    let secured = Secured::start();
    let foreign = secured.with_identity(&Authority::new("first").issue("admin.test"));
    assert!(foreign.call(GetStatusRequest {}).await.is_err());

    let unknown = verdict(Code::Unauthenticated, "UNKNOWN_CERTIFICATE");
    let uri = |text: &str| vec![SanType::URI(text.try_into().unwrap())];
    for (common_name, alternatives, expected) in [
        ("admin.test", vec![], ok()),
        ("admin.test", uri("spiffe://other.test"), unknown),
        ("other.test", uri("spiffe://bob.readers.test"), ok()),
    ] {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, common_name);
        params.subject_alt_names = alternatives;
        let client = secured.with_identity(&secured.authority.sign(params));
        assert_eq!(outcome(&client, GetStatusRequest {}).await, expected);
    }
}

#[tokio::test]
async fn http_is_for_readers_and_its_probes_for_all() {
    let Secured { daemon, authority, .. } = &Secured::start();
    let stranger = Dial { authority: Some(authority), ..Dial::plain(&daemon.http) };
    let reader = authority.issue("bob.readers.test");
    for (dial, expected) in [
        (stranger, StatusCode::UNAUTHORIZED),
        (Dial { token: Some("not-a-known-secret"), ..stranger }, StatusCode::UNAUTHORIZED),
        (Dial { token: Some(NODE), ..stranger }, StatusCode::FORBIDDEN),
        (Dial { token: Some(READER), ..stranger }, StatusCode::OK),
        (Dial { token: Some(ADMIN), ..stranger }, StatusCode::OK),
        (Dial { identity: Some(&reader), ..stranger }, StatusCode::OK),
    ] {
        for path in ["/healthz", "/readyz"] {
            assert_eq!(dial.get(path).await.status(), StatusCode::OK);
        }
        for path in ["/", "/metrics", "/page/cluster.json", "/page/pool.json", "/page/main.js"] {
            assert_eq!(dial.get(path).await.status(), expected, "{path}");
        }
    }
    assert!(stranger.get("/").await.headers()["www-authenticate"].as_bytes().starts_with(b"Basic "));
    // "me:secret-of-the-reader", as a browser sends it.
    let login = Request::get("/").header("authorization", "Basic bWU6c2VjcmV0LW9mLXRoZS1yZWFkZXI=");
    assert_eq!(stranger.send(login).await.status(), StatusCode::OK);
}
