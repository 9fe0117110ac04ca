//! A server's certificate, and those that its clients present.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow};
use rustls::{
    RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use x509_parser::{certificate::X509Certificate, extensions::GeneralName, parse_x509_certificate};

use super::reload::Reloading;

/// The longest that a client's certificate goes unchecked, in case the clock is set.
const RECHECK_AFTER: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Absent means that clients are not asked for a certificate.
    pub client_authorities: Option<PathBuf>,
    /// With authorities, the handshake fails without a certificate. The daemon cannot ask that, as probes have none.
    pub require_client_certificate: bool,
}

/// The files as they were at one time.
pub struct Tls {
    pub(super) grpc: Arc<ServerConfig>,
    pub(super) http: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
    /// When the server's own certificate ends, in Unix seconds.
    pub expires: u64,
}

impl Tls {
    pub fn follow(files: TlsFiles) -> anyhow::Result<Arc<Reloading<Self>>> {
        let own = [files.certificate.clone(), files.key.clone()];
        let paths = own.into_iter().chain(files.client_authorities.clone()).collect();
        Reloading::start("the TLS files", paths, move |texts| Self::new(&files, texts))
    }

    /// `texts` has the content of the files, in their order.
    fn new(files: &TlsFiles, texts: &[String]) -> anyhow::Result<Self> {
        let (certificate_name, key_name) = (files.certificate.display(), files.key.display());
        let chain = certificates(&files.certificate, &texts[0])?;
        let (_, own) = parse_x509_certificate(&chain[0])
            .map_err(|_| anyhow!("the certificate in {certificate_name} is damaged; issue it again"))?;
        let expires = expiry(&own);
        if own.is_ca() {
            tracing::warn!(
                "{certificate_name} is marked as an authority's certificate, which copyset's clients refuse; \
                 make it again with `-addext basicConstraints=critical,CA:FALSE`"
            );
        }
        // The parser's own message may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(texts[1].as_bytes())
            .map_err(|_| anyhow!("{key_name} holds no private key; give one in PEM form, without a passphrase"))?;
        let verifier = match files.client_authorities.as_deref().zip(texts.get(2)) {
            Some((path, text)) => verifier(path, text, files.require_client_certificate)?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain, key)
            .with_context(|| format!("{key_name} is not the key of the first certificate in {certificate_name}"))?;
        let speaking = |protocol: &[u8]| {
            let mut config = config.clone();
            config.alpn_protocols = vec![protocol.to_vec()];
            Arc::new(config)
        };
        Ok(Self { grpc: speaking(b"h2"), http: speaking(b"http/1.1"), verifier, expires })
    }
}

pub fn certificates(path: &Path, text: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
    found
        .filter(|found| !found.is_empty())
        .with_context(|| format!("{} holds no certificate, or a damaged one; give it in PEM form", path.display()))
}

/// The certificates of a PEM file, as authorities to trust.
pub fn authorities(path: &Path, text: &str) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path, text)? {
        roots.add(certificate).with_context(|| format!("{} holds a damaged certificate", path.display()))?;
    }
    Ok(roots)
}

fn verifier(path: &Path, text: &str, is_required: bool) -> anyhow::Result<Arc<dyn ClientCertVerifier>> {
    let verifier = WebPkiClientVerifier::builder_with_provider(authorities(path, text)?.into(), provider());
    Ok(if is_required { verifier } else { verifier.allow_unauthenticated() }.build()?)
}

pub fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "ring is the provider that builds without cmake")]
    Arc::new(rustls::crypto::ring::default_provider())
}

fn expiry(certificate: &X509Certificate<'_>) -> u64 {
    certificate.validity().not_after.timestamp().try_into().unwrap_or(0)
}

/// What a client proved in its handshake.
pub struct ClientCertificate {
    /// Its DNS and URI names, or its common name if it has none of those.
    pub names: Vec<String>,
    chain: Vec<CertificateDer<'static>>,
    expires: u64,
}

impl ClientCertificate {
    /// From a chain that has been verified.
    pub(super) fn new(chain: &[CertificateDer<'static>]) -> Option<Self> {
        let (_, leaf) = parse_x509_certificate(chain.first()?).ok()?;
        let alternatives = leaf.subject_alternative_name().ok()?;
        let mut names: Vec<_> = (alternatives.iter().flat_map(|extension| &extension.value.general_names))
            .filter_map(|name| match name {
                GeneralName::DNSName(name) | GeneralName::URI(name) => Some((*name).to_owned()),
                _ => None,
            })
            .collect();
        if names.is_empty() {
            names.extend(leaf.subject().iter_common_name().filter_map(|name| name.as_str().ok()).map(str::to_owned));
        }
        Some(Self { names, chain: chain.to_vec(), expires: expiry(&leaf) })
    }

    /// Waits until it has expired or its authority is no longer trusted. A connection may outlast either.
    pub(super) async fn lapse(&self, tls: &Reloading<Tls>) {
        let mut tls = tls.subscribe();
        loop {
            let (verifier, now) = (tls.borrow_and_update().verifier.clone(), UnixTime::now());
            if verifier.verify_client_cert(&self.chain[0], &self.chain[1..], now).is_err() {
                return;
            }
            let left = Duration::from_secs(self.expires.saturating_sub(now.as_secs()) + 1);
            let _ = tokio::time::timeout(left.min(RECHECK_AFTER), tls.changed()).await;
        }
    }
}
