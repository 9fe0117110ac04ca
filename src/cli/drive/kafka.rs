//! The flags of `copyset drive kafka`.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, ensure};
use regex::Regex;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use super::Common;
use crate::{
    cli::{globals::read_pem, output, words},
    drive::kafka::{Kafka, Login, Security, Settings},
    formats::text,
};

const SECURITY: &str = "Reaching the brokers";

#[derive(Debug, clap::Args)]
#[group(id = "kafka")]
pub struct Args {
    /// One or more brokers, separated by commas
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', required = true)]
    bootstrap_server: Vec<String>,
    /// A regular expression for the whole name of each topic, such as 'orders-.*'
    #[arg(long, value_name = "PATTERN", value_parser = pattern)]
    topics: Regex,
    /// The daemon gets a pool for each replication factor, named NAME-r3 and so on
    #[arg(long, value_name = "NAME", default_value = "kafka")]
    mirror_as: String,
    /// What each broker may send, and receive, for moves in a second
    #[arg(long, value_name = "SIZE", default_value = "50MB", value_parser = rate)]
    throttle: u64,
    /// Use TLS, and trust the system's authorities
    #[arg(long, help_heading = SECURITY)]
    kafka_tls: bool,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    kafka_ca_cert: Option<PathBuf>,
    /// The PEM certificate to present, for mutual TLS
    #[arg(long, value_name = "FILE", requires = "kafka_client_key", help_heading = SECURITY)]
    kafka_client_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, value_name = "FILE", requires = "kafka_client_cert", help_heading = SECURITY)]
    kafka_client_key: Option<PathBuf>,
    /// Log in with this mechanism
    #[arg(long, value_name = "MECHANISM", ignore_case = true, requires_all = ["sasl_user", "sasl_password_file"], help_heading = SECURITY)]
    sasl: Option<Mechanism>,
    /// The user to log in as
    #[arg(long, value_name = "NAME", requires = "sasl", help_heading = SECURITY)]
    sasl_user: Option<String>,
    /// A file that holds the user's password
    #[arg(long, value_name = "FILE", requires = "sasl", help_heading = SECURITY)]
    sasl_password_file: Option<PathBuf>,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Mechanism {
    Plain,
    #[value(name = "scram-sha-256")]
    ScramSha256,
    #[value(name = "scram-sha-512")]
    ScramSha512,
}

fn pattern(text: &str) -> Result<Regex, String> {
    let whole = Regex::new(text).and_then(|_| Regex::new(&format!("^(?:{text})$")));
    whole.map_err(|error| format!("write a regular expression, in which any text is `.*`: {error}"))
}

fn rate(text: &str) -> Result<u64, String> {
    Some(words::size(text)?).filter(|&rate| (1_000..1 << 60).contains(&rate)).ok_or_else(|| "give at least 1kB".into())
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    crate::net::tls::certificates(path, &read_pem(path)?)
}

impl Args {
    pub fn store(&self) -> anyhow::Result<Kafka> {
        let wants_tls = self.kafka_tls || self.kafka_ca_cert.is_some() || self.kafka_client_cert.is_some();
        let security = Security { tls: wants_tls.then(|| self.tls()).transpose()?, login: self.login()? };
        if self.sasl == Some(Mechanism::Plain) && !wants_tls {
            output::note("warning: without TLS, PLAIN shows the password to the network");
        }
        let (bootstrap, topics, mirror) = (self.bootstrap_server.clone(), self.topics.clone(), self.mirror_as.clone());
        Ok(Kafka::new(Settings { bootstrap, security, topics, mirror, throttle: self.throttle }))
    }

    fn tls(&self) -> anyhow::Result<Arc<rustls::ClientConfig>> {
        let authorities = match &self.kafka_ca_cert {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = rustls::RootCertStore::empty();
        ensure!(
            roots.add_parsable_certificates(authorities).0 > 0,
            "there is no authority to trust: check --kafka-ca-cert"
        );
        let builder = rustls::ClientConfig::builder_with_provider(crate::net::tls::provider());
        let builder = builder.with_safe_default_protocol_versions()?.with_root_certificates(roots);
        let Some((certificate, key)) = self.kafka_client_cert.as_ref().zip(self.kafka_client_key.as_ref()) else {
            return Ok(builder.with_no_client_auth().into());
        };
        let key = PrivateKeyDer::from_pem_slice(read_pem(key)?.as_bytes())
            .with_context(|| format!("{} has no PEM key", key.display()))?;
        Ok(builder.with_client_auth_cert(certificates(certificate)?, key)?.into())
    }

    fn login(&self) -> anyhow::Result<Option<Login>> {
        let (Some(mechanism), Some(user), Some(path)) = (self.sasl, &self.sasl_user, &self.sasl_password_file) else {
            return Ok(None);
        };
        let mechanism = match mechanism {
            Mechanism::Plain => "PLAIN",
            Mechanism::ScramSha256 => "SCRAM-SHA-256",
            Mechanism::ScramSha512 => "SCRAM-SHA-512",
        };
        Ok(Some(Login {
            mechanism,
            user: user.clone(),
            password: text::read_settings(path)?.content.trim().to_owned(),
        }))
    }
}
