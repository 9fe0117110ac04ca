//! One connection to a broker: framing, versions, TLS and SASL.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use bytes::{BufMut, Bytes, BytesMut};
use kafka_protocol::{
    ResponseError,
    messages::{ApiVersionsRequest, RequestHeader, ResponseHeader, SaslAuthenticateRequest, SaslHandshakeRequest},
    protocol::{Decodable, Encodable, HeaderVersion, Request, StrBytes},
};
use rsasl::prelude::{Mechname, SASLClient, SASLConfig};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const CALL_TIMEOUT: Duration = Duration::from_secs(40);
/// A larger length is taken for another protocol. A TLS alert reads as 352 million.
const MOST_BYTES: u32 = 256 << 20;

#[derive(Clone, Default)]
pub struct Security {
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub login: Option<Login>,
}

#[derive(Clone)]
pub struct Login {
    /// `PLAIN`, `SCRAM-SHA-256` or `SCRAM-SHA-512`.
    pub mechanism: &'static str,
    pub user: String,
    pub password: String,
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub struct Connection {
    stream: Box<dyn Stream>,
    /// The broker's highest version of each call.
    versions: HashMap<i16, i16>,
    correlation_id: i32,
}

/// Fails with the broker's own words for an error code.
pub fn check(code: i16, message: &Option<StrBytes>) -> anyhow::Result<()> {
    match (ResponseError::try_from_code(code), message.as_deref().filter(|message| !message.is_empty())) {
        (None, _) => Ok(()),
        (Some(error), None) => bail!("{error}"),
        (Some(error), Some(message)) => bail!("{error}: {message}"),
    }
}

impl Connection {
    pub async fn open(address: &str, security: &Security) -> anyhow::Result<Self> {
        let open = async {
            let socket = TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            let stream: Box<dyn Stream> = match &security.tls {
                None => Box::new(socket),
                Some(tls) => {
                    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
                    let secured =
                        tokio_rustls::TlsConnector::from(tls.clone()).connect(host.to_owned().try_into()?, socket);
                    Box::new(
                        secured.await.context("TLS failed; check --kafka-ca-cert, and that this listener has TLS")?,
                    )
                }
            };
            let mut connection = Self { stream, versions: HashMap::new(), correlation_id: 0 };
            let offered = connection.exchange(&ApiVersionsRequest::default(), 0).await?;
            check(offered.error_code, &None)?;
            connection.versions = offered.api_keys.iter().map(|api| (api.api_key, api.max_version)).collect();
            if let Some(login) = &security.login {
                connection.log_in(login).await.with_context(|| format!("cannot log in as {:?}", login.user))?;
            }
            anyhow::Ok(connection)
        };
        timeout(CONNECT_TIMEOUT, open).await.map_err(|_| anyhow!("there was no answer in 10 s"))?
    }

    async fn log_in(&mut self, Login { mechanism, user, password }: &Login) -> anyhow::Result<()> {
        let answer =
            self.call(&SaslHandshakeRequest::default().with_mechanism(StrBytes::from_static_str(mechanism))).await?;
        check(answer.error_code, &None)
            .with_context(|| format!("the broker offers {:?}, and not {mechanism}", answer.mechanisms))?;
        let config = SASLConfig::with_credentials(None, user.clone(), password.clone())?;
        let mut session = SASLClient::new(config).start_suggested(&[Mechname::parse(mechanism.as_bytes())?])?;
        let mut challenge: Option<Bytes> = None;
        loop {
            let mut reply = Vec::new();
            let state = session.step(challenge.as_deref(), &mut reply).map_err(|error| anyhow!("{error}"))?;
            if state.has_sent_message() {
                let answer = self.call(&SaslAuthenticateRequest::default().with_auth_bytes(reply.into())).await?;
                check(answer.error_code, &answer.error_message)?;
                challenge = Some(answer.auth_bytes);
            }
            if state.is_finished() {
                return Ok(());
            }
        }
    }

    /// The highest that both sides know.
    pub fn version<R: Request>(&self) -> Option<i16> {
        self.versions.get(&R::KEY).map(|&theirs| theirs.min(R::VERSIONS.max))
    }

    /// After an error the connection is of no more use.
    pub async fn call<R: Request>(&mut self, request: &R) -> anyhow::Result<R::Response> {
        let version = self
            .version::<R>()
            .with_context(|| format!("the broker lacks call {}: it takes Kafka 2.4 or later", R::KEY))?;
        timeout(CALL_TIMEOUT, self.exchange(request, version))
            .await
            .map_err(|_| anyhow!("there was no answer in 40 s"))?
    }

    async fn exchange<R: Request>(&mut self, request: &R, version: i16) -> anyhow::Result<R::Response> {
        self.correlation_id = self.correlation_id.wrapping_add(1);
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.correlation_id)
            .with_client_id(Some(StrBytes::from_static_str("copyset")));
        let mut frame = BytesMut::new();
        frame.put_u32(0);
        header.encode(&mut frame, R::header_version(version))?;
        request.encode(&mut frame, version)?;
        let length = u32::try_from(frame.len() - 4)?;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        self.stream.write_all(&frame).await?;
        self.stream.flush().await?;

        let remedy = "if this listener needs TLS or SASL, give --kafka-ca-cert or --sasl";
        let length = self.stream.read_u32().await.with_context(|| format!("the broker hung up; {remedy}"))?;
        ensure!(length <= MOST_BYTES, "the answer is not Kafka's; {remedy}");
        let mut answer = vec![0; length as usize];
        self.stream.read_exact(&mut answer).await?;
        let mut answer = Bytes::from(answer);
        let header = ResponseHeader::decode(&mut answer, R::Response::header_version(version))?;
        ensure!(header.correlation_id == self.correlation_id, "the broker has answered another request");
        R::Response::decode(&mut answer, version)
    }
}
