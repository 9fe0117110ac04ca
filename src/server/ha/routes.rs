//! Where this daemon's calls go now.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use tokio::{sync::watch, task::spawn_blocking, time::sleep};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use crate::{
    net::{Reloading, tls},
    store::etcd::{Claim, Etcd},
};

/// A daemon takes 8,192 streams on a connection, and 100,000 nodes may all watch through one standby.
const STREAM_CONNECTIONS: usize = 16;
/// What a client that does not read can make a standby hold.
const STREAM_WINDOW_BYTES: u32 = 128 << 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The authorities that a standby trusts to have signed the leader's certificate.
#[derive(Clone)]
pub struct Authorities(Arc<Reloading<Certificate>>);

impl Authorities {
    pub fn follow(path: PathBuf) -> anyhow::Result<Self> {
        let file = path.clone();
        let parse =
            move |texts: &[String]| tls::certificates(&file, &texts[0]).map(|_| Certificate::from_pem(&texts[0]));
        Reloading::start("the leader's authorities", vec![path], parse).map(Self)
    }
}

#[derive(Clone, Default)]
pub enum Route {
    #[default]
    Nowhere,
    /// This daemon leads, and its standbys know this secret.
    Here {
        secret: Arc<str>,
    },
    Peer(Arc<Peer>),
}

/// The leader, as a standby reaches it.
pub struct Peer {
    pub claim: Claim,
    calls: Channel,
    streams: Vec<Channel>,
    turn: AtomicUsize,
}

impl Peer {
    fn dial(claim: Claim, authorities: Option<&Certificate>) -> anyhow::Result<Self> {
        let mut endpoint = Endpoint::from_shared(claim.url.clone())?;
        if endpoint.uri().scheme_str() == Some("https") {
            let authorities = authorities.context("the leader uses TLS; give its authority with --ca-cert")?;
            // An IPv6 address has brackets in a URL and none in a certificate.
            let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
            let tls = ClientTlsConfig::new().ca_certificate(authorities.clone()).domain_name(host);
            endpoint = endpoint.tls_config(tls.timeout(CONNECT_TIMEOUT))?;
        }
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(Duration::from_secs(5))
            .keep_alive_timeout(Duration::from_secs(5))
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            // Stalled streams must not use up the window that the others share.
            .initial_connection_window_size(i32::MAX as u32);
        let streams = (0..STREAM_CONNECTIONS).map(|_| endpoint.connect_lazy()).collect();
        Ok(Self { claim, calls: endpoint.connect_lazy(), streams, turn: AtomicUsize::new(0) })
    }

    /// Watches last, so they are kept off the connection that calls need.
    pub fn channel_for(&self, path: &str) -> Channel {
        match path.ends_with("/Watch") {
            true => self.streams[self.turn.fetch_add(1, Relaxed) % self.streams.len()].clone(),
            false => self.calls.clone(),
        }
    }
}

/// Shared by the election, which sets the route, and the calls, which follow it.
#[derive(Clone)]
pub struct Routes(Arc<Shared>);

#[derive(Default)]
struct Shared {
    route: watch::Sender<Route>,
    authorities: Option<Authorities>,
    /// Whether etcd answered the latest question, and whether it has answered any.
    in_touch: AtomicBool,
    reached: AtomicBool,
}

impl Routes {
    pub fn new(authorities: Option<Authorities>) -> Self {
        Self(Arc::new(Shared { authorities, ..Shared::default() }))
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<Route> {
        self.0.route.subscribe()
    }

    pub(super) fn lead(&self, secret: String) {
        self.0.route.send_replace(Route::Here { secret: secret.into() });
    }

    pub(super) fn step_down(&self) {
        self.0.route.send_replace(Route::Nowhere);
    }

    pub(super) fn knows_leader(&self) -> bool {
        matches!(*self.0.route.borrow(), Route::Peer(_))
    }

    pub(super) fn has_reached_etcd(&self) -> bool {
        self.0.reached.load(Relaxed)
    }

    /// Whether a daemon that does not lead can get calls answered, and if not, why.
    pub fn standby_readiness(&self) -> Result<(), &'static str> {
        match (self.0.in_touch.load(Relaxed), self.knows_leader()) {
            (false, _) => Err("etcd does not answer"),
            (true, false) => Err("no daemon leads"),
            (true, true) => Ok(()),
        }
    }

    /// Keeps the route pointing at the leader. Without etcd the last one stays: a leader checks its own lease.
    pub(super) async fn track(self, etcd: Etcd, advertise: String) {
        let mut last_seen = None;
        loop {
            let etcd = etcd.clone();
            let answer = spawn_blocking(move || etcd.leader()).await;
            self.0.in_touch.store(matches!(answer, Ok(Ok(_))), Relaxed);
            if let Ok(Ok(claim)) = answer {
                self.0.reached.store(true, Relaxed);
                let authorities = self.0.authorities.as_ref().map(|file| Certificate::clone(&file.0.current()));
                let seen = Some((claim.clone(), authorities.clone().map(Certificate::into_inner)));
                if seen != last_seen && self.point_at(claim, &advertise, authorities.as_ref()) {
                    last_seen = seen;
                }
            }
            sleep(POLL).await;
        }
    }

    /// False while this daemon leads, which only it can put an end to.
    fn point_at(&self, claim: Option<Claim>, advertise: &str, authorities: Option<&Certificate>) -> bool {
        self.0.route.send_if_modified(|route| {
            if matches!(route, Route::Here { .. }) {
                return false;
            }
            // Our own URL is that of a term that is just starting, or of an earlier run of this daemon.
            let other = claim.filter(|claim| !claim.url.is_empty() && claim.url != advertise);
            let peer = other.and_then(|claim| {
                tracing::info!(leader = ?claim.url, "standing by");
                Peer::dial(claim, authorities)
                    .inspect_err(|error| tracing::error!("calls cannot be forwarded: {error:#}"))
                    .ok()
            });
            *route = peer.map_or(Route::Nowhere, |peer| Route::Peer(peer.into()));
            true
        })
    }
}

/// How often a standby reads the log and looks who leads.
pub(super) const POLL: Duration = Duration::from_millis(100);
