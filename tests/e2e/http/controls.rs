//! The one route that changes anything, and all that it refuses.

use std::{fs, net::Ipv4Addr, process::Command};

use copyset::proto::*;
use http::{Request, StatusCode};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::get;
use crate::{
    security::{
        pki::{ADMIN, NODE, READER, Secured, auth_file, client_of},
        wire::Dial,
    },
    support::{Daemon, drain, eventually, zones},
};

const PAUSE: &str = r#"{"paused": true}"#;

/// Posts as the page does, except for `changed` headers. One with an empty value is left out.
async fn post(daemon: &Daemon, changed: &[(&str, &str)], body: &str) -> (u16, String) {
    let origin = format!("http://{}", daemon.http);
    let usual = [("host", daemon.http.as_str()), ("origin", &origin), ("content-type", "application/json")];
    let kept = usual.iter().filter(|(name, _)| changed.iter().all(|(other, _)| other != name));
    let mut request = format!("POST /page/moves HTTP/1.1\r\nconnection: close\r\ncontent-length: {}\r\n", body.len());
    for (name, value) in kept.chain(changed).filter(|(_, value)| !value.is_empty()) {
        request += &format!("{name}: {value}\r\n");
    }
    let mut stream = TcpStream::connect(&daemon.http).await.unwrap();
    stream.write_all(format!("{request}\r\n{body}").as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("content-security-policy") && !head.contains("access-control"), "{head}");
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

async fn may_change(dial: Dial<'_>) -> bool {
    serde_json::from_str::<Value>(dial.get("/page/caller.json").await.body()).unwrap()["may_change"] == true
}

async fn settings(daemon: &Daemon) -> MoveSettings {
    daemon.status().await.move_settings.unwrap()
}

async fn shown(daemon: &Daemon) -> Value {
    serde_json::from_str(&get(daemon, "/page/cluster.json").await.1).unwrap()
}

#[tokio::test]
async fn changes_show_at_once_and_outlast_a_restart() {
    let mut daemon = Daemon::start();
    daemon.add(&zones(&[2, 2, 2])).await;
    daemon.fill("", 0..60).await;
    daemon.call(drain(&["a1"])).await;
    eventually("something moves", async || daemon.moves().await.pop()).await;
    assert!(may_change(Dial::plain(&daemon.http)).await);
    assert_eq!(shown(&daemon).await["settings"]["paused"], false);

    let (code, answer) = post(&daemon, &[], r#"{"paused": true, "cancel": true}"#).await;
    assert_eq!(code, 200, "{answer}");
    assert!(serde_json::from_str::<Value>(&answer).unwrap()["cancelled_copies"].as_u64() > Some(0));
    assert_eq!(post(&daemon, &[], r#"{"per_source": 2, "window": "22:00-06:00 Europe/Berlin"}"#).await.0, 200);
    let expected = json!({
        "paused": true, "cancelled": true, "per_node": 4, "per_source": 2,
        "per_second": 0, "bytes_per_second": 0, "window": "22:00-06:00 Europe/Berlin",
    });
    assert_eq!(shown(&daemon).await["settings"], expected);

    daemon.restart();
    assert_eq!(daemon.moves().await, []);
    let waiting = json!({
        "pool": "default", "reason": "drain", "waits_for": "moves to be resumed", "remedy": "Run `copyset moves resume`.",
    });
    eventually("the page says what the drain waits for", async || {
        shown(&daemon).await["waiting"].as_array().unwrap().contains(&waiting).then_some(())
    })
    .await;
    assert_eq!(shown(&daemon).await["settings"], expected);
}

#[tokio::test]
async fn a_change_from_another_site_or_through_a_proxy_is_refused() {
    let daemon = Daemon::start();
    let before = settings(&daemon).await;
    let other_scheme = format!("https://{}", daemon.http);
    let refusals: [(&[(&str, &str)], u16); 12] = [
        (&[("origin", "http://example.com")], 403),
        (&[("origin", "http://127.0.0.1:1")], 403),
        (&[("origin", &other_scheme)], 403),
        (&[("origin", "null")], 403),
        (&[("origin", "")], 403),
        (&[("sec-fetch-site", "cross-site")], 403),
        (&[("sec-fetch-site", "same-site")], 403),
        (&[("x-forwarded-for", "192.0.2.7")], 403),
        (&[("host", "example.com"), ("origin", "http://example.com")], 421),
        (&[("content-type", "text/plain; application/json")], 415),
        (&[("content-type", "application/x-www-form-urlencoded")], 415),
        (&[("content-type", "")], 415),
    ];
    for (headers, code) in refusals {
        assert_eq!(post(&daemon, headers, PAUSE).await.0, code, "{headers:?}");
    }
    for request in [Request::get("/page/moves?paused=true"), Request::options("/page/moves")] {
        assert_eq!(Dial::plain(&daemon.http).send(request).await.status(), StatusCode::METHOD_NOT_ALLOWED);
    }
    assert_eq!(settings(&daemon).await, before);
    assert_eq!(post(&daemon, &[("content-type", "Application/JSON; charset=utf-8")], PAUSE).await.0, 200);
}

#[tokio::test]
async fn a_wrong_change_is_refused_in_words() {
    let daemon = Daemon::start();
    let before = settings(&daemon).await;
    let too_long = format!(r#"{{"window": "{}"}}"#, "x".repeat(5_000));
    for (body, words) in [
        ("", "cannot be read"),
        (r#"{"per_node": 1}"#, "unknown field"),
        (r#"{"per_source": -1}"#, "cannot be read"),
        (r#"{"per_source": 10001}"#, "at most 10000"),
        (r#"{"paused": true, "window": "at night"}"#, "write it as 22:00-06:00"),
        (r#"{"cancel": true}"#, "needs moves to be paused"),
        (&too_long, "length limit"),
    ] {
        let (code, answer) = post(&daemon, &[], body).await;
        assert!(code == 400 && answer.contains(words), "{code} {answer}");
    }
    assert_eq!(settings(&daemon).await, before);
}

#[tokio::test]
async fn only_an_administrator_changes_anything_and_is_named_in_the_audit_trail() {
    let auth = tempfile::NamedTempFile::new().unwrap();
    fs::write(&auth, auth_file()).unwrap();
    let mut daemon = Daemon::start_with(&["--auth-file", auth.path().to_str().unwrap()]);
    daemon.client = client_of(&daemon.grpc).token(ADMIN).build().unwrap();
    let bearer = |token| format!("Bearer {token}");

    assert_eq!(post(&daemon, &[], PAUSE).await.0, 401);
    for (token, code) in [("not-a-token-of-this-daemon", 401), (READER, 403), (NODE, 403)] {
        assert_eq!(post(&daemon, &[("authorization", &bearer(token))], PAUSE).await.0, code, "{token}");
    }
    let admin = bearer(ADMIN);
    assert_eq!(post(&daemon, &[("authorization", &admin), ("origin", "http://example.com")], PAUSE).await.0, 403);
    assert!(!settings(&daemon).await.paused);
    assert!(!may_change(Dial { token: Some(READER), ..Dial::plain(&daemon.http) }).await);
    assert!(may_change(Dial { token: Some(ADMIN), ..Dial::plain(&daemon.http) }).await);

    // As it arrives through a proxy that has a name of its own.
    let proxied = [("origin", "https://copyset.example"), ("sec-fetch-site", "same-origin"), ("via", "1.1 proxy")];
    assert_eq!(post(&daemon, &[&proxied[..], &[("authorization", &admin)]].concat(), PAUSE).await.0, 200);
    assert!(settings(&daemon).await.paused);
    let trail = daemon.client.list(ListAuditEntriesRequest::default()).await.unwrap();
    let actors: Vec<_> = trail.iter().filter(|entry| entry.action == "moves").map(|entry| &entry.actor).collect();
    assert_eq!(actors, ["alice"]);
}

#[tokio::test]
async fn a_client_certificate_has_the_role_that_it_has_in_grpc() {
    let Secured { daemon, authority, .. } = &Secured::start();
    for (name, is_admin) in [("admin.test", true), ("grafana.readers.test", false)] {
        let identity = authority.issue(name);
        let dial = Dial { authority: Some(authority), identity: Some(&identity), ..Dial::plain(&daemon.http) };
        assert_eq!(may_change(dial).await, is_admin, "{name}");
    }
}

#[tokio::test]
async fn insecure_does_not_let_another_name_change_anything() {
    let daemon = Daemon::start_with(&["--insecure"]);
    let (code, answer) = post(&daemon, &[("host", "example.com"), ("origin", "http://example.com")], PAUSE).await;
    assert!(code == 403 && answer.contains("own machine"), "{code} {answer}");
    assert!(!settings(&daemon).await.paused);
}

/// A connection to one of this machine's own addresses comes from that address, and so not from loopback.
#[tokio::test]
#[ignore = "needs an address other than loopback; .ci/monitoring.sh runs it"]
async fn without_authentication_a_peer_beyond_loopback_only_reads() {
    let addresses = String::from_utf8(Command::new("hostname").arg("-I").output().unwrap().stdout).unwrap();
    let own: Ipv4Addr = addresses.split_whitespace().find_map(|word| word.parse().ok()).expect("an IPv4 address");
    let daemon = Daemon::start_with(&["--insecure", "--http-listen", &format!("{own}:0")]);
    assert_eq!(get(&daemon, "/metrics").await.0, StatusCode::OK);
    assert!(!may_change(Dial::plain(&daemon.http)).await);
    for headers in [&[][..], &[("host", "localhost"), ("origin", "http://localhost")]] {
        let (code, answer) = post(&daemon, headers, PAUSE).await;
        assert!(code == 403 && answer.contains("own machine"), "{code} {answer}");
    }
    assert!(!settings(&daemon).await.paused);
}
