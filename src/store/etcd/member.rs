//! One member of etcd: its connection, and logging in to it.

use std::error::Error as _;

use futures_util::{StreamExt, stream};
use http::uri::PathAndQuery;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::{
    Code, Request, Status,
    client::Grpc,
    metadata::{AsciiMetadataValue, MetadataValue},
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

use super::{
    config::Config,
    wire::{AuthenticateRequest, Call, LeaseKeepAliveRequest},
};
use crate::net::root_cause;

/// Well above the largest page that is asked for.
const MAX_RESPONSE_BYTES: usize = 64 << 20;
/// A token can go out of date between the login and its use, if someone is changing users or roles.
const LOGINS_PER_CALL: usize = 3;

pub struct Member {
    pub endpoint: Endpoint,
    channel: Mutex<Option<Channel>>,
    /// Absent before the first login.
    session: Mutex<Option<Session>>,
}

#[derive(Clone, Default)]
struct Session {
    /// Absent while etcd's authentication is off.
    token: Option<AsciiMetadataValue>,
}

impl Member {
    pub fn new(url: &str, config: &Config) -> Result<Self, String> {
        if url.contains('@') {
            return Err("a URL of etcd holds a login; use --etcd-user and --etcd-password-file".into());
        }
        let malformed = || format!("{url:?} is not a URL such as http://10.0.0.1:2379");
        let endpoint = Endpoint::from_shared(url.to_owned()).map_err(|_| malformed())?;
        let endpoint = match (endpoint.uri().scheme_str(), &config.tls) {
            (Some("http"), None) => endpoint,
            (Some("http"), Some(_)) => {
                return Err(format!("{url} would not use the certificates given; write https://"));
            }
            (Some("https"), None) => return Err(format!("{url} needs --etcd-ca-cert")),
            (Some("https"), Some(tls)) => endpoint.tls_config(tls.clone()).map_err(|error| {
                format!("the certificates for etcd are unusable ({})", describe(&Status::from_error(error.into())))
            })?,
            _ => return Err(malformed()),
        };
        Ok(Self {
            endpoint: endpoint.connect_timeout(config.lease),
            channel: Mutex::default(),
            session: Mutex::default(),
        })
    }

    /// Called after a failure, since a connection can be dead without being closed.
    pub fn disconnect(&self) {
        self.channel.lock().take();
    }

    /// Logs in where that is needed: at first, when the token is out of date, and when authentication is turned on.
    pub async fn call<C: Call>(&self, request: &C, config: &Config) -> Result<C::Response, Status> {
        let Some(login) = &config.login else { return self.send(request.clone(), Session::default()).await };
        let (mut known, mut logins) = (self.session.lock().clone(), 0);
        loop {
            let session = match known.take() {
                Some(session) => session,
                None => {
                    logins += 1;
                    self.log_in(login.clone()).await?
                }
            };
            match self.send(request.clone(), session.clone()).await {
                Err(status) if logins < LOGINS_PER_CALL && session.may_be_cause_of(&status) => {}
                outcome => return outcome,
            }
        }
    }

    async fn log_in(&self, (name, password): (String, String)) -> Result<Session, Status> {
        let session = match self.send(AuthenticateRequest { name, password }, Session::default()).await {
            Ok(response) => {
                let token = response.token.parse::<AsciiMetadataValue>();
                let mut token = token.map_err(|_| Status::internal("a malformed token"))?;
                token.set_sensitive(true);
                Session { token: Some(token) }
            }
            // Authentication is off. Or the member is a learner, and will refuse the call itself in the same way.
            Err(status) if status.code() == Code::FailedPrecondition => Session::default(),
            Err(status) => return Err(status),
        };
        *self.session.lock() = Some(session.clone());
        Ok(session)
    }

    /// On the wire, a unary call is a stream of one message each way. A keep-alive stream stays open until its answer
    /// has come, because `etcd grpc-proxy` cancels one that is half closed.
    async fn send<C: Call>(&self, message: C, session: Session) -> Result<C::Response, Status> {
        let channel = self.channel.lock().get_or_insert_with(|| self.endpoint.connect_lazy()).clone();
        let mut grpc = Grpc::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
        let close = CancellationToken::new();
        let close_on_drop = close.clone().drop_guard();
        let kept_open = (C::PATH == LeaseKeepAliveRequest::PATH).then_some(close_on_drop);
        let mut request =
            Request::new(stream::iter([message]).chain(stream::pending().take_until(close.cancelled_owned())));
        // A member that is cut off from the others then refuses at once.
        request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
        if let Some(token) = session.token {
            request.metadata_mut().insert("token", token);
        }
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let path = PathAndQuery::from_static(C::PATH);
        if kept_open.is_none() {
            return Ok(grpc.client_streaming(request, path, ProstCodec::default()).await?.into_inner());
        }
        let mut answers = grpc.streaming(request, path, ProstCodec::default()).await?.into_inner();
        answers.message().await?.ok_or_else(|| Status::unavailable("the stream ended without an answer"))
    }
}

impl Session {
    /// Whether logging in again could get past a failure.
    fn may_be_cause_of(&self, status: &Status) -> bool {
        match status.code() {
            Code::Unauthenticated | Code::InvalidArgument => true,
            // etcd 3.4 says this of a token that predates a change of roles. A broken connection has a source.
            Code::Unknown => status.source().is_none(),
            Code::PermissionDenied => self.token.is_none(),
            _ => false,
        }
    }
}

/// A failure in one line.
pub fn describe(status: &Status) -> String {
    status.source().map_or(status.message().to_owned(), root_cause).replace(char::is_control, " ")
}
