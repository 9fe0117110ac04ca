//! The flags that name a store in etcd, for `serve`, `restore` and `verify`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::Exit;
use crate::formats::text;
use crate::store::etcd::{Config, Etcd};

const ETCD: &str = "etcd";

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct EtcdArgs {
    /// The store is in etcd: its members' client URLs, separated by commas
    #[arg(long, value_name = "URL", value_delimiter = ',', help_heading = ETCD)]
    etcd: Vec<String>,
    /// Where this cluster's keys are. Clusters with different prefixes can share an etcd
    #[arg(long, value_name = "PREFIX", default_value = "/copyset", requires = "etcd", help_heading = ETCD)]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    etcd_prefix: String,
    /// Trust the authorities in this PEM file for https:// members
    #[arg(long, value_name = "FILE", requires = "etcd", help_heading = ETCD)]
    etcd_ca_cert: Option<PathBuf>,
    /// The PEM certificate to present to etcd
    #[arg(long, value_name = "FILE", requires_all = ["etcd_ca_cert", "etcd_client_key"], help_heading = ETCD)]
    etcd_client_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, value_name = "FILE", requires = "etcd_client_cert", help_heading = ETCD)]
    etcd_client_key: Option<PathBuf>,
    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"], help_heading = ETCD)]
    etcd_user: Option<String>,
    /// A file that holds that user's password. Blanks around it do not count
    #[arg(long, value_name = "FILE", requires = "etcd_user", help_heading = ETCD)]
    etcd_password_file: Option<PathBuf>,
    /// How long a silent leader stays leader, and how long a call to etcd is retried
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = lease, help_heading = ETCD)]
    etcd_lease: Duration,
    /// Do not compact etcd's history after snapshots, because something else does
    #[arg(long, help_heading = ETCD)]
    etcd_no_compaction: bool,
}

fn lease(text: &str) -> Result<Duration, String> {
    let lease = humantime::parse_duration(text).map_err(|error| format!("{error}; write it like 3s"))?;
    let whole = lease.subsec_nanos() == 0 && (2..=600).contains(&lease.as_secs());
    if whole { Ok(lease) } else { Err("it must be whole seconds, from 2s to 10m".to_owned()) }
}

impl EtcdArgs {
    /// The etcd that the flags name, if they name one.
    pub fn open(&self) -> anyhow::Result<Option<Etcd>> {
        if self.etcd.is_empty() {
            return Ok(None);
        }
        let password = self.etcd_password_file.as_deref().map(read_password).transpose()?;
        let config = Config {
            endpoints: self.etcd.iter().map(|url| url.trim().to_owned()).collect(),
            prefix: self.etcd_prefix.clone(),
            tls: self.tls()?,
            login: self.etcd_user.clone().zip(password),
            lease: self.etcd_lease,
            compact: !self.etcd_no_compaction,
        };
        Etcd::new(config).map(Some).map_err(|error| Exit::Usage.because(error.to_string()))
    }

    fn tls(&self) -> anyhow::Result<Option<ClientTlsConfig>> {
        let Some(authorities) = &self.etcd_ca_cert else { return Ok(None) };
        let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(authorities)?));
        if let (Some(certificate), Some(key)) = (&self.etcd_client_cert, &self.etcd_client_key) {
            tls = tls.identity(Identity::from_pem(read_pem(certificate)?, read_pem(key)?));
        }
        Ok(Some(tls))
    }
}

fn read_password(path: &Path) -> anyhow::Result<String> {
    let password = text::read_settings(path)?.content.trim().to_owned();
    anyhow::ensure!(!password.is_empty(), "{} holds no password", path.display());
    Ok(password)
}

fn read_pem(path: &Path) -> anyhow::Result<String> {
    let text = text::read_settings(path)?.content;
    anyhow::ensure!(text.contains("-----BEGIN "), "{} is not a PEM file: it has no BEGIN line", path.display());
    Ok(text)
}
