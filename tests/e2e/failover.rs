//! Three daemons on three etcd members, under load, with one thing going wrong at a time.

pub mod group;

use std::time::Duration;

use copyset::{client::Client, proto::*};
use rustix::process::Signal;
use tonic::Code;
use tonic_health::pb::health_check_response::ServingStatus;

use self::group::{Group, becomes, make_patient};
use crate::{
    durability::load::{Load, prepare},
    security::pki::{ADMIN, Authority, Secrets},
    support::{
        Daemon, PATIENCE, assignment, drain,
        etcd::{EtcdCluster, Hold},
        eventually, heartbeat, strings,
    },
};

fn hasty(daemon: &Daemon) -> Client {
    Client::builder([&daemon.grpc]).retry_for(Duration::ZERO).timeout(PATIENCE).build().unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn the_leader_is_killed_and_the_next_one_is_stopped() {
    let (mut group, load) = Group::under_load().await;
    let first = group.leader(0).await;
    group.daemons[first].kill();
    let second = group.successor_of(first).await;
    load.advance(100).await;
    group.restart(first);
    assert!(group.daemons[second].stop().success());
    group.successor_of(second).await;
    group.restart(second);
    group.recovers(load).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn a_frozen_leader_wakes_and_serves_no_stale_read() {
    let (group, load) = Group::under_load().await;
    let old = group.leader(0).await;
    let client = hasty(&group.daemons[old]);
    client.call(GetStatusRequest {}).await.unwrap();
    group.daemons[old].signal(Signal::STOP);
    let new = group.successor_of(old).await;
    let placed = group.daemons[new].call(assignment("", "meanwhile")).await.placement;
    // The read waits in its socket, and it wakes unable to learn from etcd what has happened.
    group.relays[old].hold(Hold::Everything);
    let read = client.call(GetPlacementRequest { object: "meanwhile".into(), ..Default::default() });
    let (answer, ()) = tokio::join!(read, async {
        load.advance(50).await;
        group.daemons[old].signal(Signal::CONT);
    });
    match answer {
        Ok(answer) => assert_eq!(answer.placement, placed),
        Err(error) => assert_eq!(error.code(), Code::Unavailable, "{error}"),
    }
    group.relays[old].hold(Hold::Nothing);
    group.recovers(load).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn the_leader_is_cut_off_from_etcd() {
    let (group, load) = Group::under_load().await;
    for hold in [Hold::Everything, Hold::Replies] {
        let old = group.leader(0).await;
        group.relays[old].hold(hold);
        group.successor_of(old).await;
        assert_eq!(hasty(&group.daemons[old]).call(GetStatusRequest {}).await.unwrap_err().code(), Code::Unavailable);
        load.advance(50).await;
        group.relays[old].hold(Hold::Nothing);
        group.all_ready().await;
    }
    group.recovers(load).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn etcd_loses_its_leader_and_then_its_quorum() {
    let (mut group, load) = Group::under_load().await;
    let first = group.etcd.raft_leader();
    group.etcd.kill(first);
    load.advance(100).await;
    group.etcd.kill((first + 1) % 3);
    for daemon in &group.daemons {
        becomes(ServingStatus::NotServing, daemon).await;
    }
    for daemon in &group.daemons {
        assert_eq!(hasty(daemon).call(assignment("", "no quorum")).await.unwrap_err().code(), Code::Unavailable);
    }
    group.etcd.revive(first);
    group.recovers(load).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn a_watch_through_a_standby_ends_with_a_frozen_leader_and_resumes_with_no_gap() {
    let group = Group::start().await;
    let old = group.leader(0).await;
    let standby = &group.daemons[(old + 1) % 3];
    let mut request = WatchRequest { after_revision: standby.status().await.revision, ..Default::default() };
    let mut objects = Vec::new();
    let mut follow = async |client: &Client, until: &str| {
        let mut stream = client.stream(request.clone()).await.unwrap();
        while objects.last().is_none_or(|last| last != until) {
            let response = stream.message().await.unwrap().unwrap();
            assert_eq!(response.phase(), WatchPhase::Changes);
            request.after_revision = response.revision;
            objects.extend(response.placements.into_iter().map(|placement| placement.object));
        }
        stream
    };
    standby.call(assignment("", "before")).await;
    let mut stream = follow(&standby.client, "before").await;
    standby.call(assignment("", "unread")).await;
    group.daemons[old].signal(Signal::STOP);
    let ending = loop {
        if let Err(status) = stream.message().await.map(Option::unwrap) {
            break status;
        }
    };
    assert_eq!(ending.code(), Code::Unavailable);
    standby.call(assignment("", "after")).await;
    follow(&standby.client, "after").await;
    assert_eq!(objects, ["before", "unread", "after"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn a_removed_node_stays_removed_after_failing_back() {
    let mut group = Group::start().await;
    let first = group.leader(0).await;
    group.daemons[first].call(heartbeat("a1")).await;
    group.daemons[first].call(drain(&["a1"])).await;
    // Frozen and not killed, so that it still remembers a1.
    group.daemons[first].signal(Signal::STOP);
    let second = group.successor_of(first).await;
    group.daemons[second].call(RemoveNodesRequest { node_ids: strings(&["a1"]), ..Default::default() }).await;
    group.daemons[first].signal(Signal::CONT);
    for other in [3 - first - second, second] {
        group.daemons[other].stop();
    }
    assert_eq!(group.leader(first).await, first);
    let daemon = &group.daemons[first];
    daemon.refuses(heartbeat("a1"), Code::NotFound, "UNKNOWN_NODE").await;
    assert_eq!(daemon.status().await.nodes.unwrap().total, 23);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn a_leader_whose_store_hangs_acknowledges_nothing_and_is_fenced() {
    let group = Group::start().await;
    let old = group.leader(0).await;
    group.relays[old].hold(Hold::RequestsWith(b"never stored"));
    let (daemon, client) = (&group.daemons[old], hasty(&group.daemons[old]));
    let (answer, ()) =
        tokio::join!(client.call(assignment("", "never stored")), becomes(ServingStatus::NotServing, daemon));
    assert_eq!(answer.unwrap_err().code(), Code::Unavailable);
    let new = group.successor_of(old).await;
    // The hung writes now reach etcd.
    group.relays[old].hold(Hold::Nothing);
    group.all_ready().await;
    daemon.call(assignment("", "later")).await;
    let objects: Vec<_> =
        group.daemons[new].placements("").await.into_iter().map(|placement| placement.object).collect();
    assert_eq!(objects, ["later"]);
    assert_eq!(group.verify()["objects"], 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn a_member_of_etcd_is_replaced_under_load() {
    let (mut group, load) = Group::under_load().await;
    let learner = group.etcd.replace_with_learner(0);
    // A daemon that starts tries the first member first, and so meets the learner.
    for daemon in 0..3 {
        group.restart(daemon);
        group.all_ready().await;
    }
    load.advance(100).await;
    group.etcd.promote(&learner);
    group.etcd.kill(1);
    group.recovers(load).await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_user_who_may_not_compact_is_a_standing_problem_from_the_start() {
    let (etcd, code) = (EtcdCluster::start(1, &[]), "ETCD_COMPACTION_REFUSED");
    etcd.secure("/copyset/");
    let [user, password] = etcd.login();
    let mut daemon = Daemon::start_with(&["--etcd", &etcd.urls()[0], &user, &password]);
    make_patient(&mut daemon);
    if EtcdCluster::only_root_may_compact() {
        let problem = eventually("the refusal is a problem", async || daemon.problem(code).await).await;
        assert!(problem.remedy.contains("--etcd-no-compaction") && daemon.log().contains("refuses to compact"));
        let series = format!(r#"copyset_problems{{code="{code}",severity="warning"}}"#);
        assert_eq!(crate::http::metric(&daemon, &series).await, Some(1.0));
        etcd.ctl(&["user", "grant-role", "copyset", "root"]);
    }
    daemon.call(ConfigureMovesRequest { per_node: Some(5), ..Default::default() }).await;
    eventually("there is no such problem", async || daemon.problem(code).await.is_none().then_some(())).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs etcd"]
async fn a_full_etcd_is_named_and_service_returns_with_its_room() {
    let etcd = EtcdCluster::start(1, &["--quota-backend-bytes", "2000000"]);
    let mut daemon = Daemon::start_with(&["--etcd", &etcd.urls()[0]]);
    make_patient(&mut daemon);
    prepare(&daemon).await;
    let load = Load::start(std::slice::from_ref(&daemon.grpc)).await;
    load.advance(20).await;
    let ballast = "x".repeat(100_000);
    let is_full = async || {
        etcd.try_ctl(&["put", "/ballast", &ballast]);
        daemon.log().contains("etcdctl alarm disarm").then_some(())
    };
    eventually("the daemon names the quota", is_full).await;
    becomes(ServingStatus::NotServing, &daemon).await;

    let deleted: serde_json::Value = serde_json::from_str(&etcd.ctl(&["del", "/ballast", "-w", "json"])).unwrap();
    etcd.ctl(&["compact", "--physical", &deleted["header"]["revision"].to_string()]);
    etcd.ctl(&["defrag"]);
    etcd.ctl(&["alarm", "disarm"]);
    load.advance(20).await;
    load.finish(&daemon).await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_call_forwarded_over_tls_keeps_its_caller_and_no_client_can_forge_one() {
    let (etcd, authority) = (EtcdCluster::start(1, &[]), Authority::new("ours"));
    let secrets = Secrets::new(&authority);
    let flags = [secrets.flags(), vec!["--etcd".to_owned(), etcd.urls().remove(0)]].concat();
    let serve = || Daemon::start_with(&flags.iter().map(String::as_str).collect::<Vec<_>>());
    let client = |daemon: &Daemon, name: &str| {
        let (builder, identity) = (Client::builder([&daemon.grpc]).ca_pem(authority.pem()), authority.issue(name));
        match name {
            "token" => builder.token(ADMIN),
            _ => builder.identity_pem(identity.certificate, identity.key),
        }
        .build()
        .unwrap()
    };
    let leader = serve();
    client(&leader, "token").call(GetStatusRequest {}).await.unwrap();
    let mut standby = serve();
    for (name, node) in [("token", "a1"), ("admin.test", "b1")] {
        standby.client = client(&standby, name);
        standby.add(&[node]).await;
    }
    let audit = standby.call(ListAuditEntriesRequest::default()).await.entries;
    assert_eq!([&audit[0].actor, &audit[1].actor], ["admin.test", "alice"]);

    standby.client = client(&standby, "a1.nodes.test");
    standby.call(heartbeat("a1")).await;
    standby.refuses(heartbeat("b1"), Code::PermissionDenied, "OTHER_NODE").await;
    let name = ("copyset-certificate-name", "b1.nodes.test");
    let cases = [(&[name][..], Code::PermissionDenied), (&[name, ("copyset-forwarded", "guess")], Code::Unavailable)];
    for daemon in [&leader, &standby] {
        for (headers, code) in cases {
            let mut request = tonic::Request::new(heartbeat("b1"));
            for &(key, value) in headers {
                request.metadata_mut().insert(key, value.parse().unwrap());
            }
            assert_eq!(client(daemon, "a1.nodes.test").placement().heartbeat(request).await.unwrap_err().code(), code);
        }
    }
}

#[test]
fn settings_that_cannot_work_are_refused_at_the_start() {
    let cases: [(&[&str], &str); 4] = [
        (&["--etcd", "127.0.0.1:2379"], "http://"),
        (&["--etcd", "https://127.0.0.1:2379"], "--etcd-ca-cert"),
        (&["--etcd", "http://127.0.0.1:2379", "--etcd-lease", "1s"], "from 2s"),
        (&["--etcd-prefix", "/a"], "--etcd <URL>"),
    ];
    for (flags, advice) in cases {
        let complaint = Daemon::try_start(flags).err().unwrap();
        assert!(complaint.contains(advice), "{complaint}");
    }
}
