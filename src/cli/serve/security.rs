//! The flags of `copyset serve` that say who may call it.

use std::{net::SocketAddr, path::PathBuf};

use crate::{
    cli::Exit,
    net::{
        self,
        tls::{Tls, TlsFiles},
    },
    server::{Auth, Authorities, Security},
};

const SECURITY: &str = "Security";

#[derive(Debug, clap::Args)]
pub struct SecurityArgs {
    /// Serve gRPC and HTTP over TLS with this PEM certificate chain. These four files are reloaded as they change
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = SECURITY)]
    tls_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = SECURITY)]
    tls_key: Option<PathBuf>,
    /// Accept client certificates from the authorities in this PEM file. The auth file gives them their roles
    #[arg(long, value_name = "FILE", requires = "tls_cert", requires = "auth_file", help_heading = SECURITY)]
    tls_client_ca: Option<PathBuf>,
    /// Admit only the tokens and client certificates that this TOML file lists
    #[arg(long, value_name = "FILE", help_heading = SECURITY)]
    auth_file: Option<PathBuf>,
    /// Listen beyond loopback without --auth-file. Anyone who can connect is then an administrator
    #[arg(long, help_heading = SECURITY)]
    insecure: bool,
}

impl SecurityArgs {
    /// Reads the files, for a daemon that will listen on these addresses, each given with its flag.
    pub fn open(&self, addresses: [(&str, SocketAddr); 2]) -> anyhow::Result<Security> {
        let exposed = addresses.into_iter().filter(|(_, address)| !net::is_loopback(*address));
        for (flag, address) in exposed {
            self.check_exposure(flag, address)?;
        }
        let files = self.tls_cert.clone().zip(self.tls_key.clone()).map(|(certificate, key)| TlsFiles {
            certificate,
            key,
            client_authorities: self.tls_client_ca.clone(),
            require_client_certificate: false,
        });
        Ok(Security {
            tls: files.map(Tls::follow).transpose()?,
            peer_authorities: None,
            auth: self.auth_file.clone().map(Auth::follow).transpose()?,
            insecure: self.insecure,
        })
    }

    /// Whom a standby trusts when it forwards a call to a leader that uses TLS.
    pub fn peer_authorities(&self, ca_cert: Option<&PathBuf>) -> anyhow::Result<Option<Authorities>> {
        let path = ca_cert.or(self.tls_client_ca.as_ref());
        if path.is_none() && self.tls_cert.is_some() {
            return Err(Exit::Usage.because("a standby must check the leader's certificate; give --ca-cert"));
        }
        path.cloned().map(Authorities::follow).transpose()
    }

    fn check_exposure(&self, flag: &str, address: SocketAddr) -> anyhow::Result<()> {
        match (&self.auth_file, &self.tls_cert) {
            (None, _) if !self.insecure => {
                return Err(Exit::Usage.because(format!(
                    "{flag} {address} would let in anyone who can reach it; give --auth-file, or --insecure to allow that"
                )));
            }
            (None, _) => tracing::warn!("anyone who can reach {address} is let in"),
            (Some(_), None) => tracing::warn!("tokens sent to {address} can be overheard; give --tls-cert"),
            (Some(_), Some(_)) => {}
        }
        Ok(())
    }
}
