//! Certificates, an auth file and a daemon that uses them.

use std::{fs, os::unix::fs::symlink, time::Duration};

use copyset::client::{Client, ClientBuilder};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::support::{Daemon, PATIENCE};

pub const ADMIN: &str = "secret-of-the-admin";
pub const READER: &str = "secret-of-the-reader";
pub const NODE: &str = "secret-of-any-node";
pub const NODE_A1: &str = "secret-of-node-a1";

pub fn auth_file() -> String {
    format!(
        r#"
        token = [
            {{ name = "alice", role = "admin", secret = "{ADMIN}" }},
            {{ name = "prometheus", role = "reader", secret = "{READER}" }},
            {{ name = "fleet", role = "node", secret = "{NODE}" }},
            {{ name = "a1", role = "node", secret = "{NODE_A1}", node = "a1" }},
        ]
        certificate = [
            {{ name = "admin.test", role = "admin" }},
            {{ name = "*.readers.test", role = "reader" }},
            {{ name = "{{node}}.nodes.test", role = "node" }},
        ]
        "#
    )
}

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// Both as PEM.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Identity {
        self.sign(CertificateParams::new([name.to_owned()]).unwrap())
    }

    pub fn sign(&self, params: CertificateParams) -> Identity {
        let key = KeyPair::generate().unwrap();
        Identity { certificate: params.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }
}

/// Files as Kubernetes mounts a Secret: each is a link into a directory that is swapped whole.
pub struct Secrets {
    dir: TempDir,
    pub server: Identity,
    pub client_authorities: String,
    pub auth: String,
}

impl Secrets {
    const FLAGS: [&str; 4] = ["--tls-cert", "--tls-key", "--tls-client-ca", "--auth-file"];

    pub fn new(authority: &Authority) -> Self {
        let (dir, server) = (TempDir::new().unwrap(), authority.issue("127.0.0.1"));
        let secrets = Self { dir, server, client_authorities: authority.pem(), auth: auth_file() };
        for flag in &Self::FLAGS {
            symlink(format!("..data/{}", &flag[2..]), secrets.path(flag)).unwrap();
        }
        secrets.publish();
        secrets
    }

    pub fn path(&self, flag: &str) -> String {
        self.dir.path().join(&flag[2..]).to_str().unwrap().to_owned()
    }

    pub fn publish(&self) {
        let (version, next) = (TempDir::new_in(&self.dir).unwrap().keep(), self.dir.path().join("..next"));
        let contents = [&self.server.certificate, &self.server.key, &self.client_authorities, &self.auth];
        for (flag, content) in Self::FLAGS.iter().zip(contents) {
            fs::write(version.join(&flag[2..]), content).unwrap();
        }
        symlink(version, &next).unwrap();
        fs::rename(next, self.dir.path().join("..data")).unwrap();
    }

    pub fn flags(&self) -> Vec<String> {
        Self::FLAGS.iter().flat_map(|&flag| [flag.to_owned(), self.path(flag)]).collect()
    }
}

/// A daemon with TLS and the roles of [`auth_file`]. Its own client is the admin.
pub struct Secured {
    pub daemon: Daemon,
    pub authority: Authority,
    pub secrets: Secrets,
}

impl Secured {
    pub fn start() -> Self {
        let authority = Authority::new("first");
        let secrets = Secrets::new(&authority);
        let daemon = Daemon::start_with(&secrets.flags().iter().map(String::as_str).collect::<Vec<_>>());
        let mut secured = Self { daemon, authority, secrets };
        secured.daemon.client = secured.with_token(ADMIN);
        secured
    }

    pub fn stranger(&self) -> ClientBuilder {
        client_of(&self.daemon.grpc).ca_pem(self.authority.pem())
    }

    pub fn with_token(&self, token: &str) -> Client {
        self.stranger().token(token).build().unwrap()
    }

    pub fn with_identity(&self, identity: &Identity) -> Client {
        self.stranger().identity_pem(&identity.certificate, &identity.key).build().unwrap()
    }
}

pub fn client_of(address: &str) -> ClientBuilder {
    Client::builder([address]).retry_for(Duration::ZERO).timeout(PATIENCE)
}
