//! A client's settings.

use std::{fmt, time::Duration};

use rustls::pki_types::{CertificateDer, pem::PemObject};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::{Client, Error};
use crate::net::root_cause;

/// How long a connection, a handshake or a ping may take, and the silence after which a ping is sent.
const PATIENCE: Duration = Duration::from_secs(4);
/// The same where there is another daemon to turn to, so that a frozen leader is left as fast as it is replaced.
const PATIENCE_IN_A_GROUP: Duration = Duration::from_secs(2);

/// Settings for a [`Client`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    endpoints: Vec<String>,
    token: Option<String>,
    authorities: Option<Certificate>,
    identity: Option<Identity>,
    retry_for: Duration,
    timeout: Duration,
}

impl Client {
    /// Starts the settings for a client of these daemons, each `HOST:PORT` or a URL.
    pub fn builder(endpoints: impl IntoIterator<Item = impl Into<String>>) -> ClientBuilder {
        ClientBuilder::new(endpoints.into_iter().map(Into::into).collect())
    }
}

impl ClientBuilder {
    fn new(endpoints: Vec<String>) -> Self {
        // The longest that the daemon may rightly take is a search of 60 seconds.
        let (retry_for, timeout) = (Duration::from_secs(30), Duration::from_secs(90));
        Self { endpoints, token: None, authorities: None, identity: None, retry_for, timeout }
    }

    /// Sends a bearer token with every call.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Uses TLS, and trusts these certificate authorities and no others.
    pub fn ca_pem(mut self, certificates: impl AsRef<[u8]>) -> Self {
        self.authorities = Some(Certificate::from_pem(certificates));
        self
    }

    /// Presents a certificate, for mutual TLS.
    pub fn identity_pem(mut self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.identity = Some(Identity::from_pem(certificate, key));
        self
    }

    /// How long a call keeps trying while no daemon is available: 30 seconds unless set. Each endpoint is tried
    /// at least once.
    pub fn retry_for(mut self, duration: Duration) -> Self {
        self.retry_for = duration;
        self
    }

    /// How long one try waits for its answer: 90 seconds unless set. Keepalives find a dead connection sooner.
    pub fn timeout(mut self, duration: Duration) -> Self {
        self.timeout = duration;
        self
    }

    /// Checks the settings. The client connects at its first call.
    pub fn build(self) -> Result<Client, Error> {
        let addresses = self.endpoints.iter().map(|address| address.trim()).filter(|address| !address.is_empty());
        let endpoints = addresses.map(|address| self.endpoint(address)).collect::<Result<Vec<_>, _>>()?;
        if endpoints.is_empty() {
            return Err(Error::Settings("no server is named: give one such as 127.0.0.1:7450".into()));
        }
        let authorization = self.token.as_deref().map(bearer).transpose()?;
        Ok(Client::from_parts(endpoints, authorization, self.retry_for, self.timeout))
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint, Error> {
        let tls = self.authorities.is_some() || self.identity.is_some();
        let wrong = |why: &str| Error::Settings(format!("server `{address}` {why}"));
        let (scheme, rest) = address.split_once("://").unwrap_or((if tls { "https" } else { "http" }, address));
        let endpoint = Endpoint::from_shared(format!("{scheme}://{rest}"))
            .ok()
            .filter(|endpoint| is_host_and_port(endpoint.uri()))
            .ok_or_else(|| wrong("is not an address: write HOST:PORT, such as 127.0.0.1:7450"))?
            .connect_timeout(self.patience())
            .http2_keep_alive_interval(self.patience())
            .keep_alive_timeout(self.patience());
        match scheme {
            "http" if tls => Err(wrong("would not use the certificates given: write https://")),
            "http" => Ok(endpoint),
            "https" => {
                // An IPv6 address has brackets in a URL and none in a certificate.
                let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
                endpoint.tls_config(self.tls()?.domain_name(host)).map_err(|error| {
                    Error::Settings(format!("cannot set up TLS: {}: check the certificate and key", root_cause(&error)))
                })
            }
            _ => Err(wrong("has an unknown scheme: write http:// or https://")),
        }
    }

    fn patience(&self) -> Duration {
        if self.endpoints.len() > 1 { PATIENCE_IN_A_GROUP } else { PATIENCE }
    }

    fn tls(&self) -> Result<ClientTlsConfig, Error> {
        let has_certificate = |pem: &Certificate| CertificateDer::from_pem_slice(pem.as_ref()).is_ok();
        let authorities = self.authorities.clone().filter(has_certificate).ok_or_else(|| {
            Error::Settings("TLS needs the certificate of the daemon's authority: give one in PEM form".into())
        })?;
        let config = ClientTlsConfig::new().ca_certificate(authorities).timeout(self.patience());
        Ok(self.identity.clone().into_iter().fold(config, ClientTlsConfig::identity))
    }
}

fn is_host_and_port(uri: &http::Uri) -> bool {
    let (Some(authority), Some(host)) = (uri.authority(), uri.host()) else { return false };
    !host.is_empty() && (authority.port().is_some() || authority == host) && uri.path() == "/"
}

fn bearer(token: &str) -> Result<http::HeaderValue, Error> {
    let value = http::HeaderValue::try_from(format!("Bearer {token}")).ok();
    let mut value = value
        .filter(|_| !token.is_empty() && token.is_ascii())
        .ok_or_else(|| Error::Settings("the token must be one line of ASCII text, and not empty".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

/// Leaves out the token and the key.
impl fmt::Debug for ClientBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("ClientBuilder").field("endpoints", &self.endpoints).finish_non_exhaustive()
    }
}
