#[path = "../../../tests/e2e/support/etcd.rs"]
mod harness;

use std::{fs, net::TcpListener, thread, time::Duration};

use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use self::harness::{EtcdCluster, Hold, PASSWORD, wait_for};
use super::*;
use crate::store::{
    Log,
    suite::{self, Reopen, bytes, log_suite, replayed},
    table::{self, Head, Table},
};

fn config(endpoints: Vec<String>) -> Config {
    Config { endpoints, prefix: "/a".into(), tls: None, login: None, lease: Duration::from_secs(6), compact: true }
}

fn at(endpoints: Vec<String>) -> Etcd {
    Etcd::new(config(endpoints)).unwrap()
}

fn lead(etcd: &Etcd) -> EtcdLog {
    wait_for("leadership", || etcd.campaign(&Claim::default()).unwrap())
}

fn commits(etcd: &Etcd) -> Result<Vec<Vec<u8>>, Cause> {
    replayed(&etcd.follower(), 0).map(|(_, seen)| seen.commits).map_err(|error| error.cause)
}

fn refusal(config: Config) -> Cause {
    Etcd::new(config).and_then(|etcd| etcd.leader()).unwrap_err().cause
}

fn on_etcd(check: fn(Reopen<'_>)) {
    let cluster = EtcdCluster::start(1, &[]);
    check(&|| Box::new(lead(&at(cluster.urls()))));
}

log_suite!(on_etcd, #[ignore = "needs etcd"]);

#[test]
fn unusable_urls_are_refused_at_once() {
    for (url, advice) in
        [("etcd:2379", "such as"), ("https://etcd", "--etcd-ca-cert"), ("http://a:b@etcd", "--etcd-user")]
    {
        let error = Etcd::new(config(vec![url.into()])).err().unwrap().to_string();
        assert!(error.contains(advice) && !error.contains("a:b"), "{error}");
    }
}

#[test]
fn a_last_try_that_is_cut_short_does_not_hide_the_cause() {
    // The second is never read from. Each turn there takes a third of the lease, so the third is cut short.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let [refusing, silent_url] =
        [harness::free_port(), silent.local_addr().unwrap().port()].map(|port| format!("http://127.0.0.1:{port}"));
    let hasty = Config { lease: Duration::from_secs(3), ..config(vec![refusing.clone(), silent_url]) };
    let cause = refusal(hasty).to_string();
    assert!(cause.contains(&refusing), "{cause}");
}

#[test]
#[ignore = "needs etcd"]
fn each_prefix_has_one_leader_and_its_own_log() {
    let cluster = EtcdCluster::start(1, &[]);
    let (one, other) =
        (at(cluster.urls()), Etcd::new(Config { prefix: "/a/b".into(), ..config(cluster.urls()) }).unwrap());
    let claim = Claim { url: "http://first".into(), secret: "s".into() };
    let log = one.campaign(&claim).unwrap().unwrap();
    assert!(one.campaign(&Claim::default()).unwrap().is_none());
    assert_eq!(one.leader().unwrap(), Some(claim));
    lead(&other).append(1, b"other").unwrap();
    log.append(1, b"one").unwrap();
    suite::snapshot(&log, 1, &[]);
    assert_eq!(commits(&other).unwrap(), [b"other"]);
    assert_eq!(one.follower().append(2, b"no").unwrap_err().cause, Cause::Deposed);
    log.resign();
    assert!(!log.leads());
    assert_eq!(one.leader().unwrap(), None);
}

#[test]
#[ignore = "needs etcd"]
fn a_deposed_leader_writes_nothing_and_its_unfinished_commit_is_dropped() {
    let cluster = EtcdCluster::start(1, &[]);
    let etcd = at(cluster.urls());
    let old = lead(&etcd);
    old.put([(table::commits(1..2).start + "00000007", vec![1])].into_iter(), Head::Keep).unwrap();
    cluster.ctl(&["del", "/a/leader"]);
    let new = lead(&etcd);
    assert_eq!(old.append(1, b"old").unwrap_err().cause, Cause::Deposed);
    assert!(!old.leads());
    new.append(1, b"new").unwrap();
    assert_eq!(commits(&etcd).unwrap(), [b"new"]);
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_that_is_cut_off_knows_before_another_is_elected() {
    let cluster = EtcdCluster::start(1, &[]);
    let relay = cluster.relay();
    let old = lead(&Etcd::new(Config { lease: Duration::from_secs(2), ..config(relay.urls()) }).unwrap());
    relay.hold(Hold::Everything);
    let _new = lead(&at(cluster.urls()));
    assert!(!old.leads());
}

#[test]
#[ignore = "needs etcd"]
fn a_write_whose_reply_is_lost_or_that_arrives_late_counts_once() {
    let cluster = EtcdCluster::start(1, &[]);
    for (prefix, hold) in [("/lost", Hold::Replies), ("/late", Hold::RequestsWith(b"second"))] {
        let relay = cluster.relay();
        let etcd =
            Etcd::new(Config { prefix: prefix.into(), ..config([relay.urls(), cluster.urls()].concat()) }).unwrap();
        let log = lead(&etcd);
        log.append(1, b"first").unwrap();
        relay.hold(hold);
        log.append(2, b"second").unwrap();
        log.append(3, b"third").unwrap();
        relay.hold(Hold::Nothing);
        // Nothing shows when etcd has turned the late request down.
        thread::sleep(Duration::from_millis(300));
        assert_eq!(commits(&etcd).unwrap(), [&b"first"[..], b"second", b"third"]);
    }
}

#[test]
#[ignore = "needs etcd"]
fn changed_and_deleted_keys_are_noticed() {
    let cluster = EtcdCluster::start(1, &[]);
    let damages: [&[&str]; 5] = [
        &["del", "--prefix", "/0/commit/0000000000000002"],
        &["del", "--prefix", "/1/snapshot/"],
        &["del", "/2/manifest"],
        &["del", "/3/head"],
        &["put", "/4/commit/0000000000000002/00000000", "other"],
    ];
    for (prefix, damage) in damages.iter().enumerate() {
        let etcd = Etcd::new(Config { prefix: format!("/{prefix}"), ..config(cluster.urls()) }).unwrap();
        let log = lead(&etcd);
        (1..=2).for_each(|number| log.append(number, b"x").unwrap());
        suite::snapshot(&log, 1, &[bytes(0, 9)]);
        log.resign();
        cluster.ctl(damage);
        assert!(matches!(commits(&etcd), Err(Cause::Damaged(_))), "{damage:?}");
    }
}

#[test]
#[ignore = "needs etcd"]
fn compaction_keeps_a_trimmed_log_within_the_quota_and_without_it_the_quota_is_named() {
    let cluster = EtcdCluster::start(1, &["--quota-backend-bytes", "16000000"]);
    let churn = |prefix: &str, compact| {
        let etcd = Etcd::new(Config { prefix: prefix.into(), compact, ..config(cluster.urls()) }).unwrap();
        let log = lead(&etcd);
        (1..=60).try_for_each(|number| {
            log.append(number, &bytes(number, 400_000))?;
            log.snapshot(number, &mut [Some(vec![1])].into_iter())
        })
    };
    churn("/compacted", true).unwrap();
    assert_eq!(churn("/kept", false).unwrap_err().cause, Cause::OverQuota);
}

#[test]
#[ignore = "needs etcd"]
fn a_user_logs_in_again_when_its_token_is_void_and_is_held_to_its_prefix() {
    let mut cluster = EtcdCluster::start(1, &[]);
    cluster.secure("/a/");
    let urls = cluster.urls();
    let with = |password: &str| Config { login: Some(("copyset".into(), password.into())), ..config(urls.clone()) };
    for wrong in [config(urls.clone()), with("guess"), Config { prefix: "/b".into(), ..with(PASSWORD) }] {
        assert!(matches!(refusal(wrong), Cause::Refused(_)));
    }
    let etcd = Etcd::new(with(PASSWORD)).unwrap();
    let log = lead(&etcd);
    log.append(1, b"x").unwrap();
    cluster.ctl(&["auth", "disable"]);
    cluster.ctl(&["auth", "enable"]);
    log.append(2, b"y").unwrap();
    cluster.kill(0);
    cluster.revive(0);
    assert_eq!(wait_for("etcd to return", || commits(&etcd).ok()), [b"x", b"y"]);
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_with_a_login_carries_on_while_authentication_is_turned_on_and_off() {
    let cluster = EtcdCluster::start(1, &[]);
    let etcd =
        Etcd::new(Config { login: Some(("copyset".into(), PASSWORD.into())), ..config(cluster.urls()) }).unwrap();
    let log = lead(&etcd);
    log.append(1, b"off").unwrap();
    cluster.secure("/a/");
    log.append(2, b"on").unwrap();
    cluster.ctl(&["auth", "disable"]);
    log.append(3, b"off").unwrap();
    assert!(log.leads() && commits(&etcd).unwrap().len() == 3);
}

#[test]
#[ignore = "needs etcd"]
fn a_leader_keeps_its_lease_through_the_grpc_proxy() {
    let mut cluster = EtcdCluster::start(1, &[]);
    let lease = Duration::from_secs(3);
    let log = lead(&Etcd::new(Config { lease, ..config(vec![cluster.start_proxy()]) }).unwrap());
    thread::sleep(2 * lease);
    assert!(log.leads());
    log.append(1, b"x").unwrap();
}

#[test]
#[ignore = "needs etcd"]
fn a_log_is_read_over_a_slow_link_even_after_small_rows_have_made_the_pages_long() {
    let cluster = EtcdCluster::start(1, &[]);
    let log = lead(&at(cluster.urls()));
    (1..=240).for_each(|number| log.append(number, b"small").unwrap());
    log.append(241, &bytes(241, 5 << 20)).unwrap();
    let relay = cluster.relay();
    relay.hold(Hold::Beyond(3_000_000));
    let far = Etcd::new(Config { lease: Duration::from_secs(3), ..config(relay.urls()) }).unwrap();
    assert_eq!(commits(&far).unwrap().len(), 241);
}

#[test]
#[ignore = "needs etcd"]
fn both_sides_of_tls_are_checked() {
    let dir = tempfile::tempdir().unwrap();
    let issue = || rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (server, client) = (issue(), issue());
    let file = |name: &str, pem: String| {
        fs::write(dir.path().join(name), pem).unwrap();
        dir.path().join(name).display().to_string()
    };
    let (cert, key) = (file("cert", server.cert.pem()), file("key", server.signing_key.serialize_pem()));
    let trusted = file("trusted", client.cert.pem());
    let flags = ["--cert-file", &cert, "--key-file", &key, "--client-cert-auth", "--trusted-ca-file", &trusted];
    let cluster = EtcdCluster::start(1, &flags);
    let trusting = |pem| ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem));
    let identity = Identity::from_pem(client.cert.pem(), client.signing_key.serialize_pem());
    let with = |tls| Config { tls: Some(tls), lease: Duration::from_secs(2), ..config(cluster.urls()) };
    lead(&Etcd::new(with(trusting(server.cert.pem()).identity(identity.clone()))).unwrap()).append(1, b"x").unwrap();
    assert!(matches!(refusal(with(trusting(server.cert.pem()))), Cause::Unreachable(_)));
    let impostor = refusal(with(trusting(client.cert.pem()).identity(identity)));
    assert!(impostor.to_string().contains("certificate"), "{impostor}");
}
